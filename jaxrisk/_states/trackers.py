"""A state's fields, from what trackers give: a filter over position and velocity, or a ROS pose covariance."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, broadcast, read
from jaxrisk._base.internals import is_traced
from jaxrisk._base.rounding import fine_positions

_NAMES = ("x", "y", "vx", "vy")
_UNKNOWN_HEADING_STD = 5.0
# In m²/s². It keeps a velocity of exactly zero from dividing by itself.
_TINY = 1e-12
_ROS_PLANE = np.array([0, 1, 5])


def _mask(valid: Any, **leading: tuple[int, ...]) -> Any:
    shape = checks.common_shape(**leading, **({} if valid is None else {"valid": valid.shape}))
    return broadcast(np.True_ if valid is None else valid, shape)


def _screened(name: str, array: Any, trailing: int, keep: Any, *rules: checks.Rule) -> Any:
    array = broadcast(array, keep.shape + array.shape[array.ndim - trailing :])
    return checks.screened(name, array, *rules, valid=keep)


def _product(first: Any, second: Any) -> Any:
    """A matrix product that no device computes in reduced precision."""
    return sum(
        first[..., :, index, None] * second[..., None, index, :] for index in range(first.shape[-1])
    )


def _course(
    velocity: Any, cov: Any, heading: Any, heading_std: Any, xp: Any
) -> tuple[Any, Any, Any]:
    """Heading and speed [..., 2], their slopes in the velocity [..., 2, 2], and the variances that those leave out."""
    vx, vy = velocity[..., 0], velocity[..., 1]
    square, is_given = vx**2 + vy**2, heading is not None
    if not is_given:
        heading = xp.arctan2(xp.where(square < _TINY, 0, vy), xp.where(square < _TINY, 1, vx))
    cos, sin = xp.cos(heading), xp.sin(heading)
    axes = xp.stack([xp.stack([-sin, cos], -1), xp.stack([cos, sin], -1)], -2)
    turned, speed = _product(_product(axes, cov), axes.mT), cos * vx + sin * vy
    across, along = xp.maximum(turned[..., 0, 0], 0), xp.maximum(turned[..., 1, 1], 0)
    if is_given:
        # What moves sideways counts in the speed's spread, so that no kinetic energy is lost.
        slope, left_out = 0 * speed, (heading_std**2, across + (cos * vy - sin * vx) ** 2)
    else:
        # At speed these are the first-order terms. Towards rest the heading becomes unknown, and uncorrelated.
        slope = speed / (square + across + _TINY)
        variance = (
            (across + _TINY) / (square + _TINY / 100) * (1 + along / (square + along + _TINY))
        )
        variance = xp.minimum(variance, _UNKNOWN_HEADING_STD**2)
        left_out = (
            xp.maximum(variance - slope**2 * across, 0),
            across**2 / (square + across + _TINY),
        )
    slopes = axes * xp.stack([slope, xp.ones_like(slope)], -1)[..., None]
    return xp.stack([heading, speed], -1), slopes, xp.stack(left_out, -1)


def filter_moments(
    mean: Numeric,
    cov: Numeric,
    order: Any,
    heading: Numeric | None,
    heading_std: Numeric | None,
    valid: Any,
) -> tuple[Any, Any, Any]:
    """The mean over x, y, heading and speed, the velocity, and the covariance [..., 6, 6] of them all."""
    names = checks.words(order)
    if sorted(names) != sorted(_NAMES):
        raise ValueError(
            f"order must name x, y, vx and vy once each, as in 'x vx y vy'; not {order!r}"
        )
    if (heading is None) != (heading_std is None):
        raise ValueError("heading and heading_std must be given together")
    index = np.array([names.index(name) for name in _NAMES])
    if (column := read("mean", mean)).shape[-2:] == (4, 1):
        mean = (
            mean[..., 0]
            if hasattr(mean, "dtype") and not isinstance(mean, np.matrix)
            else column[..., 0]
        )
    means, cov = read("mean", mean, (4,)), read("cov", cov, (4, 4))
    body = {} if heading is None else {"heading": heading, "heading_std": heading_std}
    body = {name: read(name, value) for name, value in body.items()}
    keep = _mask(
        valid,
        mean=means.shape[:-1],
        cov=cov.shape[:-2],
        **{name: body[name].shape for name in body},
    )
    xp: Any = jnp if is_traced(means, cov, body, valid) else np
    if body:
        heading = _screened("heading", body["heading"], 0, keep)
        heading_std = _screened("heading_std", body["heading_std"], 0, keep, checks.NON_NEGATIVE)
    cov = _screened("cov", cov[..., index[:, None], index], 2, keep, *checks.FULL_COVARIANCE)
    cov = (cov + cov.mT).astype(float) / 2
    means = _screened("mean", means, 1, keep)[..., index]
    means = fine_positions("mean", mean, means, cov[..., :2, :2], keep, columns=index[:2].tolist())

    course, slopes, left_out = _course(
        means[..., 2:].astype(float), cov[..., 2:, 2:], heading, heading_std, xp
    )
    rows = xp.concatenate([cov[..., :2, :], _product(slopes, cov[..., 2:, :]), cov[..., 2:, :]], -2)
    joint = xp.concatenate([rows[..., :2], _product(rows[..., 2:], slopes.mT), rows[..., 2:]], -1)
    joint = joint + _product(left_out[..., None, :] * np.eye(6)[:, 2:4], np.eye(6)[2:4])
    # The positions keep their type, for the guard on map coordinates to see.
    join: Any = jnp if is_traced(means, course) else np
    if join is jnp:
        means = jnp.asarray(means)
    return join.concatenate([means[..., :2], course.astype(means.dtype)], -1), means[..., 2:], joint


def ros_covariance(covariance: Numeric, speed_std: Numeric, valid: Any) -> Any:
    """The covariance [..., 4, 4] over x, y, heading and speed."""
    cov, speed_std = read("covariance", covariance), read("speed_std", speed_std)
    if cov.shape[-1:] == (36,):
        cov = cov.reshape(*cov.shape[:-1], 6, 6)
    if cov.shape[-2:] != (6, 6):
        raise ValueError(
            f"covariance must have shape [..., 36] or [..., 6, 6], not {list(cov.shape)}"
        )
    keep = _mask(valid, covariance=cov.shape[:-2], speed_std=speed_std.shape)
    filled = checks.Rule(
        "have positive variances of x and y, since in ROS 0 or -1 stands for unknown",
        lambda value: (value[..., 0, 0] > 0) & (value[..., 1, 1] > 0),
    )
    plane = _screened("covariance", cov[..., _ROS_PLANE[:, None], _ROS_PLANE], 2, keep, filled)
    speed_std = _screened("speed_std", speed_std, 0, keep, checks.NON_NEGATIVE)
    xp: Any = jnp if is_traced(plane) else np
    any_heading = plane * np.outer([1, 1, 0], [1, 1, 0]) + np.diag([0, 0, _UNKNOWN_HEADING_STD**2])
    plane = xp.where(xp.isin(plane[..., 2:, 2:], np.array([0, -1])), any_heading, plane)
    padded = xp.pad(plane, [(0, 0)] * keep.ndim + [(0, 1)] * 2)
    return padded + speed_std[..., None, None] ** 2 * np.diag([0, 0, 0, 1])

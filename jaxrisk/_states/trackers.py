"""A state's fields, from a filter over position and velocity, or from a ROS pose covariance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, array_library, broadcast, read
from jaxrisk._base.rounding import fine_positions

# A filter's variables are brought into this order.
_NAMES = ("x", "y", "vx", "vy")
_POSITION = slice(0, 2)
_VELOCITY = slice(2, 4)
_UNKNOWN_HEADING_STD = 5.0
# In m²/s². It keeps a velocity of exactly zero from dividing by itself.
_TINY = 1e-12

# The places of x, y and yaw among ROS's x, y, z, roll, pitch and yaw.
_ROS_PLANE = np.array([0, 1, 5])
_ROS_UNKNOWN = np.array([0, -1])
_ROS_POSITION_IS_KNOWN = checks.Rule(
    "have positive variances of x and y, since in ROS 0 or -1 stands for unknown",
    lambda cov: (cov[..., 0, 0] > 0) & (cov[..., 1, 1] > 0),
)


def _common_mask(valid: Any, **leading_shapes: tuple[int, ...]) -> Any:
    """A mask in any case, with the shape that all the inputs broadcast to."""
    shape = checks.common_shape_with_mask(valid, **leading_shapes)
    return broadcast(np.True_ if valid is None else valid, shape)


def _screened(name: str, array: Any, *rules: checks.Rule, valid: Any, trailing: int = 0) -> Any:
    """`checks.screened`, with all but the last `trailing` axes broadcast to those of the mask."""
    array = broadcast(array, valid.shape + array.shape[array.ndim - trailing :])
    return checks.screened(name, array, *rules, valid=valid)


def _product(first: Any, second: Any) -> Any:
    """A matrix product that no device computes in reduced precision."""
    inner = range(first.shape[-1])
    return sum(first[..., :, index, None] * second[..., None, index, :] for index in inner)


# Filters


class FilterMoments(NamedTuple):
    mean: Any  # [..., 4] x, y, heading and speed
    velocity: Any  # [..., 2]
    cov: Any  # [..., 6, 6] over the mean's four and the velocity's two


class _LinearCourse(NamedTuple):
    """The heading and the speed, as linear functions of the velocity plus independent errors."""

    mean: Any  # [..., 2]
    slopes: Any  # [..., 2, 2] a row for each, and a column for vx and for vy
    unexplained: Any  # [..., 2] the variances that the slopes leave out


def filter_moments(
    mean: Numeric,
    cov: Numeric,
    order: Any,
    heading: Numeric | None,
    heading_std: Numeric | None,
    valid: Any,
) -> FilterMoments:
    """Read the arguments of `ObjectState.from_filter`, and add the heading and the speed."""
    columns = _read_order(order)
    if (heading is None) != (heading_std is None):
        raise ValueError("heading and heading_std must be given together")
    given_mean = _as_row(mean)
    mean = read("mean", given_mean, (4,))
    cov = read("cov", cov, (4, 4))
    shapes = {"mean": mean.shape[:-1], "cov": cov.shape[:-2]}
    if heading is not None:
        heading = read("heading", heading)
        heading_std = read("heading_std", heading_std)
        shapes |= {"heading": heading.shape, "heading_std": heading_std.shape}
    xp = array_library(mean, cov, heading, heading_std, valid)
    valid = _common_mask(valid, **shapes)

    if heading is not None:
        heading = _screened("heading", heading, valid=valid)
        heading_std = _screened("heading_std", heading_std, checks.NON_NEGATIVE, valid=valid)
    cov = cov[..., columns[:, None], columns]
    cov = _screened("cov", cov, *checks.FULL_COVARIANCE, valid=valid, trailing=2)
    cov = (cov + cov.mT).astype(float) / 2
    mean = _screened("mean", mean, valid=valid, trailing=1)[..., columns]
    position_cov = cov[..., _POSITION, _POSITION]
    position_columns = columns[_POSITION].tolist()
    mean = fine_positions("mean", given_mean, mean, position_cov, valid, position_columns)

    velocity = mean[..., _VELOCITY].astype(float)
    course = _linear_course(velocity, cov[..., _VELOCITY, _VELOCITY], heading, heading_std, xp)
    joint_cov = _with_course(cov, course, xp)

    # The positions keep their type, for the guard on map coordinates to see.
    mean_xp = array_library(mean, course.mean)
    if mean_xp is jnp:
        mean = jnp.asarray(mean)
    state_mean = mean_xp.concatenate([mean[..., _POSITION], course.mean.astype(mean.dtype)], -1)
    return FilterMoments(mean=state_mean, velocity=mean[..., _VELOCITY], cov=joint_cov)


def _read_order(order: Any) -> np.ndarray:
    """Where a filter has its x, y, vx and vy."""
    names = checks.words(order)
    if sorted(names) != sorted(_NAMES):
        raise ValueError(
            f"order must name x, y, vx and vy once each, as in 'x vx y vy'; not {order!r}"
        )
    return np.array([names.index(name) for name in _NAMES])


def _as_row(mean: Numeric) -> Numeric:
    """A column [..., 4, 1] as [..., 4], and anything else as it is."""
    array = read("mean", mean)
    if array.shape[-2:] != (4, 1):
        return mean
    # An array is indexed as it came, to keep its type. A NumPy matrix would keep both its axes.
    if hasattr(mean, "dtype") and not isinstance(mean, np.matrix):
        return mean[..., 0]
    return array[..., 0]


def _linear_course(
    velocity: Any, velocity_cov: Any, heading: Any, heading_std: Any, xp: Any
) -> _LinearCourse:
    """The speed is the velocity along the heading. If that is None, it is the velocity's own."""
    vx = velocity[..., 0]
    vy = velocity[..., 1]
    squared_speed = vx**2 + vy**2
    has_heading = heading is not None
    if not has_heading:
        is_at_rest = squared_speed < _TINY
        heading = xp.arctan2(xp.where(is_at_rest, 0, vy), xp.where(is_at_rest, 1, vx))
    cos = xp.cos(heading)
    sin = xp.sin(heading)
    speed = cos * vx + sin * vy

    # The velocity's variances across the heading and along it.
    left = xp.stack([-sin, cos], -1)
    ahead = xp.stack([cos, sin], -1)
    axes = xp.stack([left, ahead], -2)
    turned_cov = _product(_product(axes, velocity_cov), axes.mT)
    across = xp.maximum(turned_cov[..., 0, 0], 0)
    along = xp.maximum(turned_cov[..., 1, 1], 0)

    if has_heading:
        heading_slope = 0 * speed
        unexplained_heading = heading_std**2
        # What moves sideways counts in the speed's spread, so that no kinetic energy is lost.
        unexplained_speed = across + (cos * vy - sin * vx) ** 2
    else:
        # At speed these are the first-order terms. Towards rest the heading becomes unknown, and
        # uncorrelated.
        heading_slope = speed / (squared_speed + across + _TINY)
        first_order = (across + _TINY) / (squared_speed + _TINY / 100)
        heading_variance = first_order * (1 + along / (squared_speed + along + _TINY))
        heading_variance = xp.minimum(heading_variance, _UNKNOWN_HEADING_STD**2)
        unexplained_heading = xp.maximum(heading_variance - heading_slope**2 * across, 0)
        unexplained_speed = across**2 / (squared_speed + across + _TINY)

    slopes_along_axes = xp.stack([heading_slope, xp.ones_like(heading_slope)], -1)
    return _LinearCourse(
        mean=xp.stack([heading, speed], -1),
        slopes=axes * slopes_along_axes[..., None],
        unexplained=xp.stack([unexplained_heading, unexplained_speed], -1),
    )


def _with_course(cov: Any, course: _LinearCourse, xp: Any) -> Any:
    """[..., 6, 6] A filter's covariance, with heading and speed between position and velocity."""
    course_rows = _product(course.slopes, cov[..., _VELOCITY, :])
    rows = xp.concatenate([cov[..., _POSITION, :], course_rows, cov[..., _VELOCITY, :]], -2)
    course_columns = _product(rows[..., _VELOCITY], course.slopes.mT)
    joint = xp.concatenate([rows[..., _POSITION], course_columns, rows[..., _VELOCITY]], -1)
    # The unexplained variances go on the diagonal, at the heading and the speed.
    course_places = np.eye(6)[2:4]
    return joint + _product(course.unexplained[..., None, :] * course_places.T, course_places)


# ROS


def ros_covariance(covariance: Numeric, speed_std: Numeric, valid: Any) -> Any:
    """The covariance [..., 4, 4] over x, y, heading and speed."""
    cov = read("covariance", covariance)
    speed_std = read("speed_std", speed_std)
    if cov.shape[-1:] == (36,):
        cov = cov.reshape(*cov.shape[:-1], 6, 6)
    if cov.shape[-2:] != (6, 6):
        raise ValueError(
            f"covariance must have shape [..., 36] or [..., 6, 6], not {list(cov.shape)}"
        )
    valid = _common_mask(valid, covariance=cov.shape[:-2], speed_std=speed_std.shape)
    pose_cov = cov[..., _ROS_PLANE[:, None], _ROS_PLANE]
    pose_cov = _screened("covariance", pose_cov, _ROS_POSITION_IS_KNOWN, valid=valid, trailing=2)
    speed_std = _screened("speed_std", speed_std, checks.NON_NEGATIVE, valid=valid)

    xp = array_library(pose_cov)
    position_alone = pose_cov * np.outer([1, 1, 0], [1, 1, 0])
    with_any_heading = position_alone + np.diag([0, 0, _UNKNOWN_HEADING_STD**2])
    is_yaw_unknown = xp.isin(pose_cov[..., 2:, 2:], _ROS_UNKNOWN)
    pose_cov = xp.where(is_yaw_unknown, with_any_heading, pose_cov)

    speed_row_and_column = [(0, 0)] * valid.ndim + [(0, 1), (0, 1)]
    padded = xp.pad(pose_cov, speed_row_and_column)
    return padded + speed_std[..., None, None] ** 2 * np.diag([0, 0, 0, 1])

"""Choosing, for each state, the direction of its slices and how many it needs.

The lattice rule's error comes from three features of the integrand, each summed over the circle pairs near contact:

    grazing    the square-root kink where a slice only just meets a circle
    steepness  an outline that runs nearly along the slices, so that neighbours differ much
    swing      the arc that a std of the heading moves a circle along, against the std along the slices

    slices = `_FEWEST` + `_PER_GRAZING`·grazing + `_PER_STEEPNESS`·steepness + `_PER_SWING`·swing

The direction with the fewest wins. Arrays are [directions, pairs, states], or the last of those axes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.barriers import barrier
from jaxrisk._base.covariance import SMALLEST_STD
from jaxrisk._base.xla import matmul
from jaxrisk._geometry.cover import Cover, pair_slots
from jaxrisk._geometry.encounter import PoseDistribution

# Spread over a half turn, so that one lies within 11° of the best.
_DIRECTIONS = 8
# Past this heading std, an object's circles spread no further.
WIDEST_SWING = 1.5
# Slices for each unit of the three sources of error, set so that random states near contact stay within 1e-3.
_FEWEST, _PER_GRAZING, _PER_STEEPNESS, _PER_SWING = 12, 600, 28, 4
# Over a wide heading the kinks average out. So of the slices past this many, a state gets only a share: the second
# number over its heading's variance, and at least the third.
_PLENTY, _SHARE_AT_ONE_RADIAN, _LEAST_SHARE = 900, 0.1, 0.07


class SliceFrame(NamedTuple):
    """The position is `mean + s·std·direction + z·(drift·direction + spread·normal)`, for standard normal s and z."""

    cos: jax.Array  # [states] of the direction
    sin: jax.Array
    std: jax.Array
    drift: jax.Array
    spread: jax.Array
    slices: jax.Array


class _Pairs(NamedTuple):
    """[pairs, states] Where each object circle is, at the mean pose, and how it swings."""

    to_x: jax.Array  # from it to the ego's circle
    to_y: jax.Array
    cos: jax.Array  # of the object's heading
    sin: jax.Array
    swing: jax.Array  # its std across the object
    sag: jax.Array  # its std along the object, which is of second order
    radius: jax.Array


def _pairs(pose: PoseDistribution, cover: Cover) -> _Pairs:
    ego_slot, object_slot = (
        jnp.asarray(slot, pose.x.dtype)[:, None] for slot in pair_slots(cover.circles)
    )
    cos, sin = barrier(jnp.stack([jnp.cos(pose.heading), jnp.sin(pose.heading)]))[:, None]
    arm, turn = (
        object_slot * cover.object_spacing[None],
        jnp.minimum(pose.heading_std, WIDEST_SWING)[None],
    )
    to_x, to_y = (
        ego_slot * cover.ego_spacing[None] - arm * cos - pose.x[None],
        -arm * sin - pose.y[None],
    )
    return _Pairs(
        to_x, to_y, cos, sin, arm * turn, arm * turn**2 * 0.5**0.5, cover.joint_radius[None]
    )


def _steepness(pairs: _Pairs, root: jax.Array, fan: jax.Array) -> tuple[jax.Array, jax.Array]:
    """How obliquely slices cross nearby boundaries [directions, pairs, states], and the swing of circles near one."""
    root_xx, root_xy, root_yy = root[:, None]
    distance = jnp.sqrt(pairs.to_x**2 + pairs.to_y**2 + 1e-20)
    to_x, to_y = pairs.to_x / distance, pairs.to_y / distance
    normal = root_xx * to_x + root_xy * to_y, root_xy * to_x + root_yy * to_y
    tangent = root_xy * to_x - root_xx * to_y, root_yy * to_x - root_xy * to_y
    along_tangent = (
        tangent[0] ** 2
        + tangent[1] ** 2
        + (pairs.swing * (pairs.cos * to_x + pairs.sin * to_y)) ** 2
    )
    along_normal = (
        normal[0] ** 2 + normal[1] ** 2 + (pairs.swing * (pairs.cos * to_y - pairs.sin * to_x)) ** 2
    )
    # The boundary bends, which adds a term of second order.
    gap_variance = (
        along_normal + (along_tangent / pairs.radius) ** 2 / 2 + pairs.sag**2 + SMALLEST_STD**2
    )
    nearness, blurred_nearness = (
        jnp.exp(jnp.maximum(-0.25 * (distance - pairs.radius) ** 2 / variance, -40))
        for variance in (gap_variance, gap_variance + (pairs.swing / 8) ** 2)
    )
    bend, scale = (
        jnp.sqrt(jnp.minimum(along_tangent / pairs.radius**2, 1) / 2),
        jax.lax.rsqrt(gap_variance),
    )
    normal_x, normal_y, tangent_x, tangent_y = (
        barrier(part * scale)[None] for part in (*normal, tangent[0] * bend, tangent[1] * bend)
    )
    fan_x, fan_y = fan[..., None, None]
    squareness = (fan_x * normal_x + fan_y * normal_y) ** 2 + (
        fan_x * tangent_x + fan_y * tangent_y
    ) ** 2
    return nearness[None] * jax.lax.rsqrt(squareness + 1e-6), blurred_nearness * abs(pairs.swing)


def _grazing(pairs: _Pairs, pose: PoseDistribution, cos: jax.Array, sin: jax.Array) -> jax.Array:
    """[directions, pairs, states] The size of the square-root kinks where a slice only just meets a circle."""
    swing, sag = pairs.swing**2, pairs.sag**2
    floor = 1e-5 * (pose.xx + pose.yy)[None] + 1e-5 * swing + SMALLEST_STD**2
    xx = barrier(pose.xx[None] + swing * pairs.sin**2 + sag * pairs.cos**2 + floor)[None]
    yy = barrier(pose.yy[None] + swing * pairs.cos**2 + sag * pairs.sin**2 + floor)[None]
    xy = barrier(pose.xy[None] + (sag - swing) * pairs.sin * pairs.cos)[None]
    inverse = 1 / jnp.maximum(xx * yy - xy * xy, floor[None] ** 2)
    normal_x, normal_y, radius = -sin[:, None], cos[:, None], pairs.radius[None]
    across = jnp.sqrt(abs(normal_x**2 * xx + 2 * normal_x * normal_y * xy + normal_y**2 * yy))

    def nearness(side: int) -> jax.Array:
        x, y = (
            pairs.to_x[None] + side * radius * normal_x,
            pairs.to_y[None] + side * radius * normal_y,
        )
        return jnp.exp(
            jnp.clip(-0.25 * (yy * x * x - 2 * xy * x * y + xx * y * y) * inverse, -40, 0)
        )

    # A kink that does not move with the heading is met by every point at a place of its own, and costs less.
    motion = jnp.minimum(0.2 + 1.2 * jnp.sqrt(abs(pairs.swing[None]) / across), 1)
    return motion * (nearness(1) + nearness(-1)) * across * jnp.sqrt(radius * across * inverse)


@jax.named_scope("choose_direction")
def choose_direction(pose: PoseDistribution, cover: Cover) -> SliceFrame:
    """Pick, of a fan of directions, the one that needs the fewest slices."""
    dtype, pairs = pose.x.dtype, _pairs(pose, cover)
    # The symmetric square root of the covariance is continuous where the eigenvectors are not.
    xx, yy = (jnp.maximum(variance, 0) + SMALLEST_STD**2 for variance in (pose.xx, pose.yy))
    area = jnp.sqrt(jnp.maximum(xx * yy - pose.xy**2, SMALLEST_STD**2 * (xx + yy) / 2))
    root = barrier(
        jnp.stack([xx + area, pose.xy, yy + area]) * jax.lax.rsqrt(xx + yy + 2 * area)[None]
    )
    root_xx, root_xy, root_yy = root[:, None]

    angles = np.arange(_DIRECTIONS) * np.pi / _DIRECTIONS
    fan = jnp.asarray([np.cos(angles), np.sin(angles)], dtype)
    fan_x, fan_y = fan[..., None]
    along_x, along_y = root_xx * fan_x + root_xy * fan_y, root_xy * fan_x + root_yy * fan_y
    std = jnp.sqrt(along_x**2 + along_y**2 + 1e-20)
    cos, sin = along_x / std, along_y / std
    drift = cos * (root_xy * fan_x - root_xx * fan_y) + sin * (root_yy * fan_x - root_xy * fan_y)

    over_pairs = jnp.ones(len(pairs.to_x), dtype)
    steepness, swing = _steepness(pairs, root, fan)
    slices = matmul(
        over_pairs, _PER_GRAZING * _grazing(pairs, pose, cos, sin) + _PER_STEEPNESS * steepness
    )
    slices += _FEWEST + _PER_SWING * matmul(over_pairs, swing)[None] / std
    best = jnp.argmin(slices, axis=0)[None, None]
    cos, sin, std, drift, slices = jnp.take_along_axis(
        jnp.stack([cos, sin, std, drift, slices]), best, 1
    )[:, 0]
    share = jnp.clip(_SHARE_AT_ONE_RADIAN / (pose.heading_std**2 + 1e-6), _LEAST_SHARE, 1)
    slices = jnp.minimum(slices, _PLENTY + share * (slices - _PLENTY))
    # Pointing away from the ego is a choice of sign that mirrors with the scene.
    side = jnp.where(cos * pose.x + sin * pose.y < 0, -1, 1).astype(dtype)
    return SliceFrame(side * cos, side * sin, std, drift, area / std, slices)

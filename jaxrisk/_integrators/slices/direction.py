"""Choosing, for each state, the direction of its slices and how many it needs.

The lattice rule's error comes from three features of the integrand, each summed over the circle
pairs near contact:

    grazing    the square-root kink where a slice only just meets a circle
    steepness  an outline that runs nearly along the slices, so that neighbours differ much
    swing      the arc that a std of the heading moves a circle along, over the std along the slices

    slices = `_FEWEST` + `_PER_GRAZING`·grazing + `_PER_STEEPNESS`·steepness + `_PER_SWING`·swing

The candidates are a fan of directions, evenly spread in whitened coordinates, and the one with the
fewest slices wins. Arrays are [directions, pairs, states], or the last of those axes.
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
from jaxrisk._geometry.vector import Vector

# Spread over a half turn, so that one lies within 11° of the best.
_DIRECTIONS = 8
# Past this heading std, an object's circles spread no further.
WIDEST_SWING = 1.5
# Slices for each unit of the three sources of error, set so that random states near contact stay
# within 1e-3.
_FEWEST = 12
_PER_GRAZING = 600
_PER_STEEPNESS = 28
_PER_SWING = 4
# Over a wide heading the kinks average out. So of the slices past `_PLENTY`, a state gets only a
# share, which falls as one over its heading's variance.
_PLENTY = 900
_SHARE_AT_ONE_RADIAN = 0.1
_LEAST_SHARE = 0.07
# Exponentials below this would be denormal once multiplied, which is slow on many processors.
_SMALLEST_EXPONENT = -40


class SliceFrame(NamedTuple):
    """[states] The coordinates of the slices. For standard normal t and z, the position is

    mean + t·std·direction + z·(drift·direction + spread·normal)
    """

    cos: jax.Array  # of the direction
    sin: jax.Array
    std: jax.Array
    drift: jax.Array
    spread: jax.Array
    slices: jax.Array  # how many the state needs


class _Pairs(NamedTuple):
    """[pairs, states] Where each object circle is, at the mean pose, and how it swings."""

    to_x: jax.Array  # from it to the ego's circle
    to_y: jax.Array
    cos: jax.Array  # of the object's heading
    sin: jax.Array
    swing: jax.Array  # its std across the object
    sag: jax.Array  # its std along the object, which is of second order
    radius: jax.Array


def outline_swing(lever: jax.Array, pose: PoseDistribution) -> jax.Array:
    """The most metres that a std of the heading moves an outline: by turning, and by regression."""
    return lever * jnp.minimum(pose.heading_std, WIDEST_SWING) + pose.regression_length()


@jax.named_scope("choose_direction")
def choose_direction(pose: PoseDistribution, cover: Cover) -> SliceFrame:
    """Pick, of a fan of directions, the one that needs the fewest slices."""
    dtype = pose.x.dtype
    pairs = _pairs(pose, cover)
    root, area = _symmetric_root(pose)
    angles = np.arange(_DIRECTIONS) * np.pi / _DIRECTIONS
    fan = jnp.asarray([np.cos(angles), np.sin(angles)], dtype)

    # Each candidate's frame, [directions, states].
    along, across = _times_root(root, *fan[..., None])
    std = jnp.sqrt(along.x**2 + along.y**2 + 1e-20)
    cos = along.x / std
    sin = along.y / std
    drift = cos * across.x + sin * across.y

    grazing = _grazing(pairs, pose, cos, sin)
    steepness, swing = _steepness_and_swing(pairs, root, fan)
    over_pairs = jnp.ones(len(pairs.to_x), dtype)
    slices = matmul(over_pairs, _PER_GRAZING * grazing + _PER_STEEPNESS * steepness)
    slices += _FEWEST + _PER_SWING * matmul(over_pairs, swing)[None] / std

    best = jnp.argmin(slices, axis=0)[None, None]
    candidates = jnp.stack([cos, sin, std, drift, slices])
    cos, sin, std, drift, slices = jnp.take_along_axis(candidates, best, 1)[:, 0]

    share = jnp.clip(_SHARE_AT_ONE_RADIAN / (pose.heading_std**2 + 1e-6), _LEAST_SHARE, 1)
    # Pointing away from the ego is a choice of sign that mirrors with the scene.
    sign = jnp.where(cos * pose.x + sin * pose.y < 0, -1, 1).astype(dtype)
    return SliceFrame(
        cos=sign * cos,
        sin=sign * sin,
        std=std,
        drift=drift,
        spread=area / std,
        slices=jnp.minimum(slices, _PLENTY + share * (slices - _PLENTY)),
    )


def _pairs(pose: PoseDistribution, cover: Cover) -> _Pairs:
    dtype = pose.x.dtype
    ego_slots, object_slots = pair_slots(cover.circles)
    ego_arm = jnp.asarray(ego_slots, dtype)[:, None] * cover.ego_spacing[None]
    arm = jnp.asarray(object_slots, dtype)[:, None] * cover.object_spacing[None]
    cos, sin = barrier(jnp.stack([jnp.cos(pose.heading), jnp.sin(pose.heading)]))[:, None]
    turn = jnp.minimum(pose.heading_std, WIDEST_SWING)[None]
    return _Pairs(
        to_x=ego_arm - arm * cos - pose.x[None],
        to_y=-arm * sin - pose.y[None],
        cos=cos,
        sin=sin,
        swing=arm * turn,
        sag=arm * turn**2 * 0.5**0.5,
        radius=cover.joint_radius[None],
    )


def _symmetric_root(pose: PoseDistribution) -> tuple[jax.Array, jax.Array]:
    """The covariance's symmetric square root [xx or xy or yy, states], and its determinant.

    It is continuous where the eigenvectors are not.
    """
    xx = jnp.maximum(pose.xx, 0) + SMALLEST_STD**2
    yy = jnp.maximum(pose.yy, 0) + SMALLEST_STD**2
    area = jnp.sqrt(jnp.maximum(xx * yy - pose.xy**2, SMALLEST_STD**2 * (xx + yy) / 2))
    scale = jax.lax.rsqrt(xx + yy + 2 * area)[None]
    return barrier(jnp.stack([xx + area, pose.xy, yy + area]) * scale), area


def _times_root(root: jax.Array, x: jax.Array, y: jax.Array) -> tuple[Vector, Vector]:
    """The root times the vector (x, y), and times that vector a quarter turn on."""
    xx, xy, yy = root[:, None]
    return Vector(xx * x + xy * y, xy * x + yy * y), Vector(xy * x - xx * y, yy * x - xy * y)


def _steepness_and_swing(
    pairs: _Pairs, root: jax.Array, fan: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """How obliquely slices cross each pair's boundary, and how far its circle swings.

    They are [directions, pairs, states] and [pairs, states], and fade far from the boundary.
    """
    distance = jnp.sqrt(pairs.to_x**2 + pairs.to_y**2 + 1e-20)
    unit_x = pairs.to_x / distance
    unit_y = pairs.to_y / distance
    # At the boundary's nearest point, whitened.
    normal, tangent = _times_root(root, unit_x, unit_y)
    normal_swing = pairs.swing * (pairs.cos * unit_y - pairs.sin * unit_x)
    tangent_swing = pairs.swing * (pairs.cos * unit_x + pairs.sin * unit_y)
    normal_variance = normal.x**2 + normal.y**2 + normal_swing**2
    tangent_variance = tangent.x**2 + tangent.y**2 + tangent_swing**2
    # The boundary bends, which adds a term of second order.
    bend_variance = (tangent_variance / pairs.radius) ** 2 / 2
    gap_variance = normal_variance + bend_variance + pairs.sag**2 + SMALLEST_STD**2

    def nearness(variance: jax.Array) -> jax.Array:
        exponent = -0.25 * (distance - pairs.radius) ** 2 / variance
        return jnp.exp(jnp.maximum(exponent, _SMALLEST_EXPONENT))

    per_gap_std = jax.lax.rsqrt(gap_variance)
    fan_x, fan_y = fan[..., None, None]

    def along_slices(x: jax.Array, y: jax.Array) -> jax.Array:
        return fan_x * barrier(x * per_gap_std)[None] + fan_y * barrier(y * per_gap_std)[None]

    # The gap's squared change along a slice, which is small where the slice follows the boundary.
    bend = jnp.sqrt(jnp.minimum(tangent_variance / pairs.radius**2, 1) / 2)
    by_normal = along_slices(normal.x, normal.y)
    by_bend = along_slices(tangent.x * bend, tangent.y * bend)
    squareness = by_normal**2 + by_bend**2
    steepness = nearness(gap_variance)[None] * jax.lax.rsqrt(squareness + 1e-6)
    swing = nearness(gap_variance + (pairs.swing / 8) ** 2) * abs(pairs.swing)
    return steepness, swing


def _grazing(pairs: _Pairs, pose: PoseDistribution, cos: jax.Array, sin: jax.Array) -> jax.Array:
    """[directions, pairs, states] The size of the kinks where a slice only just meets a circle."""
    # The covariance of each object circle's centre, kept clear of singular.
    swing_variance = pairs.swing**2
    sag_variance = pairs.sag**2
    floor = 1e-5 * (pose.xx + pose.yy)[None] + 1e-5 * swing_variance + SMALLEST_STD**2
    xx = pose.xx[None] + swing_variance * pairs.sin**2 + sag_variance * pairs.cos**2 + floor
    yy = pose.yy[None] + swing_variance * pairs.cos**2 + sag_variance * pairs.sin**2 + floor
    xy = pose.xy[None] + (sag_variance - swing_variance) * pairs.sin * pairs.cos
    xx = barrier(xx)[None]
    yy = barrier(yy)[None]
    xy = barrier(xy)[None]
    inverse_determinant = 1 / jnp.maximum(xx * yy - xy * xy, floor[None] ** 2)

    radius = pairs.radius[None]
    normal_x = -sin[:, None]
    normal_y = cos[:, None]
    std_across = jnp.sqrt(abs(normal_x**2 * xx + 2 * normal_x * normal_y * xy + normal_y**2 * yy))

    def nearness(side: int) -> jax.Array:
        """Of the point where a slice touches the circle on this side."""
        x = pairs.to_x[None] + side * radius * normal_x
        y = pairs.to_y[None] + side * radius * normal_y
        exponent = -0.25 * (yy * x * x - 2 * xy * x * y + xx * y * y) * inverse_determinant
        return jnp.exp(jnp.clip(exponent, _SMALLEST_EXPONENT, 0))

    # A kink that does not move with the heading is met by every point at a place of its own, and
    # costs less.
    motion = jnp.minimum(0.2 + 1.2 * jnp.sqrt(abs(pairs.swing[None]) / std_across), 1)
    likelihood = nearness(1) + nearness(-1)
    return motion * likelihood * std_across * jnp.sqrt(radius * std_across * inverse_determinant)

"""The signed distance to a sum of segments, in a form that XLA makes one loop of.

Two boxes touch if the vector p between their centres lies in the polygon of all Σ t·half·axis with
|t| ≤ 1, over their four sides. A relative motion adds a fifth. Each side gives two opposite edges,
and the one that faces p is this far from it:

    gap = |axis × p| − Σ half·|axis × the other's axis|

Inside, the largest gap is the depth. Outside, the nearest point lies on the edge with the largest
gap, or is that edge's corner on the side of p.

`_geometry/zonogon` serves kernels that only steer by this distance. Here the second derivatives
are exact too.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.arrays import Real
from jaxrisk._base.xla import unrolled_sum
from jaxrisk._geometry.vector import Vector, sign
from jaxrisk._trajectories.scenes.choices import either_of_equals

# Sides that differ by a smaller angle count as one edge.
_PARALLEL = 1e-4
# In metres. The motion's edge counts as so much nearer. It then loses a tie with a box's edge,
# where its own direction may be rounding alone, with a derivative to match.
_MOTION_YIELDS = 5e-4
# In m². Nearer to a corner, the direction from it is rounding.
_AT_CORNER = 1e-8


class Side(NamedTuple):
    axis: Vector  # a unit vector
    half: Real  # half its length

    @classmethod
    def along(cls, vector: Vector) -> "Side":
        """The side that is as long as this vector, which may be zero."""
        axis = vector.unit()
        return cls(axis, axis.dot(vector) / 2)


class Gap(NamedTuple):
    distance: jax.Array  # negative inside
    normal: Vector  # the outward unit vector along which it is measured
    across_motion: jax.Array  # the gap to the motion's edge; without a motion, the distance


class _Edge(NamedTuple):
    gap: jax.Array
    axis: Vector


@jax.custom_jvp
def even_abs(value: jax.Array) -> jax.Array:
    """The absolute value, with no slope at zero: a box that is parallel is not told to turn."""
    return abs(value)


even_abs.defjvps(lambda tangent, _, value: jnp.sign(value) * tangent)


def reach_along(sides: Sequence[Side], direction: Vector) -> jax.Array:
    """How far the sum of the sides reaches from its centre."""
    return unrolled_sum(side.half * even_abs(side.axis.dot(direction)) for side in sides)


def _edges(point: Vector, sides: Sequence[Side]) -> list[_Edge]:
    """For each side, the edge that faces the point."""
    offsets = [side.axis.cross(point) for side in sides]
    gaps = [sign(offset) * offset for offset in offsets]
    for first, second in itertools.combinations(range(len(sides)), 2):
        sine = even_abs(sides[first].axis.cross(sides[second].axis))
        gaps[first] -= sides[second].half * sine
        gaps[second] -= sides[first].half * sine
    return [_Edge(gap, side.axis) for gap, side in zip(gaps, sides, strict=True)]


def _further(first: _Edge, second: _Edge) -> _Edge:
    return either_of_equals(second.gap > first.gap, second, first)


def _facing_normal(axis: Vector, point: Vector) -> Vector:
    facing = sign(axis.cross(point))
    return Vector(-facing * axis.y, facing * axis.x)


def _corner_ends(point: Vector, sides: Sequence[Side], axis: Vector) -> list[jax.Array]:
    """Each side's t, which is 1 or −1, at the nearer corner of the edge along this axis."""
    normal = _facing_normal(axis, point)
    outwards = [normal.dot(side.axis) for side in sides]
    alongs = [axis.dot(side.axis) for side in sides]
    # At the ends that point outwards, the sides that are not along the edge add up to its middle.
    middle = unrolled_sum(
        jnp.where(abs(outward) < _PARALLEL, 0, sign(outward) * along * side.half)
        for outward, along, side in zip(outwards, alongs, sides, strict=True)
    )
    past_middle = sign(axis.dot(point) - middle)
    return [
        sign(jnp.where(abs(outward) < _PARALLEL, past_middle * along, outward))
        for outward, along in zip(outwards, alongs, strict=True)
    ]


def gap_to(point: Vector, sides: Sequence[Side], motion: Side | None = None) -> Gap:
    """From the sum of the sides and the motion to the point, entry by entry."""
    all_sides = [*sides] if motion is None else [*sides, motion]
    edges = _edges(point, all_sides)
    edge = edges[0]
    for other in edges[1 : len(sides)]:
        edge = _further(edge, other)
    furthest = edge
    if motion is not None:
        furthest = _further(edge, edges[-1])
        edge = _further(edge, edges[-1]._replace(gap=edges[-1].gap - _MOTION_YIELDS))

    ends = _corner_ends(*jax.lax.stop_gradient((point, all_sides, furthest.axis)))
    from_corner = point
    for end, side in zip(ends, all_sides, strict=True):
        from_corner = from_corner.plus(side.axis, -end * side.half)

    # The corner is the nearest point if every side leads away from the point there. That holds even
    # where rounding has taken the wrong edge for the furthest.
    squared = from_corner.dot(from_corner)
    is_at_corner = squared > _AT_CORNER
    for end, side in zip(ends, all_sides, strict=True):
        is_at_corner &= end * side.axis.dot(from_corner) > 0
    length = jnp.sqrt(jnp.maximum(squared, _AT_CORNER))
    to_corner = length, Vector(from_corner.x / length, from_corner.y / length)
    to_edge = edge.gap, _facing_normal(edge.axis, point)
    distance, normal = either_of_equals(is_at_corner, to_corner, to_edge)
    return Gap(distance, normal, distance if motion is None else edges[-1].gap)

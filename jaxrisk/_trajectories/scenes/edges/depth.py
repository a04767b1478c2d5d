"""How far a box is off the road, and which way leads back.

A corner's nearest segment tells which side it is on. A box can also cross an edge with no corner
off the road, as over the tip of an island.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.barriers import barrier
from jaxrisk._base.covariance import root
from jaxrisk._base.xla import signed_abs
from jaxrisk._geometry.vector import Vector, sign
from jaxrisk._trajectories.scenes.choices import either, either_of_equals
from jaxrisk._trajectories.scenes.edges.segments import Extent, Segment
from jaxrisk._trajectories.scenes.polygon import Gap, Side, gap_to, reach_along

# The four corners and the centre, in half-lengths ahead and half-widths to the left.
_AHEAD = np.array([1, 1, -1, -1, 0], np.float32)
_LEFT = np.array([1, -1, 1, -1, 0], np.float32)
# In radians. A line that doubles back on itself is the tip of a wall, whichever way rounding turns.
_STRAIGHT = 1e-5
# Cosines with the way in which a box would leave a segment. Above the first, the next segment goes
# on in that way. Below the second, which is with the free side, it leads behind the edge.
_GOES_ON = 1e-3
_BEHIND = -0.5


class Depth(NamedTuple):
    is_off: jax.Array
    metres: jax.Array  # from the edge, if it is off
    outwards: Vector  # the unit vector that leads off the road


def _point_depth(point: Vector, nearest: Segment) -> Depth:
    axis, half = nearest.side
    offset = point.plus(nearest.centre, -1)
    along = axis.dot(offset)
    left = axis.cross(offset)
    is_beyond = abs(along) > half
    from_end = offset.plus(axis, -sign(along) * half)

    # Where the edge turns right, a point is free if it is left of either segment. Where it turns
    # left, the point must be left of both.
    neighbour = either(along < 0, nearest.before, nearest.after)
    turns_right = sign(along) * axis.cross(neighbour) < _STRAIGHT
    is_left_of_own = axis.cross(from_end) >= 0
    is_left_of_neighbour = neighbour.cross(from_end) >= 0
    is_free_at_vertex = jnp.where(
        turns_right, is_left_of_own | is_left_of_neighbour, is_left_of_own & is_left_of_neighbour
    )
    to_the_right = Vector(axis.y, -axis.x)
    return Depth(
        is_off=jnp.where(is_beyond, ~is_free_at_vertex, left < 0),
        metres=jnp.where(is_beyond, root(from_end.dot(from_end)), signed_abs(left)),
        outwards=either(is_beyond, from_end.unit(), to_the_right),
    )


def _before_axes(values: np.ndarray, rank: int) -> np.ndarray:
    return values.reshape(-1, *[1] * rank)


class Outline(NamedTuple):
    """A box at a step, from the map's origin."""

    centre: Vector
    axis: Vector
    half_length: jax.Array
    half_width: jax.Array

    def _points(self, rank: int) -> Vector:
        """[points, ...] With so many axes after the first."""
        ahead = _before_axes(_AHEAD, rank) * self.half_length
        left = _before_axes(_LEFT, rank) * self.half_width
        return self.centre.plus(self.axis, ahead).plus(self.axis.left(), left)

    def squared_distances(self, segment: Segment) -> jax.Array:
        """[points, ...] The measure for the search, from segments [...]."""
        axis, half = segment.side
        offset = self._points(axis.x.ndim).plus(segment.centre, -1)
        beyond = abs(axis.dot(offset)) - half
        return jnp.where(beyond > 0, beyond, 0) ** 2 + axis.cross(offset) ** 2

    def depths(self, nearest: Segment) -> Depth:
        """From each point's nearest segment [points, ...].

        Astride an island, the corners would pull opposite ways. Only then does the centre count,
        with the depth of the whole box behind its segment.
        """
        rank = nearest.centre.x.ndim - 1
        depth = jax.tree.map(barrier, _point_depth(self._points(rank), nearest))
        is_off = depth.is_off.astype(bool)  # a barrier makes floats of a mask
        centre = jax.tree.map(lambda each: each[-1], depth)
        is_astride = functools.reduce(
            jnp.logical_or, is_off & (depth.outwards.dot(centre.outwards) < 0)
        )
        sides = [Side(self.axis, self.half_length), Side(self.axis.left(), self.half_width)]
        whole = depth.metres + reach_along(sides, nearest.side.axis.left())
        is_centre = _before_axes(_AHEAD == 0, rank)
        return Depth(
            is_off=is_off & (is_astride | ~is_centre),
            metres=jnp.where(is_centre, whole, depth.metres),
            outwards=depth.outwards,
        )


class SweptBox(NamedTuple):
    """A box on its way from one step to the next, from the map's origin."""

    centre: Vector  # halfway
    sides: list[Side]
    motion: Side | None

    @property
    def _all_sides(self) -> list[Side]:
        return self.sides if self.motion is None else [*self.sides, self.motion]

    def extent(self, padding: jax.Array) -> Extent:
        x = reach_along(self._all_sides, Vector(1.0, 0.0))
        y = reach_along(self._all_sides, Vector(0.0, 1.0))
        return Extent.around(self.centre, Vector(x + padding, y + padding))

    def gap_to(self, segment: Segment) -> Gap:
        """To the segment alone, whichever side is free."""
        offset = segment.centre.plus(self.centre, -1)
        return gap_to(offset, [segment.side, *self.sides], self.motion)

    def depth_across(self, segment: Segment) -> Depth:
        """How far it must move to be clear of the segment; if it is clear, the gap, negated.

        The shortest way clear of one segment may lead behind it, or into the next. The box must
        then leave straight to the free side.
        """
        gap = self.gap_to(segment)
        axis = segment.side.axis
        blocked = Vector(axis.y, -axis.x)
        is_a_way = (segment.goes_on(gap.normal) <= _GOES_ON) & (gap.normal.dot(blocked) > _BEHIND)

        is_off = gap.distance < 0
        must_go_straight = is_off & ~is_a_way
        offset = segment.centre.plus(self.centre, -1)
        straight = reach_along(self._all_sides, blocked) - offset.dot(blocked)
        way_back = either_of_equals(
            must_go_straight, (straight, blocked), (-gap.distance, gap.normal)
        )
        return Depth(is_off, *way_back)

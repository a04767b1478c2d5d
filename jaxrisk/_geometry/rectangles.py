"""Vehicles as their true rectangles. `Shape` says what each method is for.

At one heading they overlap where the object's centre lies in an octagon, their Minkowski sum:

    Σ t_i·g_i with |t_i| ≤ 1        over the ego's two half-sides and the object's two

With the g_i sorted by angle, each edge is twice one of them, and each corner is a sum with signs.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.barriers import barrier
from jaxrisk._base.covariance import Whitening
from jaxrisk._base.xla import cos_and_sin, unrolled_max, unrolled_min, unrolled_sum
from jaxrisk._geometry import swept_slabs
from jaxrisk._geometry.base import (
    WHOLE_LINE,
    Boundary,
    Direction,
    Hull,
    Line,
    PoseLine,
    Segment,
    Sensitivity,
)
from jaxrisk._geometry.circles import Circles
from jaxrisk._geometry.encounter import ROUNDING_ALLOWANCE, Encounter, Sizes
from jaxrisk._geometry.slabs import slabs
from jaxrisk._geometry.vector import Vector

# [corner, side] The sign of each half-side in each corner, anticlockwise and back to the first.
_CORNERS = np.array(
    [[1 if side < corner <= side + 4 else -1 for side in range(4)] for corner in range(9)]
)
# [edge, side] Each edge is twice a half-side, or its opposite.
_EDGES = np.diff(_CORNERS, axis=0) // 2
# Sorted by angle, the ego's half-sides alternate with the object's.
_ALL_SIDES = (0, 1, 2, 3)
_OBJECT_SIDES = (1, 3)
# A line that runs along a slab is tilted by this many radians, so that it still has two ends.
_LEAST_TILT = 1e-6


class Octagon(NamedTuple):
    """Whitened, with the object's mean at the origin."""

    # [9 corners, ...]
    squared_radius: jax.Array
    turn_x: jax.Array  # how fast the corner moves as the object turns
    turn_y: jax.Array
    # [8 edges, ...]
    cos: jax.Array  # of the edge's direction; its outward normal is (sin, −cos)
    sin: jax.Array
    height: jax.Array  # along that normal, so positive if the origin is on the inner side
    start: jax.Array  # where the edge begins and ends along its direction
    end: jax.Array


@jax.named_scope("octagon")
def octagon(
    sizes: Sizes, whitening: Whitening, x: jax.Array, y: jax.Array, cos: jax.Array, sin: jax.Array
) -> Octagon:
    """For the object's mean at (x, y) and a heading with this cosine and sine."""
    sides = _sorted_half_sides(sizes, cos, sin)

    corner_x, corner_y = _signed_sums(_CORNERS, sides)
    corner_x, corner_y = whitening.whiten(corner_x - x, corner_y - y)
    # The nudge gives a direction to a corner that lies exactly on the mean.
    corner_x = barrier(corner_x + 1e-12)
    corner_y = barrier(corner_y + 2e-12)

    # As the object turns, the tips of its half-sides move at right angles to them.
    velocities = [Vector(*whitening.whiten(*side.left())) for side in sides]
    turn = _signed_sums(_CORNERS, velocities, _OBJECT_SIDES)

    directions = [_whitened_direction(whitening, side) for side in sides]
    edge_cos, edge_sin = _signed_sums(_EDGES, directions)
    edge_cos = barrier(edge_cos)
    edge_sin = barrier(edge_sin)
    start = edge_cos * corner_x[:-1] + edge_sin * corner_y[:-1]
    end = edge_cos * corner_x[1:] + edge_sin * corner_y[1:]

    # Taken from the nearer corner, two edges' heights agree on which side of it the origin lies.
    start_is_nearer = start + end > 0
    near_x = jnp.where(start_is_nearer, corner_x[:-1], corner_x[1:])
    near_y = jnp.where(start_is_nearer, corner_y[:-1], corner_y[1:])
    height = barrier(edge_sin * near_x - edge_cos * near_y)
    return Octagon(
        squared_radius=corner_x**2 + corner_y**2,
        turn_x=turn.x,
        turn_y=turn.y,
        cos=edge_cos,
        sin=edge_sin,
        height=height,
        start=start,
        end=end,
    )


def _sorted_half_sides(sizes: Sizes, cos: jax.Array, sin: jax.Array) -> list[Vector]:
    """The four half-sides in the ego's frame, by their angle from 0 to π."""
    # One of the object's points into the first quadrant, and the other into the second.
    length_is_first = cos * sin >= 0
    first = jnp.where(length_is_first, sizes.object_length, sizes.object_width) / 2
    second = jnp.where(length_is_first, sizes.object_width, sizes.object_length) / 2
    first_cos = jnp.where(length_is_first, cos, -sin)
    first_sin = jnp.where(length_is_first, sin, cos)
    points_backwards = first_cos + first_sin < 0
    first_cos = jnp.where(points_backwards, -first_cos, first_cos)
    first_sin = jnp.where(points_backwards, -first_sin, first_sin)

    zero = jnp.zeros_like(cos)
    sides = [
        Vector(sizes.ego_length / 2, zero),
        Vector(first * first_cos, first * first_sin),
        Vector(zero, sizes.ego_width / 2),
        Vector(-second * first_sin, second * first_cos),
    ]
    # Adding zero gives the ego's sides the shape of the headings.
    return [Vector(barrier(side.x + zero), barrier(side.y + zero)) for side in sides]


def _signed_sums(
    signs: np.ndarray, vectors: list[Vector], sides: Sequence[int] = _ALL_SIDES
) -> Vector:
    """[rows, ...] For each row of `signs` [rows, 4], Σ sign · vector over these sides."""
    like = vectors[0].x
    factors = jnp.asarray(signs, like.dtype).reshape(*signs.shape, *[1] * like.ndim)
    return Vector(
        unrolled_sum(factors[:, side] * vectors[side].x for side in sides),
        unrolled_sum(factors[:, side] * vectors[side].y for side in sides),
    )


def _whitened_direction(whitening: Whitening, side: Vector) -> Vector:
    a, b = whitening.whiten(*side)
    length = jnp.sqrt(a * a + b * b)
    return Vector(a / length, b / length)


@dataclasses.dataclass(frozen=True)
class Rectangles:
    """A contact is an overlap of the rectangles. The circle pairs that touch then share it."""

    circles: tuple[int, int]
    name: ClassVar[str] = "rectangles"
    is_circle_cover: ClassVar[bool] = False
    is_octagon: ClassVar[bool] = True

    def touching_pairs(
        self, sizes: Sizes, x: jax.Array, y: jax.Array, heading: jax.Array
    ) -> jax.Array:
        in_slabs = [
            abs(slab.normal_x * x + slab.normal_y * y) <= slab.reach
            for slab in slabs(sizes, 1.0, 0.0, jnp.cos(heading), jnp.sin(heading))
        ]
        circles_touch = Circles(self.circles).touching_pairs(sizes, x, y, heading)
        return circles_touch & jnp.stack(in_slabs).all(0)

    def lever(self, sizes: Sizes) -> jax.Array:
        return jnp.sqrt(sizes.object_length**2 + sizes.object_width**2) / 2

    def hull(self, sizes: Sizes) -> Hull:
        return Hull(
            ego_length=sizes.ego_length / 2,
            ego_width=sizes.ego_width / 2,
            object_length=sizes.object_length / 2,
            object_width=sizes.object_width / 2,
            radius=None,
        )

    def is_out_of_reach(self, encounter: Encounter, tail: float) -> jax.Array:
        """Whether a straight line, far out in the tail, parts the two.

        The lines that are tried run along a side, or across the way between the centres.
        """
        pose, sizes = encounter
        lever = self.lever(sizes)
        cos, sin = cos_and_sin(pose.heading)
        distance = jnp.sqrt(pose.x**2 + pose.y**2) + 1e-9

        def is_beyond_tail(gap: jax.Array, variance: jax.Array) -> jax.Array:
            return gap * abs(gap) > tail**2 * variance

        def is_clear(normal: Vector) -> jax.Array:
            x, y = normal
            ego_reach = (sizes.ego_length * jnp.abs(x) + sizes.ego_width * jnp.abs(y)) / 2
            along = jnp.abs(x * cos + y * sin)
            across = jnp.abs(y * cos - x * sin)
            object_reach = (sizes.object_length * along + sizes.object_width * across) / 2
            # From the ego's outline to the object's centre.
            gap = abs(x * pose.x + y * pose.y) - ROUNDING_ALLOWANCE - ego_reach

            variance = jnp.maximum(x**2 * pose.xx + 2 * x * y * pose.xy + y**2 * pose.yy, 0)
            regression = jnp.abs(pose.regression_along(x, y))
            swing = regression + lever * pose.heading_std
            at_any_heading = is_beyond_tail(gap - lever, variance + regression**2)
            at_likely_headings = is_beyond_tail(gap - object_reach, variance + swing**2)
            return at_any_heading | at_likely_headings

        normals = [
            Vector(1.0, 0.0),
            Vector(0.0, 1.0),
            Vector(cos, sin),
            Vector(-sin, cos),
            Vector(pose.x / distance, pose.y / distance),
        ]
        return functools.reduce(jnp.logical_or, [is_clear(normal) for normal in normals])

    def boundary(self, encounter: Encounter, deviations: jax.Array) -> Boundary:
        pose, sizes = encounter
        edges = octagon(sizes, pose.whitening(), *pose.pose_at(deviations))
        # Where, along each edge, it is nearest to the origin.
        along = jnp.clip(0, edges.start, edges.end)

        depth = unrolled_min(edges.height)
        is_inside = depth >= 0
        squared_distance = unrolled_min(edges.height**2 + along**2)
        # The root's gradient must stay finite inside too, where it is not used.
        outside = jnp.sqrt(jnp.where(is_inside, 1, squared_distance + 1e-20))
        return Boundary(
            distance=barrier(jnp.where(is_inside, -depth, outside)),
            x=edges.height * edges.sin + along * edges.cos,
            y=along * edges.sin - edges.height * edges.cos,
        )

    def signed_distance(self, encounter: Encounter, deviations: jax.Array) -> jax.Array:
        return self.boundary(encounter, deviations).distance

    def window(self, sizes: Sizes, line: Line) -> tuple[jax.Array, jax.Array]:
        """Where the line is inside all four slabs."""
        starts = []
        ends = []
        for slab in slabs(sizes, line.ego_cos, line.ego_sin, line.object_cos, line.object_sin):
            tilt = jnp.where(slab.normal_x < 0, -_LEAST_TILT, _LEAST_TILT)
            stretch = 1 / (slab.normal_x + tilt)
            middle = -line.x - slab.normal_y * line.y * stretch
            half_width = slab.reach * abs(stretch)
            starts.append(middle - half_width)
            ends.append(middle + half_width)
        return unrolled_max(starts), unrolled_min(ends)

    def half_sides(
        self, sizes: Sizes, ego: Direction, obj: Direction
    ) -> list[tuple[jax.Array, jax.Array]]:
        def of_body(
            direction: Direction, length: jax.Array, width: jax.Array
        ) -> list[tuple[jax.Array, jax.Array]]:
            cos, sin = direction
            return [(cos * length / 2, sin * length / 2), (-sin * width / 2, cos * width / 2)]

        ego_sides = of_body(ego, sizes.ego_length, sizes.ego_width)
        object_sides = of_body(obj, sizes.object_length, sizes.object_width)
        return ego_sides + object_sides

    def excess(self, sizes: Sizes) -> float:
        return 0.0

    def swept_limits(
        self,
        sizes: Sizes,
        start: PoseLine,
        end: PoseLine,
        near: jax.Array,
        segment: Segment = WHOLE_LINE,
    ) -> jax.Array:
        return swept_slabs.limits(sizes, start, end, near)

    def limit_sensitivities(
        self, sizes: Sizes, start: PoseLine, end: PoseLine, near: jax.Array, limits: jax.Array
    ) -> Sensitivity:
        return swept_slabs.limit_sensitivities(sizes, start, end, near, limits)

    def entry(self, sizes: Sizes, start: PoseLine, end: PoseLine) -> Sensitivity:
        return swept_slabs.entry(sizes, start, end)

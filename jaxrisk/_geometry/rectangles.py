"""Vehicles as their true rectangles.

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

from jaxrisk._base.arrays import Real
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
from jaxrisk._geometry.encounter import Encounter, Sizes
from jaxrisk._geometry.slabs import slabs

# [corner, side] The octagon's corners, anticlockwise and back to the first, as sums of its four half-sides.
_CORNERS = np.array(
    [[1 if side < corner <= side + 4 else -1 for side in range(4)] for corner in range(9)]
)
# [edge, side] Each edge is twice a half-side, or its opposite.
_EDGES = np.diff(_CORNERS, axis=0) // 2


class Octagon(NamedTuple):
    """Whitened, with the object's mean at the origin. The first axis runs over 9 corners or over 8 edges."""

    squared_radius: jax.Array  # of each corner
    turn_x: jax.Array  # how fast each corner moves as the object turns
    turn_y: jax.Array
    cos: jax.Array  # of each edge's direction; its outward normal is (sin, −cos)
    sin: jax.Array
    height: (
        jax.Array
    )  # of the edge along its normal, so positive if the origin is on its inner side
    start: jax.Array  # where it begins and ends along its direction
    end: jax.Array


@jax.named_scope("octagon")
def octagon(
    sizes: Sizes, whitening: Whitening, x: jax.Array, y: jax.Array, cos: jax.Array, sin: jax.Array
) -> Octagon:
    """For the object's mean at (x, y) and a heading with this cosine and sine."""
    # Of the object's two half-sides, one points into the first quadrant and the other into the second.
    lengthwise, zero = cos * sin >= 0, jnp.zeros_like(cos)
    first = jnp.where(lengthwise, sizes.object_length, sizes.object_width) / 2
    second = jnp.where(lengthwise, sizes.object_width, sizes.object_length) / 2
    cos, sin = jnp.where(lengthwise, cos, -sin), jnp.where(lengthwise, sin, cos)
    cos, sin = (jnp.where(cos + sin < 0, -part, part) for part in (cos, sin))
    sides = [
        (sizes.ego_length / 2, zero),
        (first * cos, first * sin),
        (zero, sizes.ego_width / 2),
        (-second * sin, second * cos),
    ]

    def combined(
        signs: np.ndarray, vectors: list, which: Sequence[int] = range(4)
    ) -> list[jax.Array]:
        factors = jnp.asarray(signs, cos.dtype).reshape(*signs.shape, *[1] * cos.ndim)
        return [
            unrolled_sum(factors[:, side] * vectors[side][axis] for side in which)
            for axis in range(2)
        ]

    sides = [(barrier(side_x + zero), barrier(side_y + zero)) for side_x, side_y in sides]
    corner_x, corner_y = combined(_CORNERS, sides)
    corner_x, corner_y = whitening.whiten(corner_x - x, corner_y - y)
    # The nudge gives a direction to a corner that lies exactly on the mean.
    corner_x, corner_y = barrier(corner_x + 1e-12), barrier(corner_y + 2e-12)
    turn_x, turn_y = combined(
        _CORNERS, [whitening.whiten(-side_y, side_x) for side_x, side_y in sides], (1, 3)
    )

    def unit(a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
        length = jnp.sqrt(a * a + b * b)
        return a / length, b / length

    edge_cos, edge_sin = map(
        barrier, combined(_EDGES, [unit(*whitening.whiten(*side)) for side in sides])
    )
    start, end = (
        edge_cos * corner_x[part] + edge_sin * corner_y[part] for part in (np.s_[:-1], np.s_[1:])
    )
    # Taken from the nearer corner, the heights of two edges agree on which side of it the origin lies.
    near_x, near_y = (
        jnp.where(start + end > 0, corner[:-1], corner[1:]) for corner in (corner_x, corner_y)
    )
    height = barrier(edge_sin * near_x - edge_cos * near_y)
    return Octagon(
        corner_x**2 + corner_y**2, turn_x, turn_y, edge_cos, edge_sin, height, start, end
    )


@dataclasses.dataclass(frozen=True)
class Rectangles:
    """The vehicles are in contact when their rectangles overlap. The circle pairs that touch then share it."""

    circles: tuple[int, int]
    name: ClassVar[str] = "rectangles"
    is_circle_cover: ClassVar[bool] = False
    is_octagon: ClassVar[bool] = True

    def touching_pairs(
        self, sizes: Sizes, x: jax.Array, y: jax.Array, heading: jax.Array
    ) -> jax.Array:
        inside = [
            abs(slab.normal_x * x + slab.normal_y * y) <= slab.reach
            for slab in slabs(sizes, 1.0, 0.0, jnp.cos(heading), jnp.sin(heading))
        ]
        return Circles(self.circles).touching_pairs(sizes, x, y, heading) & jnp.stack(inside).all(0)

    def lever(self, sizes: Sizes) -> jax.Array:
        return jnp.sqrt(sizes.object_length**2 + sizes.object_width**2) / 2

    def hull(self, sizes: Sizes) -> Hull:
        return Hull._make([*(size / 2 for size in sizes), None])

    def is_out_of_reach(self, encounter: Encounter, tail: float) -> jax.Array:
        """Whether a line along a side, or across the way between the centres, parts them far out in the tail."""
        (pose, sizes), lever = encounter, self.lever(encounter.sizes)
        cos, sin = cos_and_sin(pose.heading)
        distance = jnp.sqrt(pose.x**2 + pose.y**2) + 1e-9

        def exceeds(gap: jax.Array, variance: jax.Array) -> jax.Array:
            return gap * abs(gap) > tail**2 * variance

        def is_clear(normal_x: Real, normal_y: Real) -> jax.Array:
            gap = abs(normal_x * pose.x + normal_y * pose.y) - 1e-4
            gap -= (sizes.ego_length * jnp.abs(normal_x) + sizes.ego_width * jnp.abs(normal_y)) / 2
            along, across = (
                jnp.abs(normal_x * cos + normal_y * sin),
                jnp.abs(normal_y * cos - normal_x * sin),
            )
            reach = (sizes.object_length * along + sizes.object_width * across) / 2
            variance = jnp.maximum(
                normal_x**2 * pose.xx + 2 * normal_x * normal_y * pose.xy + normal_y**2 * pose.yy, 0
            )
            regression = jnp.abs(pose.regression_along(normal_x, normal_y))
            return exceeds(gap - lever, variance + regression**2) | exceeds(
                gap - reach, variance + (regression + lever * pose.heading_std) ** 2
            )

        normals = (
            (1.0, 0.0),
            (0.0, 1.0),
            (cos, sin),
            (-sin, cos),
            (pose.x / distance, pose.y / distance),
        )
        return functools.reduce(jnp.logical_or, [is_clear(*normal) for normal in normals])

    def boundary(self, encounter: Encounter, deviations: jax.Array) -> Boundary:
        edges = octagon(
            encounter.sizes, encounter.pose.whitening(), *encounter.pose.pose_at(deviations)
        )
        along = jnp.clip(0, edges.start, edges.end)
        depth, squared = unrolled_min(edges.height), unrolled_min(edges.height**2 + along**2)
        distance = jnp.where(
            depth >= 0, -depth, jnp.sqrt(jnp.where(depth >= 0, 1, squared + 1e-20))
        )
        x, y = (
            edges.height * edges.sin + along * edges.cos,
            along * edges.sin - edges.height * edges.cos,
        )
        return Boundary(barrier(distance), x, y)

    def signed_distance(self, encounter: Encounter, deviations: jax.Array) -> jax.Array:
        return self.boundary(encounter, deviations).distance

    def window(self, sizes: Sizes, line: Line) -> tuple[jax.Array, jax.Array]:
        starts, ends = [], []
        for slab in slabs(sizes, line.ego_cos, line.ego_sin, line.object_cos, line.object_sin):
            inverse = 1 / (slab.normal_x + jnp.where(slab.normal_x < 0, -1e-6, 1e-6))
            middle, half = -line.x - slab.normal_y * line.y * inverse, slab.reach * abs(inverse)
            starts.append(middle - half)
            ends.append(middle + half)
        return unrolled_max(starts), unrolled_min(ends)

    def half_sides(
        self, sizes: Sizes, ego: Direction, obj: Direction
    ) -> list[tuple[jax.Array, jax.Array]]:
        bodies = (
            (ego, sizes.ego_length, sizes.ego_width),
            (obj, sizes.object_length, sizes.object_width),
        )
        return [
            side
            for (cos, sin), length, width in bodies
            for side in ((cos * length / 2, sin * length / 2), (-sin * width / 2, cos * width / 2))
        ]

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

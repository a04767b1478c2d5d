"""Vehicles as the circles that cover them."""

import dataclasses
import functools
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.arrays import Real
from jaxrisk._base.barriers import barrier
from jaxrisk._base.covariance import SMALLEST_STD, major_axis
from jaxrisk._base.xla import cos_and_sin, signed_abs, unrolled_max, unrolled_min
from jaxrisk._geometry import swept_circles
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
from jaxrisk._geometry.cover import Cover, pair_slots
from jaxrisk._geometry.encounter import Encounter, PoseDistribution, Sizes
from jaxrisk._states.vehicle import circle_slots

# From its start below the root, the search for the nearest normal has converged by then.
_NEWTON_STEPS = 3
# Inside, the depth is that in the circles' convex hull, but at most this many times that in one circle.
_HULL_RAMP = 8.0


@dataclasses.dataclass(frozen=True)
class Circles:
    """The vehicles are in contact when any circle of one touches any circle of the other."""

    circles: tuple[int, int]
    name: ClassVar[str] = "circles"
    is_circle_cover: ClassVar[bool] = True
    is_octagon: ClassVar[bool] = False

    def touching_pairs(
        self, sizes: Sizes, x: jax.Array, y: jax.Array, heading: jax.Array
    ) -> jax.Array:
        cover = Cover.of_sizes(self.circles, sizes)
        ego_slot, object_slot = (
            slot.reshape(-1, *[1] * x.ndim).astype(x.dtype) for slot in pair_slots(self.circles)
        )
        gap_x = (
            x[None]
            + object_slot * (cover.object_spacing * jnp.cos(heading))[None]
            - ego_slot * cover.ego_spacing
        )
        gap_y = y[None] + object_slot * (cover.object_spacing * jnp.sin(heading))[None]
        return gap_x**2 + gap_y**2 <= cover.joint_radius**2

    def lever(self, sizes: Sizes) -> jax.Array:
        return Cover.of_sizes(self.circles, sizes).object_arm

    def hull(self, sizes: Sizes) -> Hull:
        cover = Cover.of_sizes(self.circles, sizes)
        return Hull(cover.ego_arm, 0.0, cover.object_arm, 0.0, cover.joint_radius)

    def is_out_of_reach(self, encounter: Encounter, tail: float) -> jax.Array:
        """Whether, for each object circle, a straight line far out in the tail parts it from the ego's circles."""
        pose, cover = encounter.pose, Cover.of_sizes(self.circles, encounter.sizes)
        cos, sin = map(barrier, cos_and_sin(pose.heading))

        def is_clear(slot: float, swing: jax.Array) -> jax.Array:
            x, y = (
                pose.x + slot * cover.object_spacing * cos,
                pose.y + slot * cover.object_spacing * sin,
            )
            x -= jnp.clip(x, -cover.ego_arm, cover.ego_arm)
            squared = x * x + y * y
            variance = (
                x * x * pose.xx
                + 2 * x * y * pose.xy
                + y * y * pose.yy
                + pose.regression_along(x, y) ** 2
            )
            variance /= jnp.maximum(squared, 1e-20)
            return (
                jnp.sqrt(squared) - swing - cover.joint_radius
                > tail * jnp.sqrt(jnp.maximum(variance, 0)) + 1e-4
            )

        slots, turn = circle_slots(self.circles[1]).tolist(), tail * pose.heading_std
        each_circle = (is_clear(slot, abs(slot) * cover.object_spacing * turn) for slot in slots)
        return is_clear(0, cover.object_arm) | functools.reduce(jnp.logical_and, each_circle)

    def boundary(self, encounter: Encounter, deviations: jax.Array) -> Boundary:
        whitening = encounter.pose.whitening()
        gaps = self._gaps(encounter, deviations)
        normal_x, normal_y = whitening.whiten_normal(*gaps.normals[0])
        scale = barrier(jax.lax.rsqrt(normal_x**2 + normal_y**2))
        distances = barrier(gaps.along(*gaps.normals[0]) * scale)
        return Boundary(
            unrolled_min(distances), distances * scale * normal_x, distances * scale * normal_y
        )

    def signed_distance(self, encounter: Encounter, deviations: jax.Array) -> jax.Array:
        """The depth in single circles has a trap between each four of them, which that in their hull has not."""
        pose, cover = encounter.pose, Cover.of_sizes(self.circles, encounter.sizes)
        whitening, gaps, (x, y, cos, sin) = (
            pose.whitening(),
            self._gaps(encounter, deviations),
            pose.pose_at(deviations),
        )

        def in_stds(gap: jax.Array, normal_x: Real, normal_y: Real) -> jax.Array:
            a, b = whitening.whiten_normal(normal_x, normal_y)
            return barrier(gap * jax.lax.rsqrt(a * a + b * b))

        def to_hull(normal_x: Real, normal_y: Real) -> jax.Array:
            reach = cover.ego_arm * abs(normal_x) + cover.object_arm * abs(
                normal_x * cos + normal_y * sin
            )
            return in_stds(
                signed_abs(normal_x * x + normal_y * y) - reach - cover.joint_radius,
                normal_x,
                normal_y,
            )

        nearest = unrolled_min(in_stds(gaps.along(*gaps.normals[0]), *gaps.normals[0]))
        round_sides = [unrolled_max(to_hull(*normal)) for normal in gaps.normals]
        hull = unrolled_max([to_hull(0.0, 1.0), to_hull(-sin, cos), *round_sides])
        return jnp.where(
            nearest > 0, nearest, jnp.minimum(nearest, jnp.maximum(hull, _HULL_RAMP * nearest))
        )

    def window(self, sizes: Sizes, line: Line) -> tuple[jax.Array, jax.Array]:
        raise NotImplementedError("every touch of two circles is a contact")

    def half_sides(
        self, sizes: Sizes, ego: Direction, obj: Direction
    ) -> list[tuple[jax.Array, jax.Array]]:
        """The two rows of centres, and a regular octagon round the joint circle."""
        cover, (cos, sin) = Cover.of_sizes(self.circles, sizes), ego
        side = cover.joint_radius * math.tan(math.pi / 8)
        slanted, lengthwise = side * math.sqrt(0.5), side + cover.ego_arm
        return [
            (lengthwise * cos, lengthwise * sin),
            (slanted * (cos - sin), slanted * (cos + sin)),
            (-side * sin, side * cos),
            (-slanted * (cos + sin), slanted * (cos - sin)),
            (cover.object_arm * obj[0], cover.object_arm * obj[1]),
        ]

    def excess(self, sizes: Sizes) -> jax.Array:
        cover = Cover.of_sizes(self.circles, sizes)
        notch = jnp.maximum(cover.ego_spacing, cover.object_spacing) ** 2 / (4 * cover.joint_radius)
        return notch + cover.joint_radius * (1 / math.cos(math.pi / 8) - 1)

    def swept_limits(
        self,
        sizes: Sizes,
        start: PoseLine,
        end: PoseLine,
        near: jax.Array,
        segment: Segment = WHOLE_LINE,
    ) -> jax.Array:
        return swept_circles.limits(Cover.of_sizes(self.circles, sizes), start, end, near, segment)

    def limit_sensitivities(
        self, sizes: Sizes, start: PoseLine, end: PoseLine, near: jax.Array, limits: jax.Array
    ) -> Sensitivity:
        return swept_circles.limit_sensitivities(
            Cover.of_sizes(self.circles, sizes), start, end, near, limits
        )

    def entry(self, sizes: Sizes, start: PoseLine, end: PoseLine) -> Sensitivity:
        return swept_circles.entry(Cover.of_sizes(self.circles, sizes), start, end)

    def _gaps(self, encounter: Encounter, deviations: jax.Array) -> "_Gaps":
        pose, cover = encounter.pose, Cover.of_sizes(self.circles, encounter.sizes)
        x, y, cos, sin = pose.pose_at(deviations)
        ego_slot, object_slot = (
            jnp.asarray(slot, cos.dtype)[:, None, None] for slot in pair_slots(self.circles)
        )
        to_x = ego_slot * cover.ego_spacing - object_slot * cover.object_spacing * cos - x
        to_y = -object_slot * cover.object_spacing * sin - y
        # The distance is stationary in the normal, so the search for that needs no derivative.
        normals = _nearest_normals(
            *jax.lax.stop_gradient((pose, to_x / cover.joint_radius, to_y / cover.joint_radius))
        )
        return _Gaps(to_x, to_y, cover.joint_radius, normals)


class _Gaps(NamedTuple):
    """[pairs, headings, states] From each object circle to each ego circle."""

    to_x: jax.Array
    to_y: jax.Array
    radius: jax.Array
    normals: list[tuple[jax.Array, jax.Array]]

    def along(self, normal_x: jax.Array, normal_y: jax.Array) -> jax.Array:
        return normal_x * self.to_x + normal_y * self.to_y - self.radius


def _nearest_normals(
    pose: PoseDistribution, to_x: jax.Array, to_y: jax.Array
) -> list[tuple[jax.Array, jax.Array]]:
    """The normal of a unit circle where it is the fewest stds away, and its mirror image in the minor axis.

    Along the principal axes it is (c₁/ν, c₂/(1 + (ν − 1)·λ₂/λ₁)), for the ν > 0 that gives it length 1. The inverse of
    that length is concave in ν, so Newton's method converges from below, as in a trust-region step.
    """
    minor, major = (variance + SMALLEST_STD**2 for variance in pose.principal_variances())
    (cos, sin), ratio = (
        map(barrier, major_axis(pose.xx, pose.xy, pose.yy)),
        barrier(jnp.maximum(minor / major, 1e-12)),
    )
    first, second = cos * to_x + sin * to_y, barrier(cos * to_y - sin * to_x)
    first = barrier(first + jnp.where(first < 0, -1e-4, 1e-4))
    nu = jnp.maximum(abs(first), 1 + (abs(second) - 1) / ratio)
    for _ in range(_NEWTON_STEPS):
        shrink = 1 / (1 - ratio + nu * ratio)
        a, b = (first / nu) ** 2, (second * shrink) ** 2
        nu = barrier(
            nu + jnp.maximum(jnp.sqrt(a + b) - 1, 0) * (a + b) / (a / nu + b * ratio * shrink)
        )
    a, b = first / nu, second / (1 - ratio + nu * ratio)
    a, b = (barrier(part * jax.lax.rsqrt(a * a + b * b)) for part in (a, b))
    return [(side * a * cos - b * sin, side * a * sin + b * cos) for side in (1, -1)]

"""Vehicles as the circles that cover them. `Shape` says what each method is for."""

import dataclasses
import functools
import math
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxrisk._base.arrays import Real
from jaxrisk._base.barriers import barrier
from jaxrisk._base.xla import signed_abs, unrolled_max, unrolled_min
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
from jaxrisk._geometry.circle_gaps import circle_gaps
from jaxrisk._geometry.cover import Cover, pair_slots
from jaxrisk._geometry.encounter import ROUNDING_ALLOWANCE, Encounter, Sizes
from jaxrisk._geometry.vector import Vector, heading_vector
from jaxrisk._states.vehicle import circle_slots

# Inside, the depth is that in the circles' convex hull, but at most this many times that in one
# circle.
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
        cover = self._cover(sizes)
        ego_slots, object_slots = pair_slots(self.circles)
        by_pair = (-1, *[1] * x.ndim)
        ego_slot = ego_slots.reshape(by_pair).astype(x.dtype)
        object_slot = object_slots.reshape(by_pair).astype(x.dtype)

        step_x = cover.object_spacing * jnp.cos(heading)
        step_y = cover.object_spacing * jnp.sin(heading)
        offset_x = x[None] + object_slot * step_x[None] - ego_slot * cover.ego_spacing
        offset_y = y[None] + object_slot * step_y[None]
        return offset_x**2 + offset_y**2 <= cover.joint_radius**2

    def lever(self, sizes: Sizes) -> jax.Array:
        return self._cover(sizes).object_arm

    def hull(self, sizes: Sizes) -> Hull:
        cover = self._cover(sizes)
        return Hull(
            ego_length=cover.ego_arm,
            ego_width=0.0,
            object_length=cover.object_arm,
            object_width=0.0,
            radius=cover.joint_radius,
        )

    def is_out_of_reach(self, encounter: Encounter, tail: float) -> jax.Array:
        """Whether a straight line, far out in the tail, parts each object circle from the ego's."""
        pose = encounter.pose
        cover = self._cover(encounter.sizes)
        cos, sin = heading_vector(pose.heading)

        def is_clear(slot: float, swing: jax.Array) -> jax.Array:
            """For the circle in this slot, if turning moves it by at most `swing` metres."""
            x = pose.x + slot * cover.object_spacing * cos
            y = pose.y + slot * cover.object_spacing * sin
            # From the nearest point on the ego's row of centres.
            x -= jnp.clip(x, -cover.ego_arm, cover.ego_arm)
            squared_distance = x * x + y * y
            gap = jnp.sqrt(squared_distance) - swing - cover.joint_radius

            variance = x * x * pose.xx + 2 * x * y * pose.xy + y * y * pose.yy
            variance += pose.regression_along(x, y) ** 2
            variance /= jnp.maximum(squared_distance, 1e-20)
            return gap > tail * jnp.sqrt(jnp.maximum(variance, 0)) + ROUNDING_ALLOWANCE

        widest_turn = tail * pose.heading_std
        clear_by_circle = [
            is_clear(slot, swing=abs(slot) * cover.object_spacing * widest_turn)
            for slot in circle_slots(self.circles[1]).tolist()
        ]
        clear_at_any_heading = is_clear(0, swing=cover.object_arm)
        return clear_at_any_heading | functools.reduce(jnp.logical_and, clear_by_circle)

    def boundary(self, encounter: Encounter, deviations: jax.Array) -> Boundary:
        pose = encounter.pose
        whitening = pose.whitening()
        gaps = circle_gaps(self._cover(encounter.sizes), pose, pose.pose_at(deviations))
        normal_x, normal_y = whitening.whiten_normal(*gaps.normal)
        inverse_std = barrier(jax.lax.rsqrt(normal_x**2 + normal_y**2))
        distances = barrier(gaps.width * inverse_std)
        return Boundary(
            distance=unrolled_min(distances),
            x=distances * inverse_std * normal_x,
            y=distances * inverse_std * normal_y,
        )

    def signed_distance(self, encounter: Encounter, deviations: jax.Array) -> jax.Array:
        """Outside it is to the nearest circle, and inside it passes into the depth in their hull.

        The depth in single circles has a trap between each four of them, and the hull's has none.
        """
        pose = encounter.pose
        cover = self._cover(encounter.sizes)
        whitening = pose.whitening()
        gaps = circle_gaps(cover, pose, pose.pose_at(deviations))
        x, y, cos, sin = pose.pose_at(deviations)

        def in_stds(gap: jax.Array, normal_x: Real, normal_y: Real) -> jax.Array:
            a, b = whitening.whiten_normal(normal_x, normal_y)
            return barrier(gap * jax.lax.rsqrt(a * a + b * b))

        def gap_to_hull(normal: Vector) -> jax.Array:
            ego_reach = cover.ego_arm * abs(normal.x)
            object_reach = cover.object_arm * abs(normal.dot(Vector(cos, sin)))
            offset = signed_abs(normal.dot(Vector(x, y)))
            return in_stds(offset - (ego_reach + object_reach) - cover.joint_radius, *normal)

        to_circles = unrolled_min(in_stds(gaps.width, *gaps.normal))
        # The hull has straight sides along the two vehicles, and round ones between those.
        to_hull = unrolled_max(
            [
                gap_to_hull(Vector(0.0, 1.0)),
                gap_to_hull(Vector(-sin, cos)),
                unrolled_max(gap_to_hull(gaps.normal)),
                unrolled_max(gap_to_hull(gaps.mirrored_normal)),
            ]
        )
        inside = jnp.minimum(to_circles, jnp.maximum(to_hull, _HULL_RAMP * to_circles))
        return jnp.where(to_circles > 0, to_circles, inside)

    def window(self, sizes: Sizes, line: Line) -> tuple[jax.Array, jax.Array]:
        raise NotImplementedError("every touch of two circles is a contact")

    def half_sides(
        self, sizes: Sizes, ego: Direction, obj: Direction
    ) -> list[tuple[jax.Array, jax.Array]]:
        """The two rows of centres, and a regular octagon round the joint circle."""
        cover = self._cover(sizes)
        cos, sin = ego
        object_cos, object_sin = obj
        half_side = cover.joint_radius * math.tan(math.pi / 8)
        slanted = half_side * math.sqrt(0.5)
        # The ego's row is parallel to one of the octagon's sides, and so joins it.
        lengthwise = half_side + cover.ego_arm
        return [
            (lengthwise * cos, lengthwise * sin),
            (slanted * (cos - sin), slanted * (cos + sin)),
            (-half_side * sin, half_side * cos),
            (-slanted * (cos + sin), slanted * (cos - sin)),
            (cover.object_arm * object_cos, cover.object_arm * object_sin),
        ]

    def excess(self, sizes: Sizes) -> jax.Array:
        """The depth of a notch between two circles, plus that of the octagon's corners."""
        cover = self._cover(sizes)
        spacing = jnp.maximum(cover.ego_spacing, cover.object_spacing)
        notch = spacing**2 / (4 * cover.joint_radius)
        corner = cover.joint_radius * (1 / math.cos(math.pi / 8) - 1)
        return notch + corner

    def swept_limits(
        self,
        sizes: Sizes,
        start: PoseLine,
        end: PoseLine,
        near: jax.Array,
        segment: Segment = WHOLE_LINE,
    ) -> jax.Array:
        return swept_circles.limits(self._cover(sizes), start, end, near, segment)

    def limit_sensitivities(
        self, sizes: Sizes, start: PoseLine, end: PoseLine, near: jax.Array, limits: jax.Array
    ) -> Sensitivity:
        return swept_circles.limit_sensitivities(self._cover(sizes), start, end, near, limits)

    def entry(self, sizes: Sizes, start: PoseLine, end: PoseLine) -> Sensitivity:
        return swept_circles.entry(self._cover(sizes), start, end)

    def _cover(self, sizes: Sizes) -> Cover:
        return Cover.of_sizes(self.circles, sizes)

"""Vehicles as the circles that cover them."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.xla import stored
from jaxrisk._geometry.encounter import TAIL, Encounter, Sizes
from jaxrisk._states.vehicle import Vehicle, circle_slots


def pair_slots(circles: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """For each pair, ego-major, the slot of its ego circle and of its object circle."""
    return np.repeat(circle_slots(circles[0]), circles[1]), np.tile(circle_slots(circles[1]), circles[0])


class Cover(NamedTuple):
    """Both circle covers. The lengths are arrays, or plain numbers for what is computed ahead of time."""

    circles: tuple[int, int]
    ego_spacing: Any
    object_spacing: Any
    joint_radius: Any

    @classmethod
    def of_sizes(cls, circles: tuple[int, int], sizes: Sizes) -> Self:
        ego_spacing, object_spacing = sizes.ego_length / circles[0], sizes.object_length / circles[1]
        diameters = (ego_spacing**2 + sizes.ego_width**2) ** 0.5 + (object_spacing**2 + sizes.object_width**2) ** 0.5
        return cls(circles, ego_spacing, object_spacing, diameters / 2)

    @classmethod
    def of(cls, ego: Vehicle, obj: Vehicle) -> Self:
        """In plain numbers, for vehicles of one size each."""
        sizes: list[Any] = [float(np.asarray(size)) for size in (ego.length, ego.width, obj.length, obj.width)]
        return cls.of_sizes((ego.circles, obj.circles), Sizes(*sizes))

    @property
    def ego_arm(self) -> Any:
        """From the ego's centre to that of its front circle."""
        return self.ego_spacing * (self.circles[0] - 1) / 2

    @property
    def object_arm(self) -> Any:
        return self.object_spacing * (self.circles[1] - 1) / 2

    @property
    def reach(self) -> tuple[Any, Any]:
        """The largest x and y of the object's centre at which the covers can touch."""
        sideways = self.object_arm + self.joint_radius
        return self.ego_arm + sideways, sideways


@dataclasses.dataclass(frozen=True)
class Circles:
    """The vehicles are in contact when any circle of one touches any circle of the other."""

    circles: tuple[int, int]
    name: ClassVar[str] = "circles"

    def touching_pairs(self, sizes: Sizes, x: jax.Array, y: jax.Array, heading: jax.Array) -> jax.Array:
        cover = Cover.of_sizes(self.circles, sizes)
        ego_slot, object_slot = (slot.reshape(-1, *[1] * x.ndim).astype(x.dtype) for slot in pair_slots(self.circles))
        gap_x = x[None] + object_slot * (cover.object_spacing * jnp.cos(heading))[None] - ego_slot * cover.ego_spacing
        gap_y = y[None] + object_slot * (cover.object_spacing * jnp.sin(heading))[None]
        return gap_x**2 + gap_y**2 <= cover.joint_radius**2

    def is_out_of_reach(self, encounter: Encounter) -> jax.Array:
        """Whether, for each object circle, a straight line far out in the tail parts it from the ego's circles."""
        law, cover = encounter.law, Cover.of_sizes(self.circles, encounter.sizes)
        cos, sin = stored(jnp.cos(law.heading)), stored(jnp.sin(law.heading))

        def is_clear(slot: float, swing: jax.Array) -> jax.Array:
            x, y = law.x + slot * cover.object_spacing * cos, law.y + slot * cover.object_spacing * sin
            x -= jnp.clip(x, -cover.ego_arm, cover.ego_arm)
            squared = x * x + y * y
            variance = (x * x * law.xx + 2 * x * y * law.xy + y * y * law.yy) / jnp.maximum(squared, 1e-20)
            return jnp.sqrt(squared) - swing - cover.joint_radius > TAIL * jnp.sqrt(jnp.maximum(variance, 0)) + 1e-4

        slots, turn = circle_slots(self.circles[1]).tolist(), TAIL * law.heading_std
        each_circle = (is_clear(slot, abs(slot) * cover.object_spacing * turn) for slot in slots)
        return is_clear(0, cover.object_arm) | functools.reduce(jnp.logical_and, each_circle)

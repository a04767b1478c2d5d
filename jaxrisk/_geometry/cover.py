"""Where the circles that cover two vehicles lie.

A circle's slot is how far it lies ahead of its vehicle's centre, in units of the circles' spacing.
Pairs are numbered ego-major, with the front circles first.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from jaxrisk._geometry.base import PoseLine
from jaxrisk._geometry.encounter import Sizes
from jaxrisk._geometry.vector import Vector
from jaxrisk._states.vehicle import Vehicle, circle_slots


def pair_slots(circles: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """For each pair, the slot of its ego circle and of its object circle."""
    ego_circles, object_circles = circles
    ego_slots = np.repeat(circle_slots(ego_circles), object_circles)
    object_slots = np.tile(circle_slots(object_circles), ego_circles)
    return ego_slots, object_slots


class Cover(NamedTuple):
    """Both circle covers. Lengths are arrays, or plain numbers for what is built ahead of time."""

    circles: tuple[int, int]
    ego_spacing: Any
    object_spacing: Any
    joint_radius: Any  # an ego circle's radius plus an object circle's

    @classmethod
    def of_sizes(cls, circles: tuple[int, int], sizes: Sizes) -> Self:
        ego_circles, object_circles = circles
        ego_spacing = sizes.ego_length / ego_circles
        object_spacing = sizes.object_length / object_circles
        ego_diameter = (ego_spacing**2 + sizes.ego_width**2) ** 0.5
        object_diameter = (object_spacing**2 + sizes.object_width**2) ** 0.5
        joint_radius = (ego_diameter + object_diameter) / 2
        return cls(circles, ego_spacing, object_spacing, joint_radius)

    @classmethod
    def of(cls, ego: Vehicle, obj: Vehicle) -> Self:
        """In plain numbers, for vehicles of one size each."""
        sides = (ego.length, ego.width, obj.length, obj.width)
        sizes = Sizes._make(float(np.asarray(side)) for side in sides)
        return cls.of_sizes((ego.circles, obj.circles), sizes)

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


def pair_offsets(cover: Cover, at: PoseLine) -> Vector:
    """[pairs, ...] From each ego circle to each object circle, at s = 0."""
    ego_slots, object_slots = pair_slots(cover.circles)
    by_pair = (-1, *[1] * at.x.ndim)
    ego_arm = jnp.asarray(ego_slots, at.x.dtype).reshape(by_pair) * cover.ego_spacing
    object_arm = jnp.asarray(object_slots, at.x.dtype).reshape(by_pair) * cover.object_spacing
    return circle_offset(at, ego_arm, object_arm)


def circle_offset(at: PoseLine, ego_arm: Any, object_arm: Any) -> Vector:
    """From an ego circle to an object circle, each this far ahead of its vehicle's centre."""
    return Vector(
        at.x + object_arm * at.object_cos - ego_arm * at.ego_cos,
        at.y + object_arm * at.object_sin - ego_arm * at.ego_sin,
    )

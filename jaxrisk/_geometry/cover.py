"""Where the circles that cover two vehicles lie."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._geometry.base import PoseLine
from jaxrisk._geometry.encounter import Sizes
from jaxrisk._states.vehicle import Vehicle, circle_slots


def pair_slots(circles: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """For each pair, ego-major, the slot of its ego circle and of its object circle."""
    return np.repeat(circle_slots(circles[0]), circles[1]), np.tile(
        circle_slots(circles[1]), circles[0]
    )


class Cover(NamedTuple):
    """Both circle covers. The lengths are arrays, or plain numbers for what is computed ahead of time."""

    circles: tuple[int, int]
    ego_spacing: Any
    object_spacing: Any
    joint_radius: Any

    @classmethod
    def of_sizes(cls, circles: tuple[int, int], sizes: Sizes) -> Self:
        ego_spacing, object_spacing = (
            sizes.ego_length / circles[0],
            sizes.object_length / circles[1],
        )
        diameters = (ego_spacing**2 + sizes.ego_width**2) ** 0.5 + (
            object_spacing**2 + sizes.object_width**2
        ) ** 0.5
        return cls(circles, ego_spacing, object_spacing, diameters / 2)

    @classmethod
    def of(cls, ego: Vehicle, obj: Vehicle) -> Self:
        """In plain numbers, for vehicles of one size each."""
        sizes: list[Any] = [
            float(np.asarray(size)) for size in (ego.length, ego.width, obj.length, obj.width)
        ]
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


def pair_offsets(cover: Cover, at: PoseLine) -> tuple[jax.Array, jax.Array]:
    """[pairs, ...] From each ego circle to each object circle, at s = 0."""
    ego, obj = (
        jnp.asarray(slot, at.x.dtype).reshape(-1, *[1] * at.x.ndim)
        for slot in pair_slots(cover.circles)
    )
    ego, obj = ego * cover.ego_spacing, obj * cover.object_spacing
    return (
        at.x + obj * at.object_cos - ego * at.ego_cos,
        at.y + obj * at.object_sin - ego * at.ego_sin,
    )

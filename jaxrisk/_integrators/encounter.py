"""The input that all integrators share."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._integrators.xla import stored
from jaxrisk._vehicle import Vehicle, circle_slots

# Derivatives are taken in the first seven fields of an Encounter.
LAW_SIZE = 7
# Beyond this many standard deviations lies a probability of 2e-8.
TAIL = 5.5


class Poses(NamedTuple):
    """A batch of encounters, as an integrator receives it."""

    law: jax.Array  # [..., 7] the first fields of an Encounter
    sizes: jax.Array  # [..., 3] the rest
    ego_heading: jax.Array
    wanted: jax.Array  # False where the result is thrown away

    def stacked(self) -> jax.Array:
        return jnp.concatenate([self.law, self.sizes], -1)


class Encounter(NamedTuple):
    """The object's pose law in the ego's frame, then the two circle covers. It travels stacked in one array."""

    x: jax.Array
    y: jax.Array
    heading: jax.Array
    xx: jax.Array
    xy: jax.Array
    yy: jax.Array
    heading_std: jax.Array
    ego_spacing: jax.Array
    object_spacing: jax.Array
    joint_radius: jax.Array

    @classmethod
    def unstack(cls, stacked: jax.Array) -> "Encounter":
        return cls(*jnp.unstack(stacked, axis=-1))

    def principal_variances(self) -> tuple[jax.Array, jax.Array]:
        """The smaller and the larger eigenvalue of the position covariance."""
        middle, spread = (self.xx + self.yy) / 2, jnp.sqrt(((self.xx - self.yy) / 2) ** 2 + self.xy**2)
        return jnp.maximum(middle - spread, 0), jnp.maximum(middle + spread, 0)

    def is_out_of_reach(self, circles: tuple[int, int]) -> jax.Array:
        """Whether, for each object circle, a straight line far out in the tail parts it from the ego's circles."""
        ego_arm, cos, sin = self.ego_spacing * (circles[0] - 1) / 2, jnp.cos(self.heading), jnp.sin(self.heading)
        cos, sin = stored(cos), stored(sin)

        def is_clear(slot: float, swing: jax.Array) -> jax.Array:
            x, y = self.x + slot * self.object_spacing * cos, self.y + slot * self.object_spacing * sin
            x -= jnp.clip(x, -ego_arm, ego_arm)
            squared = x * x + y * y
            variance = (x * x * self.xx + 2 * x * y * self.xy + y * y * self.yy) / jnp.maximum(squared, 1e-20)
            return jnp.sqrt(squared) - swing - self.joint_radius > TAIL * jnp.sqrt(jnp.maximum(variance, 0)) + 1e-4

        slots, turn = circle_slots(circles[1]).tolist(), TAIL * self.heading_std
        each_circle = (is_clear(slot, abs(slot) * self.object_spacing * turn) for slot in slots)
        return is_clear(0, slots[0] * self.object_spacing) | functools.reduce(jnp.logical_and, each_circle)


class Cover(NamedTuple):
    """Both circle covers as plain numbers, for what is computed ahead of time."""

    circles: tuple[int, int]
    ego_spacing: float
    object_spacing: float
    joint_radius: float

    @classmethod
    def of(cls, ego: Vehicle, obj: Vehicle) -> "Cover":
        spacings = [float(np.asarray(vehicle.length)) / vehicle.circles for vehicle in (ego, obj)]
        widths = [float(np.asarray(vehicle.width)) for vehicle in (ego, obj)]
        return cls((ego.circles, obj.circles), spacings[0], spacings[1], float(np.hypot(spacings, widths).sum() / 2))

    @property
    def ego_offsets(self) -> np.ndarray:
        return self.ego_spacing * circle_slots(self.circles[0])

    @property
    def object_offsets(self) -> np.ndarray:
        return self.object_spacing * circle_slots(self.circles[1])

    @property
    def reach(self) -> tuple[float, float]:
        """The largest x and y of the object's centre at which the covers can touch."""
        sideways = float(self.object_offsets[0]) + self.joint_radius
        return float(self.ego_offsets[0]) + sideways, sideways


def pair_slots(circles: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """For each pair, ego-major, the slot of its ego circle and of its object circle."""
    return np.repeat(circle_slots(circles[0]), circles[1]), np.tile(circle_slots(circles[1]), circles[0])

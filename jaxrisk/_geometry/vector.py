"""Vectors in the plane."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.arrays import Real


class Vector(NamedTuple):
    """In the plane, along the world's axes. Separate arrays vectorise, where a last axis of two would not."""

    x: Any
    y: Any

    def dot(self, other: "Vector") -> jax.Array:
        return self.x * other.x + self.y * other.y

    def cross(self, other: "Vector") -> jax.Array:
        return self.x * other.y - self.y * other.x

    def left(self) -> "Vector":
        return Vector(-self.y, self.x)

    def plus(self, other: "Vector", times: Real = 1) -> "Vector":
        return Vector(self.x + times * other.x, self.y + times * other.y)

    def unit(self) -> "Vector":
        """The nudge gives the zero vector a direction."""
        x = self.x + 1e-7
        scale = jax.lax.rsqrt(x**2 + self.y**2 + 1e-20)
        return Vector(x * scale, self.y * scale)


def sign(value: jax.Array) -> jax.Array:
    """Never zero, so that a tie still has a side."""
    return jnp.where(value < 0, -1, 1).astype(value.dtype)

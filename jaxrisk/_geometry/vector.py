"""Vectors in the plane."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.arrays import Real
from jaxrisk._base.barriers import barrier
from jaxrisk._base.xla import cos_and_sin


class Vector(NamedTuple):
    """Two separate arrays, which vectorise where a last axis of two would not."""

    x: Any
    y: Any

    def dot(self, other: "Vector") -> jax.Array:
        return self.x * other.x + self.y * other.y

    def cross(self, other: "Vector") -> jax.Array:
        return self.x * other.y - self.y * other.x

    def left(self) -> "Vector":
        """Turned anticlockwise by a right angle."""
        return Vector(-self.y, self.x)

    def plus(self, other: "Vector", times: Real = 1) -> "Vector":
        return Vector(self.x + times * other.x, self.y + times * other.y)

    def unit(self) -> "Vector":
        """The nudge gives the zero vector a direction."""
        x = self.x + 1e-7
        scale = jax.lax.rsqrt(x**2 + self.y**2 + 1e-20)
        return Vector(x * scale, self.y * scale)


def heading_vector(heading: jax.Array) -> Vector:
    """Its cosine and sine, behind barriers, for those who read them many times."""
    cos, sin = cos_and_sin(heading)
    return Vector(barrier(cos), barrier(sin))


def sign(value: jax.Array) -> jax.Array:
    """Never zero, so that a tie still has a side."""
    return jnp.where(value < 0, -1, 1).astype(value.dtype)

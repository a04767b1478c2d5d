"""The most likely contact over the heading, from the distance in position at a row of headings.

With the heading u stds from its mean and the position d(u) stds from contact, that contact is u² + max(d, 0)² squared
stds away. Between two headings of the row, d is taken as linear.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp


class Cells(NamedTuple):
    """[cells, ...] The stretches between neighbouring headings."""

    low: jax.Array  # u at the two ends
    high: jax.Array
    low_distance: jax.Array
    high_distance: jax.Array

    @classmethod
    def between(cls, deviations: jax.Array, distances: jax.Array) -> Self:
        return cls(deviations[:-1], deviations[1:], distances[:-1], distances[1:])

    @property
    def slope(self) -> jax.Array:
        return (self.high_distance - self.low_distance) / jnp.maximum(self.high - self.low, 1e-6)

    def changed(self, factor: jax.Array | int, offset: jax.Array) -> Self:
        """With factor · d + offset for d."""
        low, high = (
            factor * distance + offset for distance in (self.low_distance, self.high_distance)
        )
        return self._replace(low_distance=low, high_distance=high)

    def _line(self) -> tuple[jax.Array, jax.Array]:
        """d = a + b·u, taken from the end nearer to u = 0."""
        slope, rising = self.slope, self.low + self.high > 0
        return jnp.where(
            rising, self.low_distance - slope * self.low, self.high_distance - slope * self.high
        ), slope

    def least_squared(self) -> jax.Array:
        """The least of u² + max(d, 0)² in each cell."""
        a, b = self._line()
        unbounded = jnp.maximum(a, 0) / (1 + b * b)
        best = -b * unbounded
        deviation = jnp.where(
            best < self.low, self.low, jnp.where(best > self.high, self.high, best)
        )
        distance = jnp.where(
            best < self.low,
            self.low_distance,
            jnp.where(best > self.high, self.high_distance, unbounded),
        )
        return deviation**2 + jnp.maximum(distance, 0) ** 2

    def within(self, squared: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The range of u in each cell where u² + max(d, 0)² ≤ `squared`. An empty one ends before it begins."""
        (a, b), reach = self._line(), jnp.sqrt(squared)
        shrink = 1 / (1 + b * b)
        room = (squared - a * a * shrink) * shrink
        middle, half = (
            -a * b * shrink,
            jnp.where(room > 0, jnp.sqrt(jnp.maximum(room, 0)), -jnp.inf),
        )
        low = jnp.where(a - b * reach <= 0, -reach, middle - half)
        high = jnp.where(a + b * reach <= 0, reach, middle + half)
        return jnp.maximum(low, self.low), jnp.minimum(high, self.high)

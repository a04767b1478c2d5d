"""The most likely contact over the heading, from the distance in position at a row of headings.

With the heading u stds from its mean and the position d(u) stds from contact, that contact is

    u² + max(d, 0)²

squared stds away. Between two headings of the row, d is taken as linear: d = intercept + slope·u.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

# In stds. It keeps the slope of an empty cell finite.
_NARROWEST_CELL = 1e-6


class Cells(NamedTuple):
    """[cells, ...] The stretches between neighbouring headings."""

    low: jax.Array  # u at the two ends
    high: jax.Array
    low_distance: jax.Array  # d at the two ends
    high_distance: jax.Array

    @classmethod
    def between(cls, deviations: jax.Array, distances: jax.Array) -> Self:
        """From u and d [headings, ...], with u in rising order."""
        return cls(deviations[:-1], deviations[1:], distances[:-1], distances[1:])

    @property
    def slope(self) -> jax.Array:
        width = jnp.maximum(self.high - self.low, _NARROWEST_CELL)
        return (self.high_distance - self.low_distance) / width

    def changed(self, factor: jax.Array | int, offset: jax.Array) -> Self:
        """With factor · d + offset for d."""
        return self._replace(
            low_distance=factor * self.low_distance + offset,
            high_distance=factor * self.high_distance + offset,
        )

    def least_squared(self) -> jax.Array:
        """The least of u² + max(d, 0)² in each cell."""
        intercept, slope = self._intercept_and_slope()
        # The best point of the whole line, which may lie outside the cell.
        best_distance = jnp.maximum(intercept, 0) / (1 + slope * slope)
        best_deviation = -slope * best_distance
        is_below = best_deviation < self.low
        is_above = best_deviation > self.high

        def in_cell(best: jax.Array, at_low: jax.Array, at_high: jax.Array) -> jax.Array:
            return jnp.where(is_below, at_low, jnp.where(is_above, at_high, best))

        deviation = in_cell(best_deviation, self.low, self.high)
        distance = in_cell(best_distance, self.low_distance, self.high_distance)
        return deviation**2 + jnp.maximum(distance, 0) ** 2

    def within(self, squared: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The range of u in each cell where u² + max(d, 0)² ≤ `squared`.

        An empty one ends before it begins.
        """
        intercept, slope = self._intercept_and_slope()
        # The two roots of u² + d² = `squared`.
        shrink = 1 / (1 + slope * slope)
        middle = -intercept * slope * shrink
        discriminant = (squared - intercept * intercept * shrink) * shrink
        half_width = jnp.where(discriminant > 0, jnp.sqrt(jnp.maximum(discriminant, 0)), -jnp.inf)

        # Where d ≤ 0, u alone sets the limit.
        reach = jnp.sqrt(squared)
        low = jnp.where(intercept - slope * reach <= 0, -reach, middle - half_width)
        high = jnp.where(intercept + slope * reach <= 0, reach, middle + half_width)
        return jnp.maximum(low, self.low), jnp.minimum(high, self.high)

    def _intercept_and_slope(self) -> tuple[jax.Array, jax.Array]:
        """The intercept is taken from the end nearer to u = 0."""
        slope = self.slope
        low_is_nearer = self.low + self.high > 0
        from_low = self.low_distance - slope * self.low
        from_high = self.high_distance - slope * self.high
        return jnp.where(low_is_nearer, from_low, from_high), slope

"""Importance sampling for a rare contact, as the slices and the first contact both use it.

A contact that is r stds away has a likelihood of exp(−r²/2). Lines are placed by a power t < 1 of that, since r is only
estimated. The heading's range is cut into equal cells, and a cell whose nearest contact is r stds away gets a fraction

    f ∝ exp(−t·(r² − r²_min) / 2) + floor

of the lines, spread evenly within it. Arrays are [cells, ...], or [cells + 1, ...] at the cells' edges.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.arrays import Real
from jaxrisk._base.barriers import barrier
from jaxrisk._base.normal import bell
from jaxrisk._base.xla import clamped, unrolled_min, unrolled_sum


class Tempering(NamedTuple):
    power: float  # t. Lower is safer against a wrong r, and wastes more lines.
    floor: float  # what every cell keeps, against the likeliest one, for a contact that the estimate has missed

    def likelihood(self, squared: jax.Array, least: jax.Array) -> jax.Array:
        """From r², and its least value."""
        return bell(self.power * (squared - least))

    def of_cells(self, squared: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """From each cell's r²: the fractions f, how much each edge counts, and r²_min."""
        least = unrolled_min(squared)
        likelihood = self.likelihood(squared, least)
        padded = jnp.pad(likelihood, [(1, 1)] + [(0, 0)] * least.ndim)
        return (
            (likelihood + self.floor) / unrolled_sum(likelihood + self.floor),
            padded[1:] + padded[:-1],
            least,
        )


def heading_quantile(fractions: jax.Array, span: Real, probability: jax.Array) -> jax.Array:
    """The inverse of the distribution with these fractions, over cells from −span to span stds."""
    below, passed = jnp.zeros_like(fractions[0]), []
    for share, inverse in zip(fractions, 1 / fractions, strict=True):
        passed.append(clamped((probability - below) * inverse, 0, 1))
        below += share
    return barrier(span * (2 * unrolled_sum(passed) / len(fractions) - 1))

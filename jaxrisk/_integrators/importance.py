"""Importance sampling for a rare contact, as the slices and the first contact both use it.

A contact that is r stds away has a likelihood of exp(−r²/2). Lines are placed by a power t < 1 of
that, since r is only estimated. The heading's range is cut into equal cells, and a cell whose
nearest contact is r stds away gets a fraction

    f ∝ exp(−t·(r² − r²_min) / 2) + floor

of the lines, spread evenly within it. Arrays are [cells, ...], or [cells + 1, ...] at the cells'
edges.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.arrays import Real
from jaxrisk._base.barriers import barrier
from jaxrisk._base.normal import bell
from jaxrisk._base.xla import clamped, unrolled_min, unrolled_sum


class Allotment(NamedTuple):
    """How the lines are shared out over the cells."""

    fractions: jax.Array  # [cells, ...] f
    edge_weights: jax.Array  # [cells + 1, ...] the likelihood of the two cells beside each edge
    least_squared: jax.Array  # [...] r²_min


class Tempering(NamedTuple):
    # t. Lower is safer against a wrong r, and wastes more lines.
    power: float
    # What every cell keeps, against the likeliest one, for a contact that the estimate has missed.
    floor: float

    def likelihood(self, squared: jax.Array, least: jax.Array) -> jax.Array:
        """From r², and its least value."""
        return bell(self.power * (squared - least))

    def of_cells(self, squared: jax.Array) -> Allotment:
        """From each cell's r²."""
        least = unrolled_min(squared)
        likelihood = self.likelihood(squared, least)
        floored = likelihood + self.floor
        padded = jnp.pad(likelihood, [(1, 1)] + [(0, 0)] * least.ndim)
        return Allotment(
            fractions=floored / unrolled_sum(floored),
            edge_weights=padded[1:] + padded[:-1],
            least_squared=least,
        )


def heading_quantile(fractions: jax.Array, span: Real, probability: jax.Array) -> jax.Array:
    """The inverse of the distribution with these fractions, over cells from −span to span stds."""
    below = jnp.zeros_like(fractions[0])  # the probability of the cells so far
    passed = []  # how much of each cell lies below the quantile, from 0 to 1
    for fraction, inverse in zip(fractions, 1 / fractions, strict=True):
        passed.append(clamped((probability - below) * inverse, 0, 1))
        below += fraction
    return barrier(span * (2 * unrolled_sum(passed) / len(fractions) - 1))

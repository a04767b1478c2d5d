"""What the model asks of an integrator once it is built, and what a ladder asks of its rules."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxrisk._geometry.encounter import Encounter, PoseLaw

# A severity that depends on heading is read at this many headings, in cells of equal size.
HEADING_CELLS, HEADINGS_PER_CELL = 48, 8

ONLY_INDEPENDENT = (
    "takes only independent states, not those of `from_cov` or an ego's heading_std: leave out `integrator`"
)

# From headings [cells, headings per cell, ...] to expected severities [cells, headings per cell, ..., pairs or 1].
SeverityByHeading = Callable[[jax.Array], jax.Array]


class Poses(NamedTuple):
    """A batch of encounters, as an engine receives it."""

    encounter: Encounter
    ego_heading: jax.Array
    wanted: jax.Array  # False where the result is thrown away


class Integral(NamedTuple):
    """What a rule finds. States are on the last axis, which is the one that gets vectorised."""

    shares: jax.Array  # [pairs, states]
    slope: PoseLaw | None  # of the weighted sum of the shares, if there were weights


class Rule(Protocol):
    """One way to integrate. Of each chunk, only the first `count` states need be worked on."""

    @property
    def chunk(self) -> int:
        """How many states it takes at a time."""

    def resolves(self, encounter: Encounter) -> jax.Array:
        """Which states it is accurate for."""

    def integrate(self, encounter: Encounter, weights: jax.Array | None, count: jax.Array) -> Integral:
        """The shares and, given weights [sets, pairs, states], the slope [sets, states] of each weighted sum."""

    def curvature(self, encounter: Encounter, weights: jax.Array, count: jax.Array) -> jax.Array:
        """Second derivatives [law, law, states] of the sum with weights [pairs, states]."""


class Engine(Protocol):
    @property
    def resolves_all(self) -> bool:
        """False if `report_unresolved` may have something to say."""

    def weighted_sums(self, poses: Poses, weights: jax.Array, *, with_total: bool = False) -> jax.Array:
        """Sums [..., sets] of the shares, with weights [..., sets, pairs or 1]. The probability may follow them."""

    def by_alignment(self) -> "Engine | None":
        """An engine whose two shares are E[contact · cos²(θ/2)] and E[contact · sin²(θ/2)], if there is a quick one."""

    def for_margin(self) -> "Engine":
        """An engine that follows the probability, and its complement, as far as the margin does."""

    def weighted_by_heading(self, poses: Poses, severity: SeverityByHeading) -> jax.Array:
        """The risk [...] of a severity that depends on heading."""

    def for_correlated_states(self) -> "Engine":
        """The same engine, less what cannot take a position that leans with the heading."""

    def for_broad_states(self) -> "Engine":
        """The same engine, less what no state needs if all stds are at least `BROAD_STD` and `BROAD_HEADING_STD`."""

    def report_unresolved(self, poses: Poses) -> None:
        """Raise or warn if concrete poses are too narrow for the integrator."""


def over_all_shares(weights: jax.Array, shares: int, with_total: bool) -> jax.Array:
    """The weights [..., sets, shares] that `Engine.weighted_sums` stands for."""
    weights = jnp.broadcast_to(weights, (*weights.shape[:-1], shares))
    ones = jnp.ones((*weights.shape[:-2], int(with_total), shares), weights.dtype)
    return jnp.concatenate([weights, ones], -2)

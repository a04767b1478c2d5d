"""What the model asks of an integrator once it is built, and what a cascade asks of its rules."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxrisk._geometry.encounter import Encounter, PoseDistribution

# A severity that depends on heading is read at this many headings, in cells of equal size.
HEADING_CELLS = 48
HEADINGS_PER_CELL = 8

ONLY_INDEPENDENT = (
    "takes only states whose position, heading and speed err independently. Those of a forecaster, "
    "a filter or `from_cov` do not, nor does an ego's heading_std: leave out `integrator`"
)

# From headings [cells, headings per cell, ...] to the expected severities at those headings,
# [cells, headings per cell, ..., pairs or 1].
SeverityByHeading = Callable[[jax.Array], jax.Array]


class Poses(NamedTuple):
    """A batch of encounters, as an engine receives it."""

    encounter: Encounter
    ego_heading: jax.Array
    wanted: jax.Array  # False where the result is thrown away


class Integral(NamedTuple):
    """What a rule finds. States are on the last axis, which is the one that gets vectorised."""

    shares: jax.Array  # [pairs, states]
    gradient: PoseDistribution | None  # of the weighted sum of the shares, if there were weights


class Rule:
    """One way to integrate. By default it is accurate for any state."""

    # It resolves any state whose principal position stds and heading std are at least these.
    min_std: float = 0.0

    @property
    def min_heading_std(self) -> float:
        return 0.0

    @property
    def chunk(self) -> int:
        """How many states it takes at a time."""
        raise NotImplementedError

    def resolves(self, encounter: Encounter) -> jax.Array:
        """[states] Which it is accurate for."""
        return jnp.ones(encounter.pose.x.shape, bool)

    def vouches_for(self, encounter: Encounter, probability: jax.Array) -> jax.Array:
        """[states] Of those it resolves, for which its probability has a small relative error."""
        return jnp.ones(probability.shape, bool)

    def by_alignment(self) -> "Rule | None":
        """The rule whose shares are E[contact · cos²(θ/2)] and E[contact · sin²(θ/2)], if any."""
        return None

    def integrate(
        self, encounter: Encounter, weights: jax.Array | None, count: jax.Array
    ) -> Integral:
        """The shares and, given weights, the gradient [sets, states] of each weighted sum.

        The weights are [sets, pairs, states]. Only the first `count` states need be worked on.
        """
        raise NotImplementedError

    def curvature(self, encounter: Encounter, weights: jax.Array, count: jax.Array) -> jax.Array:
        """Second derivatives [pose, pose, states] of the sum with weights [pairs, states]."""
        raise NotImplementedError


class Engine(Protocol):
    """What a model holds: a cascade of rules for Gaussians, or the paper's grid for any density."""

    @property
    def block(self) -> int:
        """How many states one compiled call takes, outside a user's `jit`."""

    @property
    def is_gaussian(self) -> bool: ...

    @property
    def resolves_all(self) -> bool:
        """False if `report_unresolved` may have something to say."""

    def weighted_sums(
        self, poses: Poses, weights: jax.Array, *, with_total: bool = False
    ) -> jax.Array:
        """Sums [..., sets] of the shares, with weights [..., sets, pairs or 1].

        `with_total` appends the probability, as one more set.
        """

    def by_alignment(self) -> "Engine | None":
        """An engine whose two shares are E[contact · cos²(θ/2)] and E[contact · sin²(θ/2)].

        None if there is no quick one.
        """

    def for_margin(self) -> "Engine":
        """An engine that follows the probability and its complement as far as the margin does."""

    def weighted_by_heading(self, poses: Poses, severity: SeverityByHeading) -> jax.Array:
        """The risk [...] of a severity that depends on heading."""

    def for_correlated_states(self) -> "Engine":
        """The same engine, less what cannot take a position correlated with the heading."""

    def report_unresolved(self, poses: Poses) -> None:
        """Raise or warn if concrete poses are too narrow for the integrator."""


def over_all_shares(weights: jax.Array, shares: int, with_total: bool) -> jax.Array:
    """The weights [..., sets, shares] that `Engine.weighted_sums` stands for."""
    weights = jnp.broadcast_to(weights, (*weights.shape[:-1], shares))
    total_sets = 1 if with_total else 0
    total_weights = jnp.ones((*weights.shape[:-2], total_sets, shares), weights.dtype)
    return jnp.concatenate([weights, total_weights], -2)

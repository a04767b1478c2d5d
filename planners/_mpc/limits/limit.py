"""What the search asks of a limit: a smooth estimate to steer by, and the truth to judge by."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from planners._mpc.objective.exposure import Exposure, Norms
from planners._mpc.objective.harm import Toll
from planners._mpc.objective.pricing import Pricing
from planners._mpc.problem.problem import Problem

# Stands for an infinite limit, whose gradient would be NaN.
NO_LIMIT = 1e15
# In seconds: about how long a contact lasts, or a close pass. Totals over steps are scaled by it.
CONTACT_TIME = 0.5
# The order of the norm that stands for the worst step.
WORST_STEP = 3.0


class Estimate(NamedTuple):
    """Each step's entries depend only on the ego's states at the two ends of that step."""

    exposure: Exposure
    crowding: jax.Array  # [..., steps] hinges for being too near to others
    # [steps] Roughly, the probability of a contact by then with someone who was ahead or beside.
    has_struck: jax.Array


class Spending(NamedTuple):
    """What a plan truly spends. The first four are as in a `Plan`."""

    probability: jax.Array  # [steps]
    risk: jax.Array  # [steps]
    usage: jax.Array
    usage_by_forecast: jax.Array  # [rows] zero within bounds
    toll: Toll  # in all

    @classmethod
    def zero(cls, *, steps: int, rows: int) -> "Spending":
        none = jnp.zeros(())
        by_step = jnp.zeros(steps)
        return cls(by_step, by_step, none, jnp.zeros(rows), Toll(none, none, none))


class Limit(Protocol):
    """States are [steps + 1, 4], from the present on.

    JAX cannot differentiate a loop of unknown length in reverse. With `is_reversible`, such a loop
    does all the work that it might have to.
    """

    @property
    def norms(self) -> Norms:
        """How its exposure adds up."""

    def can_score(self, problem: Problem) -> jax.Array:
        """Whether it was compiled for all of the forecasts, which a user may have replaced."""

    def prepared(self, problem: Problem) -> Problem:
        """With what it derives from the forecasts, once for each solve."""

    def allowed_bumps(self, bump: jax.Array) -> jax.Array:
        """The probability of a contact of this severity that would use up the limit."""

    def tolerated_weight(self) -> jax.Array:
        """A mode of no more weight may be hit for sure, within the limit."""

    def estimate(
        self, problem: Problem, pricing: Pricing, states: jax.Array, *, is_reversible: bool
    ) -> Estimate:
        """It looks only at those who are near."""

    def spending(self, problem: Problem, states: jax.Array, *, is_reversible: bool) -> Spending:
        """It looks at everyone."""


def safe_log(stake: jax.Array) -> jax.Array:
    """A stake of zero gets one that no price makes up for, and finite derivatives."""
    return jnp.log(stake + 1e-15)

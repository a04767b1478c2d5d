"""Stage 3, check: the truth about an improved plan, against every forecast.

The search steers by an estimate. Here the limit gives the plan's true probability and risk, how
much of the limit they use, and their toll: what they count for as cost and as harm. The
search also tries the road only at a few points, where the check sweeps the whole body along it.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from planners._mpc.limits.limit import Spending
from planners._mpc.objective.ending import is_trapped
from planners._mpc.objective.value import Rated
from planners._mpc.problem.dynamics import MOTION, SPEED
from planners._mpc.problem.problem import Problem
from planners._mpc.search.improve import Improved, Outcome, unrated
from planners._mpc.search.overhang import most_overhang


@dataclasses.dataclass(frozen=True)
class Settings:
    """What a plan must keep to pass.

    Attributes:
        most_usage: Of the budget or the bounds.
        most_overhang: Of the body past the road's edge, in metres.
    """

    most_usage: float = 1.0
    most_overhang: float = 0.0


SETTINGS = Settings()


class Checked(NamedTuple):
    """Its properties also serve for several plans, stacked on a first axis."""

    plan: Rated
    spending: Spending
    # The search's objective, with the true risk: what `Plan.cost` reports.
    cost: jax.Array
    overhang: jax.Array  # the most that the body reaches past an edge, in metres
    exists: jax.Array  # it was checked, and its cost and its risk are finite
    is_converged: jax.Array
    is_trapped: jax.Array
    is_emergency: jax.Array  # it brakes harder than `emergency_braking`

    @property
    def keeps_road(self) -> jax.Array:
        return self.exists & (self.overhang <= SETTINGS.most_overhang)

    @property
    def keeps_limit(self) -> jax.Array:
        return self.exists & (self.spending.usage <= SETTINGS.most_usage)

    @property
    def is_allowed(self) -> jax.Array:
        """Whether no fallback is needed beside it."""
        return self.keeps_road & self.keeps_limit & ~self.is_emergency


def true_cost(problem: Problem, plan: Rated, spending: Spending) -> jax.Array:
    return plan.cost + plan.own_cost + problem.weights.risk * spending.toll.risk


def unchecked(problem: Problem) -> Checked:
    """A place holder, which does not exist."""
    plan = unrated(problem, jnp.asarray(problem._previous.controls))
    spending = Spending.zero(steps=len(plan.controls), rows=len(problem.forecasts.weight))
    no = jnp.zeros((), bool)
    return Checked(
        plan=plan,
        spending=spending,
        cost=plan.cost,
        overhang=jnp.zeros_like(plan.cost),
        exists=no,
        is_converged=no,
        is_trapped=no,
        is_emergency=no,
    )


def check(problem: Problem, improved: Improved) -> Checked:
    """The check is expensive, so a plan that was outdone is spared it."""
    plan = improved.plan

    def checked() -> Checked:
        spending = problem._limit.spending(problem, plan.states[:, MOTION], is_reversible=False)
        cost = true_cost(problem, plan, spending)
        hardest_braking = -jnp.diff(plan.states[:, SPEED]).min() / problem._dt
        return Checked(
            plan=plan,
            spending=spending,
            cost=cost,
            overhang=most_overhang(problem, plan.states, plan.controls),
            exists=jnp.isfinite(cost + spending.usage + spending.toll.harm + plan.states.sum()),
            is_converged=improved.outcome == Outcome.CONVERGED,
            is_trapped=is_trapped(problem, plan.progress, plan.offset, plan.states[1:]),
            is_emergency=hardest_braking > problem._emergency_braking,
        )

    is_wanted = (improved.outcome != Outcome.OUTDONE) & jnp.isfinite(plan.value)
    return jax.lax.cond(is_wanted, checked, lambda: unchecked(problem))

"""Stage 5, choose: the best of the checked plans, by their verdicts and then by the objective.

The verdicts count in this order, and each only among the plans that the earlier ones have left:

1. It keeps the road; or, if none does, it leaves it about as little as any.
2. It keeps the limit, with no emergency braking.
3. If it does: it is not trapped, that is, it ends where the ego can still stop or pass.
4. If it does not: no other plan is plainly safer. A user who has set `emergency_braking` has asked
   for risk to be traded against comfort, and does without this verdict.

The objective is the plan's cost within the limit, and the fallback's beyond it. A plan's favour,
such as the last plan has, takes a little off either.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from planners._mpc.objective.exposure import LogTotals
from planners._mpc.objective.pricing import Charges, Pricing, own_share, stakes_of, trades_harm
from planners._mpc.problem.problem import Problem
from planners._mpc.search.check import Checked


@dataclasses.dataclass(frozen=True)
class Settings:
    """Which differences between two plans count.

    Attributes:
        same_overhang: Off the road, plans within so many metres of the least overhang are alike.
        plainly_riskier: A plan is so if both its usage and its risk are this many times another's.
        loyalty: A favoured plan is given up only for a gain of this cost, which stops chatter,
        loyalty_share: plus this share of its cost and of its harm.
    """

    same_overhang: float = 0.05
    plainly_riskier: float = 1.2
    loyalty: float = 2.0
    loyalty_share: float = 0.04


SETTINGS = Settings()


class Choice(NamedTuple):
    place: jax.Array  # any, if no plan exists
    is_over_limit: jax.Array


def favoured_cost(cost: jax.Array, favour: jax.Array | float) -> jax.Array:
    return cost - favour * (SETTINGS.loyalty + SETTINGS.loyalty_share * abs(cost))


def _fallback_objective(
    problem: Problem, pricing: Pricing, checked: Checked, favour: jax.Array
) -> jax.Array:
    """What the fallback lowers, with the true harm in place of its estimate."""
    plan = checked.plan
    spending = checked.spending
    cost = plan.cost + own_share(problem, pricing.is_fallback) * plan.own_cost

    stakes = stakes_of(problem, pricing, spending.usage, spending.toll)
    share = 1 - SETTINGS.loyalty_share * favour
    totals = LogTotals(usage=jnp.log(share * stakes.usage), cost=jnp.log(share * stakes.cost))
    return favoured_cost(cost, favour) + Charges.of(problem, pricing).total(totals)


def _narrowed(is_left: jax.Array, verdict: jax.Array) -> jax.Array:
    """Those with that verdict, if any has it."""
    return jnp.where((is_left & verdict).any(), is_left & verdict, is_left)


def _is_plainly_riskier(plans: Checked, is_left: jax.Array) -> jax.Array:
    """[plans] Than any of those that are left."""
    usage = plans.spending.usage
    risk = plans.spending.toll.risk
    has_more_usage = usage[:, None] > SETTINGS.plainly_riskier * usage
    has_more_risk = risk[:, None] > SETTINGS.plainly_riskier * risk
    return (has_more_usage & has_more_risk & is_left).any(1)


def choose(problem: Problem, plans: Checked, favour: jax.Array, fallback: Pricing) -> Choice:
    """Among plans that are stacked on a first axis."""
    overhang = plans.overhang
    least_overhang = jnp.where(plans.exists, overhang, jnp.inf).min()
    is_left = _narrowed(plans.exists, plans.keeps_road)
    is_left &= plans.keeps_road | (overhang <= least_overhang + SETTINGS.same_overhang)

    is_within = is_left & plans.keeps_limit & ~plans.is_emergency
    is_within = _narrowed(is_within, ~plans.is_trapped)
    within = jnp.where(is_within, favoured_cost(plans.cost, favour), jnp.inf)

    is_left &= trades_harm(problem) | ~_is_plainly_riskier(plans, is_left)
    objective = jax.vmap(_fallback_objective, (None, None, 0, 0))
    over = jnp.where(is_left, objective(problem, fallback, plans, favour), jnp.inf)

    is_over_limit = ~is_within.any()
    return Choice(jnp.where(is_over_limit, over, within).argmin(), is_over_limit)

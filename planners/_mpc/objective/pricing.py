"""What a plan's contacts add to the value that the search lowers.

    weights.risk · risk + (S / k) · log(1 + price · usageᵏ / S)

The second term is price · usageᵏ / k while that is small. It is steep, so a price that is ten
times off moves the usage by only a third. It levels off to S · log(usage), where S
is what an emergency stop costs: no plan pays more than that to be e times safer.

Where no plan keeps the limit, the fallback puts harm in the place of both risk and usage, and adds
the urgent harm. The second term is then (S / k) · log(allowed harmᵏ + harmᵏ). Well over the limit
that is S · log(harm) to the last bit, so a tighter limit changes nothing in its search. A user who
has set `emergency_braking` does without that term.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from planners._mpc.objective.exposure import LogTotals
from planners._mpc.objective.harm import Toll, bump
from planners._mpc.problem.problem import Problem

# k
STEEPNESS = 8.0
# What a sure bump right now costs, in emergency stops.
_STOPS_FOR_A_BUMP = 3.0
# Where harm is traded against comfort, the user's own terms, such as a goal's, count this much.
_OWN_SHARE_IN_A_TRADE = 0.05


class Pricing(NamedTuple):
    """All that can differ between two searches for one problem."""

    is_fallback: jax.Array
    log_price: jax.Array
    log_risk_factor: jax.Array  # the true risk over its estimate, as the last check found it
    stop_cost: jax.Array  # S
    firmness: jax.Array  # a factor on the cost of nearing the road's edges, or of a trapped end


class Stakes(NamedTuple):
    """What contacts add to the two totals that have a price."""

    usage: jax.Array
    cost: jax.Array


def trades_harm(problem: Problem) -> jax.Array:
    """Whether the user has asked that comfort count against a remote harm."""
    return jnp.isfinite(problem._emergency_braking)


def own_share(problem: Problem, is_fallback: jax.Array) -> jax.Array:
    """The factor on the user's own cost terms."""
    return jnp.where(is_fallback & trades_harm(problem), _OWN_SHARE_IN_A_TRADE, 1.0)


def stakes_of(problem: Problem, pricing: Pricing, usage: jax.Array, toll: Toll) -> Stakes:
    """Within the limit, the cost is still to be multiplied by `weights.risk`, which may be zero."""
    unit = bump(problem._severities)
    harm_cost = problem.weights.risk * unit * toll.harm
    harm_cost += _STOPS_FOR_A_BUMP * pricing.stop_cost * toll.urgent_harm
    return Stakes(
        usage=jnp.where(pricing.is_fallback, toll.harm, usage),
        cost=jnp.where(pricing.is_fallback, harm_cost, toll.risk),
    )


class Charges(NamedTuple):
    """The formula's numbers, as a function of the two totals alone."""

    cost_weight: jax.Array
    ceiling: jax.Array  # S, or zero
    log_price_in_stops: jax.Array
    log_level: jax.Array  # the logarithm of the formula's 1; in the fallback, of (allowed harm)ᵏ

    @classmethod
    def of(cls, problem: Problem, pricing: Pricing) -> "Charges":
        is_a_trade = pricing.is_fallback & trades_harm(problem)
        log_price_in_stops = pricing.log_price - jnp.log(pricing.stop_cost)
        risk_weight = problem.weights.risk * jnp.exp(pricing.log_risk_factor)
        allowed_harm = problem._limit.allowed_bumps(bump(problem._severities))
        return cls(
            cost_weight=jnp.where(pricing.is_fallback, 1.0, risk_weight),
            ceiling=jnp.where(is_a_trade, 0.0, pricing.stop_cost),
            log_price_in_stops=jnp.where(pricing.is_fallback, 0.0, log_price_in_stops),
            log_level=jnp.where(pricing.is_fallback, STEEPNESS * jnp.log(allowed_harm), 0.0),
        )

    def for_usage(self, log_usage: jax.Array) -> jax.Array:
        in_stops = self.log_price_in_stops + STEEPNESS * log_usage
        return self.ceiling / STEEPNESS * jnp.logaddexp(in_stops, self.log_level)

    def for_cost(self, log_cost: jax.Array) -> jax.Array:
        return self.cost_weight * jnp.exp(log_cost)

    def total(self, totals: LogTotals) -> jax.Array:
        return self.for_usage(totals.usage) + self.for_cost(totals.cost)

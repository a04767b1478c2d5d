"""Stage 4, reprice: from what the check found, the price at which a plan would use what it should.

The search charges a plan price · usageᵏ / k, with k = `STEEPNESS`, for its estimated usage of the
limit. Its marginal cost is what it then pays for each factor of e in that usage. That saturates at
a ceiling, `Pricing.stop_cost`, beyond which a higher price changes nothing.

The estimate is off by a factor, and the price that holds a plan to the limit is not known
beforehand. One correction serves for both: the usage falls about as price^(−1/k), so the secant
rule on the two logarithms needs few tries.

Two more things are corrected. The estimate of the risk is scaled to the truth. And a plan that
leaves the road, or ends trapped before a crash, gets more firmness: a factor on what those cost.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from planners._mpc.objective.pricing import STEEPNESS, Charges, Pricing
from planners._mpc.problem.problem import Problem
from planners._mpc.search.check import Checked


@dataclasses.dataclass(frozen=True)
class Settings:
    """What a price aims at, and how it moves.

    Attributes:
        aimed_usage: Where the limit binds. The rest is for the next replan's forecasts to differ.
        least_usage: A plan that uses from this much up to all of the limit needs no other price,
        worthwhile_share: nor does one that would gain less than this share of its cost from it,
        worthwhile_gain: plus this.
        precision: A polished plan meets the aim to this fraction.
        negligible_cost: A marginal cost, or a gain for each worthwhile one, that moves no plan.
        rough_precision: One that meets it to this fraction is taken to be held there.
        first_price: About what a close pass is worth paying for, with the default weights. It is
            for a start that is not known to be safe.
        price_range: The lowest and the highest price.
        largest_miss: The usage and the risk count as off by at most this factor.
        secant_range: The least and the most that the usage is taken to answer a price, as multiples
            of what is expected.
        saturated: The share of the ceiling from which a marginal cost counts as saturated.
        ceiling_over_risk: The ceiling is at least this many times what the plan's risk costs.
        binding: A limit that costs less than this at the margin hands no price on.
        firmer: The factor on the firmness for a plan that leaves the road or is trapped,
        firmest: up to this.
    """

    aimed_usage: float = 0.85
    least_usage: float = 0.4
    worthwhile_share: float = 0.02
    worthwhile_gain: float = 0.5
    precision: float = 1e-3
    negligible_cost: float = 2e-3
    rough_precision: float = 0.02
    first_price: float = 10.0
    price_range: tuple[float, float] = (1e-20, 1e20)
    largest_miss: float = 20.0
    secant_range: tuple[float, float] = (0.3, 2.0)
    saturated: float = 0.9
    ceiling_over_risk: float = 10.0
    binding: float = 0.05
    firmer: float = 10.0
    firmest: float = 100.0


SETTINGS = Settings()


class Tries(NamedTuple):
    """What earlier prices gave for one plan."""

    number: jax.Array
    last_log_price: jax.Array
    last_miss: jax.Array
    was_too_low: jax.Array  # the last price, which gave a plan over the limit

    @classmethod
    def none(cls) -> "Tries":
        return cls(jnp.int32(0), jnp.zeros(()), jnp.zeros(()), jnp.zeros((), bool))


class Repriced(NamedTuple):
    pricing: Pricing  # for the next try
    tries: Tries
    hoped_cost: jax.Array  # what the plan would cost at the aimed usage, to first order
    is_near: jax.Array  # no other try is worth its time
    is_exact: jax.Array  # nor would one move a polished plan
    is_binding: jax.Array  # the limit holds the plan back


def miss_of(checked: Checked) -> jax.Array:
    """log(usage / aimed usage), kept finite."""
    largest = jnp.log(SETTINGS.largest_miss)
    return jnp.clip(jnp.log(checked.spending.usage / SETTINGS.aimed_usage), -largest, largest)


def _by_secant(log_price: jax.Array, miss: jax.Array, tries: Tries) -> jax.Array:
    """The next log price; but at most halfway back to one that has just failed."""
    expected = -1 / STEEPNESS
    secant = (miss - tries.last_miss) / (log_price - tries.last_log_price)
    has_secant = (tries.number > 0) & jnp.isfinite(secant)
    slope = expected * jnp.clip(secant / expected, *SETTINGS.secant_range)
    stepped = log_price - miss / jnp.where(has_secant, slope, expected)

    halfway = (log_price + tries.last_log_price) / 2
    return jnp.where(tries.was_too_low & (stepped < tries.last_log_price), halfway, stepped)


class _NewPrice(NamedTuple):
    log_price: jax.Array
    marginal_cost: jax.Array
    is_stuck: jax.Array  # no price would bring it nearer to the aim


def _new_price(problem: Problem, pricing: Pricing, tries: Tries, checked: Checked) -> _NewPrice:
    miss = miss_of(checked)
    estimate = checked.plan.log_usage
    marginal_cost = jax.grad(Charges.of(problem, pricing).for_usage)(estimate)
    is_saturated = marginal_cost > SETTINGS.saturated * pricing.stop_cost

    wanted = _by_secant(pricing.log_price, miss, tries)
    # An estimate that is far too high has the price saturated, where a small cut changes nothing.
    unsaturated = jnp.log(SETTINGS.first_price) - STEEPNESS * estimate
    wanted = jnp.where(is_saturated & (miss < 0), jnp.minimum(wanted, unsaturated), wanted)
    lowest, highest = np.log(SETTINGS.price_range).astype(wanted.dtype)

    is_slack = (miss < 0) & (
        (marginal_cost < SETTINGS.negligible_cost) | (pricing.log_price <= lowest)
    )
    is_slack |= checked.keeps_limit & (marginal_cost == 0)
    is_hopeless = is_saturated | checked.is_emergency | (pricing.log_price >= highest)
    is_stuck = is_slack | ((miss > 0) & is_hopeless) | pricing.is_fallback
    log_price = jnp.where(is_stuck, pricing.log_price, jnp.clip(wanted, lowest, highest))
    return _NewPrice(log_price, marginal_cost, is_stuck)


def _new_risk_factor(
    problem: Problem, pricing: Pricing, checked: Checked
) -> tuple[jax.Array, jax.Array]:
    """Its logarithm, and what the plan would gain by it, to second order."""
    risk = checked.spending.toll.risk
    largest = jnp.log(SETTINGS.largest_miss)
    log_factor = jnp.clip(jnp.log(risk) - checked.plan.log_risk, -largest, largest)
    # A risk of zero says only that the plan is out of reach.
    log_factor = jnp.where((risk > 0) & ~pricing.is_fallback, log_factor, pricing.log_risk_factor)
    gain = problem.weights.risk * risk * (log_factor - pricing.log_risk_factor) ** 2 / 2
    return log_factor, gain


def reprice(problem: Problem, pricing: Pricing, tries: Tries, checked: Checked) -> Repriced:
    """For a plan that was improved with this pricing. The fallback's prices stay as they are."""
    # A heavy weight on risk must not outbid the limit, where less risk means more probability.
    risk_cost = jnp.where(pricing.is_fallback, 0, problem.weights.risk * checked.spending.toll.risk)
    ceiling = jnp.fmax(pricing.stop_cost, SETTINGS.ceiling_over_risk * risk_cost)
    pricing = pricing._replace(stop_cost=ceiling)

    miss = miss_of(checked)
    price = _new_price(problem, pricing, tries, checked)
    price_gain = jnp.where(pricing.is_fallback, 0, -price.marginal_cost * miss)
    log_risk_factor, risk_gain = _new_risk_factor(problem, pricing, checked)
    is_astray = ~checked.keeps_road | (checked.is_trapped & checked.keeps_limit)
    needs_firmness = is_astray & (pricing.firmness < SETTINGS.firmest)

    worthwhile = SETTINGS.worthwhile_gain + SETTINGS.worthwhile_share * abs(checked.cost)
    uses_enough = (checked.spending.usage > SETTINGS.least_usage) | (price_gain < worthwhile)
    is_near = price.is_stuck | (checked.keeps_limit & uses_enough)
    is_exact = price.is_stuck | (abs(miss) < SETTINGS.precision)
    return Repriced(
        pricing=pricing._replace(
            log_price=price.log_price,
            log_risk_factor=log_risk_factor,
            firmness=pricing.firmness * jnp.where(needs_firmness, SETTINGS.firmer, 1),
        ),
        tries=Tries(tries.number + 1, pricing.log_price, miss, was_too_low=~checked.keeps_limit),
        hoped_cost=checked.cost - price_gain - risk_gain,
        is_near=is_near & (risk_gain < worthwhile) & ~needs_firmness,
        is_exact=is_exact & (risk_gain < SETTINGS.negligible_cost * worthwhile) & ~needs_firmness,
        is_binding=~price.is_stuck & (price.marginal_cost > SETTINGS.binding),
    )


def is_at_aim(usage: jax.Array) -> jax.Array:
    """Whether it is the price that has set this usage. A search may stop a little short of it."""
    return abs(jnp.log(usage / SETTINGS.aimed_usage)) < SETTINGS.rough_precision

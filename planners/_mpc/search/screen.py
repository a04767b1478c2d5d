"""Stage 1, screen: pick the few plans that are worth improving, from many simple manoeuvres.

Each manoeuvre is rated before any optimising. Its cost is its discomfort, and its value adds a
charge for its estimated contacts and for leaving the road. A strict ranking goes by the value. But
a manoeuvre that only grazes someone may be easily mended, so two lenient rankings forgive most of
that charge: a hopeful one, and a wary one that forgives less.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from planners._mpc.objective.comfort import on_road
from planners._mpc.objective.pricing import Pricing, own_share, trades_harm
from planners._mpc.objective.value import Terms, own_cost, rated_from, terms_of
from planners._mpc.problem.dynamics import MOTION, roll_out
from planners._mpc.problem.problem import Problem
from planners._mpc.search.manoeuvres import EMERGENCY_STOP, manoeuvres


@dataclasses.dataclass(frozen=True)
class Settings:
    """How manoeuvres are screened.

    Attributes:
        same_progress: Plans are of one kind if they stay nearer than this along the path, in
            metres.
        same_offset: The same across the path. The first number serves to find another way, such as
            another lane; the second to find the better side of one way.
        lenience: A lenient ranking counts the charge by its logarithm, once it exceeds this
            fraction of an emergency stop's cost: the hopeful ranking's, and the wary one's.
        least_stop_cost: An emergency stop is never taken to cost less, as it would for a slow ego.
            It is that from 12 m/s, with the default weights.
        ride_share: Where harm is traded against comfort, that cost has only this share of a
            `Ride`'s. With all of it, harm would grow as dear as jerk, and no plan be smoother.
    """

    same_progress: float = 4.0
    same_offset: tuple[float, float] = (1.5, 0.5)
    lenience: tuple[float, float] = (0.005, 0.04)
    least_stop_cost: float = 2000.0
    ride_share: float = 0.4


SETTINGS = Settings()


class Library(NamedTuple):
    """[plans, ...] The last plan carried on, and then the manoeuvres."""

    states: jax.Array
    terms: Terms

    @property
    def controls(self) -> jax.Array:
        return self.terms.rollout.controls


class Starts(NamedTuple):
    """Controls [..., steps, control size] to search from."""

    promising: jax.Array  # [starts, ...]
    log_prices: jax.Array  # [starts] to begin with
    is_wanted: jax.Array  # [starts]
    emergency_stop: jax.Array


def library_of(problem: Problem) -> Library:
    """With all of their cost that does not depend on a price."""

    def driven(controls: jax.Array) -> Library:
        states, controls = roll_out(problem._dynamics, problem.state, controls, problem._dt)
        return Library(states, terms_of(problem, states, controls, on_road(problem, states[1:])))

    return jax.vmap(driven)(
        jnp.concatenate([problem._previous.controls[None], manoeuvres(problem)])
    )


def _comfort_costs(problem: Problem, library: Library, is_fallback: jax.Array) -> jax.Array:
    """[plans] With the user's own terms."""

    def cost(terms: Terms) -> jax.Array:
        return terms.cost + own_share(problem, is_fallback) * own_cost(problem, terms.rollout)

    return jax.vmap(cost)(library.terms)


def stop_cost(problem: Problem, library: Library, is_fallback: jax.Array) -> jax.Array:
    """How much more an emergency stop costs than the cheapest manoeuvre.

    Prices are measured against it, so that no weight of the user's buys a crash.
    """
    costs = _comfort_costs(problem, library, is_fallback)
    if library.terms.ride_cost is not None:
        is_a_trade = is_fallback & trades_harm(problem)
        costs -= is_a_trade * (1 - SETTINGS.ride_share) * library.terms.ride_cost
    extra = costs[EMERGENCY_STOP] - jnp.nanmin(costs)
    # A user's term may forbid stopping, by an infinite cost.
    return jnp.maximum(jnp.where(jnp.isfinite(extra), extra, 0), SETTINGS.least_stop_cost)


def _values(problem: Problem, library: Library, pricing: Pricing) -> jax.Array:
    """[plans] As the search would find them before its first step."""

    def value(states: jax.Array, terms: Terms) -> jax.Array:
        estimate = problem._limit.estimate(problem, pricing, states[:, MOTION], is_reversible=False)
        return rated_from(problem, pricing, states, terms, estimate).value

    return jax.vmap(value)(library.states, library.terms)


class _Pick(NamedTuple):
    """How one start is picked."""

    ranking: jax.Array  # [plans] the lowest is best
    same_offset: float


def _are_alike(library: Library, plan: jax.Array, same_offset: float) -> jax.Array:
    """[plans] Whether each is like that one."""
    rollout = library.terms.rollout
    along = abs(rollout.progress - rollout.progress[plan])
    across = abs(rollout.offset - rollout.offset[plan])
    return ((along < SETTINGS.same_progress) & (across < same_offset)).all(-1)


def screen(problem: Problem, library: Library, pricing: Pricing, count: int) -> Starts:
    """So many plans that differ in kind.

    The first is the last plan if there is one, or else the best by the strict ranking. The second
    is the most hopeful; but a replan has time for only one rival, so there the three rankings take
    turns. The rest are picked strictly, and now and then warily.
    """
    # At this price, no plan gains by going over the limit.
    strict_log_price = jnp.log(pricing.stop_cost)
    values = _values(problem, library, pricing._replace(log_price=strict_log_price))
    costs = _comfort_costs(problem, library, pricing.is_fallback)

    # What all must pay tells them no further apart, and would make the ranking depend on the limit.
    charges = values - costs
    charges -= jnp.nanmin(charges)

    def leniently(in_stops: float) -> jax.Array:
        scale = in_stops * pricing.stop_cost
        lenient = costs + scale * jnp.log1p(charges / scale)
        # In the fallback every plan touches someone, and mending is not to be expected.
        return jnp.where(pricing.is_fallback, values, lenient)

    has_previous = problem._previous.exists
    hopeful, wary = map(leniently, SETTINGS.lenience)
    last_plan_first = jnp.arange(len(values))
    by_turns = jnp.stack([values, wary, hopeful])[problem._previous.plans % 3]
    coarse, fine = SETTINGS.same_offset
    picks = [
        _Pick(jnp.where(has_previous, last_plan_first, values), fine),
        _Pick(jnp.where(has_previous, by_turns, hopeful), fine),
        _Pick(values, coarse),
        _Pick(wary, coarse),
        _Pick(values, coarse),
        *[_Pick(values, fine), _Pick(values, fine), _Pick(wary, fine)] * count,
    ]

    chosen: list[jax.Array] = []
    for pick in picks[:count]:
        is_out = ~jnp.isfinite(values)
        for earlier in chosen:
            is_out |= _are_alike(library, earlier, pick.same_offset)
        chosen.append(jnp.where(is_out, jnp.inf, pick.ranking).argmin())
    # A start that may be worth a contact within the limit needs a low price to find that out.
    starts_at_low_price = (jnp.arange(count) == 1) | ((jnp.arange(count) == 0) & has_previous)
    return Starts(
        promising=library.controls[jnp.stack(chosen)],
        log_prices=jnp.where(starts_at_low_price, pricing.log_price, strict_log_price),
        is_wanted=jnp.ones(count, bool),
        emergency_stop=library.controls[EMERGENCY_STOP],
    )

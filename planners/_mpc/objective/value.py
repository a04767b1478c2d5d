"""The value that the search lowers.

    value = cost + weights.risk · risk + the price of the usage + what keeps the plan on the road

The cost is that of `comfort`, of any `ride`, of the plan's `ending`, of the `room` that it leaves
and of the user's own terms. The next two are `pricing`'s. The last two only hold a plan to its
limits, so the choice among plans goes without them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from planners._mpc.limits.limit import Estimate
from planners._mpc.objective import comfort
from planners._mpc.objective.comfort import OnRoad, on_road
from planners._mpc.objective.ending import Ending, end_of_plan
from planners._mpc.objective.exposure import log_totals
from planners._mpc.objective.harm import speeding_up_hinges
from planners._mpc.objective.hinges import IDLE, hinge_cost
from planners._mpc.objective.pricing import Charges, Pricing, own_share
from planners._mpc.objective.ride import ride_hinges, ride_squares
from planners._mpc.problem.costs import Rollout
from planners._mpc.problem.dynamics import MOTION, POSITION
from planners._mpc.problem.problem import Problem

# The road's edges cost firmness · weight · max(overhang + margin, 0)², in metres. A plan that is
# pressed against one thus still keeps the road.
_EDGE_MARGIN = 0.15
_EDGE_WEIGHT = 2e4


class Terms(NamedTuple):
    """All that needs neither a price nor an estimate of the contacts."""

    rollout: Rollout
    squares: jax.Array
    discomforts: jax.Array  # hinges
    ending: Ending
    overhangs: jax.Array
    acceleration: jax.Array
    ride_cost: jax.Array | None  # the part of the cost that is a `Ride`'s

    @property
    def cost(self) -> jax.Array:
        hinges = jnp.concatenate([self.discomforts, self.ending.lack_of_escape])
        return (self.squares**2).sum() + hinge_cost(hinges)


class Rated(NamedTuple):
    """A plan, by the search's estimate of its contacts."""

    states: jax.Array  # [steps + 1, state size]
    controls: jax.Array
    value: jax.Array
    cost: jax.Array  # without the user's own terms, and without the risk
    own_cost: jax.Array
    log_usage: jax.Array
    log_risk: jax.Array  # in the fallback, of what the harm costs
    has_struck: jax.Array  # by its end
    progress: jax.Array  # [steps]
    offset: jax.Array


def terms_of(problem: Problem, states: jax.Array, controls: jax.Array, road: OnRoad) -> Terms:
    """From the states [steps + 1, state size] and the controls that lead to them."""
    dt = problem._dt
    rollout = Rollout(
        states=states[1:].at[:, POSITION].add(problem.origin),
        controls=controls,
        progress=road.progress,
        offset=road.offset,
        heading_error=road.heading_error,
    )
    effort = controls / jnp.asarray(problem._dynamics.control_scale)
    last_acceleration = problem._previous.acceleration
    squares = [
        comfort.motion_squares(states, effort, last_acceleration, problem.weights, dt),
        comfort.tracking_squares(problem, states, rollout, road),
    ]
    discomforts = [comfort.discomfort_hinges(problem, states, road)]
    along, across = comfort.accelerations(states, dt)
    ride_cost = None
    if road.lane is not None:
        squares.append(ride_squares(problem, road.lane, along, across))
        discomforts.append(ride_hinges(problem, road, states[1:], along))
        ride_cost = (squares[-1] ** 2).sum() + hinge_cost(discomforts[-1])
    return Terms(
        rollout=rollout,
        squares=jnp.concatenate(squares),
        discomforts=jnp.concatenate(discomforts),
        ending=end_of_plan(problem, rollout),
        overhangs=road.overhang.ravel(),
        acceleration=along,
        ride_cost=ride_cost,
    )


def edge_hinges(overhangs: jax.Array, firmness: jax.Array | float) -> jax.Array:
    return jnp.sqrt(_EDGE_WEIGHT * firmness) * (overhangs + _EDGE_MARGIN)


def _trapping(terms: Terms, firmness: jax.Array) -> jax.Array:
    return jnp.where(firmness > 1, jnp.sqrt(firmness) * terms.ending.lack_without_room, IDLE)


def _speeding_up(terms: Terms, has_struck: jax.Array, pricing: Pricing) -> jax.Array:
    return jnp.sqrt(pricing.stop_cost) * speeding_up_hinges(terms.acceleration, has_struck)


def all_hinges(
    terms: Terms, crowding: jax.Array, has_struck: jax.Array, pricing: Pricing
) -> jax.Array:
    """`crowding` and `has_struck` are an `Estimate`'s."""
    return jnp.concatenate(
        [
            terms.discomforts,
            crowding.ravel(),
            terms.ending.lack_of_escape,
            _trapping(terms, pricing.firmness),
            edge_hinges(terms.overhangs, pricing.firmness),
            _speeding_up(terms, has_struck, pricing),
        ]
    )


def own_cost(problem: Problem, rollout: Rollout) -> jax.Array:
    """The sum of the user's terms."""
    return sum((jnp.sum(term(rollout)) for term in problem.costs), jnp.zeros(()))


def rated_from(
    problem: Problem, pricing: Pricing, states: jax.Array, terms: Terms, estimate: Estimate
) -> Rated:
    own = own_cost(problem, terms.rollout)
    hinges = all_hinges(terms, estimate.crowding, estimate.has_struck, pricing)
    totals = log_totals(estimate.exposure, problem._limit.norms)
    value = (terms.squares**2).sum() + hinge_cost(hinges)
    value += own_share(problem, pricing.is_fallback) * own
    value += Charges.of(problem, pricing).total(totals)
    speeding_up = _speeding_up(terms, estimate.has_struck, pricing)
    return Rated(
        states=states,
        controls=terms.rollout.controls,
        value=value,
        cost=terms.cost + hinge_cost(estimate.crowding) + hinge_cost(speeding_up),
        own_cost=own,
        log_usage=totals.usage,
        log_risk=totals.cost,
        has_struck=estimate.has_struck[-1],
        progress=terms.rollout.progress,
        offset=terms.rollout.offset,
    )


def rate(problem: Problem, pricing: Pricing, states: jax.Array, controls: jax.Array) -> Rated:
    """It can be differentiated in reverse."""
    terms = terms_of(problem, states, controls, on_road(problem, states[1:]))
    estimate = problem._limit.estimate(problem, pricing, states[:, MOTION], is_reversible=True)
    return rated_from(problem, pricing, states, terms, estimate)

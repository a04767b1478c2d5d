"""What a plan costs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from planners._mpc.dynamics import HEADING, SPEED

# The penalties begin at this fraction of a bound, so that a plan pressed against them still keeps
# it.
BOUND_MARGIN = 0.6
BOUND_WEIGHT = 30.0
# What a search first pays for each step that uses its whole budget.
FIRST_PRICE = 4.0
# For a control beyond its limit, in units of its scale.
LIMIT_WEIGHT = 1e5
# For each m² that the body is in an oncoming lane. Much more, and the ego would wait behind a
# parked car for ever.
_ONCOMING_WEIGHT = 0.5
# The same for a plan that ends there at rest. It falls e times for each m/s.
_STRANDED_WEIGHT = 100.0


class Edges(NamedTuple):
    """The road's edges cost weight · Σ max(overhang + margin, 0)², in metres."""

    margin: float
    weight: float


# An optimiser with a fixed step would be thrown by the firm ones.
FIRM_EDGES = Edges(0.15, 2e4)
SOFT_EDGES = Edges(0.25, 300.0)


class Weights(NamedTuple):
    """The weights of the terms that make up a plan's cost. Each term is summed over the steps.

    Attributes:
        offset: Multiplies the squared distance from the path, in m².
        heading: Multiplies the squared angle to the path, in rad².
        speed: Multiplies the squared difference between the speed along the path and its target, in
            (m/s)².
        acceleration: Multiplies the squared acceleration along the heading, in (m/s²)².
        lateral_acceleration: Multiplies the squared acceleration across the heading, in (m/s²)².
        jerk: Multiplies the squared rates of change of both accelerations, in (m/s³)².
        effort: Multiplies the square of each control divided by its `control_scale`.
        risk: Multiplies the risk itself, in the severity's unit. The default is meant for joules.
            With a budget, it only helps to choose among the plans that keep it.
    """

    offset: float = 0.4
    heading: float = 4.0
    speed: float = 0.5
    acceleration: float = 0.2
    lateral_acceleration: float = 0.1
    jerk: float = 0.01
    effort: float = 0.3
    risk: float = 2e-4


class Bounds(NamedTuple):
    """The most that any step of a plan may have, summed over all road users.

    `math.inf` lifts a bound.

    Attributes:
        risk: The bound on risk, in the severity's unit. The default is meant for joules.
        probability: The bound on collision probability, which is above 0 and at most 1.
    """

    risk: float = 5000.0
    probability: float = 0.05


class Budget(NamedTuple):
    """The most that a whole plan may have, from its first contact with anyone.

    Give at least one of the two.

    It holds for each plan, and so not for a drive, which is made of many.

    Attributes:
        probability: The probability of any contact within the horizon, from 1e-8 to 1.
        risk: The expected severity of the first contact with each road user, summed over them, in
            the severity's unit.
    """

    probability: float = math.inf
    risk: float = math.inf


class Rollout(NamedTuple):
    """A plan as a cost term sees it.

    Each field has a row for each step, from the first one after now.

    Attributes:
        states: [steps, state size] The ego's states in the world frame, as the dynamics define
            them.
        controls: [steps, control size] The controls that lead to those states, within the limits.
        progress: [steps] The distance along the path from its first point, in metres.
        offset: [steps] The distance to the left of the path, in metres.
        heading_error: [steps] The ego's heading less the path's, in radians from -π to π.
    """

    states: jax.Array
    controls: jax.Array
    progress: jax.Array
    offset: jax.Array
    heading_error: jax.Array


CostTerm = Callable[[Rollout], jax.Array]


def accelerations(states: jax.Array, dt: float) -> tuple[jax.Array, jax.Array]:
    """Along the heading, d(speed)/dt, and across it, speed · d(heading)/dt."""
    return jnp.diff(states[:, SPEED]) / dt, states[1:, SPEED] * jnp.diff(states[:, HEADING]) / dt


def comfort_residuals(
    states: jax.Array, effort: jax.Array, last_acceleration: jax.Array, weights: Weights, dt: float
) -> jax.Array:
    """Terms whose squares add up to the comfort cost, for states from the present one on."""
    along, across = accelerations(states, dt)
    jerk = (
        jnp.concatenate([jnp.diff(along, prepend=last_acceleration[None]), jnp.diff(across)]) / dt
    )
    terms = (
        (along, weights.acceleration),
        (across, weights.lateral_acceleration),
        (jerk, weights.jerk),
        (effort.ravel(), weights.effort),
    )
    return jnp.concatenate([term * jnp.sqrt(weight + 1e-12) for term, weight in terms])


def tracking_residuals(rollout: Rollout, target_speed: jax.Array, weights: Weights) -> jax.Array:
    """Terms whose squares add up to the cost of straying from the path and the target speed."""
    # Only speed along the path counts, or a blocked plan would weave to keep moving.
    speed_error = rollout.states[:, SPEED] * jnp.cos(rollout.heading_error) - target_speed
    terms = (
        (rollout.offset, weights.offset),
        (rollout.heading_error, weights.heading),
        (speed_error, weights.speed),
    )
    return jnp.concatenate([term * jnp.sqrt(weight + 1e-12) for term, weight in terms])


def oncoming_residuals(beyond: jax.Array, last_speed: jax.Array) -> jax.Array:
    """Terms for the cost of being `beyond` [steps] the own lanes.

    Their squares, where they are positive, add up to it.
    """
    stranded = _STRANDED_WEIGHT**0.5 * jnp.exp(-abs(last_speed) / 2) * beyond[-1]
    return jnp.append(_ONCOMING_WEIGHT**0.5 * beyond, stranded)

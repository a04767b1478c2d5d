"""What contacts count for: as risk in the objective, and as harm where no plan keeps the limit.

Harm is counted in bumps. With the default severity it is the expected number of people who are
seriously injured, over that in the lightest touch of two cars. With a user's, it is
1 + severity / bump: a contact at no speed has no energy, and yet is to be avoided.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk
from jaxrisk._forecasting.kinds import KINDS
from planners._mpc.objective.hinges import IDLE
from planners._mpc.problem.dynamics import HEADING, SPEED, X, Y, wrapped
from planners._mpc.problem.problem import Problem
from planners._mpc.problem.severities import Severities
from planners._mpc.problem.table import Table

# The most energy for each expected injury that a crash of two cars has, which is at about 14 m/s.
# At this rate, a person is never cheaper than a crash that would injure fewer.
_JOULES_FOR_AN_INJURY = 4.4e6
# Of both drivers, by their curve at no speed.
_INJURIES_IN_A_TOUCH = 0.00215
# In m/s and kg: a bump and a crash, both of two cars.
_BUMP_SPEED = 5.0
_CRASH_SPEED = 20.0
_REDUCED_MASS = 750.0
# A severity that is zero for a bump counts one as this much of a crash.
_LEAST_BUMP = 1e-3
# In seconds. A contact is half as urgent for each so long that it lies ahead, since later plans can
# still avoid it.
_HALF_LIFE = 0.6
# A follower sees the ego and brakes, which no forecast knows. After this many seconds its contacts
# fade twice as fast.
_REACTION_TIME = 0.7
# A follower's heading is within 45° of the ego's.
_SAME_WAY = 0.7


class Toll(NamedTuple):
    """What contacts count for. Each field is linear in their probability."""

    risk: jax.Array  # what `weights.risk` multiplies
    harm: jax.Array
    urgent_harm: jax.Array  # discounted by how far ahead it lies


def mean_severity(severity: jaxrisk.Severity, impact: jaxrisk.Impact) -> jax.Array:
    """Over the circle pairs, for impacts of any shape."""

    def of_one(*fields: jax.Array) -> jax.Array:
        return jnp.asarray(severity(jaxrisk.Impact(*fields)), float).mean()

    return jnp.vectorize(of_one)(*impact._replace(heading=wrapped(impact.heading)))


def bump(severities: Severities) -> jax.Array:
    """The unit of harm, in that of the risk. It is that of the kind for which it is least."""
    if severities.is_default:
        return jnp.asarray(_JOULES_FOR_AN_INJURY * _INJURIES_IN_A_TOUCH)
    speeds = jnp.array([_BUMP_SPEED, _CRASH_SPEED])
    zero = jnp.zeros(2)
    impacts = jaxrisk.Impact(zero, speeds, zero, zero + _REDUCED_MASS)
    bumps, crashes = jnp.stack([mean_severity(each, impacts) for each in severities.distinct], 1)
    return jnp.maximum(bumps.min(), _LEAST_BUMP * crashes.max()) + 1e-12


def _mean_impact(problem: Problem, table: Table, states: jax.Array) -> jaxrisk.Impact:
    """[rows, steps] Halfway through each of the steps between the states [steps + 1, 4]."""
    ego = (states[:-1] + states[1:]) / 2
    ego_mass = problem._ego.mass
    return jaxrisk.Impact(
        heading=table.mean[..., HEADING] - ego[:, HEADING],
        ego_speed=ego[:, SPEED],
        object_speed=table.mean[..., SPEED],
        reduced_mass=(ego_mass * table.mass / (ego_mass + table.mass))[:, None],
    )


def likely_severity(problem: Problem, table: Table, states: jax.Array) -> jax.Array:
    """[rows, steps] Of a contact in each step, from the forecasts' means."""
    impact = _mean_impact(problem, table, states)
    # A std to each side, since an energy at the mean speed can be zero.
    speed_std = jnp.sqrt(table.cov[..., SPEED, SPEED] + 1e-9)
    speeds = impact.object_speed + jnp.stack([-speed_std, speed_std])
    impacts = impact._replace(object_speed=speeds)

    severities = problem._severities
    place = jnp.asarray(severities.places)[table.kind][:, None]
    found = jnp.zeros_like(speed_std)
    for index, severity in enumerate(severities.distinct):
        slower, faster = mean_severity(severity, impacts)
        found = jnp.where(place == index, (slower + faster) / 2, found)
    return found


def _injuries(problem: Problem, table: Table, states: jax.Array) -> jax.Array:
    """[rows, steps] How many of both parties a contact in each step is expected to injure."""
    impact = _mean_impact(problem, table, states)
    # For a reduced mass of 2 kg, the energy is the squared closing speed.
    squared_speed = jaxrisk.ImpactEnergy()(impact._replace(reduced_mass=jnp.asarray(2.0)))
    closing_speed = jnp.sqrt(squared_speed + table.cov[..., SPEED, SPEED] + 1e-4)

    def injury(party: str, speed: jax.Array) -> jax.Array:
        zero = jnp.zeros(())
        curve = jaxrisk.InjuryProbability(party)  # type: ignore[arg-type]
        return curve(jaxrisk.Impact(zero, speed, zero, zero))

    # A driver's curve is for two cars, and the lighter party takes more of the change of speed.
    ego_share = (table.mass / (problem._ego.mass + table.mass))[:, None]
    in_ego = injury("car_driver", 2 * ego_share * closing_speed)
    in_other = injury("car_driver", 2 * (1 - ego_share) * closing_speed)
    for kind in ("cyclist", "pedestrian"):
        is_of_kind = table.kind[:, None] == KINDS.index(kind)
        in_other = jnp.where(is_of_kind, injury(kind, closing_speed), in_other)
    return in_ego + in_other


def is_following(problem: Problem, table: Table) -> jax.Array:
    """[rows] Whether each is behind the ego at its first step, and goes its way."""
    first = table.mean[:, 0]
    heading = problem.state[HEADING]
    behind = -jnp.cos(heading) * first[:, X] - jnp.sin(heading) * first[:, Y]
    left = jnp.cos(heading) * first[:, Y] - jnp.sin(heading) * first[:, X]
    # By its first step, it has come about as far as the ego.
    behind += problem.state[SPEED] * problem._dt
    is_behind = (behind > (problem._ego.length + table.length) / 2) & (abs(left) < behind / 2)
    goes_same_way = jnp.cos(first[:, HEADING] - heading) > _SAME_WAY
    return table.valid[:, 0] & is_behind & goes_same_way


def _urgency(problem: Problem, table: Table) -> jax.Array:
    """[rows, steps]"""
    times = problem._dt * np.arange(1, table.valid.shape[1] + 1)
    of_anyone = 0.5 ** (times / _HALF_LIFE)
    of_follower = of_anyone * 0.5 ** (np.maximum(times - _REACTION_TIME, 0) / _HALF_LIFE)
    return jnp.where(is_following(problem, table)[:, None], of_follower, of_anyone)


def toll_of(
    problem: Problem, table: Table, states: jax.Array, probability: jax.Array, risk: jax.Array
) -> Toll:
    """[rows, steps] Of contacts with this probability and risk in each step."""
    if problem._severities.is_default:
        injuries = probability * _injuries(problem, table, states)
        is_vehicle = table.kind[:, None] == KINDS.index("vehicle")
        risk = jnp.where(is_vehicle, risk, _JOULES_FOR_AN_INJURY * injuries)
        harm = injuries / _INJURIES_IN_A_TOUCH
    else:
        harm = probability + risk / bump(problem._severities)
    return Toll(risk=risk, harm=harm, urgent_harm=harm * _urgency(problem, table))


def speeding_up_hinges(acceleration: jax.Array, has_struck: jax.Array) -> jax.Array:
    """[steps] The acceleration, once the probability of having struck someone is above a half.

    Only a first contact has a toll, so nothing else would keep the ego from driving on through it.
    """
    sureness = 2 * jnp.minimum(jax.lax.stop_gradient(has_struck), 1) - 1
    return jnp.where(sureness > 0, sureness * acceleration, IDLE)

"""What a contact counts for where no plan keeps the budget.

harm = Σ urgency · probability · (1 + severity / bump)
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk
from planners._mpc.dynamics import HEADING, wrapped
from planners._mpc.forecast import Slots
from planners._mpc.problem import Problem

# In m/s and kg. A contact at no speed has no energy, and yet is to be avoided. So each counts for
# this bump more, and a likely touch is not traded for a remote crash.
_BUMP_SPEED = 5.0
_CRASH_SPEED = 20.0
_REDUCED_MASS = 750.0
# The cost of a sure bump, now. An emergency stop costs about a third of it.
COST_OF_A_BUMP = 6000.0
BUMPS_IN_A_CRASH = 9.0
# In seconds. A contact counts half for each so long that it lies ahead, since later plans can still
# avoid it.
_HALF_LIFE = 0.6
# A follower sees the ego and brakes, which no forecast knows. After this many seconds its contacts
# fade twice as fast.
_REACTION_TIME = 0.7


def mean_severity(severity: jaxrisk.Severity, impact: jaxrisk.Impact) -> jax.Array:
    """Over the circle pairs, for impacts of any shape."""
    impact = impact._replace(heading=wrapped(impact.heading))
    return jnp.vectorize(
        lambda *fields: jnp.asarray(severity(jaxrisk.Impact(*fields)), float).mean()
    )(*impact)


def bump(severity: jaxrisk.Severity) -> jax.Array:
    """Some severities are zero for a bump, and then count by a thousandth of a crash."""
    speeds = jnp.array([_BUMP_SPEED, _CRASH_SPEED])
    zero = jnp.zeros(2)
    light, heavy = mean_severity(severity, jaxrisk.Impact(zero, speeds, zero, zero + _REDUCED_MASS))
    return jnp.maximum(light, 1e-3 * heavy) + 1e-12


def urgency(problem: Problem, slots: Slots) -> jax.Array:
    """[rows, steps + 1] For forecasts from the present on."""
    x, y, heading, _ = slots.mean[:, 0].T
    own = problem.state[HEADING]
    behind = -jnp.cos(own) * x - jnp.sin(own) * y
    left = jnp.cos(own) * y - jnp.sin(own) * x
    is_behind = (behind > (problem._ego.length + slots.length) / 2) & (abs(left) < behind / 2)
    follows = is_behind & (jnp.cos(heading - own) > 0.7)
    times = problem._dt * np.arange(slots.valid.shape[1])
    return 0.5 ** ((times + follows[:, None] * (times - _REACTION_TIME).clip(0)) / _HALF_LIFE)

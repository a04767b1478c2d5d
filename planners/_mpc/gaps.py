"""Rough gaps to the road users, along the ego's own axes.

They tell whom the search must look at, and who is passed closely.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from planners._mpc.dynamics import HEADING, SPEED, X, Y, wrapped
from planners._mpc.forecast import Slots
from planners._mpc.problem import Problem
from planners._mpc.rows import IDLE, kept, merged

# The search passes over a mode that would use less of the budget than this, even with so many
# metres more of std. A budget counts as no looser than the third, since one of risk alone has no
# probability.
_NEGLIGIBLE = 0.01
_SIGHT = 0.5
_LOOSEST = 0.05
# For each m² of room that is lacking, at each step. Half the room is wanted at a crawl, and all of
# it from this speed.
_ROOM_WEIGHT = 150.0
_PASSING_SPEED = 8.0


def most_pressing(
    problem: Problem, states: jax.Array, room: Any, budget: Any, count: int
) -> tuple[Any, Any]:
    """So many rows of the forecasts, from the likeliest contact on; and how many of them matter."""
    slots, ego, ahead, room, budget = jax.lax.stop_gradient(
        (problem.forecasts, problem._ego, states[1:], room, budget)
    )
    cos = kept(jnp.cos(ahead[:, HEADING]))
    sin = kept(jnp.sin(ahead[:, HEADING]))
    x, y, turn, speed = (slots.mean[..., each] - ahead[:, each] for each in range(4))
    length = slots.length[:, None]
    width = slots.width[:, None]
    slant = jnp.minimum(abs(wrapped(2 * turn)) / 2, 1)
    travel = problem._dt * (abs(speed) + abs(wrapped(turn) * ahead[:, SPEED]))
    along = abs(cos * x + sin * y) - (ego.length + length + slant * width) / 2 - travel
    across = (
        abs(cos * y - sin * x) - (ego.width + width + slant * length) / 2 - slant * travel - room
    )

    xx = slots.cov[..., X, X]
    xy = slots.cov[..., X, Y]
    yy = slots.cov[..., Y, Y]
    variance = cos**2 * xx + 2 * cos * sin * xy + sin**2 * yy
    variance_across = xx + yy - variance + slots.cov[..., HEADING, HEADING] * length**2 / 4
    margin = jnp.maximum(
        along / jnp.sqrt(variance + _SIGHT**2), across / jnp.sqrt(variance_across + _SIGHT**2)
    )
    margin = jnp.maximum(jnp.where(slots.valid, margin, 1e3).min(1), 0)
    log_usage = jnp.log(slots.weight / jnp.minimum(budget, _LOOSEST) + 1e-30) - margin**2 / 2
    log_usage, rows = jax.lax.top_k(log_usage, count)
    return rows, (log_usage > np.log(_NEGLIGIBLE)).sum()


def lack_of_room(problem: Problem, slots: Slots, states: jax.Array, room: jax.Array) -> jax.Array:
    """[left or right, steps] By how much the gap is less than is wanted.

    It counts while the ego is alongside a road user.
    """
    ego = problem._ego
    x, y, turn, _ = jnp.unstack(slots.mean - states, axis=-1)
    cos = jnp.cos(states[:, HEADING])
    sin = jnp.sin(states[:, HEADING])
    length = slots.length[:, None]
    width = slots.width[:, None]
    ahead = cos * x + sin * y
    left = cos * y - sin * x
    slant = jnp.sin(turn) ** 2
    # The gap is to the other's nearest corner. Those who cross are not passed, so they fade out
    # with their slant.
    past = abs(ahead) - (ego.length + length) / 2
    gap = abs(left) - (ego.width + width + length * (jnp.sqrt(slant + 0.05**2) - 0.05)) / 2
    passing = abs(states[:, SPEED] - slots.mean[..., SPEED] * jnp.cos(turn)) / _PASSING_SPEED
    is_beside = jax.nn.sigmoid(2 - 3 * past) * jax.nn.sigmoid(6 * gap + 4) * (1 - slant)
    wanted = room * jnp.minimum(1 + passing, 2) / 2
    lack = jnp.sqrt(_ROOM_WEIGHT * slots.weight[:, None] + 1e-12) * is_beside * (wanted - gap)
    counts = slots.valid & (past < 3) & (gap > -1.5) & (room > 0)
    is_on_side = left[:, None] * np.array([[1], [-1]]) > 0
    return merged(jnp.where(counts[:, None] & is_on_side, lack[:, None], IDLE))[:, 1:]

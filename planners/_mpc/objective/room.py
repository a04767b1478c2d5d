"""The cost of passing closely, and of staying in a contact that has begun."""

import jax
import jax.numpy as jnp
import numpy as np

from planners._mpc.objective.hinges import IDLE, merged
from planners._mpc.problem.dynamics import HEADING, SPEED
from planners._mpc.problem.problem import Problem
from planners._mpc.problem.table import Table

# For each m² of room that is lacking, at each step.
_ROOM_WEIGHT = 150.0
# Beyond the root of this cost a hinge grows only by its logarithm, or the ego would sooner wait
# for ever than go through a narrow gap.
_GIVES_WAY = 3.0
# In m/s. Half the room is wanted at a crawl past someone, and all of it from this speed.
_PASSING_SPEED = 8.0
# In metres. Room counts until the bodies are so far past each other, and until they overlap so far.
_WELL_PAST = 3.0
_DEEP_OVERLAP = 1.5
# In radians. The kink where the two are parallel is rounded off over this angle.
_ROUNDING = 0.05
# For each step that a contact goes on, times the squared logarithm of its depth in stds.
_LINGERING_WEIGHT = 100.0


def room_hinges(problem: Problem, table: Table, states: jax.Array, room: jax.Array) -> jax.Array:
    """[left or right, steps] For a gap that is less than is wanted, while alongside someone.

    The states [steps, 4] are those after the present one.
    """
    ego = problem._ego
    x, y, turn, _ = jnp.unstack(table.mean - states, axis=-1)
    cos = jnp.cos(states[:, HEADING])
    sin = jnp.sin(states[:, HEADING])
    ahead = cos * x + sin * y
    left = cos * y - sin * x

    # The gap is to the other's nearest corner.
    length = table.length[:, None]
    slant = jnp.sin(turn) ** 2
    breadth = table.width[:, None] + length * (jnp.sqrt(slant + _ROUNDING**2) - _ROUNDING)
    gap = abs(left) - (ego.width + breadth) / 2
    past = abs(ahead) - (ego.length + length) / 2
    # Smooth steps that are all but zero at `_WELL_PAST` and `_DEEP_OVERLAP`. Those who cross are
    # not passed, so they fade out with their slant.
    is_beside = jax.nn.sigmoid(2 - 3 * past) * jax.nn.sigmoid(6 * gap + 4) * (1 - slant)

    passing_speed = abs(states[:, SPEED] - table.mean[..., SPEED] * jnp.cos(turn))
    wanted = room * (1 + jnp.minimum(passing_speed / _PASSING_SPEED, 1)) / 2
    lack = jnp.sqrt(_ROOM_WEIGHT * table.weight[:, None] + 1e-12) * is_beside * (wanted - gap)

    counts = table.valid & (past < _WELL_PAST) & (gap > -_DEEP_OVERLAP) & (room > 0)
    is_on_side = left[:, None] * np.array([[1], [-1]]) > 0
    return merged(jnp.where(counts[:, None] & is_on_side, lack[:, None], IDLE))


def giving_way(hinges: jax.Array) -> jax.Array:
    """Room's hinges, once those of all road users are merged."""
    return jnp.where(hinges > 0, _GIVES_WAY * jnp.arcsinh(hinges / _GIVES_WAY), hinges)


def lingering_hinges(table: Table, margins: jax.Array, is_touching: jax.Array) -> jax.Array:
    """[steps] From the margins [rows, steps], for the rows that are touching now."""
    weight = jnp.sqrt(_LINGERING_WEIGHT * table.weight[:, None] + 1e-12)
    # It lets go two stds outside, where a contact is unlikely.
    depth = 2 - margins
    hinges = weight * jnp.where(depth > 0, jnp.log1p(jax.nn.relu(depth)), depth)
    return merged(jnp.where(is_touching[:, None], hinges, IDLE))

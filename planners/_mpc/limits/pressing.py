"""Whom the search must look at, by rough gaps along the ego's own axes."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.barriers import barrier
from planners._mpc.problem.dynamics import HEADING, SPEED, X, Y, wrapped
from planners._mpc.problem.problem import Problem
from planners._mpc.problem.table import Table

# The search passes over a mode that would use less of what is allowed than this, even with so many
# metres more of std.
_NEGLIGIBLE = 0.01
_SIGHT = 0.5
# In stds, for a step that is not valid.
_ABSENT = 1e3


class Pressing(NamedTuple):
    rows: jax.Array  # of the forecasts, from the likeliest contact on
    mattering: jax.Array  # how many of them matter


def _rough_margins(problem: Problem, ahead: jax.Array, room: jax.Array, table: Table) -> jax.Array:
    """[rows] The least over the steps, in stds."""
    ego = problem._ego
    cos = barrier(jnp.cos(ahead[:, HEADING]))
    sin = barrier(jnp.sin(ahead[:, HEADING]))
    x, y, turn, speed = (table.mean[..., column] - ahead[:, column] for column in range(4))
    length = table.length[:, None]
    width = table.width[:, None]
    # Bounds on the sine of the angle between them, and on their relative motion in a step.
    slant = jnp.minimum(abs(wrapped(2 * turn)) / 2, 1)
    travel = problem._dt * (abs(speed) + abs(wrapped(turn) * ahead[:, SPEED]))
    reach_along = (ego.length + length + slant * width) / 2 + travel
    reach_across = (ego.width + width + slant * length) / 2 + slant * travel + room
    gap_along = abs(cos * x + sin * y) - reach_along
    gap_across = abs(cos * y - sin * x) - reach_across

    xx = table.cov[..., X, X]
    xy = table.cov[..., X, Y]
    yy = table.cov[..., Y, Y]
    variance_along = cos**2 * xx + 2 * cos * sin * xy + sin**2 * yy
    variance_across = xx + yy - variance_along + table.cov[..., HEADING, HEADING] * length**2 / 4
    margins = jnp.maximum(
        gap_along / jnp.sqrt(variance_along + _SIGHT**2),
        gap_across / jnp.sqrt(variance_across + _SIGHT**2),
    )
    return jnp.where(table.valid, margins, _ABSENT).min(1)


def most_pressing(
    problem: Problem, ahead: jax.Array, room: jax.Array, allowed: jax.Array, most: int
) -> Pressing:
    """For the states [steps, 4] after the present one, and the probability that is allowed."""
    problem, ahead, room, allowed = jax.lax.stop_gradient((problem, ahead, room, allowed))
    for_rows = functools.partial(_rough_margins, problem, ahead, room)
    margins = jnp.maximum(problem.forecasts.by_blocks(for_rows, _ABSENT), 0)
    log_usage = jnp.log(problem.forecasts.weight / allowed + 1e-30) - margins**2 / 2
    largest, rows = jax.lax.top_k(log_usage, most)
    return Pressing(rows, (largest > np.log(_NEGLIGIBLE)).sum())

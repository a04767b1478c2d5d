"""How the axes of a position's error turn: with the way that is driven, whatever the heading says.

The way is the polygon through the mean positions. Each step turns the axes by the mean of the
turns at its two ends. Arrays are [steps, trajectories].
"""

import math

import jax
import jax.numpy as jnp

from jaxrisk._base.barriers import barrier, precision_barrier
from jaxrisk._base.covariance import root
from jaxrisk._states.relative import Columns

# A sharper corner is a change of gear, and only what it lacks of a half turn counts.
_REVERSAL = 0.75 * math.pi
# In radians for each metre. So the jitter of a road user that stands turns nothing.
_SHARPEST_CURVATURE = 1.0
# In m². A shorter step has no direction, and the derivative of one would overflow.
_STANDING = 1e-8


def axis_angles(states: Columns, valid: jax.Array) -> jax.Array:
    """The radians by which the axes have turned since the first step. `valid` is 1 or 0."""
    if len(valid) < 3:
        return jnp.zeros_like(valid)
    # A corner of the way needs the position before it and the one after.
    is_known = valid[:-2] * valid[1:-1] * valid[2:]
    turns = _turns_at_corners(states, is_known)
    by_step = _sum_of_both_ends(turns) / jnp.maximum(_sum_of_both_ends(is_known), 1)
    return jnp.cumsum(by_step, 0)


def _moves(position: jax.Array, remainder: jax.Array) -> jax.Array:
    """[steps − 1, trajectories] From each position to the next, exact at map coordinates."""
    return precision_barrier(jnp.diff(position, axis=0)) + jnp.diff(remainder, axis=0)


def _turns_at_corners(states: Columns, is_known: jax.Array) -> jax.Array:
    """[steps − 2, trajectories] The radians from each move to the next, or 0 if either is none."""
    x = _moves(states.x, states.x_remainder)
    y = _moves(states.y, states.y_remainder)
    squared_length = x**2 + y**2
    squared_shorter = jnp.minimum(squared_length[:-1], squared_length[1:])
    is_moving = (is_known > 0) & (squared_shorter > _STANDING)

    ahead = jnp.where(is_moving, x[:-1] * x[1:] + y[:-1] * y[1:], 1)
    left = jnp.where(is_moving, x[:-1] * y[1:] - y[:-1] * x[1:], 0)
    turn = barrier(jnp.arctan2(left, ahead))
    turn = jnp.where(abs(turn) > _REVERSAL, turn - math.pi * jnp.sign(turn), turn)
    most = _SHARPEST_CURVATURE * root(jnp.where(is_moving, squared_shorter, 0))
    return jnp.clip(turn, -most, most)


def _sum_of_both_ends(by_corner: jax.Array) -> jax.Array:
    """[steps, trajectories] For the move that leads to each step, from values at the corners."""
    padded = jnp.pad(by_corner, ((2, 1), (0, 0)))
    return padded[:-1] + padded[1:]

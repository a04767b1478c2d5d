"""How the axes of a position's error turn: with the way that is driven, whatever the heading says.

The way is the polygon through the mean positions. Each step turns the axes by the mean of the turns at its two ends.
Arrays are [steps, trajectories].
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


def _moves(position: jax.Array, remainder: jax.Array) -> jax.Array:
    return precision_barrier(jnp.diff(position, axis=0)) + jnp.diff(remainder, axis=0)


def axis_angles(states: Columns, valid: jax.Array) -> jax.Array:
    """The radians by which the axes have turned since the first step. `valid` is 1 or 0."""
    if len(valid) < 3:
        return jnp.zeros_like(valid)
    x = _moves(states.x, states.x_remainder)
    y = _moves(states.y, states.y_remainder)
    squared = x**2 + y**2
    shorter = jnp.minimum(squared[:-1], squared[1:])
    is_known = valid[:-2] * valid[1:-1] * valid[2:]
    is_moving = (is_known > 0) & (shorter > _STANDING)

    ahead = jnp.where(is_moving, x[:-1] * x[1:] + y[:-1] * y[1:], 1)
    left = jnp.where(is_moving, x[:-1] * y[1:] - y[:-1] * x[1:], 0)
    turn = barrier(jnp.arctan2(left, ahead))
    turn = jnp.where(abs(turn) > _REVERSAL, turn - math.pi * jnp.sign(turn), turn)
    most = _SHARPEST_CURVATURE * root(jnp.where(is_moving, shorter, 0))
    turn = jnp.clip(turn, -most, most)

    def at_both_ends(by_corner: jax.Array) -> jax.Array:
        padded = jnp.pad(by_corner, ((2, 1), (0, 0)))
        return padded[:-1] + padded[1:]

    return jnp.cumsum(at_both_ends(turn) / jnp.maximum(at_both_ends(is_known), 1), 0)

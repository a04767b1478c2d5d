"""Simple manoeuvres to start the search from. A gradient cannot choose which side to pass on, or see through a car."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from planners._mpc.dynamics import HEADING, SPEED, Dynamics, X, Y
from planners._mpc.path import Window

# Metres to the left of the path.
_OFFSETS = (0.0, 1.2, -1.2, 3.5, -3.5)
# In m/s². NaN stands for going to the target speed; the last is more than any vehicle can brake.
_ACCELERATIONS = (np.nan, 2.0, -2.5, -20.0)
# The last manoeuvre, whose offset is NaN, brakes in full without changing its place on the road.
OFFSETS, ACCELERATIONS = np.array([*itertools.product(_OFFSETS, _ACCELERATIONS), (np.nan, -20.0)]).T


def manoeuvres(
    dynamics: Dynamics, state: jax.Array, window: Window, target_speed: jax.Array, width: jax.Array, dt: float
) -> jax.Array:
    """Controls [manoeuvres, steps, controls]."""
    _, present_offset = window.locate(state[X], state[Y])

    def drive(wanted_offset: jax.Array, acceleration: jax.Array) -> jax.Array:
        def advance(state: jax.Array, speed: jax.Array) -> tuple[jax.Array, jax.Array]:
            path, offset = window.locate(state[X], state[Y])
            wanted = jnp.clip(wanted_offset, width / 2 + 0.3 - path.right, path.left - width / 2 - 0.3)
            wanted = jnp.where(jnp.isnan(wanted_offset), present_offset, wanted)
            # Pure pursuit, on top of the path's own bend: curvature = gain · sin(bearing) / look_ahead.
            look_ahead = 3.0 + 0.8 * state[SPEED]
            bearing = jnp.arctan((wanted - offset) / look_ahead) + path.heading - state[HEADING]
            curvature = path.curvature + 2.2 * jnp.sin(bearing) / look_ahead
            wanted_acceleration = jnp.where(jnp.isnan(acceleration), speed - state[SPEED], acceleration)
            control = dynamics.limit(state, dynamics.control_for(state, wanted_acceleration, curvature, dt), dt)
            return dynamics.step(state, control, dt), control

        return jax.lax.scan(advance, state, target_speed)[1]

    return jax.vmap(drive)(jnp.asarray(OFFSETS, state.dtype), jnp.asarray(ACCELERATIONS, state.dtype))

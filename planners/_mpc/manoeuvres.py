"""Simple manoeuvres to start the search from.

A gradient cannot choose which side to pass on, or see through a car.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from planners._mpc.dynamics import HEADING, SPEED, X, Y
from planners._mpc.problem import Problem

# Metres to the left of the path.
_OFFSETS = (0.0, 1.2, -1.2, 3.5, -3.5)
# In m/s². NaN stands for going to the target speed; the last is more than any vehicle can brake.
_ACCELERATIONS = (np.nan, 2.0, -2.5, -20.0)
# On the path there are more, and some first hold back for so many seconds. The last, whose offset
# is NaN, brakes in full without changing its place on the road.
_TIMED = (0, -5, 0), (0, 5, 0), (0, 5, 0.7), (0, 5, 1.4), (np.nan, -20, 0)
_MANOEUVRES = [*itertools.product(_OFFSETS, _ACCELERATIONS, [0]), *_TIMED]
# In m/s², while it holds back. In a bend it goes at most so many times the comfortable speed.
_HOLDING_BACK = -3.0
_HASTE_IN_BENDS = 1.4


def manoeuvres(problem: Problem) -> jax.Array:
    """Controls [manoeuvres, steps, controls]."""
    dynamics = problem._dynamics
    state = problem.state
    window = problem._window
    dt = problem._dt
    steps = dt * jnp.arange(len(problem.target_speed)), problem.target_speed
    present_offset = window.locate(state[X], state[Y])[1]
    inset = problem._ego.width / 2 + 0.3

    def drive(wanted_offset: jax.Array, acceleration: jax.Array, wait: jax.Array) -> jax.Array:
        def advance(state: jax.Array, step: tuple) -> tuple[jax.Array, jax.Array]:
            time, speed = step
            path, offset = window.locate(state[X], state[Y])
            wanted = jnp.clip(wanted_offset, inset - path.right, path.left - inset)
            wanted = jnp.where(jnp.isnan(wanted_offset), present_offset, wanted)
            # Pure pursuit, on top of the path's own bend: curvature = gain · sin(bearing) /
            # look_ahead.
            look_ahead = 3.0 + 0.8 * state[SPEED]
            bearing = jnp.arctan((wanted - offset) / look_ahead) + path.heading - state[HEADING]
            curvature = path.curvature + 2.2 * jnp.sin(bearing) / look_ahead
            push = jnp.where(jnp.isnan(acceleration), speed - state[SPEED], acceleration)
            push = jnp.minimum(push, 3 * (_HASTE_IN_BENDS * path.bend_speed - state[SPEED]))
            control = dynamics.control_for(
                state, jnp.where(time < wait, _HOLDING_BACK, push), curvature, dt
            )
            control = dynamics.limit(state, control, dt)
            return dynamics.step(state, control, dt), control

        return jax.lax.scan(advance, state, steps)[1]

    return jax.vmap(drive)(*jnp.asarray(_MANOEUVRES, state.dtype).T)

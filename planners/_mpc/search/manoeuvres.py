"""Simple manoeuvres to start the search from.

A gradient cannot choose which side to pass on, or see through a car.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from planners._mpc.objective.ride import lanes_at
from planners._mpc.problem.dynamics import FULL_BRAKING, HEADING, SPEED, X, Y
from planners._mpc.problem.problem import Problem
from planners._mpc.problem.road import NO_LANE, Window


class _Manoeuvre(NamedTuple):
    offset: Any = 0.0  # in metres to the left of the path
    acceleration: Any = 0.0  # in m/s²
    wait: Any = 0.0  # the seconds for which it first holds back
    delay: Any = 0.0  # the seconds for which it first stays where it is on the road
    cruises: Any = False  # it goes to the target speed, whatever its acceleration


def _combined(offsets: tuple[float, ...], *paces: _Manoeuvre) -> list[_Manoeuvre]:
    return [pace._replace(offset=offset) for offset in offsets for pace in paces]


# In metres. With lanes, an offset of this size stands for the next one.
_NEXT_LANE = 3.5
_CRUISE = _Manoeuvre(cruises=True)
_HURRY = _Manoeuvre(acceleration=2.0)
_EASE_OFF = _Manoeuvre(acceleration=-1.0)
_BRAKE = _Manoeuvre(acceleration=-2.5)
_STOP = _Manoeuvre(acceleration=-FULL_BRAKING)
_DASH = _Manoeuvre(acceleration=5.0)
_MANOEUVRES = (
    # On the path, beside it, and in the next lane.
    *_combined((0.0, 1.2, -1.2, _NEXT_LANE, -_NEXT_LANE), _CRUISE, _HURRY, _BRAKE),
    *_combined((0.0, _NEXT_LANE, -_NEXT_LANE), _STOP),
    # Pulling out once someone has gone by.
    *_combined(
        (_NEXT_LANE, -_NEXT_LANE), _CRUISE._replace(delay=1.5), _EASE_OFF._replace(delay=1.5)
    ),
    # Finding a gap in crossing traffic.
    *_combined((0.0,), _EASE_OFF, _Manoeuvre(acceleration=-5.0)),
    *_combined((0.0,), _DASH, _DASH._replace(wait=0.7), _DASH._replace(wait=1.4)),
    _STOP._replace(delay=np.inf),
)
# The place of the last one among them.
EMERGENCY_STOP = -1

# A replan takes the next of these factors on the offsets and the accelerations, in turn. A drive
# thus tries manoeuvres in between, at no cost. Full braking is never scaled.
_VARIATIONS = np.array([(1.0, 1.0), (0.65, 0.5), (1.0, 0.5), (0.65, 1.0)])

# In m/s², while it holds back.
_HOLDING_BACK = -3.0
# In a bend it goes at most so many times the comfortable speed, and sheds any more at this rate
# for each second.
_HASTE_IN_BENDS = 1.4
_SLOWING_FOR_BENDS = 3.0
# In metres, between the body and the road's edge.
_EDGE_GAP = 0.3
# Pure pursuit looks ahead by these metres and seconds, and steers with this gain.
_LOOK_AHEAD = 3.0
_LOOK_AHEAD_TIME = 0.8
_PURSUIT_GAIN = 2.2


def _among_lanes(
    middles: jax.Array, present_offset: jax.Array, usual: np.ndarray, varied: jax.Array
) -> jax.Array:
    """[manoeuvres] Their offsets, counted from the ego's lane and not from the line."""
    own = middles[abs(middles - present_offset).argmin()]
    to_lanes = jnp.sign(usual)[:, None] * (middles - own)
    to_next = jnp.where((to_lanes > _NEXT_LANE / 2) & (middles < NO_LANE), to_lanes, NO_LANE).min(1)
    changes_lane = (abs(usual) == _NEXT_LANE) & (to_next < NO_LANE)
    return own + jnp.where(changes_lane, jnp.sign(usual) * to_next, varied)


def manoeuvres(problem: Problem) -> jax.Array:
    """Controls [manoeuvres, steps, control size]."""
    dynamics = problem._dynamics
    window = problem._road.window
    dt = problem._dt
    times = dt * jnp.arange(len(problem.target_speed))

    def locate(state: jax.Array, time: Any) -> tuple[Window, jax.Array]:
        expected = window.expected_progress(problem.state[SPEED], state[SPEED], time)
        return window.locate(state[X], state[Y], state[HEADING], expected)

    present, present_offset = locate(problem.state, 0.0)
    inset = problem._ego.width / 2 + _EDGE_GAP

    def drive(manoeuvre: _Manoeuvre) -> jax.Array:
        def advance(state: jax.Array, step: tuple) -> tuple[jax.Array, jax.Array]:
            time, target_speed = step
            speed = state[SPEED]
            path, offset = locate(state, time)

            wanted = jnp.clip(manoeuvre.offset, inset - path.right, path.left - inset)
            wanted = jnp.where(time < manoeuvre.delay, present_offset, wanted)
            look_ahead = _LOOK_AHEAD + _LOOK_AHEAD_TIME * speed
            bearing = jnp.arctan((wanted - offset) / look_ahead) + path.heading - state[HEADING]
            curvature = path.curvature + _PURSUIT_GAIN * jnp.sin(bearing) / look_ahead

            push = jnp.where(manoeuvre.cruises, target_speed - speed, manoeuvre.acceleration)
            spare_speed = _HASTE_IN_BENDS * path.bend_speed - speed
            push = jnp.minimum(push, _SLOWING_FOR_BENDS * spare_speed)
            push = jnp.where(time < manoeuvre.wait, _HOLDING_BACK, push)

            control = dynamics.limit(state, dynamics.control_for(state, push, curvature, dt), dt)
            return dynamics.step(state, control, dt), control

        _, controls = jax.lax.scan(advance, problem.state, (times, problem.target_speed))
        return controls

    stacked = _Manoeuvre(*(np.array(field) for field in zip(*_MANOEUVRES, strict=True)))
    wider, brisker = jnp.asarray(_VARIATIONS)[problem._previous.plans % len(_VARIATIONS)]
    is_full_braking = stacked.acceleration == -FULL_BRAKING
    varied = stacked._replace(
        offset=wider * stacked.offset,
        acceleration=jnp.where(is_full_braking, 1, brisker) * stacked.acceleration,
    )
    if problem._ride is not None:
        middles = lanes_at(problem, present.progress)
        offsets = _among_lanes(middles, present_offset, stacked.offset, varied.offset)
        varied = varied._replace(offset=offsets)
    return jax.vmap(drive)(varied)

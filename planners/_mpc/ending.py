"""A plan must not end where a crash is unavoidable.

This is judged along the path, where each forecast ends.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from planners._mpc.costs import Rollout
from planners._mpc.dynamics import HEADING, POSITION, SPEED, X, Y
from planners._mpc.forecast import Slots
from planners._mpc.path import Path
from planners._mpc.problem import Problem
from planners._mpc.rows import IDLE, merged

# Metres to keep, both behind and beside a road user.
GAP = 0.3
# The ego waits this far behind a standing road user that it could pass, so that it can pull out
# later.
_ROOM_TO_PULL_OUT = 4.0
_ROOM_TO_PASS = 1.0
_STANDING_SPEED = 0.2
_WILLING_SPEED = 3.0
# A road user's sideways motion is carried on for at most this many seconds.
_LONGEST_DRIFT = 2.0
# At its end, a plan counts on this much of the hardest braking.
_BRAKING_RESERVE = 0.7
# A lack of escape costs weight · lack² up to the knee, in metres. Beyond, it grows linearly.
_END_WEIGHT = 300.0
_KNEE = 0.5
# A mode of this weight counts in full, and can trap a plan. One of a tenth of it counts for a
# hundredth.
_LIKELY = 0.3
# So many modes share one residual, which keeps a step's equations few.
_ROWS = 8


class Parting(NamedTuple):
    """[slots] Each road user at its last valid step, in the path's coordinates.

    Reaches include the ego's body.
    """

    step: Any
    progress: Any
    offset: Any
    speed_along: Any
    speed_across: Any
    reach_along: Any
    reach_across: Any
    room: Any  # to leave as well, when stopping short
    fits_left: Any
    fits_right: Any


def feet_of(slots: Slots, origin: np.ndarray, path: Path) -> tuple[np.ndarray, ...]:
    """[slots] Each forecast's last step, and the path nearest to it there.

    Of the path, that is the x, y, heading, progress, left and right.
    """
    step = slots.valid.shape[1] - 1 - slots.valid[:, ::-1].argmax(1)
    count = slots.valid.any(1).sum()
    places = slots.mean[np.arange(count), step[:count]][:, POSITION] + origin
    nearest = np.zeros(len(step), int)
    nearest[:count] = [((path.points - place) ** 2).sum(1).argmin() for place in places]
    columns = *(path.points - origin).T, path.heading, path.progress, path.left, path.right
    return step, *(column[nearest] for column in columns)


def _partings(problem: Problem) -> Parting:
    slots = problem.forecasts
    step, x, y, heading, progress, left, right = problem._feet
    last = slots.mean[np.arange(len(step)), step]
    x = last[:, X] - x
    y = last[:, Y] - y
    turn = last[:, HEADING] - heading
    progress += jnp.cos(heading) * x + jnp.sin(heading) * y
    offset = jnp.cos(heading) * y - jnp.sin(heading) * x
    cos = jnp.cos(turn)
    sin = jnp.sin(turn)
    length = problem._ego.length
    width = problem._ego.width
    along = (length + slots.length * abs(cos) + slots.width * abs(sin)) / 2
    across = (width + slots.length * abs(sin) + slots.width * abs(cos)) / 2

    spare = jnp.stack([left - offset, right + offset]) - across - width / 2
    can_be_passed = spare.max(0) > _ROOM_TO_PASS
    stands = abs(slots.mean[..., SPEED]).max(1) < _STANDING_SPEED
    room = _ROOM_TO_PULL_OUT * (
        stands & can_be_passed & (problem.target_speed[-1] > _WILLING_SPEED)
    )
    speed = last[:, SPEED]
    return Parting(
        step,
        progress,
        offset,
        speed * cos,
        speed * sin,
        along + GAP,
        across + GAP,
        room,
        *(spare > 0),
    )


def _lack_of_escape(
    parting: Parting, braking: Any, progress: Any, offset: Any, speed: Any
) -> jax.Array:
    """In metres.

    It is negative if the ego is ahead of the road user, could stop short of it, or would pass it
    by.
    """
    ahead = parting.progress - progress
    closing = jnp.maximum(speed - parting.speed_along, 0)
    # Braking ends at the other's speed, or at rest if it is oncoming.
    seconds = jnp.minimum(closing, speed) / braking
    stops_short = (
        ahead - parting.reach_along - parting.room - seconds * (closing - braking * seconds / 2)
    )

    meets, parts = (
        jnp.clip((ahead + side * parting.reach_along) / (closing + 0.1), 0, _LONGEST_DRIFT)
        for side in (-1, 1)
    )
    drift = parting.speed_across * (meets + parts) / 2
    to_left = offset - parting.offset - drift
    passes_by = (
        abs(to_left) - parting.reach_across - abs(parting.speed_across) * (parts - meets) / 2
    )
    # The gradient must not lead to a side on which the road has no room.
    fits = (
        jnp.where(to_left > 0, parting.fits_left, parting.fits_right)
        | (abs(drift) > GAP)
        | (passes_by > -GAP)
    )
    passes_by = jnp.where(fits, passes_by, stops_short)
    return jnp.where(ahead > 0, -jnp.maximum(stops_short, passes_by), ahead - parting.reach_along)


def _braking(problem: Problem) -> jax.Array:
    """In m/s²."""
    dynamics = problem._dynamics
    dt = problem._dt
    moving = jnp.zeros_like(problem.state).at[SPEED].set(20 * dt)
    stopping = dynamics.limit(
        moving, dynamics.control_for(moving, jnp.asarray(-20.0), jnp.zeros(()), dt), dt
    )
    return jnp.clip(
        _BRAKING_RESERVE * (moving[SPEED] - dynamics.step(moving, stopping, dt)[SPEED]) / dt,
        0.1,
        6.0,
    )


def end_of_plan(problem: Problem, rollout: Rollout) -> tuple[jax.Array, jax.Array]:
    """Residuals for a lack of escape, and by how many metres the plan is trapped.

    The latter is with no gap and no room.
    """
    if problem._feet is None:
        return jnp.full(1, IDLE), jnp.asarray(IDLE)
    parting = _partings(problem)
    braking = _braking(problem)
    weight = problem.forecasts.weight
    last = [
        each[parting.step] for each in (rollout.progress, rollout.offset, rollout.states[:, SPEED])
    ]
    within: Any = problem._constraint
    lack = _lack_of_escape(parting, braking, *last)
    matters = weight > (0 if within.limits_risk else within.budget.probability)
    lack = jnp.where(lack > _KNEE, jnp.sqrt(_KNEE * (2 * jnp.maximum(lack, _KNEE) - _KNEE)), lack)
    lack = jnp.where(matters, _END_WEIGHT**0.5 * jnp.minimum(weight / _LIKELY, 1) * lack, IDLE)
    trapped = _lack_of_escape(parting._replace(room=0), braking, *last) - GAP
    return merged(lack.reshape(_ROWS, -1)), jnp.where(
        matters & (weight > _LIKELY), trapped, IDLE
    ).max()

"""A plan must not end where a crash is unavoidable.

This is judged along the path, where each forecast ends.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from planners._mpc.objective.harm import is_following
from planners._mpc.objective.hinges import IDLE, linear_beyond, merged
from planners._mpc.problem.costs import Rollout
from planners._mpc.problem.dynamics import FULL_BRAKING, HEADING, SPEED, X, Y
from planners._mpc.problem.problem import Problem

# Metres to keep, both behind and beside a road user.
_GAP = 0.3
# The ego waits this far behind a standing road user that it could pass, so that it can pull out
# later.
_ROOM_TO_PULL_OUT = 4.0
# The metres of road that passing needs beyond the ego's width.
_ROOM_TO_PASS = 1.0
# In m/s. The other stands below the first; the ego wants to pass above the second.
_STANDING_SPEED = 0.2
_WILLING_SPEED = 3.0
# A road user's sideways motion is carried on for at most this many seconds.
_LONGEST_DRIFT = 2.0
# In m/s, added to a closing speed so that the time to meet is finite.
_CREEP = 0.1
# At its end, a plan counts on this much of the hardest braking, within this range in m/s².
_BRAKING_RESERVE = 0.7
_BRAKING_RANGE = (0.1, 6.0)
# A lack of escape costs weight · lack² up to the knee, in metres. Beyond, it grows linearly.
_END_WEIGHT = 300.0
_KNEE = 0.5
# A mode of this weight counts in full, and can trap a plan. One of a tenth of it counts for a
# hundredth.
_LIKELY = 0.3
# So many modes share one hinge, which keeps a step's equations few.
_MODES_TO_A_HINGE = 8
# The search steers by so many modes. The check sees all.
_MODES_FOR_THE_SEARCH = 64


class Parting(NamedTuple):
    """[rows] Each road user at its last valid step, in the path's coordinates.

    Reaches include the ego's body.
    """

    step: Any
    weight: Any
    progress: Any
    offset: Any
    speed_along: Any
    speed_across: Any
    reach_along: Any
    reach_across: Any
    room: Any  # to leave as well, when stopping short
    fits_left: Any
    fits_right: Any


class Ending(NamedTuple):
    lack_of_escape: jax.Array  # hinges
    lack_without_room: jax.Array  # the same without the room to pull out, which only comfort wants


def partings_of(problem: Problem) -> Parting:
    """Of all rows, with those first that a plan's end may meet."""
    table = problem.forecasts
    rows, steps = table.valid.shape
    step = jnp.where(table.valid, np.arange(steps), 0).max(1)
    last = table.mean[np.arange(rows), step]
    outlook = problem._road.outlook
    speed = problem.state[SPEED]
    expected = outlook.expected_progress(speed, speed, problem._dt * (step + 1))
    foot, offset = outlook.locate(last[:, X], last[:, Y], None, expected)

    cos = jnp.cos(last[:, HEADING] - foot.heading)
    sin = jnp.sin(last[:, HEADING] - foot.heading)
    ego = problem._ego
    along = (ego.length + table.length * abs(cos) + table.width * abs(sin)) / 2
    across = (ego.width + table.length * abs(sin) + table.width * abs(cos)) / 2

    spare_left = foot.left - offset - across - ego.width / 2
    spare_right = foot.right + offset - across - ego.width / 2
    can_be_passed = jnp.maximum(spare_left, spare_right) > _ROOM_TO_PASS
    stands = abs(table.mean[..., SPEED]).max(1) < _STANDING_SPEED
    wants_to_go_on = problem.target_speed[-1] > _WILLING_SPEED
    # A follower that is forecast to drive on through the ego is not then someone in its way.
    weight = jnp.where(is_following(problem, table) | ~table.valid.any(1), 0, table.weight)
    parting = Parting(
        step=step,
        weight=weight,
        progress=foot.progress,
        offset=offset,
        speed_along=last[:, SPEED] * cos,
        speed_across=last[:, SPEED] * sin,
        reach_along=along + _GAP,
        reach_across=across + _GAP,
        room=_ROOM_TO_PULL_OUT * (stands & can_be_passed & wants_to_go_on),
        fits_left=spare_left > 0,
        fits_right=spare_right > 0,
    )
    off_road = jnp.maximum(offset - foot.left, -offset - foot.right)
    is_in_the_way = (off_road < across) & (foot.progress > outlook.start)
    # Within a rank, the table's own order is kept, from the nearest on.
    order = jnp.argsort(jnp.where(_matters(problem, weight), jnp.where(is_in_the_way, 0, 1), 2))
    return jax.tree.map(lambda field: field[order], parting)


def _matters(problem: Problem, weight: jax.Array) -> jax.Array:
    return weight > jnp.minimum(problem._limit.tolerated_weight(), _LIKELY)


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
        jnp.clip((ahead + side * parting.reach_along) / (closing + _CREEP), 0, _LONGEST_DRIFT)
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
        | (abs(drift) > _GAP)
        | (passes_by > -_GAP)
    )
    passes_by = jnp.where(fits, passes_by, stops_short)
    return jnp.where(ahead > 0, -jnp.maximum(stops_short, passes_by), ahead - parting.reach_along)


def _braking(problem: Problem) -> jax.Array:
    """In m/s². The dynamics are asked for more than any vehicle can brake."""
    dynamics = problem._dynamics
    dt = problem._dt
    moving = jnp.zeros_like(problem.state).at[SPEED].set(FULL_BRAKING * dt)
    asked = dynamics.control_for(moving, jnp.asarray(-FULL_BRAKING), jnp.zeros(()), dt)
    slower = dynamics.step(moving, dynamics.limit(moving, asked, dt), dt)
    hardest = (moving[SPEED] - slower[SPEED]) / dt
    return jnp.clip(_BRAKING_RESERVE * hardest, *_BRAKING_RANGE)


def _lack_for(
    problem: Problem, parting: Parting, progress: jax.Array, offset: jax.Array, ahead: jax.Array
) -> jax.Array:
    """[rows] From the ego's values at each step."""
    step = parting.step
    speed = ahead[step, SPEED]
    return _lack_of_escape(parting, _braking(problem), progress[step], offset[step], speed)


def end_of_plan(problem: Problem, rollout: Rollout) -> Ending:
    if problem._partings is None:
        return Ending(jnp.full(1, IDLE), jnp.full(1, IDLE))
    parting = jax.tree.map(lambda field: field[:_MODES_FOR_THE_SEARCH], problem._partings)

    def hinges_for(parting: Parting) -> jax.Array:
        metres = _lack_for(problem, parting, rollout.progress, rollout.offset, rollout.states)
        softened = linear_beyond(_KNEE, metres)
        hinges = _END_WEIGHT**0.5 * jnp.minimum(parting.weight / _LIKELY, 1) * softened
        hinges = jnp.where(_matters(problem, parting.weight), hinges, IDLE)
        return merged(hinges.reshape(_MODES_TO_A_HINGE, -1))

    return Ending(hinges_for(parting), hinges_for(parting._replace(room=0)))


def is_trapped(
    problem: Problem, progress: jax.Array, offset: jax.Array, ahead: jax.Array
) -> jax.Array:
    """Whether a crash with any likely mode would follow, for the states after the present one."""
    parting = problem._partings
    if parting is None:
        return jnp.zeros((), bool)
    metres = _lack_for(problem, parting._replace(room=0), progress, offset, ahead)
    # Only the bodies themselves can trap a plan, and not the gap that it should leave.
    return ((metres > _GAP) & (parting.weight > _LIKELY)).any()

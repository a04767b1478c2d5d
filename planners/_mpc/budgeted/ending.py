"""A plan must not end where a crash is unavoidable. This is judged along the path, where each forecast ends."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from planners._mpc.dynamics import HEADING, POSITION, SPEED
from planners._mpc.forecast import Slots
from planners._mpc.path import Path
from planners._mpc.problem import Problem

# Metres to keep, both behind and beside a road user.
GAP = 0.3
# The ego waits this far behind a standing road user that it could pass, so that it can pull out later.
_ROOM_TO_PULL_OUT = 4.0
_ROOM_TO_PASS, _STANDING_SPEED, _WILLING_SPEED = 1.0, 0.2, 3.0
# A road user's sideways motion is carried on for at most this many seconds.
_LONGEST_DRIFT = 2.0


class Parting(NamedTuple):
    """[slots] Each road user at its last valid step, in the path's coordinates. Reaches include the ego's body."""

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


def partings(slots: Slots, problem: Problem, path: Path) -> Parting:
    step = slots.valid.shape[1] - 1 - slots.valid[:, ::-1].argmax(1)
    last = slots.mean[np.arange(len(step)), step]
    progress, offset = np.transpose([path.locate(*place) for place in last[:, POSITION] + problem.origin])
    turn = last[:, HEADING] - np.interp(progress, path.progress, path.heading)
    cos, sin, length, width = np.cos(turn), np.sin(turn), float(problem.ego.length), float(problem.ego.width)
    along = (length + slots.length * abs(cos) + slots.width * abs(sin)) / 2
    across = (width + slots.length * abs(sin) + slots.width * abs(cos)) / 2

    left, right = (np.interp(progress, path.progress, edge) for edge in (path.left, path.right))
    spare = np.stack([left - offset, right + offset]) - across - width / 2
    can_be_passed = spare.max(0) > _ROOM_TO_PASS
    stands = abs(slots.mean[..., SPEED]).max(1) < _STANDING_SPEED
    room = _ROOM_TO_PULL_OUT * (stands & can_be_passed & (problem.target_speed[-1] > _WILLING_SPEED))
    speed = last[:, SPEED]
    return Parting(step, progress, offset, speed * cos, speed * sin, along + GAP, across + GAP, room, *(spare > 0))


def lack_of_escape(parting: Parting, braking: Any, progress: Any, offset: Any, speed: Any) -> jax.Array:
    """In metres. It is negative if the ego is ahead of the road user, could stop short of it, or would pass it by."""
    ahead = parting.progress - progress
    closing = jnp.maximum(speed - parting.speed_along, 0)
    # Braking ends at the other's speed, or at rest if it is oncoming.
    seconds = jnp.minimum(closing, speed) / braking
    stops_short = ahead - parting.reach_along - parting.room - seconds * (closing - braking * seconds / 2)

    meets, parts = (
        jnp.clip((ahead + side * parting.reach_along) / (closing + 0.1), 0, _LONGEST_DRIFT) for side in (-1, 1)
    )
    drift = parting.speed_across * (meets + parts) / 2
    to_left = offset - parting.offset - drift
    passes_by = abs(to_left) - parting.reach_across - abs(parting.speed_across) * (parts - meets) / 2
    # The gradient must not lead to a side on which the road has no room.
    fits = jnp.where(to_left > 0, parting.fits_left, parting.fits_right) | (abs(drift) > GAP) | (passes_by > -GAP)
    passes_by = jnp.where(fits, passes_by, stops_short)
    return jnp.where(ahead > 0, -jnp.maximum(stops_short, passes_by), ahead - parting.reach_along)

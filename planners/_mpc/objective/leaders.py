"""The traffic ahead along the path: whom to keep a time gap to, and whether the ego may pass."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from planners._mpc.problem.dynamics import HEADING, SPEED, X, Y, wrapped
from planners._mpc.problem.problem import Problem
from planners._mpc.problem.road import Window
from planners._mpc.problem.table import Table

# The nearest so many road users, of those who are ahead.
_MOST_LEADERS = 16
# In metres. Who is no further behind may soon be ahead.
_LEVEL = 5.0
# Someone faces the ego if the cosine of the angle between their headings is below this.
_FACING = -0.5
# Someone goes the path's way in full from the second cosine on, and not at all below the first.
_SAME_WAY = (0.5, 0.8)
# In metres. The two are in line while the gap between their sides is under this: for someone who
# stands, and so is passed closely, and from the third number of m/s on.
_BESIDE_STANDING = -0.1
_BESIDE_MOVING = 0.5
_MOVING = 8.0
# In metres. Those in a queue are this near the line; parked cars stand further aside.
_IN_THE_MIDDLE = 0.7
# In metres. A gap between two that is shorter than this is none to get back into.
_NO_ROOM_BETWEEN = 15.0
_QUEUE_IN_SIGHT = 60.0
# In seconds, about how long it takes to pass; and in m/s, the least speed at which the ego does.
_PASSING_TIME = 7.0
_PASSING_SPEED = 5.0
# In m/s. Anyone slower counts as standing.
_STANDING = 1.0
# In metres. The ego waits so much further behind someone who stands, if it may pass later.
_ROOM_TO_PULL_OUT = 5.0


class Leaders(NamedTuple):
    """[leaders, steps] Each one's mean over its modes. Reaches include the ego's body."""

    presence: Any  # from 0 to 1: that it is there, and goes the path's way
    progress: Any
    offset: Any
    reach_along: Any
    reach_across: Any
    room: Any  # to leave on top of the time gap
    must_not_pass: Any  # [] by an oncoming lane


def _shares(problem: Problem, table: Table, *, is_oncoming: bool) -> jax.Array:
    """[road users, rows] The weights of the modes of the nearest ahead, who head one way."""
    heading = problem.state[HEADING]
    first = jax.lax.stop_gradient(table.mean[:, 0])
    ahead = jnp.cos(heading) * first[:, X] + jnp.sin(heading) * first[:, Y]
    faces_ego = jnp.cos(first[:, HEADING] - heading) < _FACING
    counts = table.valid[:, 0] & (ahead > -_LEVEL) & (faces_ego == is_oncoming)
    distance = jnp.where(counts, jnp.hypot(first[:, X], first[:, Y]), jnp.inf)
    by_owner = jnp.full_like(distance, jnp.inf).at[table.owner].min(distance)
    nearness, owners = jax.lax.top_k(-by_owner, _MOST_LEADERS)
    is_own = (table.owner == owners[:, None]) & jnp.isfinite(nearness)[:, None]
    return jnp.where(is_own, table.weight, 0)


def _on_path(problem: Problem, x: jax.Array, y: jax.Array) -> tuple[Window, jax.Array]:
    outlook = problem._road.outlook
    return outlook.locate(x, y, None, outlook.start + jax.lax.stop_gradient(jnp.hypot(x, y)))


def _is_anyone_coming(problem: Problem) -> jax.Array:
    """Before the ego could have passed. That is further ahead than a plan looks."""
    table = problem.forecasts
    shares = _shares(problem, table, is_oncoming=True)
    now = table.mean[shares.argmax(1), 0]
    foot, offset = _on_path(problem, now[:, X], now[:, Y])
    speed = -now[:, SPEED] * jnp.cos(now[:, HEADING] - foot.heading)
    closing = speed + jnp.maximum(problem.state[SPEED], _PASSING_SPEED)
    is_near = foot.progress - problem._road.outlook.start < _PASSING_TIME * closing
    is_on_road = (offset < foot.left) & (-offset < foot.right)
    return (shares.any(1) & (speed > _STANDING) & is_near & is_on_road).any()


def _is_a_queue(problem: Problem, leaders: Leaders) -> jax.Array:
    """One that is passed has no gap in which to get back."""
    ahead = leaders.progress[:, 0] - problem._road.outlook.start
    is_in_line = (leaders.presence[:, 0] > 0.5) & (abs(leaders.offset[:, 0]) < _IN_THE_MIDDLE)
    is_next = is_in_line & (ahead > 0) & (ahead < _QUEUE_IN_SIGHT)
    apart = ahead - ahead[:, None]
    reach = leaders.reach_along[:, 0] - problem._ego.length / 2
    has_no_room = (apart > 0) & (apart - reach - reach[:, None] < _NO_ROOM_BETWEEN)
    return (is_next[:, None] & is_in_line & has_no_room).any()


def leaders_of(problem: Problem) -> Leaders:
    """The mean moves smoothly from one replan to the next, where the likeliest mode would jump."""
    table = problem.forecasts
    shares = _shares(problem, table, is_oncoming=False)
    weight = jnp.matmul(shares, table.valid.astype(shares.dtype), precision="highest")

    def mean(by_row: jax.Array) -> jax.Array:
        total = jnp.matmul(shares, table.valid * by_row, precision="highest")
        return total / jnp.maximum(weight, 1e-6)

    x, y, speed = (mean(table.mean[..., column]) for column in (X, Y, SPEED))
    # From each leader's first heading, so that no mean is taken across a jump of 2π.
    first_heading = table.mean[shares.argmax(1), 0, HEADING][:, None]
    turn = table.mean[..., HEADING] - table.mean[:, :1, HEADING]
    heading = first_heading + mean(wrapped(turn))

    foot, offset = _on_path(problem, x, y)
    alignment = jnp.cos(heading - foot.heading)
    least, full = _SAME_WAY
    goes_same_way = jnp.clip((alignment - least) / (full - least), 0, 1)
    pace = jnp.clip(speed / _MOVING, 0, 1)
    beside = _BESIDE_STANDING + pace * (_BESIDE_MOVING - _BESIDE_STANDING)
    reach_across = (problem._ego.width + mean(table.width[:, None])) / 2
    spare_road = jnp.maximum(foot.left - offset, foot.right + offset) - reach_across
    stands = jnp.clip(1 - speed[:, :1] / _STANDING, 0, 1)
    leaders = Leaders(
        presence=weight * goes_same_way,
        progress=foot.progress,
        offset=offset,
        reach_along=(problem._ego.length + mean(table.length[:, None])) / 2,
        reach_across=reach_across + beside,
        room=_ROOM_TO_PULL_OUT * stands * (spare_road > problem._ego.width / 2),
        must_not_pass=_is_anyone_coming(problem),
    )
    is_a_queue = _is_a_queue(problem, leaders)
    return leaders._replace(
        # Once the way is free, that room is there to be used.
        room=jnp.where(leaders.must_not_pass & ~is_a_queue, leaders.room, 0),
        must_not_pass=leaders.must_not_pass | is_a_queue,
    )

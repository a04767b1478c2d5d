"""The costs of a `Ride`: lanes, the time gap, smoothness, early braking, bends and passing."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from planners._mpc.objective.hinges import IDLE, merged, weighted
from planners._mpc.problem.dynamics import SPEED
from planners._mpc.problem.problem import Problem
from planners._mpc.problem.road import NO_LANE

if TYPE_CHECKING:
    from planners._mpc.objective.comfort import OnRoad

# In metres. A lane reaches halfway to the next, within this range.
_HALF_LANE_RANGE = (0.1, 2.0)
# In metres, on top of the time gap.
_STANDSTILL_GAP = 1.0
# In metres. Beyond this lack of gap its hinge grows only by the logarithm, so that a car which
# cuts in is not met with hard braking.
_GAP_GIVES_WAY = 4.0
# In metres. Being in line with a leader, and behind it, fade out over about these lengths.
_FADE_ACROSS = 0.2
_FADE_ALONG = 1.0


class InLane(NamedTuple):
    """[steps] An offset from the line, split into three, in metres."""

    from_middle: Any  # of the nearest lane
    beyond_lanes: Any
    lane_offset: Any  # that lane's own; it passes smoothly into the next one's


def lanes_at(problem: Problem, progress: jax.Array) -> jax.Array:
    """[lanes, ...] Their middles, or `NO_LANE`."""
    along = problem._road.window.progress
    last = len(along) - 1
    place = jax.lax.stop_gradient(last * (progress - along[0]) / (along[-1] - along[0]))
    return jnp.asarray(problem._road.lanes)[:, jnp.clip(jnp.round(place), 0, last).astype(int)]


def in_lane(middles: jax.Array, offset: jax.Array) -> InLane:
    leftwards = middles - offset
    to_left = jnp.where(leftwards > 0, leftwards, NO_LANE).min(0)
    to_right = jnp.where(leftwards > 0, NO_LANE, -leftwards).min(0)
    half_lane = jnp.clip((to_left + to_right) / 2, *_HALF_LANE_RANGE)

    from_nearest = jnp.where(to_right < to_left, to_right, -to_left)
    inside = jnp.clip(from_nearest, -half_lane, half_lane)
    # The cube is flat at a lane's middle, so that the pull to the line keeps no one off it.
    return InLane(
        from_middle=inside,
        beyond_lanes=from_nearest - inside,
        lane_offset=offset - from_nearest + inside**3 / half_lane**2,
    )


def lack_of_gap(
    problem: Problem, progress: jax.Array, offset: jax.Array, ahead: jax.Array
) -> jax.Array:
    """[steps] A hinge in metres, for the states after the present one."""
    assert problem._ride is not None
    assert problem._leaders is not None
    leaders = problem._leaders
    lead = leaders.progress - progress
    wanted = problem._ride.time_gap * ahead[:, SPEED] + _STANDSTILL_GAP + leaders.room
    lack = wanted - (lead - leaders.reach_along)
    lack = jnp.where(lack > 0, _GAP_GIVES_WAY * jnp.arcsinh(lack / _GAP_GIVES_WAY), lack)

    overlap = leaders.reach_across - abs(leaders.offset - offset)
    is_in_line = jax.nn.sigmoid(overlap / _FADE_ACROSS)
    is_behind = jax.nn.sigmoid(lead / _FADE_ALONG)
    share = leaders.presence * is_in_line * is_behind
    # One that is out of line lacks nothing, and must not pass for the nearest to doing so.
    counts = (leaders.presence > 0) & ((lack > 0) | (share > 0.5))
    return merged(jnp.where(counts, share * lack, IDLE))


def ride_squares(problem: Problem, lane: InLane, along: jax.Array, across: jax.Array) -> jax.Array:
    """From the accelerations [steps] along the heading and across it."""
    ride = problem._ride
    assert ride is not None
    previous = problem._previous
    jerk = jnp.diff(along, prepend=previous.acceleration[None]) / problem._dt
    lateral_jerk = jnp.diff(across, prepend=previous.lateral_acceleration[None]) / problem._dt
    # Before a first plan, nothing is known of the accelerations.
    is_known = (jnp.arange(len(along)) > 0) | previous.exists
    return weighted(
        (ride.lane_keeping, lane.from_middle),
        (ride.route, lane.lane_offset),
        (ride.jerk, jerk),
        (ride.lateral_jerk, is_known * lateral_jerk),
    )


def ride_hinges(problem: Problem, road: "OnRoad", ahead: jax.Array, along: jax.Array) -> jax.Array:
    """For the states after the present one, and their accelerations along the heading."""
    ride = problem._ride
    assert ride is not None
    assert problem._leaders is not None
    # What the target speed itself asks for is not hard.
    asked = jnp.diff(problem.target_speed, append=problem.target_speed[-1:]) / problem._dt
    return weighted(
        (ride.following, road.lack_of_gap),
        (ride.braking, -along - jnp.maximum(ride.gentle_braking, -asked)),
        (ride.bends, ahead[:, SPEED] - road.bend_speed),
        (ride.no_passing * problem._leaders.must_not_pass, road.in_oncoming_lane),
    )

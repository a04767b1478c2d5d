"""What a plan costs on an empty road, as residuals: squares, and hinges."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from planners._mpc.objective.hinges import linear_beyond, weighted
from planners._mpc.objective.ride import InLane, in_lane, lack_of_gap, lanes_at
from planners._mpc.problem.costs import Rollout, Weights
from planners._mpc.problem.dynamics import HEADING, SPEED, X, Y, wrapped
from planners._mpc.problem.problem import Problem

# Beyond these, in m/s², speeding up, braking and turning cost much more. A quick car uses its
# limits only at need.
_GENTLE_UP = 2.5
_GENTLE_DOWN = 4.0
_GENTLE_ACROSS = 3.0
_HARSH_WEIGHT = 1.5
# For each m² that the body is in an oncoming lane. Much more, and the ego would wait behind a
# parked car for ever.
_ONCOMING_WEIGHT = 0.5
# The same for a plan that ends there at rest. It falls e times for each m/s.
_STRANDED_WEIGHT = 100.0


class OnRoad(NamedTuple):
    """[..., steps] Where each state is on the road. Lengths are in metres."""

    progress: Any
    offset: Any
    heading_error: Any
    bend_speed: Any
    in_oncoming_lane: Any
    # [left or right, front or centre or rear, steps] Past the road's edge; negative inside.
    overhang: Any
    # Only with a `Ride`.
    lane: InLane | None = None
    lack_of_gap: Any = None


def on_road(problem: Problem, ahead: jax.Array) -> OnRoad:
    """For the states [steps, 4] after the present one."""
    half_width = problem._ego.width / 2
    levers = np.array([[0.5], [0.0], [-0.5]]) * problem._ego.length
    heading = ahead[:, HEADING]
    x = ahead[:, X] + levers * jnp.cos(heading)
    y = ahead[:, Y] + levers * jnp.sin(heading)
    window = problem._road.window
    times = problem._dt * np.arange(1, len(ahead) + 1)
    expected = window.expected_progress(problem.state[SPEED], ahead[:, SPEED], times)
    feet, offsets = window.locate(x, y, heading, expected)

    path, offset = jax.tree.map(lambda by_lever: by_lever[1], (feet, offsets))
    beyond_own_lanes = jnp.maximum(offset - path.own_left, -offset - path.own_right)
    road = OnRoad(
        progress=path.progress,
        offset=offset,
        heading_error=wrapped(heading - path.heading),
        bend_speed=path.bend_speed,
        in_oncoming_lane=beyond_own_lanes + half_width,
        overhang=jnp.stack([offsets - feet.left, -offsets - feet.right]) + half_width,
    )
    if problem._ride is None:
        return road
    return road._replace(
        lane=in_lane(lanes_at(problem, path.progress), offset),
        lack_of_gap=lack_of_gap(problem, path.progress, offset, ahead),
    )


def accelerations(states: jax.Array, dt: float) -> tuple[jax.Array, jax.Array]:
    """Along the heading, d(speed)/dt, and across it, speed · d(heading)/dt."""
    along = jnp.diff(states[:, SPEED]) / dt
    across = states[1:, SPEED] * jnp.diff(states[:, HEADING]) / dt
    return along, across


def motion_squares(
    states: jax.Array, effort: jax.Array, last_acceleration: jax.Array, weights: Weights, dt: float
) -> jax.Array:
    """For accelerations, jerk and effort, from the states from the present one on."""
    along, across = accelerations(states, dt)
    return weighted(
        (weights.acceleration, along),
        (weights.lateral_acceleration, across),
        (weights.jerk, jnp.diff(along, prepend=last_acceleration[None]) / dt),
        (weights.jerk, jnp.diff(across) / dt),
        (weights.effort, effort.ravel()),
    )


def _speed_along_path(states: jax.Array, heading_error: jax.Array, dt: float) -> jax.Array:
    """[steps] Of the centre, from how far it moves in each step.

    By the plain speed, a blocked plan would weave to keep moving. By speed · cos(heading error) it
    would still turn, since that swings the centre back against the rear axle.
    """
    path_heading = states[1:, HEADING] - heading_error
    moved = jnp.diff(states, axis=0)
    along = moved[:, X] * jnp.cos(path_heading) + moved[:, Y] * jnp.sin(path_heading)
    # The second term leads from the step's mean speed to that at its end.
    return along / dt + moved[:, SPEED] / 2


def tracking_squares(
    problem: Problem, states: jax.Array, rollout: Rollout, road: OnRoad
) -> jax.Array:
    """For straying from the path and the target speed."""
    weights = problem.weights
    speed = _speed_along_path(states, rollout.heading_error, problem._dt)
    too_fast = speed - jnp.minimum(problem.target_speed, road.bend_speed)
    if problem._ride is not None:
        too_fast = -linear_beyond(problem._ride.hurry, -too_fast)
    return weighted(
        (weights.offset, rollout.offset if road.lane is None else road.lane.beyond_lanes),
        (weights.heading, rollout.heading_error),
        (weights.speed, too_fast),
    )


def discomfort_hinges(problem: Problem, states: jax.Array, road: OnRoad) -> jax.Array:
    """For harsh driving, and for being in an oncoming lane."""
    along, across = accelerations(states, problem._dt)
    # What the target speed itself asks for is not harsh.
    asked = jnp.diff(problem.target_speed, append=problem.target_speed[-1:]) / problem._dt
    too_brisk = along - jnp.maximum(_GENTLE_UP, asked)
    too_abrupt = -along - jnp.maximum(_GENTLE_DOWN, -asked)
    stranded = jnp.exp(-abs(states[-1:, SPEED]) / 2) * road.in_oncoming_lane[-1:]
    return weighted(
        (_HARSH_WEIGHT, jnp.maximum(too_brisk, too_abrupt)),
        (_HARSH_WEIGHT, abs(across) - _GENTLE_ACROSS),
        (_ONCOMING_WEIGHT, road.in_oncoming_lane),
        (_STRANDED_WEIGHT, stranded),
    )

"""Being at a place at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from planners._mpc.costs import CostTerm, Rollout
from planners._mpc.dynamics import HEADING, POSE, SPEED
from planners._mpc.path import Path
from planners._mpc.planner import Planner


class _Quantities(NamedTuple):
    """One value for each quantity that a goal limits."""

    progress: Any
    offset: Any
    speed: Any
    heading_error: Any


_COLUMN = _Quantities(*range(4))
_ANY = (-1e9, 1e9)
# For each m², (m/s)² and rad² outside the goal.
_WEIGHTS = _Quantities(progress=60.0, offset=60.0, speed=30.0, heading_error=3000.0)
# A goal is aimed at this far inside its limits, or at its middle half if that is wider.
_MARGINS = _Quantities(progress=3.0, offset=0.5, speed=1.0, heading_error=0.1)
# The ego lines up with the goal from this many metres before it.
_APPROACH_LENGTH = 6.0
_LINING_UP_WEIGHT = 5.0
# What an approach is chosen from: accelerations in m/s², speeds above cruising in m/s, and steps to arrive at.
_ACCELERATIONS, _FASTER, _TIMES_TRIED = (
    np.array([2.1, 3.0, 5.0, 8.0, 11.0]),
    np.arange(10) ** 1.8,
    7,
)
_SLOWER_THAN_CRUISING = np.array([1.0, 1.3, 2.0])
_SAMPLES = 24
# A plan is counted on for this much of the acceleration of its target speed.
_FOLLOWED = 0.8
_STRAIN_PER_ACCELERATION, _STRAIN_PER_MISS, _STRAIN_IF_LATE, _STRAIN_IF_MISSED = (
    4.0,
    10.0,
    12.0,
    100.0,
)
# In metres or m/s. The limits that are aimed at lie inside the goal's own.
_NEAR_MISS = 0.4
# In seconds.
_LAG = 0.3
# With a budget, each miss counts this many times. The search within bounds has a fixed step, which that would throw.
_FIRM = 3.0


class Goal(NamedTuple):
    """Where the ego should be, and when. Each field is a pair of the lowest and the highest value allowed.

    Attributes:
        steps: The first and the last step of the scene at which the goal may be reached.
        progress: The distance along the path from its first point, in metres.
        offset: The distance to the left of the path, in metres.
        speed: The ego's speed, in m/s.
        heading_error: The ego's heading less the path's, in radians.
    """

    steps: tuple[int, int]
    progress: tuple[float, float] = _ANY
    offset: tuple[float, float] = _ANY
    speed: tuple[float, float] = _ANY
    heading_error: tuple[float, float] = _ANY


def _inner_limits(goal: Goal) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest values to aim at, each packed in the order of `_Quantities`."""
    low, high = np.array(
        _Quantities(goal.progress, goal.offset, goal.speed, goal.heading_error), float
    ).T
    margin = np.minimum(_MARGINS, (high - low) / 4)
    return low + margin, high - margin


def _pseudo_huber(outside: jax.Array) -> jax.Array:
    """weight · outside² close by, and linear far out, so that a far goal cannot outweigh the bounds."""
    return np.array(_WEIGHTS) * (jnp.sqrt(1 + 4 * outside**2) - 1) / 2


def _miss_cost(
    firmness: jax.Array, due_row: jax.Array, low: jax.Array, high: jax.Array, rollout: Rollout
) -> jax.Array:
    values = jnp.stack(
        _Quantities(
            rollout.progress, rollout.offset, rollout.states[:, SPEED], rollout.heading_error
        ),
        -1,
    )
    outside = jax.nn.relu(low - values) + jax.nn.relu(values - high)
    cost, firm = _pseudo_huber(outside), _pseudo_huber(firmness * outside)
    begins, ends = low[_COLUMN.progress], high[_COLUMN.progress]
    # Offset and heading can only change on the move, so they count on the approach too, whenever that is.
    approaching = jax.nn.sigmoid(rollout.progress - begins + _APPROACH_LENGTH) * jax.nn.sigmoid(
        ends - rollout.progress
    )
    lining_up = approaching * (cost[:, _COLUMN.offset] + cost[:, _COLUMN.heading_error]) / len(cost)
    return (
        jnp.where(jnp.arange(len(cost)) == due_row, firm.sum(-1), 0).sum()
        + _LINING_UP_WEIGHT * lining_up.sum()
    )


class Approach(NamedTuple):
    """A way to meet a goal: change to a level speed, hold it, and change to the goal's speed just in time."""

    steps: int  # from now to the goal
    level: float
    acceleration: float
    strain: (
        float  # how far it is from simply cruising, in m/s. It is huge if the goal is out of reach
    )


def _speeds(
    now: float, level: Any, acceleration: Any, due: Any, limits: Any, power: float, times: Any
) -> np.ndarray:
    """At the times ahead, for the goal's lowest and highest speed."""
    low, high = limits
    fastest = np.minimum(now + acceleration * times, np.sqrt(now**2 + 2 * power * times))
    spare = acceleration * np.maximum(due - times, 0)
    wanted = np.clip(level, low - spare, high + spare)
    return np.maximum(np.clip(wanted, now - acceleration * times, fastest), 0)


def best_approach(
    goal: Goal, step: int, state: np.ndarray, path: Path, cruise: float, dt: float, power: float
) -> Approach:
    """`power` limits acceleration · speed."""
    (low, high), (first, last) = (_Quantities(*each) for each in _inner_limits(goal)), goal.steps
    progress, _ = path.locate(*state[POSE])
    # The last part of the goal's time is kept in hand, unless it is needed.
    first, last = max(first - step, 1), max(last - step, 1)
    # In a long window, even samples would all lie far beyond the time that cruising takes.
    cruising = (low.progress - progress) / max(cruise, 0.1) / dt * _SLOWER_THAN_CRUISING + 1
    steps = np.unique(
        np.r_[np.linspace(first, last, _TIMES_TRIED), cruising.clip(first, last)].round()
    )
    lateness = np.maximum(steps - (first + 3 * last) // 4, 0) / (last - first + 1)
    due, acceleration = dt * steps[:, None, None, None], _FOLLOWED * _ACCELERATIONS[:, None, None]
    levels = np.concatenate([np.linspace(0, cruise, 12, endpoint=False), cruise + _FASTER])
    times = due * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    speeds = _speeds(
        state[SPEED], levels[:, None], acceleration, due, (low.speed, high.speed), power, times
    )
    places = progress + np.cumsum(speeds, -1) * due / _SAMPLES
    # Time lost in bends, to first order.
    bend_speed = np.maximum(np.interp(places, path.progress, path._bend_speed), speeds / 2)
    reached = progress + (np.minimum(speeds, bend_speed) * due).mean(-1)
    change = np.maximum(np.maximum(low.speed - state[SPEED], state[SPEED] - high.speed), 0)

    options = []
    for (row, column), reach in zip(
        np.ndindex(reached.shape[:2]), reached.reshape(-1, len(levels)), strict=True
    ):
        aim = np.clip(
            np.clip(np.interp(cruise, levels, reach), low.progress, high.progress),
            reach[0],
            reach[-1],
        )
        # The slope makes the level nearest to cruising win where many reach as far.
        slope = 1e-4 * (levels - cruise)
        level = np.interp(aim, np.maximum.accumulate(reach) + slope, levels)
        miss = max(low.progress - aim, aim - high.progress, 0) + max(
            change - _FOLLOWED * _ACCELERATIONS[column] * steps[row] * dt, 0
        )
        strain = (
            abs(level - cruise)
            + _STRAIN_PER_ACCELERATION * _ACCELERATIONS[column]
            + _STRAIN_PER_MISS * miss
        )
        strain += (
            _STRAIN_IF_MISSED * (miss > _NEAR_MISS)
            + _STRAIN_IF_LATE * lateness[row]
            + 1e-3 * steps[row]
        )
        options.append(
            Approach(int(steps[row]), float(level), float(_ACCELERATIONS[column]), float(strain))
        )
    return min(options, key=lambda option: option.strain)


def is_reached(goal: Goal, step: int, state: np.ndarray, path: Path) -> bool:
    progress, offset = path.locate(*state[POSE])
    turn = np.angle(
        np.exp(1j * (state[HEADING] - np.interp(progress, path.progress, path.heading)))
    )
    values = step, progress, offset, state[SPEED], turn
    return all(low <= value <= high for value, (low, high) in zip(values, goal, strict=True))


def pursue(
    goal: Goal | None, step: int, state: np.ndarray, path: Path, cruise: float, planner: Planner
) -> tuple[Any, CostTerm]:
    """Target speeds over the horizon that meet the goal, and a cost for missing it.

    With no goal, the cost is zero but alike in form, so that it compiles once.
    """
    firmness = 1.0 if planner.budget is None else _FIRM
    if goal is None:
        return cruise, jax.tree_util.Partial(_miss_cost, firmness, -1, *_inner_limits(Goal((0, 0))))
    dt, power, (low, high) = (
        planner.dt,
        getattr(planner.dynamics, "max_power", None) or np.inf,
        _inner_limits(goal),
    )
    approach = best_approach(goal, step, state, path, cruise, dt, power)
    # A plan lags behind its target, so the target sets off from a speed a little ahead.
    lead = approach.acceleration * _LAG
    now = np.clip(approach.level, state[SPEED] - lead, state[SPEED] + lead)
    limits, times = (low[_COLUMN.speed], high[_COLUMN.speed]), dt * np.arange(1, planner.steps + 1)
    speeds = _speeds(
        now, approach.level, approach.acceleration, approach.steps * dt, limits, power, times
    )
    return speeds, jax.tree_util.Partial(_miss_cost, firmness, approach.steps - 1, low, high)

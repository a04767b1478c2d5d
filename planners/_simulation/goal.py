"""Being at a place at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from planners._mpc.planner import Planner
from planners._mpc.problem.costs import CostTerm, Rollout
from planners._mpc.problem.dynamics import SPEED
from planners._mpc.problem.path import Path
from planners._simulation.approach import Aim, Approach, easiest_approach, speed_profile
from planners._simulation.place import Place

_COLUMN = Place(progress=0, offset=1, speed=2, heading_error=3)
_ANY = (-1e9, 1e9)
# For each m², (m/s)² and rad² outside the goal.
_WEIGHTS = Place(progress=60.0, offset=60.0, speed=30.0, heading_error=3000.0)
# A goal is aimed at this far inside its limits, or at its middle half if that is wider.
_MARGINS = Place(progress=3.0, offset=0.5, speed=1.0, heading_error=0.1)
# The ego lines up with the goal from this many metres before it.
_APPROACH_LENGTH = 6.0
_LINING_UP_WEIGHT = 5.0
# In seconds, by which a plan lags behind its target speed.
_LAG = 0.3
# With a budget, each miss counts this many times. The search within bounds has a fixed step, which
# that would throw.
_FIRM = 3.0
# No row of a plan has this index, so no miss is ever due there.
_NEVER = -1


class Goal(NamedTuple):
    """Where the ego should be, and when.

    Each field is a pair of the lowest and the highest value allowed.

    Attributes:
        steps: The first and the last step of the scene at which the goal may be reached.
        progress: The distance along the path from its first point, in metres. On a ring it counts
            on from lap to lap, and a goal that lies behind the start is met on the next lap.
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
    """The lowest and the highest values to aim at, each packed in the order of `Place`."""
    limits = Place(goal.progress, goal.offset, goal.speed, goal.heading_error)
    low, high = np.array(limits, float).T
    margin = np.minimum(_MARGINS, (high - low) / 4)
    return low + margin, high - margin


def _pseudo_huber(outside: jax.Array) -> jax.Array:
    """weight · outside² close by, and linear far out, so a far goal cannot outweigh the bounds."""
    return np.array(_WEIGHTS) * (jnp.sqrt(1 + 4 * outside**2) - 1) / 2


def _miss_cost(
    firmness: jax.Array, due_row: jax.Array, low: jax.Array, high: jax.Array, rollout: Rollout
) -> jax.Array:
    """For lying outside the limits `low` and `high` [4] at the plan's row `due_row`."""
    quantities = Place(
        progress=rollout.progress,
        offset=rollout.offset,
        speed=rollout.states[:, SPEED],
        heading_error=rollout.heading_error,
    )
    values = jnp.stack(quantities, -1)  # [steps, 4]
    steps = len(values)
    outside = jax.nn.relu(low - values) + jax.nn.relu(values - high)
    cost = _pseudo_huber(outside)
    firm_cost = _pseudo_huber(firmness * outside)

    # Offset and heading can only change on the move, so they count on the approach too, whenever
    # that is.
    has_come_near = jax.nn.sigmoid(rollout.progress - low[_COLUMN.progress] + _APPROACH_LENGTH)
    has_not_passed = jax.nn.sigmoid(high[_COLUMN.progress] - rollout.progress)
    out_of_line = cost[:, _COLUMN.offset] + cost[:, _COLUMN.heading_error]
    lining_up = has_come_near * has_not_passed * out_of_line / steps

    when_due = jnp.where(jnp.arange(steps) == due_row, firm_cost.sum(-1), 0)
    return when_due.sum() + _LINING_UP_WEIGHT * lining_up.sum()


def _aim(goal: Goal, step: int) -> Aim:
    low, high = _inner_limits(goal)
    first_step, last_step = goal.steps
    return Aim(
        steps=(max(first_step - step, 1), max(last_step - step, 1)),
        progress=(low[_COLUMN.progress], high[_COLUMN.progress]),
        speed=(low[_COLUMN.speed], high[_COLUMN.speed]),
    )


def best_approach(
    goal: Goal, step: int, place: Place, path: Path, cruise: float, dt: float, power: float
) -> Approach:
    """The way to meet the goal from a place at `step`. `power` limits acceleration · speed."""
    return easiest_approach(_aim(goal, step), place, path, cruise, dt, power)


def ahead_of(goal: Goal, start: Place, path: Path) -> Goal:
    """On a ring, a goal that lies behind the start is met on the next lap."""
    nearest, furthest = goal.progress
    if not path._is_ring or furthest >= start.progress:
        return goal
    return goal._replace(progress=(nearest + path._length, furthest + path._length))


def is_reached(goal: Goal, step: int, place: Place) -> bool:
    values = (step, *place)
    return all(low <= value <= high for value, (low, high) in zip(values, goal, strict=True))


def pursue(
    goal: Goal | None, step: int, place: Place, path: Path, cruise: float, planner: Planner
) -> tuple[Any, CostTerm]:
    """Target speeds over the horizon that meet the goal, and a cost for missing it.

    With no goal, the cost is zero but alike in form, so that it compiles once.
    """
    firmness = 1.0 if planner.budget is None else _FIRM
    if goal is None:
        low, high = _inner_limits(Goal(steps=(0, 0)))
        return cruise, jax.tree_util.Partial(_miss_cost, firmness, _NEVER, low, high)

    dt = planner.dt
    power = getattr(planner.dynamics, "max_power", None) or np.inf
    aim = _aim(goal, step)
    approach = easiest_approach(aim, place, path, cruise, dt, power)
    # A plan lags behind its target, so the target sets off from a speed a little ahead.
    lead = approach.acceleration * _LAG
    speeds = speed_profile(
        times=dt * np.arange(1, planner.steps + 1),
        start=np.clip(approach.level, place.speed - lead, place.speed + lead),
        level=approach.level,
        acceleration=approach.acceleration,
        due=approach.steps * dt,
        final_speeds=aim.speed,
        power=power,
    )
    low, high = _inner_limits(goal)
    due_row = approach.steps - 1
    return speeds, jax.tree_util.Partial(_miss_cost, firmness, due_row, low, high)

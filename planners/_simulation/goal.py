"""Being at a place at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from planners._mpc.costs import CostTerm, Rollout
from planners._mpc.dynamics import SPEED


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


class Goal(NamedTuple):
    """Where the ego should be, and when. Each field is a pair of the lowest and the highest value allowed.

    Args:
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
    low, high = np.array(_Quantities(goal.progress, goal.offset, goal.speed, goal.heading_error), float).T
    margin = np.minimum(_MARGINS, (high - low) / 4)
    return low + margin, high - margin


def _miss_cost(due_row: jax.Array, low: jax.Array, high: jax.Array, rollout: Rollout) -> jax.Array:
    values = jnp.stack(
        _Quantities(rollout.progress, rollout.offset, rollout.states[:, SPEED], rollout.heading_error), -1
    )
    outside = jax.nn.relu(low - values) + jax.nn.relu(values - high)
    # The pseudo-Huber loss: outside² close by, and linear far out, so that a far goal cannot outweigh the bounds.
    cost = np.array(_WEIGHTS) * (jnp.sqrt(1 + 4 * outside**2) - 1) / 2
    begins, ends = low[_COLUMN.progress], high[_COLUMN.progress]
    # Offset and heading can only change on the move, so they count on the approach too, whenever that is.
    approaching = jax.nn.sigmoid(rollout.progress - begins + _APPROACH_LENGTH) * jax.nn.sigmoid(ends - rollout.progress)
    lining_up = approaching * (cost[:, _COLUMN.offset] + cost[:, _COLUMN.heading_error]) / len(cost)
    return jnp.where(jnp.arange(len(cost)) == due_row, cost.sum(-1), 0).sum() + _LINING_UP_WEIGHT * lining_up.sum()


def pursue(goal: Goal | None, step: int, progress: float, cruise: float, dt: float) -> tuple[float, CostTerm]:
    """A target speed that arrives in time, and a cost for missing. With no goal, it is zero but alike in form."""
    if goal is None:
        return cruise, jax.tree_util.Partial(_miss_cost, -1, *_inner_limits(Goal((0, 0))))
    (low, high), (first, last) = _inner_limits(goal), goal.steps
    to_near_end, to_far_end = low[_COLUMN.progress] - progress, high[_COLUMN.progress] - progress
    # Of the steps that are allowed, aim at the one that is nearest to arriving at the cruising speed.
    arrival = step + to_near_end / max(cruise * dt, 1e-3)
    due = int(max(np.clip(np.ceil(arrival), first, (first + 3 * last) // 4), step + 1))
    seconds_left = max((due - step) * dt, 1.0)
    speed = np.clip(cruise, to_near_end / seconds_left, to_far_end / seconds_left)
    return float(np.clip(speed, 0, cruise + 10)), jax.tree_util.Partial(_miss_cost, due - step - 1, low, high)

"""Being at a place at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from planners._mpc.costs import CostTerm, Rollout

_ANY = (-1e9, 1e9)
# For each m², (m/s)² and rad² outside the goal.
_WEIGHTS = np.array([60.0, 60.0, 30.0, 3000.0])
# A goal is aimed at this far inside its limits, or at its middle half if that is wider.
_MARGINS = np.array([3.0, 0.5, 1.0, 0.1])
_APPROACH, _LINING_UP = 6.0, 5.0


class Goal(NamedTuple):
    """Where to be between two steps, as (lowest, highest) of each quantity."""

    steps: tuple[int, int]
    progress: tuple[float, float] = _ANY
    offset: tuple[float, float] = _ANY
    speed: tuple[float, float] = _ANY
    heading_error: tuple[float, float] = _ANY


def _core(goal: Goal) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.array(goal[1:], float).T
    margin = np.minimum(_MARGINS, (high - low) / 4)
    return low + margin, high - margin


def _miss(rows_ahead: jax.Array, low: jax.Array, high: jax.Array, rollout: Rollout) -> jax.Array:
    values = jnp.stack([rollout.progress, rollout.offset, rollout.states[:, 3], rollout.heading_error], -1)
    outside = jax.nn.relu(low - values) + jax.nn.relu(values - high)
    # Linear far out, so that a goal out of reach cannot outweigh the bounds.
    cost = _WEIGHTS * (jnp.sqrt(1 + 4 * outside**2) - 1) / 2
    # Offset and heading can only change on the move, so they count on the approach too, whenever that is.
    approaching = jax.nn.sigmoid(rollout.progress - low[0] + _APPROACH) * jax.nn.sigmoid(high[0] - rollout.progress)
    lining_up = approaching * (cost[:, 1] + cost[:, 3]) / len(cost)
    return jnp.where(jnp.arange(len(cost)) == rows_ahead, cost.sum(-1), 0).sum() + _LINING_UP * lining_up.sum()


def pursue(goal: Goal | None, step: int, progress: float, cruise: float, dt: float) -> tuple[float, CostTerm]:
    """A target speed that arrives in time, and a cost for missing. With no goal, it is zero but alike in form."""
    if goal is None:
        return cruise, jax.tree_util.Partial(_miss, -1, *_core(Goal((0, 0))))
    (low, high), (first, last) = _core(goal), goal.steps
    # Of the steps that are allowed, aim at the one that is nearest to arriving at the cruising speed.
    arrival = step + (low[0] - progress) / max(cruise * dt, 1e-3)
    due = int(max(np.clip(np.ceil(arrival), first, (first + 3 * last) // 4), step + 1))
    remaining = max((due - step) * dt, 1.0)
    speed = np.clip(cruise, (low[0] - progress) / remaining, (high[0] - progress) / remaining)
    return float(np.clip(speed, 0, cruise + 10)), jax.tree_util.Partial(_miss, due - step - 1, low, high)

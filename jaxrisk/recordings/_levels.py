"""Whether two road users are on different levels, as on a bridge and under it."""

import numpy as np

from jaxrisk.recordings._recording import RoadUser

# In metres, the least that a bridge's deck lies above the road below.
_HEADROOM = 3.0
# The steepest grade of one road.
_STEEPEST = 0.15
_MOST_POINTS = 60


def _positions(user: RoadUser, rows: np.ndarray) -> np.ndarray:
    """As complex numbers."""
    return user._rows.mean[rows, :2] @ [1, 1j]


def _rows_between(user: RoadUser, first_step: int, last_step: int) -> np.ndarray:
    """Up to `_MOST_POINTS` rows, evenly spread over those steps."""
    start, stop = np.searchsorted(user._rows.steps, [first_step, last_step + 1])
    return np.linspace(start, stop - 1, min(stop - start, _MOST_POINTS)).astype(int)


def apart_at(
    one: RoadUser, other: RoadUser, own_rows: np.ndarray, other_rows: np.ndarray
) -> np.ndarray:
    """Whether one is higher than a road could climb between them. Their rows broadcast."""
    if one._heights is None or other._heights is None:
        return np.zeros(np.broadcast_shapes(own_rows.shape, other_rows.shape), bool)
    rise = abs(other._heights[other_rows] - one._heights[own_rows])
    distance = abs(_positions(other, other_rows) - _positions(one, own_rows))
    return rise > _HEADROOM + _STEEPEST * distance


def pass_apart(one: RoadUser, other: RoadUser, first_step: int, last_step: int) -> bool:
    """Whether they are on different levels where their ways over those steps come nearest."""
    if one._heights is None or other._heights is None:
        return False
    own_rows = _rows_between(one, first_step, last_step)
    other_rows = _rows_between(other, first_step, last_step)
    distance = abs(_positions(one, own_rows)[:, None] - _positions(other, other_rows))
    is_apart = apart_at(one, other, own_rows[:, None], other_rows)
    return bool(is_apart.ravel()[distance.argmin()])

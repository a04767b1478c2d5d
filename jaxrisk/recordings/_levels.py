"""Whether two road users are on different levels, as on a bridge and under it."""

import numpy as np

from jaxrisk.recordings._recording import RoadUser

# In metres, the least that a bridge's deck lies above the road below; and the steepest grade of one road.
_HEADROOM, _STEEPEST = 3.0, 0.15
_MOST_POINTS = 60


def _points(user: RoadUser, heights: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return user._rows.mean[rows, :2] @ [1, 1j], heights[rows]


def apart_at(
    one: RoadUser, other: RoadUser, own_rows: np.ndarray, other_rows: np.ndarray
) -> np.ndarray:
    """For rows of each that broadcast: whether one is higher than a road could climb between them."""
    if one._heights is None or other._heights is None:
        return np.zeros(np.broadcast_shapes(own_rows.shape, other_rows.shape), bool)
    (first, low), (second, high) = (
        _points(one, one._heights, own_rows),
        _points(other, other._heights, other_rows),
    )
    return abs(high - low) > _HEADROOM + _STEEPEST * abs(second - first)


def pass_apart(one: RoadUser, other: RoadUser, first_step: int, last_step: int) -> bool:
    """Whether they are on different levels where their ways over those steps come nearest to each other."""
    if one._heights is None or other._heights is None:
        return False
    spans = (
        np.searchsorted(user._rows.steps, [first_step, last_step + 1]) for user in (one, other)
    )
    own, others = (
        np.linspace(start, stop - 1, min(stop - start, _MOST_POINTS)).astype(int)
        for start, stop in spans
    )
    distance = abs(
        _points(one, one._heights, own)[0][:, None] - _points(other, other._heights, others)[0]
    )
    return bool(apart_at(one, other, own[:, None], others).ravel()[distance.argmin()])

"""Pairs that are close together for another reason than a conflict."""

import numpy as np

from jaxrisk._analysis.near_misses.pair import Together
from jaxrisk._states.base import SPEED

REASONS = {
    "doubled": "doubled tracks",
    "towed": "trailers",
    "rider": "riders",
    "pedestrians": "pedestrians together",
}

# In a crash the two touch, having lately been apart, and they are closing.
_APART = 0.3  # metres
_APART_WITHIN = 2.0  # seconds before they touch
_CLOSING_SPEED = 0.8  # m/s
_CLOSING_WITHIN = 0.5  # seconds before they touch

# In m/s. Two tracks of one road user agree on its velocity this well.
_SAME_VELOCITY = 3.0

# In metres.
_LONGEST_DRAWBAR = 3.0
# In metres: how much the gap between two that are joined may vary.
_PLAY = 0.5
# Unless it is towed, nobody follows at so small a gap, so fast and for so long.
_HITCHED_GAP = 1.2  # metres
_TOWING_SPEED = 4.0  # m/s
_TOWING_STEPS = 10

_RIDDEN = {"bicycle", "riderless_bicycle", "motorcycle", "tricycle"}
# A rider is at what it rides for more than this share of the steps.
_RIDING_SHARE = 0.8


def _crashed(pair: Together, dt: float) -> bool:
    distance = abs(pair.offset)
    touches = pair.gap == 0
    closing = -(pair.velocity * np.conj(pair.offset)).real / np.maximum(distance, 1e-6)
    if touches[0] and closing[0] > _SAME_VELOCITY:
        return True

    def row_before(onset: int, seconds: float) -> int:
        row = int(np.searchsorted(pair.steps, pair.steps[onset] - seconds / dt))
        return min(row, onset - 1)

    onsets = np.flatnonzero(touches[1:] & ~touches[:-1]) + 1
    for onset in onsets.tolist():
        were_apart = pair.gap[row_before(onset, _APART_WITHIN) : onset].max() > _APART
        # A tracker's box may jump onto another, so the speeds and the positions must both show the
        # approach.
        before = row_before(onset, _CLOSING_WITHIN)
        seconds = dt * (pair.steps[onset] - pair.steps[before])
        by_positions = (distance[before] - distance[onset]) / seconds
        by_speeds = closing[before : onset + 1].max()
        if were_apart and min(by_positions, by_speeds) > _CLOSING_SPEED:
            return True
    return False


def _move_alike(pair: Together) -> bool:
    return bool(np.median(abs(pair.velocity)) < _SAME_VELOCITY)


def _is_rider(pair: Together, kinds: set[str]) -> bool:
    """Whether a pedestrian is really on or in the other road user."""
    if "pedestrian" not in kinds or not _move_alike(pair):
        return False
    if pair.gap[0] == 0:
        return True
    return bool(kinds & _RIDDEN and np.mean(pair.gap < _PLAY) > _RIDING_SHARE)


def _is_towed(pair: Together, kinds: set[str]) -> bool:
    if "pedestrian" in kinds:
        return False
    if (pair.gap == 0).all() and "trailer" not in kinds:
        return False

    # Quantiles, since a track has outliers.
    widest_gap = np.quantile(pair.gap, 0.95)
    distance_range = np.ptp(np.quantile(abs(pair.offset), [0.05, 0.95]))
    if widest_gap > _LONGEST_DRAWBAR or distance_range > 2 * _PLAY:
        return False

    first, second = pair.users
    first_boxes, second_boxes = pair.boxes
    # The second's usual place, ahead of the first and to its left.
    place = np.mean(pair.offset * np.conj(first_boxes.axis + second_boxes.axis) / 2)
    are_side_by_side = abs(place.imag) > abs(place.real) / 2
    if are_side_by_side:
        return False
    follower = first if place.real > 0 else second
    if follower.kind == "trailer":
        return True

    first_rows, _ = pair.rows
    speed = np.median(abs(first._rows.mean[first_rows, SPEED]))
    return bool(
        widest_gap < _HITCHED_GAP
        and np.ptp(pair.gap) < _PLAY
        and speed > _TOWING_SPEED
        and len(pair.gap) > _TOWING_STEPS
    )


def _is_doubled(pair: Together) -> bool:
    """Whether the two are tracks of one road user."""
    begin_as_one = pair.gap[0] == 0 and abs(pair.velocity[0]) < _SAME_VELOCITY
    if begin_as_one:
        return True
    has_fragment = any(user.is_fragment for user in pair.users)
    return bool(has_fragment and pair.gap.min() < _APART and _move_alike(pair))


def reason_to_set_aside(pair: Together, dt: float) -> str:
    """A key of `REASONS`, or nothing. None is given for two that come from apart and collide."""
    if _crashed(pair, dt):
        return ""
    kinds = {user.kind for user in pair.users}
    if kinds == {"pedestrian"}:
        return "pedestrians"
    if _is_rider(pair, kinds):
        return "rider"
    if _is_towed(pair, kinds):
        return "towed"
    if _is_doubled(pair):
        return "doubled"
    return ""

"""Pairs that are close together for another reason than a conflict."""

import numpy as np

from jaxrisk._analysis.near_misses.pair import Together

REASONS = {
    "doubled": "doubled tracks",
    "towed": "trailers",
    "rider": "riders",
    "pedestrians": "pedestrians together",
}
# A crash: they touch, having been this many metres apart within so many seconds, and closing at this many m/s.
_APART, _BEFORE, _CLOSING = 0.3, 2.0, 0.8
# In m/s. Two tracks of one road user agree on its velocity this well.
_SAME_VELOCITY = 3.0
# In metres: the longest drawbar, the gap at which nobody follows unless towed, and how much either may vary.
_DRAWBAR, _HITCHED, _PLAY = 3.0, 1.2, 0.5
# In m/s, above which nobody follows at that gap.
_TOWING_SPEED = 4.0
_RIDDEN = {"bicycle", "riderless_bicycle", "motorcycle", "tricycle"}


def _crashed(pair: Together, dt: float) -> bool:
    distance, touches = abs(pair.offset), pair.gap == 0
    closing = -(pair.velocity * np.conj(pair.offset)).real / np.maximum(distance, 1e-6)
    if touches[0] and closing[0] > _SAME_VELOCITY:
        return True
    for onset in np.flatnonzero(touches[1:] & ~touches[:-1]) + 1:
        recent, last = np.searchsorted(
            pair.steps, pair.steps[onset] - np.array([_BEFORE, 0.5]) / dt
        ).clip(max=onset - 1)
        # A tracker's box may jump onto another, so the speeds and the positions must both show the approach.
        shown = (distance[last] - distance[onset]) / (dt * (pair.steps[onset] - pair.steps[last]))
        if (
            pair.gap[recent:onset].max() > _APART
            and min(shown, closing[last : onset + 1].max()) > _CLOSING
        ):
            return True
    return False


def _is_towed(pair: Together) -> bool:
    (first, second), widest = pair.users, np.quantile(pair.gap, 0.95)
    if widest > _DRAWBAR or np.ptp(np.quantile(abs(pair.offset), [0.05, 0.95])) > 2 * _PLAY:
        return False
    seen = np.mean(pair.offset * np.conj(pair.boxes[0].axis + pair.boxes[1].axis) / 2)
    if abs(seen.imag) > abs(seen.real) / 2:
        return False
    if (first if seen.real > 0 else second).kind == "trailer":
        return True
    speed = np.median(abs(first._rows.mean[pair.rows[0], 3]))
    return bool(
        widest < _HITCHED
        and np.ptp(pair.gap) < _PLAY
        and speed > _TOWING_SPEED
        and len(pair.gap) > 10
    )


def reason_to_set_aside(pair: Together, dt: float) -> str:
    """A key of `REASONS`, or nothing. It is never given for two that come from apart and collide."""
    kinds, touches = {user.kind for user in pair.users}, pair.gap == 0
    if _crashed(pair, dt):
        return ""
    if kinds == {"pedestrian"}:
        return "pedestrians"
    moves_alike = np.median(abs(pair.velocity)) < _SAME_VELOCITY
    if (
        "pedestrian" in kinds
        and moves_alike
        and (touches[0] or (kinds & _RIDDEN and np.mean(pair.gap < _PLAY) > 0.8))
    ):
        return "rider"
    if "pedestrian" not in kinds and _is_towed(pair) and (not touches.all() or "trailer" in kinds):
        return "towed"
    is_born_there = touches[0] and abs(pair.velocity[0]) < _SAME_VELOCITY
    if is_born_there or (
        any(user.is_fragment for user in pair.users) and pair.gap.min() < _APART and moves_alike
    ):
        return "doubled"
    return ""

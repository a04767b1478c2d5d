"""The object headings at which circle pairs touch, for given positions of its centre.

This is NumPy, in float64.
"""

import numpy as np

from jaxrisk._geometry.cover import Cover, pair_slots

_TURN = 2 * np.pi


def pair_intervals(cover: Cover, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle and the half-width [..., pairs] of each pair's interval.

    A half-width of 0 is empty, and one of π is full.
    """
    ego_slots, object_slots = pair_slots(cover.circles)
    arm = cover.object_spacing * object_slots
    # From the object's centre to each ego circle.
    to_x = cover.ego_spacing * ego_slots - x[..., None]
    to_y = -y[..., None]
    distance = np.hypot(to_x, to_y)
    # A circle behind the centre is nearest when the object points away.
    middle = np.arctan2(to_y, to_x) + np.where(arm < 0, np.pi, 0)

    # The law of cosines. If the arm or the distance is zero, the heading has no say.
    numerator = distance**2 + arm**2 - cover.joint_radius**2
    denominator = 2 * distance * abs(arm)
    full_or_empty = np.where(numerator <= 0, -1.0, 1.0)
    cosine = np.divide(numerator, denominator, out=full_or_empty, where=denominator > 0)
    return middle, np.arccos(np.clip(cosine, -1, 1))


def disjoint_intervals(middle: np.ndarray, half_width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut [0, 2π] at every interval end.

    Returns:
        The sorted cuts [..., 2·pairs + 2], and each pair's share of each piece between them
        [..., 2·pairs + 1, pairs]: one over the number of pairs that touch there, or zero.
    """
    start = (middle - half_width) % _TURN
    end = (middle + half_width) % _TURN
    outer_cuts = np.broadcast_to([0, _TURN], (*middle.shape[:-1], 2))
    cuts = np.sort(np.concatenate([outer_cuts, start, end], -1))

    piece_middle = (cuts[..., 1:, None] + cuts[..., :-1, None]) / 2
    past_start = piece_middle - start[..., None, :]
    past_start = np.where(past_start < 0, past_start + _TURN, past_start)
    touching = past_start < 2 * half_width[..., None, :]
    return cuts, touching / np.maximum(touching.sum(-1, keepdims=True), 1)

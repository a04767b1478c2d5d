"""The object headings at which circle pairs touch, for given positions of its centre. NumPy, float64."""

import numpy as np

from jaxrisk._geometry.cover import Cover, pair_slots


def pair_intervals(cover: Cover, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Middle and half-width [..., pairs] of each pair's interval. A half-width of 0 is empty, and π is full."""
    ego_slots, object_slots = pair_slots(cover.circles)
    arm = cover.object_spacing * object_slots
    to_x, to_y = cover.ego_spacing * ego_slots - x[..., None], -y[..., None]
    distance = np.hypot(to_x, to_y)
    middle = np.arctan2(to_y, to_x) + np.where(arm < 0, np.pi, 0)
    # The law of cosines. Where the arm or the distance is zero, heading has no say, and the sign decides.
    excess, scale = distance**2 + arm**2 - cover.joint_radius**2, 2 * distance * abs(arm)
    cosine = np.divide(excess, scale, out=np.where(excess <= 0, -1.0, 1.0), where=scale > 0)
    return middle, np.arccos(np.clip(cosine, -1, 1))


def disjoint_intervals(middle: np.ndarray, half_width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut [0, 2π] at every interval end.

    Returns:
        The sorted cuts [..., 2·pairs + 2], and each pair's share of each piece [..., 2·pairs + 1, pairs]:
        one over the number of pairs that touch there, or zero.
    """
    start = (middle - half_width) % (2 * np.pi)
    rim = np.broadcast_to([0, 2 * np.pi], (*middle.shape[:-1], 2))
    cuts = np.sort(np.concatenate([rim, start, (middle + half_width) % (2 * np.pi)], -1))
    past_start = (cuts[..., 1:, None] + cuts[..., :-1, None]) / 2 - start[..., None, :]
    past_start += 2 * np.pi * (past_start < 0)
    touching = past_start < 2 * half_width[..., None, :]
    return cuts, touching / np.maximum(touching.sum(-1, keepdims=True), 1)

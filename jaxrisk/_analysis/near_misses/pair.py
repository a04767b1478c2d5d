"""Two road users as they were recorded."""

import functools
from typing import NamedTuple, Self

import numpy as np

from jaxrisk._analysis.near_misses.rectangles import Boxes, gap
from jaxrisk._states.base import HEADING, POSITION, SPEED
from jaxrisk.recordings import RoadUser


@functools.lru_cache(8)
def _half_size(user: RoadUser) -> tuple[float, float]:
    """Fetching a JAX number takes longer than most of what is done with it."""
    return float(user.vehicle.length) / 2, float(user.vehicle.width) / 2


def boxes_of(user: RoadUser, mean: np.ndarray) -> Boxes:
    """For states [..., 4]."""
    return Boxes(
        mean[..., POSITION] @ np.array([1, 1j]), np.exp(1j * mean[..., HEADING]), *_half_size(user)
    )


class Together(NamedTuple):
    """[steps] At the steps at which both are present. Pairs are for the first and the second."""

    users: tuple[RoadUser, RoadUser]
    steps: np.ndarray
    rows: tuple[np.ndarray, np.ndarray]
    boxes: tuple[Boxes, Boxes]
    offset: np.ndarray  # of the second's centre from the first's
    velocity: np.ndarray  # of the second against the first
    gap: np.ndarray

    @classmethod
    def of(cls, first: RoadUser, second: RoadUser) -> Self:
        steps, own, others = np.intersect1d(
            first._rows.steps, second._rows.steps, True, return_indices=True
        )
        means = first._rows.mean[own], second._rows.mean[others]
        one, other = boxes_of(first, means[0]), boxes_of(second, means[1])
        velocity = means[1][:, SPEED] * other.axis - means[0][:, SPEED] * one.axis
        return cls(
            (first, second),
            steps,
            (own, others),
            (one, other),
            other.centre - one.centre,
            velocity,
            gap(one, other),
        )

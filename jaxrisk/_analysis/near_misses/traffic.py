"""A recording as one table of rows. NumPy, float64."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jaxrisk._base.covariance import turn_covariance
from jaxrisk._states.base import HEADING, POSITION, SPEED
from jaxrisk.recordings import Recording


class Traffic(NamedTuple):
    """A row for each road user at each step that is scored, in the order of the steps."""

    step: np.ndarray
    user: np.ndarray  # its index in the recording
    place: np.ndarray  # among all rows of the recording, user after user
    mean: np.ndarray
    position_cov: np.ndarray  # the file's own
    heading_std: np.ndarray  # the file's own and the assumed one together
    speed_std: np.ndarray

    @classmethod
    def of(cls, recording: Recording, stride: int, std: Sequence[float]) -> Self:
        place = np.flatnonzero(
            np.concatenate([user._rows.steps for user in recording.road_users]) % stride == 0
        )
        parts = [user._rows.taken(user._rows.steps % stride == 0) for user in recording.road_users]
        step, mean, cov, heading_std, speed_std = map(np.concatenate, zip(*parts, strict=True))
        user = np.repeat(np.arange(len(parts)), [len(part.steps) for part in parts])
        stds = np.hypot(heading_std, std[HEADING]), np.hypot(speed_std, std[SPEED])
        return cls(step, user, place, mean, cov, *stds).taken(np.argsort(step, kind="stable"))

    def taken(self, index: Any) -> Self:
        return type(self)(*(field[index] for field in self))

    def cov(self, std: Sequence[float]) -> np.ndarray:
        """[rows, 4, 4] With the assumed stds along and across the heading."""
        cov = np.zeros((len(self.step), 4, 4))
        cov[:, POSITION, POSITION] = self.position_cov + along_and_across(
            std[0] ** 2, std[1] ** 2, self.mean[:, HEADING]
        )
        cov[:, HEADING, HEADING], cov[:, SPEED, SPEED] = self.heading_std**2, self.speed_std**2
        return cov

    def blocks(self, rows: int) -> Iterator[slice]:
        """Stretches of about so many rows that hold whole steps."""
        starts = np.unique(np.searchsorted(self.step, self.step[::rows]))
        return map(slice, starts, [*starts[1:], len(self.step)])


def along_and_across(along: Any, across: Any, heading: np.ndarray) -> np.ndarray:
    """[..., 2, 2] The covariance with these variances."""
    xx, xy, yy = turn_covariance(along, 0, across, np.cos(heading), np.sin(heading))
    return np.stack([xx, xy, xy, yy], -1).reshape(*heading.shape, 2, 2)

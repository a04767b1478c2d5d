"""A recording as one table of rows, and the pairs of rows that could meet within a horizon. NumPy, float64."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jaxrisk._base.covariance import turn_covariance
from jaxrisk._states.base import HEADING, POSITION, SPEED
from jaxrisk.recordings import Recording

# Along and across the heading, in m/s², and in rad/s.
ACCELERATION_STD, YAW_RATE_STD = (0.5, 0.1), 0.02
_ROWS_AT_A_TIME, _PAIRS_AT_A_TIME = 20_000, 200_000


class Traffic(NamedTuple):
    """A row for each road user at each step that is scored, in the order of the steps."""

    step: np.ndarray
    user: np.ndarray  # its index in the recording
    mean: np.ndarray
    position_cov: np.ndarray  # the file's own
    heading_std: np.ndarray  # the file's own and the assumed one together
    speed_std: np.ndarray

    @classmethod
    def of(cls, recording: Recording, stride: int, std: Sequence[float]) -> Self:
        parts = [user._rows.taken(user._rows.steps % stride == 0) for user in recording.road_users]
        step, mean, cov, heading_std, speed_std = map(np.concatenate, zip(*parts, strict=True))
        user = np.repeat(np.arange(len(parts)), [len(part.steps) for part in parts])
        whole = cls(step, user, mean, cov, np.hypot(heading_std, std[HEADING]), np.hypot(speed_std, std[SPEED]))
        return whole.taken(np.argsort(step, kind="stable"))

    def taken(self, index: Any) -> Self:
        return type(self)(*(field[index] for field in self))

    def cov(self, std: Sequence[float]) -> np.ndarray:
        """[rows, 4, 4] With the assumed stds along and across the heading."""
        heading, cov = self.mean[:, HEADING], np.zeros((len(self.step), 4, 4))
        xx, xy, yy = turn_covariance(std[0] ** 2, 0, std[1] ** 2, np.cos(heading), np.sin(heading))
        cov[:, POSITION, POSITION] = self.position_cov + np.stack([xx, xy, xy, yy], -1).reshape(-1, 2, 2)
        cov[:, HEADING, HEADING], cov[:, SPEED, SPEED] = self.heading_std**2, self.speed_std**2
        return cov

    def blocks(self) -> Iterator[slice]:
        """Stretches of rows that hold whole steps."""
        starts = np.unique(np.searchsorted(self.step, self.step[::_ROWS_AT_A_TIME]))
        return map(slice, starts, [*starts[1:], len(self.step)])


class _Spread(NamedTuple):
    """Where each row is now and at the horizon, and how far it may stray. Vectors are complex numbers."""

    position: np.ndarray  # [now or then, rows]
    along: np.ndarray  # [now or then, rows] stds
    across: np.ndarray
    heading: np.ndarray  # [rows] a unit vector
    half_length: np.ndarray
    half_width: np.ndarray
    swing: np.ndarray


def _spread(rows: Traffic, outlines: np.ndarray, std: Sequence[float], horizon: float, reach: float) -> _Spread:
    time, heading, speed = np.array([[0], [horizon]]), np.exp(1j * rows.mean[:, HEADING]), rows.mean[:, SPEED]
    own, turn = np.trace(rows.position_cov, axis1=1, axis2=2), np.minimum(rows.heading_std, 1)
    pushed = [(each * time**2 / 2) ** 2 for each in ACCELERATION_STD]
    # An unsure heading also shortens the mean's way, by less than this.
    along = np.sqrt(own + std[0] ** 2 + (rows.speed_std * time) ** 2 + pushed[0]) + abs(speed) * time * turn**2
    across = np.sqrt(own + std[1] ** 2 + (speed**2 + rows.speed_std**2) * (turn * time) ** 2 + pushed[1])
    half_length, half_width = outlines[rows.user].T / 2
    swing = np.hypot(half_length, half_width) * np.minimum(reach * np.hypot(turn, YAW_RATE_STD * horizon), 1)
    position = rows.mean[:, POSITION] @ [1, 1j] + speed * heading * time
    return _Spread(position, along, across, heading, half_length, half_width, swing)


def _overlapping(step: np.ndarray, spread: _Spread, reach: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The pairs of rows of one step whose ranges overlap on the axis along which the traffic is spread most."""
    position = spread.position - spread.position[0].mean()
    place = (position * np.exp(-0.5j * np.angle((position[0] ** 2).sum()))).real
    radius = np.hypot(spread.half_length, spread.half_width) + reach * np.maximum(spread.along[1], spread.across[1])
    low, high = place.min(0) - radius, place.max(0) + radius
    apart = np.unique(step, return_inverse=True)[1] * (high.max() - low.min() + 1)
    order = np.argsort(low + apart)
    later = np.searchsorted((low + apart)[order], (high + apart)[order], side="right") - np.arange(len(order)) - 1
    cuts = np.searchsorted(np.cumsum(later), np.arange(_PAIRS_AT_A_TIME, later.sum(), _PAIRS_AT_A_TIME))
    for places in np.split(np.arange(len(order)), cuts):
        counts = later[places]
        first = np.repeat(places, counts)
        yield order[first], order[first + 1 + np.arange(len(first)) - np.repeat(np.cumsum(counts) - counts, counts)]


def _is_clear(one: _Spread, other: _Spread, normal: np.ndarray, reach: float) -> np.ndarray:
    """Whether a line with this normal parts the two now and at the horizon. The gap is concave in the time between."""
    room, variance = 0, 0
    for each in (one, other):
        turned = each.heading / normal
        room = room + each.half_length * abs(turned.real) + each.half_width * abs(turned.imag) + each.swing
        variance = variance + (each.along * turned.real) ** 2 + (each.across * turned.imag) ** 2
    offset, needed = ((other.position - one.position) / normal).real, room + reach * np.sqrt(variance)
    return (offset > needed).all(0) | (offset < -needed).all(0)


def pairs_within_reach(
    rows: Traffic, outlines: np.ndarray, std: Sequence[float], horizon: float, reach: float
) -> Iterator[np.ndarray]:
    """[2, pairs] Indices of the rows that may come within `reach` stds. `outlines` is [users, length or width]."""
    spread = _spread(rows, outlines, std, horizon, reach)
    for indices in _overlapping(rows.step, spread, reach):
        pairs = np.stack(indices)
        for axis in ("along", "across", "across the motion"):
            one, other = (_Spread(*(field[..., side] for field in spread)) for side in pairs)
            motion = np.diff(other.position - one.position, axis=0)[0]
            normal = {"along": one.heading, "across": 1j * one.heading}.get(axis, 1j * np.exp(1j * np.angle(motion)))
            pairs = pairs[:, ~_is_clear(one, other, normal, reach)]
        yield pairs

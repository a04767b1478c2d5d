"""The pairs of forecasts that could meet. NumPy; plane vectors are complex numbers."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

_PAIRS_AT_A_TIME = 20_000


class Spread(NamedTuple):
    """[times, forecasts] Where each is, and how far it may stray. Between two times it moves straight."""

    position: np.ndarray
    heading: np.ndarray  # a unit vector
    along: np.ndarray  # stds that hold its covariance
    across: np.ndarray
    heading_std: np.ndarray


class _Body(NamedTuple):
    """`Spread` with the outline, and with each std times the reach."""

    position: np.ndarray
    heading: np.ndarray
    along: np.ndarray
    across: np.ndarray
    swing: np.ndarray
    half_length: np.ndarray  # [forecasts]
    half_width: np.ndarray

    def taken(self, index: Any) -> "_Body":
        return _Body(*(field[..., index] for field in self))


def _overlapping(step: np.ndarray, bodies: _Body) -> Iterator[np.ndarray]:
    """[2, pairs] Those of one step whose bounding boxes overlap, along the axes in which the traffic is spread."""
    position = bodies.position - bodies.position[0].mean()
    axis = np.exp(0.5j * np.angle((position[0] ** 2).sum()))
    lows, highs = [], []
    for normal in (axis, 1j * axis):
        place, (room, variance) = (position / normal).real, _extent(bodies, normal)
        lows.append((place - room - np.sqrt(variance)).min(0))
        highs.append((place + room + np.sqrt(variance)).max(0))
    apart = np.unique(step, return_inverse=True)[1] * (highs[0].max() - lows[0].min() + 1)
    order = np.argsort(lows[0] + apart)
    later = (
        np.searchsorted((lows[0] + apart)[order], (highs[0] + apart)[order], "right")
        - np.arange(len(order))
        - 1
    )
    cuts = np.searchsorted(
        np.cumsum(later), np.arange(_PAIRS_AT_A_TIME, later.sum(), _PAIRS_AT_A_TIME)
    )
    for places in np.split(np.arange(len(order)), cuts):
        counts = later[places]
        first = np.repeat(places, counts)
        pairs = order[
            np.stack(
                [
                    first,
                    first
                    + 1
                    + np.arange(len(first))
                    - np.repeat(np.cumsum(counts) - counts, counts),
                ]
            )
        ]
        yield pairs[:, (lows[1][pairs] <= highs[1][pairs[::-1]]).all(0)]


def _extent(body: _Body, normal: Any, times: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
    """Along a unit vector: that of the outline, and the square of how far it may stray."""
    turned = body.heading[times] * np.conj(normal)
    room = (
        body.half_length * abs(turned.real) + body.half_width * abs(turned.imag) + body.swing[times]
    )
    return room, (body.along[times] * turned.real) ** 2 + (body.across[times] * turned.imag) ** 2


def _is_clear(one: _Body, other: _Body, normal: np.ndarray) -> np.ndarray:
    """[sweeps, pairs] Whether a line with this normal parts the two at both ends, and so in between."""
    ahead, behind = True, True
    for end in (slice(-1), slice(1, None)):
        (room, variance), (other_room, other_variance) = (
            _extent(one, normal, end),
            _extent(other, normal, end),
        )
        needed = room + other_room + np.sqrt(variance + other_variance)
        offset = ((other.position[end] - one.position[end]) * np.conj(normal)).real
        ahead, behind = ahead & (offset > needed), behind & (offset < -needed)
    return np.asarray(ahead | behind)


def pairs_within_reach(
    spread: Spread, step: np.ndarray, outlines: np.ndarray, reach: Any
) -> Iterator[np.ndarray]:
    """[2, pairs] The forecasts that may come within `reach` stds. `outlines` is [forecasts, length or width]."""
    half_length, half_width = outlines.T / 2
    swing = np.hypot(half_length, half_width) * np.minimum(reach * spread.heading_std, 1)
    bodies = _Body(
        *spread[:2], reach * spread.along, reach * spread.across, swing, half_length, half_width
    )
    for pairs in _overlapping(step, bodies):
        is_clear = np.zeros((len(spread.position) - 1, pairs.shape[1]), bool)
        for axis in ("along", "across", "across the motion"):
            one, other = map(bodies.taken, pairs)
            if axis == "across the motion":
                normal = 1j * np.exp(1j * np.angle(np.diff(other.position - one.position, axis=0)))
            else:
                normal = one.heading[:-1] * (1 if axis == "along" else 1j)
            is_clear |= _is_clear(one, other, normal)
            pairs, is_clear = pairs[:, ~is_clear.all(0)], is_clear[:, ~is_clear.all(0)]
        yield pairs

"""The pairs of forecasts that could meet. NumPy; plane vectors are complex numbers.

Sorted bounding boxes give the candidates. Of those, a pair is dropped if in every sweep, from one
time to the next, some line parts the two.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

_PAIRS_AT_A_TIME = 20_000
# The times at which the sweeps begin, and those at which they end.
_SWEEP_STARTS = slice(None, -1)
_SWEEP_ENDS = slice(1, None)


class Spread(NamedTuple):
    """[times, forecasts] Where each is, and how far it may stray.

    Between two times it moves straight.
    """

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
    swing: np.ndarray  # how far an error of the heading moves a corner
    half_length: np.ndarray  # [forecasts]
    half_width: np.ndarray

    def taken(self, index: Any) -> "_Body":
        return _Body(*(field[..., index] for field in self))


def _extent(body: _Body, normal: Any, times: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
    """Along a unit vector: how far the outline reaches, and the square of how far it may stray."""
    turned = body.heading[times] * np.conj(normal)
    outline = body.half_length * abs(turned.real) + body.half_width * abs(turned.imag)
    variance = (body.along[times] * turned.real) ** 2 + (body.across[times] * turned.imag) ** 2
    return outline + body.swing[times], variance


def _bounds(bodies: _Body, normal: complex) -> tuple[np.ndarray, np.ndarray]:
    """[forecasts] The lowest and the highest place along a unit vector, over all times."""
    place = (bodies.position / normal).real
    outline, variance = _extent(bodies, normal)
    stray = np.sqrt(variance)
    return (place - outline - stray).min(0), (place + outline + stray).max(0)


def _overlapping_intervals(low: np.ndarray, high: np.ndarray) -> Iterator[np.ndarray]:
    """[2, pairs] The intervals that overlap, about `_PAIRS_AT_A_TIME` at a time."""
    order = np.argsort(low)
    ranks = np.arange(len(order))
    # In this order, an interval's partners are the next ones, up to the last that begins in it.
    partners = np.searchsorted(low[order], high[order], "right") - ranks - 1
    totals = np.arange(_PAIRS_AT_A_TIME, partners.sum(), _PAIRS_AT_A_TIME)
    cuts = np.searchsorted(np.cumsum(partners), totals)
    for chunk in np.split(ranks, cuts):
        counts = partners[chunk]
        first = np.repeat(chunk, counts)
        nth_partner = np.arange(len(first)) - np.repeat(np.cumsum(counts) - counts, counts)
        second = first + 1 + nth_partner
        yield order[np.stack([first, second])]


def _overlapping_boxes(step: np.ndarray, bodies: _Body) -> Iterator[np.ndarray]:
    """[2, pairs] Those of one step whose bounding boxes overlap."""
    # The boxes lie along the principal axis of the traffic, such as a motorway's.
    centred = bodies._replace(position=bodies.position - bodies.position[0].mean())
    axis = np.exp(0.5j * np.angle((centred.position[0] ** 2).sum()))
    low, high = _bounds(centred, axis)
    side_low, side_high = _bounds(centred, 1j * axis)

    # With each step moved to a stretch of its own on that axis, one sort serves them all.
    _, step_rank = np.unique(step, return_inverse=True)
    shift = step_rank * (high.max() - low.min() + 1)
    for pairs in _overlapping_intervals(low + shift, high + shift):
        first, second = pairs
        overlap = (side_low[first] <= side_high[second]) & (side_low[second] <= side_high[first])
        yield pairs[:, overlap]


def _is_clear(one: _Body, other: _Body, normal: np.ndarray) -> np.ndarray:
    """[sweeps, pairs] Whether a line with this normal parts them at both ends, and so between."""
    stays_ahead = np.ones(normal.shape, bool)
    stays_behind = np.ones(normal.shape, bool)
    for times in (_SWEEP_STARTS, _SWEEP_ENDS):
        outline, variance = _extent(one, normal, times)
        other_outline, other_variance = _extent(other, normal, times)
        needed = outline + other_outline + np.sqrt(variance + other_variance)
        offset = ((other.position[times] - one.position[times]) * np.conj(normal)).real
        stays_ahead &= offset > needed
        stays_behind &= offset < -needed
    return stays_ahead | stays_behind


def _along_heading(one: _Body, other: _Body) -> np.ndarray:
    return one.heading[_SWEEP_STARTS]


def _across_heading(one: _Body, other: _Body) -> np.ndarray:
    return one.heading[_SWEEP_STARTS] * 1j


def _across_motion(one: _Body, other: _Body) -> np.ndarray:
    motion = np.diff(other.position - one.position, axis=0)
    return 1j * np.exp(1j * np.angle(motion))


def _not_parted(bodies: _Body, pairs: np.ndarray) -> np.ndarray:
    """[2, pairs] Those of the pairs that have a sweep in which none of three lines parts them."""
    sweeps = len(bodies.position) - 1
    is_clear = np.zeros((sweeps, pairs.shape[1]), bool)
    for normal_of in (_along_heading, _across_heading, _across_motion):
        one = bodies.taken(pairs[0])
        other = bodies.taken(pairs[1])
        is_clear |= _is_clear(one, other, normal_of(one, other))
        may_meet = ~is_clear.all(0)
        pairs = pairs[:, may_meet]
        is_clear = is_clear[:, may_meet]
    return pairs


def pairs_within_reach(
    spread: Spread, step: np.ndarray, outlines: np.ndarray, reach: Any
) -> Iterator[np.ndarray]:
    """[2, pairs] The forecasts from one step that may come within `reach` stds, in chunks.

    `step` is [forecasts], and `outlines` is [forecasts, length or width].
    """
    half_length, half_width = outlines.T / 2
    bodies = _Body(
        position=spread.position,
        heading=spread.heading,
        along=reach * spread.along,
        across=reach * spread.across,
        swing=np.hypot(half_length, half_width) * np.minimum(reach * spread.heading_std, 1),
        half_length=half_length,
        half_width=half_width,
    )
    for pairs in _overlapping_boxes(step, bodies):
        yield _not_parted(bodies, pairs)

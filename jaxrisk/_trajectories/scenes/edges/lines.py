"""A user's polylines: reading them, and undoing what only draws them more finely."""

import collections
import itertools
from collections.abc import Iterable

import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import FLOAT32_REACH, Numeric, read
from jaxrisk._base.internals import is_traced
from jaxrisk._base.rounding import fine_positions

# In metres. A line moves by at most this much when points are dropped.
TOLERANCE = 4e-3
# In metres. Two ends meet if they round to the same multiple of this.
_MEETING = 1e-3
# A zigzag can take a round for each of its points. After so many, the rest are kept.
_MOST_ROUNDS = 64

_FITS_FLOAT32 = checks.Rule(
    f"stay within {FLOAT32_REACH:g} m in float32: pass a float64 NumPy array",
    lambda points: abs(points) < FLOAT32_REACH,
)


def _read_line(name: str, line: Numeric) -> np.ndarray:
    points = read(name, line)
    if points.ndim != 2 or points.shape[1] != 2:
        raise ValueError(
            f"{name} must have shape [points, 2], not {list(points.shape)}: "
            "lines is a list of polylines, each of x and y alone"
        )
    if len(points) < 2:
        raise ValueError(f"{name} must have at least two points, not {len(points)}")
    checks.require(name, points, *[_FITS_FLOAT32] * (points.dtype == np.float32))
    points = fine_positions(name, line, points, None, None).astype(float) @ [1, 1j]
    if abs(points - points[0]).max() <= TOLERANCE:
        raise ValueError(f"{name} must have two points that differ, but all are at one place")
    return points


def read_lines(lines: Iterable[Numeric]) -> list[np.ndarray]:
    """Each as complex numbers [points]."""
    if isinstance(lines, str) or not isinstance(lines, Iterable):
        raise ValueError(
            f"lines must be a list of polylines, not {type(lines).__name__}: "
            "for a shapely area, use Edges.of_area"
        )
    lines = list(lines)
    if is_traced(lines):
        raise ValueError("lines must not be traced: make the Edges outside jit, and pass them in")
    if not lines:
        raise ValueError("lines must hold at least one polyline")
    return [_read_line(f"lines[{place}]", line) for place, line in enumerate(lines)]


def _place_of(point: complex) -> complex:
    return complex(round(point.real / _MEETING), round(point.imag / _MEETING))


def joined(lines: list[np.ndarray]) -> list[np.ndarray]:
    """A line that begins where one ends is made one with it. A ring's two ends are then equal."""
    starting_at: dict[complex, list[int]] = collections.defaultdict(list)
    for number, line in enumerate(lines):
        starting_at[_place_of(line[0])].append(number)
    ends = {_place_of(line[-1]) for line in lines}
    # The first lines of open chains come first, so that none is taken up in its middle.
    order = sorted(range(len(lines)), key=lambda number: _place_of(lines[number][0]) in ends)

    chains = []
    for number in order:
        start = _place_of(lines[number][0])
        if number not in starting_at[start]:
            continue
        starting_at[start].remove(number)
        parts = [lines[number]]
        while (end := _place_of(parts[-1][-1])) != start and starting_at[end]:
            parts.append(lines[starting_at[end].pop()][1:])
        chain = np.concatenate(parts)
        if end == start:
            chain[-1] = chain[0]
        chains.append(chain)
    return chains


def _distances_to_chords(points: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    chord = end - start
    along = ((points - start) * chord.conj()).real / (abs(chord) ** 2 + 1e-30)
    return abs(points - start - along.clip(0, 1) * chord)


def simplified(lines: list[np.ndarray]) -> list[np.ndarray]:
    """By Douglas and Peucker's rule, on all lines at once, since shapely is only an extra."""
    points = np.concatenate(lines)
    limits = np.cumsum([0, *map(len, lines)])
    is_kept = np.zeros(len(points), bool)
    is_kept[limits[:-1]] = True
    is_kept[limits[1:] - 1] = True
    for number in itertools.count():
        kept = np.flatnonzero(is_kept)
        span = np.cumsum(is_kept) - 1
        ends = kept[np.minimum(span + 1, len(kept) - 1)]
        distances = _distances_to_chords(points, points[kept[span]], points[ends])
        worst = np.maximum.reduceat(distances, kept)[span]
        if worst.max() <= TOLERANCE or number == _MOST_ROUNDS:
            is_kept |= worst > TOLERANCE
            break
        furthest = np.flatnonzero((distances == worst) & (worst > TOLERANCE))
        # Of several that are equally far in a span, the first.
        is_kept[furthest[np.diff(span[furthest], prepend=-1) > 0]] = True
    return [points[start:end][is_kept[start:end]] for start, end in itertools.pairwise(limits)]

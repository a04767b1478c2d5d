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
# In metres. Two ends meet if they are so near. A cell is as wide, so they are in adjoining cells.
_MEETING = 0.01
_AROUND = [complex(x, y) for x in (-1, 0, 1) for y in (-1, 0, 1)]
# A zigzag can take a round for each of its points. After so many, the rest are kept.
_MOST_ROUNDS = 64

_FITS_FLOAT32 = checks.Rule(
    f"stay within {FLOAT32_REACH:g} m in float32: pass a float64 NumPy array",
    lambda points: abs(points) < FLOAT32_REACH,
)


def _read_line(name: str, line: Numeric) -> np.ndarray:
    if hasattr(line, "geom_type"):
        raise ValueError(f"{name} must be an array of points: pass a shapely line's .coords")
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
    if abs(points - points[0]).max() <= _MEETING:
        raise ValueError(f"{name} must have two points that are more than {_MEETING} m apart")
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


def _followers(lines: list[np.ndarray]) -> dict[int, int]:
    """For each line, the one that begins nearest to its end, if that is near enough and free."""
    starting_in: dict[complex, list[int]] = collections.defaultdict(list)
    for number, line in enumerate(lines):
        starting_in[_cell_of(line[0])].append(number)

    followers: dict[int, int] = {}
    # A ring follows itself, even where another line begins at the same point.
    rings_first = sorted(range(len(lines)), key=lambda each: abs(lines[each][0] - lines[each][-1]))
    for number in rings_first:
        end = lines[number][-1]
        near = [each for step in _AROUND for each in starting_in.get(_cell_of(end) + step, ())]
        gaps = [(abs(lines[each][0] - end), each != number, each) for each in near]
        gap, _, follower = min(gaps, default=(np.inf, True, number))
        if gap <= _MEETING:
            followers[number] = follower
            starting_in[_cell_of(lines[follower][0])].remove(follower)
    return followers


def _cell_of(point: complex) -> complex:
    return complex(point.real // _MEETING, point.imag // _MEETING)


def joined(lines: list[np.ndarray]) -> list[np.ndarray]:
    """A line that begins where one ends is made one with it. A ring's two ends are then equal."""
    followers = _followers(lines)
    following = set(followers.values())
    unused = set(range(len(lines)))
    chains = []
    # Open chains come first, from their first lines. What is left are rings.
    for number in sorted(unused, key=lambda each: each in following):
        if number not in unused:
            continue
        unused.remove(number)
        parts = [lines[number]]
        last = number
        while followers.get(last) in unused:
            last = followers[last]
            unused.remove(last)
            parts.append(lines[last][1:])
        chain = np.concatenate(parts)
        if followers.get(last) == number:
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

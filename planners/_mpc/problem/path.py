"""The line to follow, and the road on either side of it."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np

from planners._checks import finite_array, float_array

SPACING = 0.5
# Corners of a polyline are rounded over this distance, in metres.
_SMOOTHING = 1.0
# In m/s²: across the heading in a bend, and along it on the way into and out of one.
CORNERING_ACCELERATION = 3.0
_ACCELERATION_AT_BENDS = 2.0
# A mapped line wiggles, so the speed in a bend goes by the mean curvature of this many samples.
_BEND_SAMPLES = 17

# A line is a ring if its ends are so near, in metres, unless it comes back the way it went.
_RING_GAP = 0.05
_TURNING_BACK_COSINE = -0.9
# Of two stretches that pass a point, the nearer in progress is taken if it is at most so many
# metres further off: with nothing known but the point, and with its progress a moment ago.
_AS_NEAR = 0.3
_AS_NEAR_AS_BEFORE = 2.0
# A stretch that runs the other way counts as so many metres further off.
_FACING_AGAINST = 4.0
# Samples within so many metres of progress are of one stretch.
_ONE_STRETCH = 10.0


def speed_in_bend(curvature: Any) -> Any:
    """From lateral acceleration = speed² · |curvature|."""
    return (CORNERING_ACCELERATION / (abs(curvature) + 1e-6)) ** 0.5


def arc_length(points: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))])


def resample(values: np.ndarray, lengths: np.ndarray, at: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(at, lengths, column) for column in values.T])


def lower_envelope(values: np.ndarray, rise: np.ndarray) -> np.ndarray:
    """The highest curve below the values that climbs and falls no faster than `rise` does.

    `rise` is increasing.
    """
    forwards = np.minimum.accumulate(values - rise)
    backwards = np.minimum.accumulate((values + rise)[::-1])[::-1]
    return np.minimum(forwards + rise, backwards - rise)


def _never_wider(edge: np.ndarray, lengths: np.ndarray, even: np.ndarray) -> np.ndarray:
    """An edge at the `even` lengths, which keeps a narrowing that lies between two of them."""
    sampled = np.interp(even, lengths, edge)
    is_missed = np.interp(lengths, even, sampled) > edge + 1e-6
    after = np.clip(even.searchsorted(lengths[is_missed]), 1, len(even) - 1)
    for neighbour in (after - 1, after):
        np.minimum.at(sampled, neighbour, edge[is_missed])
    return sampled


def _read_lanes(lanes: Any, points: int) -> list[np.ndarray]:
    """Each one's middle at each point."""
    if isinstance(lanes, str) or not np.iterable(lanes):
        raise ValueError("lanes must be a list, with each lane's metres to the left of the line")
    middles = [float_array(f"lanes[{place}]", lane) for place, lane in enumerate(lanes)]
    for place, middle in enumerate(middles):
        if middle.shape not in ((), (points,)) or np.isinf(middle).any():
            raise ValueError(
                f"lanes[{place}] must be one finite number, or one for each of the {points} points"
            )
    return [np.broadcast_to(middle, points) for middle in middles]


def _between_edges(middles: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """[lanes, samples] With NaN where a lane is off the road."""
    is_on_road = (middles < left) & (middles > -right)
    if not is_on_road.any(1).all():
        raise ValueError(
            f"lanes[{is_on_road.any(1).argmin()}] is nowhere between the road's edges: give the "
            "metres to the left of the line, which are negative on its right"
        )
    return np.where(is_on_road, middles, np.nan)


def _bend_speed(curvature: np.ndarray, progress: np.ndarray) -> np.ndarray:
    mean = np.convolve(
        np.pad(curvature, _BEND_SAMPLES // 2, "edge"),
        np.ones(_BEND_SAMPLES) / _BEND_SAMPLES,
        "valid",
    )
    return np.sqrt(lower_envelope(speed_in_bend(mean) ** 2, 2 * _ACCELERATION_AT_BENDS * progress))


class _Line(NamedTuple):
    """[samples, ...]"""

    points: np.ndarray
    progress: np.ndarray
    heading: np.ndarray
    curvature: np.ndarray
    bend_speed: np.ndarray


def _rounded(points: np.ndarray) -> _Line:
    """From evenly spaced points."""
    kernel = np.exp(-0.5 * (np.arange(-6, 7) * SPACING / _SMOOTHING) ** 2)
    padded = np.pad(points, ((6, 6), (0, 0)), "reflect", reflect_type="odd")
    points = np.column_stack(
        [np.convolve(column, kernel / kernel.sum(), "valid") for column in padded.T]
    )
    progress = arc_length(points)
    tangent = np.gradient(points, axis=0)
    heading = np.unwrap(np.arctan2(tangent[:, 1], tangent[:, 0]))
    curvature = np.gradient(heading, progress)
    return _Line(points, progress, heading, curvature, _bend_speed(curvature, progress))


def _rounded_ring(points: np.ndarray) -> _Line:
    """As the middle one of three laps, so that nothing tells where it begins."""
    lap = points[:-1]
    three_laps = _rounded(np.concatenate([lap, lap, lap, lap[:1]]))
    line = _Line(*(column[len(lap) : 2 * len(lap) + 1] for column in three_laps))
    turns_before = round(line.heading[0] / math.tau)
    return line._replace(
        progress=line.progress - line.progress[0], heading=line.heading - math.tau * turns_before
    )


def _is_ring(points: np.ndarray) -> bool:
    """For evenly spaced points."""
    if len(points) < 4 or np.linalg.norm(points[-1] - points[0]) > _RING_GAP:
        return False
    leaving = points[1] - points[0]
    arriving = points[-1] - points[-2]
    lengths = np.linalg.norm(leaving) * np.linalg.norm(arriving)
    return bool(leaving @ arriving > _TURNING_BACK_COSINE * lengths)


class Samples(NamedTuple):
    """[samples] A stretch of a path, which may go past its ends or round several laps."""

    x: np.ndarray
    y: np.ndarray
    heading: np.ndarray
    curvature: np.ndarray
    progress: np.ndarray
    left: np.ndarray
    right: np.ndarray
    oncoming_left: np.ndarray
    oncoming_right: np.ndarray
    bend_speed: np.ndarray


class Path:
    """A reference line with road edges.

    One that ends within 5 cm of where it began is a ring. Any other goes straight on past its ends.

    Args:
        points: [points, 2] The x and y of a polyline, in metres. Its corners are rounded off.
        left: How far the road reaches to the left of the line, in metres: one number, or one for
            each point.
        right: How far the road reaches to the right of the line, in metres: one number, or one for
            each point.
        oncoming: The metres of road inside the left edge, and inside the right one, that belong to
            oncoming traffic. Each is one number, or one for each point. Driving there costs.
        lanes: The middle of each lane, in metres to the left of the line: one number, or one for
            each point, with NaN where there is no such lane. It counts where it lies between the
            edges. A planner with a `Ride` keeps to them.

    Attributes:
        points: [samples, 2] The rounded line, resampled about every half metre.
        progress: [samples] The distance along the line from its first point, in metres.
        heading: [samples] The direction of the line, in radians, without jumps of 2π.
        left: [samples] The distance to the road's left edge, in metres. A narrowing between two
            samples counts for both.
        right: [samples] The same for the right edge.
    """

    def __init__(
        self,
        points: Any,
        left: Any = 1.75,
        right: Any = 1.75,
        *,
        oncoming: Any = (0.0, 0.0),
        lanes: Any = (),
    ) -> None:
        points = finite_array("points", points)
        if (
            points.ndim != 2
            or points.shape[1] != 2
            or not 0 < (lengths := arc_length(points))[-1] < 1e6
        ):
            raise ValueError(
                "points must have shape [points, 2], with a length above zero and below 1000 km"
            )
        if not (hasattr(oncoming, "__len__") and len(oncoming) == 2):
            raise ValueError(
                "oncoming must be a pair: the widths inside the left edge and inside the right one"
            )

        def for_each_point(name: str, value: Any) -> np.ndarray:
            return np.broadcast_to(finite_array(name, value, (), lengths.shape), lengths.shape)

        left = for_each_point("left", left)
        right = for_each_point("right", right)
        oncoming = [for_each_point("oncoming", width) for width in oncoming]
        if (left + right <= 0).any():
            raise ValueError("left + right, the road's width, must be positive")
        if np.min(oncoming) < 0:
            raise ValueError("the widths in oncoming must not be negative")

        even = np.linspace(0, lengths[-1], int(lengths[-1] / SPACING) + 2)
        self.left = _never_wider(left, lengths, even)
        self.right = _never_wider(right, lengths, even)
        self._oncoming = [np.interp(even, lengths, width) for width in oncoming]
        middles = [np.interp(even, lengths, lane) for lane in _read_lanes(lanes, len(lengths))]
        self._lanes = _between_edges(np.reshape(middles, (-1, len(even))), self.left, self.right)

        points = resample(points, lengths, even)
        self._is_ring = _is_ring(points)
        if self._is_ring:
            for edge in (self.left, self.right):
                edge[[0, -1]] = edge[[0, -1]].min()
        line = _rounded_ring(points) if self._is_ring else _rounded(points)
        self.points = line.points
        self.progress = line.progress
        self.heading = line.heading
        self._curvature = line.curvature
        self._bend_speed = line.bend_speed

    @property
    def _length(self) -> float:
        return float(self.progress[-1])

    def locate(self, x: float, y: float, heading: float | None = None) -> tuple[float, float]:
        """Return a point's progress along the path and its offset to the left, both in metres.

        A heading, in radians, tells apart stretches of the path that cross or lie side by side.
        Where the path passes the point more than once, it is the first time.
        """
        return self._locate(x, y, heading, last_progress=None)

    def _locate(
        self, x: float, y: float, heading: float | None, last_progress: float | None
    ) -> tuple[float, float]:
        """On the stretch and the lap where the point was a moment ago, if that is known."""
        distance = np.sqrt((x - self.points[:, 0]) ** 2 + (y - self.points[:, 1]) ** 2)
        slack = _AS_NEAR if last_progress is None else _AS_NEAR_AS_BEFORE
        near = np.flatnonzero(~(distance > distance.min() + slack + _FACING_AGAINST))
        if heading is not None:
            distance[near] += _FACING_AGAINST * (1 - np.cos(heading - self.heading[near])) / 2
        near = near[~(distance[near] > distance[near].min() + slack)]

        stretch = self.progress[near[0]]
        if last_progress is not None:
            from_last = abs(self._way_between(last_progress, self.progress[near]))
            stretch = self.progress[near[from_last.argmin()]]
        # From far off a straight line, hundreds of samples are about as near.
        reach = _ONE_STRETCH + distance[near].min()
        near = near[~(abs(self._way_between(stretch, self.progress[near])) > reach)]
        index = near[distance[near].argmin()]

        local = complex(*([x, y] - self.points[index])) * np.exp(-1j * self.heading[index])
        progress = self.progress[index] + local.real
        if self._is_ring and last_progress is None:
            # A start at the first point must not count as a whole lap, by rounding.
            progress = (progress + SPACING) % self._length - SPACING
        elif self._is_ring:
            progress = last_progress + self._way_between(last_progress, progress)
        return float(progress), float(local.imag)

    def _way_between(self, start: Any, end: Any) -> Any:
        """The progress from one to the other; on a ring, the short way round."""
        if not self._is_ring:
            return end - start
        return (end - start + self._length / 2) % self._length - self._length / 2

    def _at(self, progress: Any, column: np.ndarray) -> Any:
        """A column [samples] at any progress. A heading may be off by whole turns."""
        on_first_lap = progress % self._length if self._is_ring else progress
        return np.interp(on_first_lap, self.progress, column)

    def _lanes_at(self, progress: np.ndarray) -> np.ndarray:
        """[lanes, ...] Their middles at the nearest samples, or NaN."""
        nearest = np.rint(self._at(progress, np.arange(len(self.progress))))
        return self._lanes[:, nearest.astype(int)]

    def _index_at(self, progress: float) -> int:
        """Of the sample just before, counted as `_samples` does."""
        last = len(self.progress) - 1
        if self._is_ring:
            laps, inside = divmod(progress, self._length)
            outside = int(laps) * last
        else:
            inside = min(max(progress, 0), self._length)
            outside = math.floor((progress - inside) / SPACING)
        return outside + int(self.progress.searchsorted(inside, "right")) - 1

    def _samples(self, indices: np.ndarray, origin: np.ndarray) -> Samples:
        """The indices count on past both ends. Positions are from `origin`."""
        last = len(self.progress) - 1
        own = indices % last if self._is_ring else np.clip(indices, 0, last)
        laps = indices // last * self._is_ring
        beyond = SPACING * (indices - own - laps * last)
        heading = self.heading[own] + laps * (self.heading[-1] - self.heading[0])
        end_heading = self.heading[[0, -1]]
        end = (beyond > 0).astype(int)
        oncoming_left, oncoming_right = self._oncoming
        return Samples(
            x=self.points[own, 0] - origin[0] + beyond * np.cos(end_heading)[end],
            y=self.points[own, 1] - origin[1] + beyond * np.sin(end_heading)[end],
            heading=heading,
            curvature=self._curvature[own] * (beyond == 0),
            progress=self.progress[own] + beyond + laps * self._length,
            left=self.left[own],
            right=self.right[own],
            oncoming_left=oncoming_left[own],
            oncoming_right=oncoming_right[own],
            bend_speed=self._bend_speed[own],
        )

    def _moved(self, shift: np.ndarray) -> "Path":
        moved = copy.copy(self)
        moved.points = self.points + shift
        return moved

    def __repr__(self) -> str:
        return f"Path(<{'a ring of ' * self._is_ring}{self._length:.0f} m>)"

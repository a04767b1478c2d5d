"""The line to follow, and the road on either side of it."""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from planners._checks import finite_array

_SPACING = 0.5
_WINDOW_POINTS = 120
# Corners of a polyline are rounded over this distance, in metres.
_SMOOTHING = 1.0
_BEHIND = 8.0
# The path bends for this many metres from its nearest point, so that it goes straight on beyond its
# ends.
_ARC_REACH = 2
# In m/s²: across the heading in a bend, and along it on the way into and out of one.
_CORNERING_ACCELERATION = 3.0
_ACCELERATION_AT_BENDS = 2.0
# A mapped line wiggles, so the speed in a bend goes by the mean curvature of this many samples.
_BEND_SAMPLES = 17
_NO_LIMIT = 1e3


def speed_in_bend(curvature: Any) -> Any:
    """From lateral acceleration = speed² · |curvature|."""
    return (_CORNERING_ACCELERATION / (abs(curvature) + 1e-6)) ** 0.5


def _nearest(squared: jax.Array) -> jax.Array:
    """An argmin to 1/32 m².

    XLA's own is slow on the CPU, so the index rides in the low bits of a minimum.
    """
    coarse = jnp.minimum(32 * squared, 2**23).astype(jnp.int32)
    return (coarse << 7 | jnp.arange(_WINDOW_POINTS, dtype=jnp.int32)).min(-1) & 127


class Window(NamedTuple):
    """A stretch of path with a fixed number of points, so that all paths share compiled code."""

    x: Any
    y: Any
    heading: Any
    curvature: Any
    progress: Any
    left: Any
    right: Any
    # How far the lanes reach that are not oncoming. It is far beyond the edge where none is.
    own_left: Any
    own_right: Any
    bend_speed: Any

    def locate(self, x: jax.Array, y: jax.Array) -> tuple["Window", jax.Array]:
        """The path at the foot of each point, and the point's offset to the left."""
        index = _nearest((x[..., None] - self.x) ** 2 + (y[..., None] - self.y) ** 2)
        near = Window(*jnp.stack(self)[:, index])
        cos = jnp.cos(near.heading)
        sin = jnp.sin(near.heading)
        dx = x - near.x
        dy = y - near.y
        along = cos * dx + sin * dy
        across = cos * dy - sin * dx
        # Over a length s, an arc turns by curvature · s and leaves its tangent by curvature · s² /
        # 2.
        turn = near.curvature * jnp.clip(along, -_ARC_REACH, _ARC_REACH)
        pitch = self.progress[1] - self.progress[0]
        beside = Window(
            *jnp.stack(self)[:, jnp.clip(index + jnp.where(along < 0, -1, 1), 0, len(self.x) - 1)]
        )
        foot = jax.tree.map(
            lambda own, other: own + abs(along) / pitch * (other - own), near, beside
        )
        foot = foot._replace(
            heading=near.heading + turn, curvature=near.curvature, progress=near.progress + along
        )
        return foot, across - turn * jnp.clip(along, -_ARC_REACH, _ARC_REACH) / 2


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


def _bend_speed(curvature: np.ndarray, progress: np.ndarray) -> np.ndarray:
    mean = np.convolve(
        np.pad(curvature, _BEND_SAMPLES // 2, "edge"),
        np.ones(_BEND_SAMPLES) / _BEND_SAMPLES,
        "valid",
    )
    return np.sqrt(lower_envelope(speed_in_bend(mean) ** 2, 2 * _ACCELERATION_AT_BENDS * progress))


class Path:
    """A reference line with road edges. Beyond its ends it goes straight on.

    Args:
        points: [points, 2] The x and y of a polyline, in metres. Its corners are rounded off.
        left: How far the road reaches to the left of the line, in metres: one number, or one for
            each point.
        right: How far the road reaches to the right of the line, in metres: one number, or one for
            each point.
        oncoming: The metres of road inside the left edge, and inside the right one, that belong to
            oncoming traffic. Each is one number, or one for each point. Driving there costs.

    Attributes:
        points: [samples, 2] The rounded line, resampled about every half metre.
        progress: [samples] The distance along the line from its first point, in metres.
        heading: [samples] The direction of the line, in radians, without jumps of 2π.
        left: [samples] The distance to the road's left edge, in metres.
        right: [samples] The distance to the road's right edge, in metres.
    """

    def __init__(
        self, points: Any, left: Any = 1.75, right: Any = 1.75, *, oncoming: Any = (0.0, 0.0)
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
        edges = [
            np.broadcast_to(finite_array(name, edge, (), lengths.shape), lengths.shape)
            for name, edge in (
                ("left", left),
                ("right", right),
                *(("oncoming", width) for width in oncoming),
            )
        ]
        if (edges[0] + edges[1] <= 0).any():
            raise ValueError("left + right, the road's width, must be positive")
        if np.min(edges[2:]) < 0:
            raise ValueError("the widths in oncoming must not be negative")
        even = np.linspace(0, lengths[-1], int(lengths[-1] / _SPACING) + 2)
        line = resample(points, lengths, even)
        self.left, self.right, *self._oncoming = resample(np.column_stack(edges), lengths, even).T
        kernel = np.exp(-0.5 * (np.arange(-6, 7) * _SPACING / _SMOOTHING) ** 2)
        padded = np.pad(line, ((6, 6), (0, 0)), "reflect", reflect_type="odd")
        self.points = np.column_stack(
            [np.convolve(column, kernel / kernel.sum(), "valid") for column in padded.T]
        )
        self.progress = arc_length(self.points)
        tangent = np.gradient(self.points, axis=0)
        self.heading = np.unwrap(np.arctan2(tangent[:, 1], tangent[:, 0]))
        self._curvature = np.gradient(self.heading, self.progress)
        self._bend_speed = _bend_speed(self._curvature, self.progress)

    def locate(self, x: float, y: float, heading: float | None = None) -> tuple[float, float]:
        """Return a point's progress along the path and its offset to the left, both in metres.

        A heading, in radians, tells apart stretches of the path that cross.
        """
        gaps = np.array([x, y]) - self.points
        distance = np.linalg.norm(gaps, axis=1) + (
            0 if heading is None else 2 * (1 - np.cos(heading - self.heading))
        )
        index = distance.argmin()
        local = complex(*gaps[index]) * np.exp(-1j * self.heading[index])
        return float(self.progress[index] + local.real), float(local.imag)

    def _moved(self, shift: np.ndarray) -> "Path":
        moved = copy.copy(self)
        moved.points = self.points + shift
        return moved

    def _window(self, progress: float, reach: float, origin: np.ndarray) -> Window:
        at = progress + np.linspace(-_BEHIND, max(reach, 40), _WINDOW_POINTS)
        columns = (
            self.heading,
            self._curvature,
            self._bend_speed,
            self.left,
            self.right,
            *self._oncoming,
        )
        table = resample(np.column_stack([self.points - origin, *columns]), self.progress, at)
        x, y, heading, curvature, bend_speed, left, right, oncoming_left, oncoming_right = table.T
        beyond = at - np.clip(at, 0, self.progress[-1])
        return Window(
            x=x + beyond * np.cos(heading),
            y=y + beyond * np.sin(heading),
            heading=heading,
            curvature=curvature * (beyond == 0),
            progress=at,
            left=left,
            right=right,
            own_left=left - oncoming_left + _NO_LIMIT * (not oncoming_left.any()),
            own_right=right - oncoming_right + _NO_LIMIT * (not oncoming_right.any()),
            bend_speed=bend_speed,
        )

    def __repr__(self) -> str:
        return f"Path(<{self.progress[-1]:.0f} m>)"

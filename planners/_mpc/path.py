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
# The path bends for this many metres from its nearest point, so that it goes straight on beyond its ends.
_ARC_REACH = 2


class Window(NamedTuple):
    """A stretch of path with a fixed number of points, so that all paths share compiled code."""

    x: Any
    y: Any
    heading: Any
    curvature: Any
    progress: Any
    left: Any
    right: Any

    def locate(self, x: jax.Array, y: jax.Array) -> tuple["Window", jax.Array]:
        """The path at the foot of each point, and the point's offset to the left."""
        index = jnp.argmin((x[..., None] - self.x) ** 2 + (y[..., None] - self.y) ** 2, axis=-1)
        near = Window(*jnp.stack(self)[:, index])
        cos, sin, dx, dy = jnp.cos(near.heading), jnp.sin(near.heading), x - near.x, y - near.y
        along, across = cos * dx + sin * dy, cos * dy - sin * dx
        # Over a length s, an arc turns by curvature · s and leaves its tangent by curvature · s² / 2.
        turn = near.curvature * jnp.clip(along, -_ARC_REACH, _ARC_REACH)
        foot = near._replace(heading=near.heading + turn, progress=near.progress + along)
        return foot, across - turn * jnp.clip(along, -_ARC_REACH, _ARC_REACH) / 2


def _arc_length(points: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))])


def resample(values: np.ndarray, lengths: np.ndarray, at: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(at, lengths, column) for column in values.T])


class Path:
    """A reference line with road edges. Beyond its ends it goes straight on.

    Args:
        points: [points, 2] The x and y of a polyline, in metres. Its corners are rounded off.
        left: How far the road reaches to the left of the line, in metres: one number, or one for each point.
        right: How far the road reaches to the right of the line, in metres: one number, or one for each point.

    Attributes:
        points: [samples, 2] The rounded line, resampled about every half metre.
        progress: [samples] The distance along the line from its first point, in metres.
        heading: [samples] The direction of the line, in radians, without jumps of 2π.
        left: [samples] The distance to the road's left edge, in metres.
        right: [samples] The distance to the road's right edge, in metres.
    """

    def __init__(self, points: Any, left: Any = 1.75, right: Any = 1.75) -> None:
        points = finite_array("points", points)
        if points.ndim != 2 or points.shape[1] != 2 or not 0 < (lengths := _arc_length(points))[-1] < 1e6:
            raise ValueError("points must have shape [points, 2], with a length above zero and below 1000 km")
        edges = [
            np.broadcast_to(finite_array(name, edge, (), lengths.shape), lengths.shape)
            for name, edge in (("left", left), ("right", right))
        ]
        if (edges[0] + edges[1] <= 0).any():
            raise ValueError("left + right, the road's width, must be positive")
        even = np.linspace(0, lengths[-1], int(lengths[-1] / _SPACING) + 2)
        line, (self.left, self.right) = (
            resample(points, lengths, even),
            resample(np.column_stack(edges), lengths, even).T,
        )
        kernel = np.exp(-0.5 * (np.arange(-6, 7) * _SPACING / _SMOOTHING) ** 2)
        padded = np.pad(line, ((6, 6), (0, 0)), "reflect", reflect_type="odd")
        self.points = np.column_stack([np.convolve(column, kernel / kernel.sum(), "valid") for column in padded.T])
        self.progress, tangent = _arc_length(self.points), np.gradient(self.points, axis=0)
        self.heading = np.unwrap(np.arctan2(tangent[:, 1], tangent[:, 0]))
        self._curvature = np.gradient(self.heading, self.progress)

    def locate(self, x: float, y: float, heading: float | None = None) -> tuple[float, float]:
        """Return a point's progress along the path and its offset to the left, both in metres.

        A heading, in radians, tells apart stretches of the path that cross.
        """
        gaps = np.array([x, y]) - self.points
        distance = np.linalg.norm(gaps, axis=1) + (0 if heading is None else 2 * (1 - np.cos(heading - self.heading)))
        index = distance.argmin()
        local = complex(*gaps[index]) * np.exp(-1j * self.heading[index])
        return float(self.progress[index] + local.real), float(local.imag)

    def _moved(self, shift: np.ndarray) -> "Path":
        moved = copy.copy(self)
        moved.points = self.points + shift
        return moved

    def _window(self, progress: float, reach: float, origin: np.ndarray) -> Window:
        at = progress + np.linspace(-_BEHIND, max(reach, 40), _WINDOW_POINTS)
        table = np.column_stack([self.points - origin, self.heading, self._curvature, self.left, self.right])
        x, y, heading, curvature, left, right = resample(table, self.progress, at).T
        beyond = at - np.clip(at, 0, self.progress[-1])
        return Window(
            x=x + beyond * np.cos(heading),
            y=y + beyond * np.sin(heading),
            heading=heading,
            curvature=curvature * (beyond == 0),
            progress=at,
            left=left,
            right=right,
        )

    def __repr__(self) -> str:
        return f"Path(<{self.progress[-1]:.0f} m>)"

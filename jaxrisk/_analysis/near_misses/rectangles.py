"""Gaps and overlaps of rectangles. NumPy; plane vectors are complex numbers.

A vector times the conjugate of a unit vector has its part along that one as the real part, and its
part to the left as the imaginary part. Two rectangles overlap if their shadows do along the normals
of all their sides.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxrisk._states.base import POSITION

_CORNERS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
# In metres. It stands in for a motion of zero, by which one cannot divide.
_LEAST_MOTION = 1e-12


class Boxes(NamedTuple):
    """Rectangles. The fields broadcast."""

    centre: Any
    axis: Any  # a unit vector
    half_length: Any
    half_width: Any

    @property
    def radius(self) -> Any:
        """The distance from the centre to a corner."""
        return np.hypot(self.half_length, self.half_width)

    def at(self, index: Any) -> "Boxes":
        """For one vehicle, whose size has no axes."""
        return self._replace(centre=self.centre[index], axis=self.axis[index])


def complex_position(states: np.ndarray) -> np.ndarray:
    """[...] The x + iy of states [..., 4]."""
    return states[..., POSITION] @ np.array([1, 1j])


def _shadows(one: Boxes, other: Boxes) -> tuple[np.ndarray, np.ndarray]:
    """[4, ...] The conjugate normals of the sides, and the reach along each.

    The shadows on a normal overlap while the centres are within its reach of each other.
    """
    one_normal, other_normal = np.broadcast_arrays(np.conj(one.axis), np.conj(other.axis))
    normals = np.stack([one_normal, 1j * one_normal, other_normal, 1j * other_normal])
    turn = one_normal * other.axis
    cos = abs(turn.real)
    sin = abs(turn.imag)
    reaches = [
        one.half_length + other.half_length * cos + other.half_width * sin,
        one.half_width + other.half_length * sin + other.half_width * cos,
        other.half_length + one.half_length * cos + one.half_width * sin,
        other.half_width + one.half_length * sin + one.half_width * cos,
    ]
    return normals, np.stack(reaches)


def overlap(one: Boxes, other: Boxes) -> np.ndarray:
    normals, reaches = _shadows(one, other)
    offset = ((other.centre - one.centre) * normals).real
    return (abs(offset) <= reaches).all(0)


def first_touch(one: Boxes, other: Boxes, motion: np.ndarray) -> np.ndarray:
    """The share of the other's relative motion after which they touch; infinite if they do not."""
    normals, reaches = _shadows(one, other)
    offset = ((other.centre - one.centre) * normals).real
    rate = (motion * normals).real
    rate = np.where(abs(rate) < _LEAST_MOTION, _LEAST_MOTION, rate)
    # [2, 4, ...] The two shares between which each pair of shadows overlaps, in either order.
    crossings = (np.stack([-reaches, reaches]) - offset) / rate
    enter = np.maximum(crossings.min(0).max(0), 0)
    leave = np.minimum(crossings.max(0).min(0), 1)
    return np.where(enter <= leave, enter, np.inf)


def _distance_to_corners(box: Boxes, other: Boxes) -> np.ndarray:
    """[steps] From a box to the nearest corner of another."""
    from_centre = _CORNERS @ [other.half_length, 1j * other.half_width]
    corners = other.centre + other.axis * from_centre[:, None]
    local = (corners - box.centre) * np.conj(box.axis)
    beyond_end = np.maximum(abs(local.real) - box.half_length, 0)
    beyond_side = np.maximum(abs(local.imag) - box.half_width, 0)
    return np.hypot(beyond_end, beyond_side).min(0)


def gap(one: Boxes, other: Boxes) -> np.ndarray:
    """[steps] The distance between the rectangles; 0 where they overlap."""
    # Apart, the nearest point of one of the two is a corner.
    distance = np.minimum(_distance_to_corners(one, other), _distance_to_corners(other, one))
    return np.where(overlap(one, other), 0, distance)

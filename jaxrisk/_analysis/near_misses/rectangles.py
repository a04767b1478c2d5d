"""Gaps and overlaps of rectangles. NumPy; plane vectors are complex numbers."""

from typing import Any, NamedTuple

import numpy as np

_CORNERS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])


class Boxes(NamedTuple):
    """The fields broadcast."""

    centre: Any
    axis: Any  # a unit vector
    half_length: Any
    half_width: Any

    def at(self, index: Any) -> "Boxes":
        """For one vehicle, whose size has no axes."""
        return self._replace(centre=self.centre[index], axis=self.axis[index])


def _shadows(one: Boxes, other: Boxes) -> tuple[np.ndarray, np.ndarray]:
    """[4, ...] The conjugates of the sides' normals, and the offsets along those within which the shadows overlap."""
    first, second = np.broadcast_arrays(np.conj(one.axis), np.conj(other.axis))
    cos, sin = abs((first * other.axis).real), abs((first * other.axis).imag)
    reaches = [
        reach
        for own, rest in ((one, other), (other, one))
        for reach in (
            own.half_length + rest.half_length * cos + rest.half_width * sin,
            own.half_width + rest.half_length * sin + rest.half_width * cos,
        )
    ]
    return np.stack([first, 1j * first, second, 1j * second]), np.stack(reaches)


def overlap(one: Boxes, other: Boxes) -> np.ndarray:
    normals, reaches = _shadows(one, other)
    return (abs(((other.centre - one.centre) * normals).real) <= reaches).all(0)


def first_touch(one: Boxes, other: Boxes, motion: np.ndarray) -> np.ndarray:
    """The share of the other's motion against the one after which they touch; infinite if they do not."""
    normals, reaches = _shadows(one, other)
    offset, rate = ((other.centre - one.centre) * normals).real, (motion * normals).real
    edges = (np.stack([-reaches, reaches]) - offset) / np.where(abs(rate) < 1e-12, 1e-12, rate)
    enter, leave = np.maximum(edges.min(0).max(0), 0), np.minimum(edges.max(0).min(0), 1)
    return np.where(enter <= leave, enter, np.inf)


def gap(one: Boxes, other: Boxes) -> np.ndarray:
    """[steps] Apart, the nearest point of one of the two is a corner."""
    distances = []
    for own, rest in ((one, other), (other, one)):
        corners = (
            rest.centre + rest.axis * (_CORNERS @ [rest.half_length, 1j * rest.half_width])[:, None]
        )
        seen = (corners - own.centre) * np.conj(own.axis)
        outside = (
            np.maximum(abs(seen.real) - own.half_length, 0),
            np.maximum(abs(seen.imag) - own.half_width, 0),
        )
        distances.append(np.hypot(*outside).min(0))
    return np.where(overlap(one, other), 0, np.minimum(*distances))

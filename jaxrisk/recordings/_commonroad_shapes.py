"""CommonRoad's shapes and regions, from their XML. Points are complex numbers x + iy."""

from collections.abc import Sequence
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
import shapely

_CORNERS = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j]) / 2
# A rectangle is turned only if that shrinks its area to this share, so that a round shape keeps its
# heading.
_WORTH_TURNING = 0.99
# Up to this ratio of its sides, it does not matter which is the length.
NEARLY_SQUARE = 1.2
_GROUP_TAGS = ("shape", "shapeGroup", "absoluteShapeGroup")


class Part(NamedTuple):
    """A polygon's corners, or a circle's centre and radius."""

    points: np.ndarray
    radius: float = 0.0

    def placed(self, position: complex, heading: float) -> "Part":
        return Part(position + self.points * np.exp(1j * heading), self.radius)

    def area(self) -> Any:
        """As a geometry of shapely's."""
        if self.radius:
            return shapely.Point(as_xy(self.points[0])).buffer(self.radius, quad_segs=64)
        return shapely.make_valid(shapely.Polygon(as_xy(self.points)))


class Box(NamedTuple):
    """A rectangle in an obstacle's own frame."""

    centre: complex
    turn: float
    length: float
    width: float


def as_xy(points: Any) -> np.ndarray:
    return np.stack([np.real(points), np.imag(points)], -1)


def child(node: Element, tag: str) -> Element:
    element = node.find(tag)
    if element is None:
        raise ValueError(f"has a <{node.tag}> with no <{tag}>")
    return element


def number(node: Element, tag: str, default: float | None = None) -> float:
    if default is not None and node.find(tag) is None:
        return default
    text = child(node, tag).text or ""
    try:
        return float(text)
    except ValueError:
        raise ValueError(
            f"has a <{node.tag}> whose <{tag}> is not a number: {text[:40]!r}"
        ) from None


def point(node: Element) -> complex:
    return complex(number(node, "x"), number(node, "y"))


def _size(node: Element, tag: str) -> float:
    size = number(node, tag)
    if not 0 < size < np.inf:
        raise ValueError(f"has a <{node.tag}> whose {tag} must be positive, not {size}")
    return size


def _rectangle(node: Element, centre: complex) -> Part:
    """From a <rectangle>, or a <truckShape>, which must give its shift."""
    is_truck = node.tag == "truckShape"
    sizes = child(node, "truckDims") if is_truck else node
    length = _size(sizes, "length")
    width = _size(sizes, "width")
    corners = length * _CORNERS.real + 1j * width * _CORNERS.imag
    shift = number(node, "originXShift", default=None if is_truck else 0.0)
    return Part(corners - shift).placed(centre, number(node, "orientation", 0.0))


def _part(node: Element, mend: bool) -> Part:
    centre_node = node.find("center")
    centre = 0j if centre_node is None else point(centre_node)
    if node.tag == "circle":
        part = Part(np.array([centre]), _size(node, "radius"))
    elif node.tag in ("rectangle", "truckShape"):
        part = _rectangle(node, centre)
    elif node.tag == "polygon":
        part = Part(np.array([point(corner) for corner in node.iterfind("point")]))
        if len(part.points) < 3:
            raise ValueError("has a polygon of fewer than 3 points")
    elif node.tag == "semiTrailerTruckShape":
        raise ValueError("is articulated, so no one rectangle covers it")
    else:
        raise ValueError(f"has an unknown shape <{node.tag}>")
    if not np.isfinite(part.points).all():
        raise ValueError(f"has a <{node.tag}> with a number that is not finite")
    if node.tag == "polygon" and not mend and not shapely.Polygon(as_xy(part.points)).is_valid:
        raise ValueError("has a polygon that crosses itself or has no area")
    return part


def read_parts(node: Element, *, mend: bool = False) -> list[Part]:
    """All the shapes in an element, through groups of any depth.

    `mend` lets polygons cross themselves.
    """
    parts = []
    # A stack, with the next element in the file on top.
    waiting = list(reversed(node))
    while waiting:
        element = waiting.pop()
        if element.tag in _GROUP_TAGS:
            waiting.extend(reversed(element))
        else:
            parts.append(_part(element, mend))
    if not parts:
        raise ValueError(f"has an empty <{node.tag}>")
    return parts


def lanelet_part(lanelet: Element) -> Part:
    left = [point(node) for node in lanelet.iterfind("leftBound/point")]
    right = [point(node) for node in lanelet.iterfind("rightBound/point")]
    if min(len(left), len(right)) < 2 or not np.isfinite(left + right).all():
        raise ValueError(
            f"is placed on lanelet {lanelet.get('id')}, whose bounds are missing or malformed"
        )
    return Part(np.array(right + left[::-1]))


def union(parts: Sequence[Part]) -> Any:
    return shapely.union_all([part.area() for part in parts])


def box_along(parts: Sequence[Part], turn: float) -> Box:
    """The smallest rectangle round the parts whose length lies in a given direction."""
    turned = [(as_xy(part.points * np.exp(-1j * turn)), part.radius) for part in parts]
    low = np.min([points.min(0) - radius for points, radius in turned], 0)
    high = np.max([points.max(0) + radius for points, radius in turned], 0)
    centre = complex(*(low + high) / 2) * np.exp(1j * turn)
    length, width = high - low
    return Box(centre, turn, length, width)


def smallest_box(parts: Sequence[Part]) -> Box:
    """The smallest rectangle in any direction. It lies lengthwise, as the circles are laid."""
    box = box_along(parts, 0.0)
    corners = shapely.get_coordinates(shapely.oriented_envelope(union(parts))) @ [1, 1j]
    if len(corners) > 2:
        # Of the four directions of its sides, the one within ±45°.
        turn = (np.angle(corners[1] - corners[0]) + np.pi / 4) % (np.pi / 2) - np.pi / 4
        turned = box_along(parts, turn)
        if turned.length * turned.width < _WORTH_TURNING * box.length * box.width:
            box = turned
    if box.width <= NEARLY_SQUARE * box.length:
        return box
    quarter_turn = np.pi / 2 if box.turn <= 0 else -np.pi / 2
    return Box(box.centre, box.turn + quarter_turn, length=box.width, width=box.length)


def moments(parts: Sequence[Part]) -> tuple[complex, np.ndarray]:
    """The mean and covariance of a point that is uniform over the parts' union."""
    if len(parts) == 1 and parts[0].radius:
        (circle,) = parts
        return circle.points[0], np.eye(2) * circle.radius**2 / 4
    # Sums about a point nearby keep their digits in map coordinates.
    origin = parts[0].points.mean()
    region = union([part.placed(-origin, 0.0) for part in parts])
    if not region.area > 0:
        raise ValueError("has a position region with no area")

    mean = shapely.get_coordinates(region.centroid)[0]
    second_moment = np.zeros((2, 2))
    # Twice, since a collection may hold multipolygons.
    for polygon in shapely.get_parts(shapely.get_parts(region)):
        for index, ring in enumerate(shapely.get_rings(polygon)):
            # The first ring is the outline, and the others are holes.
            second_moment += _second_moment(ring, mean, is_hole=index > 0)
    return origin + complex(*mean), second_moment / region.area


def _second_moment(ring: Any, about: np.ndarray, *, is_hole: bool) -> np.ndarray:
    """[2, 2] Of the area within a ring, and negative for a hole.

    Each edge from a to b makes a triangle with the point `about`. Of area A, that has the moment
    A·(a·aᵀ + b·bᵀ + (a + b)·(a + b)ᵀ) / 12.
    """
    points = shapely.get_coordinates(ring) - about
    a = points[:-1]
    b = points[1:]
    twice_areas = a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
    if ring.is_ccw == is_hole:
        twice_areas = -twice_areas

    def outer_products(vectors: np.ndarray) -> np.ndarray:
        return (vectors.T * twice_areas) @ vectors

    return (outer_products(a) + outer_products(b) + outer_products(a + b)) / 24

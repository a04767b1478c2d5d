"""CommonRoad's shapes and regions, from their XML. Points are complex numbers x + iy."""

from collections.abc import Sequence
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
import shapely

_CORNERS = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j]) / 2
# A rectangle is turned only if that spares this much of its area, so that a round shape keeps its heading.
_WORTH_TURNING = 0.99


class Part(NamedTuple):
    """A polygon's corners, or a circle's centre and radius."""

    points: np.ndarray
    radius: float = 0.0

    def placed(self, position: complex, heading: float) -> "Part":
        return Part(position + self.points * np.exp(1j * heading), self.radius)

    def area(self) -> Any:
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
    if (found := node.find(tag)) is None:
        raise ValueError(f"has a <{node.tag}> with no <{tag}>")
    return found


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
    if not 0 < (size := number(node, tag)) < np.inf:
        raise ValueError(f"has a <{node.tag}> whose {tag} must be positive, not {size}")
    return size


def _part(node: Element, mend: bool) -> Part:
    centre = 0j if (given := node.find("center")) is None else point(given)
    if node.tag == "circle":
        part = Part(np.array([centre]), _size(node, "radius"))
    elif node.tag in ("rectangle", "truckShape"):
        sizes = node if node.tag == "rectangle" else child(node, "truckDims")
        corners = (
            _size(sizes, "length") * _CORNERS.real + 1j * _size(sizes, "width") * _CORNERS.imag
        )
        shift = number(node, "originXShift", 0.0 if node.tag == "rectangle" else None)
        part = Part(corners - shift).placed(centre, number(node, "orientation", 0.0))
    elif node.tag == "polygon":
        part = Part(np.array([point(each) for each in node.iterfind("point")]))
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
    """All the shapes in an element, through groups of any depth. `mend` lets polygons cross themselves."""
    parts, waiting = [], list(node)[::-1]
    while waiting:
        if (each := waiting.pop()).tag in ("shape", "shapeGroup", "absoluteShapeGroup"):
            waiting += list(each)[::-1]
        else:
            parts.append(_part(each, mend))
    if not parts:
        raise ValueError(f"has an empty <{node.tag}>")
    return parts


def lanelet_part(lanelet: Element) -> Part:
    left, right = (
        [point(each) for each in lanelet.iterfind(f"{side}Bound/point")]
        for side in ("left", "right")
    )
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
    return Box(complex(*(low + high) / 2) * np.exp(1j * turn), turn, *(high - low))


def smallest_box(parts: Sequence[Part]) -> Box:
    """The smallest rectangle in any direction, lying lengthwise, since circles are laid along the length."""
    box = box_along(parts, 0.0)
    corners = shapely.get_coordinates(shapely.oriented_envelope(union(parts))) @ [1, 1j]
    if len(corners) > 2:
        turned = box_along(
            parts, (np.angle(corners[1] - corners[0]) + np.pi / 4) % (np.pi / 2) - np.pi / 4
        )
        box = (
            turned
            if turned.length * turned.width < _WORTH_TURNING * box.length * box.width
            else box
        )
    if box.width <= 1.2 * box.length:
        return box
    return Box(
        box.centre, box.turn + (np.pi / 2 if box.turn <= 0 else -np.pi / 2), box.width, box.length
    )


def moments(parts: Sequence[Part]) -> tuple[complex, np.ndarray]:
    """The mean and covariance of a point that is uniform over the parts' union."""
    if len(parts) == 1 and parts[0].radius:
        return parts[0].points[0], np.eye(2) * parts[0].radius ** 2 / 4
    # Sums about a point nearby keep their digits in map coordinates.
    near = parts[0].points.mean()
    region = union([part.placed(-near, 0.0) for part in parts])
    if not region.area > 0:
        raise ValueError("has a position region with no area")
    mean, second = shapely.get_coordinates(region.centroid)[0], np.zeros((2, 2))
    for polygon in shapely.get_parts(shapely.get_parts(region)):
        for index, ring in enumerate(shapely.get_rings(polygon)):
            points = shapely.get_coordinates(ring) - mean
            a, b = points[:-1], points[1:]
            twice_areas = (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) * (
                1 if ring.is_ccw == (index == 0) else -1
            )
            second += sum((each.T * twice_areas) @ each for each in (a, b, a + b)) / 24
    return near + complex(*mean), second / region.area

"""The shapes, by the names that users give."""

from collections.abc import Callable

from jaxrisk._base import checks
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.circles import Circles
from jaxrisk._geometry.rectangles import Rectangles

SHAPES: dict[str, Callable[[tuple[int, int]], Shape]] = {
    shape.name: shape for shape in (Circles, Rectangles)
}


def shape_named(name: str, circles: tuple[int, int]) -> Shape:
    checks.choice("shape", name, SHAPES)
    return SHAPES[name](circles)

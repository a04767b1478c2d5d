"""The overlap of two rectangles, as four conditions on the position."""

from typing import NamedTuple

import jax

from jaxrisk._base.arrays import Real
from jaxrisk._geometry.encounter import Sizes


class Slab(NamedTuple):
    """The rectangles overlap where |normal · position| ≤ reach for all four slabs."""

    normal_x: Real
    normal_y: Real
    reach: jax.Array


def slabs(
    sizes: Sizes, ego_cos: Real, ego_sin: Real, object_cos: jax.Array, object_sin: jax.Array
) -> list[Slab]:
    """Two rectangles are apart only if the direction of one of their sides separates them."""
    cos = abs(ego_cos * object_cos + ego_sin * object_sin)
    sin = abs(ego_cos * object_sin - ego_sin * object_cos)
    ego_length, ego_width, length, width = (size / 2 for size in sizes)
    return [
        Slab(ego_cos, ego_sin, ego_length + length * cos + width * sin),
        Slab(-ego_sin, ego_cos, ego_width + length * sin + width * cos),
        Slab(object_cos, object_sin, length + ego_length * cos + ego_width * sin),
        Slab(-object_sin, object_cos, width + ego_length * sin + ego_width * cos),
    ]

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
    """Along and across the ego, and then along and across the object.

    Two rectangles are apart only if the direction of one of their sides separates them.
    """
    # Of the angle between the two, folded into the first quadrant.
    cos = abs(ego_cos * object_cos + ego_sin * object_sin)
    sin = abs(ego_cos * object_sin - ego_sin * object_cos)
    half = Sizes._make(size / 2 for size in sizes)
    along_ego = half.ego_length + half.object_length * cos + half.object_width * sin
    across_ego = half.ego_width + half.object_length * sin + half.object_width * cos
    along_object = half.object_length + half.ego_length * cos + half.ego_width * sin
    across_object = half.object_width + half.ego_length * sin + half.ego_width * cos
    return [
        Slab(ego_cos, ego_sin, along_ego),
        Slab(-ego_sin, ego_cos, across_ego),
        Slab(object_cos, object_sin, along_object),
        Slab(-object_sin, object_cos, across_object),
    ]

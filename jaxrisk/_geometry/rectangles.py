"""Vehicles as their true rectangles."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxrisk._geometry.circles import Circles
from jaxrisk._geometry.encounter import Encounter, Sizes


@dataclasses.dataclass(frozen=True)
class Rectangles:
    """The vehicles are in contact when their rectangles overlap. The circle pairs that touch then share it."""

    circles: tuple[int, int]
    name: ClassVar[str] = "rectangles"

    def touching_pairs(self, sizes: Sizes, x: jax.Array, y: jax.Array, heading: jax.Array) -> jax.Array:
        # Two rectangles are apart only if the direction of one of their sides separates them.
        cos, sin = jnp.cos(heading), jnp.sin(heading)
        ego, obj = (sizes.ego_length, sizes.ego_width), (sizes.object_length, sizes.object_width)

        def no_side_separates(own: tuple, other: tuple, along: jax.Array, across: jax.Array) -> jax.Array:
            (length, width), (other_length, other_width) = own, other
            lengthwise = 2 * abs(along) <= length + other_length * abs(cos) + other_width * abs(sin)
            return lengthwise & (2 * abs(across) <= width + other_length * abs(sin) + other_width * abs(cos))

        overlap = no_side_separates(ego, obj, x, y) & no_side_separates(obj, ego, x * cos + y * sin, y * cos - x * sin)
        return Circles(self.circles).touching_pairs(sizes, x, y, heading) & overlap[None]

    def is_out_of_reach(self, encounter: Encounter) -> jax.Array:
        return Circles(self.circles).is_out_of_reach(encounter)

"""What integrators and Monte Carlo ask of a shape."""

from typing import ClassVar, Protocol

import jax

from jaxrisk._geometry.encounter import Encounter, Sizes


class Shape(Protocol):
    """A rule for when two vehicles are in contact. It holds no arrays, so one compiled program serves all sizes."""

    name: ClassVar[str]

    @property
    def circles(self) -> tuple[int, int]:
        """The ego's and the object's numbers of circles, whose pairs divide a contact into shares."""

    def touching_pairs(self, sizes: Sizes, x: jax.Array, y: jax.Array, heading: jax.Array) -> jax.Array:
        """[pairs, ...] Which pairs share the contact, with the object at this pose in the ego's frame."""

    def is_out_of_reach(self, encounter: Encounter) -> jax.Array:
        """True only where the probability of contact is too small to count."""

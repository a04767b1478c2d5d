"""What integrators, the margin and Monte Carlo ask of a shape."""

from typing import ClassVar, NamedTuple, Protocol

import jax

from jaxrisk._geometry.encounter import Encounter, Sizes


class Boundary(NamedTuple):
    """The set of positions in contact at a fixed heading, whitened, with the object's mean at the origin."""

    distance: jax.Array  # [...] to it, or a negative number inside
    x: jax.Array  # [pieces, ...] the nearest point of each piece of its outline
    y: jax.Array


class Line(NamedTuple):
    """The object's positions (x + t, y) at one heading, in a frame where the vehicles head along these unit vectors."""

    x: jax.Array
    y: jax.Array
    ego_cos: jax.Array
    ego_sin: jax.Array
    object_cos: jax.Array
    object_sin: jax.Array


class Shape(Protocol):
    """A rule for when two vehicles are in contact. It holds no arrays, so one compiled program serves all sizes."""

    name: ClassVar[str]

    @property
    def circles(self) -> tuple[int, int]:
        """The ego's and the object's numbers of circles, whose pairs divide a contact into shares."""

    def touching_pairs(self, sizes: Sizes, x: jax.Array, y: jax.Array, heading: jax.Array) -> jax.Array:
        """[pairs, ...] Which pairs share the contact, with the object at this pose in the ego's frame."""

    def lever(self, sizes: Sizes) -> jax.Array:
        """The most that the object's outline moves for each radian that it turns."""

    def is_out_of_reach(self, encounter: Encounter, tail: float) -> jax.Array:
        """True only where every contact is more than `tail` stds away."""

    def boundary(self, encounter: Encounter, deviations: jax.Array) -> Boundary:
        """At the headings that lie `deviations` [headings, states] stds from the mean."""

    def signed_distance(self, encounter: Encounter, deviations: jax.Array) -> jax.Array:
        """`Boundary.distance`, made differentiable and free of local maxima inside."""

    def window(self, sizes: Sizes, line: Line) -> tuple[jax.Array, jax.Array] | None:
        """The range of t outside which touching circles are no contact, or None if they always are."""

"""What integrators, the margin and Monte Carlo ask of a shape.

Whole lines of the object's positions are integrated at once. At one moment that is a `Line`. For a
first contact it is a `PoseLine`, whose points are numbered by s, in stds, and which moves from a
`start` to an `end` during each sweep.
"""

from typing import ClassVar, NamedTuple, Protocol, Self, TypeAlias

import jax
import jax.numpy as jnp

from jaxrisk._base.arrays import Real
from jaxrisk._geometry.encounter import Encounter, Sizes

# The cosine and the sine of a heading.
Direction: TypeAlias = tuple[jax.Array, jax.Array]

# No limit on a `PoseLine` lies further out than this many stds: the mass beyond is under 1e-32.
FARTHEST_LIMIT = 12.0
# A line meets an edge at no less than this angle, in radians.
_LEAST_ANGLE = 1e-6


class Segment(NamedTuple):
    """A range of s on a `PoseLine`."""

    low: Real
    high: Real


# Beyond lies a mass of 3e-12.
WHOLE_LINE = Segment(-7.0, 7.0)


class Boundary(NamedTuple):
    """The positions in contact at one heading, whitened, with the object's mean at the origin."""

    distance: jax.Array  # [...] to them, or a negative number inside
    x: jax.Array  # [pieces, ...] the nearest point of each piece of their outline
    y: jax.Array


class Line(NamedTuple):
    """The object's positions (x + t, y) at one heading.

    The frame is turned so that the line runs along x. The unit vectors give both headings in it.
    """

    x: jax.Array
    y: jax.Array
    ego_cos: jax.Array
    ego_sin: jax.Array
    object_cos: jax.Array
    object_sin: jax.Array


class PoseLine(NamedTuple):
    """The object's positions (x, y) + s·(dx, dy) from the ego at one moment, and both headings."""

    x: jax.Array
    y: jax.Array
    dx: jax.Array
    dy: jax.Array
    ego_cos: jax.Array
    ego_sin: jax.Array
    object_cos: jax.Array
    object_sin: jax.Array

    def towards(self, end: Self, time: Real) -> Self:
        """The line at a time from 0, where it is this one, to 1, where it is `end`."""
        return jax.tree.map(lambda early, late: early + time * (late - early), self, end)

    def at(self, s: jax.Array) -> Self:
        """The same line, with its origin moved to the point s."""
        return self._replace(x=self.x + s * self.dx, y=self.y + s * self.dy)


def both_ways(line: PoseLine) -> jax.Array:
    """[2, 1, ...] The signs 1 and −1, since the greatest s is the least along the reversed line."""
    return jnp.asarray([1, -1], line.x.dtype).reshape(2, *[1] * line.x.ndim)


def bounded_rate(
    normal_x: jax.Array, normal_y: jax.Array, dx: jax.Array, dy: jax.Array
) -> jax.Array:
    """normal · d, kept off zero: where a line grazes an edge, its limit's gradient has no bound."""
    rate = normal_x * dx + normal_y * dy
    lengths = jnp.sqrt((normal_x**2 + normal_y**2) * (dx**2 + dy**2))
    least = _LEAST_ANGLE * lengths + 1e-12
    return jnp.where(rate < 0, jnp.minimum(rate, -least), jnp.maximum(rate, least))


class Sensitivity(NamedTuple):
    """How a number that marks the edge of a contact moves with the two vehicles.

    The derivatives are in the object's pose, at the moment that decides the number. That in the
    ego's heading follows from them, as turning everything changes nothing.
    """

    time: jax.Array  # that moment, from 0 at the start of the sweep to 1 at its end
    by_x: jax.Array
    by_y: jax.Array
    by_heading: jax.Array


class Hull(NamedTuple):
    """Two rectangles, by their half-sides. In a contact they are at most `radius` apart."""

    ego_length: Real
    ego_width: Real
    object_length: Real
    object_width: Real
    radius: Real | None  # None for sharp corners

    def reach(self) -> jax.Array:
        """The furthest that the two centres can be apart in a contact."""
        ego_corner = jnp.hypot(self.ego_length, self.ego_width)
        object_corner = jnp.hypot(self.object_length, self.object_width)
        corners = ego_corner + object_corner
        return corners if self.radius is None else corners + self.radius


class Shape(Protocol):
    """A rule for when two vehicles are in contact.

    It holds no arrays, so one compiled program serves all sizes.
    """

    name: ClassVar[str]
    # Whether every touch of two covering circles is a contact, as the tables and the paper's grid
    # need.
    is_circle_cover: ClassVar[bool]
    # Whether the positions in contact are exactly the octagon of two rectangles, whose mass has a
    # closed form.
    is_octagon: ClassVar[bool]

    @property
    def circles(self) -> tuple[int, int]:
        """The ego's and the object's numbers of circles, whose pairs share a contact."""

    def touching_pairs(
        self, sizes: Sizes, x: jax.Array, y: jax.Array, heading: jax.Array
    ) -> jax.Array:
        """[pairs, ...] Which pairs share the contact at this pose, given in the ego's frame."""

    def lever(self, sizes: Sizes) -> jax.Array:
        """The most that the object's outline moves for each radian that it turns."""

    def hull(self, sizes: Sizes) -> Hull:
        """The convex hulls of the two outlines."""

    def is_out_of_reach(self, encounter: Encounter, tail: float) -> jax.Array:
        """True only where every contact is more than `tail` stds away."""

    def boundary(self, encounter: Encounter, deviations: jax.Array) -> Boundary:
        """At the headings that lie `deviations` [headings, states] stds from the mean."""

    def signed_distance(self, encounter: Encounter, deviations: jax.Array) -> jax.Array:
        """`Boundary.distance`, made differentiable and free of local maxima inside."""

    def window(self, sizes: Sizes, line: Line) -> tuple[jax.Array, jax.Array]:
        """The range of t outside which touching circles are no contact.

        It must lie where some of them touch.
        """

    def half_sides(
        self, sizes: Sizes, ego: Direction, obj: Direction
    ) -> list[tuple[jax.Array, jax.Array]]:
        """Vectors g such that, at these headings, every position in contact is Σ t·g, |t| ≤ 1."""

    def excess(self, sizes: Sizes) -> Real:
        """How far such a sum of `half_sides` can be from the nearest contact, in metres."""

    def swept_limits(
        self,
        sizes: Sizes,
        start: PoseLine,
        end: PoseLine,
        near: jax.Array,
        segment: Segment = WHOLE_LINE,
    ) -> jax.Array:
        """[2, ...] The least and the greatest s with a contact on the way from `start` to `end`.

        They are most accurate round s = `near`. A shape that is not convex leaves out its parts
        that miss the segment.
        """

    def limit_sensitivities(
        self, sizes: Sizes, start: PoseLine, end: PoseLine, near: jax.Array, limits: jax.Array
    ) -> Sensitivity:
        """[2, ...] How the results of `swept_limits` move."""

    def entry(self, sizes: Sizes, start: PoseLine, end: PoseLine) -> Sensitivity:
        """The time at which the contact at s = 0 begins, and how that time moves."""

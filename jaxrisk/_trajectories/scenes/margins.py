"""The stds between two unsure bodies in one sweep, by first-order reliability.

This is `separation/half_spaces` made lean, and alike for both bodies, which each have their own
errors. In place of a search among normals, the plane is stretched until the two bodies' joint
spread is round. The nearest point of the polygon there gives the line that parts them best.

That line holds if two corners of each body, at both ends of the sweep, keep to their own sides.
To first order, each of those eight conditions is a half-space in the six errors ξ:

    gap − v·ξ > 0        margin = gap / |v|
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.barriers import barrier
from jaxrisk._base.xla import unrolled_sum
from jaxrisk._geometry.vector import Vector, sign
from jaxrisk._margin import FARTHEST, LARGEST_MARGIN
from jaxrisk._trajectories.scenes.bodies import Body, End, Spread
from jaxrisk._trajectories.scenes.boxes import offset_between
from jaxrisk._trajectories.scenes.choices import either, least_of
from jaxrisk._trajectories.scenes.polygon import Side, gap_to
from jaxrisk._trajectories.separation.half_spaces import separation_of

CONDITIONS = 8
# A spread is taken as no thinner than this share of its length, squared.
_THINNEST = 1e-4
# In m². It keeps a margin finite where no error moves the gap.
_LEAST_VARIANCE = 1e-9


class Stretch(NamedTuple):
    """The linear map after which a spread is round, with the std `scale`. It shortens nothing."""

    of_x: jax.Array
    slant: jax.Array
    of_y: jax.Array
    scale: jax.Array

    @classmethod
    def of(cls, spread: Spread) -> "Stretch":
        trace = spread.xx + spread.yy
        xx = spread.xx / trace + _THINNEST
        xy = spread.xy / trace
        yy = spread.yy / trace + _THINNEST
        slant = xy / xx
        return cls(jax.lax.rsqrt(xx), slant, jax.lax.rsqrt(yy - slant * xy), jnp.sqrt(trace))

    def vector(self, vector: Vector) -> Vector:
        return Vector(self.of_x * vector.x, self.of_y * (vector.y - self.slant * vector.x))

    def side(self, side: Side) -> Side:
        axis = self.vector(side.axis)
        squared = axis.dot(axis)
        per_length = jax.lax.rsqrt(squared)
        unit = Vector(axis.x * per_length, axis.y * per_length)
        return Side(unit, side.half * squared * per_length)

    def normal_before(self, normal: Vector) -> Vector:
        """The unit normal of the line that has this one once it is stretched."""
        y = self.of_y * normal.y
        return Vector(self.of_x * normal.x - self.slant * y, y).unit()


class HalfSpaces(NamedTuple):
    """[conditions, ...] All ξ with margin > direction·ξ."""

    margin: jax.Array
    direction: tuple[jax.Array, ...]  # a unit vector, over the six errors

    def cos_with(self, other: "HalfSpaces") -> jax.Array:
        pairs = zip(self.direction, other.direction, strict=True)
        return unrolled_sum(own * theirs for own, theirs in pairs)


class _Reach(NamedTuple):
    """How far a corner lies from its body's centre along a direction, and what each error adds."""

    metres: jax.Array
    errors: tuple[jax.Array, jax.Array, jax.Array]


def _reach_of(at: End, direction: Vector, diagonal: np.ndarray) -> _Reach:
    """For the corner that faces that way, of the two on the `diagonal`, which is 1 or −1."""
    along = direction.dot(at.axis)
    across = at.axis.cross(direction)
    left = diagonal * at.half_width
    metres = at.half_length * along + left * across
    facing = sign(metres)
    by_turn = facing * at.heading_std * (at.half_length * across - left * along)
    errors = direction.dot(at.by_a), direction.dot(at.by_b), direction.dot(at.by_u) + by_turn
    return _Reach(facing * metres + at.padding, errors)


def _clipped(vector: Vector) -> Vector:
    return jax.tree.map(lambda each: jnp.clip(each, -FARTHEST, FARTHEST), vector)


@jax.named_scope("half_spaces")
def half_spaces(first: Body, second: Body, *, is_edge: bool) -> HalfSpaces:
    """The least of their margins is the sweep's separation. All is [...], and broadcasts.

    With `is_edge`, the second is an edge of a road. It has no width, and there is no way round it.
    """
    follows = first.follows * second.follows
    offset = _clipped(offset_between(first, second))
    motion = _clipped(second.motion.plus(first.motion, -1))
    motion = Vector(follows * motion.x, follows * motion.y)

    stretch = Stretch.of(jax.tree.map(jnp.add, first.spread, second.spread))
    middle = offset.plus(motion, -0.5)
    sides = [stretch.side(side) for side in second.sides[: 1 if is_edge else 2] + first.sides]
    gap = gap_to(stretch.vector(middle), sides, Side.along(stretch.vector(motion)))
    normal = jax.tree.map(barrier, stretch.normal_before(gap.normal))

    # A condition's bits are the end of the sweep, and the diagonals of the two bodies.
    condition = np.arange(CONDITIONS).reshape(-1, *[1] * normal.x.ndim)
    is_start = (condition >= 4) & (follows > 0)
    first_diagonal = (1 - (condition & 2)).astype(np.float32)
    second_diagonal = (1 - 2 * (condition & 1)).astype(np.float32)
    ahead = _reach_of(either(is_start, first.start, first.end), normal, first_diagonal)
    backwards = Vector(-normal.x, -normal.y)
    behind = _reach_of(either(is_start, second.start, second.end), backwards, second_diagonal)

    apart = normal.dot(offset) - jnp.where(is_start, normal.dot(motion), 0)
    errors = ahead.errors + behind.errors
    per_std = barrier(jax.lax.rsqrt(unrolled_sum(each**2 for each in errors) + _LEAST_VARIANCE))
    margin = barrier((apart - ahead.metres - behind.metres) * per_std)

    # Inside a contact, all of them get a share of the depth across the motion.
    if not is_edge:
        nearest = least_of(margin)
        across = nearest + barrier(jnp.minimum(gap.across_motion - gap.distance, 0) / stretch.scale)
        margin += barrier(separation_of(motion.dot(motion), nearest, across) - nearest)
    is_present = first.is_present * second.is_present > 0
    margin = jnp.clip(margin, -LARGEST_MARGIN, LARGEST_MARGIN)
    return HalfSpaces(
        margin=jnp.where(is_present, margin, LARGEST_MARGIN),
        direction=tuple(each * per_std for each in errors),
    )

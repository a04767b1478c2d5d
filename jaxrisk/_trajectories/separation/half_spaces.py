"""Each sweep's separation, in stds, by first-order reliability.

A line with the normal n parts the two bodies all through a sweep if each corner c of the object is beyond the ego at
both ends. To first order, each of these eight conditions is a half-space in ξ:

    g + v·ξ > 0,    g = n·(centre + c) − the ego's extent along n,    v = n·(by_a, by_b, by_u + heading_std·c⊥)

It fails with the probability Q(β), for β = g / |v|. A sweep's separation is its least β, for the best n.

The search for that half-space needs no derivatives. It gives a number, whose bits say from the lowest on: the corner
(two), the end, whether the normal is reversed, and the normal. Only the half-space of that number is differentiated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.barriers import barrier
from jaxrisk._base.xla import tag_of, tagged, unrolled_max, unrolled_min
from jaxrisk._geometry.vector import Vector
from jaxrisk._margin import LARGEST_MARGIN
from jaxrisk._trajectories.separation.normals import ACROSS_MOTION
from jaxrisk._trajectories.separation.sweep import Step, Sweep, pick

_CORNERS, _REVERSED, _NEXT_NORMAL, _NUMBER_BITS = 4, 8, 16, 7
# In radians. The kink where the ego's side lies along the line is rounded off over this angle, outwards.
_ROUNDING = 0.004
# In metres for each step. A slower relative motion has no direction that an optimiser should follow.
_CREEP = 0.01
# Inside a contact, the depth across the motion takes over from about this many stds, and metres for each step.
_DEEP, _PASSING = 1.5, 0.05


class HalfSpace(NamedTuple):
    """β, and the unit vector v / |v|."""

    margin: jax.Array
    a: jax.Array
    b: jax.Array
    u: jax.Array


def _rounded_abs(value: jax.Array) -> jax.Array:
    return jnp.where(
        abs(value) < _ROUNDING, value**2 * (0.5 / _ROUNDING) + _ROUNDING / 2, abs(value)
    )


def _bulge(start: Vector, end: Vector) -> jax.Array:
    """A unit vector that turns by δ strays up to δ²/8 from its chord. This bounds that, up to a half turn."""
    chord = end.plus(start, -1)
    return chord.dot(chord) * (1 + 0.37 * chord.dot(chord)) / 8


def _padding(sweep: Sweep, at: Step) -> jax.Array:
    """In metres, on top of the two rectangles."""
    start, end, hull = sweep
    ego_reach = jnp.sqrt(hull.ego_length**2 + hull.ego_width**2)
    reach = jnp.sqrt(hull.object_length**2 + hull.object_width**2)
    padding = ego_reach * _bulge(start.ego_axis, end.ego_axis)
    padding += reach * (
        1 - at.sharpness + at.sharpness * _bulge(start.object_axis, end.object_axis)
    )
    return padding if hull.radius is None else padding + hull.radius


def _conditions(
    sweep: Sweep, normal: Vector, number: jax.Array | np.ndarray
) -> tuple[HalfSpace, jax.Array]:
    """The half-space of the corner and the end that the number names; and β for the reversed normal."""
    hull, at = sweep.hull, pick(number >> 2 & 1, [sweep.start, sweep.end])
    along, across = normal.dot(at.object_axis), at.object_axis.cross(normal)
    ahead = (1 - (number & 2)) * at.sharpness * hull.object_length
    left = (1 - 2 * (number & 1)) * at.sharpness * hull.object_width
    corner = normal.dot(at.centre) + ahead * along + left * across
    extent = _padding(sweep, at) + hull.ego_length * _rounded_abs(normal.dot(at.ego_axis))
    extent += hull.ego_width * _rounded_abs(normal.cross(at.ego_axis))
    a, b, u = (
        normal.dot(at.by_a),
        normal.dot(at.by_b),
        at.heading_std * (ahead * across - left * along),
    )
    u = u if at.by_u is None else u + normal.dot(at.by_u)
    per_std = jax.lax.rsqrt(a**2 + b**2 + u**2 + 1e-9)
    return HalfSpace((corner - extent) * per_std, a * per_std, b * per_std, u * per_std), -(
        corner + extent
    ) * per_std


def normal_of(candidates: list[Vector], number: jax.Array) -> Vector:
    side = jnp.where(number & _REVERSED, -1, 1)
    return Vector(*(barrier(side * part) for part in pick(number // _NEXT_NORMAL, candidates)))


def half_space(sweep: Sweep, normal: Vector, number: jax.Array | np.ndarray) -> HalfSpace:
    return _conditions(sweep, normal, number)[0]


def separation_of(squared_travel: jax.Array, nearest: jax.Array, across: jax.Array) -> jax.Array:
    """From the best normal's β, and that across the motion.

    While one body passes through the other, the least depth can be constant. The way out is across their motion.
    """
    depth = jnp.clip(nearest, -1e4, 0)
    share = depth**2 * squared_travel / ((depth**2 + _DEEP**2) * (squared_travel + _PASSING**2))
    return jnp.clip(nearest + share * (across - nearest), -LARGEST_MARGIN, LARGEST_MARGIN)


class Numbers(NamedTuple):
    """Of each sweep's nearest half-space, for the best normal and for that across the motion."""

    nearest: jax.Array
    across: jax.Array


def corner_numbers(axes: int) -> list[np.ndarray]:
    """For the start and for the end, the numbers of the corners, to stand before so many other axes."""
    return list(np.arange(2 * _CORNERS, dtype=np.int32).reshape(2, _CORNERS, *[1] * axes))


def with_corner(number: jax.Array, corner: np.ndarray) -> jax.Array:
    """The number of another corner's half-space, for the same normal."""
    return number // _REVERSED * _REVERSED + corner


def numbered(values: jax.Array, numbers: jax.Array | np.ndarray) -> jax.Array:
    """With the numbers in their lowest bits, so that a least or a largest value tells which it was."""
    # A zero would become a subnormal number, and be flushed.
    return tagged(values + 1e-20, numbers, _NUMBER_BITS)


def number_of(value: jax.Array) -> jax.Array:
    return tag_of(value, _NUMBER_BITS).astype(jnp.int32)


@jax.named_scope("search")
def search(sweep: Sweep, candidates: list[Vector]) -> Numbers:
    index = np.arange(len(candidates), dtype=np.int32).reshape(-1, *[1] * candidates[0].x.ndim)
    normals, forwards, backwards = pick(index, jax.tree.map(barrier, candidates)), [], []
    for corners in corner_numbers(index.ndim):
        spaces, reverse = _conditions(sweep, normals, corners)
        forwards += list(numbered(spaces.margin, _NEXT_NORMAL * index + corners))
        backwards += list(numbered(reverse, _NEXT_NORMAL * index + _REVERSED + corners))
    margins = list(barrier(unrolled_max([unrolled_min(forwards), unrolled_min(backwards)])))
    across = margins[ACROSS_MOTION]
    margins[ACROSS_MOTION] = jnp.where(sweep.squared_travel > _CREEP**2, across, -jnp.inf)
    return Numbers(number_of(barrier(unrolled_max(margins))), number_of(across))

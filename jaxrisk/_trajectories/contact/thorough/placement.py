"""Each box's row of lines. Nothing is differentiated.

They run at a slant to the normal of the box's nearest contact. Their held variables follow the true
distribution within the box. Their offsets z follow a histogram, over the range in which the bodies'
bounding circles can meet:

    a cell's share ∝ exp(−t·r² / 2) + floor

for the least r² = z² + s² in the cell beyond the nearest edge of any piece, and a power t < 1.

Arrays are [start or end, pieces, boxes], [cells, pieces, boxes], or [boxes, lines].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxrisk._base.barriers import barrier
from jaxrisk._base.normal import ROOT_TWO_PI, bell, cdf
from jaxrisk._base.xla import cos_and_sin, summed
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.encounter import Sizes
from jaxrisk._geometry.vector import Vector, sign
from jaxrisk._integrators.importance import Tempering, heading_quantile
from jaxrisk._trajectories.contact.lines import GOLDEN, Lines
from jaxrisk._trajectories.contact.reach import REACH
from jaxrisk._trajectories.contact.thorough.gaps import C, D, Gaps, U, held_values
from jaxrisk._trajectories.contact.thorough.notches import in_segments
from jaxrisk._trajectories.contact.thorough.subdivision import BOXES, NARROW, Boxes, Subdivision
from jaxrisk._trajectories.motion import Moment

_CELLS = 16
_TEMPERING = Tempering(power=0.6, floor=0.01)
# A contact counts as at most this many squared stds away.
_MOST_SQUARED = 1e3
# And a cell in which a piece has none as this many, so that it ranks behind any that has one.
_NO_CONTACT = 1e4
# In radians, from 18° to 32° and to each side in turn. The slant differs from box to box, so that
# few lines can run along any one edge.
_TILTS = np.radians(18 + 14 * (np.arange(BOXES) * GOLDEN % 1)) * (-1) ** np.arange(BOXES)
# For each held variable, the step of a row's lattice over its length.
_STEPS = np.array([0.41, 0.2, 0.3, 0.7])
# And how far that lattice is shifted from box to box.
_SHIFTS = np.sqrt([2, 3, 7, 11]) % 1
# From line to line, of the quantile at which the severity is read.
_QUANTILE_STEP = np.sqrt(13) % 1


class Placement(NamedTuple):
    lines: Lines
    near: jax.Array  # [pieces, boxes] the s of the likeliest contact
    weight: jax.Array  # of all the lines, with the mass that was left out as holding no contact


class _Span(NamedTuple):
    """Where along one axis of (a, b) the bodies can meet."""

    low: jax.Array
    high: jax.Array


def _directions(nearest: Gaps) -> Vector:
    """[boxes] Of the lines in (a, b): the normal of the nearest contact, tilted."""
    normal = nearest.normal.unit()
    cos, sin = cos_and_sin(jnp.asarray(_TILTS, normal.x.dtype))
    return Vector(
        x=barrier(cos * normal.x - sin * normal.y),
        y=barrier(sin * normal.x + cos * normal.y),
    )


def _span(centre: Vector, reach: jax.Array, rate: Vector, other_rate: Vector) -> _Span:
    """Of a variable that moves the centre at this rate, while another one is free.

    Only the move across the other's rate counts, which must bring the centre within reach.
    """
    area = other_rate.cross(rate)
    area = sign(area) * jnp.maximum(abs(area), 1e-14)
    middle = -other_rate.cross(centre) / area
    half = reach * jnp.sqrt(other_rate.dot(other_rate)) / abs(area)
    # Over the start and the end of the piece.
    low = jnp.minimum(*(middle - half))
    high = jnp.maximum(*(middle + half))
    return _Span(barrier(jnp.clip(low, -REACH, REACH)), barrier(jnp.clip(high, -REACH, REACH)))


def _spans(reach: jax.Array, ends: Moment, boxes: Boxes, direction: Vector) -> tuple[_Span, _Span]:
    """[pieces, boxes] Those of s and of z, for centres that are at most `reach` apart."""
    u, draw = held_values(boxes.middle)
    centre = Vector(*ends.position(0, 0, u, draw))
    # Within a box, the held variables move the centre too.
    if ends.regression_x is not None and ends.regression_y is not None:
        reach += jnp.hypot(ends.regression_x, ends.regression_y) * boxes.half[U]
    errors = ends.ego_errors
    if errors is not None:
        by_c = jnp.hypot(errors.xc, errors.yc) * boxes.half[C]
        by_d = jnp.hypot(errors.xd, errors.yd) * boxes.half[D]
        reach += by_c + by_d

    def in_metres(a: jax.Array, b: jax.Array) -> Vector:
        return Vector(ends.xa * a + ends.xb * b, ends.ya * a + ends.yb * b)

    by_s = in_metres(*direction)
    by_z = in_metres(*direction.left())
    return _span(centre, reach, by_s, by_z), _span(centre, reach, by_z, by_s)


def _over_pieces(span: _Span, matters: jax.Array) -> _Span:
    """[boxes] The span that holds those of all pieces that matter. It is empty if none does."""
    low = jnp.where(matters, span.low, REACH).min(0)
    high = jnp.where(matters, span.high, -REACH).max(0)
    return _Span(low, jnp.maximum(high, low))


def _shares_of_cells(
    subdivision: Subdivision, direction: Vector, z_spans: _Span, z_range: _Span
) -> jax.Array:
    """[cells, boxes] The histogram of z, in equal cells over the range."""
    fractions = jnp.linspace(0, 1, _CELLS + 1, dtype=z_range.low.dtype)[:, None]
    edges = z_range.low + (z_range.high - z_range.low) * fractions
    low = jnp.maximum(edges[:-1, None], z_spans.low)
    high = jnp.minimum(edges[1:, None], z_spans.high)

    # A piece's contact is taken as the half-plane where estimate + s·along + z·across ≤ 0.
    gaps = subdivision.gaps
    along = direction.dot(gaps.normal)
    across = direction.cross(gaps.normal)
    z = jnp.clip(-jnp.clip(gaps.estimate, 0, REACH) * across, low, high)
    s_squared = jnp.maximum(gaps.estimate + z * across, 0) ** 2 / (along**2 + 1e-3)
    squared = jnp.minimum(z**2 + s_squared, _MOST_SQUARED)

    has_contact = subdivision.matters & (low <= high)
    least_in_cell = barrier(jnp.where(has_contact, squared, _NO_CONTACT)).min(1)
    shares, _, _ = _TEMPERING.of_cells(least_in_cell)
    return shares


def _offsets(shares: jax.Array, z_range: _Span, count: int) -> tuple[jax.Array, jax.Array]:
    """[boxes, lines] Each line's z, and the width of z that it stands for."""
    # The offsets of neighbouring boxes interleave, so they act as one fine rule where the boxes
    # are alike.
    shifts = np.arange(1, BOXES + 1) * GOLDEN % 1
    fractions = jnp.asarray((np.arange(count) + shifts[:, None]) / count, shares.dtype)
    low, high = z_range
    middle = ((low + high) / 2)[:, None]
    half = ((high - low) / 2)[:, None]
    z = middle + heading_quantile(shares[..., None], half, fractions)

    in_cells = _CELLS * (z - low[:, None]) / (2 * half + 1e-12)
    cell = jnp.clip(in_cells, 0, _CELLS - 1).astype(jnp.int32)
    share = jnp.take_along_axis(shares.T, cell, 1)
    return z, 2 * half / (_CELLS * count * share)


def _within_boxes(boxes: Boxes, count: int) -> jax.Array:
    """[held variables, boxes, lines] The values that the lines hold.

    They lie on a lattice, mapped by the inverse of each variable's distribution within its box.
    """
    variables = len(boxes.half)
    # An odd step visits every place of a row, whose length is a power of two.
    steps = (_STEPS[:variables] * count).astype(int) | 1
    shifts = np.outer(_SHIFTS[:variables], np.arange(1, BOXES + 1))
    lattice = np.outer(steps, np.arange(count))[:, None] / count
    fractions = jnp.asarray((lattice + shifts[..., None]) % 1, boxes.half.dtype)

    # Mirrored to the negative side, where small masses keep their precision.
    middle = -abs(boxes.middle)[..., None]
    half = boxes.half[..., None]
    mass_below = cdf(middle - half)
    mass_within = cdf(middle + half) - mass_below
    if_wide = ndtri(jnp.clip(mass_below + fractions * mass_within, 1e-12, 1 - 1e-7))
    if_narrow = middle + half * (2 * fractions - 1)
    mirrored = jnp.where(half < NARROW, if_narrow, if_wide)
    return barrier(-sign(boxes.middle)[..., None] * mirrored)


@jax.named_scope("place_rows")
def place_rows(
    shape: Shape, sizes: Sizes, ends: Moment, subdivision: Subdivision, count: int
) -> Placement:
    """With so many lines in each row, for the pieces' ends [2, pieces, 1]."""
    boxes = subdivision.boxes
    gaps = subdivision.gaps
    direction = _directions(subdivision.nearest)
    s_spans, z_spans = _spans(shape.hull(sizes).reach(), ends, boxes, direction)
    likeliest_s = -jnp.clip(gaps.estimate, 0, REACH) * direction.dot(gaps.normal)
    near = jnp.clip(likeliest_s, s_spans.low, s_spans.high)

    z_range = _over_pieces(z_spans, subdivision.matters)
    shares = _shares_of_cells(subdivision, direction, z_spans, z_range)
    z, width = _offsets(shares, z_range, count)
    mass = boxes.mass()
    weight = barrier(mass[:, None] * width * bell(z**2) / ROOT_TWO_PI)

    u, draw = held_values(_within_boxes(boxes, count))
    numbers = np.arange(BOXES * count).reshape(BOXES, count)
    lines = Lines(
        cos=direction.x[:, None],
        sin=direction.y[:, None],
        z=z,
        u=u,
        weight=weight,
        quantile=jnp.asarray((numbers + 0.5) * _QUANTILE_STEP % 1, z.dtype),
        ego=draw,
    )
    if shape.is_circle_cover:
        lines = in_segments(shape, sizes, ends, subdivision, lines, near)

    covered_mass = summed(mass * (cdf(z_range.high) - cdf(z_range.low)), 0)
    return Placement(lines, near, weight=summed(weight, (0, 1)) + 1 - covered_mass)

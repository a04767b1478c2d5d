"""Each box's row of lines. Nothing is differentiated.

They run at a slant to the normal of the box's nearest contact. Their held variables follow the true distribution within
the box. Their offsets z follow a histogram, over the range in which the bodies' bounding circles can meet:

    a cell's share ∝ exp(−t·r² / 2) + floor        for the least r² = z² + s² beyond the nearest edge of any piece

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
from jaxrisk._trajectories.contact.thorough.gaps import held_values
from jaxrisk._trajectories.contact.thorough.notches import in_segments
from jaxrisk._trajectories.contact.thorough.subdivision import BOXES, Boxes, Subdivision
from jaxrisk._trajectories.motion import Moment

_CELLS = 16
_TEMPERING = Tempering(power=0.6, floor=0.01)
# In radians. The slant differs from box to box, so that few lines can run along any one edge.
_TILTS = np.radians(18 + 14 * (np.arange(BOXES) * GOLDEN % 1)) * (-1) ** np.arange(BOXES)
# For each held variable, the step of a row's lattice over its length, and how far it is shifted from box to box.
_STEPS = np.array([0.41, 0.2, 0.3, 0.7])
_SHIFTS = np.sqrt([2, 3, 7, 11]) % 1
# From line to line, of the quantile at which the severity is read.
_QUANTILE_STEP = np.sqrt(13) % 1


class Placement(NamedTuple):
    lines: Lines
    near: jax.Array  # [pieces, boxes]
    weight: jax.Array  # of all the lines, with the mass that was left out as holding no contact


class _Span(NamedTuple):
    """[pieces, boxes] Where along one axis of (a, b) the bodies can meet."""

    low: jax.Array
    high: jax.Array


def _spans(reach: jax.Array, ends: Moment, boxes: Boxes, direction: Vector) -> tuple[_Span, _Span]:
    """Those of s and of z, for centres that are at most `reach` apart."""
    u, draw = held_values(boxes.middle)
    centre = Vector(*ends.position(0, 0, u, draw))
    if ends.regression_x is not None and ends.regression_y is not None:
        reach += jnp.hypot(ends.regression_x, ends.regression_y) * boxes.half[0]
    if (errors := ends.ego_errors) is not None:
        reach += (
            jnp.hypot(errors.xc, errors.yc) * boxes.half[2]
            + jnp.hypot(errors.xd, errors.yd) * boxes.half[3]
        )
    by_s, by_z = (
        Vector(ends.xa * way.x + ends.xb * way.y, ends.ya * way.x + ends.yb * way.y)
        for way in (direction, direction.left())
    )

    def span(own: Vector, other: Vector) -> _Span:
        area = other.cross(own)
        area = sign(area) * jnp.maximum(abs(area), 1e-14)
        middle = -other.cross(centre) / area
        half = reach * jnp.sqrt(other.dot(other)) / abs(area)
        low = jnp.minimum(*(middle - half))
        high = jnp.maximum(*(middle + half))
        return _Span(barrier(jnp.clip(low, -REACH, REACH)), barrier(jnp.clip(high, -REACH, REACH)))

    return span(by_s, by_z), span(by_z, by_s)


def _shares_of_cells(
    found: Subdivision, direction: Vector, offsets: _Span, edges: jax.Array
) -> jax.Array:
    """[cells, boxes]"""
    normal = Vector(found.gaps.normal_a, found.gaps.normal_b)
    distance = jnp.clip(found.gaps.estimate, 0, REACH)
    across = direction.cross(normal)
    low = jnp.maximum(edges[:-1, None], offsets.low)
    high = jnp.minimum(edges[1:, None], offsets.high)
    z = jnp.clip(-distance * across, low, high)
    squared = z**2 + jnp.maximum(found.gaps.estimate + z * across, 0) ** 2 / (
        direction.dot(normal) ** 2 + 1e-3
    )
    squared = barrier(jnp.where(found.matters & (low <= high), jnp.minimum(squared, 1e3), 1e4)).min(
        1
    )
    return _TEMPERING.of_cells(squared)[0]


def _within_boxes(boxes: Boxes, count: int) -> jax.Array:
    """[held variables, boxes, lines] On a lattice, by the inverse of each variable's distribution within its box."""
    variables = len(boxes.half)
    steps = (_STEPS[:variables] * count).astype(int) | 1
    shifts = np.outer(_SHIFTS[:variables], np.arange(1, BOXES + 1))
    fractions = (np.outer(steps, np.arange(count))[:, None] / count + shifts[..., None]) % 1
    fractions = jnp.asarray(fractions, boxes.half.dtype)
    # Mirrored to the negative side, where small masses keep their precision.
    middle = -abs(boxes.middle)[..., None]
    half = boxes.half[..., None]
    low = cdf(middle - half)
    wide = ndtri(jnp.clip(low + fractions * (cdf(middle + half) - low), 1e-12, 1 - 1e-7))
    values = jnp.where(half < 0.01, middle + half * (2 * fractions - 1), wide)
    return barrier(-sign(boxes.middle)[..., None] * values)


@jax.named_scope("place_rows")
def place_rows(
    shape: Shape, sizes: Sizes, ends: Moment, found: Subdivision, count: int
) -> Placement:
    """With so many lines in each row, for the pieces' ends [2, pieces, 1]."""
    dtype = ends.x.dtype
    nearest = found.nearest
    normal = Vector(nearest.normal_a, nearest.normal_b).unit()
    cos, sin = cos_and_sin(jnp.asarray(_TILTS, dtype))
    direction = Vector(
        barrier(cos * normal.x - sin * normal.y), barrier(sin * normal.x + cos * normal.y)
    )

    places, offsets = _spans(shape.hull(sizes).reach(), ends, found.boxes, direction)
    normals = Vector(found.gaps.normal_a, found.gaps.normal_b)
    likeliest = -jnp.clip(found.gaps.estimate, 0, REACH) * direction.dot(normals)
    near = jnp.clip(likeliest, places.low, places.high)

    low = jnp.where(found.matters, offsets.low, REACH).min(0)
    high = jnp.maximum(jnp.where(found.matters, offsets.high, -REACH).max(0), low)
    edges = low + (high - low) * jnp.linspace(0, 1, _CELLS + 1, dtype=dtype)[:, None]
    shares = _shares_of_cells(found, direction, offsets, edges)
    # The offsets of neighbouring boxes interleave, so they act as one fine rule where the boxes are alike.
    fractions = (np.arange(count) + (np.arange(1, BOXES + 1) * GOLDEN % 1)[:, None]) / count
    middle = ((low + high) / 2)[:, None]
    half = ((high - low) / 2)[:, None]
    z = middle + heading_quantile(shares[..., None], half, jnp.asarray(fractions, dtype))
    cell = jnp.clip(_CELLS * (z - low[:, None]) / (2 * half + 1e-12), 0, _CELLS - 1).astype(
        jnp.int32
    )
    stretch = 2 * half / (_CELLS * count * jnp.take_along_axis(shares.T, cell, 1))

    mass = found.boxes.mass()
    weight = barrier(mass[:, None] * stretch * bell(z**2) / ROOT_TWO_PI)
    u, draw = held_values(_within_boxes(found.boxes, count))
    numbers = np.arange(BOXES * count).reshape(BOXES, count)
    quantile = jnp.asarray((numbers + 0.5) * _QUANTILE_STEP % 1, dtype)
    lines = Lines(direction.x[:, None], direction.y[:, None], z, u, weight, quantile, draw)
    return Placement(
        lines=in_segments(shape, sizes, ends, found, lines, near)
        if shape.is_circle_cover
        else lines,
        near=near,
        weight=summed(weight, (0, 1)) + 1 - summed(mass * (cdf(high) - cdf(low)), 0),
    )

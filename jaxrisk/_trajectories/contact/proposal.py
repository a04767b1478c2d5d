"""Choosing a pair's lines in ξ = (a, b, u), and into how many pieces each sweep is cut. Nothing is differentiated.

At a fixed u, a sweep that is taken as straight is in contact on a sum of segments: the bodies' half-sides and half the
motion. Its distance d(u) from the origin of (a, b) puts the contact r² = u² + d² stds away. With weights by that:

    direction = the major axis of the contacts' normals, tilted so that no line runs along an edge
    z_middle, z_scale = the mean and the spread of the contacts across that direction
    pieces = √(bend / (`_BEND` · the position's least std)), since a chord's error falls with the square of its length

Arrays are [headings, steps, pairs], or the last of those axes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.barriers import barrier
from jaxrisk._base.covariance import major_axis
from jaxrisk._base.xla import cos_and_sin, summed, unrolled_min, unrolled_sum
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.encounter import Sizes
from jaxrisk._geometry.scan import Cells
from jaxrisk._geometry.zonogon import Gap, gap_to_zonogon
from jaxrisk._integrators.importance import Tempering
from jaxrisk._trajectories.contact.reach import REACH
from jaxrisk._trajectories.motion import Moment

# The heading is scanned in this many cells, to this many stds each way: beyond them lies 2e-9.
CELLS, SPAN = 8, 6.0
_TEMPERING = Tempering(power=0.65, floor=0.004)
# A sweep that is this many squared stds further than the nearest holds about 1e-3 of the total, and is left out.
_NEGLIGIBLE = 13.0
# A sweep is cut until its bend is this much of a std, which moves a probability of 1e-4 by a sixth at most.
_BEND = 0.04
# And until the position's error changes by this much of itself in a piece.
_STRETCH = 0.45
# Bounds the work for a sweep in which the heading jumps.
_MOST_PIECES = 16
# The variance of z is about 0.9 along a flat contact, and far less at a corner. The lattice is wider still.
_LEAST_Z_VARIANCE = 0.5
# Lines are turned from the way to the contact by one of these. Less could lie along an edge, and more needs more lines.
_TILTS = np.radians([-45, -32, -20, 20, 32, 45])


class LineProposal(NamedTuple):
    """A line holds u fixed, and runs through (a, b) = s·(cos, sin) + z·(−sin, cos)."""

    cos: jax.Array  # [pairs]
    sin: jax.Array
    z_middle: jax.Array
    z_scale: jax.Array
    fractions: jax.Array  # [cells, pairs] of the lines, by heading
    near: jax.Array  # [steps, pairs] the s of each sweep's likeliest contact
    pieces: jax.Array  # [steps, pairs]


def piece_capacity(steps: int) -> int:
    return 2 * steps + _MOST_PIECES


def _total(values: jax.Array) -> jax.Array:
    return summed(unrolled_sum(values), 0)


class _Scan(NamedTuple):
    """[headings, steps, pairs] Each sweep taken as straight, in the plane of (a, b)."""

    u: jax.Array
    gap: Gap
    cells: Cells
    side_a: jax.Array  # [sides, steps, pairs] at the mean heading
    side_b: jax.Array
    narrowest: jax.Array  # [steps, pairs] std of the position, in metres
    stretch: jax.Array  # [steps, pairs] how much its error changes, over itself


def _scan(shape: Shape, sizes: Sizes, start: Moment, end: Moment, present: jax.Array) -> _Scan:
    middle = start.towards(end, 0.5)
    late = (
        end.xa**2 + end.ya**2 + end.xb**2 + end.yb**2
        >= start.xa**2 + start.ya**2 + start.xb**2 + start.yb**2
    )
    xa, ya, xb, yb = (
        barrier(jnp.where(late, getattr(end, name), getattr(start, name)))
        for name in ("xa", "ya", "xb", "yb")
    )
    area = barrier(jnp.maximum(xa * yb - xb * ya, 1e-14))
    narrowest = barrier(area * jax.lax.rsqrt(xa**2 + ya**2 + xb**2 + yb**2))

    def whiten(x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (yb * x - xb * y) / area, (xa * y - ya * x) / area

    u = jnp.linspace(-SPAN, SPAN, CELLS + 1, dtype=area.dtype)[:, None, None]
    (early_x, early_y), (late_x, late_y) = start.position(0, 0, u), end.position(0, 0, u)
    ego_cos, ego_sin = map(barrier, cos_and_sin(middle.ego_heading))
    cos, sin = map(barrier, cos_and_sin(middle.heading + u * middle.heading_std))
    sides = [
        *shape.half_sides(sizes, (ego_cos, ego_sin), (cos, sin)),
        ((late_x - early_x) / 2, (late_y - early_y) / 2),
    ]
    full = (CELLS + 1, *area.shape)
    side_a, side_b = whiten(
        *(jnp.stack([jnp.broadcast_to(side[axis], full) for side in sides]) for axis in range(2))
    )
    middle_a, middle_b = map(barrier, whiten((early_x + late_x) / 2, (early_y + late_y) / 2))
    gap = gap_to_zonogon(middle_a, middle_b, side_a, side_b)
    cells = Cells.between(u, jnp.where(present, gap.distance, 1e6))
    changes = (
        *whiten(end.xa - start.xa, end.ya - start.ya),
        *whiten(end.xb - start.xb, end.yb - start.yb),
    )
    stretch = jnp.sqrt(unrolled_sum(change**2 for change in changes))
    return _Scan(u, gap, cells, side_a[:, CELLS // 2], side_b[:, CELLS // 2], narrowest, stretch)


def _count_pieces(
    shape: Shape, sizes: Sizes, start: Moment, end: Moment, present: jax.Array, scan: _Scan
) -> jax.Array:
    """[steps, pairs] None for a sweep that does not matter, and more for one that bends."""
    cells, narrowest = scan.cells, scan.narrowest
    # How far the outlines stray from the straight sweep that was measured, and from the chords between headings.
    lever, ego_lever = shape.lever(sizes), sizes.ego_lever
    turn = abs(end.heading - start.heading) + 2 * abs(end.heading_std - start.heading_std)
    ego_turn = abs(end.ego_heading - start.ego_heading)
    half_cell = jnp.minimum((start.heading_std + end.heading_std) / 2 * SPAN / CELLS, 1)
    stray = (lever * (turn + half_cell**2) + ego_lever * ego_turn) / 2
    slack = barrier(stray / narrowest)
    upper = barrier(cells.changed(1, slack + shape.excess(sizes) / narrowest).least_squared()).min(
        (0, 1)
    )
    lower = unrolled_min(barrier(cells.changed(1, -slack).least_squared()))
    matters = present & (lower < jnp.minimum(upper, REACH**2) + _NEGLIGIBLE)
    travel = jnp.sqrt((end.x - start.x) ** 2 + (end.y - start.y) ** 2)
    bend = (turn + ego_turn) * travel / 4 + (lever + ego_lever) * (turn + ego_turn) ** 2 / 8
    wanted = jnp.maximum(jnp.sqrt(bend / (_BEND * narrowest + 1e-3)), scan.stretch / _STRETCH)
    wanted = jnp.clip(wanted, 1, _MOST_PIECES)
    extra = barrier(jnp.where(matters, jnp.nan_to_num(jnp.ceil(wanted) - 1), 0))
    room = piece_capacity(len(present)) - len(present)
    return matters + jnp.floor(extra * jnp.minimum(room / (summed(extra, 0) + 1e-3), 1))


def _slanted(
    a: jax.Array, b: jax.Array, scan: _Scan, by_step: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The direction (a, b), tilted. A line along a straight edge would see it as a jump, which has no gradient."""
    lengths = jax.lax.rsqrt(scan.side_a**2 + scan.side_b**2 + 1e-12)
    edge_a, edge_b = barrier(scan.side_a * lengths), barrier(scan.side_b * lengths)
    tilts = jnp.asarray([np.cos(_TILTS), np.sin(_TILTS)], a.dtype)[..., None]
    cos, sin = barrier(a * tilts[0] - b * tilts[1]), barrier(a * tilts[1] + b * tilts[0])
    crossing = edge_a[:, None] * sin[:, None] - edge_b[:, None] * cos[:, None]
    moving = (edge_a**2 + edge_b**2)[:, None]
    cost = (
        summed(barrier(by_step * unrolled_sum(moving / (crossing**2 + 0.02))), 1)
        + 10 * tilts[1] ** 2
    )
    cos, sin = (jnp.take_along_axis(each, cost.argmin(0)[None], 0)[0] for each in (cos, sin))
    return cos, sin


@jax.named_scope("propose_lines")
def propose_lines(
    shape: Shape, sizes: Sizes, start: Moment, end: Moment, present: jax.Array
) -> LineProposal:
    scan = _scan(shape, sizes, start, end, present)
    u, gap, by_cell = scan.u, scan.gap, barrier(barrier(scan.cells.least_squared()).min(1))
    fractions, by_heading, _ = _TEMPERING.of_cells(by_cell)

    # Each contact counts by how likely it is at its heading, and that heading by its cells.
    distance = barrier(jnp.clip(jnp.where(present, gap.distance, 1e6), 0, 1e6))
    weight = barrier(
        by_heading[:, None]
        * _TEMPERING.likelihood(distance**2, barrier(distance.min(1))[:, None] ** 2)
    )
    weight, distance = barrier(weight / (_total(weight) + 1e-20)), jnp.minimum(distance, REACH)
    a, b = major_axis(
        _total(weight * gap.x**2), _total(weight * gap.x * gap.y), _total(weight * gap.y**2)
    )

    cos, sin = _slanted(a, b, scan, barrier(unrolled_sum(weight)))
    along, across = (
        -distance * (cos * gap.x + sin * gap.y),
        barrier(distance * (sin * gap.x - cos * gap.y)),
    )
    z_middle = _total(weight * across)
    z_scale = jnp.sqrt(_LEAST_Z_VARIANCE + _total(weight * (across - z_middle) ** 2))
    local = _TEMPERING.likelihood(u**2 + distance**2, barrier(unrolled_min(u**2 + distance**2)))
    near = unrolled_sum(barrier(local * along)) / unrolled_sum(barrier(local))
    return LineProposal(
        cos,
        sin,
        z_middle,
        z_scale,
        fractions,
        near,
        _count_pieces(shape, sizes, start, end, present, scan),
    )

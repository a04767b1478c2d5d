"""Choosing a pair's lines, and into how many pieces each sweep is cut. Nothing is differentiated.

One standard normal ξ = (a, b, u) gives the object's pose at all times: u turns its heading, and
(a, b) move its position. A sweep is the motion from one step to the next. The probability of a
contact is integrated exactly along lines, each of which holds u and an offset z fixed:

    (a, b) = s·(cos, sin) + z·(−sin, cos)        for all s

Contacts are often rare, so the lines must gather at the u and z where they are. This module
estimates that. The lines' weights make up for the choice, so a poor one mainly adds noise.

1. Scan. At a fixed u, a sweep that is taken as straight is in contact on a sum of segments: the
   bodies' half-sides and half the motion. In the plane of (a, b) that set is d from the origin,
   and has the outward normal n there. So its likeliest contact lies at (a, b) = −d·n, which is
   r² = u² + d² squared stds away. This is done at a row of headings, with cells between them.
2. Weigh each contact, one for each heading and sweep, by exp(−t·r² / 2). The power t < 1 allows
   for r being only an estimate. Each cell gets a fraction of the lines in the same way.
3. Aim the lines by those weights:

       (cos, sin) = the major axis of the normals n, tilted so that no line runs along an edge
       z_middle, z_scale = the mean and the spread of the contacts across that direction

4. Cut each sweep that matters into pieces, within which all is taken as linear. A chord's error
   falls with the square of its length, so

       pieces = √(bend / (`_BEND` · the position's least std))

Arrays are [headings, steps, pairs], or the last of those axes. Sweep k ends at step k.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.arrays import Real
from jaxrisk._base.barriers import barrier
from jaxrisk._base.covariance import major_axis
from jaxrisk._base.xla import cos_and_sin, summed, unrolled_min, unrolled_sum
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.encounter import Sizes
from jaxrisk._geometry.scan import Cells
from jaxrisk._geometry.vector import Vector
from jaxrisk._geometry.zonogon import Gap, gap_to_zonogon
from jaxrisk._integrators.importance import Tempering
from jaxrisk._trajectories.contact.reach import REACH
from jaxrisk._trajectories.motion import Moment

# The heading is scanned at the edges of this many equal cells.
CELLS = 8
# They reach this many stds each way. Beyond lies 2e-9.
SPAN = 6.0
# The distance in stds of a sweep in which a vehicle is missing.
_FAR = 1e6
# The power t, and what every cell keeps against the likeliest, for a contact that the scan missed.
_TEMPERING = Tempering(power=0.65, floor=0.004)

# Lines are turned from the way to the contact by one of these. Less could lie along an edge, and
# more needs more lines.
_TILTS = np.radians([-45, -32, -20, 20, 32, 45])
# An edge that is crossed at some angle costs 1 / (sin² + this), which is finite for a parallel one.
_GRAZING = 0.02
# The tilt itself costs this times its sin².
_TILT_COST = 10
# The variance of z is about 0.9 along a flat contact, and far less at a corner. The lattice is
# wider still.
_LEAST_Z_VARIANCE = 0.5

# A sweep that is this many squared stds further than the nearest holds about 1e-3 of the total,
# and is left out.
_NEGLIGIBLE = 13.0
# A sweep is cut until its bend is this much of a std, which moves a probability of 1e-4 by a sixth
# at most.
_BEND = 0.04
# In metres, a bend that is allowed even where the position is sure.
_HARMLESS_BEND = 1e-3
# A sweep is also cut until the position's error changes by this much of itself in a piece.
_STRETCH = 0.45
# Bounds the work for a sweep in which the heading jumps.
_MOST_PIECES = 16


class LineProposal(NamedTuple):
    """A line holds u fixed, and runs through (a, b) = s·(cos, sin) + z·(−sin, cos)."""

    cos: jax.Array  # [pairs]
    sin: jax.Array
    z_middle: jax.Array
    z_scale: jax.Array
    fractions: jax.Array  # [cells, pairs] of the lines, by heading
    near: jax.Array  # [steps, pairs] the s of each sweep's likeliest contact, to linearise at
    pieces: jax.Array  # [steps, pairs] 0 for a sweep that is left out


def piece_capacity(steps: int) -> int:
    """The most pieces that all the sweeps of a pair may have together."""
    return 2 * steps + _MOST_PIECES


@jax.named_scope("propose_lines")
def propose_lines(
    shape: Shape, sizes: Sizes, start: Moment, end: Moment, present: jax.Array
) -> LineProposal:
    """From the two ends of each sweep, and whether both vehicles are there."""
    scan = _scan(shape, sizes, start, end, present)
    normal = Vector(scan.gap.x, scan.gap.y)
    distance = barrier(jnp.clip(jnp.where(present, scan.gap.distance, _FAR), 0, _FAR))
    fractions, weight = _weigh_contacts(scan.cells, distance)
    cos, sin = _direction(normal, scan.sides, weight)

    # The contacts −d·n, in the lines' coordinates.
    distance = jnp.minimum(distance, REACH)
    s = -distance * (cos * normal.x + sin * normal.y)
    z = barrier(distance * (sin * normal.x - cos * normal.y))
    z_middle = _weighted_mean(z, weight)
    z_variance = _weighted_mean((z - z_middle) ** 2, weight)
    return LineProposal(
        cos=cos,
        sin=sin,
        z_middle=z_middle,
        z_scale=jnp.sqrt(_LEAST_Z_VARIANCE + z_variance),
        fractions=fractions,
        near=_mean_over_headings(s, scan.u**2 + distance**2),
        pieces=_count_pieces(shape, sizes, start, end, present, scan),
    )


class _ErrorAxes(NamedTuple):
    """[steps, pairs] The position's error in metres is a·(xa, ya) + b·(xb, yb)."""

    xa: jax.Array
    ya: jax.Array
    xb: jax.Array
    yb: jax.Array
    determinant: jax.Array
    narrowest_std: jax.Array  # up to √2 too low

    @classmethod
    def of_wider_end(cls, start: Moment, end: Moment) -> Self:
        """The scan takes these for the whole sweep."""
        start_variance = start.xa**2 + start.ya**2 + start.xb**2 + start.yb**2
        end_variance = end.xa**2 + end.ya**2 + end.xb**2 + end.yb**2
        end_is_wider = end_variance >= start_variance
        xa = barrier(jnp.where(end_is_wider, end.xa, start.xa))
        ya = barrier(jnp.where(end_is_wider, end.ya, start.ya))
        xb = barrier(jnp.where(end_is_wider, end.xb, start.xb))
        yb = barrier(jnp.where(end_is_wider, end.yb, start.yb))
        determinant = barrier(jnp.maximum(xa * yb - xb * ya, 1e-14))
        narrowest_std = barrier(determinant * jax.lax.rsqrt(xa**2 + ya**2 + xb**2 + yb**2))
        return cls(xa, ya, xb, yb, determinant, narrowest_std)

    def whiten(self, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The (a, b) that moves the position by (x, y)."""
        a = (self.yb * x - self.xb * y) / self.determinant
        b = (self.xa * y - self.ya * x) / self.determinant
        return a, b


class _Scan(NamedTuple):
    """Each sweep taken as straight, in the plane of (a, b)."""

    u: jax.Array  # [headings, 1, 1]
    gap: Gap  # [headings, steps, pairs] d, which is negative in contact, and n
    cells: Cells  # [cells, steps, pairs] with d taken as linear between two headings
    sides: Vector  # [sides, steps, pairs] the segments at the mean heading, which give the edges
    axes: _ErrorAxes


def _scan(shape: Shape, sizes: Sizes, start: Moment, end: Moment, present: jax.Array) -> _Scan:
    """Step 1. The bodies keep the headings that they have in the middle of the sweep."""
    axes = _ErrorAxes.of_wider_end(start, end)
    u = jnp.linspace(-SPAN, SPAN, CELLS + 1, dtype=axes.determinant.dtype)[:, None, None]
    start_x, start_y = start.position(0, 0, u)
    end_x, end_y = end.position(0, 0, u)

    middle = start.towards(end, 0.5)
    ego_axis = jax.tree.map(barrier, cos_and_sin(middle.ego_heading))
    object_axis = jax.tree.map(barrier, cos_and_sin(middle.heading + u * middle.heading_std))
    half_motion = ((end_x - start_x) / 2, (end_y - start_y) / 2)
    sides = [*shape.half_sides(sizes, ego_axis, object_axis), half_motion]
    full_shape = (CELLS + 1, *present.shape)
    side_x = jnp.stack([jnp.broadcast_to(x, full_shape) for x, _ in sides])
    side_y = jnp.stack([jnp.broadcast_to(y, full_shape) for _, y in sides])

    side_a, side_b = axes.whiten(side_x, side_y)
    middle_a, middle_b = axes.whiten((start_x + end_x) / 2, (start_y + end_y) / 2)
    gap = gap_to_zonogon(barrier(middle_a), barrier(middle_b), side_a, side_b)
    mean_heading = CELLS // 2
    return _Scan(
        u=u,
        gap=gap,
        cells=Cells.between(u, jnp.where(present, gap.distance, _FAR)),
        sides=Vector(side_a[:, mean_heading], side_b[:, mean_heading]),
        axes=axes,
    )


def _weigh_contacts(cells: Cells, distance: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Step 2. The lines' fractions [cells, pairs], and the contacts' weights, which add up to 1.

    A heading counts by the least r² in the cells beside it, since a contact may lie between two
    headings. Its sweeps then count by how likely each is against the nearest one.
    """
    least_in_cell = barrier(barrier(cells.least_squared()).min(1))
    fractions, by_heading, _ = _TEMPERING.of_cells(least_in_cell)
    least_at_heading = barrier(distance.min(1))[:, None]
    by_sweep = _TEMPERING.likelihood(distance**2, least_at_heading**2)
    weight = barrier(by_heading[:, None] * by_sweep)
    return fractions, barrier(weight / (_sum_over_contacts(weight) + 1e-20))


def _sum_over_contacts(values: jax.Array) -> jax.Array:
    """[pairs] Over the headings and the steps."""
    return summed(unrolled_sum(values), 0)


def _weighted_mean(values: jax.Array, weight: jax.Array) -> jax.Array:
    return _sum_over_contacts(weight * values)


def _mean_over_headings(values: jax.Array, squared_stds: jax.Array) -> jax.Array:
    """[steps, pairs] Weighed by r² within each sweep, so that a far sweep has a mean too."""
    weight = _TEMPERING.likelihood(squared_stds, barrier(unrolled_min(squared_stds)))
    return unrolled_sum(barrier(weight * values)) / unrolled_sum(barrier(weight))


def _direction(normal: Vector, sides: Vector, weight: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Step 3. The lines' cos and sin [pairs]: the normals' major axis, with the cheapest tilt.

    Along the normals, the exact integral takes most of the variation, and leaves little to z. An
    axis serves opposite normals alike, where a mean would cancel them. But a line along a straight
    edge would see it as a jump, which has no gradient. Hence the tilt.
    """
    axis_a, axis_b = major_axis(
        _weighted_mean(normal.x**2, weight),
        _sum_over_contacts(weight * normal.x * normal.y),
        _weighted_mean(normal.y**2, weight),
    )
    tilts = jnp.asarray([np.cos(_TILTS), np.sin(_TILTS)], axis_a.dtype)[..., None]
    tilt_cos = tilts[0]
    tilt_sin = tilts[1]
    # [tilts, pairs]
    cos = barrier(axis_a * tilt_cos - axis_b * tilt_sin)
    sin = barrier(axis_a * tilt_sin + axis_b * tilt_cos)

    cost = _grazing_cost(cos, sin, sides, weight) + _TILT_COST * tilt_sin**2
    cheapest = cost.argmin(0)[None]
    return jnp.take_along_axis(cos, cheapest, 0)[0], jnp.take_along_axis(sin, cheapest, 0)[0]


def _grazing_cost(cos: jax.Array, sin: jax.Array, sides: Vector, weight: jax.Array) -> jax.Array:
    """[tilts, pairs] How nearly each direction runs along the edges of the sweeps that count."""
    inverse_length = jax.lax.rsqrt(sides.x**2 + sides.y**2 + 1e-12)
    edge_a = barrier(sides.x * inverse_length)
    edge_b = barrier(sides.y * inverse_length)
    # 1, or 0 for a side with no length, such as the motion of a pair that stands still.
    squared_length = (edge_a**2 + edge_b**2)[:, None]
    # [sides, tilts, steps, pairs]
    crossing_sin = edge_a[:, None] * sin[:, None] - edge_b[:, None] * cos[:, None]
    cost_of_sweep = unrolled_sum(squared_length / (crossing_sin**2 + _GRAZING))
    weight_of_sweep = barrier(unrolled_sum(weight))
    return summed(barrier(weight_of_sweep * cost_of_sweep), 1)


class _Turning(NamedTuple):
    """[steps, pairs] How far the bodies turn in a sweep, which the scan leaves out."""

    ego_turn: jax.Array  # in radians
    object_turn: jax.Array  # at two stds of its heading
    ego_lever: jax.Array  # [pairs] the metres that an outline moves for a radian
    object_lever: jax.Array


def _count_pieces(
    shape: Shape, sizes: Sizes, start: Moment, end: Moment, present: jax.Array, scan: _Scan
) -> jax.Array:
    """Step 4. [steps, pairs] Zero for a sweep that does not matter, and more for one that bends."""
    turning = _Turning(
        ego_turn=abs(end.ego_heading - start.ego_heading),
        object_turn=abs(end.heading - start.heading) + 2 * abs(end.heading_std - start.heading_std),
        ego_lever=sizes.ego_lever,
        object_lever=shape.lever(sizes),
    )
    matters = present & _could_matter(start, end, turning, scan, shape.excess(sizes))
    wanted = _wanted_pieces(start, end, turning, scan.axes)
    first = matters.astype(wanted.dtype)
    further = barrier(jnp.where(matters, jnp.nan_to_num(jnp.ceil(wanted) - 1), 0))

    # Every sweep has a place for its first piece. If the further ones do not fit, all get fewer.
    steps = len(present)
    room = piece_capacity(steps) - steps
    granted = jnp.minimum(room / (summed(further, 0) + 1e-3), 1)
    return first + jnp.floor(further * granted)


def _could_matter(
    start: Moment, end: Moment, turning: _Turning, scan: _Scan, excess: Real
) -> jax.Array:
    """[steps, pairs] Whether a sweep's r² may be near the least of all, given the scan's errors.

    The sum of segments holds the true shape, which may be `excess` metres further off.
    """
    # The outlines stray from the straight sweep, and from the chords between scanned headings,
    # which lie twice `half_cell` radians apart.
    half_cell = jnp.minimum((start.heading_std + end.heading_std) / 2 * SPAN / CELLS, 1)
    object_stray = turning.object_lever * (turning.object_turn + half_cell**2)
    stray = (object_stray + turning.ego_lever * turning.ego_turn) / 2
    slack = barrier(stray / scan.axes.narrowest_std)

    further = scan.cells.changed(1, slack + excess / scan.axes.narrowest_std)
    nearer = scan.cells.changed(1, -slack)
    nearest_at_most = barrier(further.least_squared()).min((0, 1))
    sweep_at_least = unrolled_min(barrier(nearer.least_squared()))
    return sweep_at_least < jnp.minimum(nearest_at_most, REACH**2) + _NEGLIGIBLE


def _wanted_pieces(start: Moment, end: Moment, turning: _Turning, axes: _ErrorAxes) -> jax.Array:
    """[steps, pairs] Enough for both the bend and the stretch, not yet rounded."""
    # In metres: the sides turn as the bodies travel, and the outlines move on arcs.
    turn = turning.object_turn + turning.ego_turn
    lever = turning.object_lever + turning.ego_lever
    travel = jnp.sqrt((end.x - start.x) ** 2 + (end.y - start.y) ** 2)
    bend = turn * travel / 4 + lever * turn**2 / 8
    for_bend = jnp.sqrt(bend / (_BEND * axes.narrowest_std + _HARMLESS_BEND))

    # How much the position's error changes, over itself.
    a_change = axes.whiten(end.xa - start.xa, end.ya - start.ya)
    b_change = axes.whiten(end.xb - start.xb, end.yb - start.yb)
    stretch = jnp.sqrt(unrolled_sum(part**2 for part in (*a_change, *b_change)))
    return jnp.clip(jnp.maximum(for_bend, stretch / _STRETCH), 1, _MOST_PIECES)

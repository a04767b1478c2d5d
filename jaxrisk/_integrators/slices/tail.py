"""Where to put the slices if contact is unlikely: towards it, and at the headings that give it.

In whitened coordinates the object's mean is the origin. At each of a row of headings, every piece
of the outline of contact has a nearest point p. With weights w by their likelihood,

    direction = the major axis of Σ w·p·pᵀ / |p|²
    sideways = r²_min · the minor eigenvalue, the variance of the contacts across the slices

Here r_min is the distance to the nearest contact. The slices' offsets z then follow a Gaussian of
that width, and `importance` shares the slices out over the cells between the headings. Arrays are
[pieces, headings, states], or the last axes.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.barriers import barrier
from jaxrisk._base.covariance import SMALLEST_STD, Whitening, major_axis
from jaxrisk._base.xla import summed, unrolled_min, unrolled_sum
from jaxrisk._geometry.base import Boundary, Shape
from jaxrisk._geometry.cover import Cover
from jaxrisk._geometry.encounter import FAR_TAIL, Encounter, PoseDistribution
from jaxrisk._geometry.scan import Cells
from jaxrisk._geometry.vector import Vector
from jaxrisk._integrators.importance import Tempering
from jaxrisk._integrators.slices.direction import SliceFrame

# Cells are then at most a std wide, over which the distance is nearly a parabola.
_CELLS = 16
_TEMPERING = Tempering(power=0.6, floor=0.01)
# This many of the slices go where a graze could hide between two headings of the row.
_FOR_MOST_DIP = 0.4
# The variance of z for a flat contact is 1. A little more keeps the weights from growing towards
# the rim.
_LEAST_VARIANCE = 1.2
# The scale of z is at most this much of the vehicles' half-width across the slices, beyond which
# none meets anything.
_OF_EXTENT = 0.7
# In heading stds. Only a state that is out of reach has a narrower range.
_NARROWEST_RANGE = 1e-3
# A contact that takes less than this much of a variable's range is small.
_SMALL = 0.25


class Focus(NamedTuple):
    """[states] Where the slices gather, if the position moves with the heading.

    A contact can then lie far from the middle of u and of z.
    """

    middle: jax.Array  # of the cells, in heading stds
    zoom: jax.Array  # their span over the usual one
    z_middle: jax.Array  # at the mean heading
    z_slope: jax.Array  # and its change for each heading std


class TailProposal(NamedTuple):
    """[states] In the variables of `SliceFrame`."""

    distance: jax.Array  # to the nearest contact that the row of headings has seen, in stds
    z_core: jax.Array  # the scale of z near the contact
    z_rim: jax.Array  # and far from it
    span: jax.Array  # the cells cover this many heading stds on each side
    fractions: jax.Array  # [cells, states] of the slices
    focus: Focus | None = None


class _HeadingRange(NamedTuple):
    """[states] What the cells cover, as `TailProposal` and `Focus` name it."""

    middle: jax.Array
    span: jax.Array
    zoom: jax.Array


class _Direction(NamedTuple):
    """[states] The whitened unit vector (a, b) along the slices."""

    a: jax.Array
    b: jax.Array
    squared_sine: jax.Array  # its mean, between that vector and the contacts


@jax.named_scope("tail_proposal")
def tail_proposal(
    shape: Shape, encounter: Encounter, slices: float
) -> tuple[SliceFrame, TailProposal]:
    """The frame of slices that point at the contact, and how to draw their offsets and headings."""
    pose = encounter.pose
    headings = _heading_range(shape, encounter)
    places = jnp.linspace(-1, 1, _CELLS + 1, dtype=headings.span.dtype)[:, None]
    deviations = headings.middle + places * headings.span
    boundary = shape.boundary(encounter, deviations)
    cells = Cells.between(deviations, boundary.distance)

    # The slices are shared out twice, along axis 1: by the measured dips, and by the largest.
    dips = _dips(shape, encounter, headings.span, boundary.distance)
    for_each_dip = Cells(*(field[:, None] for field in cells))
    allotment = _TEMPERING.of_cells(_least_squared(for_each_dip, dips))
    by_measured_dip = allotment.fractions[:, 0]
    by_most_dip = allotment.fractions[:, 1]
    fractions = (1 - _FOR_MOST_DIP) * by_measured_dip + _FOR_MOST_DIP * by_most_dip
    least_squared, _ = allotment.least_squared

    direction = _direction(boundary, allotment.edge_weights[:, 0])
    sideways = direction.squared_sine * jnp.minimum(least_squared, FAR_TAIL**2)
    frame, per_z = _frame(pose.whitening(), direction, slices)

    # Slices close in on vehicles that are small against the spread. `extent` is in units of z.
    cover = Cover.of_sizes(shape.circles, encounter.sizes)
    extent = (cover.ego_arm * abs(frame.sin) + cover.object_arm + cover.joint_radius) / frame.spread
    rim = jnp.minimum(jnp.sqrt(_LEAST_VARIANCE + sideways), extent * _OF_EXTENT)
    # They crowd round a tip that whitening sharpens.
    curvature = (per_z.x**2 + per_z.y**2) ** 1.5 / (cover.joint_radius * frame.std * frame.spread)
    to_tip = jnp.minimum(jnp.sqrt(least_squared), FAR_TAIL)
    tip = jnp.sqrt(1 / (1 + to_tip * curvature) + sideways)
    core = jnp.clip(jnp.sqrt(tip * rim), rim / 4, rim)

    # Without the dips: a contact that only they reach lies in a narrow range of headings, and so
    # is rare.
    distance = jnp.sqrt(unrolled_min(cells.least_squared()))
    focus = None
    if pose.regression_x is not None:
        focus = _focus(pose, headings, frame, extent)
        # Even slices would seldom meet vehicles that are small against the spread, however near.
        is_small = (headings.zoom < _SMALL) | (extent < _SMALL * FAR_TAIL / 2)
        distance = jnp.where(is_small, FAR_TAIL, distance)
    return frame, TailProposal(
        distance=distance,
        z_core=core,
        z_rim=rim,
        span=headings.span,
        fractions=fractions,
        focus=focus,
    )


def _heading_range(shape: Shape, encounter: Encounter) -> _HeadingRange:
    """`FAR_TAIL` stds each way, cut to a half turn if periodic, or else to what is in reach."""
    pose = encounter.pose
    periodic = pose.is_periodic()
    # In stds. Without the period, this is so large that it cuts nothing.
    half_turn = math.pi / jnp.maximum(pose.heading_std * periodic, SMALLEST_STD)
    span = jnp.minimum(FAR_TAIL, half_turn)
    if pose.regression_x is None:
        return _HeadingRange(middle=jnp.zeros_like(span), span=span, zoom=jnp.ones_like(span))
    middle, half_width = _headings_in_reach(shape, encounter)
    zoom = jnp.where(periodic, 1, half_width / FAR_TAIL)
    return _HeadingRange(middle=jnp.where(periodic, 0, middle), span=span * zoom, zoom=zoom)


def _headings_in_reach(shape: Shape, encounter: Encounter) -> tuple[jax.Array, jax.Array]:
    """The middle and half width, in stds, of the headings at which the bodies are within reach.

    The regression moves the position with the heading, so the gap along any normal gives such a
    range. The normal that is taken is (Σ·tail² + reach²·I)⁻¹·regression, whose range is narrow.
    """
    pose = encounter.pose
    reach = shape.hull(encounter.sizes).reach()
    xx = FAR_TAIL**2 * pose.xx + reach**2
    xy = FAR_TAIL**2 * pose.xy
    yy = FAR_TAIL**2 * pose.yy + reach**2
    normal_x = pose.regression_along(yy, -xy) / (xx + yy)
    normal_y = pose.regression_along(-xy, xx) / (xx + yy)
    normal = Vector(normal_x, normal_y).unit()

    # Along that normal: the position's std, and its move for each std of the heading.
    std = jnp.hypot(*pose.whitening().whiten_normal(*normal))
    rate = jnp.maximum(pose.regression_along(*normal), SMALLEST_STD)
    middle = -normal.dot(Vector(pose.x, pose.y)) / rate
    half_width = (reach + FAR_TAIL * std) / rate
    low = jnp.clip(middle - half_width, -FAR_TAIL, FAR_TAIL - _NARROWEST_RANGE)
    high = jnp.clip(middle + half_width, low + _NARROWEST_RANGE, FAR_TAIL)
    return (low + high) / 2, (high - low) / 2


def _dips(shape: Shape, encounter: Encounter, span: jax.Array, distances: jax.Array) -> jax.Array:
    """[cells, 2, states] How far the distance dips below a cell's chord: as measured, and at most.

    The first is by second differences, and can miss a graze where the nearest piece of the outline
    changes. The second is often far too much.
    """
    pose = encounter.pose
    bends = jnp.pad(jnp.maximum(jnp.diff(distances, 2, axis=0), 0), ((1, 1), (0, 0)))
    measured = jnp.maximum(bends[1:], bends[:-1])

    lever = shape.lever(encounter.sizes)
    radius = Cover.of_sizes(shape.circles, encounter.sizes).joint_radius
    cell_angle = 2 * span * pose.heading_std / _CELLS
    narrowest_std = jnp.sqrt(pose.principal_variances()[0]) + SMALLEST_STD
    most = lever * (1 + lever / radius) * cell_angle**2 / narrowest_std
    # A parabola dips below its chord by an eighth of its second difference.
    return barrier(jnp.stack([measured, jnp.maximum(measured, most)], 1) / 8)


def _least_squared(cells: Cells, dip: jax.Array) -> jax.Array:
    """The squared stds to contact in each cell, if the distance is a parabola with this dip."""
    middle = (cells.low + cells.high) / 2
    middle_distance = (cells.low_distance + cells.high_distance) / 2 - dip
    halves = (
        cells._replace(high=middle, high_distance=middle_distance),
        cells._replace(low=middle, low_distance=middle_distance),
    )
    # A parabola dips a quarter as far below the chord of each half.
    return unrolled_min([half.changed(1, -dip / 4).least_squared() for half in halves])


def _direction(boundary: Boundary, heading_weights: jax.Array) -> _Direction:
    """The major axis of the directions to the outline's nearest points."""
    squared = boundary.x**2 + boundary.y**2 + 1e-20
    weight = heading_weights * _TEMPERING.likelihood(squared, unrolled_min(squared))
    length = jnp.sqrt(squared)
    x = boundary.x / length
    y = boundary.y / length
    monomials = (1, x, y, x * x, x * y, y * y)
    by_heading = jnp.stack([unrolled_sum(weight * monomial) for monomial in monomials])
    moments = summed(by_heading, 1)
    mean_x, mean_y, xx, xy, yy = moments[1:] / moments[0]

    axis_a, axis_b = major_axis(xx, xy, yy)
    # The contact lies behind, where the normal distribution function keeps its relative accuracy.
    sign = jnp.where(axis_a * mean_x + axis_b * mean_y > 0, -1, 1).astype(axis_a.dtype)
    a = sign * axis_a
    b = sign * axis_b
    return _Direction(a, b, squared_sine=jnp.maximum(b * b * xx - 2 * a * b * xy + a * a * yy, 0))


def _frame(whitening: Whitening, direction: _Direction, slices: float) -> tuple[SliceFrame, Vector]:
    """The frame along this direction, and the metres that the position moves for a unit of z."""
    along_x, along_y = whitening.unwhiten(direction.a, direction.b)
    per_z = Vector(*whitening.unwhiten(-direction.b, direction.a))
    std = jnp.sqrt(along_x**2 + along_y**2)
    cos = along_x / std
    sin = along_y / std
    frame = SliceFrame(
        cos=cos,
        sin=sin,
        std=std,
        drift=cos * per_z.x + sin * per_z.y,
        spread=whitening.x_std * whitening.y_std / std,
        slices=jnp.full_like(std, slices),
    )
    return frame, per_z


def _focus(
    pose: PoseDistribution, headings: _HeadingRange, frame: SliceFrame, extent: jax.Array
) -> Focus:
    # A contact is like a sighting of the object at the ego, with an error as large as the vehicles.
    gain = -1 / (frame.spread * (1 + extent**2))
    return Focus(
        middle=headings.middle,
        zoom=headings.zoom,
        z_middle=gain * (frame.cos * pose.y - frame.sin * pose.x),
        z_slope=gain * pose.regression_along(-frame.sin, frame.cos),
    )

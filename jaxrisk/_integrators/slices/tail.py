"""Where to put the slices of a state whose contact is unlikely: towards that contact, and at the headings that give it.

In whitened coordinates the object's mean is the origin. At each of a row of headings, every piece of the outline of
contact has a nearest point p. With weights w by their likelihood,

    direction = the major axis of Σ w·p·pᵀ / |p|²
    sideways = r²_min · the minor eigenvalue, which is the variance of the contacts across the slices

The slices' offsets z then follow a Gaussian of that width. Arrays are [pieces, headings, states], or the last axes.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.barriers import barrier
from jaxrisk._base.covariance import SMALLEST_STD, major_axis
from jaxrisk._base.xla import summed, unrolled_min, unrolled_sum
from jaxrisk._geometry.base import Boundary, Shape
from jaxrisk._geometry.cover import Cover
from jaxrisk._geometry.encounter import FAR_TAIL, Encounter
from jaxrisk._geometry.scan import Cells
from jaxrisk._geometry.vector import Vector
from jaxrisk._integrators.importance import Tempering
from jaxrisk._integrators.slices.direction import SliceFrame

# Cells are then at most a std wide, over which the distance is nearly a parabola.
_CELLS = 16
_TEMPERING = Tempering(power=0.6, floor=0.01)
# This many of the slices go where a graze could hide between two headings of the row.
_FOR_MOST_DIP = 0.4
# The variance of z for a flat contact is 1. A little more keeps the weights from growing towards the rim.
_LEAST_VARIANCE = 1.2
# The scale of z is at most this much of the vehicles' half-width across the slices, beyond which none meets anything.
_OF_EXTENT = 0.7
# In heading stds. Only a state that is out of reach has a narrower range.
_NARROWEST_RANGE = 1e-3
# A contact that takes less than this much of a variable's range is small.
_SMALL = 0.25


class Focus(NamedTuple):
    """[states] Where the position moves with the heading, a contact can lie far from the middle of u and of z."""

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


def _headings_in_reach(shape: Shape, encounter: Encounter) -> tuple[jax.Array, jax.Array]:
    """The middle and the half width of the heading's stds at which the regression leaves the bodies within reach.

    Any normal gives such a range. The one that is taken is (Σ·tail² + reach²·I)⁻¹·regression, whose range is narrow.
    """
    pose = encounter.pose
    reach = shape.hull(encounter.sizes).reach()
    xx = FAR_TAIL**2 * pose.xx + reach**2
    xy = FAR_TAIL**2 * pose.xy
    yy = FAR_TAIL**2 * pose.yy + reach**2
    normal = Vector(
        pose.regression_along(yy, -xy) / (xx + yy), pose.regression_along(-xy, xx) / (xx + yy)
    ).unit()
    std = jnp.hypot(*pose.whitening().whiten_normal(*normal))
    rate = jnp.maximum(pose.regression_along(*normal), SMALLEST_STD)
    middle = -normal.dot(Vector(pose.x, pose.y)) / rate
    half = (reach + FAR_TAIL * std) / rate
    low = jnp.clip(middle - half, -FAR_TAIL, FAR_TAIL - _NARROWEST_RANGE)
    high = jnp.clip(middle + half, low + _NARROWEST_RANGE, FAR_TAIL)
    return (low + high) / 2, (high - low) / 2


def _dips(shape: Shape, encounter: Encounter, span: jax.Array, distances: jax.Array) -> jax.Array:
    """[cells, 2, states] How far the distance dips below a cell's chord: by its second differences, and at most.

    The first can miss a graze where the nearest piece of the outline changes, and the second is often far too much.
    """
    bends = jnp.pad(jnp.maximum(jnp.diff(distances, 2, axis=0), 0), ((1, 1), (0, 0)))
    measured, pose, lever = (
        jnp.maximum(bends[1:], bends[:-1]),
        encounter.pose,
        shape.lever(encounter.sizes),
    )
    radius = Cover.of_sizes(shape.circles, encounter.sizes).joint_radius
    narrowest = jnp.sqrt(pose.principal_variances()[0]) + SMALLEST_STD
    most = lever * (1 + lever / radius) * (2 * span * pose.heading_std / _CELLS) ** 2 / narrowest
    return barrier(jnp.stack([measured, jnp.maximum(measured, most)], 1) / 8)


def _least_squared(cells: Cells, dip: jax.Array) -> jax.Array:
    """The squared stds to contact in each cell, if the distance is a parabola with this dip."""
    middle, middle_distance = (
        (cells.low + cells.high) / 2,
        (cells.low_distance + cells.high_distance) / 2 - dip,
    )
    halves = (
        cells._replace(high=middle, high_distance=middle_distance),
        cells._replace(low=middle, low_distance=middle_distance),
    )
    # A parabola dips a quarter as far below the chord of each half.
    return unrolled_min([half.changed(1, -dip / 4).least_squared() for half in halves])


def _direction(boundary: Boundary, by_heading: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The whitened direction (a, b) of the slices, and the mean squared sine between it and the contacts."""
    squared = boundary.x**2 + boundary.y**2 + 1e-20
    weight = by_heading * _TEMPERING.likelihood(squared, unrolled_min(squared))
    x, y = (part / jnp.sqrt(squared) for part in (boundary.x, boundary.y))
    by_moment = [unrolled_sum(weight * each) for each in (1, x, y, x * x, x * y, y * y)]
    sums = summed(jnp.stack(by_moment), 1)
    mean_x, mean_y, xx, xy, yy = sums[1:] / sums[0]
    a, b = major_axis(xx, xy, yy)
    # The contact lies behind, where the normal distribution function keeps its relative accuracy.
    side = jnp.where(a * mean_x + b * mean_y > 0, -1, 1).astype(a.dtype)
    a, b = side * a, side * b
    return a, b, jnp.maximum(b * b * xx - 2 * a * b * xy + a * a * yy, 0)


@jax.named_scope("tail_proposal")
def tail_proposal(
    shape: Shape, encounter: Encounter, slices: float
) -> tuple[SliceFrame, TailProposal]:
    pose, whitening = encounter.pose, encounter.pose.whitening()
    span = jnp.minimum(
        FAR_TAIL, math.pi / jnp.maximum(pose.heading_std * pose.is_periodic(), SMALLEST_STD)
    )
    middle = jnp.zeros_like(span)
    zoom = jnp.ones_like(span)
    if pose.regression_x is not None:
        middle, half = _headings_in_reach(shape, encounter)
        middle = jnp.where(pose.is_periodic(), 0, middle)
        zoom = jnp.where(pose.is_periodic(), 1, half / FAR_TAIL)
        span *= zoom
    deviations = middle + jnp.linspace(-1, 1, _CELLS + 1, dtype=span.dtype)[:, None] * span
    boundary = shape.boundary(encounter, deviations)
    cells = Cells.between(deviations, boundary.distance)
    squared = _least_squared(
        Cells(*(part[:, None] for part in cells)), _dips(shape, encounter, span, boundary.distance)
    )
    fractions, by_heading, (nearest, _) = _TEMPERING.of_cells(squared)
    fractions = (1 - _FOR_MOST_DIP) * fractions[:, 0] + _FOR_MOST_DIP * fractions[:, 1]
    a, b, squared_sine = _direction(boundary, by_heading[:, 0])
    sideways = squared_sine * jnp.minimum(nearest, FAR_TAIL**2)

    (along_x, along_y), (other_x, other_y) = whitening.unwhiten(a, b), whitening.unwhiten(-b, a)
    std = jnp.sqrt(along_x**2 + along_y**2)
    cos, sin, spread = along_x / std, along_y / std, whitening.x_std * whitening.y_std / std
    frame = SliceFrame(
        cos, sin, std, cos * other_x + sin * other_y, spread, jnp.full_like(std, slices)
    )

    # Slices close in on vehicles that are small against the spread, and crowd round a tip that whitening sharpens.
    cover = Cover.of_sizes(shape.circles, encounter.sizes)
    extent = (cover.ego_arm * abs(sin) + cover.object_arm + cover.joint_radius) / spread
    rim = jnp.minimum(jnp.sqrt(_LEAST_VARIANCE + sideways), extent * _OF_EXTENT)
    curvature = (other_x**2 + other_y**2) ** 1.5 / (cover.joint_radius * std * spread)
    tip = jnp.sqrt(1 / (1 + jnp.minimum(jnp.sqrt(nearest), FAR_TAIL) * curvature) + sideways)
    core = jnp.clip(jnp.sqrt(tip * rim), rim / 4, rim)
    # Without the dips: a contact that only they reach lies in a narrow range of headings, and so is rare.
    seen = jnp.sqrt(unrolled_min(cells.least_squared()))
    focus = None
    if pose.regression_x is not None:
        # A contact is like a sighting of the object at the ego, with an error as large as the vehicles.
        gain = -1 / (spread * (1 + extent**2))
        focus = Focus(
            middle,
            zoom,
            gain * (cos * pose.y - sin * pose.x),
            gain * pose.regression_along(-sin, cos),
        )
        # Even slices would seldom meet vehicles that are small against the spread, however near.
        seen = jnp.where((zoom < _SMALL) | (extent < _SMALL * FAR_TAIL / 2), FAR_TAIL, seen)
    return frame, TailProposal(seen, core, rim, span, fractions, focus)

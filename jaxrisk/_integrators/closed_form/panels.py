"""Choosing the headings: Gauss-Legendre panels, where they matter and as many as needed.

The rule needs ∫ M(u)·φ(u) du. Here the deviation u is the heading less its mean, in stds, and M(u)
is the probability of contact at that heading. A panel is a stretch of u with `NODES` Gauss nodes.

M has a kink at each quarter turn, where the vehicles' sides are parallel, and no panel may span
one. So the headings are split at the kink nearest to the mean, into two sides:

                    side 0                 side 1
    ········|-------|-------|-------|---------|---------|········→ u
     dropped         panels        kink     panels       dropped

`plan_panels` lays them out for each state, in four steps:

1. Split. The sides reach `FAR_TAIL` stds from the mean. M repeats after a half turn, unless the
   position is correlated with the heading. So if that range holds more kinks, each side is one
   quarter turn, and `wrapped_densities` adds the density of the headings that repeat it.
2. Trim. If the position is d(u) stds from contact, M·φ falls off as exp(−(u² + d²) / 2). A coarse
   scan of d drops the headings where that is negligible. Where contact is nearly sure, the rule
   integrates the lack of contact, 1 − M, so the scan follows −d.
3. Count. If a std of the heading moves the outline by k stds of the position, the narrowest
   feature of M·φ is 1 / √(1 + k²) wide, which sets the number of panels. Where that would be too
   many, the position is blurred, which lowers k.
4. Align. A correlated position has no period, so a side may run past further kinks. Its panels
   are then moved onto a grid that has an edge at every kink.

`panel_nodes` turns the plan into nodes and weights. Arrays are [states], unless they say otherwise.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.barriers import barrier
from jaxrisk._base.covariance import SMALLEST_STD
from jaxrisk._base.normal import ROOT_TWO_PI, bell
from jaxrisk._base.wrapped_normal import wrapped_normal
from jaxrisk._base.xla import cos_and_sin, unrolled_min
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.encounter import FAR_TAIL, Encounter, PoseDistribution
from jaxrisk._geometry.scan import Cells

_QUARTER_TURN = math.pi / 2

# A panel of `NODES` nodes integrates a Gaussian bump over this many of its widths to about 1e-4.
NODES = 8
_WIDTHS_PER_PANEL = 5.5
# In radians. Over a wider angle, the octagon of positions in contact itself changes.
_WIDEST_PANEL = 0.8
# On one side. It bounds the work for one state.
_MOST_PANELS = 512
# Without the period, a side may have that many for each such angle, up to `_MOST_ANGLES` times.
_ANGLE_FOR_MOST = 0.2
_MOST_ANGLES = 256

_CELLS_PER_SCAN = 7
# What is left of a side is scanned again while it needs more than this many panels.
_RESCAN_FROM = 8
_MOST_SCANS = 4
# With the edge of contact this many stds away all round, the lack of contact is the small quantity.
_WELL_INSIDE = 2.0
# Contacts this many squared stds further than the nearest hold 1e-4 of the mass, and are left out.
_NEGLIGIBLE = 17.0

# Differences below this are taken for rounding: in stds, squared stds or panels.
_ROUNDING = 1e-3
# Larger than any deviation.
_NOWHERE = 1e9
# From this std on, in radians, the wrapped normal is summed as a Fourier series.
_WIDE_STD = 0.75


class Panels(NamedTuple):
    """On each side of the kink, a row of equal panels. Starts and widths are in heading stds."""

    start: jax.Array  # [sides, states]
    width: jax.Array  # [sides, states]
    number: jax.Array  # [sides, states]
    inside: jax.Array  # 1 where the panels follow the lack of contact, else 0
    blur: jax.Array  # a variance to add to the position's, if the panels cannot resolve it


class _Split(NamedTuple):
    """Where the two sides meet. Places and lengths are in heading stds."""

    point: jax.Array  # the nearest kink, or the mean if no kink is within `FAR_TAIL`
    kink: jax.Array  # the nearest one
    quarter_turn: jax.Array  # from one kink to the next
    has_many_kinks: jax.Array  # more than one within `FAR_TAIL`
    wraps: jax.Array  # so many, and periodic: the two sides stand for all headings


class _Ranges(NamedTuple):
    """The deviations that each side covers."""

    start: jax.Array  # [sides, states]
    length: jax.Array  # [sides, states] zero for an empty side
    inside: jax.Array  # whether contact is nearly sure


class _Trimming(NamedTuple):
    scans: jax.Array  # how many have been made, one number for all states
    ranges: _Ranges


@jax.named_scope("plan_panels")
def plan_panels(shape: Shape, encounter: Encounter) -> Panels:
    """Each state's panels, by the four steps at the top of this file."""
    pose = encounter.pose
    split = _split_at_kink(pose)

    # For a std of the heading, the outline moves by `swing` metres. With the position's own move,
    # that is at most `steepest` stds of the position: the k of step 3.
    swing = shape.lever(encounter.sizes) * pose.heading_std
    least_variance = pose.principal_variances()[0] + SMALLEST_STD**2
    steepest = swing * jax.lax.rsqrt(least_variance) + pose.whitened_regression()
    panels_per_std = jnp.maximum(
        jnp.sqrt(1 + steepest**2) / _WIDTHS_PER_PANEL, pose.heading_std / _WIDEST_PANEL
    )

    ranges = _trimmed(shape, encounter, _whole_ranges(split), steepest, panels_per_std)
    ranges = _joined_if_smooth(ranges, split)

    longest = jnp.maximum(*ranges.length)
    most = _most_panels(pose, split, longest)
    needed = jnp.nan_to_num(jnp.ceil(ranges.length * panels_per_std))
    number = jnp.clip(needed, 0, jnp.ceil(most))
    # The narrowest position std that `most` panels resolve.
    finest_std = (swing + pose.regression_length()) * longest / (most * _WIDTHS_PER_PANEL)
    panels = Panels(
        start=ranges.start,
        width=ranges.length / jnp.maximum(number, 1),
        number=number,
        inside=ranges.inside.astype(pose.heading_std.dtype),
        blur=jnp.maximum(finest_std**2 - least_variance, 0),
    )
    if pose.regression_x is None:
        return panels
    affordable_per_std = jnp.minimum(panels_per_std, most / jnp.maximum(ranges.length, 1e-6))
    return _aligned_with_kinks(panels, ranges, split, affordable_per_std)


def _split_at_kink(pose: PoseDistribution) -> _Split:
    kink_heading = _QUARTER_TURN * jnp.round(pose.heading / _QUARTER_TURN)
    kink = (kink_heading - pose.heading) / pose.heading_std
    quarter_turn = _QUARTER_TURN / pose.heading_std
    to_second_kink = quarter_turn - abs(kink)
    has_many_kinks = to_second_kink < FAR_TAIL
    return _Split(
        point=jnp.where(has_many_kinks | (abs(kink) < FAR_TAIL), kink, 0),
        kink=kink,
        quarter_turn=quarter_turn,
        has_many_kinks=has_many_kinks,
        wraps=has_many_kinks & pose.is_periodic(),
    )


def _whole_ranges(split: _Split) -> _Ranges:
    """From the split to ±`FAR_TAIL`, or to the next kink each way where the sides wrap."""

    def length(sign: int) -> jax.Array:
        return jnp.where(split.wraps, split.quarter_turn, FAR_TAIL + sign * split.point)

    before = length(1)
    after = length(-1)
    return _Ranges(
        start=jnp.stack([split.point - before, split.point]),
        length=jnp.stack([before, after]),
        inside=split.wraps,  # any mask will do, since the first scan replaces it
    )


def _trimmed(
    shape: Shape,
    encounter: Encounter,
    whole: _Ranges,
    steepest: jax.Array,
    panels_per_std: jax.Array,
) -> _Ranges:
    """Scan every state once, and again, more finely, while it would need many panels."""

    def is_due(state: _Trimming) -> jax.Array:
        needs_many = jnp.maximum(*state.ranges.length) * panels_per_std > _RESCAN_FROM
        return (state.scans == 0) | ((state.scans < _MOST_SCANS) & needs_many)

    def scan_again(state: _Trimming) -> _Trimming:
        scanned = _scanned(shape, encounter, state.ranges, steepest, is_first=state.scans == 0)
        due = is_due(state)
        ranges = jax.tree.map(lambda new, old: jnp.where(due, new, old), scanned, state.ranges)
        return _Trimming(state.scans + 1, ranges)

    initial = _Trimming(scans=jnp.int32(0), ranges=whole)
    return jax.lax.while_loop(lambda state: is_due(state).any(), scan_again, initial).ranges


def _scanned(
    shape: Shape, encounter: Encounter, ranges: _Ranges, steepest: jax.Array, is_first: jax.Array
) -> _Ranges:
    """The part of each range that matters, by one scan. Arrays are [cells, sides, states].

    Within a cell, the distance d is taken as the chord between its values at the two ends. Since
    its slope is at most `steepest`, it strays from that chord by at most `slack`. The nearest
    contact is placed as far off as that allows and all others as near, so the trim errs on the
    side of keeping.
    """
    pose = encounter.pose
    steps = jnp.linspace(0, 1, _CELLS_PER_SCAN + 1, dtype=steepest.dtype)[:, None, None]
    deviations = barrier(ranges.start + steps * ranges.length)
    cells = Cells.between(deviations, shape.boundary(encounter, deviations).distance)

    # If M is periodic, a cell over a quarter turn from the mean is nearer to it a half turn on.
    half_turn = math.pi / pose.heading_std
    half_turns_away = jnp.round((cells.low + cells.high) / (2 * half_turn))
    shift = pose.is_periodic() * half_turn * half_turns_away
    cells = cells._replace(low=cells.low - shift, high=cells.high - shift)
    slack = jnp.maximum(steepest - cells.slope**2 / steepest, 0) * (cells.high - cells.low) / 2

    to_contact, to_clear = _least_squared_stds(cells, slack, ranges)
    is_well_inside = (to_clear > _WELL_INSIDE**2) & (to_contact < _ROUNDING)
    inside = jnp.where(is_first, is_well_inside, ranges.inside)
    nearest = jnp.minimum(jnp.where(inside, to_clear, to_contact), FAR_TAIL**2)

    # In each cell, the stretch from `low` to `high` matters. An empty one has low ≥ high.
    at_their_nearest = cells.changed(factor=jnp.where(inside, -1, 1), offset=-slack)
    low, high = at_their_nearest.within(nearest + _NEGLIGIBLE)

    def least_over_cells(sign: int, limit: jax.Array) -> jax.Array:
        return unrolled_min(barrier(jnp.where(low < high, sign * (limit + shift), _NOWHERE)))

    start = least_over_cells(1, low)
    end = -least_over_cells(-1, high)
    return _Ranges(jnp.where(start < end, start, 0), jnp.maximum(end - start, 0), inside)


def _least_squared_stds(cells: Cells, slack: jax.Array, ranges: _Ranges) -> jax.Array:
    """[2, states] The least u² + d² at worst: to a pose in contact, and to one that is clear."""
    signs = jnp.asarray([1, -1], slack.dtype)[:, None, None, None]
    by_cell = cells.changed(factor=signs, offset=slack).least_squared()
    by_cell = jnp.where(ranges.length > 0, by_cell, FAR_TAIL**2)
    terms = (by_cell[:, cell, side] for cell in range(_CELLS_PER_SCAN) for side in range(2))
    return barrier(unrolled_min(terms))


def _joined_if_smooth(ranges: _Ranges, split: _Split) -> _Ranges:
    """Where two sides meet without a kink between them, side 0 takes both."""
    start, length, _ = ranges
    gap = abs(start[0] + length[0] - start[1])
    is_joined = (split.point != split.kink) & (length[0] > 0) & (gap < _ROUNDING)
    as_one = jnp.stack([length[0] + length[1], 0 * length[1]])
    return ranges._replace(length=jnp.where(is_joined, as_one, length))


def _most_panels(pose: PoseDistribution, split: _Split, longest: jax.Array) -> jax.Array:
    """How many panels a side may have, given the length of the longer side in stds."""
    most = jnp.full_like(pose.heading_std, _MOST_PANELS)
    if pose.regression_x is None:
        return most
    angles = jnp.clip(longest * pose.heading_std / _ANGLE_FOR_MOST, 1, _MOST_ANGLES)
    return most * jnp.where(split.wraps, 1, angles)


def _aligned_with_kinks(
    panels: Panels, ranges: _Ranges, split: _Split, panels_per_std: jax.Array
) -> Panels:
    """Where a side runs past further kinks, panels that divide each quarter turn evenly."""
    is_on_grid = split.has_many_kinks & ~split.wraps & (panels.number > 0)
    width = split.quarter_turn / jnp.ceil(split.quarter_turn * panels_per_std)
    # The grid lines just outside the range, counted from the nearest kink.
    first = jnp.floor((ranges.start - split.kink) / width + _ROUNDING)
    last = jnp.ceil((ranges.start + ranges.length - split.kink) / width - _ROUNDING)
    return panels._replace(
        start=jnp.where(is_on_grid, split.kink + first * width, panels.start),
        width=jnp.where(is_on_grid, width, panels.width),
        number=jnp.where(is_on_grid, last - first, panels.number),
    )


def panel_nodes(panels: Panels, index: jax.Array) -> tuple[jax.Array, jax.Array]:
    """[nodes, panels] The deviations and the Gauss weights of the panels with these indices.

    Each column of `panels` is the plan of the state that owns that panel. A state's panels are
    numbered through side 0, and on through side 1.
    """
    dtype = panels.start.dtype
    index = index.astype(dtype)
    is_on_side_0 = index < panels.number[0]
    start = jnp.where(is_on_side_0, panels.start[0], panels.start[1])
    width = jnp.where(is_on_side_0, panels.width[0], panels.width[1])
    index_on_side = jnp.where(is_on_side_0, index, index - panels.number[0])

    gauss_nodes, gauss_weights = np.polynomial.legendre.leggauss(NODES)  # from −1 to 1
    nodes = jnp.asarray(gauss_nodes, dtype)[:, None]
    weights = jnp.asarray(gauss_weights, dtype)[:, None]
    return start + width * (index_on_side + (nodes + 1) / 2), width * weights / 2


class Density(NamedTuple):
    """Sums over the deviations u that give one heading, and so differ by whole turns."""

    value: jax.Array  # Σ φ(u)
    moment: jax.Array  # Σ u·φ(u)


def wrapped_densities(deviations: jax.Array, std: jax.Array, periodic: jax.Array) -> Density:
    """[2, nodes, panels] Row 0 is at these headings, and row 1 at those a half turn away.

    Row 1 is zero where M is not `periodic`, since a node then stands only for its own heading.
    """
    half_turn = math.pi / std
    row_signs = jnp.asarray([1, -1], std.dtype)[:, None, None]

    # For a narrow std, row 1 needs two terms: a half turn ahead, and a half turn behind. Row 0
    # shares that formula with no shift, so it takes its single term twice, and halves it.
    shift = half_turn * (1 - row_signs) / 2
    factor = jnp.where(row_signs > 0, 0.5, periodic) / ROOT_TWO_PI

    def term(sign: int) -> jax.Array:
        return factor * bell((deviations + sign * shift) ** 2)

    ahead = term(1)
    behind = term(-1)
    narrow = Density(
        value=ahead + behind,
        moment=(deviations + shift) * ahead + (deviations - shift) * behind,
    )
    is_wide = (std > _WIDE_STD) & periodic

    def with_series() -> Density:
        cos, sin = cos_and_sin(deviations * std)
        # A half turn flips the sign of both.
        series = wrapped_normal(barrier(row_signs * cos), barrier(row_signs * sin), std, _WIDE_STD)
        # The series is given over the uniform density.
        whole_turn = 2 * half_turn
        return Density(
            value=jnp.where(is_wide, series.density / whole_turn, narrow.value),
            moment=jnp.where(is_wide, series.first / whole_turn, narrow.moment),
        )

    # Traffic seldom has such a heading, and the series is a seventh of the rule's work.
    return jax.lax.cond(is_wide.any(), with_series, lambda: narrow)

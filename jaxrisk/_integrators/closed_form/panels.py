"""Choosing the headings: Gauss-Legendre panels on each side of a kink, where they matter and as many as needed.

The probability has a kink at each quarter turn, and repeats after a half turn. So the two quarter turns that meet at
the nearest kink hold everything, unless the position is correlated with the heading. If a std of the heading moves
the outline by k stds of the position, the narrowest feature is 1 / √(1 + k²) wide, which sets the number of panels.
Headings are counted in stds from the mean.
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
from jaxrisk._geometry.encounter import FAR_TAIL, Encounter
from jaxrisk._geometry.scan import Cells

# A panel of this many nodes integrates a Gaussian bump over this many of its widths to about 1e-4. It spans at most
# this angle, over which the octagon itself changes.
NODES = 8
_WIDTHS_PER_PANEL, _WIDEST_PANEL = 5.5, 0.8
# Bounds the work for one state. Where it is too few, the position is blurred until it suffices.
_MOST_PANELS = 512
# Without the period, a range has that many for each such angle that it spans, up to this many times.
_ANGLE_FOR_MOST, _MOST_ANGLES = 0.2, 256
# A range is scanned in this many cells, and again while it needs many panels.
_SCANNED, _MOST_SCANS, _RESCAN_FROM = 7, 4, 8
# With the edge of contact this many stds away all round, the lack of contact is the small quantity.
_WELL_INSIDE = 2.0
# Contacts that are this many squared stds further than the nearest hold 1e-4 of the mass, and are left out.
_NEGLIGIBLE = 17.0
# From this std on, the wrapped normal is summed as a Fourier series.
_WIDE = 0.75
_QUARTER = math.pi / 2


class Panels(NamedTuple):
    """[side of the kink, states]"""

    start: jax.Array
    width: jax.Array
    number: jax.Array
    inside: (
        jax.Array
    )  # [states] 1 where contact is nearly sure, so that the panels follow the lack of contact
    blur: (
        jax.Array
    )  # [states] a variance to add to the position's, if so many panels cannot resolve it


class _Ranges(NamedTuple):
    """[side of the kink, states] An empty range has no length."""

    start: jax.Array
    length: jax.Array
    inside: jax.Array  # [states]


def _trimmed(
    shape: Shape, encounter: Encounter, ranges: _Ranges, steepest: jax.Array, first: jax.Array
) -> _Ranges:
    """The part of each range that matters. `steepest` bounds the distance's change for each std of the heading."""
    steps = jnp.linspace(0, 1, _SCANNED + 1, dtype=steepest.dtype)[:, None, None]
    deviations = barrier(ranges.start + steps * ranges.length)
    cells = Cells.between(deviations, shape.boundary(encounter, deviations).distance)
    # A cell more than a quarter turn from the mean is nearer to it a half turn on.
    half_turn = math.pi / encounter.pose.heading_std
    shift = (
        encounter.pose.is_periodic()
        * half_turn
        * jnp.round((cells.low + cells.high) / (2 * half_turn))
    )
    cells = cells._replace(low=cells.low - shift, high=cells.high - shift)
    # How far the distance can stray from its chord.
    slack = jnp.maximum(steepest - cells.slope**2 / steepest, 0) * (cells.high - cells.low) / 2

    # The first is for contact, and the second for the lack of it.
    signs = jnp.asarray([1, -1], steepest.dtype)[:, None, None, None]
    squared = jnp.where(ranges.length > 0, cells.changed(signs, slack).least_squared(), FAR_TAIL**2)
    to_contact, to_clear = barrier(
        unrolled_min(squared[:, cell, side] for cell in range(_SCANNED) for side in range(2))
    )
    inside = jnp.where(first, (to_clear > _WELL_INSIDE**2) & (to_contact < 1e-3), ranges.inside)
    nearest = jnp.minimum(jnp.where(inside, to_clear, to_contact), FAR_TAIL**2)
    low, high = cells.changed(jnp.where(inside, -1, 1), -slack).within(nearest + _NEGLIGIBLE)
    start, end = (
        barrier(jnp.where(low < high, sign * (limit + shift), 1e9))
        for sign, limit in ((1, low), (-1, high))
    )
    start, end = unrolled_min(start), -unrolled_min(end)
    return _Ranges(jnp.where(start < end, start, 0), jnp.maximum(end - start, 0), inside)


@jax.named_scope("plan_panels")
def plan_panels(shape: Shape, encounter: Encounter) -> Panels:
    pose, std = encounter.pose, encounter.pose.heading_std
    kink, quarter = (
        (_QUARTER * jnp.round(pose.heading / _QUARTER) - pose.heading) / std,
        _QUARTER / std,
    )
    many_kinks = quarter - abs(kink) < FAR_TAIL
    wraps = many_kinks & pose.is_periodic()
    split = jnp.where(many_kinks | (abs(kink) < FAR_TAIL), kink, 0)
    before, after = (jnp.where(wraps, quarter, FAR_TAIL + side * split) for side in (1, -1))
    swing, narrowest = (
        shape.lever(encounter.sizes) * std,
        pose.principal_variances()[0] + SMALLEST_STD**2,
    )
    steepest = swing * jax.lax.rsqrt(narrowest) + pose.whitened_regression()
    density = jnp.maximum(jnp.sqrt(1 + steepest**2) / _WIDTHS_PER_PANEL, std / _WIDEST_PANEL)

    def is_due(scans: jax.Array, ranges: _Ranges) -> jax.Array:
        return (scans == 0) | (scans < _MOST_SCANS) & (
            jnp.maximum(*ranges.length) * density > _RESCAN_FROM
        )

    def scan(carry: tuple[jax.Array, _Ranges]) -> tuple[jax.Array, _Ranges]:
        trimmed = _trimmed(shape, encounter, carry[1], steepest, carry[0] == 0)
        return carry[0] + 1, jax.tree.map(
            lambda *each: jnp.where(is_due(*carry), *each), trimmed, carry[1]
        )

    whole = _Ranges(jnp.stack([split - before, split]), jnp.stack([before, after]), wraps)
    _, (start, length, inside) = jax.lax.while_loop(
        lambda carry: is_due(*carry).any(), scan, (jnp.int32(0), whole)
    )
    # Without a kink between them, the two sides are one.
    joined = (split != kink) & (length[0] > 0) & (abs(start[0] + length[0] - start[1]) < 1e-3)
    length = jnp.where(joined, jnp.stack([length[0] + length[1], 0 * length[1]]), length)
    most = jnp.full_like(std, _MOST_PANELS)
    if pose.regression_x is not None:
        most *= jnp.where(
            wraps, 1, jnp.clip(jnp.maximum(*length) * std / _ANGLE_FOR_MOST, 1, _MOST_ANGLES)
        )
    count = jnp.clip(jnp.nan_to_num(jnp.ceil(length * density)), 0, jnp.ceil(most))
    finest = (swing + pose.regression_length()) * jnp.maximum(*length) / (most * _WIDTHS_PER_PANEL)
    blur = jnp.maximum(finest**2 - narrowest, 0)
    width = length / jnp.maximum(count, 1)
    if pose.regression_x is not None:
        # Without the period, a side runs past further kinks, so its panels are laid on a grid that holds them all.
        on_grid = many_kinks & ~wraps & (count > 0)
        pitch = quarter / jnp.ceil(quarter * jnp.minimum(density, most / jnp.maximum(length, 1e-6)))
        first = jnp.floor((start - kink) / pitch + 1e-3)
        grid = kink + first * pitch, pitch, jnp.ceil((start + length - kink) / pitch - 1e-3) - first
        start, width, count = (
            jnp.where(on_grid, *each) for each in zip(grid, (start, width, count), strict=True)
        )
    return Panels(start, width, count, inside.astype(std.dtype), blur)


def panel_nodes(panels: Panels, index: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The deviations [nodes, panels] and the Gauss weights of the panels with these indices."""
    index = index.astype(panels.start.dtype)
    first = index < panels.number[0]
    start, width = (jnp.where(first, field[0], field[1]) for field in (panels.start, panels.width))
    nodes, weights = (
        jnp.asarray(each, start.dtype)[:, None] for each in np.polynomial.legendre.leggauss(NODES)
    )
    return start + width * (
        jnp.where(first, index, index - panels.number[0]) + (nodes + 1) / 2
    ), width * weights / 2


class Density(NamedTuple):
    """Σ φ(u) and Σ u·φ(u), over the deviations u that give one heading."""

    value: jax.Array
    moment: jax.Array


def wrapped_densities(deviations: jax.Array, std: jax.Array, periodic: jax.Array) -> Density:
    """[2, nodes, panels] At these headings, and at those a half turn away."""
    half_turn, sides = math.pi / std, jnp.asarray([1, -1], std.dtype)[:, None, None]
    # Of the two windings a half turn away, one is ahead and one behind. The heading itself is taken twice, and halved.
    shift, factor = half_turn * (1 - sides) / 2, jnp.where(sides > 0, 0.5, periodic) / ROOT_TWO_PI
    ahead, behind = (factor * bell((deviations + side * shift) ** 2) for side in (1, -1))
    narrow = Density(ahead + behind, (deviations + shift) * ahead + (deviations - shift) * behind)
    is_wide = (std > _WIDE) & periodic

    def with_series() -> Density:
        cos, sin = (barrier(sides * part) for part in cos_and_sin(deviations * std))
        series = wrapped_normal(cos, sin, std, _WIDE)
        return Density(
            *(
                jnp.where(is_wide, new / (2 * half_turn), old)
                for new, old in zip(series, narrow, strict=False)
            )
        )

    # Traffic seldom has such a heading, and the series is a seventh of the rule's work.
    return jax.lax.cond(is_wide.any(), with_series, lambda: narrow)

"""From lattice points to slices: each one's place across the slices, its heading and its weight."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.normal import ROOT_TWO_PI, bell
from jaxrisk._base.xla import clamped, cos_and_sin, stored, unrolled_sum
from jaxrisk._geometry.encounter import PoseLaw
from jaxrisk._integrators.slices.focus import Focus
from jaxrisk._integrators.slices.lattice import WIDENING, Nodes

# Above this heading std, the wrapped normal is summed as a Fourier series, and points are spread round the circle.
_WIDE_HEADING = 1.0
_WRAPPED_HARMONICS = 4
# The lattice coordinate at which the scale of z has grown from its core to its rim.
_RIM = 3.3


class Placement(NamedTuple):
    """The weights of a state's slices have a mean of about 1."""

    z: jax.Array
    cos: jax.Array  # of the turn from the mean heading
    sin: jax.Array
    weight: jax.Array
    score: jax.Array  # −std·p′/p, for the heading's density p
    bend: jax.Array  # std²·p″/p


def deviation_at(fractions: jax.Array, span: Any, fraction: jax.Array) -> jax.Array:
    """The inverse of a distribution over equal cells from −span to span."""
    below, passed = jnp.zeros_like(fractions[0]), []
    for share, inverse in zip(fractions, 1 / fractions, strict=True):
        passed.append(clamped((fraction - below) * inverse, 0, 1))
        below += share
    return stored(span * (2 * unrolled_sum(passed) / len(fractions) - 1))


def place_slices(nodes: Nodes, law: PoseLaw, focus: Focus | None, focused: Any, points: jax.Array) -> Placement:
    if focus is None:
        # With a constant for `focused`, the compiler drops all that serves the focus.
        one = jnp.ones_like(points)
        focus, focused = Focus(one, one, one, one, one[None]), jnp.zeros((), bool)
    periodic = law.is_periodic()
    wide, std = (law.heading_std > _WIDE_HEADING) & periodic, jnp.minimum(law.heading_std, 10)
    # A slice stands for a stretch of headings, so that its weight does not jump as it passes from cell to cell.
    edges = nodes.fraction + jnp.asarray([[-0.5], [0.5]], std.dtype) / points
    low, high = deviation_at(focus.fractions, focus.span, edges)
    deviation, stretch = (low + high) / 2, (high - low) * points
    deviation = jnp.where(focused, deviation, nodes.deviation)
    turn = jnp.where(wide & ~focused, 2 * math.pi * (nodes.fraction - 0.5), std * deviation)
    cos, sin = map(stored, cos_and_sin(turn))

    density, slope, bend, cos_k, sin_k = jnp.ones_like(cos), jnp.zeros_like(cos), jnp.zeros_like(cos), cos, sin
    orders = jnp.arange(1, _WRAPPED_HARMONICS + 1, dtype=std.dtype)[:, None]
    for order, amplitude in enumerate(stored(2 * bell((orders * std) ** 2)), 1):
        density += amplitude * cos_k
        slope += amplitude * order * std * sin_k
        bend -= amplitude * (order * std) ** 2 * cos_k
        cos_k, sin_k = cos_k * cos - sin_k * sin, sin_k * cos + cos_k * sin
    score = jnp.where(wide, slope / density, deviation)
    bend = jnp.where(wide, bend / density, deviation**2 - 1)

    flare = (focus.z_rim - focus.z_core) * (nodes.z / _RIM) ** 2
    z = jnp.where(focused, (focus.z_core + flare) * nodes.z, nodes.z)
    # Each weight is the true density over that of the lattice, whose exponents are joined.
    exponent = z**2 - (nodes.z / WIDENING) ** 2 + jnp.where(wide, 0, deviation**2)
    exponent -= jnp.where(wide | focused, 0, (deviation / WIDENING) ** 2)
    # Focused headings stay within a half turn, so the next winding's mass is added.
    turn_stds = 2 * math.pi / jnp.maximum(std, 0.1)
    winding = 1 + periodic * bell(turn_stds * (turn_stds - 2 * abs(deviation)))
    by_heading = jnp.where(wide, density * std / (2 * math.pi), winding / ROOT_TWO_PI)
    scale = jnp.where(focused, (focus.z_core + 3 * flare) * stretch * by_heading, jnp.where(wide, density, WIDENING))
    weight = WIDENING * scale * bell(exponent)
    return Placement(stored(z), cos, sin, stored(weight), stored(score), stored(bend))

"""From lattice points to slices: each one's offset z across them, its heading and its weight.

A point is drawn from a proposal q, and weighs φ(z)·p(heading) / q. There are three proposals:

    usual:         z and the heading from Gaussians `WIDENING` times as wide as the true ones
    wide heading:  the heading evenly round the circle, where p is the wrapped normal
    in the tail:   z stretched by a cubic, and the heading by cells, as `TailProposal` says

Arrays are [blocks], for one slice of each.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxrisk._base.arrays import Real
from jaxrisk._base.barriers import barrier
from jaxrisk._base.normal import ROOT_TWO_PI, bell
from jaxrisk._base.wrapped_normal import wrapped_normal
from jaxrisk._base.xla import cos_and_sin
from jaxrisk._geometry.encounter import PoseDistribution
from jaxrisk._integrators.importance import heading_quantile
from jaxrisk._integrators.slices.lattice import WIDENING, Nodes
from jaxrisk._integrators.slices.tail import TailProposal

# Above this std in radians, a widened Gaussian would wind round the circle, and even points do
# better.
_WIDE_HEADING = 1.0
# The lattice coordinate at which the scale of z has grown from its core to its rim: about the
# outermost of 64 points.
_RIM = 3.3
# In radians. A wider heading is no more uniform.
UNIFORM_STD = 10


class Placement(NamedTuple):
    """The weights of a state's slices have a mean of about 1."""

    z: jax.Array
    cos: jax.Array  # of the turn from the mean heading
    sin: jax.Array
    weight: jax.Array
    score: jax.Array  # −std·p′/p, for the heading's density p
    bend: jax.Array  # std²·p″/p


class _TailDraw(NamedTuple):
    """A point as `TailProposal` places it."""

    z: jax.Array
    z_stretch: jax.Array  # its derivative in the lattice's z
    deviation: jax.Array  # of the heading, in stds
    heading_stretch: jax.Array  # its derivative in the lattice's fraction


@jax.named_scope("place_slices")
def place_slices(
    nodes: Nodes,
    pose: PoseDistribution,
    tail: TailProposal | None,
    in_tail: jax.Array,
    points: jax.Array,
) -> Placement:
    """Where `in_tail` is a constant, the compiler drops the other branch."""
    if tail is None:
        one = jnp.ones_like(points)
        tail = TailProposal(distance=one, z_core=one, z_rim=one, span=one, fractions=one[None])
        in_tail = jnp.zeros((), bool)
    periodic = pose.is_periodic()
    is_wide = (pose.heading_std > _WIDE_HEADING) & periodic
    std = jnp.minimum(pose.heading_std, UNIFORM_STD)

    draw = _draw_in_tail(nodes, tail, points, std.dtype)
    z = jnp.where(in_tail, draw.z, nodes.z)
    deviation = jnp.where(in_tail, draw.deviation, nodes.deviation)
    even_turn = 2 * math.pi * (nodes.fraction - 0.5)
    cos, sin = cos_and_sin(jnp.where(is_wide & ~in_tail, even_turn, std * deviation))
    cos = barrier(cos)
    sin = barrier(sin)

    wrapped = wrapped_normal(cos, sin, std, _WIDE_HEADING)
    score = jnp.where(is_wide, wrapped.first / wrapped.density, deviation)
    bend = jnp.where(is_wide, wrapped.second / wrapped.density, deviation**2 - 1)

    # The weight is scale · exp(−squared / 2), with the exponents of the true density and of the
    # proposal joined.
    squared = z**2 - (nodes.z / WIDENING) ** 2 + jnp.where(is_wide, 0, deviation**2)
    squared -= jnp.where(is_wide | in_tail, 0, (deviation / WIDENING) ** 2)
    # Headings in the tail stay within a half turn, so the next winding's mass is added. That is
    # nothing at the floor on the std.
    whole_turn = 2 * math.pi / jnp.maximum(std, 0.1)
    windings = 1 + periodic * bell(whole_turn * (whole_turn - 2 * abs(deviation)))
    by_heading = jnp.where(is_wide, wrapped.density * std / (2 * math.pi), windings / ROOT_TWO_PI)
    tail_scale = draw.z_stretch * draw.heading_stretch * by_heading
    scale = jnp.where(in_tail, tail_scale, jnp.where(is_wide, wrapped.density, WIDENING))
    weight = WIDENING * scale * bell(squared)
    return Placement(
        z=barrier(z),
        cos=cos,
        sin=sin,
        weight=barrier(weight),
        score=barrier(score),
        bend=barrier(bend),
    )


def _draw_in_tail(
    nodes: Nodes, tail: TailProposal, points: jax.Array, dtype: DTypeLike
) -> _TailDraw:
    # A slice stands for a stretch of headings, so that its weight does not jump as it passes from
    # cell to cell.
    edges = nodes.fraction + jnp.asarray([[-0.5], [0.5]], dtype) / points
    low, high = heading_quantile(tail.fractions, tail.span, edges)
    deviation = (low + high) / 2
    z_middle: Real = 0.0
    if tail.focus is not None:
        deviation += tail.focus.middle
        z_middle = tail.focus.z_middle + tail.focus.z_slope * deviation
    flare = (tail.z_rim - tail.z_core) * (nodes.z / _RIM) ** 2
    return _TailDraw(
        z=z_middle + (tail.z_core + flare) * nodes.z,
        z_stretch=tail.z_core + 3 * flare,
        deviation=deviation,
        heading_stretch=(high - low) * points,
    )

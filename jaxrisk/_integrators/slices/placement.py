"""From lattice points to slices: each one's offset z across the slices, its heading and its weight.

A point is drawn from a proposal q, and weighs φ(z)·p(heading) / q. There are three proposals:

    usual:         z and the heading from Gaussians that are `WIDENING` times as wide as the true ones
    wide heading:  the heading evenly round the circle, where p is the wrapped normal
    in the tail:   z stretched by a cubic, and the heading by cells, as `TailProposal` says

Arrays are [blocks], for one slice of each.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.arrays import Real
from jaxrisk._base.barriers import barrier
from jaxrisk._base.normal import ROOT_TWO_PI, bell
from jaxrisk._base.wrapped_normal import wrapped_normal
from jaxrisk._base.xla import cos_and_sin
from jaxrisk._geometry.encounter import PoseDistribution
from jaxrisk._integrators.importance import heading_quantile
from jaxrisk._integrators.slices.lattice import WIDENING, Nodes
from jaxrisk._integrators.slices.tail import TailProposal

# Above this std in radians, a widened Gaussian would wind round the circle, and even points do better.
_WIDE_HEADING = 1.0
# The lattice coordinate at which the scale of z has grown from its core to its rim: about the outermost of 64 points.
_RIM = 3.3


class Placement(NamedTuple):
    """The weights of a state's slices have a mean of about 1."""

    z: jax.Array
    cos: jax.Array  # of the turn from the mean heading
    sin: jax.Array
    weight: jax.Array
    score: jax.Array  # −std·p′/p, for the heading's density p
    bend: jax.Array  # std²·p″/p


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
        tail, in_tail = TailProposal(one, one, one, one, one[None]), jnp.zeros((), bool)
    periodic = pose.is_periodic()
    wide, std = (pose.heading_std > _WIDE_HEADING) & periodic, jnp.minimum(pose.heading_std, 10)
    # A slice stands for a stretch of headings, so that its weight does not jump as it passes from cell to cell.
    edges = nodes.fraction + jnp.asarray([[-0.5], [0.5]], std.dtype) / points
    low, high = heading_quantile(tail.fractions, tail.span, edges)
    deviation, stretch = (low + high) / 2, (high - low) * points
    z_middle: Real = 0.0
    if tail.focus is not None:
        deviation += tail.focus.middle
        z_middle = tail.focus.z_middle + tail.focus.z_slope * deviation
    deviation = jnp.where(in_tail, deviation, nodes.deviation)
    turn = jnp.where(wide & ~in_tail, 2 * math.pi * (nodes.fraction - 0.5), std * deviation)
    cos, sin = map(barrier, cos_and_sin(turn))

    density, first, second = wrapped_normal(cos, sin, std, _WIDE_HEADING)
    score = jnp.where(wide, first / density, deviation)
    bend = jnp.where(wide, second / density, deviation**2 - 1)

    flare = (tail.z_rim - tail.z_core) * (nodes.z / _RIM) ** 2
    z = jnp.where(in_tail, z_middle + (tail.z_core + flare) * nodes.z, nodes.z)
    # The exponents of the true density and of the proposal are joined.
    exponent = z**2 - (nodes.z / WIDENING) ** 2 + jnp.where(wide, 0, deviation**2)
    exponent -= jnp.where(wide | in_tail, 0, (deviation / WIDENING) ** 2)
    # Headings in the tail stay within a half turn, so the next winding's mass is added.
    turn_stds = 2 * math.pi / jnp.maximum(std, 0.1)
    winding = 1 + periodic * bell(turn_stds * (turn_stds - 2 * abs(deviation)))
    by_heading = jnp.where(wide, density * std / (2 * math.pi), winding / ROOT_TWO_PI)
    scale = jnp.where(
        in_tail,
        (tail.z_core + 3 * flare) * stretch * by_heading,
        jnp.where(wide, density, WIDENING),
    )
    weight = WIDENING * scale * bell(exponent)
    return Placement(barrier(z), cos, sin, barrier(weight), barrier(score), barrier(bend))

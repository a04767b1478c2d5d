"""The mass of a standard normal inside the octagon, and its derivatives.

Seen from the origin, each edge casts a shadow, and the mass is [origin inside] ∓ each shadow. For
an edge at the distance h, whose ends lie t₁ and t₂ along it from the foot of its normal,

    shadow = sgn(t₁)·W(h, |t₁|) − sgn(t₂)·W(h, |t₂|) + Q(h)·[t₁ < 0 ≤ t₂]

W is the wedge beyond an end, between the edge's line and the ray through that end. Unlike
differences of Owen's T, these terms do not cancel in the tail.

The mass changes only by what crosses the edges, so its derivatives are integrals of the density
along them. Arrays are [8 edges, ...], or [9 corners, ...] with the first corner again at the end.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.barriers import barrier
from jaxrisk._base.normal import ROOT_TWO_PI, bell, mills, wedge
from jaxrisk._base.xla import unrolled_min, unrolled_sum
from jaxrisk._geometry.rectangles import Octagon


class MassDerivatives(NamedTuple):
    """First and second derivatives in the whitened mean (a, b), and the first in the heading."""

    a: jax.Array
    b: jax.Array
    aa: jax.Array
    ab: jax.Array
    bb: jax.Array
    heading: jax.Array


class _Beyond(NamedTuple):
    """What lies beyond one end of each edge."""

    wedge: jax.Array  # sgn(t)·W(h, |t|)
    tail: jax.Array  # sgn(t)·φ(h)·Q(|t|), the density's integral along the rest of the line


@jax.named_scope("octagon_mass")
def mass_and_derivatives(edges: Octagon, less: jax.Array) -> tuple[jax.Array, MassDerivatives]:
    """The mass less 0 or 1, so that either small side keeps its relative accuracy."""
    corner_radius = jnp.sqrt(edges.squared_radius)
    corner_density = barrier(bell(edges.squared_radius) / (2 * math.pi))
    height = abs(edges.height)
    height_mills = barrier(mills(height))

    def beyond(along: jax.Array, radius: jax.Array, density: jax.Array) -> _Beyond:
        # Both results are the density at the corner, φ(h)·φ(t), times a ratio that stays moderate.
        length = abs(along)
        signed_density = jnp.where(along < 0, -density, density)
        length_mills = mills(length)
        # W(h, t) = Q(h)·Q(t) − W(t, h) keeps the wedge's angle below π/4.
        half_tangent = jnp.minimum(height, length) / (radius + jnp.maximum(height, length))
        narrow = wedge(radius, half_tangent)
        wedge_ratio = jnp.where(height <= length, narrow, height_mills * length_mills - narrow)
        return _Beyond(wedge=signed_density * wedge_ratio, tail=signed_density * length_mills)

    start = beyond(edges.start, corner_radius[:-1], corner_density[:-1])
    end = beyond(edges.end, corner_radius[1:], corner_density[1:])
    holds_foot = (edges.start < 0) & (edges.end >= 0)
    whole_line = jnp.where(holds_foot, bell(height**2) / ROOT_TWO_PI, 0)  # φ(h)·[t₁ < 0 ≤ t₂]
    shadow = start.wedge - end.wedge + whole_line * height_mills

    escaped = unrolled_sum(barrier(jnp.where(edges.height < 0, -shadow, shadow)))
    origin_inside = jnp.where(unrolled_min(edges.height) >= 0, 1, 0)
    mass = (origin_inside - less) - escaped

    flow = barrier(start.tail - end.tail + whole_line)
    moment = corner_density[:-1] - corner_density[1:]
    by_edge = _derivatives_by_edge(edges, flow, moment)
    return barrier(mass), MassDerivatives(*(barrier(unrolled_sum(part)) for part in by_edge))


def _derivatives_by_edge(edges: Octagon, flow: jax.Array, moment: jax.Array) -> MassDerivatives:
    """Each edge's part, from the integrals along it of the density and of t times the density."""
    normal_a = edges.sin
    normal_b = -edges.cos
    # The integral of the position (a, b) times the density.
    moment_a = edges.height * flow * normal_a + moment * edges.cos
    moment_b = edges.height * flow * normal_b + moment * edges.sin

    # As the object turns, an edge moves outwards at a speed that is linear from end to end.
    start_speed = normal_a * edges.turn_x[:-1] + normal_b * edges.turn_y[:-1]
    end_speed = normal_a * edges.turn_x[1:] + normal_b * edges.turn_y[1:]
    towards_end = (moment - edges.start * flow) / jnp.maximum(edges.end - edges.start, 1e-6)
    return MassDerivatives(
        a=-flow * normal_a,
        b=-flow * normal_b,
        aa=-normal_a * moment_a,
        ab=-(normal_a * moment_b + normal_b * moment_a) / 2,
        bb=-normal_b * moment_b,
        heading=barrier(flow * start_speed + towards_end * (end_speed - start_speed)),
    )

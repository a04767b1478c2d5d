"""The mass of a standard normal inside the octagon, and its derivatives.

The mass is [origin inside] ∓ the shadow of each edge. For an edge at distance h whose ends lie t₁ and t₂ along it, the
shadow holds sgn(t₁)·W(h, |t₁|) − sgn(t₂)·W(h, |t₂|) + Q(h)·[t₁ < 0 ≤ t₂], where W is the wedge beyond an end. Unlike
differences of Owen's T, these terms do not cancel in the tail.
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
    """First and second derivatives of the mass in the whitened mean (a, b), and the first in the heading."""

    a: jax.Array
    b: jax.Array
    aa: jax.Array
    ab: jax.Array
    bb: jax.Array
    heading: jax.Array


@jax.named_scope("octagon_mass")
def mass_and_derivatives(edges: Octagon, less: jax.Array) -> tuple[jax.Array, MassDerivatives]:
    """The mass less 0 or 1, so that either small side keeps its relative accuracy."""
    radius = jnp.sqrt(edges.squared_radius)
    density = barrier(bell(edges.squared_radius) / (2 * math.pi))
    height = abs(edges.height)
    height_ratio = barrier(mills(height))

    def beyond(
        along: jax.Array, radius: jax.Array, density: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """sgn(t)·W(h, |t|) and sgn(t)·φ(h)·Q(|t|)."""
        size, signed = abs(along), jnp.where(along < 0, -density, density)
        ratio = mills(size)
        narrow = wedge(radius, jnp.minimum(height, size) / (radius + jnp.maximum(height, size)))
        # W(h, t) = Q(h)·Q(t) − W(t, h) keeps the wedge's angle below π/4.
        return signed * jnp.where(
            height <= size, narrow, height_ratio * ratio - narrow
        ), signed * ratio

    start_wedge, start_tail = beyond(edges.start, radius[:-1], density[:-1])
    end_wedge, end_tail = beyond(edges.end, radius[1:], density[1:])
    foot = jnp.where((edges.start < 0) & (edges.end >= 0), bell(height**2) / ROOT_TWO_PI, 0)
    shadow = start_wedge - end_wedge + foot * height_ratio
    escaped = unrolled_sum(barrier(jnp.where(edges.height < 0, -shadow, shadow)))
    mass = (jnp.where(unrolled_min(edges.height) >= 0, 1, 0) - less) - escaped

    # The density's integral along each edge, and its first moment.
    flow, moment = barrier(start_tail - end_tail + foot), density[:-1] - density[1:]
    normal_a, normal_b = edges.sin, -edges.cos
    spread_a = edges.height * flow * normal_a + moment * edges.cos
    spread_b = edges.height * flow * normal_b + moment * edges.sin
    start_speed = normal_a * edges.turn_x[:-1] + normal_b * edges.turn_y[:-1]
    end_speed = normal_a * edges.turn_x[1:] + normal_b * edges.turn_y[1:]
    towards_end = (moment - edges.start * flow) / jnp.maximum(edges.end - edges.start, 1e-6)
    by_edge = MassDerivatives(
        a=-flow * normal_a,
        b=-flow * normal_b,
        aa=-normal_a * spread_a,
        ab=-(normal_a * spread_b + normal_b * spread_a) / 2,
        bb=-normal_b * spread_b,
        heading=barrier(flow * start_speed + towards_end * (end_speed - start_speed)),
    )
    return barrier(mass), MassDerivatives(*(barrier(unrolled_sum(part)) for part in by_edge))

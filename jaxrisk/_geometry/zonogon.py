"""The distance to a sum of segments, which is what a shape becomes when it is swept along a straight line."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.barriers import barrier
from jaxrisk._base.xla import signed_abs, unrolled_max, unrolled_sum

# Sides that differ by a smaller angle count as one edge.
_PARALLEL = 1e-4


class Gap(NamedTuple):
    distance: jax.Array  # negative inside
    x: jax.Array  # the outward unit normal where it is measured
    y: jax.Array


def gap_to_zonogon(x: jax.Array, y: jax.Array, side_x: jax.Array, side_y: jax.Array) -> Gap:
    """From the set of all Σ t·side with |t| ≤ 1 to the point (x, y). The sides are on the first axis.

    The distance is the largest gap along any normal, and that normal is an edge's or points away from a corner.
    """
    side_x, side_y = barrier(side_x + 1e-9), barrier(side_y + 2e-9)
    length = barrier(jnp.sqrt(side_x**2 + side_y**2))
    facing = jnp.where(side_y * x < side_x * y, -length, length)
    normal_x, normal_y = side_y / facing, -side_x / facing

    def gap_along(normal_x: jax.Array, normal_y: jax.Array) -> jax.Array:
        reach = unrolled_sum(
            abs(normal_x * each_x + normal_y * each_y)
            for each_x, each_y in zip(side_x, side_y, strict=True)
        )
        return barrier(signed_abs(normal_x * x + normal_y * y) - reach)

    gaps = gap_along(normal_x, normal_y)
    to_edge, edge_x, edge_y = barrier(unrolled_max(gaps)), normal_x[0], normal_y[0]
    for gap, each_x, each_y in zip(gaps[1:], normal_x[1:], normal_y[1:], strict=True):
        edge_x, edge_y = (
            jnp.where(gap >= to_edge, each_x, edge_x),
            jnp.where(gap >= to_edge, each_y, edge_y),
        )
    edge_x, edge_y = barrier(edge_x), barrier(edge_y)

    # That edge's corner on the point's side. The gap is stationary in the direction from it.
    outward, sideways = (
        (edge_x * side_x + edge_y * side_y) / length,
        edge_x * side_y - edge_y * side_x,
    )
    is_edge = abs(outward) < _PARALLEL
    beside = (
        edge_x * y
        - edge_y * x
        - unrolled_sum(barrier(jnp.where(is_edge, 0, jnp.sign(outward) * sideways)))
    )
    signs = barrier(jnp.where(is_edge, jnp.sign(sideways * beside), jnp.sign(outward)))
    away_x, away_y = jax.lax.stop_gradient(
        (x - unrolled_sum(signs * side_x), y - unrolled_sum(signs * side_y))
    )
    away = jnp.sqrt(away_x**2 + away_y**2) + 1e-12
    away_x, away_y = away_x / away, away_y / away
    to_corner = gap_along(away_x, away_y)
    at_corner = (to_corner > to_edge) & (to_edge > 0)
    return Gap(
        *(
            barrier(jnp.where(at_corner, *each))
            for each in ((to_corner, to_edge), (away_x, edge_x), (away_y, edge_y))
        )
    )

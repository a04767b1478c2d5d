"""The distance to a zonogon: the set of all Σ t·side with |t| ≤ 1.

That is what a shape becomes when it is swept along a straight line. Along a unit normal n, the gap
from it to a point p is

    |n·p| − Σ |n·side|

The distance is the largest gap along any normal, and that normal is an edge's or points away from a
corner. So the edge with the largest gap is found first, and then its corner on the point's side.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.barriers import barrier
from jaxrisk._base.xla import signed_abs, unrolled_max, unrolled_sum
from jaxrisk._geometry.vector import Vector

# Sides that differ by a smaller angle count as one edge.
_PARALLEL = 1e-4


class Gap(NamedTuple):
    distance: jax.Array  # negative inside
    x: jax.Array  # the outward unit normal where it is measured
    y: jax.Array


def gap_to_zonogon(x: jax.Array, y: jax.Array, side_x: jax.Array, side_y: jax.Array) -> Gap:
    """From the zonogon with the sides [sides, ...] to the point (x, y) [...]."""
    point = Vector(x, y)
    # The nudge gives a direction to a side of no length.
    sides = Vector(barrier(side_x + 1e-9), barrier(side_y + 2e-9))
    lengths = barrier(jnp.sqrt(sides.x**2 + sides.y**2))

    to_edge = _gap_to_edge(point, sides, lengths)
    corner = _nearer_corner(Vector(to_edge.x, to_edge.y), point, sides, lengths)
    to_corner = _gap_to_corner(corner, point, sides)

    at_corner = (to_corner.distance > to_edge.distance) & (to_edge.distance > 0)
    return Gap(
        distance=barrier(jnp.where(at_corner, to_corner.distance, to_edge.distance)),
        x=barrier(jnp.where(at_corner, to_corner.x, to_edge.x)),
        y=barrier(jnp.where(at_corner, to_corner.y, to_edge.y)),
    )


def _gap_along(normal: Vector, point: Vector, sides: Vector) -> jax.Array:
    reach = unrolled_sum(
        abs(normal.x * side_x + normal.y * side_y)
        for side_x, side_y in zip(sides.x, sides.y, strict=True)
    )
    return barrier(signed_abs(normal.dot(point)) - reach)


def _gap_to_edge(point: Vector, sides: Vector, lengths: jax.Array) -> Gap:
    """The largest gap along the normal of an edge."""
    # Each side makes two opposite edges, and the sign picks the one that faces the point.
    signed_lengths = jnp.where(sides.y * point.x < sides.x * point.y, -lengths, lengths)
    normals = Vector(sides.y / signed_lengths, -sides.x / signed_lengths)
    gaps = _gap_along(normals, point, sides)
    largest = barrier(unrolled_max(gaps))

    best_x = normals.x[0]
    best_y = normals.y[0]
    for gap, normal_x, normal_y in zip(gaps[1:], normals.x[1:], normals.y[1:], strict=True):
        is_largest = gap >= largest
        best_x = jnp.where(is_largest, normal_x, best_x)
        best_y = jnp.where(is_largest, normal_y, best_y)
    return Gap(largest, barrier(best_x), barrier(best_y))


def _nearer_corner(normal: Vector, point: Vector, sides: Vector, lengths: jax.Array) -> Vector:
    """Of the two ends of the edge with this normal, the one on the point's side."""
    outward = normal.dot(sides) / lengths
    sideways = normal.cross(sides)
    is_along_edge = abs(outward) < _PARALLEL

    # Signed to point outwards, the other sides add up to the middle of the edge.
    middle = unrolled_sum(barrier(jnp.where(is_along_edge, 0, jnp.sign(outward) * sideways)))
    past_middle = normal.cross(point) - middle
    signs = barrier(jnp.where(is_along_edge, jnp.sign(sideways * past_middle), jnp.sign(outward)))
    return Vector(unrolled_sum(signs * sides.x), unrolled_sum(signs * sides.y))


def _gap_to_corner(corner: Vector, point: Vector, sides: Vector) -> Gap:
    # The gap is stationary in the direction from the corner, so that needs no derivative.
    away = jax.lax.stop_gradient(Vector(point.x - corner.x, point.y - corner.y))
    length = jnp.sqrt(away.x**2 + away.y**2) + 1e-12
    normal = Vector(away.x / length, away.y / length)
    return Gap(_gap_along(normal, point, sides), normal.x, normal.y)

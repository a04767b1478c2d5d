"""The normals of the lines that may part two bodies during a sweep.

The positions of the object that touch the ego on the way form a polygon: all Σ t·half·axis with
|t| ≤ 1, over five sides. Those are the two axes of each body and that of their relative motion.

The best line lies along one of the polygon's five pairs of edges, or else touches the corner that
is the fewest stds away. That corner's normal is Σ⁻¹·r, where Σ is the position's covariance and r
leads from the corner to the mean.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.arrays import Real
from jaxrisk._base.barriers import barrier
from jaxrisk._base.xla import tag_of, tagged, unrolled_min, unrolled_sum
from jaxrisk._geometry.vector import Vector, sign
from jaxrisk._trajectories.separation.sweep import Sweep, pick

# The index of the normal across the relative motion, among the candidates.
ACROSS_MOTION = 4
# An ellipse is taken as no thinner than this share of its length, squared, which float32 can
# still invert.
_THINNEST = 1e-4
# In radians. Sides that differ by less count as parallel.
_PARALLEL = 1e-6
# Enough for the index of a side.
_SIDE_BITS = 3
# In metres. It stands in for the gap to a rounded corner that is touched or hit.
_LEAST_GAP = 1e-3


class _Side(NamedTuple):
    """One of the segments whose sum is the polygon. It gives a pair of opposite edges."""

    axis: Vector  # a unit vector
    half: Real  # half its length


class _Nearest(NamedTuple):
    """A point of the polygon's outline that is nearest to the mean, in stds."""

    offset: Vector  # from it to the mean
    normal: Vector


class _Ellipse(NamedTuple):
    """The shape of a covariance Σ."""

    xx: jax.Array
    xy: jax.Array
    yy: jax.Array

    def solve(self, vector: Vector) -> Vector:
        """Σ⁻¹·vector, but for a factor."""
        x = self.yy * vector.x - self.xy * vector.y
        y = self.xx * vector.y - self.xy * vector.x
        return Vector(x, y)


@jax.named_scope("candidate_normals")
def candidate_normals(sweep: Sweep) -> list[Vector]:
    """Unit normals, of either sign: the four sides', that across the motion, the nearest point's.

    The bodies are taken halfway through the sweep, and the errors at its end.
    """
    start, end, hull = sweep
    motion = sweep.motion
    ego_axis = start.ego_axis.plus(end.ego_axis).unit()
    object_axis = start.object_axis.plus(end.object_axis).unit()
    centre = end.centre.plus(motion, -0.5)
    direction = motion.unit()
    sides = [
        _Side(ego_axis, hull.ego_length),
        _Side(ego_axis.left(), hull.ego_width),
        _Side(object_axis, end.sharpness * hull.object_length),
        _Side(object_axis.left(), end.sharpness * hull.object_width),
        _Side(direction, direction.dot(motion) / 2),
    ]

    errors = [end.by_a, end.by_b]
    if end.by_u is not None:
        errors.append(end.by_u)
    nearest = _nearest_point(centre, sides, _ellipse(errors))
    if hull.radius is not None:
        blurred = errors + _rounding_errors(nearest, errors, hull.radius)
        nearest = _nearest_point(centre, sides, _ellipse(blurred))

    return [
        ego_axis,
        ego_axis.left(),
        object_axis,
        object_axis.left(),
        direction.left(),
        nearest.normal,
    ]


def _ellipse(errors: list[Vector]) -> _Ellipse:
    """The covariance of the sum of independent errors, scaled to a trace of about 1."""
    xx = unrolled_sum(error.x * error.x for error in errors)
    xy = unrolled_sum(error.x * error.y for error in errors)
    yy = unrolled_sum(error.y * error.y for error in errors)
    scale = jax.lax.stop_gradient(1 / (xx + yy))
    return _Ellipse(
        xx=scale * (xx + _THINNEST * (xx + yy)),
        xy=scale * xy,
        yy=scale * (yy + _THINNEST * (xx + yy)),
    )


def _rounding_errors(sharp: _Nearest, errors: list[Vector], radius: Real) -> list[Vector]:
    """Further errors, with which a sharp corner has the normal of one rounded by the radius.

    A rounded corner has the normal (gap·Σ + radius·σ²·I)⁻¹·r, with the gap and the std σ along
    that normal. The sharp corner's normal stands in for it there.
    """
    gap = jnp.maximum(abs(sharp.normal.dot(sharp.offset)) - radius, _LEAST_GAP)
    variance = unrolled_sum(sharp.normal.dot(error) ** 2 for error in errors)
    blur = jnp.sqrt(radius / gap * variance)
    return [Vector(blur, 0.0), Vector(0.0, blur)]


def _nearest_point(centre: Vector, sides: list[_Side], ellipse: _Ellipse) -> _Nearest:
    """On the edge that is the fewest stds from `centre`, with a unit normal.

    That edge is found without derivatives, and only it is differentiated.
    """
    index = _nearest_side(*jax.lax.stop_gradient((centre, sides, ellipse)))
    offset, normal = _nearest_on_edge(centre, sides, ellipse, index)
    return _Nearest(offset, normal.unit())


def _nearest_side(centre: Vector, sides: list[_Side], ellipse: _Ellipse) -> jax.Array:
    """The index of the side whose edge is the fewest stds from `centre`."""
    indices = np.arange(len(sides), dtype=np.int32).reshape(-1, *[1] * centre.x.ndim)
    offsets = _nearest_on_edge(centre, sides, ellipse, indices).offset  # [sides, ...]
    # A zero would become a subnormal number, and be flushed together with its tag.
    squared_distances = offsets.dot(ellipse.solve(offsets)) + 1e-20
    least = unrolled_min(barrier(tagged(squared_distances, indices, _SIDE_BITS)))
    return tag_of(barrier(least), _SIDE_BITS)


def _nearest_on_edge(
    centre: Vector, sides: list[_Side], ellipse: _Ellipse, index: jax.Array | np.ndarray
) -> _Nearest:
    """On the one of that side's two edges which faces `centre`. The normal has any length."""
    axis, half = pick(index, sides)
    facing = sign(axis.cross(centre))

    # The edge's middle is where every other side is at the end that lies towards the edge.
    from_middle = centre
    for place, other in enumerate(sides):
        turn = axis.cross(other.axis)
        # Parallel edges are laid end to end in the order of their sides. The side itself gets 0.
        if_parallel = jnp.sign(place - index).astype(turn.dtype) * sign(axis.dot(other.axis))
        end = jnp.where(abs(turn) < _PARALLEL, if_parallel, sign(turn))
        from_middle = from_middle.plus(other.axis, -facing * end * other.half)

    # From the middle, the nearest point of the edge's whole line lies this far along the axis.
    along = from_middle.dot(ellipse.solve(axis)) / axis.dot(ellipse.solve(axis))
    offset = from_middle.plus(axis, -jnp.clip(along, -half, half))
    is_at_corner = abs(along) > half
    return _Nearest(offset, pick(is_at_corner, [axis.left(), ellipse.solve(offset)]))

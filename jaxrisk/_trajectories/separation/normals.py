"""The normals of the lines that may part two bodies during a sweep.

The positions of the object that touch the ego on the way form a polygon: all Σ t·half·axis with |t| ≤ 1, over the two
axes of each body and that of their relative motion. The best line lies along one of its five pairs of edges, or else
touches the corner that is the fewest stds away. That corner's normal is Σ⁻¹·r, for r from it to the mean.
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

# The place of the normal across the relative motion.
ACROSS_MOTION = 4
# An ellipse is taken as no thinner than this share of its length, squared, which float32 can still invert.
_THINNEST = 1e-4


class _Ellipse(NamedTuple):
    """The shape of a covariance."""

    xx: jax.Array
    xy: jax.Array
    yy: jax.Array

    def solve(self, vector: Vector) -> Vector:
        """Σ⁻¹·vector, but for a factor."""
        return Vector(
            self.yy * vector.x - self.xy * vector.y, self.xx * vector.y - self.xy * vector.x
        )


def _ellipse(errors: list[Vector]) -> _Ellipse:
    """Of the sum of independent errors, with a trace of about 1."""
    xx, xy, yy = (
        unrolled_sum(each[row] * each[column] for each in errors)
        for row, column in ((0, 0), (0, 1), (1, 1))
    )
    scale = jax.lax.stop_gradient(1 / (xx + yy))
    return _Ellipse(
        *(scale * entry for entry in (xx + _THINNEST * (xx + yy), xy, yy + _THINNEST * (xx + yy)))
    )


def _to_edge(
    centre: Vector,
    sides: list[tuple[Vector, Real]],
    ellipse: _Ellipse,
    index: jax.Array | np.ndarray,
) -> tuple[Vector, Vector]:
    """To `centre` from the nearest point of the edge along that side which faces it; and the normal there."""
    axis, half = pick(index, sides)
    facing, offset = sign(axis.cross(centre)), centre
    for place, (other, other_half) in enumerate(sides):
        # Parallel edges are laid end to end in the order of their sides.
        turn = axis.cross(other)
        side = jnp.where(
            abs(turn) < 1e-6,
            jnp.sign(place - index).astype(turn.dtype) * sign(axis.dot(other)),
            sign(turn),
        )
        offset = offset.plus(other, -facing * side * other_half)
    along = offset.dot(ellipse.solve(axis)) / axis.dot(ellipse.solve(axis))
    offset = offset.plus(axis, -jnp.clip(along, -half, half))
    return offset, pick(abs(along) > half, [axis.left(), ellipse.solve(offset)])


def _nearest(
    centre: Vector, sides: list[tuple[Vector, Real]], ellipse: _Ellipse
) -> tuple[Vector, Vector]:
    """`_to_edge` for the edge that is the fewest stds away."""
    edges = np.arange(len(sides), dtype=np.int32).reshape(-1, *[1] * centre.x.ndim)
    fixed = jax.lax.stop_gradient((centre, sides, ellipse))
    offsets, _ = _to_edge(*fixed, edges)
    nearest = unrolled_min(barrier(tagged(offsets.dot(fixed[2].solve(offsets)) + 1e-20, edges, 3)))
    offset, normal = _to_edge(centre, sides, ellipse, tag_of(barrier(nearest), 3))
    return offset, normal.unit()


@jax.named_scope("candidate_normals")
def candidate_normals(sweep: Sweep) -> list[Vector]:
    """Unit normals, of either sign: the four sides', that across the motion, and the nearest point's."""
    (start, end, hull), motion = sweep, sweep.motion
    ego, obj = (
        start.ego_axis.plus(end.ego_axis).unit(),
        start.object_axis.plus(end.object_axis).unit(),
    )
    middle, direction = end.centre.plus(motion, -0.5), motion.unit()
    sides = [
        (ego, hull.ego_length),
        (ego.left(), hull.ego_width),
        (obj, end.sharpness * hull.object_length),
        (obj.left(), end.sharpness * hull.object_width),
        (direction, direction.dot(motion) / 2),
    ]
    errors = [end.by_a, end.by_b] + ([] if end.by_u is None else [end.by_u])
    offset, nearest = _nearest(middle, sides, _ellipse(errors))
    if hull.radius is not None:
        # A rounded corner has the normal (gap·Σ + radius·σ²·I)⁻¹·r, with the gap and the std σ along that normal.
        gap = jnp.maximum(abs(nearest.dot(offset)) - hull.radius, 1e-3)
        blur = jnp.sqrt(hull.radius / gap * unrolled_sum(nearest.dot(each) ** 2 for each in errors))
        _, nearest = _nearest(
            middle, sides, _ellipse([*errors, Vector(blur, 0.0), Vector(0.0, blur)])
        )
    return [ego, ego.left(), obj, obj.left(), direction.left(), nearest]

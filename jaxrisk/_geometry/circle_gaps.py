"""The gap of each circle pair, and the direction in which it is the fewest stds wide.

A pair touches where the object's centre lies in a disc of the joint radius R. With c from the
object's mean to the middle of that disc, and the position's covariance Σ, the distance in stds is

    the largest (n·c − R) / √(nᵀ·Σ·n)        over the unit normals n

Take c in units of R, along the principal axes of Σ, whose variances are λ₁ ≥ λ₂. The best normal is

    (c₁ / ν, c₂ / (1 + (ν − 1)·λ₂/λ₁))        for the ν > 0 that gives it length 1

The inverse of that length is concave in ν, so Newton's method converges from below, as in a
trust-region step. Arrays are [pairs, headings, states].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.barriers import barrier
from jaxrisk._base.covariance import SMALLEST_STD, major_axis
from jaxrisk._geometry.cover import Cover, pair_slots
from jaxrisk._geometry.encounter import MeanPose, PoseDistribution
from jaxrisk._geometry.vector import Vector

# From its start below the root, the search for ν has converged by then.
_NEWTON_STEPS = 3
# The search starts from ν ≥ |c₁| and divides by ν, so c₁ is kept this far from zero.
_NUDGE = 1e-4


class CircleGaps(NamedTuple):
    offset: Vector  # c: from each object circle to each ego circle
    radius: jax.Array
    normal: Vector  # along which the gap is the fewest stds from closing
    mirrored_normal: Vector  # its image in the minor axis

    @property
    def width(self) -> jax.Array:
        """In metres along `normal`, and negative where the pair overlaps."""
        return self.normal.dot(self.offset) - self.radius


def circle_gaps(cover: Cover, pose: PoseDistribution, mean: MeanPose) -> CircleGaps:
    """For the object at `mean` [headings, states], with the covariance of `pose`."""
    ego_slots, object_slots = pair_slots(cover.circles)
    ego_slot = jnp.asarray(ego_slots, mean.cos.dtype)[:, None, None]
    object_slot = jnp.asarray(object_slots, mean.cos.dtype)[:, None, None]
    offset = Vector(
        ego_slot * cover.ego_spacing - object_slot * cover.object_spacing * mean.cos - mean.x,
        -object_slot * cover.object_spacing * mean.sin - mean.y,
    )
    in_radii = Vector(offset.x / cover.joint_radius, offset.y / cover.joint_radius)
    # The distance is stationary in the normal, so the search for that needs no derivative.
    normal, mirrored_normal = _nearest_normals(*jax.lax.stop_gradient((pose, in_radii)))
    return CircleGaps(offset, cover.joint_radius, normal, mirrored_normal)


def _nearest_normals(pose: PoseDistribution, centre: Vector) -> tuple[Vector, Vector]:
    """The best normal of a unit disc round `centre`, and its mirror image in the minor axis."""
    minor_variance, major_variance = pose.principal_variances()
    ratio = (minor_variance + SMALLEST_STD**2) / (major_variance + SMALLEST_STD**2)
    ratio = barrier(jnp.maximum(ratio, 1e-12))
    cos, sin = major_axis(pose.xx, pose.xy, pose.yy)
    axis = Vector(barrier(cos), barrier(sin))

    along = axis.dot(centre)
    along = barrier(along + jnp.where(along < 0, -_NUDGE, _NUDGE))
    across = barrier(axis.cross(centre))
    major, minor = _normal_in_principal_axes(along, across, ratio)

    def turned_back(side: int) -> Vector:
        return Vector(
            side * major * axis.x - minor * axis.y,
            side * major * axis.y + minor * axis.x,
        )

    return turned_back(1), turned_back(-1)


def _normal_in_principal_axes(
    along: jax.Array, across: jax.Array, ratio: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """For c = (along, across) and `ratio` = λ₂/λ₁."""
    # Here one part alone has length 1, so the root is no lower.
    nu = jnp.maximum(abs(along), 1 + (abs(across) - 1) / ratio)
    for _ in range(_NEWTON_STEPS):
        shrink = 1 / (1 - ratio + nu * ratio)
        major_squared = (along / nu) ** 2
        minor_squared = (across * shrink) ** 2
        squared = major_squared + minor_squared
        overlength = jnp.maximum(jnp.sqrt(squared) - 1, 0)
        decline = major_squared / nu + minor_squared * ratio * shrink  # −½ · d(squared)/dν
        nu = barrier(nu + overlength * squared / decline)

    major = along / nu
    minor = across / (1 - ratio + nu * ratio)
    inverse_length = jax.lax.rsqrt(major * major + minor * minor)
    return barrier(major * inverse_length), barrier(minor * inverse_length)

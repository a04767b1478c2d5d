"""From vehicles and states in the world to what integrators and severities take: arrays in the ego's frame."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base import checks
from jaxrisk._base.barriers import barrier, mask_barrier
from jaxrisk._base.covariance import per_std
from jaxrisk._base.xla import cos_and_sin, summed, unrolled_sum, zero_with_nan_gradient
from jaxrisk._geometry.encounter import Encounter, PoseDistribution, Sizes
from jaxrisk._integrators.base import Poses
from jaxrisk._severities.base import Impact
from jaxrisk._states.base import SPEED
from jaxrisk._states.ego import EgoState
from jaxrisk._states.mixture import Mixture
from jaxrisk._states.object import ObjectState
from jaxrisk._states.relative import Columns, relative
from jaxrisk._states.vehicle import Vehicle


class PoseShift(NamedTuple):
    """How far the mean pose moves for each std of the object's speed."""

    x: jax.Array
    y: jax.Array
    heading: jax.Array


class Scene(NamedTuple):
    """All fields share their leading axes. For a mixture, the first runs over the modes."""

    poses: Poses
    impact: Impact
    speed_std: jax.Array
    speed_shift: PoseShift | None
    present: jax.Array
    well_formed: jax.Array
    mode_weights: jax.Array | None
    # It is not part of the poses: see `_ego_heading`.
    ego_heading_std: jax.Array | None

    def combine(self, values: jax.Array, power: int = 1) -> jax.Array:
        """Zero what is missing, spoil what is malformed, and sum over the modes with their weights to this power."""
        extra = (..., *[None] * (values.ndim - self.present.ndim))
        values = checks.nan_unless(self.well_formed, jnp.where(self.present[extra], values, 0))
        return (
            values
            if self.mode_weights is None
            else summed(values * self.mode_weights[extra] ** power, 0)
        )


def leading_shape(
    vehicles: tuple[Vehicle, Vehicle], ego: EgoState, obj: ObjectState | Mixture
) -> tuple[int, ...]:
    shapes = {"ego": ego.shape, "obj": obj.shape}
    for name, vehicle in zip(("ego_vehicle", "object_vehicle"), vehicles, strict=True):
        shapes |= {name: vehicle.shape} if vehicle.shape else {}
    return checks.common_shape(**shapes)


@jax.named_scope("make_scene")
def make_scene(
    vehicles: tuple[Vehicle, Vehicle], ego: EgoState, obj: ObjectState | Mixture
) -> Scene:
    shape = leading_shape(vehicles, ego, obj)
    mode_weights, weights_well_formed = None, jnp.ones((), bool)
    if isinstance(obj, Mixture):
        weights = jnp.broadcast_to(obj.weights, shape + obj.weights.shape[-1:])
        weights_well_formed = checks.passes(
            weights, checks.NON_NEGATIVE, checks.SUMS_TO_ONE, trailing=1
        )
        mode_axis = len(shape)
        obj, mode_weights = jax.tree.map(
            lambda leaf: jnp.moveaxis(leaf, mode_axis, 0),
            (obj.modes._broadcast_to(weights.shape), weights),
        )
        shape = obj.shape
    ego, obj = ego._broadcast_to(shape), obj._broadcast_to(shape)
    present = jnp.ones(shape, bool)
    for state in (ego, obj):
        present = present if state.valid is None else present & state.valid
    if ego.valid is not None or obj.valid is not None:
        ego, obj = ego._zero_unless(present), obj._zero_unless(present)
    first, second = jax.tree.map(
        lambda leaf: jnp.where(present, jnp.broadcast_to(leaf, shape), 1), vehicles
    )
    well_formed = (
        ego._is_well_formed()
        & obj._is_well_formed()
        & first._is_well_formed()
        & second._is_well_formed()
    )
    well_formed = mask_barrier(
        well_formed & (jnp.broadcast_to(weights_well_formed, shape) | ~present)
    )

    own, other = Columns.of(ego), Columns.of(obj)
    cos, sin = map(barrier, cos_and_sin(own.heading))
    seen = relative(own._replace(heading_std=None), other).turned(cos, -sin)
    pose = PoseDistribution(heading=other.heading - own.heading, **seen._asdict())
    speed_shift = None
    if other.heading_speed is not None:
        x, y = (
            per_std(other.x_speed, obj.speed_std, other.xx),
            per_std(other.y_speed, obj.speed_std, other.yy),
        )
        heading = per_std(other.heading_speed, obj.speed_std, obj.heading_std**2)
        speed_shift = PoseShift(cos * x + sin * y, cos * y - sin * x, heading)
    impact = Impact(
        pose.heading,
        ego.speed,
        obj.mean[..., SPEED],
        first.mass * second.mass / (first.mass + second.mass),
    )
    sizes = Sizes(first.length, first.width, second.length, second.width)
    # No integrator differentiates in a vehicle's size, and a zero would pass for an answer.
    pose = pose._replace(x=pose.x + zero_with_nan_gradient(unrolled_sum(sizes)))
    poses = Poses(
        Encounter(pose, jax.lax.stop_gradient(sizes)), own.heading, wanted=present & well_formed
    )
    return Scene(
        poses,
        impact,
        obj.speed_std,
        speed_shift,
        present,
        well_formed,
        mode_weights,
        own.heading_std,
    )

"""From vehicles and states in the world to arrays in the ego's frame.

Those are what integrators and severities take.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base import checks
from jaxrisk._base.barriers import mask_barrier
from jaxrisk._base.covariance import per_std
from jaxrisk._base.xla import summed, unrolled_sum, zero_with_nan_gradient
from jaxrisk._geometry.encounter import Encounter, PoseDistribution, Sizes
from jaxrisk._geometry.vector import heading_vector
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

    def seen_from(self, cos: jax.Array, sin: jax.Array) -> "PoseShift":
        """In a frame whose x axis has this direction."""
        return PoseShift(cos * self.x + sin * self.y, cos * self.y - sin * self.x, self.heading)


class Scene(NamedTuple):
    """All fields share their leading axes. For a mixture, the first runs over the modes."""

    poses: Poses
    impact: Impact
    speed_std: jax.Array
    speed_shift: PoseShift | None  # None if the speed is independent of the pose
    present: jax.Array  # whether both states are valid
    well_formed: jax.Array
    mode_weights: jax.Array | None
    ego_heading_std: jax.Array | None  # not part of the poses: see `_ego_heading`

    def combine(self, values: jax.Array, power: int = 1) -> jax.Array:
        """Zero what is missing, spoil what is malformed, and sum over the modes.

        The values may have further axes. Each mode counts with its weight to this power.
        """
        with_further_axes = (..., *[None] * (values.ndim - self.present.ndim))
        values = jnp.where(self.present[with_further_axes], values, 0)
        values = checks.nan_unless(self.well_formed, values)
        if self.mode_weights is None:
            return values
        return summed(values * self.mode_weights[with_further_axes] ** power, 0)


def leading_shape(
    vehicles: tuple[Vehicle, Vehicle], ego: EgoState, obj: ObjectState | Mixture
) -> tuple[int, ...]:
    """What the states and the vehicles broadcast to. It has no axis for the modes."""
    shapes = {"ego": ego.shape, "obj": obj.shape}
    for name, vehicle in zip(("ego_vehicle", "object_vehicle"), vehicles, strict=True):
        if vehicle.shape:
            shapes[name] = vehicle.shape
    return checks.common_shape(**shapes)


@jax.named_scope("make_scene")
def make_scene(
    vehicles: tuple[Vehicle, Vehicle], ego: EgoState, obj: ObjectState | Mixture
) -> Scene:
    """Broadcast everything, mask what is missing, and move into the ego's frame."""
    shape = leading_shape(vehicles, ego, obj)
    if isinstance(obj, Mixture):
        obj, mode_weights, weights_well_formed = _modes_first(obj, shape)
        shape = obj.shape
    else:
        mode_weights = None
        weights_well_formed = jnp.ones((), bool)
    ego = ego._broadcast_to(shape)
    obj = obj._broadcast_to(shape)

    # What is missing may hold anything, so it gets harmless numbers.
    present = _both_valid(ego, obj, shape)
    if ego.valid is not None or obj.valid is not None:
        ego = ego._zero_unless(present)
        obj = obj._zero_unless(present)
    ego_vehicle, object_vehicle = jax.tree.map(
        lambda leaf: jnp.where(present, jnp.broadcast_to(leaf, shape), 1), vehicles
    )
    well_formed = mask_barrier(
        ego._is_well_formed()
        & obj._is_well_formed()
        & ego_vehicle._is_well_formed()
        & object_vehicle._is_well_formed()
        & (jnp.broadcast_to(weights_well_formed, shape) | ~present)
    )

    ego_columns = Columns.of(ego)
    pose, speed_shift = _in_ego_frame(ego_columns, obj)
    encounter = _encounter(pose, ego_vehicle, object_vehicle)
    total_mass = ego_vehicle.mass + object_vehicle.mass
    impact = Impact(
        heading=pose.heading,
        ego_speed=ego.speed,
        object_speed=obj.mean[..., SPEED],
        reduced_mass=ego_vehicle.mass * object_vehicle.mass / total_mass,
    )
    return Scene(
        poses=Poses(encounter, ego_columns.heading, wanted=present & well_formed),
        impact=impact,
        speed_std=obj.speed_std,
        speed_shift=speed_shift,
        present=present,
        well_formed=well_formed,
        mode_weights=mode_weights,
        ego_heading_std=ego_columns.heading_std,
    )


def _modes_first(
    mixture: Mixture, shape: tuple[int, ...]
) -> tuple[ObjectState, jax.Array, jax.Array]:
    """The modes and their weights [modes, *shape], and where [*shape] those are well formed."""
    weights = jnp.broadcast_to(mixture.weights, shape + mixture.weights.shape[-1:])
    well_formed = checks.passes(weights, checks.NON_NEGATIVE, checks.SUMS_TO_ONE, trailing=1)
    modes = mixture.modes._broadcast_to(weights.shape)
    mode_axis = len(shape)
    modes, weights = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, mode_axis, 0), (modes, weights))
    return modes, weights, well_formed


def _both_valid(ego: EgoState, obj: ObjectState, shape: tuple[int, ...]) -> jax.Array:
    both = jnp.ones(shape, bool)
    for valid in (ego.valid, obj.valid):
        if valid is not None:
            both &= valid
    return both


def _in_ego_frame(ego: Columns, obj: ObjectState) -> tuple[PoseDistribution, PoseShift | None]:
    """The object's pose, and how its speed shifts that. The ego's heading is taken as sure."""
    columns = Columns.of(obj)
    cos, sin = heading_vector(ego.heading)
    seen = relative(ego._replace(heading_std=None), columns).turned(cos, -sin)
    pose = PoseDistribution(heading=columns.heading - ego.heading, **seen._asdict())
    if columns.heading_speed is None:
        return pose, None
    shift = PoseShift(
        x=per_std(columns.x_speed, obj.speed_std, columns.xx),
        y=per_std(columns.y_speed, obj.speed_std, columns.yy),
        heading=per_std(columns.heading_speed, obj.speed_std, obj.heading_std**2),
    )
    return pose, shift.seen_from(cos, sin)


def _encounter(pose: PoseDistribution, ego: Vehicle, obj: Vehicle) -> Encounter:
    sizes = Sizes(ego.length, ego.width, obj.length, obj.width)
    # No integrator differentiates in a vehicle's size, and a zero would pass for an answer.
    pose = pose._replace(x=pose.x + zero_with_nan_gradient(unrolled_sum(sizes)))
    return Encounter(pose, jax.lax.stop_gradient(sizes))

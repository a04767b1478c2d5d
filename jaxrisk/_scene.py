"""From vehicles and states in the world to what integrators and severities take: arrays in the ego's frame."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base import checks
from jaxrisk._base.covariance import turn_covariance
from jaxrisk._base.xla import stored, summed, unrolled_sum
from jaxrisk._geometry.encounter import Encounter, PoseLaw, Sizes
from jaxrisk._integrators.base import Poses
from jaxrisk._severities.base import Impact
from jaxrisk._states.base import HEADING, POSITION, SPEED
from jaxrisk._states.ego import EgoState
from jaxrisk._states.mixture import Mixture
from jaxrisk._states.object import ObjectState
from jaxrisk._states.vehicle import Vehicle


class Scene(NamedTuple):
    """All fields share their leading axes. For a mixture, the first runs over the modes."""

    poses: Poses
    impact: Impact
    speed_std: jax.Array
    present: jax.Array
    sound: jax.Array
    mode_weights: jax.Array | None

    def combine(self, values: jax.Array, power: int = 1) -> jax.Array:
        """Zero what is missing, spoil what is unsound, and sum over the modes with their weights to this power."""
        extra = (..., *[None] * (values.ndim - self.present.ndim))
        values = checks.nan_unless(self.sound, jnp.where(self.present[extra], values, 0))
        return values if self.mode_weights is None else summed(values * self.mode_weights[extra] ** power, 0)


def leading_shape(vehicles: tuple[Vehicle, Vehicle], ego: EgoState, obj: ObjectState | Mixture) -> tuple[int, ...]:
    shapes = {"ego": ego.shape, "obj": obj.shape}
    for name, vehicle in zip(("ego_vehicle", "object_vehicle"), vehicles, strict=True):
        shapes |= {name: vehicle.shape} if vehicle.shape else {}
    return checks.common_shape(**shapes)


def _wrapped(heading: jax.Array) -> jax.Array:
    # Unlike a remainder by a rounded 2π, this is exact after any number of turns.
    return jnp.arctan2(jnp.sin(heading), jnp.cos(heading))


@jax.custom_jvp
def _zero_with_nan_slope(value: jax.Array) -> jax.Array:
    return jnp.zeros_like(value)


_zero_with_nan_slope.defjvps(lambda tangent, *_: jnp.nan * tangent)


def _law(ego: EgoState, obj: ObjectState) -> tuple[PoseLaw, jax.Array]:
    """The object's pose law in the ego's frame, and the ego's heading."""
    ego_rest, object_rest = jax.lax.stop_gradient((ego._remainder, obj._remainder))
    # Stored, or XLA would fold a constant position into the remainders and round them away.
    offset = stored(obj.mean[..., POSITION] - ego.pose[..., POSITION]) + (object_rest - ego_rest)[..., POSITION]
    dx, dy = jnp.unstack(offset, axis=-1)
    ego_heading = _wrapped(ego.pose[..., HEADING]) + ego_rest[..., HEADING]
    heading = _wrapped(obj.mean[..., HEADING]) + object_rest[..., HEADING] - ego_heading
    cos, sin = jnp.cos(ego_heading), jnp.sin(ego_heading)
    cov = obj.position_cov if ego.position_cov is None else obj.position_cov + ego.position_cov
    turned = turn_covariance(cov[..., 0, 0], (cov[..., 0, 1] + cov[..., 1, 0]) / 2, cov[..., 1, 1], cos, -sin)
    return PoseLaw(cos * dx + sin * dy, cos * dy - sin * dx, heading, *turned, obj.heading_std), ego_heading


def make_scene(vehicles: tuple[Vehicle, Vehicle], ego: EgoState, obj: ObjectState | Mixture) -> Scene:
    shape = leading_shape(vehicles, ego, obj)
    mode_weights, weights_sound = None, jnp.ones((), bool)
    if isinstance(obj, Mixture):
        weights = jnp.broadcast_to(obj.weights, shape + obj.weights.shape[-1:])
        weights_sound = checks.passes(weights, checks.NON_NEGATIVE, checks.SUMS_TO_ONE, trailing=1)
        mode_axis = len(shape)
        obj, mode_weights = jax.tree.map(
            lambda leaf: jnp.moveaxis(leaf, mode_axis, 0), (obj.modes._broadcast_to(weights.shape), weights)
        )
        shape = obj.shape
    ego, obj = ego._broadcast_to(shape), obj._broadcast_to(shape)
    present = jnp.ones(shape, bool)
    for state in (ego, obj):
        present = present if state.valid is None else present & state.valid
    if ego.valid is not None or obj.valid is not None:
        ego, obj = ego._zero_unless(present), obj._zero_unless(present)
    first, second = jax.tree.map(lambda leaf: jnp.where(present, jnp.broadcast_to(leaf, shape), 1), vehicles)
    sound = ego._is_sound() & obj._is_sound() & first._is_sound() & second._is_sound()
    sound &= jnp.broadcast_to(weights_sound, shape) | ~present

    law, ego_heading = _law(ego, obj)
    impact = Impact(law.heading, ego.speed, obj.mean[..., SPEED], first.mass * second.mass / (first.mass + second.mass))
    sizes = Sizes(first.length, first.width, second.length, second.width)
    # No integrator differentiates in a vehicle's size, and a zero would pass for an answer.
    law = law._replace(x=law.x + _zero_with_nan_slope(unrolled_sum(sizes)))
    poses = Poses(Encounter(law, jax.lax.stop_gradient(sizes)), ego_heading, wanted=present & sound)
    return Scene(poses, impact, obj.speed_std, present, sound, mode_weights)

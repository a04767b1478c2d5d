"""A forecast for road users that come without one."""

import jax
import jax.numpy as jnp

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, read
from jaxrisk._base.covariance import turn_covariance
from jaxrisk._base.pytree import unchecked_replace
from jaxrisk._base.xla import stored
from jaxrisk._states.base import HEADING, POSE, SPEED
from jaxrisk._states.object import ObjectState


def constant_velocity_forecast(
    obj: ObjectState, times: Numeric, *, acceleration_std: Numeric = (0.5, 0.1), yaw_rate_std: Numeric = 0.02
) -> ObjectState:
    """Move each state straight on at its mean speed, while its uncertainty grows.

    The position covariance grows by what the present speed and heading errors do over the time, and by an unknown
    constant acceleration.

    Args:
        obj: The present states, with shape [...].
        times: The seconds from now, with shape [steps].
        acceleration_std: Its std along and across the heading in m/s², with shape [..., 2].
        yaw_rate_std: The std of the yaw rate in rad/s, with shape [...]. It widens the heading alone.

    Returns:
        The future states, with shape [..., steps].
    """
    checks.instance("obj", obj, ObjectState)
    times = checks.checked("times", times, checks.NON_NEGATIVE)
    if times.ndim != 1:
        raise ValueError(f"times must have shape [steps], not {list(times.shape)}")
    acceleration = checks.checked(
        "acceleration_std", read("acceleration_std", acceleration_std, (2,)), checks.NON_NEGATIVE
    )
    yaw_rate = checks.checked("yaw_rate_std", yaw_rate_std, checks.NON_NEGATIVE)
    shape = checks.common_shape(obj=obj.shape, acceleration_std=acceleration.shape[:-1], yaw_rate_std=yaw_rate.shape)
    return _forecast(
        obj._broadcast_to(shape), times, jnp.broadcast_to(acceleration, (*shape, 2)), jnp.broadcast_to(yaw_rate, shape)
    )


def _grown(std: jax.Array, growth: jax.Array) -> jax.Array:
    """The root of a sum of squares, with a finite gradient at zero."""
    squared = std**2 + growth**2
    return jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))


@jax.jit
def _forecast(obj: ObjectState, times: jax.Array, acceleration: jax.Array, yaw_rate: jax.Array) -> ObjectState:
    shape = obj.shape + times.shape
    now, acceleration, yaw_rate = jax.tree.map(
        lambda leaf: jnp.repeat(jnp.expand_dims(leaf, len(obj.shape)), len(times), len(obj.shape)),
        (obj, acceleration, yaw_rate),
    )
    valid, times = now.valid, jnp.broadcast_to(times, shape)
    if valid is not None:
        now = now._zero_unless(valid)
    settings = jnp.concatenate([acceleration, jnp.stack([yaw_rate, times], -1)], -1)
    sound = now._is_sound() & checks.passes(settings, checks.NON_NEGATIVE, trailing=1)

    heading, speed = now.mean[..., HEADING], now.mean[..., SPEED]
    cos, sin = jnp.cos(heading), jnp.sin(heading)
    # Second moments of the velocity about its nominal value, exact for any heading std.
    sideways = -jnp.expm1(-2 * now.heading_std**2) / 2
    shortfall = jnp.maximum(-2 * jnp.expm1(-(now.heading_std**2) / 2) - sideways, 0)
    along = (
        now.speed_std**2 * (1 - sideways) + speed**2 * shortfall + (acceleration[..., 0] * times / 2) ** 2
    ) * times**2
    across = ((now.speed_std**2 + speed**2) * sideways + (acceleration[..., 1] * times / 2) ** 2) * times**2
    xx, xy, yy = turn_covariance(along, 0, across, cos, sin)

    travel = jnp.stack([speed * times * cos, speed * times * sin, *2 * [jnp.zeros_like(cos)]], -1)
    mean = stored(now.mean + travel)
    # At map coordinates the sum rounds; what it drops joins the remainder.
    dropped = jax.lax.stop_gradient(travel - stored(mean - now.mean))[..., POSE]
    return unchecked_replace(
        now,
        mean=checks.nan_unless(sound, mean),
        position_cov=now.position_cov + jnp.stack([xx, xy, xy, yy], -1).reshape(*shape, 2, 2),
        heading_std=_grown(now.heading_std, yaw_rate * times),
        speed_std=_grown(now.speed_std, acceleration[..., 0] * times),
        valid=valid,
        _remainder=now._remainder + dropped,
    )

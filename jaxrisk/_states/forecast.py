"""A forecast for road users that come without one."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, read
from jaxrisk._base.barriers import precision_barrier
from jaxrisk._base.covariance import root, turn_covariance
from jaxrisk._base.pytree import unchecked_replace
from jaxrisk._states.base import HEADING, POSE, POSITION, SPEED
from jaxrisk._states.object import ObjectState


def constant_velocity_forecast(
    obj: ObjectState,
    times: Numeric,
    *,
    acceleration_std: Numeric = (0.5, 0.1),
    yaw_rate_std: Numeric = 0.02,
) -> ObjectState:
    """The mean and covariance of driving straight on, at an uncertain speed and heading.

    position(t) = position + t · speed · (cos heading, sin heading) + t²/2 · acceleration, for an unknown constant
    acceleration with a mean of zero. The less sure the heading, the less far the mean moves. A state from `from_cov`,
    `from_ros` or `from_filter` gets a forecast with all its correlations, and the last moves at the filter's own
    velocity. Any other gets independent states, as tables need.

    Trust it for about a second, or where traffic flows on. It knows nothing of stops, starts and turns, so in town it
    is far too sure, and rates real contacts as impossible. `KinematicForecaster` is for real traffic.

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
    shape = checks.common_shape(
        obj=obj.shape, acceleration_std=acceleration.shape[:-1], yaw_rate_std=yaw_rate.shape
    )
    return _forecast(
        obj._broadcast_to(shape),
        times,
        jnp.broadcast_to(acceleration, (*shape, 2)),
        jnp.broadcast_to(yaw_rate, shape),
    )


def moved_by(mean: jax.Array, remainder: jax.Array, travel: jax.Array) -> dict[str, jax.Array]:
    """A state's fields for mean + travel. At map coordinates the sum rounds; what it drops joins the remainder."""
    moved = precision_barrier(mean + travel)
    return {
        "mean": moved,
        "_remainder": remainder
        + jax.lax.stop_gradient(travel - precision_barrier(moved - mean))[..., POSE],
    }


def _by_heading_and_speed(
    now: ObjectState, times: jax.Array, acceleration: jax.Array
) -> tuple[jax.Array, dict]:
    """The mean travel [..., 2], and the state's covariances after it."""
    heading, speed = now.mean[..., HEADING], now.mean[..., SPEED]
    cos, sin = jnp.cos(heading), jnp.sin(heading)
    is_correlated = now._heading_speed_cov is not None
    cross = jnp.zeros_like(speed) if now._heading_speed_cov is None else now._heading_speed_cov
    # The velocity's moments along and across the mean heading, from E[speed · exp(i·heading)] and its square's.
    kept, lost = jnp.exp(-(now.heading_std**2)), -jnp.expm1(-(now.heading_std**2))
    sideways, shrink = lost * (1 + kept) / 2, jnp.exp(-(now.heading_std**2) / 2)
    along = (speed * lost) ** 2 / 2 + now.speed_std**2 * (1 - sideways) - 2 * (cross * kept) ** 2
    across = (speed**2 + now.speed_std**2) * sideways + cross**2 * kept * (2 * kept - 1)
    between = speed * cross * kept * (2 * kept - 1)
    pushed = (acceleration * times[..., None] / 2) ** 2
    xx, xy, yy = turn_covariance(along + pushed[..., 0], between, across + pushed[..., 1], cos, sin)
    position_cov = (
        now.position_cov
        + jnp.stack([xx, xy, xy, yy], -1).reshape(*now.shape, 2, 2) * times[..., None, None] ** 2
    )

    ahead, left = jnp.stack([cos, sin], -1), jnp.stack([-sin, cos], -1)
    reach = (times * shrink)[..., None]
    correlations = {}
    if is_correlated:
        # Stein's lemma: the covariance of the travel with each variable, through its mean slope in heading and speed.
        by_heading, by_speed = (
            reach * (speed[..., None] * left - cross[..., None] * ahead),
            reach * ahead,
        )
        cov = now.cov
        travel_cov = (
            by_heading[..., None] * cov[..., None, HEADING, :]
            + by_speed[..., None] * cov[..., None, SPEED, :]
        )
        position_cov += travel_cov[..., POSITION] + travel_cov[..., POSITION].mT
        accelerated = (acceleration[..., 0] ** 2 * times**3 / 2)[..., None] * ahead
        correlations = {
            "_position_heading_cov": cov[..., POSITION, HEADING] + travel_cov[..., HEADING],
            "_position_speed_cov": cov[..., POSITION, SPEED] + travel_cov[..., SPEED] + accelerated,
        }

    travel = reach * (speed[..., None] * ahead + cross[..., None] * left)
    return travel, {"position_cov": position_cov, **correlations}


def _by_velocity(now: Any, times: jax.Array, acceleration: jax.Array) -> tuple[jax.Array, dict]:
    """The same for a state that has a filter's velocity, in which the motion is linear."""
    with_position, with_heading, with_speed, own = jnp.split(now._velocity_cov, [2, 3, 4], -1)
    cos, sin, time = (
        jnp.cos(now.mean[..., HEADING]),
        jnp.sin(now.mean[..., HEADING]),
        times[..., None, None],
    )
    # The less sure the heading, the more alike the acceleration is in all directions.
    along, across = acceleration[..., 0] ** 2, acceleration[..., 1] ** 2
    shared = (along - across) * -jnp.expm1(-2 * now.heading_std**2) / 2
    xx, xy, yy = turn_covariance(along - shared, 0, across + shared, cos, sin)
    pushed = jnp.stack([xx, xy, xy, yy], -1).reshape(own.shape) * time**2
    sped = (
        (along * jnp.exp(-(now.heading_std**2) / 2) * times**2)[..., None]
        * jnp.stack([cos, sin], -1)
    )[..., None]
    return now._velocity * times[..., None], {
        "position_cov": now.position_cov
        + time * (with_position + with_position.mT)
        + time**2 * (own + pushed / 4),
        "_position_heading_cov": now._position_heading_cov + (time * with_heading)[..., 0],
        "_position_speed_cov": now._position_speed_cov + (time * (with_speed + sped / 2))[..., 0],
        "_velocity_cov": jnp.concatenate(
            [
                with_position + time * (own + pushed / 2),
                with_heading,
                with_speed + sped,
                own + pushed,
            ],
            -1,
        ),
    }


@jax.jit
def _forecast(
    obj: ObjectState, times: jax.Array, acceleration: jax.Array, yaw_rate: jax.Array
) -> ObjectState:
    shape = obj.shape + times.shape
    now, acceleration, yaw_rate = jax.tree.map(
        lambda leaf: jnp.repeat(jnp.expand_dims(leaf, len(obj.shape)), len(times), len(obj.shape)),
        (obj, acceleration, yaw_rate),
    )
    valid, times = now.valid, jnp.broadcast_to(times, shape)
    if valid is not None:
        now = now._zero_unless(valid)
    settings = jnp.concatenate([acceleration, jnp.stack([yaw_rate, times], -1)], -1)
    well_formed = now._is_well_formed() & checks.passes(settings, checks.NON_NEGATIVE, trailing=1)

    move = _by_heading_and_speed if now._velocity is None else _by_velocity
    travel, covariances = move(now, times, acceleration)
    moved = moved_by(
        now.mean, now._remainder, jnp.concatenate([travel, jnp.zeros_like(travel)], -1)
    )
    return unchecked_replace(
        now,
        mean=checks.nan_unless(well_formed, moved["mean"]),
        heading_std=root(now.heading_std**2 + (yaw_rate * times) ** 2),
        speed_std=root(now.speed_std**2 + (acceleration[..., 0] * times) ** 2),
        valid=valid,
        _remainder=moved["_remainder"],
        **covariances,
    )

"""A forecast for road users that come without one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, read
from jaxrisk._base.barriers import precision_barrier
from jaxrisk._base.covariance import covariance_matrix, root, turn_covariance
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

    position(t) = position + t · speed · (cos heading, sin heading) + t²/2 · acceleration, for an
    unknown constant acceleration with a mean of zero. The less sure the heading, the less far the
    mean moves. A state from `from_cov`, `from_ros` or `from_filter` gets a forecast with all its
    correlations, and the last moves at the filter's own velocity. Any other gets independent
    states, as tables need.

    Trust it for about a second, or where traffic flows on. It knows nothing of stops, starts and
    turns, so in town it is far too sure, and rates real contacts as impossible.
    `KinematicForecaster` is for real traffic.

    Args:
        obj: The present states, with shape [...].
        times: The seconds from now, with shape [steps].
        acceleration_std: Its std along and across the heading in m/s², with shape [..., 2].
        yaw_rate_std: The std of the yaw rate in rad/s, with shape [...]. It widens the heading
            alone.

    Returns:
        The future states, with shape [..., steps].
    """
    checks.instance("obj", obj, ObjectState)
    times = checks.checked("times", times, checks.NON_NEGATIVE)
    if times.ndim != 1:
        raise ValueError(f"times must have shape [steps], not {list(times.shape)}")
    acceleration_std = read("acceleration_std", acceleration_std, (2,))
    acceleration_std = checks.checked("acceleration_std", acceleration_std, checks.NON_NEGATIVE)
    yaw_rate_std = checks.checked("yaw_rate_std", yaw_rate_std, checks.NON_NEGATIVE)
    shape = checks.common_shape(
        obj=obj.shape, acceleration_std=acceleration_std.shape[:-1], yaw_rate_std=yaw_rate_std.shape
    )
    return _forecast(
        obj._broadcast_to(shape),
        times,
        jnp.broadcast_to(acceleration_std, (*shape, 2)),
        jnp.broadcast_to(yaw_rate_std, shape),
    )


def moved_by(mean: jax.Array, remainder: jax.Array, travel: jax.Array) -> dict[str, jax.Array]:
    """A state's fields for mean + travel, which are both [..., 4].

    At map coordinates the sum rounds. What it drops joins the remainder.
    """
    moved = precision_barrier(mean + travel)
    dropped = jax.lax.stop_gradient(travel - precision_barrier(moved - mean))
    return {"mean": moved, "_remainder": remainder + dropped[..., POSE]}


class _Motion(NamedTuple):
    travel: jax.Array  # [..., 2] the mean change of x and y
    covariances: dict[str, jax.Array]  # the fields of the state that change with it


@jax.jit
def _forecast(
    obj: ObjectState, times: jax.Array, acceleration_std: jax.Array, yaw_rate_std: jax.Array
) -> ObjectState:
    step_axis = len(obj.shape)

    def for_each_step(leaf: jax.Array) -> jax.Array:
        return jnp.repeat(jnp.expand_dims(leaf, step_axis), len(times), step_axis)

    # From here on, all arrays have the leading axes [..., steps].
    now = jax.tree.map(for_each_step, obj)
    acceleration_std = for_each_step(acceleration_std)
    yaw_rate_std = for_each_step(yaw_rate_std)
    times = jnp.broadcast_to(times, now.shape)

    valid = now.valid
    if valid is not None:
        now = now._zero_unless(valid)
    settings = jnp.concatenate([acceleration_std, jnp.stack([yaw_rate_std, times], -1)], -1)
    well_formed = now._is_well_formed() & checks.passes(settings, checks.NON_NEGATIVE, trailing=1)

    move = _by_heading_and_speed if now._velocity is None else _by_velocity
    motion = move(now, times, acceleration_std)
    # The mean heading and speed stay as they are.
    change = jnp.concatenate([motion.travel, jnp.zeros_like(motion.travel)], -1)
    moved = moved_by(now.mean, now._remainder, change)
    return unchecked_replace(
        now,
        mean=checks.nan_unless(well_formed, moved["mean"]),
        heading_std=root(now.heading_std**2 + (yaw_rate_std * times) ** 2),
        speed_std=root(now.speed_std**2 + (acceleration_std[..., 0] * times) ** 2),
        valid=valid,
        _remainder=moved["_remainder"],
        **motion.covariances,
    )


def _velocity_covariance(
    now: ObjectState, speed: jax.Array, cross: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The entries of the velocity's covariance, with x along the mean heading and y across it.

    They follow from E[speed · exp(i·heading)] and the mean of its square. `cross` is the covariance
    of the heading and the speed.
    """
    # For the heading's error δ, these are E[cos δ]², what that lacks of 1, and E[sin² δ].
    kept = jnp.exp(-(now.heading_std**2))
    lost = -jnp.expm1(-(now.heading_std**2))
    sideways = lost * (1 + kept) / 2

    along = (speed * lost) ** 2 / 2 + now.speed_std**2 * (1 - sideways) - 2 * (cross * kept) ** 2
    across = (speed**2 + now.speed_std**2) * sideways + cross**2 * kept * (2 * kept - 1)
    between = speed * cross * kept * (2 * kept - 1)
    return along, between, across


def _by_heading_and_speed(
    now: ObjectState, times: jax.Array, acceleration_std: jax.Array
) -> _Motion:
    """The motion of a state whose velocity is speed · (cos heading, sin heading)."""
    heading = now.mean[..., HEADING]
    speed = now.mean[..., SPEED]
    cos = jnp.cos(heading)
    sin = jnp.sin(heading)
    cross = jnp.zeros_like(speed) if now._heading_speed_cov is None else now._heading_speed_cov

    # The travel is t times the velocity at half the time, whose covariance this is.
    along, between, across = _velocity_covariance(now, speed, cross)
    gained = (acceleration_std * times[..., None] / 2) ** 2
    xx, xy, yy = turn_covariance(along + gained[..., 0], between, across + gained[..., 1], cos, sin)
    position_cov = now.position_cov + covariance_matrix(xx, xy, yy) * times[..., None, None] ** 2

    ahead = jnp.stack([cos, sin], -1)
    left = jnp.stack([-sin, cos], -1)
    mean_cosine = jnp.exp(-(now.heading_std**2) / 2)
    metres_per_speed = (times * mean_cosine)[..., None]
    travel = metres_per_speed * (speed[..., None] * ahead + cross[..., None] * left)
    if now._heading_speed_cov is None:
        return _Motion(travel, {"position_cov": position_cov})

    # Stein's lemma gives the covariance [..., 2, 4] of the travel with each variable, through the
    # travel's mean slopes in the heading and the speed.
    by_heading = metres_per_speed * (speed[..., None] * left - cross[..., None] * ahead)
    by_speed = metres_per_speed * ahead
    cov = now.cov
    through_heading = by_heading[..., None] * cov[..., None, HEADING, :]
    through_speed = by_speed[..., None] * cov[..., None, SPEED, :]
    travel_cov = through_heading + through_speed
    # One acceleration changes both the position and the speed.
    accelerated = (acceleration_std[..., 0] ** 2 * times**3 / 2)[..., None] * ahead
    covariances = {
        "position_cov": position_cov + (travel_cov[..., POSITION] + travel_cov[..., POSITION].mT),
        "_position_heading_cov": cov[..., POSITION, HEADING] + travel_cov[..., HEADING],
        "_position_speed_cov": cov[..., POSITION, SPEED] + travel_cov[..., SPEED] + accelerated,
    }
    return _Motion(travel, covariances)


def _by_velocity(now: Any, times: jax.Array, acceleration_std: jax.Array) -> _Motion:
    """The motion of a state that has a filter's velocity, in which it is linear."""
    # The velocity's covariances with each part, [..., 2, 2] or [..., 2, 1].
    with_position, with_heading, with_speed, with_itself = jnp.split(
        now._velocity_cov, [HEADING, SPEED, SPEED + 1], -1
    )
    cos = jnp.cos(now.mean[..., HEADING])
    sin = jnp.sin(now.mean[..., HEADING])
    time = times[..., None, None]

    # The less sure the heading, the more alike the acceleration is in all directions.
    along = acceleration_std[..., 0] ** 2
    across = acceleration_std[..., 1] ** 2
    shared = (along - across) * -jnp.expm1(-2 * now.heading_std**2) / 2
    xx, xy, yy = turn_covariance(along - shared, 0, across + shared, cos, sin)
    # What the acceleration adds to the velocity's covariance with itself, and with the speed.
    gained = covariance_matrix(xx, xy, yy) * time**2
    gained_along = along * jnp.exp(-(now.heading_std**2) / 2) * times**2
    gained_with_speed = (gained_along[..., None] * jnp.stack([cos, sin], -1))[..., None]

    position_cov = now.position_cov + time * (with_position + with_position.mT)
    position_cov += time**2 * (with_itself + gained / 4)
    travel_with_heading = (time * with_heading)[..., 0]
    travel_with_speed = (time * (with_speed + gained_with_speed / 2))[..., 0]
    velocity_blocks = [
        with_position + time * (with_itself + gained / 2),
        with_heading,
        with_speed + gained_with_speed,
        with_itself + gained,
    ]
    covariances = {
        "position_cov": position_cov,
        "_position_heading_cov": now._position_heading_cov + travel_with_heading,
        "_position_speed_cov": now._position_speed_cov + travel_with_speed,
        "_velocity_cov": jnp.concatenate(velocity_blocks, -1),
    }
    return _Motion(now._velocity * times[..., None], covariances)

"""Where a manoeuvre leads, with its covariance.

The road user keeps its present acceleration for `delay` seconds, and then takes the manoeuvre's,
until it is at rest or at its `top_speed`. That gives the distance s(t). The direction along the
way is

    θ(s) = course + curvature·s + turn·(1 − exp(−s / transition)),

and the position is ∫ (cos θ, sin θ) ds. Each error, such as that of the acceleration, lasts for
the whole trajectory. The errors are independent, so the covariance is Σ variance·effect·effectᵀ,
where an effect is how far a unit of that error moves the state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.arrays import Real
from jaxrisk._base.xla import cos_and_sin, summed, unrolled_sum
from jaxrisk._forecasting.history import Present
from jaxrisk._states.base import HEADING, POSITION

# Gauss-Legendre nodes on [0, 1]. They follow a half turn to a thousandth of its length.
_LEGENDRE_NODES, _LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(4)
_NODES = (_LEGENDRE_NODES + 1) / 2
_NODE_WEIGHTS = _LEGENDRE_WEIGHTS / 2
# In metres: a body that slips sideways falls in line with its way over this distance.
_ALIGNMENT = 10.0
# The start lies at least this many stds back, or a mode that moves off would have a tail that
# reverses.
_STDS_FROM_START = 2.5
# In m/s². Nothing is divided by a smaller acceleration.
_LEAST_ACCELERATION = 1e-4
# A state is x, y, heading and speed.
_STATE_SIZE = 4


class Manoeuvre(NamedTuple):
    """In metres, radians and seconds."""

    delay: jax.Array
    acceleration: jax.Array
    top_speed: jax.Array
    curvature: jax.Array
    turn: jax.Array
    transition: jax.Array
    position_std: jax.Array
    drift_std: jax.Array  # of a velocity in any direction
    acceleration_std: jax.Array
    course_std: jax.Array
    curvature_std: jax.Array
    yaw_std: jax.Array  # of the body's yaw rate, apart from its way


class Rollout(NamedTuple):
    """The forecast state. Each list runs over x, y, heading and speed.

    The fit reads few of the entries, so they are not stacked.
    """

    mean: list[jax.Array]
    cov: list[list[jax.Array]]
    by_heading: list[jax.Array]  # the mean's derivatives in the present state
    by_speed: list[jax.Array]


class _Travel(NamedTuple):
    """The distance that has been driven, and the speed at its end."""

    distance: jax.Array
    speed: jax.Array


class _Progress(NamedTuple):
    """The same, with the stds that the error of the acceleration gives them."""

    distance: jax.Array
    distance_std: jax.Array
    speed: jax.Array
    speed_std: jax.Array


class _Way(NamedTuple):
    """The way from the present position, up to some distance."""

    # At its end:
    direction: jax.Array  # θ
    cos: jax.Array
    sin: jax.Array
    turned: jax.Array  # the share of the manoeuvre's `turn` that is done
    curvature: jax.Array  # dθ/ds
    # Along it:
    x: jax.Array  # ∫ dx
    y: jax.Array
    x_moment: jax.Array  # ∫ s dx
    y_moment: jax.Array


class _Error(NamedTuple):
    variance: Any
    effect: list[jax.Array]  # on x, y, heading and speed


def roll_out(now: Present, plan: Manoeuvre, time: jax.Array) -> Rollout:
    """The state after this time, if the manoeuvre is driven from now. All three broadcast."""
    progress = _progress(now, plan, time)
    way = _way(now, plan, progress.distance)

    zero = jnp.zeros_like(progress.distance)
    one = zero + 1
    by_heading = [-way.y, way.x, one, zero]
    by_speed = [
        now.forwards * time * way.cos,
        now.forwards * time * way.sin,
        now.forwards * time * way.curvature,
        one,
    ]
    errors = [
        *_errors_of_manoeuvre(now, plan, progress, way),
        _Error(now.heading_variance, by_heading),
        _Error(now.speed_variance, by_speed),
    ]
    cov = _covariance(errors)
    for axis, variance in enumerate(_uncorrelated_variances(now, plan, time, progress, way)):
        cov[axis][axis] += variance

    heading = _heading(now, way, progress.distance)
    mean = [now.x + way.x, now.y + way.y, heading, now.forwards * progress.speed]
    return Rollout(mean=mean, cov=cov, by_heading=by_heading, by_speed=by_speed)


def _progress(now: Present, plan: Manoeuvre, time: jax.Array) -> _Progress:
    def travel(stds: int) -> _Travel:
        return _travel(now, plan, time, stds * plan.acceleration_std)

    # A std to each side, since a derivative would jump where the road user comes to rest.
    slow = travel(-1)
    fast = travel(1)
    distance = (fast.distance + slow.distance) / 2
    distance_std = (fast.distance - slow.distance) / 2
    return _Progress(
        distance=distance,
        distance_std=jnp.minimum(distance_std, distance / _STDS_FROM_START),
        speed=(fast.speed + slow.speed) / 2,
        speed_std=(fast.speed - slow.speed) / 2,
    )


def _travel(now: Present, plan: Manoeuvre, time: jax.Array, error: jax.Array) -> _Travel:
    """Through the delay and then the manoeuvre, with this error in both accelerations."""
    delay = jnp.minimum(time, plan.delay)
    first = _accelerate(now.speed, now.acceleration + error, plan.top_speed, delay)
    second = _accelerate(first.speed, plan.acceleration + error, plan.top_speed, time - delay)
    return _Travel(first.distance + second.distance, second.speed)


def _accelerate(
    speed: jax.Array, acceleration: jax.Array, top_speed: jax.Array, time: jax.Array
) -> _Travel:
    """For this time, or until the speed settles at zero or at the top."""
    end_speed = jnp.clip(speed + acceleration * time, 0, jnp.maximum(top_speed, speed))
    is_clipped = end_speed != speed + acceleration * time
    has_settled = is_clipped & (abs(acceleration) > _LEAST_ACCELERATION)
    time_to_settle = (end_speed - speed) / jnp.where(has_settled, acceleration, 1)
    time_changing = jnp.where(has_settled, time_to_settle, time)
    distance = (speed + end_speed) / 2 * time_changing + end_speed * (time - time_changing)
    return _Travel(distance, end_speed)


def _turned(plan: Manoeuvre, distance: jax.Array) -> jax.Array:
    return 1 - jnp.exp(-distance / plan.transition)


def _direction(now: Present, plan: Manoeuvre, distance: jax.Array) -> jax.Array:
    """θ(s)"""
    return now.course + plan.curvature * distance + plan.turn * _turned(plan, distance)


def _way(now: Present, plan: Manoeuvre, distance: jax.Array) -> _Way:
    direction = _direction(now, plan, distance)
    cos, sin = cos_and_sin(direction)
    turned = _turned(plan, distance)
    curvature = plan.curvature + plan.turn / plan.transition * (1 - turned)

    # The quadrature's nodes lie on a new first axis.
    node_shape = (-1, *[1] * distance.ndim)
    nodes = jnp.asarray(_NODES, distance.dtype).reshape(node_shape)
    weights = jnp.asarray(_NODE_WEIGHTS, distance.dtype).reshape(node_shape)
    node_cos, node_sin = cos_and_sin(_direction(now, plan, nodes * distance))
    dx = weights * distance * node_cos
    dy = weights * distance * node_sin
    s = nodes * distance

    def integral(integrand: Real, differential: jax.Array) -> jax.Array:
        return summed(integrand * differential, 0)

    return _Way(
        direction=direction,
        cos=cos,
        sin=sin,
        turned=turned,
        curvature=curvature,
        x=integral(1, dx),
        y=integral(1, dy),
        x_moment=integral(s, dx),
        y_moment=integral(s, dy),
    )


def _heading(now: Present, way: _Way, distance: jax.Array) -> jax.Array:
    """The body turns as its way does, and also loses its present sideslip."""
    slip = now.course - now.heading - (1 - now.forwards) * jnp.pi / 2
    with_the_way = now.heading + way.direction - now.course
    return with_the_way + slip * (1 - jnp.exp(-distance / _ALIGNMENT))


def _errors_of_manoeuvre(
    now: Present, plan: Manoeuvre, progress: _Progress, way: _Way
) -> list[_Error]:
    """Those of its acceleration, in stds; of its curvature; and of its course."""
    zero = jnp.zeros_like(progress.distance)
    by_acceleration = [
        progress.distance_std * way.cos,
        progress.distance_std * way.sin,
        progress.distance_std * way.curvature,
        now.forwards * progress.speed_std,
    ]
    return [
        _Error(1, by_acceleration),
        _Error(plan.curvature_std**2, [-way.y_moment, way.x_moment, progress.distance, zero]),
        _Error(plan.course_std**2, [-way.y, way.x, way.turned, zero]),
    ]


def _covariance(errors: list[_Error]) -> list[list[jax.Array]]:
    def entry(row: int, column: int) -> jax.Array:
        return unrolled_sum(variance * effect[row] * effect[column] for variance, effect in errors)

    return _matrix(entry)


def _matrix(entry: Callable[[int, int], jax.Array]) -> list[list[jax.Array]]:
    """[4][4] From a function of the row and the column."""
    return [[entry(row, column) for column in range(_STATE_SIZE)] for row in range(_STATE_SIZE)]


def _uncorrelated_variances(
    now: Present, plan: Manoeuvre, time: jax.Array, progress: _Progress, way: _Way
) -> list[jax.Array]:
    """What is added to the diagonal alone, for x, y, heading and speed."""
    at_start = now.position_variance + plan.position_std**2
    by_drift = (now.drift_variance + plan.drift_std**2) * time**2
    # An error along a bend leaves its tangent.
    off_tangent = (way.curvature * progress.distance_std**2) ** 2 / 2
    position = at_start + by_drift + jnp.minimum(off_tangent, progress.distance_std**2)
    return [position, position, (plan.yaw_std * time) ** 2, plan.drift_std**2]


def with_doubt(rollout: Rollout, doubt: jax.Array) -> Rollout:
    """The rollout from a present state that has the further covariance `doubt` [..., 4, 4].

    That adds J·doubt·Jᵀ, where J is the mean's derivative in the present state. But a heading's
    error δ turns the whole way. The exact moments of that turn are taken, so the heading may be
    unknown. If δ has the variance v:

        E cos δ = exp(−v/2)        Var cos δ = (1 − exp(−v))² / 2
        E sin δ = 0                Var sin δ = (1 − exp(−v))·(1 + exp(−v)) / 2

    J holds the part v·exp(−v) of the last.
    """
    x, y, heading, speed = rollout.mean
    way = [x, y]
    aside = rollout.by_heading[POSITION]

    variance = doubt[..., HEADING, HEADING]
    mean_cos = jnp.exp(-variance / 2)
    kept = jnp.exp(-variance)
    lost = -jnp.expm1(-variance)
    # The variances along and across the way that J leaves out, over its squared length.
    along = lost**2 / 2
    across = jnp.maximum(lost * (1 + kept) / 2 - variance * kept, 0)

    by_x = [1.0, 0.0, 0.0, 0.0]
    by_y = [0.0, 1.0, 0.0, 0.0]
    by_heading = [mean_cos * aside[0], mean_cos * aside[1], *rollout.by_heading[HEADING:]]
    # [row of the state][column of the present]
    jacobian = list(zip(by_x, by_y, by_heading, rollout.by_speed, strict=True))

    def jacobian_times_doubt(row: int, column: int) -> jax.Array:
        return unrolled_sum(jacobian[row][k] * doubt[..., k, column] for k in range(_STATE_SIZE))

    product = _matrix(jacobian_times_doubt)

    def entry(row: int, column: int) -> jax.Array:
        added = unrolled_sum(product[row][k] * jacobian[column][k] for k in range(_STATE_SIZE))
        total = rollout.cov[row][column] + added
        is_of_position = row < HEADING and column < HEADING
        if is_of_position:
            total += along * way[row] * way[column] + across * aside[row] * aside[column]
        return total

    return rollout._replace(mean=[mean_cos * x, mean_cos * y, heading, speed], cov=_matrix(entry))

"""Where a manoeuvre leads, with its covariance.

The road user keeps its present acceleration for `delay` seconds, and then takes the manoeuvre's, until it is at rest or
at its `top_speed`. That gives the distance s(t). The direction along the way is

    θ(s) = course + curvature·s + turn·(1 − exp(−s / transition)),

and the position is ∫ (cos θ, sin θ) ds. Each error, such as that of the acceleration, lasts for the whole trajectory.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.xla import cos_and_sin, summed, unrolled_sum
from jaxrisk._forecasting.history import Present
from jaxrisk._states.base import HEADING

# Gauss-Legendre nodes on [0, 1]. They follow a half turn to a thousandth of its length.
_NODES, _NODE_WEIGHTS = (np.array(np.polynomial.legendre.leggauss(4)) + np.array([[1], [0]])) / 2
# In metres: a body that slips sideways falls in line with its way over this distance.
_ALIGNMENT = 10.0
# The start lies at least this many stds back, or a mode that moves off would have a tail that reverses.
_STDS_FROM_START = 2.5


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
    """Each list runs over x, y, heading and speed. The fit reads few of the entries, so they are not stacked."""

    mean: list[jax.Array]
    cov: list[list[jax.Array]]
    by_heading: list[jax.Array]  # the mean's derivatives in the present state
    by_speed: list[jax.Array]


def _accelerate(
    speed: jax.Array, acceleration: jax.Array, top: jax.Array, time: jax.Array
) -> tuple[jax.Array, ...]:
    """The distance and the speed after this time."""
    end = jnp.clip(speed + acceleration * time, 0, jnp.maximum(top, speed))
    has_settled = (end != speed + acceleration * time) & (abs(acceleration) > 1e-4)
    changing = jnp.where(has_settled, (end - speed) / jnp.where(has_settled, acceleration, 1), time)
    return (speed + end) / 2 * changing + end * (time - changing), end


def _travel(
    now: Present, plan: Manoeuvre, time: jax.Array, error: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The distance and the speed, with this error in both accelerations."""
    early = jnp.minimum(time, plan.delay)
    first, speed = _accelerate(now.speed, now.acceleration + error, plan.top_speed, early)
    second, speed = _accelerate(speed, plan.acceleration + error, plan.top_speed, time - early)
    return first + second, speed


def _direction(now: Present, plan: Manoeuvre, distance: jax.Array) -> jax.Array:
    return (
        now.course
        + plan.curvature * distance
        + plan.turn * (1 - jnp.exp(-distance / plan.transition))
    )


def roll_out(now: Present, plan: Manoeuvre, time: jax.Array) -> Rollout:
    """All three broadcast."""
    # A std to each side, since a derivative would jump where the road user comes to rest.
    slow, fast = (_travel(now, plan, time, side * plan.acceleration_std) for side in (-1, 1))
    (distance, distance_std), (speed, speed_std) = (
        ((high + low) / 2, (high - low) / 2) for low, high in zip(slow, fast, strict=True)
    )
    distance_std = jnp.minimum(distance_std, distance / _STDS_FROM_START)
    direction, zero = _direction(now, plan, distance), jnp.zeros_like(distance)
    (cos, sin), one, turned = (
        cos_and_sin(direction),
        zero + 1,
        1 - jnp.exp(-distance / plan.transition),
    )
    bend = plan.curvature + plan.turn / plan.transition * (1 - turned)

    nodes, weights = (
        jnp.asarray(each, zero.dtype).reshape(-1, *[1] * zero.ndim)
        for each in (_NODES, _NODE_WEIGHTS)
    )
    steps = [
        weights * distance * each for each in cos_and_sin(_direction(now, plan, nodes * distance))
    ]
    x, y, x_moment, y_moment = (
        summed(factor * each, 0) for factor in (1, nodes * distance) for each in steps
    )

    by_heading = [-y, x, one, zero]
    by_speed = [*(now.forwards * time * each for each in (cos, sin, bend)), one]
    # Independent errors, each with its variance and the way in which it moves the state.
    errors: list[tuple[Any, list[jax.Array]]] = [
        (
            1,
            [distance_std * cos, distance_std * sin, distance_std * bend, now.forwards * speed_std],
        ),
        (plan.curvature_std**2, [-y_moment, x_moment, distance, zero]),
        (plan.course_std**2, [-y, x, turned, zero]),
        (now.heading_variance, by_heading),
        (now.speed_variance, by_speed),
    ]
    cov = [
        [
            unrolled_sum(variance * by[row] * by[column] for variance, by in errors)
            for column in range(4)
        ]
        for row in range(4)
    ]
    position = (
        now.position_variance
        + plan.position_std**2
        + (now.drift_variance + plan.drift_std**2) * time**2
    )
    # An error along a bend leaves its tangent.
    position += jnp.minimum((bend * distance_std**2) ** 2 / 2, distance_std**2)
    for axis, variance in enumerate(
        [position, position, (plan.yaw_std * time) ** 2, plan.drift_std**2]
    ):
        cov[axis][axis] += variance

    slip = now.course - now.heading - (1 - now.forwards) * jnp.pi / 2
    heading = now.heading + direction - now.course + slip * (1 - jnp.exp(-distance / _ALIGNMENT))
    return Rollout([now.x + x, now.y + y, heading, now.forwards * speed], cov, by_heading, by_speed)


def with_doubt(rollout: Rollout, doubt: jax.Array) -> Rollout:
    """For a present state with the further covariance `doubt` [..., 4, 4].

    A heading's error turns the whole way. These are the exact moments of that turn, so the heading may be unknown.
    """
    (x, y, heading, speed), variance = rollout.mean, doubt[..., HEADING, HEADING]
    kept, lost, shrink = jnp.exp(-variance), -jnp.expm1(-variance), jnp.exp(-variance / 2)
    way, aside = (x, y), rollout.by_heading[:2]
    # The variances along and across the way that the linear part leaves out, over its squared length.
    along, across = lost**2 / 2, jnp.maximum(lost * (1 + kept) / 2 - variance * kept, 0)
    by_heading = [shrink * aside[0], shrink * aside[1], *rollout.by_heading[2:]]
    # [row of the state][column of the present]
    slopes: list[list[Any]] = [
        [float(row == 0), float(row == 1), by_heading[row], rollout.by_speed[row]]
        for row in range(4)
    ]
    moved = [
        [unrolled_sum(by[own] * doubt[..., own, other] for own in range(4)) for other in range(4)]
        for by in slopes
    ]

    def entry(row: int, column: int) -> jax.Array:
        total = rollout.cov[row][column] + unrolled_sum(
            map(jnp.multiply, moved[row], slopes[column])
        )
        if max(row, column) < HEADING:
            total += along * way[row] * way[column] + across * aside[row] * aside[column]
        return total

    cov = [[entry(row, column) for column in range(4)] for row in range(4)]
    return rollout._replace(mean=[shrink * x, shrink * y, heading, speed], cov=cov)

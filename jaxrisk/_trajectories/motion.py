"""How a pair moves: at each moment, the object's state is linear in one standard normal (a, b, u).

    position = mean + a·A₁ + b·A₂ + u·regression        heading = mean + u·heading_std

A₁ and A₂ are the columns of a root of the covariance that is left once the heading is known. An unsure ego has three
variables of its own: (c, d) for its position, and e for its heading. `sweeps` folds them into the object's, which is
quick and approximate, and `exact_sweeps` keeps them apart.

Arrays are [steps, pairs]. Sweep k runs from step k − 1 to step k, or stands at step k if the one before is missing.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxrisk._base.arrays import Real, Tree
from jaxrisk._base.barriers import barrier
from jaxrisk._base.covariance import SMALLEST_STD, per_std, root
from jaxrisk._base.xla import cos_and_sin
from jaxrisk._states.relative import Relative, relative
from jaxrisk._trajectories.tracks import Pair, Track

# Of the position's variance: several times the rounding of float32.
_RIDGE = 1e-6


class Speed(NamedTuple):
    """The object's."""

    mean: jax.Array
    std: jax.Array
    with_pose: tuple[jax.Array, ...] | None  # its covariances with x, y and the heading


class EgoDraw(NamedTuple):
    """Values of an unsure ego's variables."""

    c: jax.Array
    d: jax.Array
    e: jax.Array


class EgoErrors(NamedTuple):
    """What those add: c·(xc, yc) + d·(xd, yd) to the object's place, and e·heading_std to the ego's heading."""

    xc: jax.Array
    yc: jax.Array
    xd: jax.Array
    yd: jax.Array
    heading_std: jax.Array
    # To the object's speed, once `thorough` has mixed (c, d) with (a, b).
    speed_c: jax.Array
    speed_d: jax.Array


class Moment(NamedTuple):
    """The object is at (x, y) + a·(xa, ya) + b·(xb, yb) + u·regression from the ego, along the world's axes."""

    x: jax.Array
    y: jax.Array
    xa: jax.Array
    ya: jax.Array
    xb: jax.Array
    yb: jax.Array
    regression_x: jax.Array | None
    regression_y: jax.Array | None
    heading: jax.Array
    heading_std: jax.Array
    ego_heading: jax.Array
    ego_speed: jax.Array
    speed: jax.Array
    speed_std: jax.Array  # of what (a, b, u) leave open
    speed_a: jax.Array | None
    speed_b: jax.Array | None
    speed_u: jax.Array | None
    ego_errors: EgoErrors | None = None

    @classmethod
    def of(
        cls,
        pose: Relative,
        heading: jax.Array,
        axis_angle: jax.Array,
        speed: Speed,
        ego_heading: jax.Array,
        ego_speed: jax.Array,
    ) -> Self:
        xa, ya, xb, yb, area = _axes_at(pose.xx, pose.xy, pose.yy, axis_angle)
        by_a = by_b = by_u = None
        left = speed.std**2
        if speed.with_pose is not None:
            # The speed's regression on u, and then on (a, b).
            with_x, with_y, with_heading = speed.with_pose
            by_u = per_std(with_heading, pose.heading_std, left)
            x, y, left = (
                with_x - by_u * pose.regression_x,
                with_y - by_u * pose.regression_y,
                left - by_u**2,
            )
            # A ridge keeps an axis that only rounding has left from explaining any of the speed.
            variance = xa**2 + ya**2 + xb**2 + yb**2
            ridge = (
                _RIDGE * (variance + pose.regression_x**2 + pose.regression_y**2)
                + (10 * SMALLEST_STD) ** 2
            )
            scale = jax.lax.rsqrt(variance + ridge)
            flatness = area * scale**2
            slack = ridge * scale**2
            by_a, by_b = (
                (flatness * solved + slack * projected) * scale**2 / (flatness**2 + slack)
                for solved, projected in (
                    (yb * x - xb * y, xa * x + ya * y),
                    (xa * y - ya * x, xb * x + yb * y),
                )
            )
            # Where the covariance is singular, rounding could explain more than there is.
            fit = jax.lax.stop_gradient(
                jnp.minimum(root(left) / (root(by_a**2 + by_b**2) + 1e-12), 1)
            )
            by_a, by_b = fit * by_a, fit * by_b
            left -= by_a**2 + by_b**2
        position = pose.x, pose.y, xa, ya, xb, yb, pose.regression_x, pose.regression_y
        speeds = ego_speed, speed.mean, root(left), by_a, by_b, by_u
        return cls(*position, heading, pose.heading_std, ego_heading, *speeds)

    def ego_heading_at(self, ego: EgoDraw | None) -> jax.Array:
        if ego is None or self.ego_errors is None:
            return self.ego_heading
        return self.ego_heading + self.ego_errors.heading_std * ego.e

    def relative_heading(self, u: jax.Array, ego: EgoDraw | None = None) -> jax.Array:
        return self.heading + self.heading_std * u - self.ego_heading_at(ego)

    def position(
        self, a: Real, b: Real, u: jax.Array, ego: EgoDraw | None = None
    ) -> tuple[jax.Array, jax.Array]:
        x = self.x + a * self.xa + b * self.xb
        y = self.y + a * self.ya + b * self.yb
        if self.regression_x is not None and self.regression_y is not None:
            x += u * self.regression_x
            y += u * self.regression_y
        if ego is not None and self.ego_errors is not None:
            x += ego.c * self.ego_errors.xc + ego.d * self.ego_errors.xd
            y += ego.c * self.ego_errors.yc + ego.d * self.ego_errors.yd
        return x, y

    def speed_at(
        self, a: jax.Array, b: jax.Array, u: jax.Array, ego: EgoDraw | None = None
    ) -> jax.Array:
        if self.speed_a is None or self.speed_b is None or self.speed_u is None:
            return self.speed
        speed = self.speed + a * self.speed_a + b * self.speed_b + u * self.speed_u
        if ego is None or self.ego_errors is None:
            return speed
        return speed + ego.c * self.ego_errors.speed_c + ego.d * self.ego_errors.speed_d

    def towards(self, end: Self, fraction: Real) -> Self:
        return jax.tree.map(lambda early, late: early + fraction * (late - early), self, end)


def error_axes(
    xx: jax.Array, xy: jax.Array, yy: jax.Array, cos: jax.Array, sin: jax.Array
) -> tuple[jax.Array, ...]:
    """(xa, ya, xb, yb) and their determinant: a covariance's symmetric root, turned by the angle of `course`.

    An error along the track then stays along it through a turn.
    """
    # Where the heading explains all of the position, only rounding is left, which need not be semidefinite.
    most = jnp.sqrt(xx) * jnp.sqrt(yy)
    xy = jax.lax.stop_gradient(jnp.clip(xy, -most, most)) + (xy - jax.lax.stop_gradient(xy))
    area = barrier(jnp.sqrt(jnp.maximum(xx * yy - xy**2, SMALLEST_STD**2 * (xx + yy) / 2)))
    scale = jax.lax.rsqrt(xx + yy + 2 * area)
    xx, yy = xx + area, yy + area
    axes = xx * cos + xy * sin, xy * cos + yy * sin, xy * cos - xx * sin, yy * cos - xy * sin
    return *(scale * entry for entry in axes), area


def _axes_at(
    xx: jax.Array, xy: jax.Array, yy: jax.Array, angle: jax.Array
) -> tuple[jax.Array, ...]:
    xx, yy = (jnp.maximum(each, 0) + SMALLEST_STD**2 for each in (xx, yy))
    return error_axes(xx, xy, yy, *cos_and_sin(angle))


def _moments(pair: Pair, pose: Relative) -> Moment:
    ego, obj = pair.ego.states, pair.obj.states
    speed_cov = None if obj.heading_speed is None else (obj.x_speed, obj.y_speed, obj.heading_speed)
    speed = Speed(obj.speed, obj.speed_std, speed_cov)
    assert pair.obj.axis_angle is not None
    return Moment.of(pose, obj.heading, pair.obj.axis_angle, speed, ego.heading, ego.speed)


def ego_errors(ego: Track) -> EgoErrors | None:
    """None for an ego that is sure of its pose."""
    states = ego.states
    if states.xx is None and states.heading_std is None:
        return None
    zero = jnp.zeros_like(states.x)
    heading_std = zero if states.heading_std is None else states.heading_std
    if ego.axis_angle is None:
        return EgoErrors(zero, zero, zero, zero, heading_std, zero, zero)
    xc, yc, xd, yd, _ = _axes_at(states.xx, states.xy, states.yy, ego.axis_angle)
    return EgoErrors(-xc, -yc, -xd, -yd, heading_std, zero, zero)


def at_sweep_starts(values: Tree, present: jax.Array) -> Tree:
    """From values at the steps, those at which the sweeps begin."""
    follows = present & jnp.concatenate([jnp.zeros_like(present[:1]), present[:-1]])
    return jax.tree.map(
        lambda leaf: jnp.where(follows, jnp.concatenate([leaf[:1], leaf[:-1]]), leaf), values
    )


@jax.named_scope("sweeps")
def sweeps(pair: Pair) -> tuple[Moment, Moment]:
    """The start and the end of each sweep, with the ego's errors folded into the object's."""
    pose = relative(pair.ego.states, pair.obj.states)
    return _with_starts(_moments(pair, pose), pair)


def exact_sweeps(pair: Pair, blur: Real = 0.0) -> tuple[Moment, Moment]:
    """The same, with the ego's errors apart. The object's position gets a further error of this std."""
    sure_ego = pair.ego.states._replace(xx=None, xy=None, yy=None, heading_std=None)
    pose = relative(sure_ego, pair.obj.states)
    end = _moments(pair, pose._replace(xx=pose.xx + blur**2, yy=pose.yy + blur**2))
    return _with_starts(end._replace(ego_errors=ego_errors(pair.ego)), pair)


def _with_starts(end: Moment, pair: Pair) -> tuple[Moment, Moment]:
    """The headings of a sweep's two ends differ by the shorter way."""
    start = at_sweep_starts(end, pair.present)

    def near(early: jax.Array, late: jax.Array) -> jax.Array:
        return early + 2 * math.pi * jnp.round((late - early) / (2 * math.pi))

    start = start._replace(
        heading=near(start.heading, end.heading),
        ego_heading=near(start.ego_heading, end.ego_heading),
    )
    return start, end

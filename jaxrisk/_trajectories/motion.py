"""How a pair moves: at each moment, the object's state is linear in one standard normal (a, b, u).

    position = mean + a·A₁ + b·A₂ + u·regression        heading = mean + u·heading_std

A₁ and A₂ are the columns of a root of the covariance that is left once the heading is known. An
unsure ego has three variables of its own: (c, d) for its position, and e for its heading. `sweeps`
folds them into the object's, which is quick and approximate, and `exact_sweeps` keeps them apart.

Arrays are [steps, pairs]. Sweep k runs from step k − 1 to step k, or stands at step k if the one
before is missing.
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
# In m². The ridge of a position that is known.
_LEAST_RIDGE = (10 * SMALLEST_STD) ** 2


class ErrorAxes(NamedTuple):
    """A root of a position's covariance, by its columns A₁ = (xa, ya) and A₂ = (xb, yb)."""

    xa: jax.Array
    ya: jax.Array
    xb: jax.Array
    yb: jax.Array
    area: jax.Array  # its determinant


class Speed(NamedTuple):
    """The distribution of the object's speed."""

    mean: jax.Array
    std: jax.Array
    with_pose: tuple[jax.Array, ...] | None  # its covariances with x, y and the heading


class _SpeedErrors(NamedTuple):
    """What each of a, b and u adds to the object's speed, or None if it is independent of them."""

    by_a: jax.Array | None
    by_b: jax.Array | None
    by_u: jax.Array | None
    remaining_variance: jax.Array


class EgoDraw(NamedTuple):
    """Values of an unsure ego's variables."""

    c: jax.Array
    d: jax.Array
    e: jax.Array


class EgoErrors(NamedTuple):
    """What an `EgoDraw` adds.

    That is c·(xc, yc) + d·(xd, yd) to the object's place, and e·heading_std to the ego's heading.
    """

    xc: jax.Array
    yc: jax.Array
    xd: jax.Array
    yd: jax.Array
    heading_std: jax.Array
    # To the object's speed, once `thorough` has mixed (c, d) with (a, b).
    speed_c: jax.Array
    speed_d: jax.Array

    @classmethod
    def in_heading_only(cls, heading_std: jax.Array, zero: jax.Array) -> Self:
        return cls(
            xc=zero, yc=zero, xd=zero, yd=zero, heading_std=heading_std, speed_c=zero, speed_d=zero
        )


class Moment(NamedTuple):
    """A pair at one moment, along the world's axes.

    The object is at (x, y) + a·(xa, ya) + b·(xb, yb) + u·regression from the ego, and has the mean
    speed speed + a·speed_a + b·speed_b + u·speed_u. A term that is None adds nothing.
    """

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
        axes = _axes_at(pose.xx, pose.xy, pose.yy, axis_angle)
        speed_errors = _speed_errors(speed, pose, axes)
        return cls(
            x=pose.x,
            y=pose.y,
            xa=axes.xa,
            ya=axes.ya,
            xb=axes.xb,
            yb=axes.yb,
            regression_x=pose.regression_x,
            regression_y=pose.regression_y,
            heading=heading,
            heading_std=pose.heading_std,
            ego_heading=ego_heading,
            ego_speed=ego_speed,
            speed=speed.mean,
            speed_std=root(speed_errors.remaining_variance),
            speed_a=speed_errors.by_a,
            speed_b=speed_errors.by_b,
            speed_u=speed_errors.by_u,
        )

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
        """The moment that lies this fraction of the way to `end`. Everything changes linearly."""
        return jax.tree.map(lambda early, late: early + fraction * (late - early), self, end)


def error_axes(
    xx: jax.Array, xy: jax.Array, yy: jax.Array, cos: jax.Array, sin: jax.Array
) -> ErrorAxes:
    """A covariance's symmetric root, turned by the angle of `course`.

        √Σ = (Σ + area·I) / √(trace Σ + 2·area)        area = √det Σ

    It is multiplied from the right with the rotation by that angle. An error along the track then
    stays along it through a turn.
    """
    # Where the heading explains all of the position, only rounding is left, which need not be
    # semidefinite. So the value of xy is clipped, though not its derivative.
    most = jnp.sqrt(xx) * jnp.sqrt(yy)
    xy = jax.lax.stop_gradient(jnp.clip(xy, -most, most)) + (xy - jax.lax.stop_gradient(xy))
    determinant = jnp.maximum(xx * yy - xy**2, SMALLEST_STD**2 * (xx + yy) / 2)
    area = barrier(jnp.sqrt(determinant))

    scale = jax.lax.rsqrt(xx + yy + 2 * area)
    root_xx = xx + area
    root_yy = yy + area
    return ErrorAxes(
        xa=scale * (root_xx * cos + xy * sin),
        ya=scale * (xy * cos + root_yy * sin),
        xb=scale * (xy * cos - root_xx * sin),
        yb=scale * (root_yy * cos - xy * sin),
        area=area,
    )


def _axes_at(xx: jax.Array, xy: jax.Array, yy: jax.Array, angle: jax.Array) -> ErrorAxes:
    """`error_axes` for variances that may be zero, or rounded to less."""
    xx = jnp.maximum(xx, 0) + SMALLEST_STD**2
    yy = jnp.maximum(yy, 0) + SMALLEST_STD**2
    return error_axes(xx, xy, yy, *cos_and_sin(angle))


def _speed_errors(speed: Speed, pose: Relative, axes: ErrorAxes) -> _SpeedErrors:
    """The speed's regression on u, and then on (a, b)."""
    variance = speed.std**2
    if speed.with_pose is None:
        return _SpeedErrors(by_a=None, by_b=None, by_u=None, remaining_variance=variance)

    with_x, with_y, with_heading = speed.with_pose
    by_u = per_std(with_heading, pose.heading_std, variance)
    # What is left of each, once u is known.
    with_x = with_x - by_u * pose.regression_x
    with_y = with_y - by_u * pose.regression_y
    variance = variance - by_u**2

    by_a, by_b = _solve_with_ridge(axes, pose, with_x, with_y)
    # Where the covariance is singular, rounding could explain more than there is.
    explained_std = root(by_a**2 + by_b**2)
    shrink = jax.lax.stop_gradient(jnp.minimum(root(variance) / (explained_std + 1e-12), 1))
    by_a = shrink * by_a
    by_b = shrink * by_b
    return _SpeedErrors(by_a, by_b, by_u, remaining_variance=variance - (by_a**2 + by_b**2))


def _solve_with_ridge(
    axes: ErrorAxes, pose: Relative, x: jax.Array, y: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The (a, b) with a·A₁ + b·A₂ = w, for w = (x, y), by ridge regression.

        (AᵀA + ridge·I)⁻¹·Aᵀw = (area·adj(A)·w + ridge·Aᵀw) / (area² + ridge·(|A|² + ridge))

    The ridge keeps an axis that only rounding has left from explaining any of w. Both sides of the
    fraction are divided by (|A|² + ridge)², which keeps them near 1.
    """
    xa, ya, xb, yb, area = axes
    variance = xa**2 + ya**2 + xb**2 + yb**2
    ridge = _RIDGE * (variance + pose.regression_x**2 + pose.regression_y**2) + _LEAST_RIDGE
    scale = jax.lax.rsqrt(variance + ridge)
    scaled_area = area * scale**2
    scaled_ridge = ridge * scale**2

    def entry(by_adjugate: jax.Array, by_transpose: jax.Array) -> jax.Array:
        numerator = (scaled_area * by_adjugate + scaled_ridge * by_transpose) * scale**2
        return numerator / (scaled_area**2 + scaled_ridge)

    a = entry(yb * x - xb * y, xa * x + ya * y)
    b = entry(xa * y - ya * x, xb * x + yb * y)
    return a, b


def _moments(pair: Pair, pose: Relative) -> Moment:
    """The pair at every step, with this distribution of the relative pose."""
    ego = pair.ego.states
    obj = pair.obj.states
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
    errors = EgoErrors.in_heading_only(heading_std, zero)
    if ego.axis_angle is None:
        return errors
    # An error of the ego moves the object the other way.
    axes = _axes_at(states.xx, states.xy, states.yy, ego.axis_angle)
    return errors._replace(xc=-axes.xa, yc=-axes.ya, xd=-axes.xb, yd=-axes.yb)


def at_sweep_starts(values: Tree, present: jax.Array) -> Tree:
    """From values at the steps, those at which the sweeps begin."""
    was_present = jnp.concatenate([jnp.zeros_like(present[:1]), present[:-1]])
    follows = present & was_present

    def at_start(leaf: jax.Array) -> jax.Array:
        step_before = jnp.concatenate([leaf[:1], leaf[:-1]])
        return jnp.where(follows, step_before, leaf)

    return jax.tree.map(at_start, values)


@jax.named_scope("sweeps")
def sweeps(pair: Pair) -> tuple[Moment, Moment]:
    """The start and the end of each sweep, with the ego's errors folded into the object's."""
    pose = relative(pair.ego.states, pair.obj.states)
    return _with_starts(_moments(pair, pose), pair)


def exact_sweeps(pair: Pair, blur: Real = 0.0) -> tuple[Moment, Moment]:
    """The start and the end of each sweep, with the ego's errors apart.

    The object's position gets a further error, with the std `blur`.
    """
    sure_ego = pair.ego.states._replace(xx=None, xy=None, yy=None, heading_std=None)
    pose = relative(sure_ego, pair.obj.states)
    end = _moments(pair, pose._replace(xx=pose.xx + blur**2, yy=pose.yy + blur**2))
    return _with_starts(end._replace(ego_errors=ego_errors(pair.ego)), pair)


def _with_starts(end: Moment, pair: Pair) -> tuple[Moment, Moment]:
    """Both ends of each sweep. Their headings differ by the shorter way."""
    start = at_sweep_starts(end, pair.present)
    start = start._replace(
        heading=_within_half_turn(start.heading, end.heading),
        ego_heading=_within_half_turn(start.ego_heading, end.ego_heading),
    )
    return start, end


def _within_half_turn(heading: jax.Array, other: jax.Array) -> jax.Array:
    """The same direction as `heading`, as the angle that is nearest to the other."""
    return heading + 2 * math.pi * jnp.round((other - heading) / (2 * math.pi))

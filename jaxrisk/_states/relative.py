"""An object's state less the ego's, along the world's axes, with a named array for each number."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxrisk._base.barriers import precision_barrier
from jaxrisk._base.covariance import covariance_entries, per_std, root, turn_covariance
from jaxrisk._states.base import HEADING, SPEED
from jaxrisk._states.ego import EgoState
from jaxrisk._states.object import ObjectState

# Up to this many radians, a remainder by a rounded 2π is as good as float32.
_FEW_TURNS = 16.0


def _wrapped(heading: jax.Array) -> jax.Array:
    """The heading within ±π.

    Sines are exact after any number of turns, but slow, so they are taken only at need.
    """
    quick = heading - 2 * math.pi * jnp.round(heading / (2 * math.pi))
    is_wound = abs(heading) > _FEW_TURNS

    def exact() -> jax.Array:
        return jnp.where(is_wound, jnp.arctan2(jnp.sin(heading), jnp.cos(heading)), quick)

    return jax.lax.cond(is_wound.any(), exact, lambda: quick)


def _heading(state: EgoState | ObjectState, pose: jax.Array) -> jax.Array:
    """The wrapped heading, with what float32 had dropped of it."""
    fixed = jax.lax.stop_gradient(pose[..., HEADING])
    remainder = jax.lax.stop_gradient(state._remainder[..., HEADING])
    # The last term is zero, and carries the gradient past the wrapping.
    return _wrapped(fixed) + remainder + (pose[..., HEADING] - fixed)


def _pair_or_zeros(x: Any, y: Any, like: jax.Array) -> tuple[jax.Array, jax.Array]:
    """x and y, or zeros in their place if they are None."""
    if x is None:
        zeros = jnp.zeros_like(like)
        return zeros, zeros
    return x, y


class Columns(NamedTuple):
    """One vehicle's state. What it does not have is None."""

    x: jax.Array
    y: jax.Array
    x_remainder: jax.Array
    y_remainder: jax.Array
    heading: jax.Array
    speed: jax.Array
    heading_std: Any
    # The position's covariance.
    xx: Any = None
    xy: Any = None
    yy: Any = None
    speed_std: Any = None
    # The covariances between position, heading and speed.
    x_heading: Any = None
    y_heading: Any = None
    x_speed: Any = None
    y_speed: Any = None
    heading_speed: Any = None

    @classmethod
    def of(cls, state: EgoState | ObjectState) -> Self:
        if isinstance(state, EgoState):
            pose = state.pose
            speed = state.speed
        else:
            pose = state.mean
            speed = state.mean[..., SPEED]
        remainder = jax.lax.stop_gradient(state._remainder)
        columns = cls(
            x=pose[..., 0],
            y=pose[..., 1],
            x_remainder=remainder[..., 0],
            y_remainder=remainder[..., 1],
            heading=_heading(state, pose),
            speed=speed,
            heading_std=state.heading_std,
        )
        if state.position_cov is not None:
            xx, xy, yy = covariance_entries(state.position_cov)
            columns = columns._replace(xx=xx, xy=xy, yy=yy)
        if isinstance(state, EgoState):
            return columns

        columns = columns._replace(
            speed_std=state.speed_std, heading_speed=state._heading_speed_cov
        )
        if state._position_heading_cov is None or state._position_speed_cov is None:
            return columns
        x_heading, y_heading = jnp.unstack(state._position_heading_cov, axis=-1)
        x_speed, y_speed = jnp.unstack(state._position_speed_cov, axis=-1)
        return columns._replace(
            x_heading=x_heading, y_heading=y_heading, x_speed=x_speed, y_speed=y_speed
        )


class Relative(NamedTuple):
    """The distribution of the relative position, given the heading's error.

    With the heading u stds off, the position has the mean (x, y) + u·regression and the covariance
    (xx, xy, yy). The regression is None where the position is independent of the heading.
    """

    x: jax.Array
    y: jax.Array
    xx: jax.Array
    xy: jax.Array
    yy: jax.Array
    heading_std: jax.Array
    regression_x: Any
    regression_y: Any

    def turned(self, cos: jax.Array, sin: jax.Array) -> Self:
        """Turned anticlockwise."""
        xx, xy, yy = turn_covariance(self.xx, self.xy, self.yy, cos, sin)
        x = cos * self.x - sin * self.y
        y = sin * self.x + cos * self.y
        turned = self._replace(x=x, y=y, xx=xx, xy=xy, yy=yy)
        if self.regression_x is None:
            return turned
        return turned._replace(
            regression_x=cos * self.regression_x - sin * self.regression_y,
            regression_y=sin * self.regression_x + cos * self.regression_y,
        )


class JointCovariance(NamedTuple):
    """The covariance of the relative position and heading, with neither held fixed."""

    xx: jax.Array
    xy: jax.Array
    yy: jax.Array
    x_heading: jax.Array
    y_heading: jax.Array
    heading_std: jax.Array

    @classmethod
    def of(cls, pose: Relative) -> Self:
        regression_x, regression_y = _pair_or_zeros(pose.regression_x, pose.regression_y, pose.x)
        return cls(
            xx=pose.xx + regression_x * regression_x,
            xy=pose.xy + regression_x * regression_y,
            yy=pose.yy + regression_y * regression_y,
            x_heading=regression_x * pose.heading_std,
            y_heading=regression_y * pose.heading_std,
            heading_std=pose.heading_std,
        )

    def swung(self, variance: jax.Array, x: jax.Array, y: jax.Array) -> Self:
        """With an error δ of this variance in the ego's heading.

        To first order, it adds δ·(y, −x, −1) to a pose at (x, y).
        """
        return type(self)(
            xx=self.xx + variance * y * y,
            xy=self.xy - variance * x * y,
            yy=self.yy + variance * x * x,
            x_heading=self.x_heading - variance * y,
            y_heading=self.y_heading + variance * x,
            heading_std=root(self.heading_std**2 + variance),
        )

    def about(self, x: jax.Array, y: jax.Array) -> Relative:
        """The pose with this mean position."""
        regression_x = per_std(self.x_heading, self.heading_std, self.xx)
        regression_y = per_std(self.y_heading, self.heading_std, self.yy)
        return Relative(
            x=x,
            y=y,
            xx=self.xx - regression_x**2,
            xy=self.xy - regression_x * regression_y,
            yy=self.yy - regression_y**2,
            heading_std=self.heading_std,
            regression_x=regression_x,
            regression_y=regression_y,
        )


def relative(ego: Columns, obj: Columns) -> Relative:
    """The object's pose less the ego's. Their errors are independent of each other."""
    x = precision_barrier(obj.x - ego.x) + (obj.x_remainder - ego.x_remainder)
    y = precision_barrier(obj.y - ego.y) + (obj.y_remainder - ego.y_remainder)
    xx = obj.xx
    xy = obj.xy
    yy = obj.yy
    if ego.xx is not None:
        xx = xx + ego.xx
        xy = xy + ego.xy
        yy = yy + ego.yy
    if obj.x_heading is None and ego.heading_std is None:
        return Relative(x, y, xx, xy, yy, obj.heading_std, regression_x=None, regression_y=None)

    x_heading, y_heading = _pair_or_zeros(obj.x_heading, obj.y_heading, x)
    joint = JointCovariance(xx, xy, yy, x_heading, y_heading, obj.heading_std)
    if ego.heading_std is not None:
        joint = joint.swung(ego.heading_std**2, x, y)
    return joint.about(x, y)

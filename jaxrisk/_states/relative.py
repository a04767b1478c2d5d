"""An object's state less the ego's, along the world's axes, with a named array for each number."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxrisk._base.barriers import precision_barrier
from jaxrisk._base.covariance import per_std, root, turn_covariance
from jaxrisk._states.base import HEADING, SPEED
from jaxrisk._states.ego import EgoState
from jaxrisk._states.object import ObjectState

# Up to this many radians, a remainder by a rounded 2π is as good as float32.
_FEW_TURNS = 16.0


def _wrapped(heading: jax.Array) -> jax.Array:
    """Sines are exact after any number of turns, but slow, so they are taken only at need."""
    quick, is_wound = (
        heading - 2 * math.pi * jnp.round(heading / (2 * math.pi)),
        abs(heading) > _FEW_TURNS,
    )
    return jax.lax.cond(
        is_wound.any(),
        lambda: jnp.where(is_wound, jnp.arctan2(jnp.sin(heading), jnp.cos(heading)), quick),
        lambda: quick,
    )


def _heading(state: EgoState | ObjectState, pose: jax.Array) -> jax.Array:
    fixed, remainder = jax.lax.stop_gradient((pose[..., HEADING], state._remainder[..., HEADING]))
    return _wrapped(fixed) + remainder + (pose[..., HEADING] - fixed)


class Columns(NamedTuple):
    """One vehicle's state. What it does not have is None."""

    x: jax.Array
    y: jax.Array
    x_remainder: jax.Array
    y_remainder: jax.Array
    heading: jax.Array
    speed: jax.Array
    heading_std: Any
    xx: Any = None
    xy: Any = None
    yy: Any = None
    speed_std: Any = None
    x_heading: Any = None  # covariances
    y_heading: Any = None
    x_speed: Any = None
    y_speed: Any = None
    heading_speed: Any = None

    @classmethod
    def of(cls, state: EgoState | ObjectState) -> Self:
        pose, speed = (
            (state.pose, state.speed)
            if isinstance(state, EgoState)
            else (state.mean, state.mean[..., SPEED])
        )
        rest, cov = jax.lax.stop_gradient(state._remainder), state.position_cov
        own = cls(
            pose[..., 0],
            pose[..., 1],
            rest[..., 0],
            rest[..., 1],
            _heading(state, pose),
            speed,
            state.heading_std,
        )
        if cov is not None:
            own = own._replace(
                xx=cov[..., 0, 0], xy=(cov[..., 0, 1] + cov[..., 1, 0]) / 2, yy=cov[..., 1, 1]
            )
        if isinstance(state, EgoState):
            return own
        own = own._replace(speed_std=state.speed_std, heading_speed=state._heading_speed_cov)
        if state._position_heading_cov is None or state._position_speed_cov is None:
            return own
        x_heading, y_heading = jnp.unstack(state._position_heading_cov, axis=-1)
        x_speed, y_speed = jnp.unstack(state._position_speed_cov, axis=-1)
        return own._replace(
            x_heading=x_heading, y_heading=y_heading, x_speed=x_speed, y_speed=y_speed
        )


class Relative(NamedTuple):
    """With the heading u stds off, the position has the mean (x, y) + u·regression and covariance (xx, xy, yy)."""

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
        turned = self._replace(
            x=cos * self.x - sin * self.y, y=sin * self.x + cos * self.y, xx=xx, xy=xy, yy=yy
        )
        if self.regression_x is None:
            return turned
        return turned._replace(
            regression_x=cos * self.regression_x - sin * self.regression_y,
            regression_y=sin * self.regression_x + cos * self.regression_y,
        )


class JointCovariance(NamedTuple):
    """Of the relative position and heading."""

    xx: jax.Array
    xy: jax.Array
    yy: jax.Array
    x_heading: jax.Array
    y_heading: jax.Array
    heading_std: jax.Array

    @classmethod
    def of(cls, pose: Relative) -> Self:
        x, y = (
            (jnp.zeros_like(pose.x),) * 2
            if pose.regression_x is None
            else (pose.regression_x, pose.regression_y)
        )
        std = pose.heading_std
        return cls(pose.xx + x * x, pose.xy + x * y, pose.yy + y * y, x * std, y * std, std)

    def swung(self, variance: jax.Array, x: jax.Array, y: jax.Array) -> Self:
        """With an error δ in the ego's heading, which to first order adds δ·(y, −x, −1) to a pose at (x, y)."""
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
        xx = self.xx - regression_x**2
        xy = self.xy - regression_x * regression_y
        yy = self.yy - regression_y**2
        return Relative(x, y, xx, xy, yy, self.heading_std, regression_x, regression_y)


def relative(ego: Columns, obj: Columns) -> Relative:
    x = precision_barrier(obj.x - ego.x) + (obj.x_remainder - ego.x_remainder)
    y = precision_barrier(obj.y - ego.y) + (obj.y_remainder - ego.y_remainder)
    xx, xy, yy, std = obj.xx, obj.xy, obj.yy, obj.heading_std
    if ego.xx is not None:
        xx, xy, yy = xx + ego.xx, xy + ego.xy, yy + ego.yy
    if obj.x_heading is None and ego.heading_std is None:
        return Relative(x, y, xx, xy, yy, std, None, None)
    x_heading, y_heading = (
        (jnp.zeros_like(x),) * 2 if obj.x_heading is None else (obj.x_heading, obj.y_heading)
    )
    joint = JointCovariance(xx, xy, yy, x_heading, y_heading, std)
    return (joint if ego.heading_std is None else joint.swung(ego.heading_std**2, x, y)).about(x, y)

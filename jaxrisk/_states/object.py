"""What is known about another road user at one moment."""

from collections.abc import Callable, Sequence
from dataclasses import field
from typing import Any, ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, array_library, broadcast, read, read_mask
from jaxrisk._base.covariance import root, turn_covariance
from jaxrisk._base.internals import is_traced
from jaxrisk._base.meshes import call_on_any_mesh
from jaxrisk._base.pytree import assign, pytree
from jaxrisk._states.base import HEADING, POSITION, SPEED, FieldSpec, State
from jaxrisk._states.trackers import filter_moments, ros_covariance

_KEEPS_CORRELATIONS = (
    "position_cov cannot be replaced where the position has correlations with the heading or "
    "the speed: change the state's whole cov, and pass it to ObjectState.from_cov"
)
_KEEPS_VELOCITY = (
    "a state from from_filter moves at the filter's own velocity, so only its x, y and valid "
    "can be replaced: call from_filter again, or drop that velocity with "
    "ObjectState.from_cov(state.mean, state.cov)"
)


def covariance_fields(cov: Any, xp: Any) -> dict[str, Any]:
    """A state's fields, from a symmetric covariance [..., 4, 4], semidefinite but for rounding."""
    xx = cov[..., 0, 0]
    xy = cov[..., 0, 1]
    yy = cov[..., 1, 1]
    # Adding what the smaller eigenvalue lacks of zero takes the rounding out.
    half_gap = root(((xx - yy) / 2) ** 2 + xy**2, xp)
    lacking = xp.maximum(half_gap - (xx + yy) / 2, 0)
    if xp is jnp:
        lacking = jax.lax.stop_gradient(lacking)
    correction = lacking[..., None, None] * xp.eye(2, dtype=cov.dtype)
    return {
        "position_cov": cov[..., POSITION, POSITION] + correction,
        "heading_std": root(cov[..., HEADING, HEADING], xp),
        "speed_std": root(cov[..., SPEED, SPEED], xp),
        "_position_heading_cov": cov[..., POSITION, HEADING],
        "_position_speed_cov": cov[..., POSITION, SPEED],
        "_heading_speed_cov": cov[..., HEADING, SPEED],
    }


def _rescaled_correlations(old: Any, new: Any, xp: Any) -> dict[str, Any]:
    """The covariances between a state's parts, at the old correlations and the new stds."""
    # With a std of zero the covariances are zero too, and any factor does.
    by_heading = new.heading_std / xp.where(old.heading_std > 0, old.heading_std, 1)
    by_speed = new.speed_std / xp.where(old.speed_std > 0, old.speed_std, 1)
    return {
        "_position_heading_cov": old._position_heading_cov * by_heading[..., None],
        "_position_speed_cov": old._position_speed_cov * by_speed[..., None],
        "_heading_speed_cov": old._heading_speed_cov * by_heading * by_speed,
    }


def _screened_stds(std: Any, corr: Any, heading: Any, valid: Any, xp: Any) -> tuple[Any, Any, Any]:
    """The input of `from_std`, with one leading shape: checked, and zero where it is not valid."""
    checks.require("std", std, checks.NON_NEGATIVE, valid=valid)
    checks.require("corr", corr, checks.CORRELATION, valid=valid)
    if valid is not None:
        std = xp.where(valid[..., None], std, 0)
        corr = xp.where(valid, corr, 0)
        heading = xp.where(valid, heading, 0)
    if xp is jnp:
        # Squaring would hide a negative std.
        std = checks.nan_unless((std >= 0).all(-1) & checks.CORRELATION.holds(corr), std)
    return std, corr, heading


@jax.jit
def _covariance_on_any_mesh(*fields: jax.Array | None) -> jax.Array:
    return call_on_any_mesh(_joint_covariance, *fields)


def _joint_covariance(
    position_cov: jax.Array,
    heading_std: jax.Array,
    speed_std: jax.Array,
    position_heading_cov: jax.Array | None,
    position_speed_cov: jax.Array | None,
    heading_speed_cov: jax.Array | None,
) -> jax.Array:
    upper = jnp.zeros((*heading_std.shape, 4, 4), position_cov.dtype)
    if position_heading_cov is not None:
        upper = upper.at[..., POSITION, HEADING].set(position_heading_cov)
    if position_speed_cov is not None:
        upper = upper.at[..., POSITION, SPEED].set(position_speed_cov)
    if heading_speed_cov is not None:
        upper = upper.at[..., HEADING, SPEED].set(heading_speed_cov)
    cov = upper + upper.mT
    cov = cov.at[..., POSITION, POSITION].set(position_cov)
    cov = cov.at[..., HEADING, HEADING].set(heading_std**2)
    return cov.at[..., SPEED, SPEED].set(speed_std**2)


@pytree
class ObjectState(State):
    """Another road user, in the world frame. Its position, heading and speed are Gaussian.

    Made this way, the three are independent of each other; `from_cov` takes any covariance.

    Args:
        mean: The x and y of the geometric centre in metres, the heading in radians and the speed in
            m/s, with shape [..., 4].
        position_cov: The covariance of x and y in m², with shape [..., 2, 2]. It may be singular or
            zero.
        heading_std: The heading's std in radians, with shape [...]. From 5 on, the heading is as
            good as unknown.
        speed_std: The speed's std in m/s, with shape [...].
        valid: A mask with shape [...]. An entry that is False is missing: it may hold NaN, and it
            scores zero.
    """

    mean: jax.Array
    position_cov: jax.Array
    heading_std: jax.Array
    speed_std: jax.Array
    valid: jax.Array | None
    _remainder: jax.Array = field(init=False)
    # All three are None for a state whose parts are independent, which then compiles to less.
    _position_heading_cov: jax.Array | None = field(init=False)
    _position_speed_cov: jax.Array | None = field(init=False)
    _heading_speed_cov: jax.Array | None = field(init=False)
    # A filter's own velocity, and its covariance with x, y, heading, speed, vx and vy. Near rest, a
    # heading and a speed cannot hold what a forecast needs of it.
    _velocity: jax.Array | None = field(init=False)
    _velocity_cov: jax.Array | None = field(init=False)

    _LAYOUT: ClassVar = {
        "mean": FieldSpec((4,)),
        "position_cov": FieldSpec((2, 2), checks.COVARIANCE),
        "heading_std": FieldSpec((), (checks.NON_NEGATIVE,)),
        "speed_std": FieldSpec((), (checks.NON_NEGATIVE,)),
        "_position_heading_cov": FieldSpec((2,)),
        "_position_speed_cov": FieldSpec((2,)),
        "_heading_speed_cov": FieldSpec(()),
        "_velocity": FieldSpec((2,)),
        "_velocity_cov": FieldSpec((2, 6)),
    }
    _OPTIONAL: ClassVar = ()
    # Named here, or the dataclass would write its own, with every private field.
    __repr__ = State.__repr__

    def __init__(
        self,
        mean: Numeric,
        position_cov: Numeric,
        heading_std: Numeric,
        speed_std: Numeric,
        *,
        valid: Numeric | None = None,
    ) -> None:
        self._fill(
            valid,
            mean=mean,
            position_cov=position_cov,
            heading_std=heading_std,
            speed_std=speed_std,
        )

    def _init_from(self, original: Self, construct: Callable, fields: dict[str, Any]) -> None:
        super()._init_from(original, construct, fields)
        if original._heading_speed_cov is None:
            return
        if checks.common_shape(state=original.shape, replacement=self.shape) != self.shape:
            raise ValueError(
                f"a correlated state must keep its shape {list(original.shape)} in a replace: "
                "index it, or make a new one with from_cov"
            )
        xp = array_library(self, original)
        new, old = jax.tree.map(xp.asarray, (self, original))
        self._keep(**_rescaled_correlations(old, new, xp))

        has_same_cov = (new.position_cov == old.position_cov).all((-2, -1))
        is_uncorrelated = (old._position_heading_cov == 0) & (old._position_speed_cov == 0)
        self._refuse_unless(has_same_cov | is_uncorrelated.all(-1), _KEEPS_CORRELATIONS)
        if old._velocity is not None:
            self._keep(_velocity=old._velocity, _velocity_cov=old._velocity_cov)
            has_same_course = (new.mean[..., HEADING:] == old.mean[..., HEADING:]).all(-1)
            has_same_stds = (new.heading_std == old.heading_std) & (new.speed_std == old.speed_std)
            self._refuse_unless(has_same_cov & has_same_course & has_same_stds, _KEEPS_VELOCITY)

    def _refuse_unless(self, holds: Any, message: str) -> None:
        """Raise, or if traced make the mean NaN. For a state that is still being made."""
        if self.valid is not None:
            holds = holds | ~read_mask(self.valid)
        if is_traced(holds):
            assign(self, mean=checks.nan_unless(holds, self.mean))
        elif not holds.all():
            raise ValueError(message)

    @property
    def cov(self) -> jax.Array:
        """The covariance over x, y, heading and speed, with shape [..., 4, 4]."""
        return _covariance_on_any_mesh(
            self.position_cov,
            self.heading_std,
            self.speed_std,
            self._position_heading_cov,
            self._position_speed_cov,
            self._heading_speed_cov,
        )

    @classmethod
    def from_cov(cls, mean: Numeric, cov: Numeric, *, valid: Numeric | None = None) -> Self:
        """Make a state from a full covariance, such as a tracker's.

        Args:
            mean: The x, y, heading and speed in metres, radians and m/s, with shape [..., 4].
            cov: Their covariance, with shape [..., 4, 4]. It may be singular, and may miss symmetry
                or definiteness by the rounding of float32.
            valid: A mask with shape [...]. An entry that is False is missing.
        """
        # The mean is passed on as it came, so that its type can be checked.
        mean_shape = read("mean", mean, (4,)).shape
        cov = read("cov", cov, (4, 4))
        valid = read_mask(valid)
        shape = checks.common_shape_with_mask(valid, mean=mean_shape[:-1], cov=cov.shape[:-2])

        xp = array_library(cov, valid)
        if valid is not None:
            cov = xp.where(broadcast(valid, shape)[..., None, None], cov, 0)
        checks.require("cov", cov, *checks.FULL_COVARIANCE)
        if xp is jnp:
            well_formed = checks.passes(cov, *checks.FULL_COVARIANCE, trailing=2)
            cov = checks.nan_unless(well_formed, cov)

        state = object.__new__(cls)
        state._fill(valid, mean=mean, **covariance_fields((cov + cov.mT) / 2, xp))
        return state

    @classmethod
    def from_filter(
        cls,
        mean: Numeric,
        cov: Numeric,
        *,
        order: str | Sequence[str],
        heading: Numeric | None = None,
        heading_std: Numeric | None = None,
        valid: Numeric | None = None,
    ) -> Self:
        """Make a state from a filter over position and velocity, such as a Kalman filter.

        The state keeps the velocity's own moments, so `constant_velocity_forecast` gives the
        filter's prediction at any speed. Without `heading`, the heading is the velocity's
        direction, and becomes unknown towards rest.

        Args:
            mean: The x, y, vx and vy along the world's axes, in metres and m/s, with shape
                [..., 4], or as a column [..., 4, 1]. A twist in the object's own frame, such as
                Autoware's, must be turned by its yaw first, or go to `from_ros`.
            cov: Their covariance, with shape [..., 4, 4].
            order: The order of the four in `mean` and `cov`, such as "x y vx vy", or "x vx y vy"
                for filterpy.
            heading: The body's heading in radians, with shape [...], if it is known from elsewhere.
                It may be off by half a turn, and the speed is then negative.
            heading_std: Its std in radians, with shape [...]. Its error is independent of the
                filter's.
            valid: A mask with shape [...]. An entry that is False is missing.
        """
        valid = read_mask(valid)
        moments = filter_moments(mean, cov, order, heading, heading_std, valid)
        fields = covariance_fields(moments.cov[..., :4, :4], array_library(moments.cov))
        state = object.__new__(cls)
        state._fill(
            valid,
            mean=moments.mean,
            _velocity=moments.velocity,
            _velocity_cov=moments.cov[..., 4:, :],
            **fields,
        )
        return state

    @classmethod
    def from_ros(
        cls, mean: Numeric, covariance: Numeric, speed_std: Numeric, *, valid: Numeric | None = None
    ) -> Self:
        """Make a state from the covariance of a ROS `PoseWithCovariance`.

        Args:
            mean: The x, y, yaw and speed in metres, radians and m/s, with shape [..., 4].
            covariance: The covariance over x, y, z, roll, pitch and yaw, along the world's axes,
                with shape [..., 36] or [..., 6, 6]. Only x, y and yaw are read. A variance of 0 or
                −1 stands for unknown: that of x or y is refused, and that of the yaw allows any
                heading.
            speed_std: The speed's std in m/s, with shape [...].
            valid: A mask with shape [...]. An entry that is False is missing.
        """
        cov = ros_covariance(covariance, speed_std, read_mask(valid))
        return cls.from_cov(mean, cov, valid=valid)

    @classmethod
    def from_std(
        cls,
        mean: Numeric,
        std: Numeric,
        corr: Numeric = 0.0,
        *,
        frame: Literal["world", "object"] = "world",
        valid: Numeric | None = None,
    ) -> Self:
        """Make a state from standard deviations.

        Args:
            mean: The x, y, heading and speed in metres, radians and m/s, with shape [..., 4].
            std: Their standard deviations, in the same order and units, with shape [..., 4].
            corr: The correlation between the two position errors, with shape [...].
            frame: With "object", the first two entries of `std` are along and across the object's
                mean heading.
            valid: A mask with shape [...]. An entry that is False is missing.
        """
        checks.choice("frame", frame, ("world", "object"))
        mean_array = read("mean", mean, (4,))
        std = read("std", std, (4,))
        corr = read("corr", corr)
        valid = read_mask(valid)
        shape = checks.common_shape_with_mask(
            valid, mean=mean_array.shape[:-1], std=std.shape[:-1], corr=corr.shape
        )

        heading = mean_array[..., HEADING] if frame == "object" else np.zeros(())
        xp = array_library(heading, std, corr, valid)
        std, corr, heading = _screened_stds(
            std=broadcast(std, (*shape, 4)),
            corr=broadcast(corr, shape),
            heading=broadcast(heading, shape),
            valid=None if valid is None else broadcast(valid, shape),
            xp=xp,
        )

        xx = std[..., 0] ** 2
        xy = corr * std[..., 0] * std[..., 1]
        yy = std[..., 1] ** 2
        if frame == "object":
            with np.errstate(invalid="ignore"):
                xx, xy, yy = turn_covariance(xx, xy, yy, xp.cos(heading), xp.sin(heading))
        cov = xp.stack([xp.stack([xx, xy], -1), xp.stack([xy, yy], -1)], -2)
        return cls(mean, cov, std[..., HEADING], std[..., SPEED], valid=valid)

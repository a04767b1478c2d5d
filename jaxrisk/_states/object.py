"""What is known about another road user at one moment."""

from dataclasses import field
from typing import Any, ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, broadcast, is_traced, read, read_mask
from jaxrisk._base.checks import Rule
from jaxrisk._base.covariance import turn_covariance
from jaxrisk._base.pytree import pytree
from jaxrisk._states.base import HEADING, SPEED, State

_CORRELATION = Rule("lie between -1 and 1", lambda value: abs(value) <= 1)


@pytree
class ObjectState(State):
    """Another road user, in the world frame. Position, heading and speed are independent and Gaussian.

    Args:
        mean: The x and y of the geometric centre in metres, the heading in radians and the speed in m/s, with shape
            [..., 4].
        position_cov: The covariance of x and y in m², with shape [..., 2, 2]. It may be singular or zero.
        heading_std: The heading's std in radians, with shape [...]. From 5 on, the heading is as good as unknown.
        speed_std: The speed's std in m/s, with shape [...].
        valid: A mask with shape [...]. An entry that is False is missing: it may hold NaN, and it scores zero.
    """

    mean: jax.Array
    position_cov: jax.Array
    heading_std: jax.Array
    speed_std: jax.Array
    valid: jax.Array | None
    _remainder: jax.Array = field(init=False)

    _LAYOUT: ClassVar = {
        "mean": ((4,), ()),
        "position_cov": ((2, 2), checks.COVARIANCE),
        "heading_std": ((), (checks.NON_NEGATIVE,)),
        "speed_std": ((), (checks.NON_NEGATIVE,)),
    }

    def __init__(
        self,
        mean: Numeric,
        position_cov: Numeric,
        heading_std: Numeric,
        speed_std: Numeric,
        *,
        valid: Numeric | None = None,
    ) -> None:
        self._fill(valid, mean=mean, position_cov=position_cov, heading_std=heading_std, speed_std=speed_std)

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
            frame: With "object", the first two entries of `std` are along and across the object's mean heading.
            valid: A mask with shape [...]. An entry that is False is missing.
        """
        checks.choice("frame", frame, ("world", "object"))
        mean, std, corr = read("mean", mean, (4,)), read("std", std, (4,)), read("corr", corr)
        valid = read_mask(valid)
        leading = {"mean": mean.shape[:-1], "std": std.shape[:-1], "corr": corr.shape}
        shape = checks.common_shape(**leading, **({} if valid is None else {"valid": valid.shape}))
        heading = mean[..., HEADING] if frame == "object" else np.zeros(())
        xp: Any = jnp if is_traced(heading, std, corr, valid) else np
        std, corr, heading = broadcast(std, (*shape, 4)), broadcast(corr, shape), broadcast(heading, shape)
        keep = None if valid is None else broadcast(valid, shape)
        checks.require("std", std, checks.NON_NEGATIVE, valid=keep)
        checks.require("corr", corr, _CORRELATION, valid=keep)
        if keep is not None:
            std, corr, heading = xp.where(keep[..., None], std, 0), xp.where(keep, corr, 0), xp.where(keep, heading, 0)
        if xp is jnp:
            # Squaring would hide a negative std.
            std = checks.nan_unless((std >= 0).all(-1) & _CORRELATION.holds(corr), std)
        xx, xy, yy = std[..., 0] ** 2, corr * std[..., 0] * std[..., 1], std[..., 1] ** 2
        if frame == "object":
            with np.errstate(invalid="ignore"):
                xx, xy, yy = turn_covariance(xx, xy, yy, xp.cos(heading), xp.sin(heading))
        cov = xp.stack([xp.stack([xx, xy], -1), xp.stack([xy, yy], -1)], -2)
        return cls(mean, cov, std[..., HEADING], std[..., SPEED], valid=valid)

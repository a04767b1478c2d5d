"""A road user with several modes. Every function that takes modes holds them in this form."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, array_library, brief, broadcast, read_mask, to_jax
from jaxrisk._base.padding import indexed
from jaxrisk._base.pytree import assign, pytree, unchecked_replace
from jaxrisk._base.rounding import read_weights
from jaxrisk._states.base import checked_index
from jaxrisk._states.forecaster import forecast_modes
from jaxrisk._states.object import ObjectState

# Weights that differ by no more than this from step to step count as the same.
_SAME_WEIGHT = 1e-6


def _checked_weights(weights: Any, present: Any) -> jax.Array:
    """Check weights [..., modes], given which modes are `present`, or None if all are.

    That of a missing mode may be NaN, and so may all of a missing object's.
    """
    xp = array_library(weights, present)
    if present is not None:
        weights = xp.where(xp.isnan(weights) & ~present, 0, weights)
        weights = xp.where(present.any(-1, keepdims=True), weights, 1 / weights.shape[-1])
    checks.require("weights", weights, checks.NON_NEGATIVE, checks.SUMS_TO_ONE)
    return to_jax(weights)


def _modes_last(modes: ObjectState, weights: jax.Array, axis: int) -> tuple[ObjectState, jax.Array]:
    """Both with the shape of the modes, whose `axis` is moved to the end of the leading axes."""
    last_axis = len(modes.shape) - 1
    if axis == last_axis:
        return modes, weights

    def moved(leaf: jax.Array) -> jax.Array:
        return to_jax(array_library(leaf).moveaxis(leaf, axis, last_axis))

    later_axes = (None,) * (last_axis - axis)
    weights = broadcast(weights[..., *later_axes], modes.shape)
    return jax.tree.map(moved, (modes, weights))


@pytree
class Mixture:
    """A road user that is in one of several Gaussian states, its modes.

    Args:
        modes: States with an axis that runs over the modes.
        weights: The probabilities of the modes, which sum to 1. They span the axes of `modes` up to
            that axis, so their shape is [..., modes]. A mode that is not `valid` keeps its weight,
            and scores zero.
        axis: The axis of `modes` that runs over the modes. A forecast [objects, modes, steps] with
            weights [objects, modes] takes `axis=1`, and gives a mixture of shape [objects, steps].

    Attributes:
        modes: The states, always with the modes on their last axis.
        weights: The probabilities, with the shape of `modes`.
    """

    modes: ObjectState
    weights: jax.Array

    def __init__(self, modes: ObjectState, weights: Numeric, *, axis: int = -1) -> None:
        if not isinstance(modes, ObjectState) or not modes.shape:
            raise ValueError(
                "modes must be an ObjectState with a leading axis that runs over the modes"
            )
        rank = len(modes.shape)
        if isinstance(axis, int) and axis < 0:
            axis += rank
        axis = checks.count("axis", axis, 0, rank - 1)
        weights = read_weights("weights", weights, (modes.shape[axis],))

        # The weights may bring more leading axes, which moves that of the modes.
        weights_shape = checks.common_shape(modes=modes.shape[: axis + 1], weights=weights.shape)
        shape = weights_shape + modes.shape[axis + 1 :]
        axis = len(weights_shape) - 1

        present = None
        if modes.valid is not None:
            later_axes = tuple(range(axis + 1, len(shape)))
            present = broadcast(read_mask(modes.valid), shape).any(later_axes)
        weights = _checked_weights(broadcast(weights, weights_shape), present)
        modes, weights = _modes_last(modes._broadcast_to(shape), weights, axis)
        assign(self, modes=modes, weights=weights)

    @classmethod
    def from_forecast(
        cls,
        positions: Numeric,
        times: Numeric,
        now: ObjectState,
        *,
        frame: Literal["world", "now"] | Numeric,
        axes: str | Sequence[str] = "objects modes steps",
        std: Numeric | None = None,
        log_std: Numeric | None = None,
        laplace_scale: Numeric | None = None,
        cov: Numeric | None = None,
        corr: Numeric | None = None,
        spread_frame: Literal["world", "now"] | Numeric | None = None,
        weights: Numeric | None = None,
        logits: Numeric | None = None,
        scores: Numeric | None = None,
        valid: Numeric | None = None,
    ) -> Self:
        """Make a mixture of shape [objects, steps] from a forecaster's output.

        Give one of `std`, `log_std`, `laplace_scale` and `cov`, and for several modes one of
        `weights`, `logits` and `scores`. Headings and speeds follow each mode's path, and a road
        user that stands keeps its heading. Below, "..." stands for the axes that `axes` names.
        Beside `positions`, any of them may be 1, or all left out.

        Args:
            positions: The mean x and y of the geometric centre in metres, with shape [..., 2].
            times: The seconds from now, which increase, with shape [steps]. They cannot be traced.
            now: The present states in the world, with shape [objects]. Their stds of heading and
                speed are the least that the forecast has.
            frame: The frame of the positions. It is "world", or "now" for each object's present
                pose with x ahead and y to the left, or a frame's own x, y and heading in the world,
                with shape [3] or [objects, 3].
            axes: The order of the leading axes. For a single object or mode, its axis may be left
                out.
            std: The Gaussian stds along x and y in metres, with shape [..., 2].
            log_std: Their natural logarithms, with shape [..., 2].
            laplace_scale: The scales b of Laplace distributions along x and y in metres, with shape
                [..., 2]. Mode k then becomes the nine modes from 9·k on, which together have its
                tails.
            cov: The covariance of x and y in m², with shape [..., 2, 2].
            corr: The correlation that goes with `std` or `log_std`, with shape [...].
            spread_frame: The frame whose axes the spread lies along, if it is not `frame`.
            weights: The probabilities of the modes, with shape [objects, modes] whatever `axes`
                says, or [modes].
            logits: Their logits or logarithms, with the same shape.
            scores: Probabilities that may sum to less than 1, with the same shape. They are scaled
                up to 1.
            valid: A mask with shape [...]. An entry that is False is missing, as is an object
                missing from `now`.
        """
        modes, weights = forecast_modes(
            positions,
            times,
            now,
            frame=frame,
            spread_frame=spread_frame,
            axes=axes,
            spreads={"std": std, "log_std": log_std, "laplace_scale": laplace_scale, "cov": cov},
            corr=corr,
            scores={"weights": weights, "logits": logits, "scores": scores},
            valid=valid,
        )
        return cls(modes, weights, axis=1)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the leading axes, without the modes."""
        return self.modes.shape[:-1]

    def __getitem__(self, index: Any) -> Self:
        """Index the leading axes, as on an array. The modes are kept."""
        index = checked_index(index, self.shape)
        by_mode = (*index, slice(None))
        weights = indexed(self.weights, by_mode)
        return unchecked_replace(self, modes=self.modes[by_mode], weights=weights)

    def lasting_weights(self) -> jax.Array:
        """The weights [..., modes] that hold all along a mixture of shape [..., steps].

        Raises:
            ValueError: If they differ between steps at which the road user is present. Under `jit`
                they are NaN.
        """
        if not self.shape:
            raise ValueError("a mixture must have an axis of steps to have lasting weights")
        xp = array_library(self.weights, self.modes.valid)
        weights = xp.asarray(self.weights)
        *leading, steps = self.shape
        modes = weights.shape[-1]
        if not steps:
            return to_jax(np.full((*leading, modes), 1 / modes))

        valid = True if self.modes.valid is None else self.modes.valid
        is_present = xp.broadcast_to(valid, weights.shape).any(-1)
        first_step = is_present.argmax(-1)
        first_weights = xp.take_along_axis(weights, first_step[..., None, None], -2)
        is_same = abs(weights - first_weights) <= _SAME_WEIGHT
        agree = (is_same | ~is_present[..., None]).all((-2, -1))
        lasting = first_weights[..., 0, :]

        if xp is jnp:
            rules = (checks.NON_NEGATIVE, checks.SUMS_TO_ONE)
            well_formed = checks.passes(lasting, *rules, trailing=1)
            return checks.nan_unless(agree & well_formed, lasting)
        if not agree.all():
            raise ValueError(
                "weights must be the same at every step, since a mode is a whole trajectory"
            )
        return to_jax(lasting)

    def __repr__(self) -> str:
        return f"Mixture(modes={self.modes!r}, weights={brief(self.weights)})"

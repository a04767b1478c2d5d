"""A road user with several modes. Every function that takes modes holds them in this form."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, brief, broadcast, read_mask, to_jax
from jaxrisk._base.internals import is_traced
from jaxrisk._base.pytree import assign, pytree, unchecked_replace
from jaxrisk._base.rounding import read_weights
from jaxrisk._states.forecaster import forecast_modes
from jaxrisk._states.object import ObjectState


def _checked_weights(weights: Any, present: Any) -> jax.Array:
    """Check weights [..., modes]. That of a missing mode may be NaN, and so may all of a missing object's."""
    xp: Any = jnp if is_traced(weights, present) else np
    if present is not None:
        weights = xp.where(xp.isnan(weights) & ~present, 0, weights)
        weights = xp.where(present.any(-1, keepdims=True), weights, 1 / weights.shape[-1])
    checks.require("weights", weights, checks.NON_NEGATIVE, checks.SUMS_TO_ONE)
    return to_jax(weights)


def _moved(array: Any, source: int, destination: int) -> Any:
    return (jnp if is_traced(array) else np).moveaxis(array, source, destination)


@pytree
class Mixture:
    """A road user that is in one of several Gaussian states, its modes.

    Args:
        modes: States with an axis that runs over the modes.
        weights: The probabilities of the modes, which sum to 1. They span the axes of `modes` up to that axis, so
            their shape is [..., modes]. A mode that is not `valid` keeps its weight, and scores zero.
        axis: The axis of `modes` that runs over the modes. A forecast [objects, modes, steps] with weights
            [objects, modes] takes `axis=1`, and gives a mixture of shape [objects, steps].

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
        axis = checks.count(
            "axis", axis + rank if isinstance(axis, int) and axis < 0 else axis, 0, rank - 1
        )
        weights, later = (
            read_weights("weights", weights, (modes.shape[axis],)),
            modes.shape[axis + 1 :],
        )
        earlier = checks.common_shape(modes=modes.shape[: axis + 1], weights=weights.shape)
        shape, axis = earlier + later, len(earlier) - 1
        present = None if modes.valid is None else broadcast(read_mask(modes.valid), shape)
        weights = _checked_weights(
            broadcast(weights, earlier),
            None if present is None else present.any(tuple(range(axis + 1, len(shape)))),
        )
        modes = modes._broadcast_to(shape)
        if later:
            weights = broadcast(weights[(..., *[None] * len(later))], shape)
            modes, weights = jax.tree.map(
                lambda leaf: to_jax(_moved(leaf, axis, len(shape) - 1)), (modes, weights)
            )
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

        Give one of `std`, `log_std`, `laplace_scale` and `cov`, and for several modes one of `weights`, `logits` and
        `scores`. Headings and speeds follow each mode's path, and a road user that stands keeps its heading. Below,
        "..." stands for the axes that `axes` names. Beside `positions`, any of them may be 1, or all left out.

        Args:
            positions: The mean x and y of the geometric centre in metres, with shape [..., 2].
            times: The seconds from now, which increase, with shape [steps]. They cannot be traced.
            now: The present states in the world, with shape [objects]. Their stds of heading and speed are the least
                that the forecast has.
            frame: The frame of the positions. It is "world", or "now" for each object's present pose with x ahead
                and y to the left, or a frame's own x, y and heading in the world, with shape [3] or [objects, 3].
            axes: The order of the leading axes. For a single object or mode, its axis may be left out.
            std: The Gaussian stds along x and y in metres, with shape [..., 2].
            log_std: Their natural logarithms, with shape [..., 2].
            laplace_scale: The scales b of Laplace distributions along x and y in metres, with shape [..., 2].
                Mode k then becomes the nine modes from 9·k on, which together have its tails.
            cov: The covariance of x and y in m², with shape [..., 2, 2].
            corr: The correlation that goes with `std` or `log_std`, with shape [...].
            spread_frame: The frame whose axes the spread lies along, if it is not `frame`.
            weights: The probabilities of the modes, with shape [objects, modes] whatever `axes` says, or [modes].
            logits: Their logits or logarithms, with the same shape.
            scores: Probabilities that may sum to less than 1, with the same shape. They are scaled up to 1.
            valid: A mask with shape [...]. An entry that is False is missing, as is an object missing from `now`.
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
        index = index if isinstance(index, tuple) else (index,)
        if not is_traced(index):
            np.broadcast_to(False, self.shape)[index]
        return unchecked_replace(self, modes=self.modes[*index, :], weights=self.weights[*index, :])

    def lasting_weights(self) -> jax.Array:
        """The weights [..., modes] of a mixture of shape [..., steps], which hold for its whole trajectory.

        Raises:
            ValueError: If they differ between steps at which the road user is present. Under `jit` they are NaN.
        """
        if not self.shape:
            raise ValueError("a mixture must have an axis of steps to have lasting weights")
        xp: Any = jnp if is_traced(self.weights, self.modes.valid) else np
        weights, modes = xp.asarray(self.weights), self.weights.shape[-1]
        if not self.shape[-1]:
            return to_jax(np.full((*self.shape[:-1], modes), 1 / modes))
        present = xp.broadcast_to(
            True if self.modes.valid is None else self.modes.valid, weights.shape
        ).any(-1)
        lasting = xp.take_along_axis(weights, present.argmax(-1)[..., None, None], -2)
        agree = ((abs(weights - lasting) <= 1e-6) | ~present[..., None]).all((-2, -1))
        if xp is jnp:
            well_formed = checks.passes(
                lasting[..., 0, :], checks.NON_NEGATIVE, checks.SUMS_TO_ONE, trailing=1
            )
            return checks.nan_unless(agree & well_formed, lasting[..., 0, :])
        if not agree.all():
            raise ValueError(
                "weights must be the same at every step, since a mode is a whole trajectory"
            )
        return to_jax(lasting[..., 0, :])

    def __repr__(self) -> str:
        return f"Mixture(modes={self.modes!r}, weights={brief(self.weights)})"

"""A road user with several modes. Every function that takes modes holds them in this form."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, brief, broadcast, is_traced, read, read_mask, to_jax
from jaxrisk._base.pytree import assign, pytree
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
            raise ValueError("modes must be an ObjectState with a leading axis that runs over the modes")
        rank = len(modes.shape)
        axis = checks.count("axis", axis + rank if isinstance(axis, int) and axis < 0 else axis, 0, rank - 1)
        weights, later = read("weights", weights, (modes.shape[axis],)), modes.shape[axis + 1 :]
        earlier = checks.common_shape(modes=modes.shape[: axis + 1], weights=weights.shape)
        shape, axis = earlier + later, len(earlier) - 1
        present = None if modes.valid is None else broadcast(read_mask(modes.valid), shape)
        weights = _checked_weights(
            broadcast(weights, earlier), None if present is None else present.any(tuple(range(axis + 1, len(shape))))
        )
        modes = modes._broadcast_to(shape)
        if later:
            weights = broadcast(weights[(..., *[None] * len(later))], shape)
            modes, weights = jax.tree.map(lambda leaf: to_jax(_moved(leaf, axis, len(shape) - 1)), (modes, weights))
        assign(self, modes=modes, weights=weights)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the leading axes, without the modes."""
        return self.modes.shape[:-1]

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
        present = xp.broadcast_to(True if self.modes.valid is None else self.modes.valid, weights.shape).any(-1)
        lasting = xp.take_along_axis(weights, present.argmax(-1)[..., None, None], -2)
        agree = ((abs(weights - lasting) <= 1e-6) | ~present[..., None]).all((-2, -1))
        if xp is jnp:
            sound = checks.passes(lasting[..., 0, :], checks.NON_NEGATIVE, checks.SUMS_TO_ONE, trailing=1)
            return checks.nan_unless(agree & sound, lasting[..., 0, :])
        if not agree.all():
            raise ValueError("weights must be the same at every step, since a mode is a whole trajectory")
        return to_jax(lasting[..., 0, :])

    def __repr__(self) -> str:
        return f"Mixture(modes={self.modes!r}, weights={brief(self.weights)})"

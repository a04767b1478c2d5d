"""Joining the scores of modes and of objects."""

import jax
import jax.numpy as jnp

from jaxrisk._base.xla import summed


def weights_for(weights: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Weights [objects, modes], broadcast to results [..., objects, modes].

    Axes that `vmap` has put before both come first.
    """
    ego_axes = tuple(range(weights.ndim - 2, len(shape) - 2))
    return jnp.broadcast_to(jnp.expand_dims(weights, ego_axes), shape)


def probability_of_any(by_object: jax.Array) -> jax.Array:
    """1 − Π (1 − p) over independent objects [..., objects]."""
    # Object by object, which neither cancels for small probabilities nor divides at 1.
    total = summed(0 * by_object, -1)
    for probability in jnp.moveaxis(by_object, -1, 0):
        total = total + probability * (1 - total)
    return total

"""Joining the scores of modes and of objects."""

import functools

import jax
import jax.numpy as jnp

from jaxrisk._base.xla import summed


def weights_for(weights: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Weights [objects, modes] for results [..., objects, modes]. Axes that `vmap` has put before both come first."""
    own_axes = tuple(range(weights.ndim - 2, len(shape) - 2))
    return jnp.broadcast_to(jnp.expand_dims(weights, own_axes), shape)


def probability_of_any(each: jax.Array) -> jax.Array:
    """1 − Π (1 − p) over independent objects [..., objects]."""
    # Object by object, which neither cancels for small probabilities nor divides at 1.
    return functools.reduce(
        lambda total, one: total + one * (1 - total),
        jnp.moveaxis(each, -1, 0),
        summed(0 * each, -1),
    )

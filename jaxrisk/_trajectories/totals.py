"""Joining the scores of modes and of objects."""

import jax
import jax.numpy as jnp


def weights_for(weights: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Weights [objects, modes], broadcast to results [..., objects, modes].

    Axes that `vmap` has put before both come first.
    """
    ego_axes = tuple(range(weights.ndim - 2, len(shape) - 2))
    return jnp.broadcast_to(jnp.expand_dims(weights, ego_axes), shape)


def probability_of_any(by_object: jax.Array) -> jax.Array:
    """1 − Π (1 − p) over independent objects [..., objects]."""
    # Two at a time, which neither cancels for small probabilities nor divides at 1. In halves, so
    # that the program grows only with the logarithm of their number.
    count = 2 ** max(by_object.shape[-1] - 1, 0).bit_length()
    widths = [(0, 0)] * (by_object.ndim - 1) + [(0, count - by_object.shape[-1])]
    groups = jnp.pad(by_object, widths)
    while groups.shape[-1] > 1:
        first, second = jnp.split(groups, 2, -1)
        groups = first + second * (1 - first)
    return groups[..., 0]

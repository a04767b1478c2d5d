"""Sums over any number of road users, in arrays of one size."""

import jax
import jax.numpy as jnp

# A residual that is far from counting.
IDLE = -1e3


def kept(value: jax.Array) -> jax.Array:
    """The same value.

    XLA does not fuse across this division, so what precedes it is computed only once.
    """
    return value / (1 + jnp.isnan(value))


def merged(residuals: jax.Array) -> jax.Array:
    """One residual for all along the first axis, with the same penalty.

    If none is positive, it is the largest.
    """
    squared = (jax.nn.relu(residuals) ** 2).sum(0)
    largest = residuals.max(0)
    return jnp.where(largest > 1e-6, jnp.sqrt(jnp.where(largest > 1e-6, squared, 1)), largest)


def joined(first: jax.Array, second: jax.Array) -> jax.Array:
    """`merged` for two."""
    are_both = (first > 1e-6) & (second > 1e-6)
    return jnp.where(
        are_both, jnp.sqrt(jnp.where(are_both, first**2 + second**2, 1)), jnp.maximum(first, second)
    )

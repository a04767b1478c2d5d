"""A hinge h costs max(h, 0)². It is negative while nothing is wrong, and tells how near that is."""

from typing import Any

import jax
import jax.numpy as jnp

# A hinge that is far from counting.
IDLE = -1e3
# Below this a hinge counts as zero, where the root of its square has no derivative.
_TINY = 1e-6


def weighted(*terms: tuple[Any, jax.Array]) -> jax.Array:
    """Squares or hinges in one array, from each term's weight and values.

    The small number keeps the derivative finite at a weight of zero.
    """
    return jnp.concatenate([jnp.sqrt(weight + 1e-12) * term for weight, term in terms])


def linear_beyond(knee: Any, values: jax.Array) -> jax.Array:
    """Residuals whose squares are Huber's loss: above the knee, they grow linearly."""
    beyond = jnp.sqrt(knee * (2 * jnp.maximum(values, knee) - knee))
    return jnp.where(values > knee, beyond, values)


def hinge_cost(hinges: jax.Array) -> jax.Array:
    return (jax.nn.relu(hinges) ** 2).sum()


def merged(hinges: jax.Array) -> jax.Array:
    """One hinge for all along the first axis, with the same cost; the largest if none counts."""
    largest = hinges.max(0)
    counts = largest > _TINY
    squared = (jax.nn.relu(hinges) ** 2).sum(0)
    return jnp.where(counts, jnp.sqrt(jnp.where(counts, squared, 1)), largest)


def joined(first: jax.Array, second: jax.Array) -> jax.Array:
    """`merged` for two."""
    both_count = (first > _TINY) & (second > _TINY)
    together = jnp.sqrt(jnp.where(both_count, first**2 + second**2, 1))
    return jnp.where(both_count, together, jnp.maximum(first, second))

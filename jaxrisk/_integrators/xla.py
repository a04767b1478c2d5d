"""Habits that the kernels need to be fast and exact under XLA."""

import functools

import jax
import jax.numpy as jnp

# GPUs and TPUs round the inputs of a product unless they are asked not to.
matmul = functools.partial(jnp.matmul, precision="highest")


def stored(value: jax.Array) -> jax.Array:
    """The same value, computed once and kept in memory.

    XLA copies cheap operations, sines and strided reads among them, into every loop that uses their result. It never
    copies a division. `optimization_barrier` says this more plainly, but JAX 0.10 drops it on the CPU before fusion.
    """
    return value / jnp.where(jnp.isnan(value), 2, 1).astype(value.dtype)


def odd_multiple(unit: int, about: int) -> int:
    """A row length near `about`. Rows a power of two apart compete for the same few lines of the cache."""
    return unit * (about // unit | 1)

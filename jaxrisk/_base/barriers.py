"""Fusion barriers: identities that tell XLA where one loop should end and the next begin.

XLA copies cheap operations, sines and strided reads among them, into every loop that uses their
result. It never copies a division. So a barrier is a division by a 1 that XLA cannot see and LLVM
can, which leaves no instruction behind. `jax.lax.optimization_barrier` says this more plainly, but
JAX 0.10 drops it on the CPU before fusion.

A barrier changes no value. Each one that stays costs some 20 ms of compiling, so put one only after
a stage whose result is read several times.
"""

import jax
import jax.numpy as jnp

from jaxrisk._base.internals import identity_lowered_as


def _over_one(value: jax.Array, never: jax.Array) -> jax.Array:
    """The value divided by 1. `never` is all False, in a way that XLA cannot prove."""
    one = jax.lax.select(never, jnp.full_like(value, 2), jnp.ones_like(value))
    return value / one


_barrier = identity_lowered_as("fusion_barrier", lambda value: _over_one(value, value < value))


def barrier(value: jax.Array) -> jax.Array:
    """The same value, computed once and kept in memory."""
    value = jnp.asarray(value)
    if not jnp.issubdtype(value.dtype, jnp.floating):
        value = value.astype(float)
    return _barrier(value)


def precision_barrier(value: jax.Array) -> jax.Array:
    """The same value, rounded at this point: XLA may not regroup the sums on its two sides.

    It would otherwise add a small remainder to a constant map coordinate first, and lose it. Unlike
    a barrier for speed, this one changes results if it is taken out.
    """
    return barrier(value)


def mask_barrier(mask: jax.Array) -> jax.Array:
    """A barrier for booleans."""
    return barrier(mask.astype(jnp.float32)) > 0


@jax.jit
def transpose_barrier(value: jax.Array) -> jax.Array:
    """A barrier that holds even if a single transpose reads it.

    That transpose would compute the value one element at a time. But XLA does not fuse a division
    into a loop that reads one of its elements many times.
    """
    value = barrier(value)
    first_element = value[(slice(1),) * value.ndim]
    return _over_one(value, jnp.isnan(value) & jnp.isnan(first_element))

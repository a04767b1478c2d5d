"""Fusion barriers: identities that tell XLA where one loop should end and the next begin.

XLA copies cheap operations, sines and strided reads among them, into every loop that uses their
result. From JAX 0.11.1 on, `jax.lax.optimization_barrier` stops that. Earlier versions drop it on
the CPU, but they never copy a division. So a barrier is there a division by a 1 that XLA cannot see
and LLVM can, which leaves no instruction behind.

A barrier changes no value. Each one that stays costs some 20 ms of compiling, so put one only after
a stage whose result is read several times.
"""

import jax
import jax.numpy as jnp

from jaxrisk._base.internals import KEEPS_OPTIMIZATION_BARRIERS, identity_lowered_as


def _over_one(value: jax.Array, never: jax.Array) -> jax.Array:
    """The value divided by 1. `never` is all False, in a way that XLA cannot prove."""
    one = jax.lax.select(never, jnp.full_like(value, 2), jnp.ones_like(value))
    return value / one


def _divided(value: jax.Array) -> jax.Array:
    return _over_one(value, value < value)


_division = identity_lowered_as("division_barrier", _divided)
_barrier = identity_lowered_as(
    "fusion_barrier", jax.lax.optimization_barrier if KEEPS_OPTIMIZATION_BARRIERS else _divided
)


def _as_floats(value: jax.Array) -> jax.Array:
    value = jnp.asarray(value)
    return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)


def barrier(value: jax.Array) -> jax.Array:
    """The same value, computed once and kept in memory."""
    return _barrier(_as_floats(value))


def precision_barrier(value: jax.Array) -> jax.Array:
    """The same value, rounded at this point: XLA may not regroup the sums on its two sides.

    It would otherwise add a small remainder to a constant map coordinate first, and lose it. Unlike
    a barrier for speed, this one changes results if it is taken out. It need not end a loop.
    """
    return _division(_as_floats(value))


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

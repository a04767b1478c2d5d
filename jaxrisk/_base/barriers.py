"""Fusion barriers: identities that tell XLA where one loop should end and the next begin.

XLA copies cheap operations, sines and strided reads among them, into every loop that uses their result. It never copies
a division. So a barrier is a division by a 1 that XLA cannot see and LLVM can, which leaves no instruction behind.
`jax.lax.optimization_barrier` says this more plainly, but JAX 0.10 drops it on the CPU before fusion.

A barrier changes no value. Each one that stays costs some 20 ms of compiling, so put one only after a stage whose
result is read several times.
"""

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def _over_one(value: jax.Array, never: jax.Array) -> jax.Array:
    return value / jax.lax.select(never, jnp.full_like(value, 2), jnp.ones_like(value))


# A primitive, so that it is linear: its tangent and its cotangent get a barrier too, and nothing is saved for them.
_barrier = Primitive("fusion_barrier")
_barrier.def_impl(jnp.asarray)
_barrier.def_abstract_eval(lambda value: value)
ad.deflinear2(_barrier, lambda cotangent, _: [_barrier.bind(cotangent)])
batching.defvectorized(_barrier)
mlir.register_lowering(
    _barrier, mlir.lower_fun(lambda value: _over_one(value, value < value), multiple_results=False)
)


def barrier(value: jax.Array) -> jax.Array:
    """The same value, computed once and kept in memory."""
    value = jnp.asarray(value)
    return _barrier.bind(
        value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)
    )


def mask_barrier(mask: jax.Array) -> jax.Array:
    return barrier(mask.astype(jnp.float32)) > 0


@jax.jit
def transpose_barrier(value: jax.Array) -> jax.Array:
    """A barrier that holds even if a single transpose reads it, which would compute it one element at a time.

    XLA does not fuse a division into a loop that reads one of its elements many times.
    """
    value = barrier(value)
    return _over_one(value, jnp.isnan(value) & jnp.isnan(value[(slice(1),) * value.ndim]))

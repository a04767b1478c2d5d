"""Every workaround that the kernels need to be fast and exact under XLA."""

import functools
import math
from collections.abc import Iterable

import jax
import jax.numpy as jnp

_COS_SERIES, _SIN_SERIES = ([(-1) ** k / math.factorial(2 * k + odd) for k in range(7, -1, -1)] for odd in (0, 1))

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


def fenced(value: jax.Array, known: jax.Array | None = None) -> jax.Array:
    """The same value, kept out of one fusion with the sums and products round it, forwards and backwards.

    On the CPU, jaxlib 0.10.2 fuses a chain of two reductions into a library call that is wrong past 32768 elements
    (jax-ml/jax#39103). It cannot fuse a select. A tangent, which must stay linear, selects by a `known` value.
    """
    return jnp.where((value if known is None else known) > jnp.finfo(value.dtype).max, jnp.inf, value)


def summed(value: jax.Array, axis: int | tuple[int, ...]) -> jax.Array:
    """A sum that is safe from the fault that `fenced` describes."""
    return fenced(fenced(value).sum(axis))


def cos_and_sin(angle: jax.Array) -> tuple[jax.Array, jax.Array]:
    """To 1e-9, by series at half the angle. XLA's own do not vectorise on the CPU, and take ten times as long."""
    half = angle / 2 - math.pi * jnp.round(angle / (2 * math.pi))
    cos, sin = (
        functools.reduce(lambda total, term: total * half**2 + term, series, jnp.zeros_like(half))
        for series in (_COS_SERIES, _SIN_SERIES)
    )
    return (cos - sin * half) * (cos + sin * half), 2 * cos * sin * half


def unrolled_sum(terms: Iterable[jax.Array]) -> jax.Array:
    """Written out, a short sum joins the surrounding loop and vectorises; a reduction does neither."""
    return functools.reduce(jnp.add, terms)


def contracted_tangent(known: jax.Array, tangent: jax.Array) -> jax.Array:
    """The sum of their product over the last axis but one: fenced, and still linear in the tangent."""
    return fenced(fenced(known * tangent, known).sum(-2), known[..., 0, :])

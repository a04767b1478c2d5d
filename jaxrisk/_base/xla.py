"""Operations in the form that XLA compiles to fast and exact loops. Its fusion is steered by `barriers`.

Those that are used most are under `jit`, only so that each is traced once for a shape.
"""

import functools
import math
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp

from jaxrisk._base.arrays import PyTree, Real, Tree
from jaxrisk._base.barriers import barrier
from jaxrisk._base.internals import is_being_differentiated, varying_axes

_COS_SERIES, _SIN_SERIES = (
    [(-1) ** k / math.factorial(2 * k + odd) for k in range(7, -1, -1)] for odd in (0, 1)
)

# GPUs and TPUs round the inputs of a product unless they are asked not to.
matmul = functools.partial(jnp.matmul, precision="highest")


def odd_multiple(unit: int, about: int) -> int:
    """A row length near `about`. Rows a power of two apart compete for the same few lines of the cache."""
    return unit * (about // unit | 1)


@jax.jit
def reduction_barrier(value: jax.Array, known: jax.Array | None = None) -> jax.Array:
    """The same value, kept out of one fusion with the sums and products round it, forwards and backwards.

    On the CPU, jaxlib 0.10.2 fuses a chain of two reductions into a library call that is wrong past 32768 elements
    (jax-ml/jax#39103). It cannot fuse a select. A tangent, which must stay linear, selects by a `known` value.
    """
    return jnp.where(
        (value if known is None else known) > jnp.finfo(value.dtype).max, jnp.inf, value
    )


def summed(value: jax.Array, axis: int | tuple[int, ...]) -> jax.Array:
    """A sum that is safe from the fault that `reduction_barrier` describes."""
    return reduction_barrier(reduction_barrier(value).sum(axis))


@jax.custom_jvp
@jax.jit
def cos_and_sin(angle: jax.Array) -> tuple[jax.Array, jax.Array]:
    """To 1e-9, by series at half the angle. XLA's own do not vectorise on the CPU, and take ten times as long."""
    half = angle / 2 - math.pi * jnp.round(angle / (2 * math.pi))
    cos, sin = (
        functools.reduce(lambda total, term: total * half**2 + term, series, jnp.zeros_like(half))
        for series in (_COS_SERIES, _SIN_SERIES)
    )
    return (cos - sin * half) * (cos + sin * half), 2 * cos * sin * half


@cos_and_sin.defjvp
def _turned(primals: PyTree, tangents: PyTree) -> PyTree:
    cos, sin = map(barrier, cos_and_sin(*primals))
    return (cos, sin), (-sin * tangents[0], cos * tangents[0])


def unrolled_sum(terms: Iterable[jax.Array]) -> jax.Array:
    """Written out, a short sum joins the surrounding loop and vectorises; a reduction does neither."""
    return functools.reduce(jnp.add, terms)


def unrolled_min(terms: Iterable[jax.Array]) -> jax.Array:
    """At a tie, the gradient is that of one term; a mean of opposite gradients would be zero."""
    return functools.reduce(lambda least, term: jnp.where(term < least, term, least), terms)


def unrolled_max(terms: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(lambda most, term: jnp.where(term > most, term, most), terms)


@jax.jit
def clamped(value: jax.Array, low: Real, high: Real) -> jax.Array:
    """`jnp.clip` in two instructions. XLA's own minimum and maximum take several each, to pass on a NaN bound."""
    value = jnp.where(low > value, low, value)
    return jnp.where(high < value, high, value)


def keeps_its_rule(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """A `custom_jvp` function whose rule survives in a loop.

    To hoist constants out of a differentiated `scan`, JAX inlines such functions, and a second derivative would then
    trace through their bodies. It does not look inside a checkpoint, and this one saves all and so costs nothing.
    """
    shielded = jax.checkpoint(
        function, prevent_cse=False, policy=jax.checkpoint_policies.everything_saveable
    )

    def call(*arguments: PyTree) -> PyTree:
        # Where the rule is about to be used, a checkpoint would trace the function's body in vain.
        is_differentiated = is_being_differentiated(arguments)
        return (function if is_differentiated else shielded)(*arguments)

    return call


def like_each_of(value: Tree, *others: PyTree) -> Tree:
    """The same value, varying over every axis of a `shard_map` that the others do, as a loop's carry must."""
    axes = frozenset().union(*(varying_axes(leaf) for leaf in jax.tree.leaves((value, others))))

    def widened(leaf: jax.Array) -> jax.Array:
        missing = tuple(axes - varying_axes(leaf))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(widened, value)


def tagged(value: jax.Array, tag: jax.typing.ArrayLike, bits: int) -> jax.Array:
    """The value with a small whole number in its lowest bits, so that one maximum also tells which term it was.

    XLA has no loop with two results on the CPU, so an argmax would compute every term again.
    """
    whole = jax.lax.bitcast_convert_type(value, f"int{8 * value.dtype.itemsize}")
    return jax.lax.bitcast_convert_type(
        whole >> bits << bits | jnp.asarray(tag, whole.dtype), value.dtype
    )


def tag_of(value: jax.Array, bits: int) -> jax.Array:
    return jax.lax.bitcast_convert_type(value, f"int{8 * value.dtype.itemsize}") & (2**bits - 1)


def first_largest(values: jax.Array) -> jax.Array:
    """`argmax` over the first axis. XLA would compute the values inside its loop, one element at a time."""
    values = barrier(jax.lax.stop_gradient(values))
    index = jax.lax.broadcasted_iota(jnp.int32, values.shape, 0)
    return jnp.where(values == values.max(0), index, len(values) - 1).min(0)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def spread(tree: PyTree, count: int) -> PyTree:
    """Each leaf repeated along a new last axis. Its gradient is one matrix product, where XLA's sums would be slow."""
    return jax.tree.map(
        lambda leaf: jnp.broadcast_to(barrier(leaf)[..., None], (*leaf.shape, count)), tree
    )


def _gather_spread(count: int, _: None, cotangents: PyTree) -> tuple[PyTree]:
    leaves, structure = jax.tree.flatten(cotangents)
    sums = matmul(jnp.stack([barrier(leaf) for leaf in leaves]), jnp.ones(count, leaves[0].dtype))
    return (jax.tree.unflatten(structure, list(sums)),)


spread.defvjp(lambda tree, count: (spread(tree, count), None), _gather_spread)


def signed_abs(value: jax.Array) -> jax.Array:
    """The absolute value, with a slope of 1 at zero."""
    return jnp.where(value < 0, -value, value)


def contracted_tangent(known: jax.Array, tangent: jax.Array) -> jax.Array:
    """The sum of their product over the last axis but one: behind barriers, and still linear in the tangent."""
    return reduction_barrier(reduction_barrier(known * tangent, known).sum(-2), known[..., 0, :])


@jax.custom_jvp
def zero_with_nan_gradient(value: jax.Array) -> jax.Array:
    """To add where a derivative is not given, and a zero would pass for one."""
    return jnp.zeros_like(value)


zero_with_nan_gradient.defjvps(lambda tangent, *_: jnp.nan * tangent)

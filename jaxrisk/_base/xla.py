"""Operations in the form that XLA compiles to fast and exact loops.

Its fusion is steered by `barriers`. The operations that are used most are under `jit`, only so that
each is traced once for a shape.

Fusion decides the speed on a CPU, so measure each change with `jax.profiler`, where the kernels'
stages have named scopes.

- Keep the states on the last axis, and an axis that is read many times close to it, so that it
  stays in the first cache.
- XLA spreads a loop's small steps over its threads, and on shared cores that can be slower than one
  core. Compare two versions in turns within one process, and with `taskset` too.
"""

import functools
import math
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp

from jaxrisk._base.arrays import PyTree, Real, Tree
from jaxrisk._base.barriers import barrier
from jaxrisk._base.internals import is_being_differentiated, varying_axes

# The Taylor series of cos x and of (sin x) / x, in x², with the highest power first.
_SERIES_TERMS = 8
_COS_SERIES = [(-1) ** k / math.factorial(2 * k) for k in reversed(range(_SERIES_TERMS))]
_SIN_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(_SERIES_TERMS))]

# GPUs and TPUs round the inputs of a product unless they are asked not to.
matmul = functools.partial(jnp.matmul, precision="highest")


# Sums and extremes


@jax.jit
def reduction_barrier(value: jax.Array, known: jax.Array | None = None) -> jax.Array:
    """The same value, kept out of one fusion with the sums and products round it.

    That holds forwards and backwards. On the CPU, jaxlib 0.10.2 fuses a chain of two reductions
    into a library call that is wrong past 32768 elements (jax-ml/jax#39103). It cannot fuse a
    select. A tangent, which must stay linear, selects by a `known` value.
    """
    selector = value if known is None else known
    return jnp.where(selector > jnp.finfo(value.dtype).max, jnp.inf, value)


def summed(value: jax.Array, axis: int | tuple[int, ...]) -> jax.Array:
    """A sum that is safe from the fault that `reduction_barrier` describes."""
    return reduction_barrier(reduction_barrier(value).sum(axis))


def contracted_tangent(known: jax.Array, tangent: jax.Array) -> jax.Array:
    """The sum of their product over the last axis but one.

    It is behind barriers, as in `summed`, and still linear in the tangent.
    """
    products = reduction_barrier(known * tangent, known)
    return reduction_barrier(products.sum(-2), known[..., 0, :])


def unrolled_sum(terms: Iterable[jax.Array]) -> jax.Array:
    """A short sum, written out: it joins the loop round it and vectorises, unlike a reduction."""
    return functools.reduce(jnp.add, terms)


def unrolled_min(terms: Iterable[jax.Array]) -> jax.Array:
    """At a tie, the gradient is that of one term; a mean of opposite gradients would be zero."""
    return functools.reduce(lambda least, term: jnp.where(term < least, term, least), terms)


def unrolled_max(terms: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(lambda most, term: jnp.where(term > most, term, most), terms)


def first_largest(values: jax.Array) -> jax.Array:
    """`argmax` over the first axis.

    XLA would compute the values inside its own loop for that, one element at a time.
    """
    values = barrier(jax.lax.stop_gradient(values))
    index = jax.lax.broadcasted_iota(jnp.int32, values.shape, 0)
    is_largest = values == values.max(0)
    return jnp.where(is_largest, index, len(values) - 1).min(0)


def _as_integer(value: jax.Array) -> jax.Array:
    """The same bits, as an integer of the same width."""
    return jax.lax.bitcast_convert_type(value, f"int{8 * value.dtype.itemsize}")


def tagged(value: jax.Array, tag: jax.typing.ArrayLike, bits: int) -> jax.Array:
    """The value with a small whole number in its lowest bits.

    One maximum then also tells which term it was. XLA has no loop with two results on the CPU, so
    an argmax would compute every term again.
    """
    high_bits = (_as_integer(value) >> bits) << bits
    with_tag = high_bits | jnp.asarray(tag, high_bits.dtype)
    return jax.lax.bitcast_convert_type(with_tag, value.dtype)


def tag_of(value: jax.Array, bits: int) -> jax.Array:
    """The number that `tagged` has put into a value."""
    return _as_integer(value) & (2**bits - 1)


# Elementwise functions


def _series(coefficients: Iterable[float], x: jax.Array) -> jax.Array:
    """A polynomial in x², by Horner's rule."""
    total = jnp.zeros_like(x)
    for coefficient in coefficients:
        total = total * x**2 + coefficient
    return total


@jax.custom_jvp
@jax.jit
def cos_and_sin(angle: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Both to 1e-9, by series at half the angle.

    XLA's own do not vectorise on the CPU, and take ten times as long.
    """
    half = angle / 2 - math.pi * jnp.round(angle / (2 * math.pi))
    half_cos = _series(_COS_SERIES, half)
    half_sinc = _series(_SIN_SERIES, half)
    cos = (half_cos - half_sinc * half) * (half_cos + half_sinc * half)
    sin = 2 * half_cos * half_sinc * half
    return cos, sin


@cos_and_sin.defjvp
def _cos_and_sin_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    (angle,) = primals
    (turn,) = tangents
    cos, sin = cos_and_sin(angle)
    cos = barrier(cos)
    sin = barrier(sin)
    return (cos, sin), (-sin * turn, cos * turn)


@jax.jit
def clamped(value: jax.Array, low: Real, high: Real) -> jax.Array:
    """`jnp.clip` in two instructions.

    XLA's own minimum and maximum take several each, to pass on a NaN bound.
    """
    value = jnp.where(low > value, low, value)
    return jnp.where(high < value, high, value)


def signed_abs(value: jax.Array) -> jax.Array:
    """The absolute value, with a slope of 1 at zero."""
    return jnp.where(value < 0, -value, value)


# Derivatives


def keeps_its_rule(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """A `custom_jvp` function whose rule survives in a loop.

    To hoist constants out of a differentiated `scan`, JAX inlines such functions, and a second
    derivative would then trace through their bodies. It does not look inside a checkpoint, and this
    one saves all and so costs nothing.
    """
    save_all = jax.checkpoint_policies.everything_saveable
    shielded = jax.checkpoint(function, prevent_cse=False, policy=save_all)

    def call(*arguments: PyTree) -> PyTree:
        # Where the rule is about to be used, a checkpoint would trace the function's body in vain.
        if is_being_differentiated(arguments):
            return function(*arguments)
        return shielded(*arguments)

    return call


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def spread(tree: PyTree, count: int) -> PyTree:
    """Each leaf repeated along a new last axis.

    Its gradient is one matrix product, where XLA's sums would be slow.
    """

    def repeated(leaf: jax.Array) -> jax.Array:
        return jnp.broadcast_to(barrier(leaf)[..., None], (*leaf.shape, count))

    return jax.tree.map(repeated, tree)


def _spread_forward(tree: PyTree, count: int) -> tuple[PyTree, None]:
    return spread(tree, count), None


def _spread_backward(count: int, _: None, cotangents: PyTree) -> tuple[PyTree]:
    leaves, structure = jax.tree.flatten(cotangents)
    stacked = jnp.stack([barrier(leaf) for leaf in leaves])
    sums = matmul(stacked, jnp.ones(count, leaves[0].dtype))
    return (jax.tree.unflatten(structure, list(sums)),)


spread.defvjp(_spread_forward, _spread_backward)


@jax.custom_jvp
def zero_with_nan_gradient(value: jax.Array) -> jax.Array:
    """To add where a derivative is not given, and a zero would pass for one."""
    return jnp.zeros_like(value)


zero_with_nan_gradient.defjvps(lambda tangent, *_: jnp.nan * tangent)


# Loops


def odd_multiple(unit: int, about: int) -> int:
    """A row length near `about`, which is an odd multiple of `unit`.

    Rows a power of two apart compete for the same few lines of the cache.
    """
    units = about // unit
    if units % 2 == 0:
        units += 1
    return unit * units


def like_each_of(value: Tree, *others: PyTree) -> Tree:
    """The same value, varying over every axis of a `shard_map` that the others do.

    A loop's carry must do so.
    """
    leaves = jax.tree.leaves((value, others))
    axes = frozenset().union(*(varying_axes(leaf) for leaf in leaves))

    def widened(leaf: jax.Array) -> jax.Array:
        missing = tuple(axes - varying_axes(leaf))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(widened, value)

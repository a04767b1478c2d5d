"""Batches of any size through one compiled program.

JAX compiles for each shape. So outside a user's `jit`, a batch is flattened into rows, padded, and run in blocks of
one size. A single row keeps a program of its own, since a whole block would take many times as long.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.arrays import PyTree, is_traced
from jaxrisk._base.compiling import at_top_level


class Batch(NamedTuple):
    """Arrays whose `axes` have this `shape`, which broadcasts to that of the whole batch."""

    tree: PyTree
    shape: tuple[int, ...]
    axes: tuple[int, ...] | None = None  # by default, the leading ones


def runs_eagerly(*trees: PyTree) -> bool:
    """Whether these are plain arrays on the default device, or are only being differentiated."""
    leaves = jax.tree.leaves(trees)
    if not (is_traced(leaves) or at_top_level()):
        return False
    values = (
        leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf for leaf in leaves
    )
    usual = {jax.local_devices()[0]}
    return all(
        value.devices() == usual if isinstance(value, jax.Array) else value is not None
        for value in values
    )


def _on_host(*arrays: jax.Array) -> bool:
    """NumPy needs no compiling, but it cannot be differentiated, and an accelerator's arrays would have to travel."""
    return jax.default_backend() == "cpu" and not any(
        isinstance(each, jax.core.Tracer) for each in arrays
    )


def _as_rows(leaf: np.ndarray | jax.Array, axes: tuple[int, ...]) -> np.ndarray | jax.Array:
    rest = [axis for axis in range(leaf.ndim) if axis not in axes]
    return leaf.transpose((*axes, *rest)).reshape(-1, *(leaf.shape[axis] for axis in rest))


@functools.partial(jax.jit, static_argnums=(1, 3))
def _split_on_device(
    leaf: jax.Array, axes: tuple[int, ...], rows: jax.Array, count: int
) -> tuple[jax.Array, ...]:
    taken = jnp.asarray(_as_rows(leaf, axes))[rows.ravel()]
    taken = jnp.concatenate([taken[:count], jax.lax.stop_gradient(taken[count:])])
    return jnp.unstack(taken.reshape(rows.shape + taken.shape[1:]))


@functools.partial(jax.jit, static_argnums=1)
def _joined_on_device(blocks: Sequence[jax.Array], shape: tuple[int, ...]) -> jax.Array:
    return jnp.concatenate(blocks)[: math.prod(shape)].reshape(shape + blocks[0].shape[1:])


def _blocks_of(batch: Batch, shape: tuple[int, ...], size: int) -> Callable[[int], PyTree]:
    """From a block's number to the batch's rows in it. The last row is repeated to fill the last block."""
    count, axes = (
        math.prod(shape),
        tuple(range(len(batch.shape))) if batch.axes is None else batch.axes,
    )
    own = (
        np.arange(math.prod(batch.shape), dtype=np.int32).reshape(batch.shape)
        + np.zeros(shape, np.int32)
    ).ravel()
    rows = np.concatenate([own, own[-1:].repeat(-count % size)]).reshape(-1, size)

    def reader(leaf: jax.Array) -> Callable[[int], PyTree]:
        if not _on_host(leaf):
            return _split_on_device(leaf, axes, rows, count).__getitem__
        on_host = _as_rows(np.asarray(leaf), axes)
        return lambda block: on_host.take(rows[block], 0, mode="clip")

    leaves, structure = jax.tree.flatten(batch.tree)
    readers = list(map(reader, leaves))
    return lambda block: jax.tree.unflatten(structure, [read(block) for read in readers])


def in_blocks(
    kernel: Callable[..., PyTree], batches: Sequence[Batch], shape: tuple[int, ...], size: int
) -> PyTree:
    """The results [*shape, ...] of `kernel(is_real, *trees)`, which takes and gives arrays [size, ...].

    `is_real` is False for the padding. The batch must not be empty.
    """
    count = math.prod(shape)
    size = 1 if count == 1 else size
    readers = [_blocks_of(batch, shape, size) for batch in batches]
    found = [
        kernel(np.arange(size) < count - start, *(read(block) for read in readers))
        for block, start in enumerate(range(0, count, size))
    ]

    def joined(*blocks: jax.Array) -> np.ndarray | jax.Array:
        if not _on_host(*blocks):
            return _joined_on_device(blocks, shape)
        rows = np.asarray(blocks[0]) if len(blocks) == 1 else np.concatenate(blocks)
        return rows[:count].reshape(shape + rows.shape[1:])

    results = jax.tree.map(joined, *found)
    return jax.device_put(results)

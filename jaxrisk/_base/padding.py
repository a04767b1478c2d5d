"""The one entry point of the scores, which runs batches of any size through one compiled program.

JAX compiles for each shape. So outside a user's `jit`, a batch is flattened into rows, padded on
the host, and run in blocks of one size. Inside, the user's program fixes the shapes anyway, and
the score is called as it is. An axis within a row, such as a trajectory's steps, is padded to one
of a few lengths.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.arrays import PyTree
from jaxrisk._base.compiling import are_on_default_device
from jaxrisk._base.internals import at_top_level, is_traced, known_value

_FEW_STEPS = 8
_USUAL_STEPS = 32


def _unchanged(tree: PyTree) -> PyTree:
    return tree


def roomy_length(length: int, least: int) -> int:
    """A power of two, or one and a half times that, so that at most a third is padding."""
    power = 2 ** math.ceil(math.log2(max(length, least)))
    return power * 3 // 4 if least < length <= power * 3 // 4 else power


def padded_steps(steps: int) -> int:
    """All usual horizons share one length, and so do those of a few steps."""
    return _FEW_STEPS if steps <= _FEW_STEPS else roomy_length(steps, _USUAL_STEPS)


def padded_along(leaf: Any, axis: int, length: int, *, at_start: bool = False) -> Any:
    """With zeros, and so with False for a mask."""
    added = length - leaf.shape[axis]
    if not added:
        return leaf
    xp = np if _suit_numpy(leaf) else jnp
    shape = list(leaf.shape)
    shape[axis] = added
    parts = [xp.asarray(leaf), xp.zeros(shape, leaf.dtype)]
    return xp.concatenate(parts[::-1] if at_start else parts, axis)


def indexed(leaf: Any, index: tuple[Any, ...]) -> Any:
    """`leaf[index]`, which JAX would compile anew for each shape."""
    if not isinstance(leaf, jax.Array) or not runs_eagerly(leaf, index) or not _suit_numpy(leaf):
        return leaf[index]
    return jax.device_put(np.asarray(leaf)[index])


class Batch(NamedTuple):
    """Arrays whose `axes` have this `shape`, which broadcasts to that of the whole batch."""

    tree: PyTree
    shape: tuple[int, ...]
    axes: tuple[int, ...] | None = None  # by default, the leading ones
    # Pads the tree's other axes, before it is cut into blocks.
    pad: Callable[[PyTree], PyTree] = _unchanged


def run_score(
    on_block: Callable[..., PyTree],
    batches: Sequence[Batch],
    shape: tuple[int, ...],
    block_size: int,
    *,
    unpadded: Callable[[], PyTree] | None = None,
    other_inputs: PyTree = (),
    cut: Callable[[PyTree], PyTree] = _unchanged,
    has_program_for_one: bool = True,
) -> PyTree:
    """A score's results [*shape, ...], by padded blocks or by the plain call.

    Args:
        on_block: `on_block(is_real, *trees)` takes a block of each batch's rows, and gives arrays
            [block_size, ...]. `is_real` is False for the padding, which repeats the last row.
        batches: The inputs that differ from row to row.
        shape: That of the whole batch.
        block_size: The number of rows in a block.
        unpadded: The plain call on the whole batch, for traced inputs, a single state or none. It
            is left out by those who work on the host alone, and whose batches must not be empty.
        other_inputs: What else the score reads, and which may be traced too.
        cut: It takes from the blocks' joined results what the batches' `pad` has added.
        has_program_for_one: Whether a single row gets a program of its own, since a whole block
            would take many times as long.
    """
    if unpadded is None:
        return _in_blocks(on_block, batches, shape, block_size, cut)
    trees = [batch.tree for batch in batches]
    is_unbatched = not shape and has_program_for_one
    if is_unbatched or 0 in shape or not runs_eagerly(trees, other_inputs):
        return unpadded()
    is_single = math.prod(shape) == 1 and has_program_for_one
    return _in_blocks(on_block, batches, shape, 1 if is_single else block_size, cut)


def runs_eagerly(*trees: PyTree) -> bool:
    """Whether these are plain arrays on the default device, or are only being differentiated."""
    leaves = jax.tree.leaves(trees)
    if not is_traced(leaves) and not at_top_level():
        return False
    values = [known_value(leaf) for leaf in leaves]
    return all(value is not None for value in values) and are_on_default_device(values)


def _in_blocks(
    on_block: Callable[..., PyTree],
    batches: Sequence[Batch],
    shape: tuple[int, ...],
    size: int,
    cut: Callable[[PyTree], PyTree],
) -> PyTree:
    count = math.prod(shape)
    readers = [_block_reader(batch, shape, size) for batch in batches]
    results = []
    for block, start in enumerate(range(0, count, size)):
        is_real = np.arange(size) < count - start
        trees = [read(block) for read in readers]
        results.append(on_block(is_real, *trees))
    joined = cut(jax.tree.map(lambda *blocks: _joined(blocks, shape), *results))
    # What came from the host stays there, and so keeps its precision.
    is_from_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(results[0]))
    return jax.device_put(joined) if is_from_jax else joined


def _suit_numpy(*arrays: np.ndarray | jax.Array) -> bool:
    """NumPy needs no compiling, but has no derivatives, and a GPU's arrays would have to travel."""
    if is_traced(arrays):
        return False
    return jax.default_backend() == "cpu" or all(isinstance(each, np.ndarray) for each in arrays)


def _block_reader(batch: Batch, shape: tuple[int, ...], size: int) -> Callable[[int], PyTree]:
    """From a block's number to the batch's rows in it."""
    count = math.prod(shape)
    axes = tuple(range(len(batch.shape))) if batch.axes is None else batch.axes
    own_rows = np.arange(math.prod(batch.shape), dtype=np.int32).reshape(batch.shape)
    broadcast_rows = (own_rows + np.zeros(shape, np.int32)).ravel()
    padding = broadcast_rows[-1:].repeat(-count % size)
    rows_by_block = np.concatenate([broadcast_rows, padding]).reshape(-1, size)

    def leaf_reader(leaf: jax.Array) -> Callable[[int], PyTree]:
        if not _suit_numpy(leaf):
            return _split_on_device(leaf, axes, rows_by_block, count).__getitem__
        rows = _as_rows(np.asarray(leaf), axes)
        return lambda block: rows.take(rows_by_block[block], 0, mode="clip")

    leaves, structure = jax.tree.flatten(batch.pad(batch.tree))
    readers = [leaf_reader(leaf) for leaf in leaves]
    return lambda block: jax.tree.unflatten(structure, [read(block) for read in readers])


def _as_rows(leaf: np.ndarray | jax.Array, axes: tuple[int, ...]) -> np.ndarray | jax.Array:
    """With the `axes` joined into the first."""
    other_axes = [axis for axis in range(leaf.ndim) if axis not in axes]
    row_shape = [leaf.shape[axis] for axis in other_axes]
    return leaf.transpose((*axes, *other_axes)).reshape(-1, *row_shape)


@functools.partial(jax.jit, static_argnums=(1, 3))
def _split_on_device(
    leaf: jax.Array, axes: tuple[int, ...], rows_by_block: jax.Array, count: int
) -> tuple[jax.Array, ...]:
    rows = jnp.asarray(_as_rows(leaf, axes))[rows_by_block.ravel()]
    # The padding must add nothing to the gradient of the row that it repeats.
    rows = jnp.concatenate([rows[:count], jax.lax.stop_gradient(rows[count:])])
    return jnp.unstack(rows.reshape(rows_by_block.shape + rows.shape[1:]))


def _joined(blocks: Sequence[jax.Array], shape: tuple[int, ...]) -> np.ndarray | jax.Array:
    """[*shape, ...] The blocks' rows, without the padding."""
    if not _suit_numpy(*blocks):
        return _joined_on_device(blocks, shape)
    rows = np.asarray(blocks[0]) if len(blocks) == 1 else np.concatenate(blocks)
    return rows[: math.prod(shape)].reshape(shape + rows.shape[1:])


@functools.partial(jax.jit, static_argnums=1)
def _joined_on_device(blocks: Sequence[jax.Array], shape: tuple[int, ...]) -> jax.Array:
    rows = jnp.concatenate(blocks)
    return rows[: math.prod(shape)].reshape(shape + rows.shape[1:])

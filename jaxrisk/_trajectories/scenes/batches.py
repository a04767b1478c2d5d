"""The shapes in which a kernel is run: padded, in blocks, and in rows that XLA is quick at."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from jaxrisk._base.arrays import PyTree, Tree, array_library
from jaxrisk._base.barriers import barrier, transpose_barrier
from jaxrisk._base.padding import (
    Batch,
    indexed,
    padded_steps,
    roomy_length,
    run_score,
    runs_eagerly,
)
from jaxrisk._trajectories.separation.sweep import pick

# Outside a user's `jit`, a batch is cut or padded so that one call gives about so many numbers.
_MOST_IN_A_CALL = 2**23
_LEAST_IN_A_CALL = 2**13
# The steps are padded for up to so many numbers. Beyond, that would slow every call noticeably.
_MOST_WITH_PADDED_STEPS = 2**17
# The numbers in the widest vector.
_VECTOR = 16
# A long row is made of at most so many, and at least the second number of long rows is left.
_MOST_JOINED = 8
_LEAST_LONG_ROWS = 4
_KEPT = "search result"


class _Rows:
    """A tree's leaves that have the rows on their first axis, apart from those that have 1."""

    def __init__(self, tree: PyTree, count: int) -> None:
        self._leaves, self._layout = jax.tree.flatten(tree)
        self.varying = {
            place: leaf for place, leaf in enumerate(self._leaves) if len(leaf) == count > 1
        }

    def tree_with(self, varying: dict[int, Any]) -> PyTree:
        leaves = [varying.get(place, leaf) for place, leaf in enumerate(self._leaves)]
        return jax.tree.unflatten(self._layout, leaves)


def _padded_count(count: int, row_size: int) -> int:
    rows = min(max(count, _LEAST_IN_A_CALL // row_size), max(_MOST_IN_A_CALL // row_size, 1))
    return roomy_length(rows, 1)


def with_padded_steps(shape: tuple[int, ...], *inputs: PyTree) -> tuple[int, ...]:
    """The shape [..., steps] in which to compute a result, so that horizons share a program."""
    *leading, steps = shape
    if steps == 1 or math.prod(shape) > _MOST_WITH_PADDED_STEPS or not runs_eagerly(*inputs):
        return shape
    return (*leading, padded_steps(steps))


def with_last_step_repeated(tree: Tree, shape: tuple[int, ...]) -> Tree:
    """Up to `shape`, for leaves that begin with its axes. One with a single step broadcasts."""
    axis = len(shape) - 1

    def repeated(leaf: Any) -> Any:
        steps = leaf.shape[axis]
        if steps in (1, shape[axis]):
            return leaf
        return array_library(leaf).take(leaf, np.minimum(np.arange(shape[axis]), steps - 1), axis)

    return jax.tree.map(repeated, tree)


def first_steps(by_step: jax.Array, steps: int) -> jax.Array:
    """Without the padding."""
    return by_step if by_step.shape[-1] == steps else indexed(by_step, (..., slice(steps)))


def run_padded(
    kernel: Callable[[PyTree], PyTree],
    tree: PyTree,
    shape: tuple[int, ...],
    other_inputs: PyTree = (),
) -> PyTree:
    """`kernel(tree)`, with the first axis padded to one of a few lengths by `run_score`.

    `shape` is that of its largest result. Each leaf has its first axis, or one of size 1.
    """
    count = shape[0]
    rows = _Rows(tree, count)
    if not rows.varying:
        return kernel(tree)

    def on_block(_: np.ndarray, varying: dict[int, Any]) -> PyTree:
        return kernel(rows.tree_with(varying))

    return run_score(
        on_block,
        [Batch(rows.varying, (count,))],
        (count,),
        _padded_count(count, math.prod(shape[1:])),
        unpadded=lambda: kernel(tree),
        other_inputs=(tree, other_inputs),
    )


def in_long_rows(tree: PyTree, shape: tuple[int, ...]) -> PyTree:
    """Leaves that broadcast to [..., rows, steps], with a few rows joined into each.

    A step that does not fill one of the processor's vectors takes several times as long as one that
    does. A leaf that all rows share must be repeated, so only a small part of them is joined.
    """
    *_, rows, steps = shape
    most = max(min(rows // _LEAST_LONG_ROWS, _MOST_JOINED), 1)
    counts = [count for count in range(1, most + 1) if rows % count == 0]
    # With the fewest steps left over beyond whole vectors, for each row.
    joined = min(counts, key=lambda count: (count * steps) % _VECTOR / count)
    if joined == 1:
        return tree

    def in_rows(leaf: jax.Array) -> jax.Array:
        if leaf.ndim < 2 or leaf.shape[-2:] == (1, 1):
            return leaf
        *leading, own_rows, _ = leaf.shape
        whole = jnp.broadcast_to(leaf, (*leading, max(own_rows, joined), steps))
        held = barrier(whole.reshape(*leading, -1, joined * steps))
        # A barrier makes floats of a mask.
        return held > 0 if leaf.dtype == bool else held

    return jax.tree.map(in_rows, tree)


def in_one_array(tree: PyTree) -> jax.Array:
    """[leaves, ...] As `jnp.stack`, for which XLA would compile a loop for each leaf."""
    leaves = jax.tree.leaves(tree)
    rank = max(leaf.ndim for leaf in leaves)
    return pick(np.arange(len(leaves)).reshape(-1, *[1] * rank), leaves)


def kept(indices: PyTree) -> PyTree:
    """What a search has found, marked so that a gradient does not search again."""
    return jax.tree.map(lambda leaf: checkpoint_name(leaf, _KEPT), indices)


def recomputed(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """For a loop's body. A gradient computes its values again, but for those that are `kept`."""
    policy = jax.checkpoint_policies.save_only_these_names(_KEPT)
    return jax.checkpoint(function, prevent_cse=False, policy=policy)


def in_blocks(function: Callable[[PyTree], PyTree], tree: PyTree, most_rows: int) -> PyTree:
    """`function(tree)` in a compiled loop. A gradient keeps only one block's values at a time."""
    count = max(map(len, jax.tree.leaves(tree)))
    blocks = math.ceil(count / max(most_rows, 1))
    if blocks == 1:
        return function(tree)
    rows = _Rows(tree, count)
    size = math.ceil(count / blocks)

    def split(leaf: jax.Array) -> jax.Array:
        widths = [(0, blocks * size - count)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, widths, mode="edge").reshape(blocks, size, *leaf.shape[1:])

    def one_block(varying: dict[int, jax.Array]) -> PyTree:
        # XLA does not vectorise a loop that writes into a slice of the whole result.
        return jax.tree.map(transpose_barrier, function(rows.tree_with(varying)))

    by_block = jax.lax.map(recomputed(one_block), jax.tree.map(split, rows.varying))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], by_block)

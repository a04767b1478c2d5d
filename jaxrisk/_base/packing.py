"""The one place where named fields are packed into a matrix, so that a single gather or scatter moves them all.

A state is a column. It is moved element by element, since XLA would transpose the whole matrix to move it at once.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxrisk._base.arrays import Tree
from jaxrisk._base.barriers import barrier


def pack(tree: object) -> jax.Array:
    """[fields, states] From leaves [..., states]."""
    leaves = jax.tree.leaves(tree)
    return jnp.concatenate(
        [leaf.reshape(math.prod(leaf.shape[:-1]), leaf.shape[-1]) for leaf in leaves]
    )


def unpack(matrix: jax.Array, like: Tree) -> Tree:
    """The inverse of `pack`, for any number of states."""
    leaves, structure = jax.tree.flatten(like)
    start, found = 0, []
    for leaf in leaves:
        width = math.prod(leaf.shape[:-1])
        found.append(matrix[start : start + width].reshape(*leaf.shape[:-1], matrix.shape[1]))
        start += width
    return jax.tree.unflatten(structure, found)


def at_columns(matrix: jax.Array, states: jax.Array) -> Any:
    """Like `matrix.at[:, states]`."""
    return matrix.at[jnp.arange(len(matrix), dtype=states.dtype)[:, None], states]


def taken(matrix: jax.Array, states: jax.Array, like: Tree) -> Tree:
    """These states, unpacked. One that is past the last gives the last."""
    return unpack(
        barrier(at_columns(matrix, states).get(mode="clip", wrap_negative_indices=False)), like
    )

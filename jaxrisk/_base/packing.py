"""The one place where named fields are packed into a matrix, so that a single gather or scatter moves them all."""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxrisk._base.xla import stored

Tree = TypeVar("Tree")


def pack(tree: object) -> jax.Array:
    """A row for each state, from leaves [..., states]."""
    leaves = jax.tree.leaves(tree)
    return jnp.concatenate([leaf.reshape(math.prod(leaf.shape[:-1]), leaf.shape[-1]) for leaf in leaves]).T


def unpack(rows: jax.Array, like: Tree) -> Tree:
    """The inverse of `pack`, for any number of rows."""
    leaves, structure = jax.tree.flatten(like)
    columns, start, found = stored(rows.T), 0, []
    for leaf in leaves:
        width = math.prod(leaf.shape[:-1])
        found.append(columns[start : start + width].reshape(*leaf.shape[:-1], len(rows)))
        start += width
    return jax.tree.unflatten(structure, found)

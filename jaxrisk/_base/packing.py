"""The one place where named fields are packed into a matrix, for one gather or scatter to move.

A state is a column. It is moved element by element, since XLA would transpose the whole matrix to
move it at once.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxrisk._base.arrays import Tree
from jaxrisk._base.barriers import barrier


def _field_count(leaf: jax.Array) -> int:
    """How many rows of the matrix a leaf [..., states] takes."""
    return math.prod(leaf.shape[:-1])


def pack(tree: object) -> jax.Array:
    """[fields, states] From leaves [..., states]."""
    rows = [leaf.reshape(_field_count(leaf), leaf.shape[-1]) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(rows)


def unpack(matrix: jax.Array, like: Tree) -> Tree:
    """The inverse of `pack`, for any number of states."""
    templates, structure = jax.tree.flatten(like)
    state_count = matrix.shape[1]
    leaves = []
    start = 0
    for template in templates:
        stop = start + _field_count(template)
        leaves.append(matrix[start:stop].reshape(*template.shape[:-1], state_count))
        start = stop
    return jax.tree.unflatten(structure, leaves)


def at_columns(matrix: jax.Array, states: jax.Array) -> Any:
    """Like `matrix.at[:, states]`."""
    rows = jnp.arange(len(matrix), dtype=states.dtype)
    return matrix.at[rows[:, None], states]


def taken(matrix: jax.Array, states: jax.Array, like: Tree) -> Tree:
    """These states, unpacked. One that is past the last gives the last."""
    columns = at_columns(matrix, states).get(mode="clip", wrap_negative_indices=False)
    return unpack(barrier(columns), like)

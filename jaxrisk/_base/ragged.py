"""Sums for which each state needs its own number of equal blocks of work."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxrisk._base.arrays import Tree
from jaxrisk._base.barriers import transpose_barrier
from jaxrisk._base.packing import at_columns, pack, taken
from jaxrisk._base.xla import like_each_of


def sum_over_blocks(
    work: Callable[[Tree, jax.Array], jax.Array],
    inputs: Tree,
    blocks: jax.Array,
    at_a_time: int,
    width: int,
) -> jax.Array:
    """[width, states] The sum over each state's blocks, of which there are `blocks` [states].

    `work` takes the inputs of the states that own some blocks, with leaves [..., blocks], and each block's number
    within its state. It gives [width, blocks].
    """
    packed, states = pack(inputs), len(blocks)
    last = jnp.cumsum(blocks, dtype=jnp.int32)

    def add_blocks(step: jax.Array, sums: jax.Array) -> jax.Array:
        entry = step * at_a_time + jnp.arange(at_a_time, dtype=jnp.int32)
        # Each state that ends at or before a block moves the owner on by one.
        endings = (
            jnp.zeros(at_a_time, jnp.int32).at[jnp.maximum(last - entry[0], 0)].add(1, mode="drop")
        )
        owner = jnp.cumsum(endings)
        number = entry - (last - blocks).at[owner].get(mode="clip")
        found = work(taken(packed, owner, inputs), number)
        return at_columns(sums, owner).add(transpose_barrier(found), mode="drop")

    steps = (last[-1] + at_a_time - 1) // at_a_time
    sums = like_each_of(jnp.zeros((width, states), packed.dtype), packed)
    return jax.lax.fori_loop(jnp.int32(0), steps, add_blocks, sums)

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

    The blocks of all states stand in one line, and the loop takes `at_a_time` of them in a step.
    `work` takes the inputs of the states that own those blocks, with leaves [..., at_a_time], and
    each block's number within its state. It gives [width, at_a_time].
    """
    packed = pack(inputs)
    ends = jnp.cumsum(blocks, dtype=jnp.int32)

    def add_blocks(step: jax.Array, sums: jax.Array) -> jax.Array:
        places = step * at_a_time + jnp.arange(at_a_time, dtype=jnp.int32)
        # Each state that ends at or before a block moves the owner on by one.
        endings = jnp.zeros(at_a_time, jnp.int32)
        endings = endings.at[jnp.maximum(ends - places[0], 0)].add(1, mode="drop")
        owners = jnp.cumsum(endings)
        starts = ends - blocks
        numbers = places - starts.at[owners].get(mode="clip")
        terms = work(taken(packed, owners, inputs), numbers)
        return at_columns(sums, owners).add(transpose_barrier(terms), mode="drop")

    steps = (ends[-1] + at_a_time - 1) // at_a_time
    sums = like_each_of(jnp.zeros((width, len(blocks)), packed.dtype), packed)
    return jax.lax.fori_loop(jnp.int32(0), steps, add_blocks, sums)

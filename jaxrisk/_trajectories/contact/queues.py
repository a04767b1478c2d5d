"""The order in which pairs are worked on, in arrays of fixed sizes."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxrisk._base.compiling import chunk_size
from jaxrisk._trajectories.contact.lines import FINER, LatticePart
from jaxrisk._trajectories.contact.setting import Setting

# Their arrays then stay in the second cache.
_LINES_AT_A_TIME = 1024
# From this many pairs on, chunks are twice as large. With fewer, too many places would be spare.
_MANY_PAIRS = 128
# The quick rule's rounds: all pairs on the usual lattice, and then some on the finer one.
ROUNDS = 2


def places_in_chunk(setting: Setting, pair_count: int) -> int:
    lines = chunk_size(_LINES_AT_A_TIME) * (2 if pair_count >= _MANY_PAIRS else 1)
    return min(pair_count, max(lines // setting.lines, 1))


class Queue(NamedTuple):
    """The pairs of one round of the quick rule, from the most work on, so that a chunk's are alike.

    A pair takes one place for each part of its lattice.
    """

    pairs: jax.Array
    length: jax.Array  # how many of them have any work
    parts: jax.Array  # of each one's lattice
    size: int  # of a chunk

    @classmethod
    def of(cls, setting: Setting, work: jax.Array, is_finer: jax.Array) -> Self:
        return cls(
            pairs=jnp.argsort(-work).astype(jnp.int32),
            length=jnp.count_nonzero(work).astype(jnp.int32),
            parts=jnp.where(is_finer, FINER, 1).astype(jnp.int32),
            size=places_in_chunk(setting, len(work)),
        )

    @property
    def chunks(self) -> jax.Array:
        return (self.length * self.parts + self.size - 1) // self.size

    def chunk(self, number: jax.Array) -> tuple[jax.Array, LatticePart]:
        """Each place's pair and part of the lattice. A spare place is one past the last pair."""
        places = number * self.size + jnp.arange(self.size, dtype=jnp.int32)
        rank = jax.lax.div(places, self.parts)
        pairs = jnp.where(rank < self.length, self.pairs.at[rank].get(mode="clip"), len(self.pairs))
        return pairs, LatticePart(places - rank * self.parts, self.parts)


def indices_where(mask: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The indices at which it is True, followed by spare places; and their number."""
    counted = jnp.cumsum(mask, dtype=jnp.int32)
    indices = jnp.arange(len(mask), dtype=jnp.int32)
    places = jnp.where(mask, counted - 1, len(mask))
    return jnp.zeros_like(indices).at[places].set(indices, mode="drop"), counted[-1]

"""How near each pair comes, by the bound of `reach`, which decides whether it is worked on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.barriers import barrier
from jaxrisk._base.compiling import chunk_size
from jaxrisk._base.xla import summed
from jaxrisk._trajectories.contact.reach import REACH, sweep_distances
from jaxrisk._trajectories.contact.setting import PackedTracks, Setting
from jaxrisk._trajectories.tracks import Pair, Track

# Their arrays then stay in the second cache.
_PAIRS_AT_A_TIME = 72


class Survey(NamedTuple):
    distances: jax.Array  # [steps, pairs] from contact at the least, in stds
    work: jax.Array  # [pairs] how many sweeps are within reach
    nearest: jax.Array  # [pairs] which sweep is
    may_be_thorough: jax.Array | None = None  # False keeps all pairs to the quick rule


@jax.named_scope("survey")
def survey_pairs(setting: Setting, tracks: Pair) -> Survey:
    packed = PackedTracks.of(setting, tracks)
    count = packed.pair_count
    size = min(count, chunk_size(_PAIRS_AT_A_TIME))

    def one_chunk(first: jax.Array) -> Survey:
        pair = packed.pairs_at(first + jnp.arange(size, dtype=jnp.int32))
        distances = barrier(sweep_distances(setting.shape, pair))
        work = summed((distances < REACH).astype(distances.dtype), 0)
        return Survey(distances, work, distances.argmin(0).astype(jnp.int32))

    def joined(chunks: jax.Array) -> jax.Array:
        return jnp.moveaxis(chunks, 0, -2).reshape(*chunks.shape[1:-1], -1)[..., :count]

    by_chunk = jax.lax.map(one_chunk, jnp.arange(0, count, size, dtype=jnp.int32))
    return jax.tree.map(joined, by_chunk)


def least_distances(setting: Setting, tracks: Pair, nearest: jax.Array) -> jax.Array:
    """[pairs] Each pair's nearest sweep once more, this time to be differentiated."""
    steps = nearest + jnp.arange(-1, 1, dtype=jnp.int32)[:, None]

    def two_steps(track: Track, place: jax.Array) -> Track:
        leaves, structure = jax.tree.flatten((track.states, track.valid))
        taken = jnp.stack(leaves, -1).at[jnp.maximum(steps, 0), place].get(mode="clip")
        states, valid = jax.tree.unflatten(structure, jnp.unstack(taken, axis=-1))
        return Track(states, valid, track.length[place], track.width[place], track.mass[place])

    places = setting.places(tracks, jnp.arange(len(nearest), dtype=jnp.int32))
    return sweep_distances(setting.shape, Pair(*map(two_steps, tracks, places)))[1]

"""The separation of every pair of agents in a batch of scenes.

The agents stand in a ring. In round k, each is scored against the one that is k places on, so half
as many rounds as agents meet every pair.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, array_library, float_type, read, read_mask
from jaxrisk._base.barriers import barrier
from jaxrisk._base.compiling import chunk_size, wide_jit
from jaxrisk._states.mixture import Mixture
from jaxrisk._states.object import ObjectState
from jaxrisk._trajectories.scenes.batches import (
    first_steps,
    in_blocks,
    recomputed,
    run_padded,
    with_padded_steps,
)
from jaxrisk._trajectories.scenes.bodies import bodies_of, stacked
from jaxrisk._trajectories.scenes.boxes import checked_sizes
from jaxrisk._trajectories.scenes.ways import apart
from jaxrisk._trajectories.separation.separation import Separation, out_of_reach
from jaxrisk._trajectories.separation.union import log_joint_tail

# As many as `separation` counts.
_WAYS = 2
# A round's arrays then stay in the processor's caches.
_SWEEPS_AT_A_TIME = 2**13


class _Scenes(NamedTuple):
    states: ObjectState  # [..., agents, steps]
    sizes: Any  # [..., agents, 2]


class _Scores(NamedTuple):
    by_step: jax.Array  # [..., steps]
    log_tail: jax.Array  # [...]


def _never_meeting(shape: tuple[int, ...], steps: int) -> _Scores:
    scores = out_of_reach(shape, steps)
    return _Scores(scores.by_step, scores.log_tail)


def _places_of_pairs(agents: int) -> np.ndarray:
    """[agents, agents] Where each pair is among [rounds · agents]; the diagonal is past the end."""
    first, second = np.sort(np.indices((agents, agents)), 0)
    is_nearer_forwards = second - first <= agents // 2
    round_number = np.where(is_nearer_forwards, second - first, agents - (second - first))
    place = (round_number - 1) * agents + np.where(is_nearer_forwards, first, second)
    return np.where(first == second, agents // 2 * agents, place)


def _all_pairs(block: _Scenes) -> _Scores:
    """[scenes, agents, agents, ...] From a block of scenes [scenes, agents, ...]."""
    scenes, agents, steps = block.states.shape
    flat = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1).reshape(-1, *leaf.shape[2:]), block)
    body, is_sound = bodies_of(flat.states, flat.sizes)
    fields = stacked(body)
    twice = jnp.concatenate([fields, fields], -1)
    is_ever_present = body.is_present.any(0)

    def one_round(places_on: jax.Array) -> _Scores:
        shift = places_on * scenes
        others = barrier(jax.lax.dynamic_slice_in_dim(twice, shift, agents * scenes, -1))
        found = apart(fields, others, _WAYS, is_edge=False)
        scores = _Scores(found.by_sweep.T, log_joint_tail(found.least, found.share))
        is_pair = is_ever_present & jnp.roll(is_ever_present, -shift)
        is_sound_pair = is_sound & jnp.roll(is_sound, -shift)
        return jax.tree.map(lambda leaf: checks.nan_unless(is_sound_pair | ~is_pair, leaf), scores)

    by_round = jax.lax.map(recomputed(one_round), np.arange(1, agents // 2 + 1, dtype=np.int32))

    def as_matrix(leaf: jax.Array, diagonal: jax.Array) -> jax.Array:
        by_pair = jnp.concatenate([leaf.reshape(-1, scenes, *leaf.shape[2:]), diagonal])
        return by_pair.swapaxes(0, 1)[:, _places_of_pairs(agents)]

    return jax.tree.map(as_matrix, by_round, _never_meeting((1, scenes), steps))


@wide_jit
def _compiled(scenes: _Scenes) -> _Scores:
    *leading, agents, steps = scenes.states.shape
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(leading) :]), scenes)
    scores = in_blocks(_all_pairs, flat, chunk_size(_SWEEPS_AT_A_TIME) // (agents * steps))
    pairs = (*leading, agents, agents, 1)
    return _Scores(scores.by_step.reshape(*pairs, steps), scores.log_tail.reshape(pairs))


def _read_scenes(states: ObjectState, sizes: Numeric) -> _Scenes:
    if isinstance(states, Mixture):
        raise ValueError(
            "states must be an ObjectState, not a Mixture: put joint futures on a leading axis, "
            "as scenes of their own"
        )
    checks.instance("states", states, ObjectState)
    if len(states.shape) < 2:
        raise ValueError(f"states must have shape [..., agents, steps], not {list(states.shape)}")
    sizes = read("sizes", sizes, (2,))
    leading = checks.common_shape(states=states.shape[:-1], sizes=sizes.shape[:-1])
    shape = (*leading, states.shape[-1])
    if shape != states.shape:
        states = states._broadcast_to(shape)
    sizes = checked_sizes("sizes", sizes, read_mask(states.valid))
    with np.errstate(over="ignore"):
        sizes = sizes.astype(float_type())
    return _Scenes(states._masked(), array_library(sizes).broadcast_to(sizes, (*leading, 2)))


def pairwise_separation(states: ObjectState, sizes: Numeric) -> Separation:
    """The `separation` of all pairs of rectangles in a batch of scenes, with each scored once.

    Each agent takes the place of the ego in the result, and all agents that of the objects. So
    `mode_margin()` has shape [..., agents, agents, 1], is symmetric, and is 1e9 on the diagonal and
    for padding. `margin()` and `total_probability()` are each agent's against all others, with
    shape [..., agents]. There are no masses, and so no `total_risk`.

    The agents' errors persist, and are independent of each other. It has every derivative.

    Args:
        states: The agents' forecasts, with shape [..., agents, steps]. Pad with `valid`: an agent
            that is never valid has no effect, and its size may be anything.
        sizes: Their lengths and widths in metres, with shape [..., agents, 2].
    """
    scenes = _read_scenes(states, sizes)
    *leading, agents, steps = scenes.states.shape
    if agents < 2 or not math.prod(scenes.states.shape):
        scores = _never_meeting((*leading, agents, agents, 1), steps)
    else:
        padded = with_padded_steps((*leading, agents, agents, steps), scenes)
        scenes = scenes._replace(states=scenes.states._padded(-1, padded[-1]))
        scores = run_padded(_compiled, scenes, padded) if leading else _compiled(scenes)
    weights = jax.device_put(np.ones((agents, 1), float_type()))
    return Separation(first_steps(scores.by_step, steps), weights, scores.log_tail, None)

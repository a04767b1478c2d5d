"""The separation of every ego trajectory from every object's, in blocks that bound the memory."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.compiling import chunk_size
from jaxrisk._base.xla import first_largest
from jaxrisk._geometry.base import Shape
from jaxrisk._margin import LARGEST_MARGIN
from jaxrisk._severities.base import Severity
from jaxrisk._trajectories.separation.half_spaces import (
    HalfSpace,
    half_space,
    normal_of,
    search,
    separation_of,
)
from jaxrisk._trajectories.separation.impact import severity_of_contact
from jaxrisk._trajectories.separation.normals import candidate_normals
from jaxrisk._trajectories.separation.table import SweepTable, at_step
from jaxrisk._trajectories.separation.union import added_share, log_joint_tail, search_second
from jaxrisk._trajectories.tracks import Pair, Track

# A block's arrays then stay in the processor's caches, and are long enough to share among its cores.
_SWEEPS_AT_A_TIME = 2**14


class Separated(NamedTuple):
    by_step: jax.Array  # [steps, pairs]
    log_tail: jax.Array  # [pairs] log T of the margin over all steps
    severity: jax.Array  # [pairs] given a contact


def _over_the_horizon(table: SweepTable, steps: jax.Array, numbers: jax.Array) -> jax.Array:
    """log T, from the steps and numbers [3, pairs] of the half-spaces: the nearest, its way out, and the second."""
    sweeps = table.sweeps_at(steps)
    spaces = half_space(sweeps, normal_of(candidate_normals(sweeps), numbers), numbers)
    nearest, across, second = (HalfSpace(*(field[place] for field in spaces)) for place in range(3))
    least = separation_of(sweeps.squared_travel[0], nearest.margin, across.margin)
    return log_joint_tail(
        jnp.where(table.present.any(0), least, LARGEST_MARGIN), added_share(nearest, second)
    )


def separate(shape: Shape, severity: Severity, pair: Pair) -> Separated:
    """For tracks [steps, ...] that broadcast against each other."""
    table = SweepTable.of(shape, pair)
    sweeps = table.every_sweep()
    candidates = candidate_normals(sweeps)
    numbers = search(*jax.lax.stop_gradient((sweeps, candidates)))
    normal = normal_of(candidates, numbers.nearest)
    nearest = half_space(sweeps, normal, numbers.nearest)
    across = half_space(sweeps, normal_of(candidates, numbers.across), numbers.across)
    by_step = separation_of(sweeps.squared_travel, nearest.margin, across.margin)
    by_step = jnp.where(table.present, by_step, LARGEST_MARGIN)

    # Two sweeps decide the margin. They are found without derivatives, and only they are then differentiated.
    first = first_largest(jnp.where(table.present, -by_step, -jnp.inf))
    at_first = at_step(
        first, jax.lax.stop_gradient(jnp.stack([*nearest, *numbers], dtype=by_step.dtype))
    )
    shares, others = search_second(
        *jax.lax.stop_gradient((sweeps, normal)), numbers.nearest, HalfSpace(*at_first[:4])
    )
    second = first_largest(jnp.where(table.present, shares, -1))
    chosen = jnp.stack([*at_first[4:], at_step(second, others.astype(by_step.dtype))]).astype(
        jnp.int32
    )

    found = Separated(
        by_step,
        _over_the_horizon(table, jnp.stack([first, first, second]), chosen),
        severity_of_contact(shape, severity, pair, sweeps, nearest, by_step),
    )
    return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[:-1] + pair.present.shape[1:]), found)


def separate_all(shape: Shape, severity: Severity, tracks: Pair) -> Separated:
    """With leaves [..., egos, objects], from tracks [steps, egos] and [steps, objects]."""
    counts, steps = [len(track.mass) for track in tracks], len(tracks.ego.valid)
    by_ego = counts[0] >= counts[1]
    many, few = tracks if by_ego else tracks[::-1]
    # A loop takes long to compile, so it is not worth a few blocks.
    blocks = math.ceil(steps * math.prod(counts) / chunk_size(_SWEEPS_AT_A_TIME))
    blocks = 1 if blocks <= 4 else min(blocks, max(counts))
    size = math.ceil(max(counts) / blocks)

    def one_block(block: Track) -> Separated:
        pair = (
            jax.tree.map(lambda leaf: leaf[..., None, :], block),
            jax.tree.map(lambda leaf: leaf[..., None], few),
        )
        return separate(shape, severity, Pair(*(pair if by_ego else pair[::-1])))

    def split(leaf: jax.Array) -> jax.Array:
        padded = jnp.pad(leaf, [*[(0, 0)] * (leaf.ndim - 1), (0, -max(counts) % size)], mode="edge")
        return jnp.moveaxis(padded.reshape(*leaf.shape[:-1], -1, size), -2, 0)

    def joined(leaf: jax.Array) -> jax.Array:
        return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)[..., : max(counts)]

    found = (
        one_block(many)
        if blocks == 1
        else jax.tree.map(joined, jax.lax.map(one_block, jax.tree.map(split, many)))
    )
    return jax.tree.map(jnp.matrix_transpose, found) if by_ego else found

"""The separation of every ego trajectory from every object's, in blocks that bound the memory."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.compiling import chunk_size
from jaxrisk._base.xla import first_largest
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.vector import Vector
from jaxrisk._margin import LARGEST_MARGIN
from jaxrisk._severities.base import Severity
from jaxrisk._trajectories.separation.half_spaces import (
    HalfSpace,
    Tags,
    half_space,
    normal_of,
    search,
    separation_of,
)
from jaxrisk._trajectories.separation.impact import severity_of_contact
from jaxrisk._trajectories.separation.normals import candidate_normals
from jaxrisk._trajectories.separation.sweep import Sweep
from jaxrisk._trajectories.separation.table import SweepTable, at_step
from jaxrisk._trajectories.separation.union import added_share, log_joint_tail, search_second
from jaxrisk._trajectories.tracks import Pair, Track

# A block's arrays then stay in the processor's caches, and are long enough to share among its
# cores.
_SWEEPS_AT_A_TIME = 2**14
# A loop takes long to compile, so up to this many blocks are run as one.
_FEW_BLOCKS = 4


class Separated(NamedTuple):
    """The results for some pairs, which may lie on several axes."""

    by_step: jax.Array  # [steps, pairs]
    log_tail: jax.Array  # [pairs] log T of the margin over all steps
    severity: jax.Array  # [pairs] given a contact


class _Deciding(NamedTuple):
    """[3, pairs] The three half-spaces that decide a pair's margin over the horizon.

    They are the nearest of all, the way out across the motion in the same sweep, and the second:
    the one that adds most to the nearest.
    """

    steps: jax.Array
    tags: jax.Array


def separate(shape: Shape, severity: Severity, pair: Pair) -> Separated:
    """For tracks [steps, ...] that broadcast against each other."""
    table = SweepTable.of(shape, pair)
    sweeps = table.every_sweep()
    candidates = candidate_normals(sweeps)
    tags = search(*jax.lax.stop_gradient((sweeps, candidates)))

    normal = normal_of(candidates, tags.nearest)
    nearest = half_space(sweeps, normal, tags.nearest)
    across = half_space(sweeps, normal_of(candidates, tags.across), tags.across)
    by_step = separation_of(sweeps.squared_travel, nearest.margin, across.margin)
    by_step = jnp.where(table.present, by_step, LARGEST_MARGIN)

    deciding = _find_deciding(table.present, sweeps, normal, nearest, tags, by_step)
    separated = Separated(
        by_step=by_step,
        log_tail=_log_tail_over_horizon(table, deciding),
        severity=severity_of_contact(shape, severity, pair, sweeps, nearest, by_step),
    )
    pair_axes = pair.present.shape[1:]
    return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[:-1] + pair_axes), separated)


def _find_deciding(
    present: jax.Array,
    sweeps: Sweep,
    normal: Vector,
    nearest: HalfSpace,
    tags: Tags,
    by_step: jax.Array,
) -> _Deciding:
    """From the results for each sweep's best normal [steps, pairs], without derivatives."""
    dtype = by_step.dtype
    first_step = first_largest(jnp.where(present, -by_step, -jnp.inf))
    # As floats, the tags are read in one operation with the half-space.
    stacked = jax.lax.stop_gradient(jnp.stack([*nearest, *tags], dtype=dtype))
    at_first_step = at_step(first_step, stacked)
    first = HalfSpace(*at_first_step[: len(nearest)])
    first_tags = Tags(*at_first_step[len(nearest) :])

    additions = search_second(*jax.lax.stop_gradient((sweeps, normal)), tags.nearest, first)
    second_step = first_largest(jnp.where(present, additions.share, -1))
    second_tag = at_step(second_step, additions.tag.astype(dtype))

    return _Deciding(
        steps=jnp.stack([first_step, first_step, second_step]),
        tags=jnp.stack([first_tags.nearest, first_tags.across, second_tag]).astype(jnp.int32),
    )


def _log_tail_over_horizon(table: SweepTable, deciding: _Deciding) -> jax.Array:
    """[pairs] log T of the margin. Only the sweeps that decide it are differentiated."""
    sweeps = table.sweeps_at(deciding.steps)
    normals = normal_of(candidate_normals(sweeps), deciding.tags)
    spaces = half_space(sweeps, normals, deciding.tags)
    nearest = jax.tree.map(lambda field: field[0], spaces)
    across = jax.tree.map(lambda field: field[1], spaces)
    second = jax.tree.map(lambda field: field[2], spaces)

    least = separation_of(sweeps.squared_travel[0], nearest.margin, across.margin)
    least = jnp.where(table.present.any(0), least, LARGEST_MARGIN)
    return log_joint_tail(least, added_share(nearest, second))


def separate_all(shape: Shape, severity: Severity, tracks: Pair) -> Separated:
    """With leaves [..., egos, objects], from tracks [steps, egos] and [steps, objects].

    The side with more trajectories is cut into blocks, and lies on the last axis meanwhile.
    """
    has_more_egos = len(tracks.ego.mass) >= len(tracks.obj.mass)
    many = tracks.ego if has_more_egos else tracks.obj
    few = tracks.obj if has_more_egos else tracks.ego

    def one_block(block: Track) -> Separated:
        """With leaves [..., few, block]."""
        columns = jax.tree.map(lambda leaf: leaf[..., None, :], block)
        rows = jax.tree.map(lambda leaf: leaf[..., None], few)
        pair = Pair(columns, rows) if has_more_egos else Pair(rows, columns)
        return separate(shape, severity, pair)

    steps, count = many.valid.shape
    sweep_count = steps * count * len(few.mass)
    blocks = math.ceil(sweep_count / chunk_size(_SWEEPS_AT_A_TIME))
    if blocks <= _FEW_BLOCKS or count == 1:
        separated = one_block(many)
    else:
        size = math.ceil(count / blocks)
        by_block = jax.lax.map(one_block, jax.tree.map(lambda leaf: _split(leaf, size), many))
        separated = jax.tree.map(lambda leaf: _joined(leaf, count), by_block)
    return jax.tree.map(jnp.matrix_transpose, separated) if has_more_egos else separated


def _split(leaf: jax.Array, size: int) -> jax.Array:
    """[blocks, ..., size] From [..., count]. The last trajectory is repeated to fill its block."""
    *axes, count = leaf.shape
    widths = [(0, 0)] * len(axes) + [(0, -count % size)]
    padded = jnp.pad(leaf, widths, mode="edge")
    return jnp.moveaxis(padded.reshape(*axes, -1, size), -2, 0)


def _joined(leaf: jax.Array, count: int) -> jax.Array:
    """[..., count] From [blocks, ..., size], without the padding."""
    padded = jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)
    return padded[..., :count]

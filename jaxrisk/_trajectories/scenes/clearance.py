"""The signed metres between two boxes."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, Real, float_type, read_mask
from jaxrisk._base.barriers import barrier
from jaxrisk._base.compiling import chunk_size, usual_promotion, wide_jit
from jaxrisk._base.padding import indexed
from jaxrisk._margin import LARGEST_MARGIN
from jaxrisk._trajectories.scenes.batches import (
    first_steps,
    in_blocks,
    in_long_rows,
    run_padded,
    with_last_step_repeated,
    with_padded_steps,
)
from jaxrisk._trajectories.scenes.boxes import (
    Boxes,
    BoxTrack,
    Given,
    Sweep,
    box_track_of,
    offset_between,
    step_before,
    with_leading,
)
from jaxrisk._trajectories.scenes.polygon import Side, gap_to

# Inside a contact, the depth across the motion takes over from about this many metres of depth,
_DEEP = 0.3
# and from about this many metres of relative motion for each step.
_PASSING = 0.05
# A gradient is taken for so many entries at a time.
_ENTRIES_AT_A_TIME = 2**16


class _Pairs(NamedTuple):
    first: Boxes
    second: Boxes
    valid: Any


def _shape_of(pairs: _Pairs) -> tuple[int, ...]:
    rank = pairs.first.pose.ndim - 1
    return np.broadcast_shapes(*(leaf.shape[:rank] for leaf in jax.tree.leaves(pairs)))


def _way_out(distance: jax.Array, across: jax.Array, travel: Real) -> jax.Array:
    """While one box passes through the other, its least depth can be the same from step to step.

    The way out is then across their motion, so that depth gets a share.
    """
    depth = jnp.minimum(distance, 0)
    by_depth = depth**2 / (depth**2 + _DEEP**2)
    by_travel = travel**2 / (travel**2 + _PASSING**2)
    return distance + by_depth * by_travel * (across - distance)


def _gap_in_sweep(first: Sweep, second: Sweep) -> jax.Array:
    motion = Side.along(second.motion.plus(first.motion, -1))
    gap = gap_to(offset_between(first, second), first.sides + second.sides, motion)
    swing = first.swing + second.swing
    return _way_out(gap.distance - swing, gap.across_motion - swing, 2 * motion.half)


def _entry_by_entry(swept: bool, tracks: list[BoxTrack], valid: Any, follows: Any) -> jax.Array:
    if swept:
        metres = _gap_in_sweep(*(track.sweeps(follows) for track in tracks))
        return finished(metres, [track.is_sound_all_along(follows) for track in tracks], valid)
    first, second = (track.standing for track in tracks)
    metres = gap_to(offset_between(first, second), first.sides + second.sides).distance
    return finished(metres, [track.is_sound for track in tracks], valid)


def _gaps(pairs: _Pairs, swept: bool) -> jax.Array:
    valid = pairs.valid
    tracks = [box_track_of(pairs.first, valid), box_track_of(pairs.second, valid)]
    follows = None if valid is None else step_before(valid)
    shape = _shape_of(pairs)
    metres = _entry_by_entry(swept, *in_long_rows((tracks, valid, follows), shape))
    return barrier(metres).reshape(shape)


def finished(metres: jax.Array, verdicts: list[jax.Array], valid: jax.Array | None) -> jax.Array:
    """NaN where a valid entry has read bad input, and the largest number where it is not valid."""
    for is_sound in verdicts:
        metres = checks.nan_unless(is_sound if valid is None else is_sound | ~valid, metres)
    return metres if valid is None else jnp.where(valid, metres, LARGEST_MARGIN)


def _gaps_in_blocks(pairs: _Pairs, swept: bool) -> jax.Array:
    """Along the longest of the leading axes."""
    shape = _shape_of(pairs)
    axis = int(np.argmax(shape[:-1]))
    moved = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, axis, 0), pairs)
    most_rows = chunk_size(_ENTRIES_AT_A_TIME) * shape[axis] // math.prod(shape)
    return jnp.moveaxis(in_blocks(functools.partial(_gaps, swept=swept), moved, most_rows), 0, axis)


# The values take one loop and no memory. Their gradient would keep dozens of such arrays.
_gaps_in_one_loop = jax.custom_jvp(_gaps, nondiff_argnums=(1,))


@_gaps_in_one_loop.defjvp
@usual_promotion()
def _with_tangents(swept: bool, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return jax.jvp(functools.partial(_gaps_in_blocks, swept=swept), primals, tangents)


@functools.partial(wide_jit, static_argnums=0)
def _compiled(swept: bool, pairs: _Pairs) -> jax.Array:
    return _gaps_in_one_loop(pairs, swept)


def result_shape(valid: Any, *given: Given) -> tuple[int, ...]:
    shapes = {name: shape for each in given for name, shape in each.shapes.items()}
    return checks.common_shape_with_mask(valid, **shapes)


def clearance(
    poses: Numeric,
    sizes: Numeric,
    other_poses: Numeric,
    other_sizes: Numeric,
    *,
    valid: Numeric | None = None,
    swept: bool = True,
) -> jax.Array:
    """The signed metres between two boxes, with shape [..., steps]. It is negative inside.

    All leading axes broadcast. So `poses[:, None]` of candidates, against the `other_poses` of
    road users, gives [candidates, road users, steps]. It has every derivative, in the sizes too,
    and from inside a contact its gradient leads out.

    Args:
        poses: The x and y of one box's centre in metres, and its heading in radians, with shape
            [..., steps, 3].
        sizes: Its length and width in metres, with shape [..., 2]. They may be zero.
        other_poses: The same for the other box. One that stands may have a single step.
        other_sizes: Its length and width.
        valid: A mask that broadcasts to [..., steps]. An entry that is False gives 1e9, and nothing
            is swept to or from it. Poses and sizes that only such entries read may hold NaN.
        swept: Whether entry k is the least gap on the way from step k − 1 to step k, or only that
            at step k. A sweep is never too bold. Outside a contact it is too safe by at most what
            the corners turn in that step; inside, it passes into the depth across the motion.
            Without it the gap is exact, and inside a contact it is the depth.
    """
    checks.instance("swept", swept, bool, np.bool_)
    first = Given.of(poses, sizes)
    second = Given.of(other_poses, other_sizes, "other_")
    valid = read_mask(valid)
    shape = result_shape(valid, first, second)
    # There is always an axis of rows to pad.
    rank = max(len(shape), 2)
    valid = None if valid is None else with_leading(valid, rank)
    pairs = _Pairs(first.checked(valid, rank), second.checked(valid, rank), valid)
    if 0 in shape:
        return jnp.zeros(shape, float_type())
    kernel = functools.partial(_compiled, bool(swept))
    padded = with_padded_steps((1,) * (rank - len(shape)) + shape, pairs)
    metres = run_padded(kernel, with_last_step_repeated(pairs, padded), padded)
    metres = first_steps(metres, shape[-1])
    return metres if len(shape) == rank else indexed(metres, (0,))

"""The signed metres from boxes to a map's edges.

That is the least gap to any segment, which is negative for one that crosses the box. A box can also
lie off the road and touch none, so the depth of each corner that is off the road counts too.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.barriers import barrier, transpose_barrier
from jaxrisk._base.compiling import chunk_size
from jaxrisk._base.xla import unrolled_max
from jaxrisk._geometry.vector import Vector
from jaxrisk._margin import FARTHEST, LARGEST_MARGIN
from jaxrisk._trajectories.scenes.batches import in_blocks
from jaxrisk._trajectories.scenes.boxes import Boxes, box_track_of, step_before
from jaxrisk._trajectories.scenes.choices import least_of
from jaxrisk._trajectories.scenes.clearance import finished
from jaxrisk._trajectories.scenes.edges.depth import Outline, SweptBox
from jaxrisk._trajectories.scenes.edges.search import Queries, Rule, search
from jaxrisk._trajectories.scenes.edges.segments import Layout, Segment
from jaxrisk._trajectories.scenes.polygon import Side

# So many boxes are sorted together. The more they are, the smaller is a block of neighbours.
_BOXES_AT_A_TIME = 2**14


class Drives(NamedTuple):
    boxes: Boxes
    valid: Any


class _Box(NamedTuple):
    swept: SweptBox
    outline: Outline


def _measure(box: _Box, segment: Segment) -> tuple[jax.Array, jax.Array]:
    return box.swept.gap_to(segment).distance[None], box.outline.squared_distances(segment)


def _reach(box: _Box, least: tuple[jax.Array, ...]) -> jax.Array:
    """No segment that is further than each corner's nearest can be nearest to the box."""
    _, squared = least
    return jnp.sqrt(unrolled_max(squared))


def centre_on_map(layout: Layout, placed: Any) -> Vector:
    """Of anything with a `centre` and a `remainder`."""
    centre = layout.from_origin(placed.centre, placed.remainder)
    return jax.tree.map(lambda each: jnp.clip(each, -FARTHEST, FARTHEST), centre)


def _gaps_of_block(layout: Layout, swept: bool, drives: Drives) -> jax.Array:
    valid = drives.valid
    track = box_track_of(drives.boxes, valid)
    # Nothing bad may reach the search, where a box shares its block with others.
    is_present = track.is_sound if valid is None else track.is_sound & valid
    follows = step_before(is_present)
    sweep = track.sweeps(follows) if swept else track.standing
    end = track.standing
    motion = Side.along(sweep.motion) if swept else None
    box = _Box(
        swept=SweptBox(centre_on_map(layout, sweep), sweep.sides, motion),
        outline=Outline(centre_on_map(layout, end), end.axis, end.half_length, end.half_width),
    )
    queries = Queries(box, box.swept.extent(sweep.swing), is_present)
    (nearest,), by_point = search(layout, Rule(_measure, _reach), queries)

    depth = box.outline.depths(layout.segments_at(by_point))
    off_road = barrier(least_of(jnp.where(depth.is_off, -depth.metres, LARGEST_MARGIN)))
    if swept:
        before = jnp.where(follows, step_before(off_road), off_road)
        off_road = least_of([off_road, before])
    crossing = box.swept.depth_across(layout.segments_at(nearest))
    to_nearest = transpose_barrier(-crossing.metres - sweep.swing)
    metres = least_of([to_nearest, off_road])
    was_valid = None if valid is None else step_before(valid)
    is_sound = track.is_sound_all_along(was_valid) if swept else track.is_sound
    return finished(metres, [is_sound], valid)


def gaps(swept: bool, layout: Layout, drives: Drives) -> jax.Array:
    """[..., steps] For one map."""
    rank = drives.boxes.pose.ndim - 1
    shape = np.broadcast_shapes(*(leaf.shape[:rank] for leaf in jax.tree.leaves(drives)))
    *leading, steps = shape

    def as_rows(leaf: jax.Array) -> jax.Array:
        trailing = leaf.shape[rank:]
        whole = jnp.broadcast_to(leaf, shape + trailing)
        return whole.reshape(math.prod(leading), steps, *trailing)

    of_block = functools.partial(_gaps_of_block, layout, swept)
    most_rows = chunk_size(_BOXES_AT_A_TIME) // steps
    return in_blocks(of_block, jax.tree.map(as_rows, drives), most_rows).reshape(shape)

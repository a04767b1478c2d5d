"""For each of many bodies, the segments of a map for which some measures are least.

The bodies are sorted along Hilbert's curve and cut into blocks, so that those of a block are near
each other. A block visits the groups of segments from the nearest on, and measures all its bodies
against all segments of each. It stops where the next group is too far to matter to any of them. So
the result is exact, and the time hardly depends on the size of the map.

Nothing here is differentiated.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.arrays import PyTree
from jaxrisk._base.barriers import barrier
from jaxrisk._base.compiling import chunk_size
from jaxrisk._base.xla import like_each_of, tag_of, tagged, unrolled_min
from jaxrisk._margin import FARTHEST
from jaxrisk._trajectories.scenes.batches import kept
from jaxrisk._trajectories.scenes.edges.hilbert import place_on_curve
from jaxrisk._trajectories.scenes.edges.segments import GROUP_SIZE, Extent, Layout, Segment

# A measure that is this large or more finds no segment, and its index is then `NONE`.
UNMEASURED = 1e30
NONE = -1
_BLOCK_SIZE = 32
# So many blocks make their visits together, which shares out the fixed cost of one.
_BLOCKS_AT_A_TIME = 16
_SEGMENT_BITS = 3
_KEY_BITS = 31
_NO_KEY = 2**_KEY_BITS - 1
# In metres. The search takes each segment to lie so much further to its free side. Of the two faces
# of a wall with no thickness, a body then finds the one that faces it.
_SHIFT = 2e-3
# In metres: more than that shift, and than rounding.
_SLACK = 0.01

# Arrays [measures, ...], of which XLA computes each in a loop of its own.
_Measures: TypeAlias = tuple[jax.Array, ...]


class Rule(NamedTuple):
    """Both functions get the bodies as arrays [blocks, block size].

    Attributes:
        measure: `measure(bodies, segments)` gives a tuple of arrays [measures, group size, blocks,
            block size], for segments [group size, blocks, 1].
        reach: `reach(bodies, least)` gives the metres from each body beyond which no segment
            matters, where `least` is the tuple of the least measures so far.
    """

    measure: Callable[[PyTree, Segment], _Measures]
    reach: Callable[[PyTree, _Measures], jax.Array]


class Queries(NamedTuple):
    """With leaves of any one shape."""

    bodies: PyTree
    extent: Extent
    is_present: jax.Array


class _Visit(NamedTuple):
    key: jax.Array  # [blocks] of the group that is visited next
    is_another_due: jax.Array
    least: _Measures  # each is tagged with its segment's place in the group
    groups: _Measures  # in which those were found


def _with_tags(values: jax.Array, tags: jax.Array | np.ndarray, bits: int) -> jax.Array:
    # A zero would become a subnormal number, and be flushed together with its tag.
    return barrier(tagged(values + 1e-20, tags, bits))


def _keys(layout: Layout, queries: Queries, group_bits: int) -> jax.Array:
    """[groups, blocks] The bits of a group's squared distance, with its index in the lowest.

    Positive floats are in the order of their bits, so the keys are too, and no two are equal.
    """

    def of_those_present(values: jax.Array, otherwise: float) -> jax.Array:
        return jnp.where(queries.is_present, values, otherwise)

    low = jax.tree.map(lambda each: of_those_present(each, FARTHEST).min(1), queries.extent.low)
    high = jax.tree.map(lambda each: of_those_present(each, -FARTHEST).max(1), queries.extent.high)
    groups = jax.tree.map(lambda each: each[:, None], layout.extents)
    squared = groups.squared_distance(Extent(low, high)).astype(jnp.float32)
    index = jax.lax.broadcasted_iota(jnp.int32, squared.shape, 0)
    return jax.lax.bitcast_convert_type(_with_tags(squared, index, group_bits), jnp.int32)


def _search_blocks(layout: Layout, rule: Rule, queries: Queries) -> tuple[_Measures, _Measures]:
    """The least measures, and the groups in which they were found."""
    group_bits = (layout.boxes.shape[1] - 1).bit_length()
    keys = _keys(layout, queries, group_bits)
    places = np.arange(GROUP_SIZE, dtype=np.int32)[:, None, None]

    def least_in(group: jax.Array) -> _Measures:
        segments = layout.segments_at(GROUP_SIZE * group[:, None] + places)
        shifted = segments.centre.plus(segments.side.axis.left(), _SHIFT)
        segments = segments._replace(centre=jax.tree.map(barrier, shifted))
        measures = rule.measure(queries.bodies, segments)
        with_places = (_with_tags(each, places, _SEGMENT_BITS) for each in measures)
        return tuple(barrier(unrolled_min(jnp.unstack(each, axis=1))) for each in with_places)

    def one_visit(visit: _Visit) -> _Visit:
        group = visit.key % 2**group_bits
        found = least_in(group)
        least = jax.tree.map(lambda new, old: jnp.where(new < old, new, old), found, visit.least)
        groups = jax.tree.map(
            lambda new, old, before: jnp.where(new < old, group[:, None], before),
            *(found, visit.least, visit.groups),
        )
        key = jnp.where(keys > visit.key, keys, _NO_KEY).min(0)
        squared = jax.lax.bitcast_convert_type(key >> group_bits << group_bits, jnp.float32)
        reach = jnp.maximum(rule.reach(queries.bodies, least), 0) + _SLACK
        matters = queries.is_present & (squared[:, None] < reach**2)
        return _Visit(key, (matters & (key < _NO_KEY)[:, None]).any(), least, groups)

    first_key = keys.min(0)
    shapes = jax.eval_shape(least_in, first_key)
    start = _Visit(
        key=first_key,
        is_another_due=jnp.ones((), bool),
        least=tuple(jnp.full(each.shape, UNMEASURED / 2, each.dtype) for each in shapes),
        groups=tuple(jnp.full(each.shape, NONE, jnp.int32) for each in shapes),
    )
    end = jax.lax.while_loop(
        lambda visit: visit.is_another_due, one_visit, like_each_of(start, layout, queries)
    )
    return end.least, end.groups


def _order_along_curve(queries: Queries) -> jax.Array:
    count = queries.is_present.size
    index_bits = (count - 1).bit_length()
    low, high = queries.extent
    place = place_on_curve(
        (low.x + high.x).ravel(),
        (low.y + high.y).ravel(),
        queries.is_present.ravel(),
        (_KEY_BITS - index_bits) // 2,
        jnp,
    )
    # With the index in the key, XLA sorts plain numbers, several times sooner than pairs.
    keys = place << index_bits | jnp.arange(count, dtype=jnp.int32)
    return jax.lax.sort(keys, is_stable=False) % 2**index_bits


@jax.named_scope("search_segments")
def search(layout: Layout, rule: Rule, queries: Queries) -> _Measures:
    """The index of the segment for which each measure is least, or `NONE`."""
    layout, queries = jax.lax.stop_gradient((layout, queries))
    shape = np.broadcast_shapes(*(leaf.shape for leaf in jax.tree.leaves(queries)))
    queries = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), queries)
    order = _order_along_curve(queries)

    count = len(order)
    blocks = -(-count // _BLOCK_SIZE)
    rounds = -(-blocks // chunk_size(_BLOCKS_AT_A_TIME))
    blocks = -(-blocks // rounds)
    padded = jnp.pad(order, (0, rounds * blocks * _BLOCK_SIZE - count), mode="edge")
    leaves, structure = jax.tree.flatten(queries)
    fields = barrier(jnp.stack([leaf.ravel() for leaf in leaves], -1))

    def one_round(index: jax.Array) -> tuple[_Measures, _Measures]:
        rows = fields.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        columns = jnp.unstack(barrier(jnp.moveaxis(barrier(rows), -1, 0)))
        some = jax.tree.unflatten(structure, columns)
        return _search_blocks(layout, rule, some._replace(is_present=some.is_present > 0))

    least, groups = jax.lax.map(one_round, padded.reshape(rounds, blocks, _BLOCK_SIZE))
    place = jnp.zeros_like(order).at[order].set(jnp.arange(count, dtype=order.dtype))

    def indices(least: jax.Array, groups: jax.Array) -> jax.Array:
        in_group = tag_of(least, _SEGMENT_BITS).astype(jnp.int32)
        index = jnp.where(groups == NONE, NONE, GROUP_SIZE * groups + in_group)
        in_order = index.swapaxes(0, 1).reshape(-1, len(padded))
        return in_order.at[:, place].get(mode="promise_in_bounds").reshape(-1, *shape)

    return kept(tuple(map(indices, least, groups)))

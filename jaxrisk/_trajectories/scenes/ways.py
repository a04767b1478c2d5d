"""From the half-spaces of all sweeps to one margin, by a few ways into contact.

The nearest half-space is the first way. Each further one is that which adds most to those before
it. With Q as the normal tail and β as their margins,

    probability = Σ Q(β) · the least part of it that an earlier way leaves uncovered

`separation/union` has both factors. The ways are found without derivatives, and only they are
differentiated.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.barriers import barrier
from jaxrisk._base.compiling import usual_promotion
from jaxrisk._base.xla import first_largest, summed, tag_of, tagged, unrolled_max, unrolled_min
from jaxrisk._trajectories.scenes.batches import in_one_array, kept
from jaxrisk._trajectories.scenes.bodies import unstacked
from jaxrisk._trajectories.scenes.choices import least_of
from jaxrisk._trajectories.scenes.margins import CONDITIONS, HalfSpaces, half_spaces
from jaxrisk._trajectories.separation.table import at_step
from jaxrisk._trajectories.separation.union import beside_first, tail_ratio, uncovered_part

_CONDITION_BITS = 3


class Apart(NamedTuple):
    by_sweep: jax.Array  # [sweeps, pairs]
    least: jax.Array  # [pairs]
    share: jax.Array  # [pairs] what the further ways add, over the first's probability


class _Way(NamedTuple):
    """[..., pairs] Which half-space it is."""

    sweep: jax.Array
    condition: jax.Array


class _Search(NamedTuple):
    way: _Way  # the last that was found
    uncovered: jax.Array  # [conditions, sweeps, pairs] the part of each that no earlier way covers


def _largest(values: jax.Array) -> _Way:
    """Among [conditions, sweeps, pairs]."""
    conditions = np.arange(CONDITIONS, dtype=np.int32)[:, None, None]
    # A zero would become a subnormal number, and be flushed together with its tag.
    by_sweep = barrier(unrolled_max(barrier(tagged(values + 1e-20, conditions, _CONDITION_BITS))))
    sweep = first_largest(by_sweep)
    return _Way(sweep, tag_of(at_step(sweep, by_sweep), _CONDITION_BITS).astype(jnp.int32))


def _spaces_of(spaces: HalfSpaces, way: _Way) -> HalfSpaces:
    """[..., pairs] From those of all conditions and sweeps."""
    pairs = np.arange(spaces.margin.shape[-1], dtype=np.int32)
    margin, *direction = barrier(in_one_array(spaces)[:, way.condition, way.sweep, pairs])
    return HalfSpaces(margin, tuple(direction))


def _find_ways(spaces: HalfSpaces, count: int) -> _Way:
    """[count, pairs]"""
    spaces = jax.lax.stop_gradient(spaces)
    first = _largest(-spaces.margin)
    least = barrier(barrier(unrolled_min(spaces.margin)).min(0))
    margins = beside_first(least, spaces.margin)
    ratios = tail_ratio(jnp.maximum(least, 0), margins)

    def next_way(search: _Search, _: None) -> tuple[_Search, _Way]:
        cover = _spaces_of(spaces, search.way)
        part = uncovered_part(beside_first(least, cover.margin), margins, spaces.cos_with(cover))
        uncovered = jnp.minimum(search.uncovered, part)
        way = _largest(ratios * uncovered)
        return _Search(way, uncovered), way

    start = _Search(first, jnp.ones_like(margins))
    if count == 2:
        # Outside a loop, XLA need not keep every direction in memory.
        _, second = next_way(start, None)
        return jax.tree.map(lambda *both: jnp.stack(both), first, second)
    _, further = jax.lax.scan(next_way, start, length=count - 1)
    return jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), first, further)


def _share_of_further(ways: HalfSpaces) -> jax.Array:
    """[pairs] From the half-spaces [ways, pairs]."""
    count = len(ways.margin)
    margins = beside_first(ways.margin[0], ways.margin)
    covers = jax.tree.map(lambda leaf: leaf[:, None], ways)
    parts = uncovered_part(margins[:, None], margins, ways.cos_with(covers))
    is_earlier = np.arange(count)[:, None] < np.arange(count)
    uncovered = least_of(jnp.where(is_earlier[..., None], parts, 1))
    return sum((tail_ratio(margins[0], margins) * uncovered)[1:], jnp.zeros(()))


def _apart(spaces: HalfSpaces, ways: HalfSpaces) -> Apart:
    return Apart(barrier(least_of(spaces.margin)), ways.margin[0], _share_of_further(ways))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def apart(first: jax.Array, second: jax.Array, count: int, is_edge: bool) -> Apart:
    """For two `stacked` bodies [fields, sweeps, pairs], by so many ways."""
    spaces = half_spaces(unstacked(first), unstacked(second), is_edge=is_edge)
    return _apart(spaces, _spaces_of(spaces, _find_ways(spaces, count)))


@apart.defjvp
@usual_promotion()
def _with_tangents(count: int, is_edge: bool, primals: Any, tangents: Any) -> tuple[Apart, Apart]:
    """The ways are computed again from their own sweeps, so that no other is differentiated."""

    def by_their_own_sweeps(*bodies: jax.Array) -> Apart:
        spaces = half_spaces(*map(unstacked, bodies), is_edge=is_edge)
        found: _Way = kept(_find_ways(spaces, count))
        there = [unstacked(at_step(found.sweep, body)) for body in bodies]
        is_way = found.condition == np.arange(CONDITIONS)[:, None, None]
        by_condition = in_one_array(half_spaces(*there, is_edge=is_edge))
        margin, *direction = summed(jnp.where(is_way, by_condition, 0), 1)
        return _apart(spaces, HalfSpaces(margin, tuple(direction)))

    return jax.jvp(by_their_own_sweeps, primals, tangents)

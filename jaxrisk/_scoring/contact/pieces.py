"""Sweeping a chunk of pairs, piece by piece, and the same backwards for the gradient."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.xla import like_each_of, matmul, stored, summed, unrolled_sum
from jaxrisk._geometry.base import FARTHEST_LIMIT, Shape
from jaxrisk._geometry.encounter import Sizes
from jaxrisk._scoring.contact.aim import Aim, piece_capacity
from jaxrisk._scoring.contact.impact import piece_risk
from jaxrisk._scoring.contact.lines import Lines, Piece, Run, Union, extended, place_lines
from jaxrisk._scoring.contact.motion import Moment, Pair
from jaxrisk._severities.base import Severity


class _Fixed(NamedTuple):
    """What is not differentiated."""

    sizes: Sizes
    lines: Lines
    near: jax.Array  # [pieces, pairs]
    pieces: jax.Array  # [pairs] how many there are


class _Moving(NamedTuple):
    ends: tuple[Moment, Moment]  # [pieces, pairs]
    reduced_mass: jax.Array
    severity: Severity | None


def _taken(tree: Any, index: jax.Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _limits(shape: Shape, fixed: _Fixed, piece: Piece, index: jax.Array) -> jax.Array:
    limits = shape.swept_limits(fixed.sizes, piece.start_placing, piece.end_placing, stored(fixed.near[index])[:, None])
    return jnp.where((index < fixed.pieces)[:, None], limits, FARTHEST_LIMIT)


def _added(shape: Shape, fixed: _Fixed, moving: _Moving, piece: Piece, union: Union, limits: jax.Array) -> Any:
    """The new union, and [the probability and perhaps the risk, pairs]."""
    lines, (union, added) = fixed.lines, extended(union, limits)
    found = [matmul(stored(lines.weight * unrolled_sum(added.mass)), jnp.ones_like(lines.quantile))]
    if moving.severity is not None:
        found.append(piece_risk(shape, moving.severity, fixed.sizes, moving.reduced_mass[:, None], lines, piece, added))
    return union, jnp.stack(found)


def _forward(shape: Shape, fixed: _Fixed, moving: _Moving, *, keep: bool) -> tuple[jax.Array, Any]:
    """[pieces, the probability and perhaps the risk, pairs], and the union and the limits that each piece met."""
    capacity = len(fixed.near)
    both = jnp.zeros((2, *fixed.lines.z.shape), fixed.near.dtype)

    empty = Union(Run(both, both), Run(both, both))

    def one_piece(index: jax.Array, carry: Any) -> Any:
        union, *tables = carry
        piece = Piece.between(_taken(moving.ends, index), fixed.lines)
        limits = _limits(shape, fixed, piece, index)
        new, found = _added(shape, fixed, moving, piece, union, limits)
        return new, *jax.tree.map(
            lambda table, row: table.at[index].set(row), tables, [found, (union, limits) if keep else None]
        )

    row = both[: 1 + (moving.severity is not None), :, 0], (empty, both) if keep else None
    tables = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape), leaf.dtype), row)
    start = like_each_of((empty, *tables), fixed, moving)
    return jax.lax.fori_loop(jnp.int32(0), fixed.pieces.max(), one_piece, start)[1:]


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _swept(shape: Shape, fixed: _Fixed, moving: _Moving) -> jax.Array:
    return _forward(shape, fixed, moving, keep=False)[0]


def _swept_for_gradient(shape: Shape, fixed: _Fixed, moving: _Moving) -> tuple[jax.Array, Any]:
    found, kept = _forward(shape, fixed, moving, keep=True)
    return found, (fixed, moving, kept)


def _backward(shape: Shape, saved: Any, pull: jax.Array) -> tuple[None, _Moving]:
    fixed, moving, kept = saved
    last = fixed.pieces.max() - 1

    def one_piece(back: jax.Array, carry: Any) -> Any:
        index, (by_union, total) = last - back, carry
        union, limits = jax.tree.map(stored, _taken(kept, index))

        def again(union: Union, moving: _Moving) -> Any:
            piece = Piece.between(moving.ends, fixed.lines)
            placings, near = (piece.start_placing, piece.end_placing), stored(fixed.near[index])[:, None]
            grips = shape.limit_grips(fixed.sizes, *placings, near, limits)
            return _added(shape, fixed, moving, piece, union, piece.with_slope(limits, grips, fixed.lines, limits))

        pull_back = jax.vjp(again, union, moving._replace(ends=_taken(moving.ends, index)))[1]
        by_union, own = pull_back((by_union, pull[index]))
        ends = jax.tree.map(lambda table, row: table.at[index].set(row), total.ends, own.ends)
        return by_union, _Moving(ends, *jax.tree.map(jnp.add, total[1:], own[1:]))

    start = like_each_of(jax.tree.map(jnp.zeros_like, (_taken(kept, last)[0], moving)), pull)
    return None, jax.lax.fori_loop(jnp.int32(0), last + 1, one_piece, start)[1]


_swept.defvjp(_swept_for_gradient, _backward)


def _pieces(aim: Aim, start: Moment, end: Moment) -> tuple[jax.Array, Moment, Moment, jax.Array]:
    """[pieces, pairs] Each piece's sweep, or one past the last for a spare place; its two ends; and its `near`."""
    last = jnp.cumsum(aim.pieces, 0)
    place = jnp.arange(piece_capacity(len(last)), dtype=last.dtype)[:, None]
    sweep = summed((last[:, None] <= place).astype(last.dtype), 0).astype(jnp.int32)
    leaves, structure = jax.tree.flatten((start, end, last, aim.pieces, aim.near))
    taken = jnp.take_along_axis(jnp.stack(leaves, -1), sweep[..., None], 0, mode="clip")
    start, end, last, count, near = jax.tree.unflatten(structure, jnp.unstack(taken, axis=-1))
    early, late = (jnp.clip(1 + (place + edge - last) / jnp.maximum(count, 1), 0, 1) for edge in (0, 1))
    return (
        sweep,
        start.towards(end, jax.lax.stop_gradient(early)),
        start.towards(end, jax.lax.stop_gradient(late)),
        near,
    )


def first_contact_sums(
    shape: Shape, count: int, severity: Severity | None, pair: Pair, start: Moment, end: Moment, aim: Aim
) -> jax.Array:
    """[the probability and, given a severity, the risk; steps; pairs] From `count` lines."""
    lines, (steps, pairs) = place_lines(aim, count), aim.pieces.shape
    sweep, start, end, near = _pieces(aim, start, end)
    sizes = Sizes(*(size[:, None] for size in pair.sizes))
    fixed = _Fixed(sizes, lines, near, summed(aim.pieces, 0).astype(jnp.int32))
    by_piece = _swept(shape, jax.lax.stop_gradient(fixed), _Moving((start, end), pair.reduced_mass, severity))
    sums = jnp.zeros_like(by_piece, shape=(steps, pairs, by_piece.shape[1]))
    sums = jnp.moveaxis(sums.at[sweep, jnp.arange(pairs)].add(by_piece.swapaxes(1, 2), mode="drop"), -1, 0)
    # The weights add up to 1 only roughly. The likelier the contact, the more of that error is taken out.
    weight = matmul(lines.weight, jnp.ones_like(lines.quantile))
    return sums / (1 + (weight - 1) * summed(sums[0], 0) / weight)

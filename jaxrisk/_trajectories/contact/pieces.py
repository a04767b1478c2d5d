"""Sweeping a chunk of pairs through time, piece by piece, and the same backwards for the gradient.

    forwards:   limits_k = the shape's interval on each line;  (union_k, added_k) = extended(union_k−1, limits_k)
    backwards:  the same step under `jax.vjp`, from the last piece to the first, with union_k−1 and limits_k from a tape

The number of pieces depends on the data, so JAX cannot reverse the loop itself. The limits are not traced either: the
shape says how each moves with the two poses, as a `Sensitivity`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxrisk._base.arrays import PyTree, Tree
from jaxrisk._base.barriers import barrier
from jaxrisk._base.pytree import pytree, static
from jaxrisk._base.xla import clamped, like_each_of, summed, unrolled_sum
from jaxrisk._geometry.base import FARTHEST_LIMIT, WHOLE_LINE, Shape
from jaxrisk._geometry.encounter import Sizes
from jaxrisk._severities.base import Severity
from jaxrisk._trajectories.contact.impact import piece_risk
from jaxrisk._trajectories.contact.lines import Lines, Piece, Run, Union, extended
from jaxrisk._trajectories.contact.proposal import LineProposal, piece_capacity
from jaxrisk._trajectories.motion import Moment
from jaxrisk._trajectories.tracks import Pair


class _Fixed(NamedTuple):
    """What is not differentiated."""

    sizes: Sizes
    lines: Lines
    near: jax.Array  # [pieces, pairs]
    pieces: jax.Array  # [pairs] how many there are


@pytree
class Ends:
    """The two moments of each piece as one array, since XLA takes a loop for each array that is indexed."""

    values: jax.Array  # [pieces, start or end, fields, pairs], or without the first axis
    structure: jax.tree_util.PyTreeDef = static()

    def moments(self, lines: Lines) -> tuple[Moment, Moment]:
        """One pair's moments serve all the rows of its lines."""
        values = jnp.broadcast_to(self.values, (*self.values.shape[:-1], len(lines.z)))
        start, end = (jax.tree.unflatten(self.structure, jnp.unstack(each)) for each in values)
        return start, end

    def stacked(self) -> Moment:
        """With the leaves [start or end, pieces, pairs]."""
        return jax.tree.unflatten(
            self.structure, jnp.unstack(barrier(self.values.transpose(2, 1, 0, 3)))
        )


class Pieces(NamedTuple):
    """[pieces, pairs] In the order of time, with the spare places last."""

    sweep: jax.Array  # one past the last for a spare place
    ends: Ends
    near: jax.Array  # the s round which the limits are most accurate
    used: jax.Array  # [pairs] how many


class _Moving(NamedTuple):
    ends: Ends
    reduced_mass: jax.Array
    severity: Severity | None


class Tape(NamedTuple):
    """[pieces, 2, pairs, lines] What each piece met, for the way back. It is reused, since clearing it takes long."""

    union: Union
    limits: jax.Array


class Swept(NamedTuple):
    """What a sweep leaves beside its sums. It is not differentiated."""

    union: Union
    tape: Tape | None


def _taken(tree: Tree, index: jax.Array) -> Tree:
    return jax.tree.map(
        lambda leaf: jax.lax.dynamic_index_in_dim(
            leaf, index, keepdims=False, allow_negative_indices=False
        ),
        tree,
    )


def _with_row(tables: Tree, index: jax.Array, rows: Tree) -> Tree:
    update = functools.partial(
        jax.lax.dynamic_update_index_in_dim, index=index, axis=0, allow_negative_indices=False
    )
    return jax.tree.map(update, tables, rows)


@jax.named_scope("swept_limits")
def _limits(shape: Shape, fixed: _Fixed, piece: Piece, index: jax.Array) -> jax.Array:
    near = _taken(fixed.near, index)[:, None]
    limits = shape.swept_limits(
        fixed.sizes, piece.start_line, piece.end_line, near, fixed.lines.segment or WHOLE_LINE
    )
    return jnp.where((index < fixed.pieces)[:, None], limits, FARTHEST_LIMIT)


def _added(
    shape: Shape, fixed: _Fixed, moving: _Moving, piece: Piece, union: Union, limits: jax.Array
) -> tuple[Union, list[jax.Array]]:
    """The new union, and the probability and perhaps the risk [pairs]; apart, so that XLA drops one that is unread."""
    lines = fixed.lines
    union, added = extended(
        union, limits if lines.segment is None else clamped(limits, *lines.segment)
    )
    found = [lines.total(barrier(lines.weight * unrolled_sum(added.mass)))]
    if moving.severity is not None:
        found.append(
            piece_risk(
                shape,
                moving.severity,
                fixed.sizes,
                moving.reduced_mass[:, None],
                lines,
                piece,
                added,
            )
        )
    return union, found


def _empty_union(shape: tuple[int, ...], dtype: DTypeLike) -> Union:
    nothing = Run(*jnp.zeros((2, *shape), dtype))
    return Union(nothing, nothing)


def blank_tape(pieces: int, pairs: int, lines: int, dtype: DTypeLike) -> Tape:
    union = _empty_union((pieces, 2, pairs, lines), dtype)
    return Tape(union, union.present.outer)


@jax.named_scope("sweep_forwards")
def _forward(
    shape: Shape, fixed: _Fixed, moving: _Moving, tape: Tape | None
) -> tuple[list[jax.Array], Swept]:
    """The probability and perhaps the risk [pieces, pairs]. The tape is written over."""

    def one_piece(index: jax.Array, carry: PyTree) -> PyTree:
        union, *tables = carry
        piece = Piece.between(_taken(moving.ends, index).moments(fixed.lines), fixed.lines)
        limits = _limits(shape, fixed, piece, index)
        new, found = _added(shape, fixed, moving, piece, union, limits)
        return new, *_with_row(tables, index, [found, tape and Tape(union, limits)])

    blanks = [jnp.zeros_like(fixed.near)] * (1 + (moving.severity is not None))
    start = like_each_of(
        (_empty_union((2, *fixed.lines.z.shape), fixed.near.dtype), blanks, tape), fixed, moving
    )
    union, found, tape = jax.lax.fori_loop(jnp.int32(0), fixed.pieces.max(), one_piece, start)
    return found, Swept(union, tape)


_swept = jax.custom_vjp(_forward, nondiff_argnums=(0,))


def _swept_for_gradient(
    shape: Shape, fixed: _Fixed, moving: _Moving, tape: Tape
) -> tuple[PyTree, PyTree]:
    found, swept = _forward(shape, fixed, moving, tape)
    return (found, swept), (fixed, moving, swept.tape)


@jax.named_scope("sweep_backwards")
def _backward(shape: Shape, saved: PyTree, cotangents: PyTree) -> tuple[None, _Moving, None]:
    (fixed, moving, tape), (pull, _) = saved, cotangents
    last = fixed.pieces.max() - 1

    def one_piece(back: jax.Array, carry: PyTree) -> PyTree:
        index, (by_union, total) = last - back, carry
        union, limits = _taken(tape, index)

        def again(union: Union, moving: _Moving) -> tuple[Union, list[jax.Array]]:
            piece = Piece.between(moving.ends.moments(fixed.lines), fixed.lines)
            pose_lines, near = (
                (piece.start_line, piece.end_line),
                _taken(fixed.near, index)[:, None],
            )
            sensitivities = piece.bounded(
                shape.limit_sensitivities(fixed.sizes, *pose_lines, near, limits)
            )
            return _added(
                shape,
                fixed,
                moving,
                piece,
                union,
                piece.with_gradient(limits, sensitivities, fixed.lines, limits),
            )

        pull_back = jax.vjp(again, union, moving._replace(ends=_taken(moving.ends, index)))[1]
        by_union, own = pull_back((by_union, _taken(pull, index)))
        ends = _with_row(total.ends, index, own.ends)
        return by_union, _Moving(ends, *jax.tree.map(jnp.add, total[1:], own[1:]))

    start = like_each_of(jax.tree.map(jnp.zeros_like, (_taken(tape.union, last), moving)), pull)
    return None, jax.lax.fori_loop(jnp.int32(0), last + 1, one_piece, start)[1], None


_swept.defvjp(_swept_for_gradient, _backward)


def even_pieces(proposal: LineProposal, start: Moment, end: Moment) -> Pieces:
    """Each sweep in as many equal parts as the proposal says."""
    last = jnp.cumsum(proposal.pieces, 0)
    place = jnp.arange(piece_capacity(len(last)), dtype=last.dtype)[:, None]
    sweep = summed((last[:, None] <= place).astype(last.dtype), 0).astype(jnp.int32)
    by_sweep = jnp.stack(jax.tree.leaves((last, proposal.pieces, proposal.near, start, end)), 1)
    taken = jnp.take_along_axis(by_sweep, sweep[:, None], 0, mode="clip")
    (last, count, near), (first, second) = (
        jnp.unstack(taken[:, :3], axis=1),
        jnp.split(taken[:, 3:], 2, 1),
    )
    times = (jnp.clip(1 + (place + edge - last) / jnp.maximum(count, 1), 0, 1) for edge in (0, 1))
    ends = jnp.stack(
        [first + jax.lax.stop_gradient(time)[:, None] * (second - first) for time in times], 1
    )
    return Pieces(
        sweep,
        Ends(ends, jax.tree.structure(start)),
        near,
        summed(proposal.pieces, 0).astype(jnp.int32),
    )


def first_contact_sums(
    shape: Shape,
    severity: Severity | None,
    pair: Pair,
    lines: Lines,
    pieces: Pieces,
    tape: Tape | None,
) -> tuple[list[jax.Array], Swept]:
    """The probability and, given a severity, the risk [steps, pairs]. A gradient needs a tape.

    A single pair may have several rows of lines, which are then added.
    """
    steps, pairs = pair.present.shape
    sizes = Sizes(*(size[:, None] for size in pair.sizes))
    fixed = jax.lax.stop_gradient(_Fixed(sizes, lines, pieces.near, pieces.used))
    by_piece, swept = _swept(shape, fixed, _Moving(pieces.ends, pair.reduced_mass, severity), tape)
    if len(lines.z) != pairs:
        by_piece = [summed(each, 1)[:, None] for each in by_piece]
    blank = jnp.zeros_like(by_piece[0], shape=(steps, pairs))
    return [
        blank.at[pieces.sweep, jnp.arange(pairs)].add(each, mode="drop") for each in by_piece
    ], swept


def normalised(sums: list[jax.Array], weight: jax.Array) -> list[jax.Array]:
    """The lines' weights add up to 1 only roughly. The likelier the contact, the more of that error is taken out."""
    total = summed(sums[0], 0)
    divisor = 1 + (weight - 1) * total / weight
    # Rounding, or a contact that was counted twice, could still carry the total past 1.
    excess = jax.lax.stop_gradient(
        jnp.maximum(total / divisor * (1 + 4 * jnp.finfo(total.dtype).eps), 1)
    )
    return [each / (divisor * excess) for each in sums]

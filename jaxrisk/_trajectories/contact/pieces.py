"""Sweeping a chunk of pairs through time, piece by piece, and the same backwards for the gradient.

    forwards:   limits_k = the shape's interval on each line
                (union_k, added_k) = extended(union_k−1, limits_k)
    backwards:  the same step under `jax.vjp`, from the last piece to the first, with union_k−1
                and limits_k from a tape

The number of pieces depends on the data, so JAX cannot reverse the loop itself. The limits are not
traced either: the shape says how each moves with the two poses, as a `Sensitivity`.

Sums travel as a list of the probability and, given a severity, the risk. They are kept apart so
that XLA drops one that is unread.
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
from jaxrisk._trajectories.contact.linear_piece import Piece
from jaxrisk._trajectories.contact.lines import Lines, Run, Union, extended
from jaxrisk._trajectories.contact.proposal import LineProposal, piece_capacity
from jaxrisk._trajectories.motion import Moment
from jaxrisk._trajectories.tracks import Pair


@pytree
class Ends:
    """The two moments of each piece as one array, since XLA takes a loop to index each array."""

    values: jax.Array  # [pieces, start or end, fields, pairs], or without the first axis
    structure: jax.tree_util.PyTreeDef = static()

    def moments(self, lines: Lines) -> tuple[Moment, Moment]:
        """Of a single piece. One pair's moments serve all the rows of its lines."""
        rows = len(lines.z)
        start, end = jnp.broadcast_to(self.values, (*self.values.shape[:-1], rows))
        return self._as_moment(start), self._as_moment(end)

    def stacked(self) -> Moment:
        """With the leaves [start or end, pieces, pairs]."""
        return self._as_moment(barrier(self.values.transpose(2, 1, 0, 3)))

    def _as_moment(self, fields: jax.Array) -> Moment:
        return jax.tree.unflatten(self.structure, jnp.unstack(fields))


class Pieces(NamedTuple):
    """[pieces, pairs] In the order of time, with the spare places last."""

    sweep: jax.Array  # one past the last for a spare place
    ends: Ends
    near: jax.Array  # the s round which the limits are most accurate
    used: jax.Array  # [pairs] how many


class Tape(NamedTuple):
    """[pieces, 2, pairs, lines] What each piece met, for the way back.

    It is reused, since clearing it takes long.
    """

    union: Union
    limits: jax.Array


class Swept(NamedTuple):
    """What a sweep leaves beside its sums. It is not differentiated."""

    union: Union
    tape: Tape | None


class _Fixed(NamedTuple):
    """What is not differentiated."""

    sizes: Sizes
    lines: Lines
    near: jax.Array  # [pieces, pairs]
    used: jax.Array  # [pairs] how many pieces there are


class _Moving(NamedTuple):
    """What is differentiated."""

    ends: Ends
    reduced_mass: jax.Array
    severity: Severity | None


class _ForwardState(NamedTuple):
    union: Union
    sums: list[jax.Array]  # [pieces, pairs]
    tape: Tape | None


class _BackwardState(NamedTuple):
    by_union: Union  # the cotangent of the union that the piece at hand leaves
    by_moving: _Moving  # the gradient so far


class _Saved(NamedTuple):
    fixed: _Fixed
    moving: _Moving
    tape: Tape | None


def _row(tables: Tree, index: jax.Array) -> Tree:
    take = functools.partial(
        jax.lax.dynamic_index_in_dim, index=index, keepdims=False, allow_negative_indices=False
    )
    return jax.tree.map(take, tables)


def _with_row(tables: Tree, index: jax.Array, rows: Tree) -> Tree:
    update = functools.partial(
        jax.lax.dynamic_update_index_in_dim, index=index, axis=0, allow_negative_indices=False
    )
    return jax.tree.map(update, tables, rows)


def _empty_union(shape: tuple[int, ...], dtype: DTypeLike) -> Union:
    nothing = Run(*jnp.zeros((2, *shape), dtype))
    return Union(nothing, nothing)


def blank_tape(pieces: int, pairs: int, lines: int, dtype: DTypeLike) -> Tape:
    union = _empty_union((pieces, 2, pairs, lines), dtype)
    return Tape(union, union.present.outer)


@jax.named_scope("swept_limits")
def _limits(shape: Shape, fixed: _Fixed, piece: Piece, index: jax.Array) -> jax.Array:
    """[low or high, pairs, lines] The interval of s in contact, which is empty in a spare place."""
    near = _row(fixed.near, index)[:, None]
    segment = WHOLE_LINE if fixed.lines.segment is None else fixed.lines.segment
    limits = shape.swept_limits(fixed.sizes, piece.start_line, piece.end_line, near, segment)
    return jnp.where((index < fixed.used)[:, None], limits, FARTHEST_LIMIT)


def _add_piece(
    shape: Shape, fixed: _Fixed, moving: _Moving, piece: Piece, union: Union, limits: jax.Array
) -> tuple[Union, list[jax.Array]]:
    """The new union, and the piece's sums [pairs]."""
    lines = fixed.lines
    if lines.segment is not None:
        limits = clamped(limits, *lines.segment)
    union, added = extended(union, limits)
    probability = lines.total(barrier(lines.weight * unrolled_sum(added.mass)))
    if moving.severity is None:
        return union, [probability]
    reduced_mass = moving.reduced_mass[:, None]
    risk = piece_risk(shape, moving.severity, fixed.sizes, reduced_mass, lines, piece, added)
    return union, [probability, risk]


@jax.named_scope("sweep_forwards")
def _forward(
    shape: Shape, fixed: _Fixed, moving: _Moving, tape: Tape | None
) -> tuple[list[jax.Array], Swept]:
    """The sums [pieces, pairs]. The tape is written over."""

    def one_piece(index: jax.Array, state: _ForwardState) -> _ForwardState:
        piece = Piece.between(_row(moving.ends, index).moments(fixed.lines), fixed.lines)
        limits = _limits(shape, fixed, piece, index)
        union, sums = _add_piece(shape, fixed, moving, piece, state.union, limits)
        record = None if tape is None else Tape(state.union, limits)
        return _ForwardState(
            union=union,
            sums=_with_row(state.sums, index, sums),
            tape=_with_row(state.tape, index, record),
        )

    zeros = jnp.zeros_like(fixed.near)
    blank = _ForwardState(
        union=_empty_union((2, *fixed.lines.z.shape), fixed.near.dtype),
        sums=[zeros] if moving.severity is None else [zeros, zeros],
        tape=tape,
    )
    start = like_each_of(blank, fixed, moving)
    end = jax.lax.fori_loop(jnp.int32(0), fixed.used.max(), one_piece, start)
    return end.sums, Swept(end.union, end.tape)


def _forward_and_saved(
    shape: Shape, fixed: _Fixed, moving: _Moving, tape: Tape
) -> tuple[tuple[list[jax.Array], Swept], _Saved]:
    sums, swept = _forward(shape, fixed, moving, tape)
    return (sums, swept), _Saved(fixed, moving, swept.tape)


def _replay_piece(
    shape: Shape, fixed: _Fixed, index: jax.Array, limits: jax.Array, union: Union, moving: _Moving
) -> tuple[Union, list[jax.Array]]:
    """`_add_piece` with the limits from the tape, made differentiable. `moving` has one piece."""
    piece = Piece.between(moving.ends.moments(fixed.lines), fixed.lines)
    near = _row(fixed.near, index)[:, None]
    sensitivities = shape.limit_sensitivities(
        fixed.sizes, piece.start_line, piece.end_line, near, limits
    )
    limits = piece.with_gradient(limits, piece.bounded(sensitivities), fixed.lines, s=limits)
    return _add_piece(shape, fixed, moving, piece, union, limits)


@jax.named_scope("sweep_backwards")
def _backward(shape: Shape, saved: _Saved, cotangents: PyTree) -> tuple[None, _Moving, None]:
    fixed, moving, tape = saved
    assert tape is not None
    by_sums, _ = cotangents
    last = fixed.used.max() - 1

    def one_piece(from_last: jax.Array, state: _BackwardState) -> _BackwardState:
        index = last - from_last
        record = _row(tape, index)
        replay = functools.partial(_replay_piece, shape, fixed, index, record.limits)
        _, pull_back = jax.vjp(replay, record.union, moving._replace(ends=_row(moving.ends, index)))
        by_union, by_piece = pull_back((state.by_union, _row(by_sums, index)))

        so_far = state.by_moving
        by_moving = _Moving(
            ends=_with_row(so_far.ends, index, by_piece.ends),
            reduced_mass=so_far.reduced_mass + by_piece.reduced_mass,
            severity=jax.tree.map(jnp.add, so_far.severity, by_piece.severity),
        )
        return _BackwardState(by_union, by_moving)

    zeros = jax.tree.map(jnp.zeros_like, _BackwardState(_row(tape.union, last), moving))
    end = jax.lax.fori_loop(jnp.int32(0), last + 1, one_piece, like_each_of(zeros, by_sums))
    return None, end.by_moving, None


_swept = jax.custom_vjp(_forward, nondiff_argnums=(0,))
_swept.defvjp(_forward_and_saved, _backward)


def even_pieces(proposal: LineProposal, start: Moment, end: Moment) -> Pieces:
    """Each sweep in as many equal parts as the proposal says."""
    # A sweep's pieces take the places before its stop.
    stops = jnp.cumsum(proposal.pieces, 0)
    place = jnp.arange(piece_capacity(len(stops)), dtype=stops.dtype)[:, None]
    sweep = summed((stops[:, None] <= place).astype(stops.dtype), 0).astype(jnp.int32)

    # One gather takes all that a piece needs of its sweep: [pieces, fields, pairs].
    by_sweep = jnp.stack(jax.tree.leaves((stops, proposal.pieces, proposal.near, start, end)), 1)
    by_piece = jnp.take_along_axis(by_sweep, sweep[:, None], 0, mode="clip")
    stop, count, near = jnp.unstack(by_piece[:, :3], axis=1)
    sweep_start, sweep_end = jnp.split(by_piece[:, 3:], 2, 1)

    def at_edge(edge: int) -> jax.Array:
        """The moment at each piece's start for 0, and at its end for 1."""
        time = jnp.clip(1 + (place + edge - stop) / jnp.maximum(count, 1), 0, 1)
        return sweep_start + jax.lax.stop_gradient(time)[:, None] * (sweep_end - sweep_start)

    return Pieces(
        sweep=sweep,
        ends=Ends(jnp.stack([at_edge(0), at_edge(1)], 1), jax.tree.structure(start)),
        near=near,
        used=summed(proposal.pieces, 0).astype(jnp.int32),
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
    sizes = jax.tree.map(lambda size: size[:, None], pair.sizes)
    fixed = jax.lax.stop_gradient(_Fixed(sizes, lines, pieces.near, pieces.used))
    moving = _Moving(pieces.ends, pair.reduced_mass, severity)
    by_piece, swept = _swept(shape, fixed, moving, tape)
    if len(lines.z) != pairs:
        by_piece = [summed(by_row, 1)[:, None] for by_row in by_piece]

    zeros = jnp.zeros_like(by_piece[0], shape=(steps, pairs))
    at_sweeps = zeros.at[pieces.sweep, jnp.arange(pairs)]
    return [at_sweeps.add(table, mode="drop") for table in by_piece], swept


def normalised(sums: list[jax.Array], weight: jax.Array) -> list[jax.Array]:
    """The sums, corrected for lines whose weights add up to `weight` and not quite to 1.

    The likelier the contact, the more of that error is taken out.
    """
    probability = summed(sums[0], 0)
    divisor = 1 + (weight - 1) * probability / weight
    # Rounding, or a contact that was counted twice, could still carry the total past 1.
    rounded_up = probability / divisor * (1 + 4 * jnp.finfo(probability.dtype).eps)
    excess = jax.lax.stop_gradient(jnp.maximum(rounded_up, 1))
    return [by_step / (divisor * excess) for by_step in sums]

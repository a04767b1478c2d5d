"""Every ego trajectory against every object's, in bounded memory, with work only for the pairs within reach.

Each such pair gets the quick rule, in chunks. Those for which `doubts` does not vouch then get `thorough`, one by one.
The loops' lengths depend on the data, so the backward pass is a loop of our own, which redoes one chunk at a time.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from jaxrisk._base import checks
from jaxrisk._base.arrays import PyTree
from jaxrisk._base.barriers import barrier
from jaxrisk._base.compiling import chunk_size, usual_promotion
from jaxrisk._base.packing import at_columns, pack, taken, unpack
from jaxrisk._base.xla import like_each_of, summed
from jaxrisk._geometry.base import Shape
from jaxrisk._severities.base import Severity
from jaxrisk._states.ego import EgoState
from jaxrisk._states.object import ObjectState
from jaxrisk._states.vehicle import Vehicle
from jaxrisk._trajectories.contact.doubts import QuickResult, is_in_doubt
from jaxrisk._trajectories.contact.lines import place_lines
from jaxrisk._trajectories.contact.pieces import (
    Tape,
    blank_tape,
    even_pieces,
    first_contact_sums,
    normalised,
)
from jaxrisk._trajectories.contact.proposal import (
    CELLS,
    LineProposal,
    piece_capacity,
    propose_lines,
)
from jaxrisk._trajectories.contact.reach import REACH, sweep_distances
from jaxrisk._trajectories.contact.refusals import last_derivative, reverse_only
from jaxrisk._trajectories.contact.thorough.rule import thorough_sums
from jaxrisk._trajectories.motion import Moment, sweeps
from jaxrisk._trajectories.tracks import Pair, Track, make_track

# These keep nine in ten probabilities within a tenth. A rounded outline has a rougher proposal, and shares vary from
# line to line, so each of the two doubles them.
_LINES = 64
# Pairs and lines. Their arrays then stay in the second cache.
_SURVEYED_AT_A_TIME, _LINES_AT_A_TIME = 72, 1024
# From this many pairs on, chunks are twice as large. With fewer, too many of their places would be spare.
_MANY_PAIRS = 128
# A row of the thorough rule has this share of the quick rule's lines.
_ROW_SHARE = 4
# A gradient is noisier than a value, and gets this many times the lines.
_FOR_GRADIENT = 2
# The gradient passes over a sweep that added no more than this much of its pair's probability.
_NOTHING_ADDED = 1e-5


class Setting(NamedTuple):
    shape: Shape
    lines: int
    lines_in_row: int
    # Whether each ego meets only the object in its own place, and not all.
    one_to_one: bool = False
    # Whether an unsure ego's errors may be folded into the object's, however they differ.
    folds_ego: bool = False

    @classmethod
    def of(cls, shape: Shape, severity: Severity, resolution: float = 1.0) -> Self:
        """The resolution is a power of two."""
        doublings = (not shape.is_octagon) + (severity._parts(shape.circles) > 1)
        lines = int(_LINES * resolution)
        return cls(shape, lines << doublings, lines // _ROW_SHARE)

    def pair_count(self, tracks: Pair) -> int:
        return len(tracks.ego.mass) * (1 if self.one_to_one else len(tracks.obj.mass))

    def places(self, tracks: Pair, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The ego and the object of the pairs with these indices."""
        return (index, index) if self.one_to_one else jnp.divmod(index, len(tracks.obj.mass))


class _Survey(NamedTuple):
    distances: jax.Array  # [steps, pairs] from contact at the least, in stds
    work: jax.Array  # [pairs] how many sweeps are within reach
    nearest: jax.Array  # [pairs] which sweep is


class _Saved(NamedTuple):
    """What the backward pass needs of the forward one."""

    proposals: jax.Array  # [fields, pairs] with no pieces for a pair in doubt
    in_doubt: jax.Array  # [pairs] 1 or 0


class _Queue(NamedTuple):
    """The pairs within reach, by chunk and from the most work on. A spare place is one past the last pair."""

    pairs: jax.Array
    chunks: jax.Array

    @classmethod
    def of(cls, setting: Setting, work: jax.Array) -> Self:
        size = min(
            len(work),
            max(
                chunk_size(_LINES_AT_A_TIME) * (1 + (len(work) >= _MANY_PAIRS)) // setting.lines, 1
            ),
        )
        order = jnp.argsort(-work).astype(jnp.int32)
        pairs = jnp.pad(
            jnp.where(work[order] > 0, order, len(work)),
            (0, -len(work) % size),
            constant_values=len(work),
        )
        return cls(
            pairs.reshape(-1, size), (jnp.count_nonzero(work).astype(jnp.int32) + size - 1) // size
        )


def _pair_at(
    setting: Setting, tracks: Pair, packed: tuple[jax.Array, ...], index: jax.Array
) -> Pair:
    places = setting.places(tracks, jnp.minimum(index, setting.pair_count(tracks) - 1))
    return Pair(*map(taken, packed, places, tracks))


@jax.named_scope("survey")
def _survey(setting: Setting, tracks: Pair) -> _Survey:
    packed = tuple(map(pack, tracks))
    count = setting.pair_count(tracks)
    size = min(count, chunk_size(_SURVEYED_AT_A_TIME))

    def one_batch(first: jax.Array) -> _Survey:
        pair = _pair_at(setting, tracks, packed, first + jnp.arange(size, dtype=jnp.int32))
        distances = barrier(sweep_distances(setting.shape, pair))
        work = summed((distances < REACH).astype(distances.dtype), 0)
        return _Survey(distances, work, distances.argmin(0).astype(jnp.int32))

    def joined(batches: jax.Array) -> jax.Array:
        return jnp.moveaxis(batches, 0, -2).reshape(*batches.shape[1:-1], -1)[..., :count]

    return jax.tree.map(joined, jax.lax.map(one_batch, jnp.arange(0, count, size, dtype=jnp.int32)))


def _least_distances(setting: Setting, tracks: Pair, nearest: jax.Array) -> jax.Array:
    """Each pair's nearest sweep once more, this time to be differentiated."""
    steps = nearest + jnp.arange(-1, 1, dtype=jnp.int32)[:, None]

    def two_steps(track: Track, place: jax.Array) -> Track:
        leaves, structure = jax.tree.flatten((track.states, track.valid))
        taken = jnp.stack(leaves, -1).at[jnp.maximum(steps, 0), place].get(mode="clip")
        states, valid = jax.tree.unflatten(structure, jnp.unstack(taken, axis=-1))
        return Track(states, valid, track.length[place], track.width[place], track.mass[place])

    places = setting.places(tracks, jnp.arange(len(nearest), dtype=jnp.int32))
    return sweep_distances(setting.shape, Pair(*map(two_steps, tracks, places)))[1]


def _blank_proposal(tracks: Pair) -> LineProposal:
    one, by_step = tracks.obj.mass, tracks.obj.valid
    return LineProposal(one, one, one, one, jnp.zeros((CELLS, len(one))), by_step, by_step)


def _quick_sums(
    setting: Setting,
    severity: Severity | None,
    pair: Pair,
    moments: tuple[Moment, Moment],
    proposal: LineProposal,
    tape: Tape | None,
) -> tuple[list[jax.Array], Tape | None, jax.Array]:
    """The sums, the tape, and each line's part in the probability."""
    lines = place_lines(proposal, setting.lines)
    sums, swept = first_contact_sums(
        setting.shape, severity, pair, lines, even_pieces(proposal, *moments), tape
    )
    return (
        normalised(sums, lines.total(lines.weight)),
        swept.tape,
        lines.weight * swept.union.mass(),
    )


def _doubted(in_doubt: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The pairs in doubt, before some spare places, and their number."""
    places = jnp.cumsum(in_doubt > 0, dtype=jnp.int32)
    pairs = jnp.arange(len(places), dtype=jnp.int32)
    return jnp.zeros_like(pairs).at[jnp.where(in_doubt > 0, places - 1, len(places))].set(
        pairs, mode="drop"
    ), places[-1]


def _written(
    tables: Sequence[jax.Array], index: jax.Array, parts: Sequence[jax.Array]
) -> list[jax.Array]:
    return [
        at_columns(table, index).set(part, mode="drop")
        for table, part in zip(tables, parts, strict=True)
    ]


def _forward(
    setting: Setting, severity: Severity, tracks: Pair, survey: _Survey
) -> tuple[list[jax.Array], _Saved]:
    packed = tuple(map(pack, tracks))
    count, steps = setting.pair_count(tracks), len(tracks.obj.valid)
    queue = _Queue.of(setting, survey.work)

    def one_chunk(chunk: jax.Array, tables: list[jax.Array]) -> list[jax.Array]:
        index = queue.pairs[chunk]
        pair = _pair_at(setting, tracks, packed, index)
        moments = sweeps(pair)
        proposal = propose_lines(setting.shape, pair.sizes, *moments, pair.present)
        (probability, risk), _, by_line = _quick_sums(
            setting, severity, pair, moments, proposal, None
        )
        distances = at_columns(survey.distances, index).get(mode="clip")
        in_doubt = is_in_doubt(
            setting.shape,
            pair,
            moments,
            distances,
            QuickResult(proposal.pieces, probability, by_line),
            setting.folds_ego,
        )
        adds_nothing = in_doubt | (probability <= _NOTHING_ADDED * summed(probability, 0))
        proposal = proposal._replace(pieces=jnp.where(adds_nothing, 0, proposal.pieces))
        return _written(
            tables, index, [probability, risk, pack(proposal), in_doubt[None].astype(risk.dtype)]
        )

    widths = steps, steps, len(pack(_blank_proposal(tracks))), 1
    blanks = like_each_of(
        [jnp.zeros((width, count), packed[0].dtype) for width in widths], packed, severity
    )
    *found, proposals, (in_doubt,) = jax.lax.fori_loop(
        jnp.int32(0), queue.chunks, one_chunk, blanks
    )
    doubted, doubts = _doubted(in_doubt)

    def one_pair(place: jax.Array, tables: list[jax.Array]) -> list[jax.Array]:
        index = doubted[place]
        pair = _pair_at(setting, tracks, packed, index[None])
        sums = thorough_sums(
            setting.shape, setting.lines_in_row, severity, pair, survey.nearest[index]
        )
        return _written(tables, index[None], sums)

    return jax.lax.fori_loop(jnp.int32(0), doubts, one_pair, found), _Saved(proposals, in_doubt)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _integrated(
    setting: Setting, severity: Severity, tracks: Pair, survey: _Survey
) -> list[jax.Array]:
    return _forward(setting, severity, tracks, survey)[0]


@usual_promotion()
def _forward_for_gradient(setting: Setting, *wrapped: PyTree) -> tuple[list[jax.Array], PyTree]:
    severity, tracks, survey = custom_vjp_primal_tree_values(wrapped)
    found, saved = _forward(setting, severity, tracks, survey)
    return found, (severity, tracks, survey.nearest, saved)


class _Gradients(NamedTuple):
    """The backward pass's totals, and the tape that it reuses."""

    by_number: list  # of the severity
    by_track: tuple[jax.Array, ...]  # packed
    tape: Tape | None


@usual_promotion()
def _backward(setting: Setting, residuals: PyTree, cotangents: PyTree) -> tuple[PyTree, ...]:
    severity, tracks, nearest, saved = residuals
    packed, with_risk = tuple(map(pack, tracks)), not isinstance(cotangents[1], SymbolicZero)
    pulls = [
        jnp.zeros(each.shape, each.dtype) if isinstance(each, SymbolicZero) else each
        for each in cotangents
    ]
    leaves, structure = jax.tree.flatten(severity)
    numbers = [
        leaf if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else None for leaf in leaves
    ]

    def added(
        so_far: _Gradients, index: jax.Array, sums: Callable[[Severity | None, Pair], PyTree]
    ) -> _Gradients:
        """With the gradient of these pairs' sums."""

        def sums_at(numbers: list, pair: Pair) -> PyTree:
            own = [leaf if new is None else new for leaf, new in zip(leaves, numbers, strict=True)]
            return sums(jax.tree.unflatten(structure, own) if with_risk else None, pair)

        pull = [
            at_columns(each, index).get(mode="fill", fill_value=0)
            for each in pulls[: 1 + with_risk]
        ]
        _, pull_back, tape = jax.vjp(
            sums_at, numbers, _pair_at(setting, tracks, packed, index), has_aux=True
        )
        by_number, by_pair = pull_back(pull)
        is_spare = index >= len(nearest)
        by_track = tuple(
            at_columns(total, jnp.where(is_spare, total.shape[1], place)).add(
                pack(part), mode="drop"
            )
            for total, place, part in zip(
                so_far.by_track, setting.places(tracks, index), by_pair, strict=True
            )
        )
        return _Gradients(jax.tree.map(jnp.add, so_far.by_number, by_number), by_track, tape)

    queue = _Queue.of(setting, summed(unpack(saved.proposals, _blank_proposal(tracks)).pieces, 0))
    doubted, doubts = _doubted(saved.in_doubt)

    def one_chunk(chunk: jax.Array, so_far: _Gradients) -> _Gradients:
        index = queue.pairs[chunk]
        proposal = unpack(
            at_columns(saved.proposals, index).get(mode="fill", fill_value=0),
            _blank_proposal(tracks),
        )
        proposal = proposal._replace(
            fractions=jnp.maximum(proposal.fractions, 1e-4),
            z_scale=jnp.maximum(proposal.z_scale, 0.1),
        )
        return added(
            so_far,
            index,
            lambda own, pair: _quick_sums(setting, own, pair, sweeps(pair), proposal, so_far.tape)[
                :2
            ],
        )

    def one_pair(place: jax.Array, so_far: _Gradients) -> _Gradients:
        index = doubted[place]
        sums = functools.partial(
            thorough_sums, setting.shape, _FOR_GRADIENT * setting.lines_in_row, for_gradient=True
        )
        return added(so_far, index[None], lambda own, pair: (sums(own, pair, nearest[index]), None))

    steps, dtype = len(tracks.obj.valid), saved.proposals.dtype
    tape = blank_tape(piece_capacity(steps), queue.pairs.shape[1], setting.lines, dtype)
    found = _Gradients(
        jax.tree.map(jnp.zeros_like, numbers), tuple(map(jnp.zeros_like, packed)), tape
    )
    found = jax.lax.fori_loop(
        jnp.int32(0), queue.chunks, one_chunk, like_each_of(found, pulls, packed)
    )
    found = jax.lax.fori_loop(jnp.int32(0), doubts, one_pair, found._replace(tape=None))
    by_number, by_track = last_derivative((found.by_number, found.by_track))
    return jax.tree.unflatten(structure, by_number), Pair(*map(unpack, by_track, tracks)), None


_integrated.defvjp(_forward_for_gradient, _backward, symbolic_zeros=True)


def score_tracks(
    setting: Setting, severity: Severity, tracks: Pair
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The probability and the risk [pairs, steps], and the least distance from contact [pairs]."""
    survey = _survey(setting, jax.lax.stop_gradient(tracks))
    probability, risk = _integrated(
        setting, *reverse_only(like_each_of((severity, tracks))), survey
    )
    return probability.T, risk.T, _least_distances(setting, tracks, survey.nearest)


def score_one_to_one(
    shape: Shape,
    severity: Severity,
    ego: tuple[Vehicle, EgoState],
    obj: tuple[Vehicle, ObjectState],
) -> tuple[jax.Array, ...]:
    """`score_tracks` for each ego against the object in its own place. The states' second axis runs over the steps.

    It serves a search in which both sides are forecasts alike, and so takes their errors as one.
    """
    (own, ego_well_formed), (other, object_well_formed) = (
        make_track(vehicle, states, 1) for vehicle, states in (ego, obj)
    )
    found = score_tracks(
        Setting.of(shape, severity)._replace(one_to_one=True, folds_ego=True),
        severity,
        Pair(own, other),
    )
    return tuple(checks.nan_unless(ego_well_formed & object_well_formed, each) for each in found)

"""The probability and the risk of all pairs, each by the cheapest rule that can be trusted for it.

1. Every pair within reach gets the quick rule, in chunks.
2. One whose result rests on a few lines gets it again, on a finer lattice. That is a second round
   of the same loop, so it adds nothing to compile.
3. One that strains the quick rule, or still rests on a few lines, gets the thorough rule.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.packing import at_columns, pack, unpack
from jaxrisk._base.xla import like_each_of, summed
from jaxrisk._severities.base import Severity
from jaxrisk._trajectories.contact.doubts import QuickResult, is_noisy, is_strained
from jaxrisk._trajectories.contact.proposal import LineProposal, propose_lines
from jaxrisk._trajectories.contact.queues import ROUNDS, Queue, indices_where
from jaxrisk._trajectories.contact.quick import proposal_layout, quick_sums
from jaxrisk._trajectories.contact.setting import PackedTracks, Setting
from jaxrisk._trajectories.contact.survey import Survey
from jaxrisk._trajectories.contact.thorough.rule import thorough_sums
from jaxrisk._trajectories.motion import sweeps
from jaxrisk._trajectories.tracks import Pair

# The gradient passes over a sweep that added no more than this much of its pair's probability.
_NOTHING_ADDED = 1e-5


class Choices(NamedTuple):
    """[..., pairs] How each pair was integrated, for the backward pass to do the same."""

    proposal: LineProposal  # with no pieces where the quick rule's gradient is not wanted
    is_finer: jax.Array
    is_thorough: jax.Array


class _Totals(NamedTuple):
    """[..., pairs] What the parts of a pair's lattice add up."""

    probability: jax.Array  # [steps, pairs]
    risk: jax.Array
    squares: jax.Array  # [1, pairs] of each line's part in the probability
    strained: jax.Array  # [1, pairs] above zero if the pair is

    def is_strained(self) -> jax.Array:
        return self.strained[0] > 0

    def is_noisy(self, *, is_finer: jax.Array | bool) -> jax.Array:
        return is_noisy(summed(self.probability, 0), self.squares[0], is_finer)


class _Quick(NamedTuple):
    totals: _Totals
    proposals: jax.Array  # [fields, pairs]
    in_round: jax.Array  # [pairs] whether each was part of the last round


def _with_chunk(
    packed: PackedTracks,
    severity: Severity,
    survey: Survey,
    queue: Queue,
    number: jax.Array,
    so_far: _Quick,
) -> _Quick:
    setting = packed.setting
    index, part = queue.chunk(number)
    pair = packed.pairs_at(index)
    moments = sweeps(pair)
    proposal = propose_lines(setting.shape, pair.sizes, *moments, pair.present)
    quick = quick_sums(setting, severity, pair, moments, proposal, part)
    probability, risk = quick.sums

    distances = at_columns(survey.distances, index).get(mode="clip")
    result = QuickResult(proposal.pieces, probability)
    strained = is_strained(setting.shape, pair, moments, distances, result, setting.folds_ego)
    share = 1 / part.of.astype(risk.dtype)
    added = _Totals(
        probability=share * probability,
        risk=share * risk,
        squares=summed((share * quick.by_line) ** 2, 1)[None],
        strained=strained[None].astype(risk.dtype),
    )

    def add(table: jax.Array, columns: jax.Array) -> jax.Array:
        return at_columns(table, index).add(columns, mode="drop")

    return so_far._replace(
        totals=jax.tree.map(add, so_far.totals, added),
        proposals=at_columns(so_far.proposals, index).set(pack(proposal), mode="drop"),
    )


def _by_quick_rule(packed: PackedTracks, severity: Severity, survey: Survey) -> _Quick:
    def one_round(number: jax.Array, so_far: _Quick) -> _Quick:
        is_finer = number > 0
        needs_finer = so_far.totals.is_noisy(is_finer=False) & ~so_far.totals.is_strained()
        in_round = jnp.where(is_finer, needs_finer, True)
        queue = Queue.of(packed.setting, jnp.where(in_round, survey.work, 0), is_finer)
        cleared = jax.tree.map(lambda table: jnp.where(in_round, 0, table), so_far.totals)
        return jax.lax.fori_loop(
            jnp.int32(0),
            queue.chunks,
            lambda chunk, state: _with_chunk(packed, severity, survey, queue, chunk, state),
            _Quick(cleared, so_far.proposals, in_round),
        )

    def zeros(rows: int) -> jax.Array:
        return jnp.zeros((rows, packed.pair_count), survey.work.dtype)

    blank = _Quick(
        totals=_Totals(zeros(packed.steps), zeros(packed.steps), zeros(1), zeros(1)),
        proposals=zeros(len(pack(proposal_layout(packed.tracks)))),
        in_round=jnp.zeros(packed.pair_count, bool),
    )
    return jax.lax.fori_loop(0, ROUNDS, one_round, like_each_of(blank, packed.matrices, severity))


def _by_thorough_rule(
    packed: PackedTracks,
    severity: Severity,
    survey: Survey,
    is_wanted: jax.Array,
    sums: list[jax.Array],
) -> list[jax.Array]:
    """The sums, with those of the wanted pairs replaced."""
    setting = packed.setting
    wanted, count = indices_where(is_wanted)

    def one_pair(place: jax.Array, tables: list[jax.Array]) -> list[jax.Array]:
        index = wanted[place]
        pair = packed.pairs_at(index[None])
        nearest = survey.nearest[index]
        columns = thorough_sums(setting.shape, setting.lines_in_row, severity, pair, nearest)
        return [
            at_columns(table, index[None]).set(column, mode="drop")
            for table, column in zip(tables, columns, strict=True)
        ]

    return jax.lax.fori_loop(jnp.int32(0), count, one_pair, sums)


def forward(
    setting: Setting, severity: Severity, tracks: Pair, survey: Survey
) -> tuple[list[jax.Array], Choices]:
    """The probability and the risk [steps, pairs], and how they were found."""
    packed = PackedTracks.of(setting, tracks)
    totals, proposals, is_finer = _by_quick_rule(packed, severity, survey)
    is_thorough = totals.is_strained() | totals.is_noisy(is_finer=is_finer)
    if survey.may_be_thorough is not None:
        is_thorough &= survey.may_be_thorough
    sums = [totals.probability, totals.risk]
    sums = _by_thorough_rule(packed, severity, survey, is_thorough, sums)

    proposal = unpack(proposals, proposal_layout(tracks))
    adds_nothing = totals.probability <= _NOTHING_ADDED * summed(totals.probability, 0)
    pieces = jnp.where(is_thorough | adds_nothing, 0, proposal.pieces)
    return sums, Choices(proposal._replace(pieces=pieces), is_finer, is_thorough)

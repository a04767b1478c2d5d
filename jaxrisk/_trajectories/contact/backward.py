"""The gradient of `forward`, whose loops JAX cannot reverse, since the data sets their lengths.

So this runs the same loops again, and pulls the cotangents back through one chunk at a time.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxrisk._base.arrays import PyTree, Real
from jaxrisk._base.packing import at_columns, pack, unpack
from jaxrisk._base.xla import like_each_of, summed
from jaxrisk._severities.base import Severity
from jaxrisk._trajectories.contact.forward import Choices
from jaxrisk._trajectories.contact.pieces import Tape, blank_tape
from jaxrisk._trajectories.contact.proposal import LineProposal, piece_capacity
from jaxrisk._trajectories.contact.queues import ROUNDS, Queue, indices_where, places_in_chunk
from jaxrisk._trajectories.contact.quick import quick_sums
from jaxrisk._trajectories.contact.refusals import last_derivative
from jaxrisk._trajectories.contact.setting import PackedTracks, Setting
from jaxrisk._trajectories.contact.thorough.rule import thorough_sums
from jaxrisk._trajectories.motion import sweeps
from jaxrisk._trajectories.tracks import Pair

# A gradient is noisier than a value, so the thorough rule takes this many times the lines for it.
_FOR_GRADIENT = 2

# From a severity, if the risk is wanted, and some pairs to their sums and the tape.
_Rule = Callable[[Severity | None, Pair], tuple[list[jax.Array], Tape | None]]


class Residuals(NamedTuple):
    severity: Severity
    tracks: Pair
    nearest: jax.Array  # [pairs] the sweep that comes closest
    choices: Choices


class _Gradients(NamedTuple):
    """The totals so far, and the tape that each chunk writes over."""

    by_number: list  # of the severity
    by_track: tuple[jax.Array, ...]  # packed
    tape: Tape | None


class _PullBack(NamedTuple):
    """What all chunks share."""

    packed: PackedTracks
    severity: Severity
    cotangents: list[jax.Array]  # [steps, pairs] of the probability and, if it has one, the risk

    @property
    def numbers(self) -> list[jax.Array | None]:
        """The severity's leaves, with None for those that have no gradient."""
        return [
            leaf if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else None
            for leaf in jax.tree.leaves(self.severity)
        ]

    def _severity_with(self, numbers: list[jax.Array | None]) -> Severity | None:
        if len(self.cotangents) == 1:
            return None
        leaves, structure = jax.tree.flatten(self.severity)
        merged = [old if new is None else new for old, new in zip(leaves, numbers, strict=True)]
        return jax.tree.unflatten(structure, merged)

    def added_to(
        self, so_far: _Gradients, index: jax.Array, rule: _Rule, share: Real = 1.0
    ) -> _Gradients:
        """With this share of the gradient of the rule's sums, for the pairs at `index`."""
        packed = self.packed
        _, pull_back, tape = jax.vjp(
            lambda numbers, pair: rule(self._severity_with(numbers), pair),
            self.numbers,
            packed.pairs_at(index),
            has_aux=True,
        )
        cotangents = [
            share * at_columns(table, index).get(mode="fill", fill_value=0)
            for table in self.cotangents
        ]
        by_number, by_pair = pull_back(cotangents)

        is_spare = index >= packed.pair_count
        by_track = []
        places = packed.setting.places(packed.tracks, index)
        for total, place, gradient in zip(so_far.by_track, places, by_pair, strict=True):
            columns = jnp.where(is_spare, total.shape[1], place)
            by_track.append(at_columns(total, columns).add(pack(gradient), mode="drop"))
        return _Gradients(jax.tree.map(jnp.add, so_far.by_number, by_number), tuple(by_track), tape)


def _proposals_at(proposals: jax.Array, layout: LineProposal, index: jax.Array) -> LineProposal:
    """A spare place gets no pieces, and lines that are finite."""
    proposal = unpack(at_columns(proposals, index).get(mode="fill", fill_value=0), layout)
    return proposal._replace(
        fractions=jnp.maximum(proposal.fractions, 1e-4), z_scale=jnp.maximum(proposal.z_scale, 0.1)
    )


def _with_quick_rule(pull_back: _PullBack, choices: Choices, start: _Gradients) -> _Gradients:
    setting = pull_back.packed.setting
    proposals = pack(choices.proposal)
    work = summed(choices.proposal.pieces, 0)

    def one_chunk(queue: Queue, number: jax.Array, so_far: _Gradients) -> _Gradients:
        index, part = queue.chunk(number)
        proposal = _proposals_at(proposals, choices.proposal, index)

        def rule(severity: Severity | None, pair: Pair) -> tuple[list[jax.Array], Tape | None]:
            quick = quick_sums(setting, severity, pair, sweeps(pair), proposal, part, so_far.tape)
            return quick.sums, quick.tape

        return pull_back.added_to(so_far, index, rule, share=1 / part.of.astype(work.dtype))

    def one_round(number: jax.Array, so_far: _Gradients) -> _Gradients:
        is_finer = number > 0
        queue = Queue.of(setting, jnp.where(choices.is_finer == is_finer, work, 0), is_finer)
        return jax.lax.fori_loop(
            jnp.int32(0), queue.chunks, functools.partial(one_chunk, queue), so_far
        )

    return jax.lax.fori_loop(0, ROUNDS, one_round, start)


def _with_thorough_rule(
    pull_back: _PullBack, residuals: Residuals, start: _Gradients
) -> _Gradients:
    setting = pull_back.packed.setting
    lines = _FOR_GRADIENT * setting.lines_in_row
    wanted, count = indices_where(residuals.choices.is_thorough)

    def one_pair(place: jax.Array, so_far: _Gradients) -> _Gradients:
        index = wanted[place]
        nearest = residuals.nearest[index]

        def rule(severity: Severity | None, pair: Pair) -> tuple[list[jax.Array], None]:
            sums = thorough_sums(setting.shape, lines, severity, pair, nearest, for_gradient=True)
            return sums, None

        return pull_back.added_to(so_far, index[None], rule)

    return jax.lax.fori_loop(jnp.int32(0), count, one_pair, start._replace(tape=None))


def backward(setting: Setting, residuals: Residuals, cotangents: PyTree) -> tuple[Severity, Pair]:
    """The gradients in the severity and in the tracks."""
    packed = PackedTracks.of(setting, residuals.tracks)
    of_probability, of_risk = cotangents
    if isinstance(of_probability, SymbolicZero):
        of_probability = jnp.zeros(of_probability.shape, of_probability.dtype)
    wanted = [of_probability] if isinstance(of_risk, SymbolicZero) else [of_probability, of_risk]
    pull_back = _PullBack(packed, residuals.severity, wanted)

    rows = places_in_chunk(setting, packed.pair_count)
    zeros = _Gradients(
        by_number=jax.tree.map(jnp.zeros_like, pull_back.numbers),
        by_track=jax.tree.map(jnp.zeros_like, packed.matrices),
        tape=blank_tape(piece_capacity(packed.steps), rows, setting.lines, of_probability.dtype),
    )
    gradients = like_each_of(zeros, wanted, packed.matrices)
    gradients = _with_quick_rule(pull_back, residuals.choices, gradients)
    gradients = _with_thorough_rule(pull_back, residuals, gradients)

    by_number, by_track = last_derivative((gradients.by_number, gradients.by_track))
    by_severity = jax.tree.unflatten(jax.tree.structure(residuals.severity), by_number)
    return by_severity, Pair(*map(unpack, by_track, residuals.tracks))

"""The quick rule's sums for a chunk of pairs, from the proposal of their lines."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._severities.base import Severity
from jaxrisk._trajectories.contact.lines import LatticePart, place_lines
from jaxrisk._trajectories.contact.pieces import Tape, even_pieces, first_contact_sums, normalised
from jaxrisk._trajectories.contact.proposal import CELLS, LineProposal
from jaxrisk._trajectories.contact.setting import Setting
from jaxrisk._trajectories.motion import Moment
from jaxrisk._trajectories.tracks import Pair


class QuickSums(NamedTuple):
    """As if this part of the lattice were the whole."""

    sums: list[jax.Array]  # [steps, pairs] the probability and, given a severity, the risk
    tape: Tape | None
    by_line: jax.Array  # [pairs, lines] each one's part in the probability


def quick_sums(
    setting: Setting,
    severity: Severity | None,
    pair: Pair,
    moments: tuple[Moment, Moment],
    proposal: LineProposal,
    part: LatticePart,
    tape: Tape | None = None,
) -> QuickSums:
    lines = place_lines(proposal, setting.lines, part)
    pieces = even_pieces(proposal, *moments)
    sums, swept = first_contact_sums(setting.shape, severity, pair, lines, pieces, tape)
    return QuickSums(
        sums=normalised(sums, lines.total(lines.weight)),
        tape=swept.tape,
        by_line=lines.weight * swept.union.mass(),
    )


def proposal_layout(tracks: Pair) -> LineProposal:
    """A proposal whose values mean nothing, and whose shapes say how to unpack one."""
    by_pair = tracks.obj.mass
    by_step = tracks.obj.valid
    return LineProposal(
        cos=by_pair,
        sin=by_pair,
        z_middle=by_pair,
        z_scale=by_pair,
        fractions=jnp.zeros((CELLS, len(by_pair))),
        near=by_step,
        pieces=by_step,
    )

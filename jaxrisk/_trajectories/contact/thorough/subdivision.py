"""Cutting the held variables into boxes and time into pieces, ever finer where a contact can be.

Each round drops those whose bound on the probability is negligible, and shares out the free places among the rest:

    a box by its mass times the chance of a contact in it, along the variable that has the most slack
    a piece by how far it bends, until that is small against the position's std

Nothing is differentiated. Arrays are [held variables, boxes], [pieces], or [pieces, boxes].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.barriers import barrier
from jaxrisk._base.normal import ROOT_TWO_PI, bell, cdf
from jaxrisk._base.xla import like_each_of, summed
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.encounter import Sizes
from jaxrisk._trajectories.contact.bending import bending, narrowest_std
from jaxrisk._trajectories.contact.pieces import Ends
from jaxrisk._trajectories.contact.reach import REACH
from jaxrisk._trajectories.contact.thorough.gaps import Gaps, at_least, gaps_of
from jaxrisk._trajectories.motion import Moment

BOXES = 128
_SPARE_PIECES = 80
# The share of the places that each round may fill, for one held variable and for four.
_FILLED = {
    1: np.array([2, 4, 6, 9, 12, 16]) / 16,
    4: np.array([1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 16]) / 16,
}
# With several variables, a box is cut into no more parts at once, so that the next cut can be along another.
_MOST_PARTS = 4
# What holds less than this share of the probability is dropped. The estimate of that can be far too high, so it counts
# only within this range.
_NEGLIGIBLE, _TRUSTED_RANGE = 1e-4, (1e-8, 1e-4)
# A box that is surely in contact has little left to resolve, and counts for this much.
_SURE_CONTACT = 0.1
# A piece may bend by this much of the position's std, which is taken to lie within these metres.
_BEND, _STD_RANGE = 0.015, (0.005, 1.0)


class Boxes(NamedTuple):
    middle: jax.Array  # in stds
    half: jax.Array  # the half widths
    is_used: jax.Array  # [boxes]

    def mass(self) -> jax.Array:
        """[boxes]"""
        distance = abs(self.middle)
        wide = cdf(self.half - distance) - cdf(-self.half - distance)
        narrow = 2 * self.half * bell(distance**2) / ROOT_TWO_PI
        return self.is_used * barrier(jnp.where(self.half < 0.01, narrow, wide)).prod(0)


class Times(NamedTuple):
    """The pieces in the order of time, with the spare places last."""

    sweep: jax.Array
    start: jax.Array  # from 0 to 1 within the sweep
    end: jax.Array
    is_used: jax.Array

    def ends(self, start: Moment, end: Moment) -> Ends:
        """From the ends [steps, 1] of the sweeps."""
        first, last = (
            jnp.stack(jax.tree.leaves(each), 1).at[self.sweep].get(mode="clip")
            for each in (start, end)
        )
        times = jnp.stack([self.start, self.end], 1)[..., None, None]
        return Ends(first[:, None] + times * (last - first)[:, None], jax.tree.structure(start))


class Subdivision(NamedTuple):
    boxes: Boxes
    times: Times
    gaps: Gaps
    nearest: Gaps  # [boxes] of each one's nearest piece
    matters: jax.Array  # [pieces, boxes] whether a contact there could add to the probability


class _Demand(NamedTuple):
    """What the next round is to do with each box, or with each piece."""

    is_kept: jax.Array
    need: jax.Array  # of further parts


class _Round(NamedTuple):
    found: Subdivision
    boxes: _Demand
    pieces: _Demand
    variable: jax.Array  # [boxes] along which to cut


def piece_places(steps: int) -> int:
    return steps + _SPARE_PIECES


class _Parts(NamedTuple):
    """For each place, which part of how many it holds, and of what."""

    whole: jax.Array
    number: jax.Array
    among: jax.Array
    is_used: jax.Array


def _parts(demand: _Demand, filled: jax.Array, most: float = np.inf) -> _Parts:
    """All that is kept gets one place, and the others are shared out by need."""
    places = jnp.arange(len(demand.need), dtype=demand.need.dtype)
    kept = demand.is_kept.astype(places.dtype)
    free = jnp.maximum(jnp.floor(filled * len(places)) - summed(kept, 0), 0)
    needed = jnp.cumsum(kept * demand.need)
    granted = jnp.floor(needed * jnp.minimum(free / (needed[-1] + 1e-9), 1) + 0.49)
    counts = barrier(kept * jnp.clip(1 + jnp.diff(granted, prepend=0), 1, most))
    last = jnp.cumsum(counts)
    whole = summed((last[:, None] <= places).astype(places.dtype), 0).astype(jnp.int32)
    count, end = jnp.stack([counts, last]).at[:, whole].get(mode="clip")
    return _Parts(
        jnp.minimum(whole, len(places) - 1),
        places - end + count,
        jnp.maximum(count, 1),
        places < last[-1],
    )


def _cut_boxes(last: _Round, filled: jax.Array) -> Boxes:
    boxes = last.found.boxes
    parts = _parts(last.boxes, filled, np.inf if len(boxes.half) == 1 else _MOST_PARTS)
    is_cut = parts.is_used & (last.variable[parts.whole] == jnp.arange(len(boxes.half))[:, None])
    middle = boxes.middle[:, parts.whole]
    half = boxes.half[:, parts.whole]
    offset = half * ((2 * parts.number + 1) / parts.among - 1)
    return Boxes(
        jnp.where(is_cut, middle + offset, middle),
        jnp.where(is_cut, half / parts.among, half),
        parts.is_used,
    )


def _cut_pieces(last: _Round, filled: jax.Array) -> Times:
    parts = _parts(last.pieces, filled)
    whole = jax.tree.map(lambda leaf: leaf[parts.whole], last.found.times)
    length = (whole.end - whole.start) / parts.among
    start = jnp.where(parts.is_used, whole.start + parts.number * length, whole.start)
    return Times(whole.sweep, start, start + length, parts.is_used)


def _shares(values: jax.Array) -> jax.Array:
    return values / (summed(values, 0) + 1e-30)


def _assess(
    shape: Shape,
    sizes: Sizes,
    sweeps: tuple[Moment, Moment],
    boxes: Boxes,
    times: Times,
    room: float,
) -> _Round:
    ends = times.ends(*sweeps).stacked()
    start, end = (jax.tree.map(lambda leaf, place=place: leaf[place], ends) for place in (0, 1))
    bend = bending(shape, sizes, start, end)
    gaps = gaps_of(shape, sizes, ends, bend.metres, boxes.middle, boxes.half).with_room(room)
    is_used = times.is_used[:, None]
    gaps = gaps._replace(
        bound=jnp.where(is_used, jnp.clip(gaps.bound, -REACH, 2 * REACH), 2 * REACH),
        estimate=jnp.where(is_used, jnp.clip(gaps.estimate, -1e6, 1e6), 1e7),
    )

    mass = boxes.mass()
    at_most = barrier(mass * cdf(-gaps.bound))
    nearest = at_least(gaps.estimate, gaps)
    likely = mass * cdf(-nearest.estimate)
    matters = at_most > _NEGLIGIBLE * jnp.clip(summed(likely, 0), *_TRUSTED_RANGE)

    unsettled = _SURE_CONTACT + cdf(nearest.estimate)
    box_need = len(mass) * (_shares(unsettled * likely) + _shares(unsettled * at_most.max(0)))
    # Where no variable has any slack, cutting along u still gives more lines.
    variable = (
        jnp.stack(nearest.slacks) + 1e-7 * boxes.half * (jnp.arange(len(boxes.half)) == 0)[:, None]
    ).argmax(0)

    tolerance = _BEND * jnp.clip(narrowest_std(end), *_STD_RANGE)
    piece_need = jnp.clip(bend.parts_for(tolerance)[:, 0] - 1, 0, 1e4)
    # What is a thousand times less likely than another piece gets half as many.
    by_piece = summed(at_most, 1)
    piece_need *= (by_piece / (by_piece.max() + 1e-30) + 1e-20) ** 0.1
    return _Round(
        found=Subdivision(boxes, times, gaps, nearest, matters),
        boxes=_Demand(matters.any(0), box_need),
        pieces=_Demand(matters.any(1), piece_need),
        variable=variable.astype(jnp.int32),
    )


def _first_round(present: jax.Array, variables: int, dtype: np.dtype) -> _Round:
    """One box that holds all, and a piece for each sweep."""
    places = piece_places(len(present))
    is_first = jnp.arange(BOXES) == 0
    boxes = Boxes(
        jnp.zeros((variables, BOXES), dtype), jnp.full((variables, BOXES), REACH, dtype), is_first
    )
    is_sweep = jnp.pad(present, (0, places - len(present)))
    zeros = jnp.zeros(places, dtype)
    times = Times(jnp.arange(places, dtype=jnp.int32), zeros, zeros + 1, is_sweep)
    blank = jnp.zeros((places, BOXES), dtype)
    gaps = Gaps._make([blank] * 6 + [(blank,) * variables])
    found = Subdivision(boxes, times, gaps, jax.tree.map(lambda leaf: leaf[0], gaps), blank > 0)
    whole_need = jnp.full(BOXES, BOXES, dtype)
    return _Round(
        found, _Demand(is_first, whole_need), _Demand(is_sweep, zeros), jnp.zeros(BOXES, jnp.int32)
    )


@jax.named_scope("subdivide")
def subdivide(
    shape: Shape, sizes: Sizes, sweeps: tuple[Moment, Moment], present: jax.Array, room: float
) -> Subdivision:
    """For one pair, whose sweeps' ends are [steps, 1]. Boxes are kept to `room` times their slack past a contact."""
    variables = 1 if sweeps[0].ego_errors is None else 4
    dtype = sweeps[0].x.dtype
    schedule = jnp.asarray(_FILLED[variables], dtype)

    def one_round(index: jax.Array, last: _Round) -> _Round:
        boxes = _cut_boxes(last, schedule[index])
        times = _cut_pieces(last, schedule[index])
        return _assess(shape, sizes, sweeps, boxes, times, room)

    first = like_each_of(_first_round(present, variables, dtype), sweeps, sizes, present)
    return jax.lax.fori_loop(0, len(schedule), one_round, first).found

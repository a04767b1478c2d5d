"""Cutting the held variables into boxes and time into pieces, ever finer where a contact can be.

Boxes and pieces each have a fixed number of places. Each round drops those whose bound on the
probability is negligible, and shares out the free places among the rest:

    a box by its mass times the chance of a contact in it, along the variable with the most slack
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
from jaxrisk._trajectories.contact.bending import Bending, bending, narrowest_std
from jaxrisk._trajectories.contact.pieces import Ends
from jaxrisk._trajectories.contact.reach import REACH
from jaxrisk._trajectories.contact.thorough.gaps import Gaps, U, gaps_of, where_least
from jaxrisk._trajectories.motion import Moment

BOXES = 128
# Below this half width in stds, a box's density is taken as even: its two tails would cancel.
NARROW = 0.01
# There are this many more places for pieces than there are sweeps.
_SPARE_PIECES = 80
# The share of the places that each round may fill, for one held variable and for four.
_FILLED = {
    1: np.array([2, 4, 6, 9, 12, 16]) / 16,
    4: np.array([1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 16]) / 16,
}
# With several variables, a box is cut into no more parts at once, so that the next cut can be
# along another.
_MOST_PARTS = 4

# What holds less than this share of the probability is dropped.
_NEGLIGIBLE = 1e-4
# The estimate of that probability can be far too high, so it counts only within this range.
_TRUSTED_RANGE = (1e-8, 1e-4)
# In stds, the most that an estimate can be.
_FARTHEST = 1e6
# The estimate of a spare place is further still, so that it is never the nearest.
_SPARE_ESTIMATE = 1e7
# A box that is surely in contact has little left to resolve, and counts for this much.
_SURE_CONTACT = 0.1

# A piece may bend by this much of the position's std.
_BEND = 0.015
# That std is taken to lie within these metres.
_STD_RANGE = (0.005, 1.0)
# No piece asks for more further parts than this.
_MOST_NEED = 1e4
# By this power, what is a thousand times less likely than another piece gets half as many parts.
_LIKELIHOOD_POWER = 0.1


class Boxes(NamedTuple):
    middle: jax.Array  # in stds
    half: jax.Array  # the half widths
    is_used: jax.Array  # [boxes]

    def mass(self) -> jax.Array:
        """[boxes] Zero in a spare place."""
        distance = abs(self.middle)
        if_wide = cdf(self.half - distance) - cdf(-self.half - distance)
        if_narrow = 2 * self.half * bell(distance**2) / ROOT_TWO_PI
        by_variable = barrier(jnp.where(self.half < NARROW, if_narrow, if_wide))
        return self.is_used.astype(by_variable.dtype) * by_variable.prod(0)


class Times(NamedTuple):
    """The pieces in the order of time, with the spare places last."""

    sweep: jax.Array
    start: jax.Array  # from 0 to 1 within the sweep
    end: jax.Array
    is_used: jax.Array

    def ends(self, start: Moment, end: Moment) -> Ends:
        """From the ends [steps, 1] of the sweeps."""

        def by_piece(moment: Moment) -> jax.Array:
            """[pieces, fields, 1]"""
            return jnp.stack(jax.tree.leaves(moment), 1).at[self.sweep].get(mode="clip")

        sweep_start = by_piece(start)
        sweep_end = by_piece(end)
        times = jnp.stack([self.start, self.end], 1)[..., None, None]
        values = sweep_start[:, None] + times * (sweep_end - sweep_start)[:, None]
        return Ends(values, jax.tree.structure(start))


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
    subdivision: Subdivision
    box_demand: _Demand
    piece_demand: _Demand
    variable: jax.Array  # [boxes] along which to cut


class _Parts(NamedTuple):
    """For each place, which part of how many it holds, and of what."""

    parent: jax.Array  # its place in the round before
    number: jax.Array  # from 0 to `among` − 1
    among: jax.Array
    is_used: jax.Array


def _share_out(demand: _Demand, filled: jax.Array, most: float = np.inf) -> _Parts:
    """All that is kept gets one place. Others are shared out by need, until this share is filled.

    Nothing gets more than `most` places.
    """
    capacity = len(demand.need)
    dtype = demand.need.dtype
    kept = demand.is_kept.astype(dtype)
    free = jnp.maximum(jnp.floor(filled * capacity) - summed(kept, 0), 0)

    # The running total is rounded, so that many small needs still add up to a place.
    needed_so_far = jnp.cumsum(kept * demand.need)
    affordable = jnp.minimum(free / (needed_so_far[-1] + 1e-9), 1)
    granted_so_far = jnp.floor(needed_so_far * affordable + 0.49)
    counts = barrier(kept * jnp.clip(1 + jnp.diff(granted_so_far, prepend=0), 1, most))

    # A parent's parts take the places before its stop.
    stops = jnp.cumsum(counts)
    places = jnp.arange(capacity, dtype=dtype)
    parent = summed((stops[:, None] <= places).astype(dtype), 0).astype(jnp.int32)
    count, stop = jnp.stack([counts, stops]).at[:, parent].get(mode="clip")
    return _Parts(
        parent=jnp.minimum(parent, capacity - 1),
        number=places - stop + count,
        among=jnp.maximum(count, 1),
        is_used=places < stops[-1],
    )


def _cut_boxes(previous: _Round, filled: jax.Array) -> Boxes:
    boxes = previous.subdivision.boxes
    variables = len(boxes.half)
    most = np.inf if variables == 1 else _MOST_PARTS
    parts = _share_out(previous.box_demand, filled, most)
    is_cut = parts.is_used & (previous.variable[parts.parent] == jnp.arange(variables)[:, None])
    middle = boxes.middle[:, parts.parent]
    half = boxes.half[:, parts.parent]
    offset = half * ((2 * parts.number + 1) / parts.among - 1)
    return Boxes(
        middle=jnp.where(is_cut, middle + offset, middle),
        half=jnp.where(is_cut, half / parts.among, half),
        is_used=parts.is_used,
    )


def _cut_pieces(previous: _Round, filled: jax.Array) -> Times:
    parts = _share_out(previous.piece_demand, filled)
    parent = jax.tree.map(lambda leaf: leaf[parts.parent], previous.subdivision.times)
    length = (parent.end - parent.start) / parts.among
    start = jnp.where(parts.is_used, parent.start + parts.number * length, parent.start)
    return Times(parent.sweep, start, start + length, parts.is_used)


def _clipped(gaps: Gaps, times: Times) -> Gaps:
    """Within finite stds, and with the spare pieces out of reach."""
    is_used = times.is_used[:, None]
    bound = jnp.clip(gaps.bound, -REACH, 2 * REACH)
    estimate = jnp.clip(gaps.estimate, -_FARTHEST, _FARTHEST)
    return gaps._replace(
        bound=jnp.where(is_used, bound, 2 * REACH),
        estimate=jnp.where(is_used, estimate, _SPARE_ESTIMATE),
    )


def _shares(values: jax.Array) -> jax.Array:
    return values / (summed(values, 0) + 1e-30)


def _box_need(nearest: Gaps, likely: jax.Array, at_most: jax.Array) -> jax.Array:
    """[boxes] Half by the estimate of each one's probability, and half by the bound on it."""
    unsettled = _SURE_CONTACT + cdf(nearest.estimate)
    return BOXES * (_shares(unsettled * likely) + _shares(unsettled * at_most.max(0)))


def _piece_need(bend: Bending, end: Moment, at_most: jax.Array) -> jax.Array:
    """[pieces] The further parts that would make each straight enough. Unlikely ones get fewer."""
    tolerance = _BEND * jnp.clip(narrowest_std(end), *_STD_RANGE)
    further_parts = jnp.clip(bend.parts_for(tolerance)[:, 0] - 1, 0, _MOST_NEED)
    by_piece = summed(at_most, 1)
    likelihood = by_piece / (by_piece.max() + 1e-30) + 1e-20
    return further_parts * likelihood**_LIKELIHOOD_POWER


def _variable_to_cut(boxes: Boxes, nearest: Gaps) -> jax.Array:
    """[boxes] That with the most slack. Where none has any, a cut along u still adds lines."""
    is_u = (jnp.arange(len(boxes.half)) == U)[:, None]
    tie_breaker = 1e-7 * boxes.half * is_u.astype(boxes.half.dtype)
    return (jnp.stack(nearest.slacks) + tie_breaker).argmax(0).astype(jnp.int32)


def _assess(
    shape: Shape,
    sizes: Sizes,
    sweeps: tuple[Moment, Moment],
    boxes: Boxes,
    times: Times,
    room: float,
) -> _Round:
    """Measure the gaps, and from them say what the next round is to keep and to cut."""
    ends = times.ends(*sweeps).stacked()
    start = jax.tree.map(lambda leaf: leaf[0], ends)
    end = jax.tree.map(lambda leaf: leaf[1], ends)
    bend = bending(shape, sizes, start, end)
    gaps = gaps_of(shape, sizes, ends, bend.metres, boxes.middle, boxes.half)
    gaps = _clipped(gaps.with_room(room), times)
    nearest = where_least(gaps.estimate, gaps)

    # The probability of a contact: its bound [pieces, boxes], and its estimate [boxes].
    mass = boxes.mass()
    at_most = barrier(mass * cdf(-gaps.bound))
    likely = mass * cdf(-nearest.estimate)
    matters = at_most > _NEGLIGIBLE * jnp.clip(summed(likely, 0), *_TRUSTED_RANGE)
    return _Round(
        subdivision=Subdivision(boxes, times, gaps, nearest, matters),
        box_demand=_Demand(matters.any(0), _box_need(nearest, likely, at_most)),
        piece_demand=_Demand(matters.any(1), _piece_need(bend, end, at_most)),
        variable=_variable_to_cut(boxes, nearest),
    )


def _first_round(present: jax.Array, variables: int, dtype: np.dtype) -> _Round:
    """One box that holds all, and a piece for each sweep. The gaps are not measured yet."""
    boxes = Boxes(
        middle=jnp.zeros((variables, BOXES), dtype),
        half=jnp.full((variables, BOXES), REACH, dtype),
        is_used=jnp.arange(BOXES) == 0,
    )
    places = len(present) + _SPARE_PIECES
    zeros = jnp.zeros(places, dtype)
    times = Times(
        sweep=jnp.arange(places, dtype=jnp.int32),
        start=zeros,
        end=zeros + 1,
        is_used=jnp.pad(present, (0, _SPARE_PIECES)),
    )
    blank = jnp.zeros((places, BOXES), dtype)
    gaps = Gaps(
        bound=blank,
        estimate=blank,
        gap=blank,
        std=blank,
        normal_a=blank,
        normal_b=blank,
        slacks=(blank,) * variables,
    )
    nearest = jax.tree.map(lambda leaf: leaf[0], gaps)
    return _Round(
        subdivision=Subdivision(boxes, times, gaps, nearest, matters=blank > 0),
        box_demand=_Demand(is_kept=boxes.is_used, need=jnp.full(BOXES, BOXES, dtype)),
        piece_demand=_Demand(is_kept=times.is_used, need=zeros),
        variable=jnp.full(BOXES, U, jnp.int32),
    )


@jax.named_scope("subdivide")
def subdivide(
    shape: Shape, sizes: Sizes, sweeps: tuple[Moment, Moment], present: jax.Array, room: float
) -> Subdivision:
    """For one pair, whose sweeps' ends are [steps, 1].

    Boxes are kept to `room` times their slack past a contact.
    """
    start, _ = sweeps
    variables = 1 if start.ego_errors is None else 4
    dtype = start.x.dtype
    schedule = jnp.asarray(_FILLED[variables], dtype)

    def one_round(index: jax.Array, previous: _Round) -> _Round:
        boxes = _cut_boxes(previous, schedule[index])
        times = _cut_pieces(previous, schedule[index])
        return _assess(shape, sizes, sweeps, boxes, times, room)

    first = like_each_of(_first_round(present, variables, dtype), sweeps, sizes, present)
    return jax.lax.fori_loop(0, len(schedule), one_round, first).subdivision

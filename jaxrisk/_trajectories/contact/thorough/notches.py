"""Cutting lines into segments, for a cover of circles. Nothing is differentiated.

A piece's contact on a line is taken as one interval, which bridges any notch that the line crosses
between two circles. So each line is cut in the notches that hold most mass at its nearest piece,
and each segment is swept by itself. Arrays are [circle pairs or cuts, boxes, lines].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.barriers import barrier
from jaxrisk._base.normal import cdf
from jaxrisk._geometry import swept_circles
from jaxrisk._geometry.base import WHOLE_LINE, Segment, Shape
from jaxrisk._geometry.cover import Cover
from jaxrisk._geometry.encounter import Sizes
from jaxrisk._trajectories.contact.lines import Lines, pose_line
from jaxrisk._trajectories.contact.reach import REACH
from jaxrisk._trajectories.contact.thorough.subdivision import Subdivision
from jaxrisk._trajectories.motion import Moment

_CUTS = 3
# A spare cut lies this many squared stds beyond the contact.
_LEAST_BEYOND = 0.05
# And up to this many more, which differs from line to line.
_SPREAD_BEYOND = 3
# A multiple of a quantile, modulo 1, has little to do with it.
_RESHUFFLE = 29


class _Cuts(NamedTuple):
    """Places at which a line could be cut."""

    s: jax.Array
    mass: jax.Array  # of the notch there: 0 for a spare cut, and −1 for one not to be made


def _intervals(
    cover: Cover, ends: Moment, subdivision: Subdivision, lines: Lines, near: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The least and the greatest s at which each circle pair touches, in a box's nearest piece."""
    piece = subdivision.gaps.estimate.argmin(0)
    start = pose_line(jax.tree.map(lambda leaf: leaf[0, piece], ends), lines)
    end = pose_line(jax.tree.map(lambda leaf: leaf[1, piece], ends), lines)
    near_in_piece = jnp.take_along_axis(near, piece[None], 0).T
    reaches = barrier(swept_circles.reaches(cover, start, end, near_in_piece))
    return reaches[:, 0], -reaches[:, 1]


def _cuts_in_notches(low: jax.Array, high: jax.Array) -> _Cuts:
    """The middle of the stretch from each circle pair's interval to the next."""
    touches = low < high
    # [other circle pairs, circle pairs, boxes, lines]
    ends_later = touches[:, None] & (high[:, None] > high)
    # Where another interval holds this one's end, the least low lies before that end.
    next_low = jnp.where(ends_later, low[:, None], jnp.inf).min(0)
    is_notch = touches & (next_low > high) & (next_low < WHOLE_LINE.high) & (high > WHOLE_LINE.low)

    middle = jnp.where(is_notch, (high + next_low) / 2, 0)
    half = jnp.where(is_notch, (next_low - high) / 2, 0)
    mass = cdf(half - abs(middle)) - cdf(-half - abs(middle))
    return _Cuts(middle, jnp.where(is_notch, mass, -1))


def _spare_cuts(subdivision: Subdivision, lines: Lines) -> _Cuts:
    """Other pieces have notches elsewhere. So cut at s = 0, and just past the contact each way."""
    distance = jnp.clip(subdivision.nearest.estimate, 0, REACH - 1)[:, None]
    beyond = jnp.sqrt(distance**2 + _LEAST_BEYOND + _SPREAD_BEYOND * lines.quantile**2)
    s = jnp.stack([jnp.zeros_like(beyond), -beyond, beyond])
    return _Cuts(s, jnp.zeros_like(s))


def _heaviest(spare: _Cuts, in_notches: _Cuts) -> jax.Array:
    """The s of the `_CUTS` cuts with the most mass, in rising order."""
    s = jnp.concatenate([spare.s, in_notches.s])
    mass = jnp.concatenate([spare.mass, in_notches.mass])
    _, chosen = jax.lax.top_k(mass.T, _CUTS)
    return jnp.sort(jnp.take_along_axis(s, chosen.T, 0), 0)


def in_segments(
    shape: Shape,
    sizes: Sizes,
    ends: Moment,
    subdivision: Subdivision,
    lines: Lines,
    near: jax.Array,
) -> Lines:
    """Each line once for each of its segments."""
    cover = Cover.of_sizes(shape.circles, sizes)
    in_notches = _cuts_in_notches(*_intervals(cover, ends, subdivision, lines, near))
    cuts = _heaviest(_spare_cuts(subdivision, lines), in_notches)
    low = jnp.concatenate([jnp.full_like(lines.z, WHOLE_LINE.low), *cuts], 1)
    high = jnp.concatenate([*cuts, jnp.full_like(lines.z, WHOLE_LINE.high)], 1)

    def for_each_segment(leaf: jax.Array) -> jax.Array:
        is_shared_by_row = leaf.shape[1] == 1
        return leaf if is_shared_by_row else jnp.tile(leaf, _CUTS + 1)

    repeated = jax.tree.map(for_each_segment, lines)
    return repeated._replace(
        segment=Segment(barrier(low), barrier(high)),
        # The old quantile has placed the spare cuts, so the severity is read at another.
        quantile=repeated.quantile * _RESHUFFLE % 1,
    )

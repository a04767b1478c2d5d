"""Cutting lines into segments, for a cover of circles. Nothing is differentiated.

A piece's contact on a line is taken as one interval, which bridges any notch that the line crosses between two circles.
So each line is cut in the notches that hold most mass at its nearest piece, and each segment is swept by itself.
Arrays are [circle pairs or cuts, boxes, lines].
"""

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
# A multiple of a quantile, modulo 1, has little to do with it.
_RESHUFFLE = 29


def _notches(
    cover: Cover, ends: Moment, found: Subdivision, lines: Lines, near: jax.Array
) -> tuple[jax.Array, ...]:
    """The middle and the mass of the stretch from each pair's interval to the next, or a mass of −1 for none."""
    piece = found.gaps.estimate.argmin(0)
    start, end = (
        pose_line(jax.tree.map(lambda leaf, at=at: leaf[at, piece], ends), lines) for at in (0, 1)
    )
    own_near = jnp.take_along_axis(near, piece[None], 0).T
    reaches = barrier(swept_circles.reaches(cover, start, end, own_near))
    low = reaches[:, 0]
    high = -reaches[:, 1]
    touches = low < high
    # Where another interval holds this one's end, the least low lies before that end.
    following = jnp.where(touches[:, None] & (high[:, None] > high), low[:, None], jnp.inf).min(0)
    is_notch = (
        touches & (following > high) & (following < WHOLE_LINE.high) & (high > WHOLE_LINE.low)
    )
    middle = jnp.where(is_notch, (high + following) / 2, 0)
    half = jnp.where(is_notch, (following - high) / 2, 0)
    return middle, jnp.where(is_notch, cdf(half - abs(middle)) - cdf(-half - abs(middle)), -1)


def in_segments(
    shape: Shape, sizes: Sizes, ends: Moment, found: Subdivision, lines: Lines, near: jax.Array
) -> Lines:
    """Each line once for each of its segments."""
    places, masses = _notches(Cover.of_sizes(shape.circles, sizes), ends, found, lines, near)
    # Other pieces have notches elsewhere. So spare cuts lie at s = 0, and a little beyond the contact on both sides.
    distance = jnp.clip(found.nearest.estimate, 0, REACH - 1)[:, None]
    beyond = jnp.sqrt(distance**2 + 0.05 + 3 * lines.quantile**2)
    spare = jnp.stack([jnp.zeros_like(beyond), -beyond, beyond])
    _, heaviest = jax.lax.top_k(jnp.concatenate([jnp.zeros_like(spare), masses]).T, _CUTS)
    cuts = jnp.sort(jnp.take_along_axis(jnp.concatenate([spare, places]), heaviest.T, 0), 0)

    low = jnp.concatenate([jnp.full_like(beyond, WHOLE_LINE.low), *cuts], 1)
    high = jnp.concatenate([*cuts, jnp.full_like(beyond, WHOLE_LINE.high)], 1)
    repeated = jax.tree.map(
        lambda leaf: leaf if leaf.shape[1] == 1 else jnp.tile(leaf, _CUTS + 1), lines
    )
    return repeated._replace(
        segment=Segment(barrier(low), barrier(high)), quantile=repeated.quantile * _RESHUFFLE % 1
    )

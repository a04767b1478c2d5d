"""Whether the quick rule's result for a pair can be trusted. Nothing is differentiated.

It is in doubt if a few lines carry most of it, or if a sweep that could matter strains one of the rule's assumptions.
Each strain is a ratio, whose limit was set on random pairs so that the rule stays within a tenth or so below it.
Arrays are [steps, pairs].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.barriers import barrier
from jaxrisk._base.covariance import root
from jaxrisk._base.xla import first_largest, summed, unrolled_max, unrolled_sum
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.cover import Cover
from jaxrisk._geometry.encounter import Sizes
from jaxrisk._geometry.vector import Vector
from jaxrisk._trajectories.contact.bending import bending, narrowest_std
from jaxrisk._trajectories.contact.proposal import CELLS, SPAN
from jaxrisk._trajectories.contact.reach import REACH, WIDEST_SWING
from jaxrisk._trajectories.motion import Moment, at_sweep_starts, ego_errors
from jaxrisk._trajectories.tracks import Pair

# The swing of a std of the heading, over the position's std. Beyond, the lines lie too far apart in the heading.
_MOST_SWING = 12.0
# In stds of the position, how far the outline bulges between two of the scanned headings, and within a piece.
_MOST_BULGE, _MOST_BEND = 1.3, 0.45
# How far the outlines turn in a sweep, which the scan takes as straight, over the std of their gap.
_MOST_STRAY = 1.5
# How much the position's error changes within a piece, over itself.
_MOST_STRETCH = 0.5
# The position's std over the two widths. Beyond, a contact can slip between the lines.
_MOST_BREADTH = 3.0
# The notch between two circles in stds, times how thin the error is. Beyond, lines run along it and bridge it.
_MOST_NOTCH = 20.0
# The depth of that between two cars of three circles, over their joint radius.
_CAR_NOTCH = 0.06
# How much the ego's share in the error may change, plus one for each std that a sweep is further than the nearest;
# and its turn's second order, in stds of the position.
_MOST_EGO_CHANGE, _MOST_EGO_ARC = 0.2, 0.15
# How wrong the variance that its turn adds may be, over the position's own.
_MOST_EGO_VARIANCE = 0.2
# The lines' effective number, (Σ part)² / Σ part², must be at least this.
_FEWEST_LINES = 9.5
# More is asked of the finer lattice, since the proposal has then been seen to fit badly.
_FEWEST_FINER_LINES = 14.0
# A smaller probability is worth the thorough rule only if the pair is strained.
_LEAST_PROBABILITY = 1e-6
# A sweep could matter if it is within this many squared stds more than −2·log(probability).
_COULD_MATTER = 2.0
# A turn can bring a sweep this many stds nearer than `reach` has it.
_TURN_STDS = 4.6


class QuickResult(NamedTuple):
    pieces: jax.Array
    probability: jax.Array


def _in_stds(at: Moment, vectors: list[Vector]) -> list[jax.Array]:
    """The (a, b) that would move the position by each of these."""
    area = jnp.maximum(at.xa * at.yb - at.xb * at.ya, 1e-14)
    return [
        part / area for x, y in vectors for part in (at.yb * x - at.xb * y, at.xa * y - at.ya * x)
    ]


def _length(parts: list[jax.Array]) -> jax.Array:
    return jnp.sqrt(unrolled_sum(part**2 for part in parts))


def _swing(shape: Shape, sizes: Sizes, at: Moment) -> jax.Array:
    """How far a std of the heading moves the outline, in stds of the position."""
    swing = shape.lever(sizes) * at.heading_std / (narrowest_std(at) + 1e-9)
    if at.regression_x is None:
        return swing
    return swing + _length(_in_stds(at, [Vector(at.regression_x, at.regression_y)]))


def _stray(shape: Shape, sizes: Sizes, start: Moment, end: Moment) -> jax.Array:
    """How far the outlines turn from the middle of a sweep, over the std of their gap."""
    lever = shape.lever(sizes)
    turn = abs(end.heading - start.heading) + 2 * abs(end.heading_std - start.heading_std)
    turned = lever * turn + sizes.ego_lever * abs(end.ego_heading - start.ego_heading)
    early, late = (narrowest_std(at) + lever * at.heading_std for at in (start, end))
    return turned / (2 * jnp.maximum(early, late) + 1e-9)


def _notch(cover: Cover) -> jax.Array:
    """The metres of its depth, between two circles of a vehicle. One that is sharper than a car's counts for more."""
    spacing = jnp.maximum(
        cover.ego_spacing * (cover.circles[0] > 1), cover.object_spacing * (cover.circles[1] > 1)
    )
    depth = cover.joint_radius - root(cover.joint_radius**2 - spacing**2 / 4)
    return depth * jnp.maximum(depth / (_CAR_NOTCH * cover.joint_radius), 1)


def _ego_strains(
    shape: Shape, pair: Pair, end: Moment, distances: jax.Array, found: QuickResult
) -> list[jax.Array]:
    """Its errors can be folded into the object's if their share stays as it is in the sweep that adds most."""
    errors = ego_errors(pair.ego)
    if errors is None:
        return []
    lever = shape.lever(pair.sizes) + pair.sizes.ego_lever
    swing = _swing(shape, pair.sizes, end)
    chief = first_largest(found.probability - 1e-12 * distances)
    heading_share = errors.heading_std / (end.heading_std + 1e-9)
    # What the relative heading leaves open of the ego's swings the object round it.
    open_std = errors.heading_std * jnp.sqrt(jnp.maximum(1 - heading_share**2, 0))
    moves = [
        Vector(errors.xc, errors.yc),
        Vector(errors.xd, errors.yd),
        Vector(open_std * end.y, -open_std * end.x),
    ]
    shares = barrier(jnp.stack([*_in_stds(end, moves), heading_share * jnp.minimum(swing, 1)]))
    change = _length(list(shares - jnp.take_along_axis(shares, chief[None, None], 1)))
    change = jnp.maximum(change, at_sweep_starts(change, pair.present))
    further = jnp.maximum(distances, 0) - jnp.maximum(distances.min(0), 0)
    change /= _MOST_EGO_CHANGE + further

    distance = jnp.minimum(jnp.hypot(end.x, end.y), lever)
    per_metre = errors.heading_std / (narrowest_std(end) + 1e-9)
    ego_swing = distance * per_metre
    # Where that swing is the chief error, a rare contact lies some four stds out in it.
    arc = ego_swing * errors.heading_std * (1 + 16 * jnp.minimum(ego_swing, 1) ** 2) / 2
    # The swing is taken at the mean position, and the contact may lie this far from there.
    misplaced = jnp.minimum(
        3 * _length([end.xa, end.ya, end.xb, end.yb]), jnp.hypot(end.x, end.y) + lever
    )
    wrong_variance = per_metre**2 * misplaced * (misplaced + lever)
    return [change, arc / _MOST_EGO_ARC, wrong_variance / _MOST_EGO_VARIANCE]


def _strains(
    shape: Shape, pair: Pair, start: Moment, end: Moment, found: QuickResult
) -> list[jax.Array]:
    """Each over its limit."""
    sizes = pair.sizes
    early, late = (_length([at.xa, at.ya, at.xb, at.yb]) for at in (start, end))
    wider = jax.tree.map(lambda first, last: jnp.where(late >= early, last, first), start, end)
    narrowest = narrowest_std(wider) + 1e-9
    lever = shape.lever(sizes)
    heading_std = jnp.maximum(start.heading_std, end.heading_std)
    change = jax.tree.map(jnp.subtract, end, start)
    pieces = jnp.maximum(found.pieces, 1)

    bulge = lever * jnp.minimum(heading_std * SPAN / CELLS, 1) ** 2 / (2 * narrowest)
    bend = bending(shape, sizes, start, end).metres / (pieces**2 * narrowest)
    stretch = (
        _length(_in_stds(wider, [Vector(change.xa, change.ya), Vector(change.xb, change.yb)]))
        / pieces
    )
    breadth = jnp.maximum(early, late) / (sizes.ego_width + sizes.object_width)
    strains = [
        _swing(shape, sizes, wider._replace(heading_std=heading_std)) / _MOST_SWING,
        bulge / _MOST_BULGE,
        bend / _MOST_BEND,
        _stray(shape, sizes, start, end) / _MOST_STRAY,
        stretch / _MOST_STRETCH,
        breadth / _MOST_BREADTH,
    ]
    if shape.is_circle_cover:
        flatness = jnp.maximum(early, late) / narrowest
        strains.append(
            _notch(Cover.of_sizes(shape.circles, sizes)) / narrowest * (2 + flatness) / _MOST_NOTCH
        )
    return strains


@jax.named_scope("doubts")
def is_strained(
    shape: Shape,
    pair: Pair,
    moments: tuple[Moment, Moment],
    distances: jax.Array,
    found: QuickResult,
    folds_ego: bool,
) -> jax.Array:
    """[pairs] From the sweeps' distances by `reach`. With `folds_ego`, an unsure ego raises no doubt."""
    total = summed(found.probability, 0)
    # Those distances hold only at `REACH` for a body that turns far, and it may be much nearer.
    nearer = jnp.maximum(
        distances - _TURN_STDS * jnp.minimum(_stray(shape, pair.sizes, *moments), 1), 0
    )
    nearer *= WIDEST_SWING / jnp.maximum(
        jnp.maximum(*(at.heading_std for at in moments)), WIDEST_SWING
    )
    furthest = _COULD_MATTER - 2 * jnp.log(jnp.maximum(total, _LEAST_PROBABILITY))
    could_matter = (distances < REACH) & (nearer**2 < furthest)
    strains = _strains(shape, pair, *moments, found)
    if not folds_ego:
        strains += _ego_strains(shape, pair, moments[1], distances, found)
    is_over_a_limit = barrier(could_matter & (unrolled_max(strains) > 1)).max(0) > 0
    return is_over_a_limit | jnp.isnan(total)


def is_noisy(total: jax.Array, squares: jax.Array, is_finer: jax.Array | bool) -> jax.Array:
    """[pairs] Whether a few lines carry the probability, from the sums of their parts and squares."""
    fewest = jnp.where(is_finer, _FEWEST_FINER_LINES, _FEWEST_LINES)
    return (total > _LEAST_PROBABILITY) & (squares * fewest > total**2)

"""Whether the quick rule's result for a pair can be trusted. Nothing is differentiated.

It is in doubt if a few lines carry most of it, or if a sweep that could matter strains one of the
rule's assumptions. Each strain is a ratio, whose limit was set on random pairs so that the rule
stays within a tenth or so below it. Arrays are [steps, pairs].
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
from jaxrisk._trajectories.motion import EgoErrors, Moment, at_sweep_starts, ego_errors
from jaxrisk._trajectories.tracks import Pair

# The swing of a std of the heading, over the position's std. Beyond, the lines lie too far apart
# in the heading.
_MOST_SWING = 12.0
# In stds of the position, how far the outline bulges between two of the scanned headings.
_MOST_BULGE = 1.3
# And how far it bends within a piece.
_MOST_BEND = 0.45
# How far the outlines turn in a sweep, which the scan takes as straight, over the std of their gap.
_MOST_STRAY = 1.5
# How much the position's error changes within a piece, over itself.
_MOST_STRETCH = 0.5
# The position's std over the two widths. Beyond, a contact can slip between the lines.
_MOST_BREADTH = 3.0
# The notch between two circles in stds, times how thin the error is. Beyond, lines run along it
# and bridge it.
_MOST_NOTCH = 20.0
# The depth of that between two cars of three circles, over their joint radius.
_CAR_NOTCH = 0.06

# How much the ego's share in the error may change, plus one for each std that a sweep is further
# than the nearest.
_MOST_EGO_CHANGE = 0.2
# The second order of the ego's turn, in stds of the position.
_MOST_EGO_ARC = 0.15
# How wrong the variance that its turn adds may be, over the position's own.
_MOST_EGO_VARIANCE = 0.2
# Where the ego's swing is the chief error, a rare contact lies about this many stds out in it.
_RARE_STDS = 4
# A contact may lie this many stds from the mean position.
_MISPLACED_STDS = 3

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


def _in_stds(at: Moment, moves: list[Vector]) -> list[jax.Array]:
    """The a and the b that would move the position by each of these, in one flat list."""
    area = jnp.maximum(at.xa * at.yb - at.xb * at.ya, 1e-14)
    parts = []
    for x, y in moves:
        parts.append((at.yb * x - at.xb * y) / area)
        parts.append((at.xa * y - at.ya * x) / area)
    return parts


def _length(parts: list[jax.Array]) -> jax.Array:
    return jnp.sqrt(unrolled_sum(part**2 for part in parts))


def _overall_std(at: Moment) -> jax.Array:
    """Of the position over both axes, once the heading is known."""
    return _length([at.xa, at.ya, at.xb, at.yb])


def _swing(shape: Shape, sizes: Sizes, at: Moment) -> jax.Array:
    """How far a std of the heading moves the outline, in stds of the position."""
    swing = shape.lever(sizes) * at.heading_std / (narrowest_std(at) + 1e-9)
    if at.regression_x is None:
        return swing
    return swing + _length(_in_stds(at, [Vector(at.regression_x, at.regression_y)]))


def _stray(shape: Shape, sizes: Sizes, start: Moment, end: Moment) -> jax.Array:
    """How far the outlines turn from the middle of a sweep, over the std of their gap."""
    lever = shape.lever(sizes)
    object_turn = abs(end.heading - start.heading) + 2 * abs(end.heading_std - start.heading_std)
    ego_turn = abs(end.ego_heading - start.ego_heading)
    metres = lever * object_turn + sizes.ego_lever * ego_turn
    start_std = narrowest_std(start) + lever * start.heading_std
    end_std = narrowest_std(end) + lever * end.heading_std
    return metres / (2 * jnp.maximum(start_std, end_std) + 1e-9)


def _notch(cover: Cover) -> jax.Array:
    """The metres of its depth, between two circles of a vehicle.

    One that is sharper than a car's counts for more.
    """
    # A single circle has no notch.
    ego_circles, object_circles = cover.circles
    ego_spacing = cover.ego_spacing * (1 if ego_circles > 1 else 0)
    object_spacing = cover.object_spacing * (1 if object_circles > 1 else 0)
    spacing = jnp.maximum(ego_spacing, object_spacing)
    depth = cover.joint_radius - root(cover.joint_radius**2 - spacing**2 / 4)
    return depth * jnp.maximum(depth / (_CAR_NOTCH * cover.joint_radius), 1)


def _strains(
    shape: Shape, sizes: Sizes, start: Moment, end: Moment, result: QuickResult
) -> list[jax.Array]:
    """Each over its limit."""
    start_std = _overall_std(start)
    end_std = _overall_std(end)
    widest_std = jnp.maximum(start_std, end_std)
    wider = jax.tree.map(
        lambda early, late: jnp.where(end_std >= start_std, late, early), start, end
    )
    narrowest = narrowest_std(wider) + 1e-9
    heading_std = jnp.maximum(start.heading_std, end.heading_std)
    pieces = jnp.maximum(result.pieces, 1)

    swing = _swing(shape, sizes, wider._replace(heading_std=heading_std))
    half_cell = jnp.minimum(heading_std * SPAN / CELLS, 1)
    bulge = shape.lever(sizes) * half_cell**2 / (2 * narrowest)
    bend = bending(shape, sizes, start, end).metres / (pieces**2 * narrowest)
    change = jax.tree.map(jnp.subtract, end, start)
    axis_changes = [Vector(change.xa, change.ya), Vector(change.xb, change.yb)]
    stretch = _length(_in_stds(wider, axis_changes)) / pieces
    breadth = widest_std / (sizes.ego_width + sizes.object_width)
    strains = [
        swing / _MOST_SWING,
        bulge / _MOST_BULGE,
        bend / _MOST_BEND,
        _stray(shape, sizes, start, end) / _MOST_STRAY,
        stretch / _MOST_STRETCH,
        breadth / _MOST_BREADTH,
    ]
    if shape.is_circle_cover:
        notch = _notch(Cover.of_sizes(shape.circles, sizes)) / narrowest
        flatness = widest_std / narrowest
        strains.append(notch * (2 + flatness) / _MOST_NOTCH)
    return strains


def _ego_shares(shape: Shape, sizes: Sizes, end: Moment, errors: EgoErrors) -> jax.Array:
    """[shares, steps, pairs] The ego's errors, in stds of the pair's errors that they are in."""
    heading_share = errors.heading_std / (end.heading_std + 1e-9)
    # What the relative heading leaves open of the ego's swings the object round it.
    open_std = errors.heading_std * jnp.sqrt(jnp.maximum(1 - heading_share**2, 0))
    moves = [
        Vector(errors.xc, errors.yc),
        Vector(errors.xd, errors.yd),
        Vector(open_std * end.y, -open_std * end.x),
    ]
    by_heading = heading_share * jnp.minimum(_swing(shape, sizes, end), 1)
    return barrier(jnp.stack([*_in_stds(end, moves), by_heading]))


def _ego_share_strain(
    shares: jax.Array, present: jax.Array, distances: jax.Array, result: QuickResult
) -> jax.Array:
    """The ego's errors can be folded in if their share stays as in the sweep that adds most."""
    # Where no sweep adds anything, that is the nearest.
    chief = first_largest(result.probability - 1e-12 * distances)
    chief_shares = jnp.take_along_axis(shares, chief[None, None], 1)
    change_at_end = _length(list(shares - chief_shares))
    change = jnp.maximum(change_at_end, at_sweep_starts(change_at_end, present))
    further = jnp.maximum(distances, 0) - jnp.maximum(distances.min(0), 0)
    return change / (_MOST_EGO_CHANGE + further)


def _ego_turn_strains(
    shape: Shape, sizes: Sizes, end: Moment, errors: EgoErrors
) -> list[jax.Array]:
    """The ego's turn is folded in as a straight swing of the object, at its mean position."""
    lever = shape.lever(sizes) + sizes.ego_lever
    distance = jnp.hypot(end.x, end.y)
    swing_per_metre = errors.heading_std / (narrowest_std(end) + 1e-9)

    swing = jnp.minimum(distance, lever) * swing_per_metre
    squared_stds = 1 + _RARE_STDS**2 * jnp.minimum(swing, 1) ** 2
    arc = swing * errors.heading_std * squared_stds / 2

    misplaced = jnp.minimum(_MISPLACED_STDS * _overall_std(end), distance + lever)
    wrong_variance = swing_per_metre**2 * misplaced * (misplaced + lever)
    return [arc / _MOST_EGO_ARC, wrong_variance / _MOST_EGO_VARIANCE]


def _could_matter(
    shape: Shape, sizes: Sizes, start: Moment, end: Moment, distances: jax.Array, total: jax.Array
) -> jax.Array:
    """Whether a sweep is near enough to add to the pair's total probability."""
    # The distances hold only at `REACH` for a body that turns far, and it may be much nearer.
    by_turning = _TURN_STDS * jnp.minimum(_stray(shape, sizes, start, end), 1)
    heading_std = jnp.maximum(start.heading_std, end.heading_std)
    counted_swing = WIDEST_SWING / jnp.maximum(heading_std, WIDEST_SWING)
    nearest = jnp.maximum(distances - by_turning, 0) * counted_swing
    most_squared = _COULD_MATTER - 2 * jnp.log(jnp.maximum(total, _LEAST_PROBABILITY))
    return (distances < REACH) & (nearest**2 < most_squared)


@jax.named_scope("doubts")
def is_strained(
    shape: Shape,
    pair: Pair,
    moments: tuple[Moment, Moment],
    distances: jax.Array,
    result: QuickResult,
    folds_ego: bool,
) -> jax.Array:
    """[pairs] Whether a sweep that could matter is over the limit of any strain.

    The sweeps' distances are those of `reach`. With `folds_ego`, an unsure ego raises no doubt.
    """
    start, end = moments
    sizes = pair.sizes
    total = summed(result.probability, 0)
    could_matter = _could_matter(shape, sizes, start, end, distances, total)

    strains = _strains(shape, sizes, start, end, result)
    errors = None if folds_ego else ego_errors(pair.ego)
    if errors is not None:
        shares = _ego_shares(shape, sizes, end, errors)
        strains.append(_ego_share_strain(shares, pair.present, distances, result))
        strains.extend(_ego_turn_strains(shape, sizes, end, errors))
    is_over_a_limit = barrier(could_matter & (unrolled_max(strains) > 1)).max(0) > 0
    return is_over_a_limit | jnp.isnan(total)


def is_noisy(total: jax.Array, squares: jax.Array, is_finer: jax.Array | bool) -> jax.Array:
    """[pairs] Whether a few lines carry the probability, from the sums of parts and of squares."""
    fewest = jnp.where(is_finer, _FEWEST_FINER_LINES, _FEWEST_LINES)
    return (total > _LEAST_PROBABILITY) & (squares * fewest > total**2)

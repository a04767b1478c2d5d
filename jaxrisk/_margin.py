"""The margin: how far a state is from contact, in stds.

Near contact it is −Φ⁻¹(probability). Far away and deep inside, where float32 has nothing left of
the probability or its complement, it passes into the signed distance to contact. Margins are
combined through the logarithms of their probabilities, which hold however large the margins are.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.barriers import barrier
from jaxrisk._base.covariance import SMALLEST_STD
from jaxrisk._base.normal import ROOT_TWO_PI, log_tail, mills, rough_inverse_tail
from jaxrisk._base.xla import summed, unrolled_min
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.encounter import FAR_TAIL, Encounter, PoseDistribution
from jaxrisk._geometry.scan import Cells

# The margin of what is missing, and the most that any has.
LARGEST_MARGIN = 1e9
# In metres: far beyond any road, and short of where squares would overflow.
FARTHEST = 1e7

# On each side of the mean, this many headings are spread evenly over the likely range.
_LIKELY_HEADINGS = 8
# These follow ever wider apart, up to a quarter turn.
_FAR_HEADINGS = 3
_HEADINGS_PER_SIDE = _LIKELY_HEADINGS + _FAR_HEADINGS

# From this deep inside to this far outside, the margin is that of the probability alone.
_EXACT_DEPTH = 3
_EXACT_DISTANCE = 5
# Those of margins just past 6 and −4, from where only the distance moves the margin.
_SMALLEST_PROBABILITY = 9e-10
_SMALLEST_COMPLEMENT = 3e-5

# Just above log ½, so that a probability of exactly ½ keeps its gradient.
_ABOUT_LOG_HALF = -0.69
# A term with no weight counts as at most e to this power times the largest one that has some.
_LARGEST_EXPONENT = 20
# Below this probability, that of any contact is the sum of the single ones.
_RARE = 1e-6


@jax.named_scope("distance_to_contact")
def distance_to_contact(shape: Shape, encounter: Encounter) -> jax.Array:
    """[...] The stds from the mean to the edge of contact, in position and heading together.

    It is negative inside. A row of headings is scanned without derivatives, and only the nearest of
    the cells between them is then differentiated.
    """
    leading_shape = encounter.pose.x.shape
    pose, sizes = jax.tree.map(jnp.ravel, encounter)
    pose = pose._replace(
        x=jnp.clip(pose.x, -FARTHEST, FARTHEST),
        y=jnp.clip(pose.y, -FARTHEST, FARTHEST),
    )
    encounter = Encounter(pose, sizes)
    deviations = _scanned_deviations(pose)

    fixed_encounter, fixed_deviations = jax.lax.stop_gradient((encounter, deviations))
    scanned = _position_distances(shape, fixed_encounter, fixed_deviations)
    at_mean_heading = scanned[_HEADINGS_PER_SIDE]
    # From inside, it is the nearest pose without a contact that is sought.
    sign = barrier(jnp.where(at_mean_heading < 0, -1, 1).astype(scanned.dtype))
    nearest_cell = _first_least(_squared_by_cell(fixed_deviations, sign * scanned))

    end_indices = nearest_cell + jnp.arange(2, dtype=jnp.int32)[:, None]
    ends = jnp.take_along_axis(deviations, end_indices, 0, mode="clip")
    at_ends = _position_distances(shape, encounter, ends)
    squared = _squared_by_cell(ends, sign * at_ends)[0]
    return (sign * jnp.sqrt(squared + 1e-12)).reshape(leading_shape)


def _scanned_deviations(pose: PoseDistribution) -> jax.Array:
    """[headings, states] In stds from the mean heading, which is the middle one."""
    std = pose.heading_std
    quarter_turn = math.pi / 2 / jnp.maximum(std, SMALLEST_STD)
    # Where the heading moves the position, turns do not repeat, so the scan must pass the tail.
    furthest = jnp.maximum(quarter_turn, jnp.where(pose.is_periodic(), 0, 1.5 * FAR_TAIL))
    likely = jnp.minimum(FAR_TAIL, furthest * _LIKELY_HEADINGS / _HEADINGS_PER_SIDE)

    steps = np.arange(-_HEADINGS_PER_SIDE, _HEADINGS_PER_SIDE + 1)[:, None]
    # From −1 to 1 over the likely range, and then from 0 to 1 beyond it on each side.
    even = jnp.asarray(np.clip(steps / _LIKELY_HEADINGS, -1, 1), std.dtype)
    beyond = jnp.asarray(np.maximum(abs(steps) - _LIKELY_HEADINGS, 0) / _FAR_HEADINGS, std.dtype)
    return barrier(likely * even * jnp.exp(beyond * jnp.log(furthest / likely)))


def _position_distances(shape: Shape, encounter: Encounter, deviations: jax.Array) -> jax.Array:
    return jnp.clip(shape.signed_distance(encounter, deviations), -LARGEST_MARGIN, LARGEST_MARGIN)


def _squared_by_cell(deviations: jax.Array, distances: jax.Array) -> jax.Array:
    return barrier(Cells.between(deviations, barrier(distances)).least_squared())


def _first_least(values: jax.Array) -> jax.Array:
    """`argmin` over the first of two axes, written out."""
    indices = jnp.arange(len(values), dtype=values.dtype)[:, None]
    candidates = jnp.where(values <= unrolled_min(values), indices, len(values) - 1)
    return unrolled_min(barrier(candidates)).astype(jnp.int32)


def blended_margin(probability: jax.Array, distance: jax.Array) -> jax.Array:
    """By the probability from −3 to 5, and more and more by the distance beyond."""
    probability = jnp.clip(probability, _SMALLEST_PROBABILITY, 1 - _SMALLEST_COMPLEMENT)
    exact = margin_from_logs(jnp.log(probability), jnp.log1p(-probability))
    sign = jnp.where(exact < 0, -1, 1)
    limit = jnp.where(exact < 0, _EXACT_DEPTH, _EXACT_DISTANCE)
    is_beyond = sign * exact > limit

    # How far each of the two passes that limit.
    by_probability = jnp.where(is_beyond, sign * exact - limit, 1)
    by_distance = _smoothstep(by_probability) * jax.nn.softplus(sign * distance - limit)
    # Either may be the larger. A norm of the two grows with both, so it adds no dip to theirs.
    beyond = _four_norm(by_probability, by_distance)
    return jnp.where(is_beyond, sign * (limit + beyond), exact)


def _smoothstep(value: jax.Array) -> jax.Array:
    fraction = jnp.clip(value, 0, 1)
    return fraction * fraction * (3 - 2 * fraction)


def _four_norm(first: jax.Array, second: jax.Array) -> jax.Array:
    """Of two positive numbers, which are scaled so that their powers stay in range."""
    scale = jax.lax.stop_gradient(first + second)
    return scale * ((first / scale) ** 4 + (second / scale) ** 4) ** 0.25


def margin_from_logs(log_contact: jax.Array, log_clear: jax.Array) -> jax.Array:
    """−Φ⁻¹(p) from log p and log(1 − p), of which it reads the smaller."""
    is_likely = log_contact > log_clear
    smaller = jnp.where(is_likely, log_clear, log_contact)
    size = _inverse_log_tail(jnp.minimum(smaller, _ABOUT_LOG_HALF))
    return jnp.where(is_likely, -size, size)


def _inverse_log_tail(log_mass: jax.Array) -> jax.Array:
    """The x ≥ 0 with log Q(x) = `log_mass`. Two Newton steps carry the first two derivatives."""
    x = rough_inverse_tail(jax.lax.stop_gradient(log_mass))
    for _ in range(2):
        # Near zero the guess may be just below it, where the ratio's fit still holds.
        ratio = mills(x)
        log_tail_at_x = jnp.log(ratio / ROOT_TWO_PI) - 0.5 * x * x
        x += (log_tail_at_x - log_mass) * ratio
    return x


def margin_of_mixture(margins: jax.Array, weights: jax.Array, axis: int) -> jax.Array:
    """−Φ⁻¹(Σ weight · Φ(−margin))."""
    log_contact = log_weighted_sum(log_tail(margins), weights, axis)
    log_clear = log_weighted_sum(log_tail(-margins), weights, axis)
    return margin_from_logs(log_contact, log_clear)


def margin_of_any(margins: jax.Array, axis: int) -> jax.Array:
    """The margin of a contact with any of several independent objects: 1 − p = Π Φ(margin)."""
    log_clear = summed(log_tail(-margins), axis)

    logs = log_tail(margins)
    largest = jax.lax.stop_gradient(logs.max(axis, keepdims=True))
    log_sum = jnp.log(summed(jnp.exp(logs - largest), axis)) + largest.squeeze(axis)

    is_rare = log_clear > -_RARE
    # The −1 keeps the gradient finite where the complement is not used.
    log_complement = jnp.log(-jnp.expm1(jnp.where(is_rare, -1, log_clear)))
    log_contact = jnp.where(is_rare, log_sum, log_complement)
    return margin_from_logs(log_contact, log_clear)


def log_weighted_sum(logs: jax.Array, weights: jax.Array, axis: int | tuple[int, ...]) -> jax.Array:
    """log Σ weight · exp(log).

    The gradient in a weight of zero stays finite, however large its term would be.
    """
    counted_logs = jnp.where(weights > 0, logs, -jnp.inf)
    largest = jax.lax.stop_gradient(counted_logs.max(axis, keepdims=True))
    terms = weights * jnp.exp(jnp.minimum(logs - largest, _LARGEST_EXPONENT))
    return jnp.log(summed(terms, axis)) + largest.squeeze(axis)


@jax.custom_jvp
def log_continued_tail(margin: jax.Array) -> jax.Array:
    """log T(margin), for a tail T that does not go flat inside a contact.

    T is Q outside a contact, and Q's tangent ½ − φ(0)·margin inside.
    """
    return jnp.log(_continued_mills(margin) / ROOT_TWO_PI) - jnp.maximum(margin, 0) ** 2 / 2


@jax.custom_jvp
def inverse_continued_tail(log_mass: jax.Array) -> jax.Array:
    """The margin with log T(margin) = `log_mass`."""
    inside = (0.5 - jnp.exp(log_mass)) * ROOT_TWO_PI
    outside = _inverse_log_tail(jnp.minimum(log_mass, math.log(0.5)))
    return jnp.where(inside < 0, inside, outside)


def _continued_mills(margin: jax.Array) -> jax.Array:
    """−T / T′, which outside a contact is the Mills ratio."""
    return jnp.where(margin < 0, ROOT_TWO_PI / 2 - margin, mills(abs(margin)))


log_continued_tail.defjvps(lambda tangent, _, margin: -tangent / _continued_mills(margin))
inverse_continued_tail.defjvps(lambda tangent, margin, _: -tangent * _continued_mills(margin))

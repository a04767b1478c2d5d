"""The margin: −Φ⁻¹(probability) near contact, passing into the signed distance in stds far from it and deep inside."""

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
# On each side, headings are spread evenly over the likely range, and then ever wider up to a quarter turn.
_LIKELY_HEADINGS, _FAR_HEADINGS = 8, 3
# Far beyond any road, in metres, where squares would overflow.
FARTHEST = 1e7
# Those of margins just past 6 and −4, from where only the distance moves the margin.
_SMALLEST_PROBABILITY, _SMALLEST_COMPLEMENT = 9e-10, 3e-5


def _deviations(pose: PoseDistribution) -> jax.Array:
    std = pose.heading_std
    quarter = jnp.maximum(
        math.pi / 2 / jnp.maximum(std, SMALLEST_STD),
        jnp.where(pose.is_periodic(), 0, 1.5 * FAR_TAIL),
    )
    likely = jnp.minimum(FAR_TAIL, quarter * _LIKELY_HEADINGS / (_LIKELY_HEADINGS + _FAR_HEADINGS))
    steps = np.arange(-_LIKELY_HEADINGS - _FAR_HEADINGS, _LIKELY_HEADINGS + _FAR_HEADINGS + 1)[
        :, None
    ]
    even = jnp.asarray(np.clip(steps / _LIKELY_HEADINGS, -1, 1), std.dtype)
    beyond = jnp.asarray(np.maximum(abs(steps) - _LIKELY_HEADINGS, 0) / _FAR_HEADINGS, std.dtype)
    return barrier(likely * even * jnp.exp(beyond * jnp.log(quarter / likely)))


@jax.named_scope("distance_to_contact")
def distance_to_contact(shape: Shape, encounter: Encounter) -> jax.Array:
    """[...] The stds, in position and heading together, from the mean to the edge of contact; negative inside."""
    leading, (pose, sizes) = encounter.pose.x.shape, jax.tree.map(jnp.ravel, encounter)
    pose = pose._replace(
        x=jnp.clip(pose.x, -FARTHEST, FARTHEST), y=jnp.clip(pose.y, -FARTHEST, FARTHEST)
    )
    encounter, deviations = Encounter(pose, sizes), _deviations(pose)

    def squared_by_cell(
        encounter: Encounter, deviations: jax.Array, sign: jax.Array | None
    ) -> tuple[jax.Array, ...]:
        distances = jnp.clip(
            shape.signed_distance(encounter, deviations), -LARGEST_MARGIN, LARGEST_MARGIN
        )
        if sign is None:
            sign = barrier(
                jnp.where(distances[len(distances) // 2] < 0, -1, 1).astype(distances.dtype)
            )
        return barrier(Cells.between(deviations, barrier(sign * distances)).least_squared()), sign

    # Only the nearest cell is differentiated.
    squared, sign = squared_by_cell(*jax.lax.stop_gradient((encounter, deviations)), None)
    least, cells = unrolled_min(squared), jnp.arange(len(squared), dtype=squared.dtype)[:, None]
    nearest = unrolled_min(barrier(jnp.where(squared <= least, cells, len(squared) - 1))).astype(
        jnp.int32
    )
    ends = jnp.take_along_axis(
        deviations, nearest + jnp.arange(2, dtype=jnp.int32)[:, None], 0, mode="clip"
    )
    return (sign * jnp.sqrt(squared_by_cell(encounter, ends, sign)[0][0] + 1e-12)).reshape(leading)


def _inverse_log_tail(log_mass: jax.Array) -> jax.Array:
    """The x ≥ 0 with log Q(x) = `log_mass`. Newton's last two steps carry the first two derivatives."""
    x = rough_inverse_tail(jax.lax.stop_gradient(log_mass))
    for _ in range(2):
        # Near zero the guess may be just below it, where the ratio's fit still holds.
        ratio = mills(x)
        x += (jnp.log(ratio / ROOT_TWO_PI) - 0.5 * x * x - log_mass) * ratio
    return x


@jax.custom_jvp
def log_continued_tail(margin: jax.Array) -> jax.Array:
    """log T(margin), for T = Q outside a contact and Q's tangent ½ − φ(0)·margin inside, where Q would go flat."""
    return jnp.log(_continued_mills(margin) / ROOT_TWO_PI) - jnp.maximum(margin, 0) ** 2 / 2


@jax.custom_jvp
def inverse_continued_tail(log_mass: jax.Array) -> jax.Array:
    """The margin with log T(margin) = `log_mass`."""
    inside = (0.5 - jnp.exp(log_mass)) * ROOT_TWO_PI
    return jnp.where(inside < 0, inside, _inverse_log_tail(jnp.minimum(log_mass, math.log(0.5))))


def _continued_mills(margin: jax.Array) -> jax.Array:
    """−T / T′"""
    return jnp.where(margin < 0, ROOT_TWO_PI / 2 - margin, mills(abs(margin)))


log_continued_tail.defjvps(lambda tangent, _, margin: -tangent / _continued_mills(margin))
inverse_continued_tail.defjvps(lambda tangent, margin, _: -tangent * _continued_mills(margin))


def margin_from_logs(log_contact: jax.Array, log_clear: jax.Array) -> jax.Array:
    """−Φ⁻¹(p) from log p and log(1 − p), of which it reads the smaller."""
    likely = log_contact > log_clear
    size = _inverse_log_tail(jnp.minimum(jnp.where(likely, log_clear, log_contact), -0.69))
    return jnp.where(likely, -size, size)


def _ramp(value: jax.Array) -> jax.Array:
    fraction = jnp.clip(value, 0, 1)
    return fraction * fraction * (3 - 2 * fraction)


def blended_margin(probability: jax.Array, distance: jax.Array) -> jax.Array:
    """By the probability from −3 to 5, and more and more by the distance beyond."""
    probability = jnp.clip(probability, _SMALLEST_PROBABILITY, 1 - _SMALLEST_COMPLEMENT)
    near = margin_from_logs(jnp.log(probability), jnp.log1p(-probability))
    sign, end = jnp.where(near < 0, -1, 1), jnp.where(near < 0, 3, 5)
    is_beyond = sign * near > end
    # Either may be the larger. A norm of the two grows with both, so it has no dip that they have not.
    by_probability = jnp.where(is_beyond, sign * near - end, 1)
    by_distance = _ramp(by_probability) * jax.nn.softplus(sign * distance - end)
    scale = jax.lax.stop_gradient(by_probability + by_distance)
    norm = scale * ((by_probability / scale) ** 4 + (by_distance / scale) ** 4) ** 0.25
    return jnp.where(is_beyond, sign * (end + norm), near)


def log_weighted_sum(logs: jax.Array, weights: jax.Array, axis: int | tuple[int, ...]) -> jax.Array:
    """log Σ weight · exp(log). The gradient in a weight of zero stays finite, however large its term would be."""
    largest = jax.lax.stop_gradient(jnp.where(weights > 0, logs, -jnp.inf).max(axis, keepdims=True))
    return jnp.log(
        summed(weights * jnp.exp(jnp.minimum(logs - largest, 20)), axis)
    ) + largest.squeeze(axis)


def margin_of_mixture(margins: jax.Array, weights: jax.Array, axis: int) -> jax.Array:
    """−Φ⁻¹(Σ weight · Φ(−margin)), in logarithms, so that it holds however large the margins are."""
    return margin_from_logs(
        *(log_weighted_sum(log_tail(side), weights, axis) for side in (margins, -margins))
    )


def margin_of_any(margins: jax.Array, axis: int) -> jax.Array:
    """The margin of a contact with any of several independent objects: 1 − p = Π Φ(margin)."""
    log_clear, logs = summed(log_tail(-margins), axis), log_tail(margins)
    largest = jax.lax.stop_gradient(logs.max(axis, keepdims=True))
    log_sum = jnp.log(summed(jnp.exp(logs - largest), axis)) + largest.squeeze(axis)
    is_tiny = log_clear > -1e-6
    return margin_from_logs(
        jnp.where(is_tiny, log_sum, jnp.log(-jnp.expm1(jnp.where(is_tiny, -1, log_clear)))),
        log_clear,
    )

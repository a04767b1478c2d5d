"""Exact integrals along slices, summed over a lattice, and the derivatives that follow from those sums.

On a straight line at a fixed heading, each pair touches on one interval, so its share is a sum of error functions.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.covariance import turn_covariance
from jaxrisk._base.xla import cos_and_sin, matmul, stored, unrolled_sum
from jaxrisk._geometry.circles import Cover, pair_slots
from jaxrisk._geometry.encounter import PoseLaw
from jaxrisk._integrators.slices.aim import SMALLEST_STD, WIDEST_SWING, Aim

# Above this heading std, points are spread round the circle and weighed by the wrapped normal.
_WIDE_HEADING = 1.0
_WRAPPED_HARMONICS = 4
# A slice stands for a strip of this many stds, over the number of slices; it rounds off the root at a tangent.
_STRIP = 4.0
# Where only the heading is uncertain, a circle is blurred by this much of its swing, over the number of slices.
_SWING_BLUR = 4.0
# A variable that spreads less than this, against the others, is differentiated along the path, not by its score.
_SCORE_FROM = 0.05


class Sums(NamedTuple):
    """Lattice sums of the weighted share f and of its pathwise derivatives, in the variables of `Aim`."""

    f: jax.Array
    z: jax.Array
    z_f: jax.Array
    zz: jax.Array
    zz_f: jax.Array
    score: jax.Array
    score_f: jax.Array
    bend: jax.Array
    bend_f: jax.Array
    along: jax.Array
    z_along: jax.Array
    along_along: jax.Array
    across: jax.Array
    z_across: jax.Array
    across_along: jax.Array
    turn: jax.Array
    score_turn: jax.Array


def _heading_nodes(std: jax.Array, normal: jax.Array, weight: jax.Array, angle: jax.Array) -> tuple[jax.Array, ...]:
    """Cosine and sine of each point's turn, its weight, and -std·p'/p and std²·p''/p of the heading density p."""
    wide = std > _WIDE_HEADING
    turn = jnp.where(wide, angle, std * normal)
    cos, sin = map(stored, cos_and_sin(turn))
    std = jnp.minimum(std, 10)
    density, slope, bend, cos_k, sin_k = jnp.ones_like(cos), jnp.zeros_like(cos), jnp.zeros_like(cos), cos, sin
    for order in range(1, _WRAPPED_HARMONICS + 1):
        amplitude = 2 * jnp.exp(jnp.maximum(-0.5 * (order * std) ** 2, -30))
        density += amplitude * cos_k
        slope += amplitude * order * std * sin_k
        bend -= amplitude * (order * std) ** 2 * cos_k
        cos_k, sin_k = cos_k * cos - sin_k * sin, sin_k * cos + cos_k * sin
    score, bend = jnp.where(wide, slope / density, normal), jnp.where(wide, bend / density, normal**2 - 1)
    return cos, sin, stored(jnp.where(wide, density, weight)), score, bend


def block_sums(
    law: PoseLaw, cover: Cover, aim: Aim, points: jax.Array, nodes: jax.Array, weights: jax.Array | None
) -> jax.Array:
    """Sums over one block of the lattice for each entry: the total weight, the shares and, given weights, `Sums`.

    Args:
        law: Fields [entries].
        cover: Lengths [entries].
        aim: Fields [entries].
        points: [entries] The size of the whole lattice.
        nodes: [5, entries, block] From `lattices`.
        weights: [pairs, entries]
    """
    dtype, pairs = nodes.dtype, math.prod(cover.circles)
    ego_slot, object_slot = (jnp.asarray(slot, dtype)[:, None] for slot in pair_slots(cover.circles))
    cos, sin = jnp.cos(law.heading), jnp.sin(law.heading)
    swing = cover.object_spacing * jnp.minimum(law.heading_std, WIDEST_SWING)
    per_entry = [
        *(law.x * aim.cos + law.y * aim.sin, law.y * aim.cos - law.x * aim.sin),
        *(cover.ego_spacing * aim.cos, -cover.ego_spacing * aim.sin),
        *(
            cover.object_spacing * (cos * aim.cos + sin * aim.sin),
            cover.object_spacing * (sin * aim.cos - cos * aim.sin),
        ),
        *(aim.std, aim.drift, aim.spread, law.heading_std, cover.joint_radius, swing, 1 / points),
    ]
    block = nodes.shape[-1]

    def for_each_slice(rows: jax.Array) -> jax.Array:
        return stored(jnp.repeat(stored(rows), block, axis=1))

    x, y, ego_x, ego_y, arm_x, arm_y, std, drift, spread, heading_std, radius, swing, fineness = for_each_slice(
        jnp.stack(per_entry)
    )[:, None]
    z, z_weight, *heading_nodes = stored(nodes.reshape(len(nodes), 1, -1))
    cos, sin, heading_weight, score, bend = _heading_nodes(heading_std, *heading_nodes)

    # From here on: [pairs, entries, block], with x along the slice and y across it.
    arm_x, arm_y = object_slot * (arm_x * cos - arm_y * sin), object_slot * (arm_y * cos + arm_x * sin)
    centre, offset = ego_slot * ego_x - arm_x - x - drift * z, ego_slot * ego_y - arm_y - y - spread * z
    strip = stored(2 * radius * _STRIP * fineness * jnp.sqrt(spread**2 + (object_slot * swing) ** 2) + 1e-12)
    sharpness = 1 / jnp.maximum(std, _SWING_BLUR * fineness * abs(object_slot) * swing)
    squared_chord = (radius - offset) * (radius + offset)
    outer, inner = (jnp.sqrt(jnp.maximum(squared_chord + side * strip / 2, 0)) for side in (1, -1))
    chord_slope = jnp.minimum(outer**2, strip) / (strip * (outer + inner + 1e-12))
    half_chord = 2 / 3 * (outer**2 + outer * inner + inner**2) * chord_slope
    sign = jnp.asarray([1, -1], dtype)[:, None, None]
    ends = stored(jnp.clip((centre[None] - sign * half_chord[None]) * sharpness[None], -8, 8))
    cdf = stored(jax.lax.erf(ends * math.sqrt(0.5)))

    # Circles coincide when the vehicles are parallel. The index in the low bits orders equal ends consistently.
    index = jnp.arange(2 * pairs, dtype=jnp.int32).reshape(2, pairs, 1)
    index_bits = (2 * pairs - 1).bit_length()
    keys = ((ends * 2.0 ** (27 - index_bits)).astype(jnp.int32) << index_bits) + index

    def after_ends(amounts: jax.Array) -> jax.Array:
        """For each end, the sum of `amounts` over the pairs that touch just past it."""
        return unrolled_sum(
            jnp.where((keys[:1, pair, None] <= keys) & (keys < keys[1:, pair, None]), amounts[None, None, pair], 0)
            for pair in range(pairs)
        )

    touching = stored(after_ends(jnp.ones((pairs, 1), dtype)))
    one_over_after, one_over_before = (jnp.minimum(n, 1) / jnp.maximum(n, 1) for n in (touching, touching - sign))
    step = stored(one_over_after - one_over_before)
    low, high = cdf[0], cdf[1]
    shares = stored(
        unrolled_sum(
            step[side, pair, None] * (high - jnp.minimum(jnp.maximum(cdf[side, pair, None], low), high))
            for side in range(2)
            for pair in range(pairs)
        )
        / 2
    )
    weight = z_weight * heading_weight
    rows = [weight, weight * shares]
    if weights is not None:
        weights = for_each_slice(weights)
        amount = after_ends(weights)
        jump = amount * one_over_after - (amount - sign * weights[None]) * one_over_before
        density = jnp.exp(-0.5 * ends**2) * (sharpness / math.sqrt(2 * math.pi))[None]
        flow = stored(jnp.where((outer > 0)[None] & (abs(ends) < 8), jump * density, 0))
        widening = stored(-2 * offset * chord_slope)
        along, across = flow[0] + flow[1], widening * (flow[1] - flow[0])
        first, last = flow * ends * sharpness[None]
        f, along, along_along, across, across_along, turn = (
            stored(unrolled_sum(part[:, None]))
            for part in (
                *(weights * shares, along, first + last, across, widening * (last - first)),
                across * arm_x - along * arm_y,
            )
        )
        zz = z * z - 1
        sums = Sums(
            *(f, z, z * f, zz, zz * f, score, score * f, bend, bend * f),
            *(along, z * along, along_along, across, z * across, across_along, turn, score * turn),
        )
        rows += [weight * row for row in sums]
    terms = jnp.concatenate(rows)
    return matmul(terms.reshape(len(terms), -1, block), jnp.ones(block, dtype))


def slope_from_sums(sums: Sums, law: PoseLaw, cover: Cover, aim: Aim) -> PoseLaw:
    """Derivatives of the weighted share.

    Along the slices they are exact. In the other two variables the score of the Gaussian gives an integrand as smooth
    as the value's, but divides by the std; so where that is small, the derivative along the path takes over.
    """
    swing = cover.object_arm * jnp.minimum(law.heading_std, WIDEST_SWING)
    spread, drift = jnp.maximum(aim.spread, SMALLEST_STD), aim.drift
    by_score = spread > _SCORE_FROM * jnp.maximum(aim.std, swing / 5)
    across = jnp.where(by_score, (sums.z_f - sums.z * sums.f - drift * sums.along) / spread, sums.across)
    # A Gaussian's derivative in its covariance is half its second derivative in its mean.
    uu = sums.along_along
    un = jnp.where(by_score, (sums.z_along - sums.z * sums.along - drift * uu) / spread, sums.across_along)
    nn = jnp.where(
        by_score,
        (sums.zz_f - sums.zz * sums.f - drift * drift * uu - 2 * drift * spread * un) / spread**2,
        (sums.z_across - sums.z * sums.across - drift * un) / spread,
    )
    xx, xy, yy = turn_covariance(uu, un, nn, aim.cos, aim.sin)

    by_score = (swing > _SCORE_FROM * aim.std) & (law.heading_std > 1e-4)
    std = jnp.where(by_score, jnp.minimum(law.heading_std, 10), 1)
    heading = jnp.where(by_score, (sums.score_f - sums.score * sums.f) / std, sums.turn)
    heading_std = jnp.where(
        by_score, (sums.bend_f - sums.bend * sums.f) / std, sums.score_turn - sums.score * sums.turn
    )
    x, y = sums.along * aim.cos - across * aim.sin, sums.along * aim.sin + across * aim.cos
    return PoseLaw(x=x, y=y, heading=heading, xx=xx / 2, xy=xy, yy=yy / 2, heading_std=heading_std)

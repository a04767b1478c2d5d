"""Exact integrals along slices, summed over a block of the lattice.

On a straight line at a fixed heading, each pair touches on one interval, so its share is a sum of error functions.
Arrays are [start or end, pairs, slices], with x along the slice and y across it.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.normal import ROOT_TWO_PI, bell, mills
from jaxrisk._base.xla import cos_and_sin, matmul, stored, unrolled_sum
from jaxrisk._geometry.base import Line, Shape
from jaxrisk._geometry.cover import Cover, pair_slots
from jaxrisk._geometry.encounter import Encounter, Sizes
from jaxrisk._integrators.slices.aim import WIDEST_SWING, Aim
from jaxrisk._integrators.slices.focus import Focus
from jaxrisk._integrators.slices.lattice import Nodes
from jaxrisk._integrators.slices.placement import place_slices
from jaxrisk._integrators.slices.slopes import Sums

# A slice stands for a strip of this many stds, over the number of slices; it rounds off the root at a tangent.
_STRIP = 4.0
# Where only the heading is uncertain, a circle is blurred by this much of its swing, over the number of slices.
SWING_BLUR = 4.0
# Ends are followed for this many stds along a slice.
_REACH = 8.0


class Block(NamedTuple):
    """What a block of slices knows of its state."""

    encounter: Encounter
    aim: Aim
    focus: Focus | None
    focused: jax.Array  # 1 or 0
    points: jax.Array  # in the state's whole lattice
    weights: jax.Array | None


class _Ends(NamedTuple):
    """Where the intervals begin and end in stds, and how far they move back as the object moves or turns."""

    place: jax.Array
    sharpness: jax.Array  # stds for each metre along the slice
    by_across: jax.Array  # metres along the slice, for each metre across it
    by_turn: jax.Array


def _circle_ends(cover: Cover, line: Line, aim: Aim, turn_std: jax.Array, lean: Any, fineness: jax.Array) -> _Ends:
    dtype, radius = line.x.dtype, cover.joint_radius
    ego_slot, object_slot = (jnp.asarray(slot, dtype)[:, None] for slot in pair_slots(cover.circles))
    ego_arm, arm = ego_slot * cover.ego_spacing, object_slot * cover.object_spacing
    arm_x, arm_y, swing = arm * line.object_cos, arm * line.object_sin, abs(arm) * turn_std + lean
    centre, offset = ego_arm * line.ego_cos - arm_x - line.x, ego_arm * line.ego_sin - arm_y - line.y
    strip = stored(2 * radius * _STRIP * fineness * jnp.sqrt(aim.spread**2 + swing**2) + 1e-12)
    sharpness = 1 / jnp.maximum(aim.std, SWING_BLUR * fineness * swing)
    squared_chord = (radius - offset) * (radius + offset)
    outer, inner = (jnp.sqrt(jnp.maximum(squared_chord + side * strip / 2, 0)) for side in (1, -1))
    chord_slope = jnp.minimum(outer**2, strip) / (strip * (outer + inner + 1e-12))
    half_chord = 2 / 3 * (outer**2 + outer * inner + inner**2) * chord_slope
    sign = jnp.asarray([1, -1], dtype)[:, None, None]
    # A circle that the slice misses is put out of reach.
    place = jnp.where(outer > 0, jnp.clip((centre - sign * half_chord) * sharpness, -_REACH, _REACH), -_REACH)
    by_across = sign * stored(2 * offset * chord_slope)
    return _Ends(stored(place), sharpness[None], by_across, by_across * arm_x - arm_y)


def _cut_to_window(shape: Shape, sizes: Sizes, line: Line, ends: _Ends, sharpness: jax.Array) -> _Ends:
    def window(across: jax.Array, turn: jax.Array) -> jax.Array | None:
        cos, sin = line.object_cos - turn * line.object_sin, line.object_sin + turn * line.object_cos
        found = shape.window(sizes, line._replace(y=line.y + across, object_cos=cos, object_sin=sin))
        return None if found is None else jnp.stack(found)

    zero, one = jnp.zeros_like(line.x), jnp.ones_like(line.x)
    limits, change = jax.linearize(window, zero, zero)
    if limits is None:
        return ends
    is_open = limits[0] < limits[1]
    limits = stored(jnp.where(is_open, jnp.clip(limits * sharpness, -_REACH, _REACH), -_REACH))
    cuts = _Ends(limits, jnp.stack([sharpness] * 2), stored(-change(one, zero)), stored(-change(zero, one)))
    before, after = ends.place < limits[0], ends.place > limits[1]
    return _Ends(
        *(stored(jnp.where(before, cut[0], jnp.where(after, cut[1], own))) for cut, own in zip(cuts, ends, strict=True))
    )


def _shares_and_jumps(
    place: jax.Array, cdf: jax.Array, weights: jax.Array | None
) -> tuple[jax.Array, jax.Array | None]:
    """Each pair's share of its slice, and by how much the weighted share jumps at each end."""
    dtype, pairs = cdf.dtype, cdf.shape[1]
    sign = jnp.asarray([1, -1], dtype)[:, None, None]
    # Circles coincide when the vehicles are parallel. The index in the low bits orders equal ends consistently.
    index = jnp.arange(2 * pairs, dtype=jnp.int32).reshape(2, pairs, 1)
    index_bits = (2 * pairs - 1).bit_length()
    keys = ((place * 2.0 ** (27 - index_bits)).astype(jnp.int32) << index_bits) + index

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
    shares = unrolled_sum(
        step[side, pair, None] * (high - jnp.minimum(jnp.maximum(cdf[side, pair, None], low), high))
        for side in range(2)
        for pair in range(pairs)
    )
    if weights is None:
        return stored(shares), None
    amount = after_ends(weights)
    return stored(shares), amount * one_over_after - (amount - sign * weights[None]) * one_over_before


def block_sums(shape: Shape, by_alignment: bool, block: Block, nodes: jax.Array) -> jax.Array:
    """[sums, blocks] The total weight, the shares and, given weights, `Sums`. `nodes` is [fields, blocks, slices]."""
    size, (law, _), aim = nodes.shape[-1], block.encounter, block.aim
    cos, sin = cos_and_sin(law.heading)
    mean_line = Line(
        x=law.x * aim.cos + law.y * aim.sin,
        y=law.y * aim.cos - law.x * aim.sin,
        ego_cos=aim.cos,
        ego_sin=-aim.sin,
        object_cos=cos * aim.cos + sin * aim.sin,
        object_sin=sin * aim.cos - cos * aim.sin,
    )
    cover = Cover.of_sizes(shape.circles, block.encounter.sizes)
    block, line, lengths, lever = jax.tree.map(
        lambda leaf: stored(jnp.repeat(stored(leaf), size, axis=-1)),
        (block, mean_line, cover[1:], shape.lever(block.encounter.sizes)),
    )
    (law, sizes), aim, weights, fineness = block.encounter, block.aim, block.weights, 1 / block.points
    at = place_slices(Nodes(*stored(nodes.reshape(len(nodes), -1))), law, block.focus, block.focused > 0, block.points)
    line = line._replace(
        x=stored(line.x + aim.drift * at.z + law.lean_along(aim.cos, aim.sin) * at.score),
        y=stored(line.y + aim.spread * at.z + law.lean_along(-aim.sin, aim.cos) * at.score),
        object_cos=stored(line.object_cos * at.cos - line.object_sin * at.sin),
        object_sin=stored(line.object_sin * at.cos + line.object_cos * at.sin),
    )
    turn_std = jnp.minimum(law.heading_std, WIDEST_SWING)
    ends = _circle_ends(Cover(shape.circles, *lengths), line, aim, turn_std, law.lean_length(), fineness)
    ends = _cut_to_window(
        shape,
        sizes,
        line,
        ends,
        1 / jnp.maximum(aim.std, SWING_BLUR * fineness * (lever * turn_std + law.lean_length())),
    )
    density = stored(jnp.where(abs(ends.place) < _REACH, bell(ends.place**2) / ROOT_TWO_PI, 0))
    tail = density * mills(abs(ends.place))
    cdf = stored(jnp.where(ends.place < 0, tail, 1 - tail))

    pairs, turn_of_weight = math.prod(shape.circles), 0.0
    if by_alignment:
        # The squared chords between the two unit vectors give cos²(θ/2) and sin²(θ/2) without cancelling.
        parts = jnp.stack(
            [
                ((line.object_cos + side * line.ego_cos) ** 2 + (line.object_sin + side * line.ego_sin) ** 2) / 4
                for side in (1, -1)
            ]
        )
        alike = None if weights is None else jnp.broadcast_to(unrolled_sum(weights * parts), (pairs, len(at.z)))
        by_pair, jump = _shares_and_jumps(ends.place, cdf, alike)
        contact = stored(unrolled_sum(by_pair))
        shares = contact * parts
        if weights is not None:
            sine = line.object_sin * line.ego_cos - line.object_cos * line.ego_sin
            turn_of_weight = contact * (weights[1] - weights[0]) * sine / 2
    else:
        shares, jump = _shares_and_jumps(ends.place, cdf, weights)
    rows = [at.weight[None], at.weight * shares]
    if weights is not None and jump is not None:
        flow = stored(jump * density * ends.sharpness)
        bent = flow * ends.place * ends.sharpness
        along, along_along, across, across_along, turn = (
            stored(unrolled_sum(part[0] + part[1]))
            for part in (flow, bent, flow * ends.by_across, bent * ends.by_across, flow * ends.by_turn)
        )
        f, turn, zz = stored(unrolled_sum(weights * shares)), turn + turn_of_weight, at.z**2 - 1
        sums = Sums(
            f=f,
            z=at.z,
            z_f=at.z * f,
            zz=zz,
            zz_f=zz * f,
            score=at.score,
            score_f=at.score * f,
            bend=at.bend,
            bend_f=at.bend * f,
            along=along,
            z_along=at.z * along,
            along_along=along_along,
            across=across,
            z_across=at.z * across,
            across_along=across_along,
            turn=turn,
            score_turn=at.score * turn,
        )
        if law.lean_x is not None:
            sums = sums._replace(
                score_along=at.score * along,
                score_across=at.score * across,
                score_z_f=at.score * at.z * f,
                score_z=at.score * at.z,
            )
        rows += [(at.weight * row)[None] for row in jax.tree.leaves(sums)]
    terms = jnp.concatenate(rows)
    return matmul(terms.reshape(len(terms), -1, size), jnp.ones(size, terms.dtype))

"""Exact integrals along slices, summed over a block of the lattice.

On a straight line at a fixed heading, each pair touches on one interval, so its share is a sum of error functions.
Arrays are [start or end, pairs, blocks], with x along the slice and y across it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxrisk._base.normal import ROOT_TWO_PI, mills
from jaxrisk._base.xla import clamped, cos_and_sin, finished, stored, unrolled_sum
from jaxrisk._geometry.base import Line, Shape
from jaxrisk._geometry.cover import Cover, pair_slots
from jaxrisk._geometry.encounter import Encounter, Sizes
from jaxrisk._integrators.slices.aim import WIDEST_SWING, Aim
from jaxrisk._integrators.slices.focus import Focus
from jaxrisk._integrators.slices.lattice import Nodes
from jaxrisk._integrators.slices.placement import Placement, place_slices
from jaxrisk._integrators.slices.slopes import Factors, Integrands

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
    first: jax.Array  # where that lattice's blocks begin
    weights: jax.Array | None  # [sets, parts, blocks]


class _Ends(NamedTuple):
    """Where the intervals begin and end in stds, and how far they move back as the object moves or turns."""

    place: jax.Array
    sharpness: jax.Array  # stds for each metre along the slice
    by_across: jax.Array  # metres along the slice, for each metre across it
    by_turn: jax.Array


def _signs(dtype: Any) -> jax.Array:
    return jnp.asarray([1, -1], dtype)[:, None, None]


def _circle_ends(cover: Cover, line: Line, aim: Aim, turn_std: jax.Array, lean: Any, fineness: jax.Array) -> _Ends:
    dtype, radius = line.x.dtype, cover.joint_radius
    ego_slot, object_slot = (jnp.asarray(slot, dtype)[:, None] for slot in pair_slots(cover.circles))
    ego_arm, arm = ego_slot * cover.ego_spacing, object_slot * cover.object_spacing
    arm_x, arm_y, swing = arm * line.object_cos, arm * line.object_sin, abs(arm) * turn_std + lean
    centre, offset = ego_arm * line.ego_cos - arm_x - line.x, ego_arm * line.ego_sin - arm_y - line.y
    strip = stored(2 * radius * _STRIP * fineness * jnp.sqrt(aim.spread**2 + swing**2) + 1e-12)
    sharpness = 1 / jnp.maximum(aim.std, SWING_BLUR * fineness * swing)
    squared_chord = (radius - offset) * (radius + offset)
    outer, inner = (jnp.sqrt(clamped(squared_chord + side * strip / 2, 0, jnp.inf)) for side in (1, -1))
    chord_slope = clamped(outer**2, -jnp.inf, strip) / (strip * (outer + inner + 1e-12))
    half_chord = 2 / 3 * (outer**2 + outer * inner + inner**2) * chord_slope
    sign = _signs(dtype)
    # A circle that the slice misses is put out of reach.
    place = jnp.where(outer > 0, clamped((centre - sign * half_chord) * sharpness, -_REACH, _REACH), -_REACH)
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
        *(jnp.where(before, cut[0], jnp.where(after, cut[1], own)) for cut, own in zip(cuts, ends, strict=True))
    )


class _Overlaps(NamedTuple):
    """Which other pairs touch at each end."""

    keys: jax.Array
    # How much one over the number of pairs changes where this pair joins them: 1 if there are none, else negative.
    step: jax.Array

    @classmethod
    def of(cls, place: jax.Array) -> Self:
        pairs = place.shape[1]
        # Circles coincide when the vehicles are parallel. The index in the low bits orders equal ends consistently.
        index, bits = jnp.arange(2 * pairs, dtype=jnp.int32).reshape(2, pairs, 1), (2 * pairs - 1).bit_length()
        keys = ((place * 2.0 ** (27 - bits)).astype(jnp.int32) << bits) + index
        others = cls(keys, place).over_others(lambda _: jnp.ones((), place.dtype))
        return cls(keys, jnp.where(others > 0, -1, 1) / jnp.where(others > 0, others * (others + 1), 1))

    def over_others(self, amount: Callable[[int], jax.Array]) -> jax.Array:
        keys = self.keys
        return unrolled_sum(
            jnp.where((keys[0, pair] < keys) & (keys < keys[1, pair]), amount(pair), 0) for pair in range(keys.shape[1])
        )

    def shares(self, cdf: jax.Array) -> jax.Array:
        """[pairs, blocks] Each pair's share of its slice."""
        (low, high), (opening, closing) = cdf, self.step
        return stored(
            unrolled_sum(
                opening[pair] * (high - clamped(low[pair], low, high))
                - closing[pair] * (high - clamped(high[pair], low, high))
                for pair in range(len(low))
            )
        )

    def jumps(self, weights: jax.Array) -> jax.Array:
        """[sets, ...] How much the mean weight changes where each pair joins, from weights [sets, pairs or 1, ...]."""
        weights = weights[:, None]
        if weights.shape[2] == 1:
            return jnp.where(self.step > 0, weights, 0)
        excess = self.over_others(lambda pair: weights[:, :, pair, None] - weights)
        return jnp.where(self.step > 0, weights, self.step * excess)


def _lines(block: Block, at: Placement) -> Line:
    law, aim = block.encounter.law, block.aim
    cos, sin = cos_and_sin(law.heading)
    cos, sin = stored(cos * aim.cos + sin * aim.sin), stored(sin * aim.cos - cos * aim.sin)
    x, y = law.position_at(at.score)
    return Line(
        x=stored(x * aim.cos + y * aim.sin + aim.drift * at.z),
        y=stored(y * aim.cos - x * aim.sin + aim.spread * at.z),
        ego_cos=aim.cos,
        ego_sin=-aim.sin,
        object_cos=stored(cos * at.cos - sin * at.sin),
        object_sin=stored(sin * at.cos + cos * at.sin),
    )


def _integrands(ends: _Ends, jumps: jax.Array, density: jax.Array, f: jax.Array, turn: Any) -> Integrands:
    """[sets, blocks]"""
    flow = stored(_signs(f.dtype) * jumps * density * ends.sharpness)
    sharpness = jnp.broadcast_to(ends.sharpness, density.shape)

    def of_pair(pair: int) -> list[jax.Array]:
        # Taken apart before they are multiplied, since XLA would store each whole product.
        own, by_across = flow[:, :, pair], ends.by_across[:, pair]
        bent = own * (ends.place[:, pair] * sharpness[:, pair])
        return [own, bent, own * by_across, bent * by_across, own * ends.by_turn[:, pair]]

    totals = (unrolled_sum(terms) for terms in zip(*map(of_pair, range(density.shape[1])), strict=True))
    found = Integrands(jnp.ones_like(f), f, *(each[:, 0] + each[:, 1] for each in totals))
    return found._replace(turn=found.turn + turn)


def _one_slice(shape: Shape, by_alignment: bool, block: Block, nodes: Nodes) -> list[tuple[jax.Array, jax.Array]]:
    """Pairs of arrays, whose products are to be summed."""
    (law, sizes), aim, fineness = block.encounter, block.aim, 1 / block.points
    at = place_slices(nodes, law, block.focus, block.focused > 0, block.points)
    line, turn_std = _lines(block, at), jnp.minimum(law.heading_std, WIDEST_SWING)
    ends = _circle_ends(Cover.of_sizes(shape.circles, sizes), line, aim, turn_std, law.lean_length(), fineness)
    swing = shape.lever(sizes) * turn_std + law.lean_length()
    ends = _cut_to_window(shape, sizes, line, ends, 1 / jnp.maximum(aim.std, SWING_BLUR * fineness * swing))
    density = stored(jnp.where(abs(ends.place) < _REACH, jnp.exp(-0.5 * ends.place**2) / ROOT_TWO_PI, 0))
    tail, overlaps = density * mills(abs(ends.place)), _Overlaps.of(ends.place)
    shares = overlaps.shares(stored(jnp.where(ends.place < 0, tail, 1 - tail)))
    if by_alignment:
        # The squared chords between the two unit vectors give cos²(θ/2) and sin²(θ/2) without cancelling.
        side, contact = _signs(shares.dtype)[..., 0], stored(unrolled_sum(shares))
        parts = ((line.object_cos + side * line.ego_cos) ** 2 + (line.object_sin + side * line.ego_sin) ** 2) / 4
        shares = contact * parts
    found = [(at.weight, jnp.ones_like(at.weight)), (at.weight, shares)]
    if block.weights is None:
        return found

    weights, turn = block.weights, jnp.zeros((), shares.dtype)
    f = unrolled_sum((weights * shares).swapaxes(0, 1))
    if by_alignment:
        sine = line.object_sin * line.ego_cos - line.object_cos * line.ego_sin
        turn = contact * (weights[:, 1] - weights[:, 0]) * sine / 2
        weights = (weights[:, 0] * parts[0] + weights[:, 1] * parts[1])[:, None]
    integrands = jnp.stack(_integrands(ends, overlaps.jumps(weights), density, f, turn))
    factors = Factors(jnp.ones_like(at.z), at.z, at.z**2 - 1, at.score, at.bend)
    factors = factors if law.lean_x is None else factors._replace(score_z=at.score * at.z)
    weighed = stored(at.weight * jnp.stack(jax.tree.leaves(factors)))
    return [*found, (weighed[:, None, None], stored(integrands))]


def block_sums(shape: Shape, by_alignment: bool, block: Block, nodes: Nodes) -> jax.Array:
    """[sums, blocks] The total weight, the shares and, given weights, the sums [factors, integrands, sets]."""
    # With the slices on the outermost axis, all the ends of one stay in the first cache while they are compared.
    products = jax.vmap(functools.partial(_one_slice, shape, by_alignment, block))(nodes)
    sums = (finished(unrolled_sum(map(jnp.multiply, *pair))) for pair in products)
    return jnp.concatenate([each.reshape(-1, len(block.points)) for each in sums])

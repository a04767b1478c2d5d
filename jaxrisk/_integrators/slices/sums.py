"""Exact integrals along slices, summed over a block of the lattice.

A slice is a line of positions at one heading. On it, circle pair j touches between the ends t_j⁻ and t_j⁺, in stds.
With n(t) pairs touching at t, its share is

    s_j = ∫ φ(t) / n(t) dt        from t_j⁻ to t_j⁺

1 / n takes a `step` at each end, so that is a sum of steps times differences of Φ. The weighted
share f = Σ w_j·s_j changes only as the ends move:

    df = Σ ± jump · φ(t) · dt        over all ends, where `jump` is the step that the mean weight takes there

`Integrands` holds df for each way of moving, and `Factors` the slice's scores. The sums of their products become a
gradient in `gradient.py`. `ends.py` has the intervals, and `SliceFrame` the coordinates.

A block is 32 slices of one state, and a set is one vector w. Arrays are [sets, start or end, pairs, blocks], or lack
some of those axes.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxrisk._base.arrays import Real
from jaxrisk._base.barriers import barrier, transpose_barrier
from jaxrisk._base.normal import ROOT_TWO_PI, mills
from jaxrisk._base.xla import clamped, cos_and_sin, unrolled_sum
from jaxrisk._geometry.base import Line, Shape
from jaxrisk._geometry.encounter import Encounter
from jaxrisk._integrators.slices.direction import SliceFrame
from jaxrisk._integrators.slices.ends import NO_ZOOM, REACH, Ends, Zoom, interval_ends, signs
from jaxrisk._integrators.slices.gradient import Factors, Integrands
from jaxrisk._integrators.slices.lattice import Nodes
from jaxrisk._integrators.slices.placement import Placement, place_slices
from jaxrisk._integrators.slices.tail import TailProposal


class Outputs(NamedTuple):
    """What is to be summed. It is compiled in."""

    shape: Shape
    by_alignment: bool  # the aligned and the opposed part, in place of the pairs
    with_total: bool  # the probability's own derivatives too


class Block(NamedTuple):
    """What a block of slices knows of its state."""

    encounter: Encounter
    frame: SliceFrame
    tail: TailProposal | None
    in_tail: jax.Array | None  # 1 or 0, or None if all are
    points: jax.Array  # in the state's whole lattice
    first: jax.Array  # where that lattice's blocks begin
    weights: jax.Array | None  # [sets, parts, blocks]


class _Overlaps(NamedTuple):
    """Which other pairs touch at each end."""

    keys: jax.Array
    # How much one over the number of pairs changes where this pair joins them: 1 if there are none, else negative.
    step: jax.Array

    @classmethod
    def of(cls, place: jax.Array) -> Self:
        pairs = place.shape[1]
        # Circles coincide when the vehicles are parallel. The index in the low bits orders equal ends consistently.
        index, bits = (
            jnp.arange(2 * pairs, dtype=jnp.int32).reshape(2, pairs, 1),
            (2 * pairs - 1).bit_length(),
        )
        # Ends lie within ±8, so the keys stay below 2³⁰.
        keys = ((place * 2.0 ** (27 - bits)).astype(jnp.int32) << bits) + index
        others = cls(keys, place).over_others(lambda _: jnp.ones((), place.dtype))
        return cls(
            keys, jnp.where(others > 0, -1, 1) / jnp.where(others > 0, others * (others + 1), 1)
        )

    def over_others(self, amount: Callable[[int], jax.Array]) -> jax.Array:
        keys = self.keys
        return unrolled_sum(
            jnp.where((keys[0, pair] < keys) & (keys < keys[1, pair]), amount(pair), 0)
            for pair in range(keys.shape[1])
        )

    def shares(self, cdf: jax.Array) -> jax.Array:
        """[pairs, blocks] Each pair's share of its slice."""
        (low, high), (opening, closing) = cdf, self.step
        return barrier(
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
    pose, frame = block.encounter.pose, block.frame
    cos, sin = cos_and_sin(pose.heading)
    cos, sin = (
        barrier(cos * frame.cos + sin * frame.sin),
        barrier(sin * frame.cos - cos * frame.sin),
    )
    x, y = pose.position_at(at.score)
    return Line(
        x=barrier(x * frame.cos + y * frame.sin + frame.drift * at.z),
        y=barrier(y * frame.cos - x * frame.sin + frame.spread * at.z),
        ego_cos=frame.cos,
        ego_sin=-frame.sin,
        object_cos=barrier(cos * at.cos - sin * at.sin),
        object_sin=barrier(sin * at.cos + cos * at.sin),
    )


def _zoom(tail: TailProposal | None, in_tail: jax.Array) -> Zoom:
    if tail is None:
        return NO_ZOOM
    # Only vehicles that are small against the spread bring the scale of z below a half.
    across = jnp.where(in_tail, jnp.minimum(2 * tail.z_rim, 1), 1)
    return Zoom(1.0 if tail.focus is None else jnp.where(in_tail, tail.focus.zoom, 1), across)


def _integrands(
    ends: Ends, jumps: jax.Array, density: jax.Array, f: jax.Array, turn: Real = 0.0
) -> jax.Array:
    """[integrands, sets, blocks]"""
    flow = signs(f.dtype) * jumps * density * ends.sharpness
    sharpness = jnp.broadcast_to(ends.sharpness, density.shape)

    def of_pair(pair: int) -> list[jax.Array]:
        # Taken apart before they are multiplied, since XLA would store each whole product.
        own, by_across = flow[:, :, pair], ends.by_across[:, pair]
        bent = own * (ends.place[:, pair] * sharpness[:, pair])
        return [own, bent, own * by_across, bent * by_across, own * ends.by_turn[:, pair]]

    totals = (
        unrolled_sum(terms) for terms in zip(*map(of_pair, range(density.shape[1])), strict=True)
    )
    found = Integrands(jnp.ones_like(f), f, *(each[:, 0] + each[:, 1] for each in totals))
    return jnp.stack(found._replace(turn=found.turn + turn))


def _density(ends: Ends) -> jax.Array:
    return jnp.where(abs(ends.place) < REACH, jnp.exp(-0.5 * ends.place**2) / ROOT_TWO_PI, 0)


def _one_slice(outputs: Outputs, block: Block, nodes: Nodes) -> list[tuple[jax.Array, jax.Array]]:
    """Pairs of arrays, whose products are to be summed."""
    pose, in_tail = (
        block.encounter.pose,
        jnp.ones((), bool) if block.in_tail is None else block.in_tail > 0,
    )
    at = place_slices(nodes, pose, block.tail, in_tail, block.points)
    line = _lines(block, at)
    ends, window = interval_ends(
        outputs.shape, block.encounter, line, block.frame, block.points, _zoom(block.tail, in_tail)
    )
    density, overlaps = _density(ends), _Overlaps.of(ends.place)
    beyond = density * mills(abs(ends.place))
    shares = overlaps.shares(barrier(jnp.where(ends.place < 0, beyond, 1 - beyond)))
    contact = unrolled_sum(shares)
    if outputs.by_alignment:
        # The squared chords between the two unit vectors give cos²(θ/2) and sin²(θ/2) without cancelling.
        side, contact = signs(shares.dtype)[..., 0], barrier(contact)
        parts = (
            (line.object_cos + side * line.ego_cos) ** 2
            + (line.object_sin + side * line.ego_sin) ** 2
        ) / 4
        shares = contact * parts
    found = [(at.weight, jnp.ones_like(at.weight)), (at.weight, shares)]
    if block.weights is None:
        return found

    weights, turn = block.weights, jnp.zeros((), shares.dtype)
    f = unrolled_sum((weights * shares).swapaxes(0, 1))
    if outputs.by_alignment:
        sine = line.object_sin * line.ego_cos - line.object_cos * line.ego_sin
        turn = contact * (weights[:, 1] - weights[:, 0]) * sine / 2
        weights = (weights[:, 0] * parts[0] + weights[:, 1] * parts[1])[:, None]
    integrands = [_integrands(ends, overlaps.jumps(weights), density, f, turn)]
    if outputs.with_total:
        # The probability jumps only at the window's two ends.
        assert window is not None
        integrands.append(
            _integrands(window, jnp.ones((1, 1, 1, 1), f.dtype), _density(window), contact[None])
        )
    factors = Factors(jnp.ones_like(at.z), at.z, at.z**2 - 1, at.score, at.bend)
    factors = factors if pose.regression_x is None else factors._replace(score_z=at.score * at.z)
    weighed = barrier(at.weight * jnp.stack(jax.tree.leaves(factors)))
    return found + [(weighed[:, None, None], barrier(each)) for each in integrands]


@jax.named_scope("slice_sums")
def block_sums(outputs: Outputs, block: Block, nodes: Nodes) -> jax.Array:
    """[sums, blocks] The total weight, the shares, and [factors, integrands, sets] for f and for the probability."""
    # With the slices on the outermost axis, all the ends of one stay in the first cache while they are compared.
    products = jax.vmap(functools.partial(_one_slice, outputs, block))(nodes)
    sums = (transpose_barrier(unrolled_sum(map(jnp.multiply, *pair))) for pair in products)
    return jnp.concatenate([each.reshape(-1, len(block.points)) for each in sums])

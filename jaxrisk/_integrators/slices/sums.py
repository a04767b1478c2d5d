"""Exact integrals along slices, summed over a block of the lattice.

A slice is a line of positions at one heading. On it, circle pair j touches between the ends t_j⁻
and t_j⁺, in stds. With n(t) pairs touching at t, its share is

    s_j = ∫ φ(t) / n(t) dt        from t_j⁻ to t_j⁺

1 / n takes a `step` at each end, so that is a sum of steps times differences of Φ. The weighted
share f = Σ w_j·s_j changes only as the ends move:

    df = Σ ± jump · φ(t) · dt        over all ends

where `jump` is the step that the mean weight takes there. `Integrands` holds df for each way of
moving, and `Factors` the slice's scores. The sums of their products become a gradient in
`gradient.py`. `ends.py` has the intervals, and `SliceFrame` the coordinates.

A block is 32 slices of one state, and a set is one vector w. Arrays are
[sets, start or end, pairs, blocks], or lack some of those axes.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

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


class _Product(NamedTuple):
    """Two arrays of one slice, whose product is summed over the block."""

    weight: jax.Array
    value: jax.Array


class _Overlaps(NamedTuple):
    """[start or end, pairs, blocks] Which other pairs touch at each end."""

    # Whole numbers in the order of the ends, no two alike.
    keys: jax.Array
    # How much one over the number of pairs changes where this pair joins them: 1 if there are no
    # others, else negative.
    step: jax.Array

    @classmethod
    def of(cls, place: jax.Array) -> Self:
        pairs = place.shape[1]
        # Circles coincide when the vehicles are parallel. The index in the low bits orders equal
        # ends consistently.
        index = jnp.arange(2 * pairs, dtype=jnp.int32).reshape(2, pairs, 1)
        index_bits = (2 * pairs - 1).bit_length()
        # Ends lie within ±8, so the keys stay below 2³⁰.
        fixed_point = (place * 2.0 ** (27 - index_bits)).astype(jnp.int32)
        keys = (fixed_point << index_bits) + index

        others = _sum_over_others(keys, lambda _: jnp.ones((), place.dtype))
        # 1 / (n + 1) − 1 / n = −1 / (n·(n + 1))
        step = jnp.where(others > 0, -1, 1) / jnp.where(others > 0, others * (others + 1), 1)
        return cls(keys, step)

    def shares(self, cdf: jax.Array) -> jax.Array:
        """[pairs, blocks] Each pair's share of its slice, from Φ at the ends."""
        low, high = cdf
        opening, closing = self.step

        def mass_past(end: jax.Array) -> jax.Array:
            """The mass of each pair's interval that lies past this end."""
            return high - clamped(end, low, high)

        terms = (
            opening[pair] * mass_past(low[pair]) - closing[pair] * mass_past(high[pair])
            for pair in range(len(low))
        )
        return barrier(unrolled_sum(terms))

    def jumps(self, weights: jax.Array) -> jax.Array:
        """[sets, ...] How much the mean weight changes where each pair joins the others.

        The weights are [sets, pairs or 1, blocks].
        """
        weights = weights[:, None]
        is_alone = self.step > 0
        if weights.shape[2] == 1:
            return jnp.where(is_alone, weights, 0)
        excess = _sum_over_others(self.keys, lambda pair: weights[:, :, pair, None] - weights)
        return jnp.where(is_alone, weights, self.step * excess)


def _sum_over_others(keys: jax.Array, amount: Callable[[int], jax.Array]) -> jax.Array:
    """At each end, the sum of `amount(pair)` over the other pairs that touch there."""
    return unrolled_sum(
        jnp.where((keys[0, pair] < keys) & (keys < keys[1, pair]), amount(pair), 0)
        for pair in range(keys.shape[1])
    )


@jax.named_scope("slice_sums")
def block_sums(outputs: Outputs, block: Block, nodes: Nodes) -> jax.Array:
    """[rows, blocks] Weighted sums over the slices of each block.

    The rows are the total weight, then the shares. Given weights, [factors, integrands, sets]
    follow for f, and then for the probability if `outputs.with_total`.
    """
    # With the slices on the outermost axis, all the ends of one stay in the first cache while they
    # are compared.
    products = jax.vmap(functools.partial(_one_slice, outputs, block))(nodes)
    rows = []
    for product in products:
        by_slice = map(jnp.multiply, product.weight, product.value)
        total = transpose_barrier(unrolled_sum(by_slice))
        rows.append(total.reshape(-1, len(block.points)))
    return jnp.concatenate(rows)


def _one_slice(outputs: Outputs, block: Block, nodes: Nodes) -> list[_Product]:
    """One slice of each block: its terms for the rows of `block_sums`."""
    pose = block.encounter.pose
    in_tail = jnp.ones((), bool) if block.in_tail is None else block.in_tail > 0
    placement = place_slices(nodes, pose, block.tail, in_tail, block.points)
    line = _line(block, placement)
    zoom = _zoom(block.tail, in_tail)
    ends, window = interval_ends(
        outputs.shape, block.encounter, line, block.frame, block.points, zoom
    )

    density = _density(ends)
    overlaps = _Overlaps.of(ends.place)
    beyond = density * mills(abs(ends.place))
    cdf = barrier(jnp.where(ends.place < 0, beyond, 1 - beyond))
    shares = overlaps.shares(cdf)
    contact = unrolled_sum(shares)
    if outputs.by_alignment:
        contact = barrier(contact)
        parts = _alignment_parts(line, shares.dtype)
        shares = contact * parts
    products = [
        _Product(placement.weight, jnp.ones_like(placement.weight)),
        _Product(placement.weight, shares),
    ]
    if block.weights is None:
        return products

    f = unrolled_sum((block.weights * shares).swapaxes(0, 1))
    if outputs.by_alignment:
        # All pairs then have one weight, which itself changes as the object turns.
        aligned_weight = block.weights[:, 0]
        opposed_weight = block.weights[:, 1]
        pair_weights = (aligned_weight * parts[0] + opposed_weight * parts[1])[:, None]
        relative_sin = line.object_sin * line.ego_cos - line.object_cos * line.ego_sin
        turn_of_weights = contact * (opposed_weight - aligned_weight) * relative_sin / 2
    else:
        pair_weights = block.weights
        turn_of_weights = jnp.zeros((), shares.dtype)
    integrands = [_integrands(ends, overlaps.jumps(pair_weights), density, f, turn_of_weights)]
    if outputs.with_total:
        # The probability jumps only at the window's two ends.
        assert window is not None
        unit_jumps = jnp.ones((1, 1, 1, 1), f.dtype)
        integrands.append(_integrands(window, unit_jumps, _density(window), contact[None]))

    factors = _factors(placement, is_correlated=pose.regression_x is not None)
    weighted_factors = barrier(placement.weight * factors)[:, None, None]
    return products + [_Product(weighted_factors, barrier(values)) for values in integrands]


def _line(block: Block, placement: Placement) -> Line:
    """The slice, in axes that run along and across it."""
    pose = block.encounter.pose
    frame = block.frame
    heading_cos, heading_sin = cos_and_sin(pose.heading)
    mean_cos = barrier(heading_cos * frame.cos + heading_sin * frame.sin)
    mean_sin = barrier(heading_sin * frame.cos - heading_cos * frame.sin)
    # Where the position moves with the heading, the score is the heading's deviation.
    x, y = pose.position_at(placement.score)
    return Line(
        x=barrier(x * frame.cos + y * frame.sin + frame.drift * placement.z),
        y=barrier(y * frame.cos - x * frame.sin + frame.spread * placement.z),
        ego_cos=frame.cos,
        ego_sin=-frame.sin,
        object_cos=barrier(mean_cos * placement.cos - mean_sin * placement.sin),
        object_sin=barrier(mean_sin * placement.cos + mean_cos * placement.sin),
    )


def _zoom(tail: TailProposal | None, in_tail: jax.Array) -> Zoom:
    if tail is None:
        return NO_ZOOM
    # Only vehicles that are small against the spread bring the scale of z below a half.
    across = jnp.where(in_tail, jnp.minimum(2 * tail.z_rim, 1), 1)
    heading = 1.0 if tail.focus is None else jnp.where(in_tail, tail.focus.zoom, 1)
    return Zoom(heading, across)


def _density(ends: Ends) -> jax.Array:
    """φ at the ends, and zero at those that are out of reach."""
    return jnp.where(abs(ends.place) < REACH, jnp.exp(-0.5 * ends.place**2) / ROOT_TWO_PI, 0)


def _alignment_parts(line: Line, dtype: DTypeLike) -> jax.Array:
    """[2, blocks] cos²(θ/2) and sin²(θ/2), for the relative heading θ.

    The squared chords between the two unit vectors give them without cancelling.
    """
    sign = signs(dtype)[..., 0]
    chord_x = line.object_cos + sign * line.ego_cos
    chord_y = line.object_sin + sign * line.ego_sin
    return (chord_x**2 + chord_y**2) / 4


def _integrands(
    ends: Ends, jumps: jax.Array, density: jax.Array, f: jax.Array, turn_of_weights: Real = 0.0
) -> jax.Array:
    """[integrands, sets, blocks] `Integrands`, stacked."""
    # Each end's part of df, for a metre along the slice.
    flow = signs(f.dtype) * jumps * density * ends.sharpness
    sharpness = jnp.broadcast_to(ends.sharpness, density.shape)

    def derivatives_of(pair: int) -> list[jax.Array]:
        """One pair's terms, in the order of `Integrands`."""
        # Taken apart before they are multiplied, since XLA would store each whole product.
        along = flow[:, :, pair]
        by_across = ends.by_across[:, pair]
        along_along = along * (ends.place[:, pair] * sharpness[:, pair])
        across = along * by_across
        across_along = along_along * by_across
        turn = along * ends.by_turn[:, pair]
        return [along, along_along, across, across_along, turn]

    by_pair = [derivatives_of(pair) for pair in range(density.shape[1])]
    derivatives = []
    for terms in zip(*by_pair, strict=True):
        by_end = unrolled_sum(terms)
        derivatives.append(by_end[:, 0] + by_end[:, 1])
    integrands = Integrands(jnp.ones_like(f), f, *derivatives)
    return jnp.stack(integrands._replace(turn=integrands.turn + turn_of_weights))


def _factors(placement: Placement, *, is_correlated: bool) -> jax.Array:
    """[factors, blocks] `Factors`, stacked."""
    z = placement.z
    factors = Factors(
        one=jnp.ones_like(z),
        z=z,
        zz=z**2 - 1,
        score=placement.score,
        bend=placement.bend,
        score_z=placement.score * z if is_correlated else None,
    )
    return jnp.stack(jax.tree.leaves(factors))

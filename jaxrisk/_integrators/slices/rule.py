"""Shares by slices, for any uncertainty and any vehicle size, with as many as each state needs.

The pose is three standard normal variables: t along a family of parallel lines, z across them, and
the heading's u. A slice is one line at one heading. The integral over t is exact, and that over
(z, u) is a lattice rule:

    share_j ≈ Σ weight_i · s_j(z_i, u_i) / Σ weight_i

Read `direction` and `tail` for where the slices go, `placement` for their weights, `ends` and
`sums` for s_j, and `gradient` for the derivatives.
"""

import functools
import itertools
import math
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.arrays import to_jax
from jaxrisk._base.barriers import barrier
from jaxrisk._base.compiling import chunk_size
from jaxrisk._base.packing import taken
from jaxrisk._base.pytree import pytree, static
from jaxrisk._base.ragged import sum_over_blocks
from jaxrisk._base.xla import unrolled_sum
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.cover import Cover
from jaxrisk._geometry.encounter import Encounter
from jaxrisk._integrators.base import Integral, Rule
from jaxrisk._integrators.curvature import curvature_by_differences
from jaxrisk._integrators.slices.direction import SliceFrame, choose_direction, outline_swing
from jaxrisk._integrators.slices.ends import SPACING
from jaxrisk._integrators.slices.gradient import Factors, Integrands, gradient_from_means
from jaxrisk._integrators.slices.lattice import BLOCK, Nodes, lattices, levels
from jaxrisk._integrators.slices.sums import Block, Outputs, block_sums
from jaxrisk._integrators.slices.tail import TailProposal, tail_proposal

# Bounds the work for one state. Only a sure position with an unsure heading reaches it.
_MOST_POINTS = 4096
# Beyond this many stds, a probability of 1%, too few even slices meet the contact.
_TAIL_FROM = 2.2
# Fewer do then, placed round it.
_TAIL_POINTS = 256
# Below this resolution, the proposal for the tail would cost as much as the slices, so it is left
# out.
_COARSE = 0.02
# `choose_direction` knows no correlation with the heading, so such states get at least this many.
_CORRELATED_POINTS = 600

# To divide a probability that is known already: the fewest, those for each std of swing, the most.
_FEWEST_DIVIDING = 64
_DIVIDING_PER_SWING = 80
_MOST_DIVIDING = 1024
# Past this scale of z, contacts lie at two corners or along a side, and the slices grow with its
# cube.
_ONE_CONTACT = 1.3
# Where the scale grows this much from core to rim, and rim · growth passes `_FAR_FLARE`, a few
# outer slices carry a second contact. Such states have the largest errors, and get twice as many.
_FLARING = 1.15
_FAR_FLARE = 1.7
# Differences magnify the error of so few, so second derivatives take this many times more.
_CURVATURE_FACTOR = 16
# Where the slices find less than this, the pairs share alike.
_NOTHING_FOUND = 1e-18

# Both odd multiples, as `odd_multiple` explains.
_STATES_AT_A_TIME = 272
_BLOCKS_AT_A_TIME = 176
# A small batch takes at most this many blocks at a time for each of its states.
_BLOCKS_PER_STATE = 8


class _Plan(NamedTuple):
    """[states] Where each state's slices go."""

    frame: SliceFrame
    tail: TailProposal | None
    in_tail: jax.Array  # whether they follow `tail`


class _Means(NamedTuple):
    """Weighted means over each state's slices."""

    shares: jax.Array  # [parts, states]
    of_sets: jax.Array  # [factors, integrands, sets, states] as `gradient_from_means` takes them
    of_total: jax.Array  # the same for the probability, as one set; no set if it is not needed


@pytree
class SliceRule(Rule):
    nodes: jax.Array  # [fields of `Nodes` · BLOCK, blocks] all lattices in a row
    resolution: jax.Array
    levels: tuple[int, ...] = static()
    shape: Shape = static()
    # Whether the shares are given over their total.
    divides: bool = static(default=False)
    is_coarse: bool = static(default=False)
    # Whether the shares are the aligned and the opposed part, in place of the pairs.
    is_by_alignment: bool = static(default=False)

    @classmethod
    def build(cls, shape: Shape, resolution: float, *, divides: bool = False) -> Self:
        blocks_by_level = levels(_MOST_POINTS * resolution)
        return cls(
            nodes=to_jax(lattices(blocks_by_level).T),
            resolution=to_jax(np.asarray(resolution)),
            levels=blocks_by_level,
            shape=shape,
            divides=divides,
            is_coarse=resolution < _COARSE and not divides,
        )

    @property
    def chunk(self) -> int:
        return chunk_size(_STATES_AT_A_TIME)

    def by_alignment(self) -> Rule:
        return replace(self, is_by_alignment=True)

    def integrate(
        self, encounter: Encounter, weights: jax.Array | None, count: jax.Array
    ) -> Integral:
        plan = self._plan(encounter)
        means = self._means(encounter, plan, weights, count)
        if self.divides:
            means = _divided(means, weights)
        if weights is None:
            return Integral(means.shares, None)
        lever = self.shape.lever(encounter.sizes)
        is_even = ~plan.in_tail
        gradient = gradient_from_means(means.of_sets, is_even, encounter.pose, lever, plan.frame)
        return Integral(means.shares, gradient)

    def curvature(self, encounter: Encounter, weights: jax.Array, count: jax.Array) -> jax.Array:
        if not self.divides:
            return curvature_by_differences(self, self.shape, encounter, weights, count)
        finer = replace(self, resolution=self.resolution * _CURVATURE_FACTOR)
        return curvature_by_differences(finer, self.shape, encounter, weights, count, fineness=0.4)

    def _plan(self, encounter: Encounter) -> _Plan:
        pose = encounter.pose
        cover = Cover.of_sizes(self.shape.circles, encounter.sizes)
        if self.is_coarse and pose.regression_x is None:
            frame = choose_direction(pose, cover)
            return _Plan(frame, tail=None, in_tail=jnp.zeros(pose.x.shape, bool))

        tail_frame, tail = tail_proposal(self.shape, encounter, _TAIL_POINTS)
        # In stds along the slices.
        swing = outline_swing(self.shape.lever(encounter.sizes), pose) / tail_frame.std
        if self.divides:
            frame = tail_frame._replace(slices=_slices_to_divide(tail, swing))
            return _Plan(frame, tail, in_tail=jnp.ones(pose.x.shape, bool))

        if pose.regression_x is None:
            even_frame = choose_direction(pose, cover)
        else:
            even_frame = tail_frame._replace(slices=_CORRELATED_POINTS * jnp.sqrt(1 + swing / 4))
        # With fewer, the blur of a swinging circle would exceed the std.
        fewest = 1.5 * SPACING * swing
        tail_frame = tail_frame._replace(slices=jnp.maximum(tail_frame.slices, fewest))
        in_tail = tail.distance > _TAIL_FROM
        frame = jax.tree.map(functools.partial(jnp.where, in_tail), tail_frame, even_frame)
        return _Plan(frame, tail, in_tail)

    def _lattice_for(self, slices: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The first block of the smallest lattice that will do, and its number of blocks."""
        wanted = self.resolution * jnp.clip(jnp.nan_to_num(slices), BLOCK, _MOST_POINTS) / BLOCK
        first = jnp.zeros_like(wanted)
        blocks = jnp.ones_like(wanted)
        for smaller, larger in itertools.pairwise(self.levels):
            # Where a lattice falls short by more than rounding, step over its blocks to the next.
            is_short = wanted > 1.001 * smaller
            first += is_short * smaller
            blocks = jnp.where(is_short, larger, blocks)
        return first, blocks

    def _means(
        self, encounter: Encounter, plan: _Plan, weights: jax.Array | None, count: jax.Array
    ) -> _Means:
        """Sum over the blocks of the first `count` states, and unpack the rows of `block_sums`."""
        states = len(encounter.pose.x)
        first, blocks = self._lattice_for(plan.frame.slices)
        points = blocks * BLOCK
        inputs = Block(
            encounter=encounter,
            frame=plan.frame,
            tail=plan.tail,
            in_tail=None if self.divides else plan.in_tail.astype(points.dtype),
            points=points,
            first=first,
            weights=weights,
        )
        outputs = Outputs(self.shape, self.is_by_alignment, with_total=self.divides)

        def work(block: Block, number: jax.Array) -> jax.Array:
            like = Nodes(*jnp.zeros((len(Nodes._fields), BLOCK, 1)))
            nodes = taken(self.nodes, block.first.astype(jnp.int32) + number, like)
            return block_sums(outputs, block, nodes)

        parts = 2 if self.is_by_alignment else math.prod(self.shape.circles)
        sets = 0 if weights is None else len(weights)
        total_sets = 1 if self.divides and sets else 0
        set_shape = (Factors.count(encounter.pose), len(Integrands._fields))
        rows_per_set = math.prod(set_shape)
        sums = sum_over_blocks(
            work,
            inputs,
            blocks=jnp.where(jnp.arange(states) < count, blocks, 0).astype(jnp.int32),
            at_a_time=min(chunk_size(_BLOCKS_AT_A_TIME), _BLOCKS_PER_STATE * states),
            width=1 + parts + rows_per_set * (sets + total_sets),
        )

        # Slices that follow the whole distribution are normalised, which cancels most of the error.
        total_weight = jnp.where(plan.in_tail, points, sums[0])
        means = sums[1:] / total_weight
        shares, of_sets, of_total = jnp.split(means, [parts, parts + rows_per_set * sets])
        return _Means(
            shares=shares,
            of_sets=of_sets.reshape(*set_shape, sets, states),
            of_total=of_total.reshape(*set_shape, total_sets, states),
        )


def _slices_to_divide(tail: TailProposal, swing: jax.Array) -> jax.Array:
    """How many slices divide a known probability into shares, for a swing of so many stds."""
    for_spread = _FEWEST_DIVIDING * jnp.maximum(tail.z_rim / _ONE_CONTACT, 1) ** 3
    slices = jnp.maximum(_DIVIDING_PER_SWING * swing, for_spread)
    growth = tail.z_rim / tail.z_core
    is_doubled = (growth > _FLARING) & (tail.z_rim * growth > _FAR_FLARE)
    return jnp.minimum(slices * (1 + is_doubled), _MOST_DIVIDING)


def _divided(means: _Means, weights: jax.Array | None) -> _Means:
    """The shares over their total P, and the means that give d(f / P) = (df − f / P · dP) / P."""
    total = unrolled_sum(means.shares)
    has_contact = total > _NOTHING_FOUND
    scale = jnp.where(has_contact, 1 / total, 0)
    shares = jnp.where(has_contact, means.shares * scale, 1 / len(means.shares))
    if weights is None:
        return means._replace(shares=shares)
    mean_weights = unrolled_sum((weights * shares).swapaxes(0, 1))  # f / P
    of_sets = barrier((means.of_sets - mean_weights * means.of_total) * scale)
    return means._replace(shares=shares, of_sets=of_sets)

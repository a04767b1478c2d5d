"""Shares by slices, for any uncertainty and any vehicle size, with work shared out by each state's need.

The pose is three standard normal variables: t along a family of parallel lines, z across them, and the heading's u.
A slice is one line at one heading. The integral over t is exact, and that over (z, u) is a lattice rule:

    share_j ≈ Σ weight_i · s_j(z_i, u_i) / Σ weight_i

Read `direction` and `tail` for where the slices go, `placement` for their weights, `ends` and `sums` for s_j, and
`gradient` for the derivatives.
"""

import itertools
import math
from dataclasses import replace
from typing import Self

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
from jaxrisk._integrators.slices.direction import WIDEST_SWING, SliceFrame, choose_direction
from jaxrisk._integrators.slices.ends import SPACING
from jaxrisk._integrators.slices.gradient import Factors, Integrands, gradient_from_means
from jaxrisk._integrators.slices.lattice import BLOCK, Nodes, lattices, levels
from jaxrisk._integrators.slices.sums import Block, Outputs, block_sums
from jaxrisk._integrators.slices.tail import TailProposal, tail_proposal

# Bounds the work for one state. Only a sure position with an unsure heading reaches it.
_MOST_POINTS = 4096
# Beyond this many stds, a probability of 1%, too few even slices meet the contact. Fewer do then, placed round it.
_TAIL_FROM, _TAIL_POINTS = 2.2, 256
# Below this resolution, the proposal for the tail would cost as much as the slices, so there is none.
_COARSE = 0.02
# `choose_direction` knows no correlation with the heading, so such states get at least this many.
_CORRELATED_POINTS = 600
# To divide a probability that is known already: the fewest, those for each std of swing, and the most.
_FEWEST_DIVIDING, _DIVIDING_PER_SWING, _MOST_DIVIDING = 64, 80, 1024
# Past this scale of z, contacts lie at two corners or along a side, and the slices grow with its cube.
_ONE_CONTACT = 1.3
# Where the scale grows this much from core to rim, and rim · growth passes the second, a few outer slices carry a
# second contact. Such states have the largest errors, and get twice the slices.
_FLARING, _FAR_FLARE = 1.15, 1.7
# Differences magnify the error of so few, so second derivatives take this many times more.
_CURVATURE_FACTOR = 16
# Where the slices find less than this, the pairs share alike.
_NOTHING_FOUND = 1e-18
# Both odd multiples, as `odd_multiple` explains.
_STATES_AT_A_TIME, _BLOCKS_AT_A_TIME = 272, 176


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
        sizes, is_coarse = levels(_MOST_POINTS * resolution), resolution < _COARSE and not divides
        return cls(
            to_jax(lattices(sizes).T),
            to_jax(np.asarray(resolution)),
            sizes,
            shape,
            divides,
            is_coarse,
        )

    @property
    def chunk(self) -> int:
        return chunk_size(_STATES_AT_A_TIME)

    def by_alignment(self) -> Rule:
        return replace(self, is_by_alignment=True)

    def integrate(
        self, encounter: Encounter, weights: jax.Array | None, count: jax.Array
    ) -> Integral:
        pose, states = encounter.pose, len(encounter.pose.x)
        frame, tail, in_tail = self._proposals(encounter)
        first, blocks = self._lattice_for(frame.slices)
        points = blocks * BLOCK

        outputs = Outputs(self.shape, self.is_by_alignment, with_total=self.divides)

        def work(block: Block, number: jax.Array) -> jax.Array:
            like = Nodes(*jnp.zeros((len(Nodes._fields), BLOCK, 1)))
            return block_sums(
                outputs, block, taken(self.nodes, block.first.astype(jnp.int32) + number, like)
            )

        parts = 2 if self.is_by_alignment else math.prod(self.shape.circles)
        layout, sets = (
            (Factors.count(pose), len(Integrands._fields)),
            0 if weights is None else len(weights),
        )
        sums = sum_over_blocks(
            work,
            Block(
                encounter,
                frame,
                tail,
                None if self.divides else in_tail.astype(points.dtype),
                points,
                first,
                weights,
            ),
            jnp.where(jnp.arange(states) < count, blocks, 0).astype(jnp.int32),
            min(chunk_size(_BLOCKS_AT_A_TIME), 8 * states),
            1 + parts + math.prod(layout) * (sets and sets + self.divides),
        )
        # Slices that follow the whole distribution are normalised, which cancels most of their error.
        sums = sums[1:] / jnp.where(in_tail, points, sums[0])
        shares, means, of_total = jnp.split(sums, [parts, parts + math.prod(layout) * sets])
        means = means.reshape(*layout, sets, states)
        if self.divides:
            shares, means = _divided(
                shares, means, of_total.reshape(*layout, min(sets, 1), states), weights
            )
        if weights is None:
            return Integral(shares, None)
        return Integral(
            shares,
            gradient_from_means(means, ~in_tail, pose, self.shape.lever(encounter.sizes), frame),
        )

    def curvature(self, encounter: Encounter, weights: jax.Array, count: jax.Array) -> jax.Array:
        rule = (
            replace(self, resolution=self.resolution * _CURVATURE_FACTOR) if self.divides else self
        )
        return curvature_by_differences(
            rule, self.shape, encounter, weights, count, 0.4 if self.divides else 1
        )

    def _proposals(self, encounter: Encounter) -> tuple[SliceFrame, TailProposal | None, jax.Array]:
        """Each state's slices, the proposal for its tail, and whether they follow that."""
        pose, cover = encounter.pose, Cover.of_sizes(self.shape.circles, encounter.sizes)
        if self.is_coarse and pose.regression_x is None:
            return choose_direction(pose, cover), None, jnp.zeros(pose.x.shape, bool)
        frame, tail = tail_proposal(self.shape, encounter, _TAIL_POINTS)
        swing = (
            self.shape.lever(encounter.sizes) * jnp.minimum(pose.heading_std, WIDEST_SWING)
            + pose.regression_length()
        ) / frame.std
        if self.divides:
            for_spread = _FEWEST_DIVIDING * jnp.maximum(tail.z_rim / _ONE_CONTACT, 1) ** 3
            slices, growth = (
                jnp.maximum(_DIVIDING_PER_SWING * swing, for_spread),
                tail.z_rim / tail.z_core,
            )
            slices *= 1 + ((growth > _FLARING) & (tail.z_rim * growth > _FAR_FLARE))
            slices = jnp.minimum(slices, _MOST_DIVIDING)
            return frame._replace(slices=slices), tail, jnp.ones(pose.x.shape, bool)
        if pose.regression_x is None:
            plain = choose_direction(pose, cover)
        else:
            plain = frame._replace(slices=_CORRELATED_POINTS * jnp.sqrt(1 + swing / 4))
        # With fewer, the blur of a swinging circle would exceed the std.
        frame, in_tail = (
            frame._replace(slices=jnp.maximum(frame.slices, 1.5 * SPACING * swing)),
            tail.distance > _TAIL_FROM,
        )
        return jax.tree.map(lambda *each: jnp.where(in_tail, *each), frame, plain), tail, in_tail

    def _lattice_for(self, slices: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The first block of the smallest lattice that will do, and its number of blocks."""
        wanted = self.resolution * jnp.clip(jnp.nan_to_num(slices), BLOCK, _MOST_POINTS) / BLOCK
        first, blocks = jnp.zeros_like(wanted), jnp.ones_like(wanted)
        for smaller, larger in itertools.pairwise(self.levels):
            is_short = wanted > 1.001 * smaller
            first, blocks = first + is_short * smaller, jnp.where(is_short, larger, blocks)
        return first, blocks


def _divided(
    shares: jax.Array, means: jax.Array, of_total: jax.Array, weights: jax.Array | None
) -> tuple[jax.Array, jax.Array]:
    """The shares over their total P, and the means that give the gradient d(f / P) = (df − f / P · dP) / P."""
    total = unrolled_sum(shares)
    scale = jnp.where(total > _NOTHING_FOUND, 1 / total, 0)
    shares = jnp.where(total > _NOTHING_FOUND, shares * scale, 1 / len(shares))
    if weights is None:
        return shares, means
    mean_weights = unrolled_sum((weights * shares).swapaxes(0, 1))
    return shares, barrier((means - mean_weights * of_total) * scale)

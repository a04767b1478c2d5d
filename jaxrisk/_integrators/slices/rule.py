"""Shares by slices, for any uncertainty and any vehicle size, with work shared out by each state's need."""

import itertools
import math
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.arrays import to_jax
from jaxrisk._base.blocks import sum_over_blocks
from jaxrisk._base.pytree import pytree, static
from jaxrisk._base.xla import stored, unrolled_sum
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.cover import Cover
from jaxrisk._geometry.encounter import Encounter
from jaxrisk._integrators.base import Integral
from jaxrisk._integrators.curvature import curvature_by_differences
from jaxrisk._integrators.slices.aim import WIDEST_SWING, Aim, aim_slices
from jaxrisk._integrators.slices.focus import Focus, focus_slices
from jaxrisk._integrators.slices.lattice import BLOCK, Nodes, lattices, levels
from jaxrisk._integrators.slices.slopes import Factors, Integrands, slope_from_means
from jaxrisk._integrators.slices.sums import SWING_BLUR, Block, block_sums

_MOST_POINTS = 4096
# A state whose nearest contact is more stds away than this gets this many slices, placed round that contact.
_FOCUS_FROM, _FOCUSED_POINTS = 2.2, 256
# Below this resolution, finding the focus would cost as much as the slices, so there is none.
_COARSE = 0.02
# `aim_slices` knows nothing of a lean, so such states get at least this many.
_LEANING_POINTS = 600
# To divide a probability that is known already: the fewest, those for each std of swing, and the most.
_FEWEST_DIVIDING, _DIVIDING_PER_SWING, _MOST_DIVIDING = 64, 80, 1024
# Differences magnify the error of so few, so second derivatives take this many times more.
_CURVATURE_FACTOR = 16
# Where the slices find less than this, the pairs share alike.
_NOTHING_FOUND = 1e-18
# Both odd multiples, as `odd_multiple` explains.
_STATES_AT_A_TIME, _BLOCKS_AT_A_TIME = 272, 176


@pytree
class SliceRule:
    nodes: jax.Array
    resolution: jax.Array
    levels: tuple[int, ...] = static()
    shape: Shape = static()
    # Whether the shares are given over their total.
    divides: bool = static(default=False)
    is_coarse: bool = static(default=False)
    # Whether the shares are the aligned and the opposed part, in place of the pairs.
    by_alignment: bool = static(default=False)

    @classmethod
    def build(cls, shape: Shape, resolution: float, *, divides: bool = False) -> Self:
        sizes, is_coarse = levels(_MOST_POINTS * resolution), resolution < _COARSE and not divides
        return cls(to_jax(lattices(sizes)), to_jax(np.asarray(resolution)), sizes, shape, divides, is_coarse)

    @property
    def chunk(self) -> int:
        return _STATES_AT_A_TIME

    def resolves(self, encounter: Encounter) -> jax.Array:
        return jnp.ones(encounter.law.x.shape, bool)

    def integrate(self, encounter: Encounter, weights: jax.Array | None, count: jax.Array) -> Integral:
        law, states = encounter.law, len(encounter.law.x)
        aim, focus, focused = self._aimed(encounter)
        first, blocks = self._lattice_for(aim.slices)
        points = blocks * BLOCK

        if self.divides and weights is not None:
            weights = jnp.concatenate([weights, jnp.ones_like(weights[:1])])

        def work(block: Block, number: jax.Array) -> jax.Array:
            nodes = self.nodes.at[block.first.astype(jnp.int32) + number].get(mode="clip")
            by_slice = stored(nodes.T).reshape(-1, BLOCK, len(nodes))
            return block_sums(self.shape, self.by_alignment, block, Nodes(*by_slice))

        parts = 2 if self.by_alignment else math.prod(self.shape.circles)
        layout = Factors.count(law), len(Integrands._fields), 0 if weights is None else len(weights)
        sums = sum_over_blocks(
            work,
            Block(encounter, aim, focus, focused.astype(points.dtype), points, first, weights),
            jnp.where(jnp.arange(states) < count, blocks, 0).astype(jnp.int32),
            min(_BLOCKS_AT_A_TIME, 8 * states),
            1 + parts + math.prod(layout),
        )
        # Slices that follow the whole law are normalised, which cancels most of their error. Focused ones cannot be.
        shares, means = jnp.split(sums[1:] / jnp.where(focused, points, sums[0]), [parts])
        means = means.reshape(*layout, states)
        if self.divides:
            shares, means = _divided(shares, means, weights)
        if weights is None:
            return Integral(shares, None)
        return Integral(shares, slope_from_means(means, ~focused, law, self.shape.lever(encounter.sizes), aim))

    def curvature(self, encounter: Encounter, weights: jax.Array, count: jax.Array) -> jax.Array:
        rule = replace(self, resolution=self.resolution * _CURVATURE_FACTOR) if self.divides else self
        return curvature_by_differences(rule, self.shape, encounter, weights, count, 0.4 if self.divides else 1)

    def _aimed(self, encounter: Encounter) -> tuple[Aim, Focus | None, jax.Array]:
        """Each state's slices, where their focus would be, and whether they follow it."""
        law, cover = encounter.law, Cover.of_sizes(self.shape.circles, encounter.sizes)
        if self.is_coarse and law.lean_x is None:
            return aim_slices(law, cover), None, jnp.zeros(law.x.shape, bool)
        aim, focus = focus_slices(self.shape, encounter, _FOCUSED_POINTS)
        swing = (
            self.shape.lever(encounter.sizes) * jnp.minimum(law.heading_std, WIDEST_SWING) + law.lean_length()
        ) / aim.std
        if self.divides:
            slices = jnp.clip(_DIVIDING_PER_SWING * swing, _FEWEST_DIVIDING, _MOST_DIVIDING)
            return aim._replace(slices=slices), focus, jnp.ones(law.x.shape, bool)
        if law.lean_x is None:
            plain = aim_slices(law, cover)
        else:
            plain = aim._replace(slices=_LEANING_POINTS * jnp.sqrt(1 + swing / 4))
        # With fewer, the blur of a swinging circle would exceed the std.
        aim, focused = (
            aim._replace(slices=jnp.maximum(aim.slices, 1.5 * SWING_BLUR * swing)),
            focus.distance > _FOCUS_FROM,
        )
        return jax.tree.map(lambda *each: jnp.where(focused, *each), aim, plain), focus, focused

    def _lattice_for(self, slices: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The first block of the smallest lattice that will do, and its number of blocks."""
        wanted = self.resolution * jnp.clip(jnp.nan_to_num(slices), BLOCK, _MOST_POINTS) / BLOCK
        first, blocks = jnp.zeros_like(wanted), jnp.ones_like(wanted)
        for smaller, larger in itertools.pairwise(self.levels):
            is_short = wanted > 1.001 * smaller
            first, blocks = first + is_short * smaller, jnp.where(is_short, larger, blocks)
        return first, blocks


def _divided(shares: jax.Array, means: jax.Array, weights: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """The shares over their total, and the means that give the slope of that. The last set of weights is all ones."""
    total = unrolled_sum(shares)
    scale = jnp.where(total > _NOTHING_FOUND, 1 / total, 0)
    shares = jnp.where(total > _NOTHING_FOUND, shares * scale, 1 / len(shares))
    if weights is None:
        return shares, means
    mean_weights = unrolled_sum((weights[:-1] * shares).swapaxes(0, 1))
    return shares, stored((means[:, :, :-1] - mean_weights * means[:, :, -1:]) * scale)

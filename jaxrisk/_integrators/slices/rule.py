"""Shares by slices, for any uncertainty and any vehicle size, with work shared out by each state's need."""

import math
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.arrays import to_jax
from jaxrisk._base.blocks import sum_over_blocks
from jaxrisk._base.pytree import pytree, static
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.cover import Cover
from jaxrisk._geometry.encounter import Encounter
from jaxrisk._integrators.base import Integral
from jaxrisk._integrators.curvature import curvature_by_differences
from jaxrisk._integrators.slices.aim import WIDEST_SWING, Aim, aim_slices
from jaxrisk._integrators.slices.focus import Focus, focus_slices
from jaxrisk._integrators.slices.lattice import BLOCK, lattices
from jaxrisk._integrators.slices.slopes import Sums, slope_from_sums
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
# Both odd multiples, as `odd_multiple` explains.
_STATES_AT_A_TIME, _BLOCKS_AT_A_TIME = 272, 33


@pytree
class SliceRule:
    nodes: jax.Array
    resolution: jax.Array
    shape: Shape = static()
    # Whether only the ratios of the shares are wanted.
    divides: bool = static(default=False)
    is_coarse: bool = static(default=False)
    # Whether the shares are the aligned and the opposed part, in place of the pairs.
    by_alignment: bool = static(default=False)

    @classmethod
    def build(cls, shape: Shape, resolution: float, *, divides: bool = False) -> Self:
        levels = 1 + max(math.ceil(math.log2(_MOST_POINTS * resolution / BLOCK)), 0)
        return cls(
            to_jax(lattices(levels)),
            to_jax(np.asarray(resolution)),
            shape,
            divides,
            resolution < _COARSE and not divides,
        )

    @property
    def chunk(self) -> int:
        return _STATES_AT_A_TIME

    def resolves(self, encounter: Encounter) -> jax.Array:
        return jnp.ones(encounter.law.x.shape, bool)

    def vouches_for(self, encounter: Encounter, probability: jax.Array) -> jax.Array:
        return jnp.ones(probability.shape, bool)

    def integrate(self, encounter: Encounter, weights: jax.Array | None, count: jax.Array) -> Integral:
        law, states = encounter.law, len(encounter.law.x)
        aim, focus, focused = self._aimed(encounter)
        blocks = self._blocks_needed(aim.slices)
        points = (blocks * BLOCK).astype(law.x.dtype)

        def work(block: Block, number: jax.Array) -> jax.Array:
            nodes = self.nodes.at[:, (block.points / BLOCK).astype(jnp.int32) - 1 + number].get(mode="clip")
            return block_sums(self.shape, self.by_alignment, block, nodes)

        parts = 2 if self.by_alignment else math.prod(self.shape.circles)
        sums = sum_over_blocks(
            work,
            Block(encounter, aim, focus, focused.astype(points.dtype), points, weights),
            jnp.where(jnp.arange(states) < count, blocks, 0),
            min(_BLOCKS_AT_A_TIME, 5 * states),
            1 + parts + (0 if weights is None else Sums.length(law)),
        )
        # Slices that follow the whole law are normalised, which cancels most of their error. Focused ones cannot be.
        shares, means = jnp.split(sums[1:] / jnp.where(focused, points, sums[0]), [parts])
        if weights is None:
            return Integral(shares, None)
        found = Sums(*means)
        controls = [name for name in ("z", "zz", "score", "bend", "score_z") if getattr(found, name) is not None]
        found = found._replace(**{name: jnp.where(focused, 0, getattr(found, name)) for name in controls})
        return Integral(shares, slope_from_sums(found, law, self.shape.lever(encounter.sizes), aim))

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

    def _blocks_needed(self, slices: jax.Array) -> jax.Array:
        points = self.resolution * jnp.clip(jnp.nan_to_num(slices), BLOCK, _MOST_POINTS)
        level = jnp.ceil(jnp.log2(jnp.clip(points / BLOCK, 1, (self.nodes.shape[1] + 1) // 2)) - 1e-3)
        return 1 << level.astype(jnp.int32)

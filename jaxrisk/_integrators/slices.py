"""Shares by slices, for any uncertainty and any vehicle size, with work shared out by each state's need."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk import _checks as checks
from jaxrisk._integrators.encounter import LAW_SIZE, Encounter
from jaxrisk._integrators.lattice import BLOCK, lattices
from jaxrisk._integrators.slice_aim import SMALLEST_STD, Aim, aim_slices
from jaxrisk._integrators.slice_sums import Sums, block_sums, slope_from_sums
from jaxrisk._integrators.xla import matmul, stored
from jaxrisk._pytree import pytree, static

_MOST_POINTS = 4096
# Both odd multiples, as `odd_multiple` explains.
_STATES_AT_A_TIME, _BLOCKS_AT_A_TIME = 272, 33


@pytree
class SliceRule:
    nodes: jax.Array
    resolution: jax.Array
    circles: tuple[int, int] = static()

    @classmethod
    def build(cls, circles: tuple[int, int], resolution: float) -> "SliceRule":
        levels = 1 + max(math.ceil(math.log2(_MOST_POINTS * resolution / BLOCK)), 0)
        return cls(checks.to_jax(lattices(levels)), checks.to_jax(np.asarray(resolution)), circles)

    @property
    def chunk(self) -> int:
        return _STATES_AT_A_TIME

    def resolves(self, encounter: Encounter) -> jax.Array:
        return jnp.ones(encounter.x.shape, bool)

    def blocks_needed(self, aim: Aim) -> jax.Array:
        points = self.resolution * jnp.clip(jnp.nan_to_num(aim.slices), BLOCK, _MOST_POINTS)
        level = jnp.ceil(jnp.log2(jnp.clip(points / BLOCK, 1, (self.nodes.shape[1] + 1) // 2)) - 1e-3)
        return 1 << level.astype(jnp.int32)

    def integrate(self, stacked: jax.Array, weights: jax.Array | None, count: jax.Array) -> jax.Array:
        """Shares [states, pairs]; with weights, followed by the derivatives of their weighted sum in the law.

        Only the first `count` states are worked on.
        """
        states, pairs = len(stacked), math.prod(self.circles)
        law = Encounter(*stored(stacked.T))
        aim = aim_slices(law, self.circles)
        blocks = jnp.where(jnp.arange(states) < count, self.blocks_needed(aim), 0)
        last = jnp.cumsum(blocks)
        per_state = jnp.stack([*law, *aim, *(() if weights is None else weights.T)], axis=1)
        entries = min(_BLOCKS_AT_A_TIME, 5 * states)

        def add_blocks(step: jax.Array, sums: jax.Array) -> jax.Array:
            entry = step * entries + jnp.arange(entries, dtype=last.dtype)
            state = jnp.searchsorted(last, entry, side="right", method="compare_all")
            size, end = (array.at[state].get(mode="clip") for array in (blocks, last))
            its_law, its_aim, its_weights = jnp.split(
                per_state.at[state].get(mode="clip").T, [len(law), len(law) + len(aim)]
            )
            nodes = self.nodes.at[:, 2 * size - 1 + entry - end].get(mode="clip")
            points = (jnp.maximum(size, 1) * BLOCK).astype(stacked.dtype)
            found = block_sums(
                Encounter(*its_law),
                Aim(*its_aim),
                points,
                nodes,
                None if weights is None else its_weights,
                self.circles,
            )
            owner = jnp.arange(states, dtype=state.dtype)[None] == state[:, None]
            return sums + matmul(found, owner.astype(found.dtype))

        width = 1 + pairs + (0 if weights is None else len(Sums._fields))
        steps = (last[-1] + entries - 1) // entries
        sums = jax.lax.fori_loop(0, steps, add_blocks, jnp.zeros((width, states), stacked.dtype))
        means = sums[1:] / sums[:1]
        if weights is None:
            return means.T
        return jnp.concatenate([means[:pairs], slope_from_sums(Sums(*means[pairs:]), law, aim, self.circles)]).T

    def curvature(self, stacked: jax.Array, weights: jax.Array, count: jax.Array) -> jax.Array:
        """Second derivatives [states, law · law], by central differences over a fraction of each std.

        Differentiating the rule twice would miss all that happens where two boundaries cross.
        """
        law = Encounter.unstack(stacked)
        smaller, larger = law.principal_variances()
        variance = jnp.maximum(smaller, 1e-3 * larger) + (100 * SMALLEST_STD) ** 2
        metres = 0.15 * jnp.sqrt(variance)
        arm = jnp.maximum(law.object_spacing * (self.circles[1] - 1) / 2, SMALLEST_STD)
        radians = jnp.minimum(jnp.maximum(0.15 * law.heading_std, metres / arm), 0.1)
        steps = jnp.stack([metres, metres, radians, *3 * [0.1 * variance], radians], axis=1)
        steps = jnp.pad(steps, ((0, 0), (0, stacked.shape[1] - LAW_SIZE)))

        def slope_at(direction: jax.Array) -> jax.Array:
            moved = stacked + steps * direction[None]
            std = moved[:, LAW_SIZE - 1]
            slope = self.integrate(moved.at[:, LAW_SIZE - 1].set(abs(std)), weights, count)[:, -LAW_SIZE:]
            return slope.at[:, -1].multiply(jnp.sign(std))

        axes = jnp.eye(LAW_SIZE, stacked.shape[1], dtype=stacked.dtype)
        ahead, behind = jnp.split(jax.lax.map(slope_at, jnp.concatenate([axes, -axes])), 2)
        second = (ahead - behind).transpose(1, 0, 2) / (2 * steps[:, :LAW_SIZE, None])
        return ((second + second.mT) / 2).reshape(len(stacked), -1)

"""Shares by slices, for any uncertainty and any vehicle size, with work shared out by each state's need."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.arrays import to_jax
from jaxrisk._base.packing import pack, unpack
from jaxrisk._base.pytree import pytree, static
from jaxrisk._base.xla import matmul
from jaxrisk._geometry.circles import Cover
from jaxrisk._geometry.encounter import Encounter, PoseLaw
from jaxrisk._integrators.base import Integral
from jaxrisk._integrators.slices.aim import SMALLEST_STD, Aim, aim_slices
from jaxrisk._integrators.slices.lattice import BLOCK, lattices
from jaxrisk._integrators.slices.sums import Sums, block_sums, slope_from_sums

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
        return cls(to_jax(lattices(levels)), to_jax(np.asarray(resolution)), circles)

    @property
    def chunk(self) -> int:
        return _STATES_AT_A_TIME

    def resolves(self, encounter: Encounter) -> jax.Array:
        return jnp.ones(encounter.law.x.shape, bool)

    def blocks_needed(self, aim: Aim) -> jax.Array:
        points = self.resolution * jnp.clip(jnp.nan_to_num(aim.slices), BLOCK, _MOST_POINTS)
        level = jnp.ceil(jnp.log2(jnp.clip(points / BLOCK, 1, (self.nodes.shape[1] + 1) // 2)) - 1e-3)
        return 1 << level.astype(jnp.int32)

    def integrate(self, encounter: Encounter, weights: jax.Array | None, count: jax.Array) -> Integral:
        law, cover = encounter.law, Cover.of_sizes(self.circles, encounter.sizes)
        states, pairs, dtype = len(law.x), math.prod(self.circles), law.x.dtype
        aim = aim_slices(law, cover)
        blocks = jnp.where(jnp.arange(states) < count, self.blocks_needed(aim), 0)
        last = jnp.cumsum(blocks)
        inputs = encounter, aim, weights
        rows, entries = pack(inputs), min(_BLOCKS_AT_A_TIME, 5 * states)

        def add_blocks(step: jax.Array, sums: jax.Array) -> jax.Array:
            entry = step * entries + jnp.arange(entries, dtype=last.dtype)
            state = jnp.searchsorted(last, entry, side="right", method="compare_all")
            size, end = (array.at[state].get(mode="clip") for array in (blocks, last))
            (its_law, its_sizes), its_aim, its_weights = unpack(rows.at[state].get(mode="clip"), inputs)
            nodes = self.nodes.at[:, 2 * size - 1 + entry - end].get(mode="clip")
            points = (jnp.maximum(size, 1) * BLOCK).astype(dtype)
            found = block_sums(its_law, Cover.of_sizes(self.circles, its_sizes), its_aim, points, nodes, its_weights)
            owner = jnp.arange(states, dtype=state.dtype)[None] == state[:, None]
            return sums + matmul(found, owner.astype(dtype))

        width = 1 + pairs + (0 if weights is None else len(Sums._fields))
        steps = (last[-1] + entries - 1) // entries
        sums = jax.lax.fori_loop(0, steps, add_blocks, jnp.zeros((width, states), dtype))
        shares, means = jnp.split(sums[1:] / sums[:1], [pairs])
        return Integral(shares, None if weights is None else slope_from_sums(Sums(*means), law, cover, aim))

    def curvature(self, encounter: Encounter, weights: jax.Array, count: jax.Array) -> jax.Array:
        """By central differences over a fraction of each std.

        Differentiating the rule twice would miss all that happens where two boundaries cross.
        """
        law = encounter.law
        smaller, larger = law.principal_variances()
        variance = jnp.maximum(smaller, 1e-3 * larger) + (100 * SMALLEST_STD) ** 2
        metres, square_metres = 0.15 * jnp.sqrt(variance), 0.1 * variance
        arm = jnp.maximum(Cover.of_sizes(self.circles, encounter.sizes).object_arm, SMALLEST_STD)
        radians = jnp.minimum(jnp.maximum(0.15 * law.heading_std, metres / arm), 0.1)
        steps = PoseLaw(
            x=metres,
            y=metres,
            heading=radians,
            xx=square_metres,
            xy=square_metres,
            yy=square_metres,
            heading_std=radians,
        ).as_vector(0)

        def slope_at(direction: jax.Array) -> jax.Array:
            moved = PoseLaw.from_vector(law.as_vector(0) + steps * direction[:, None], 0)
            mirrored = encounter._replace(law=moved._replace(heading_std=abs(moved.heading_std)))
            slope = self.integrate(mirrored, weights, count).slope
            assert slope is not None
            return slope._replace(heading_std=slope.heading_std * jnp.sign(moved.heading_std)).as_vector(0)

        axes = jnp.eye(len(steps), dtype=steps.dtype)
        ahead, behind = jnp.split(jax.lax.map(slope_at, jnp.concatenate([axes, -axes])), 2)
        second = (ahead - behind) / (2 * steps[:, None])
        return (second + second.swapaxes(0, 1)) / 2

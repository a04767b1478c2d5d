"""The engine behind Tables, Slices and the default: a ladder of rules for a Gaussian pose."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.pytree import pytree
from jaxrisk._base.xla import summed
from jaxrisk._integrators.base import HEADING_CELLS, HEADINGS_PER_CELL, Poses, SeverityByHeading
from jaxrisk._integrators.derivatives import weighted_sums
from jaxrisk._integrators.ladder import Ladder
from jaxrisk._integrators.tables.rule import Table
from jaxrisk._states.base import BROAD_HEADING_STD, BROAD_STD

# The heading cells span this many stds on each side, or the whole circle if that is less.
_HEADING_TAIL = 5.25
# Std of the Gaussian that stands for one cell, in cell widths.
_CELL_BLUR = 0.6
_WRAPPED_HARMONICS = 9


def _heading_cells(mean: jax.Array, std: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Headings [cells, headings per cell, ...] over the likely range, their probabilities, and the cell width."""
    count = HEADING_CELLS * HEADINGS_PER_CELL
    unit = (2 * (np.arange(count) + 0.5) / count - 1).reshape(HEADING_CELLS, -1, *[1] * mean.ndim).astype(mean.dtype)
    wide = _HEADING_TAIL * std > math.pi
    reach = jnp.where(wide, math.pi, _HEADING_TAIL * std)
    round_the_circle = 1 + sum(
        2 * jnp.exp(-0.5 * (order * jnp.minimum(std, 10)) ** 2)[None, None] * np.cos(order * math.pi * unit)
        for order in range(1, _WRAPPED_HARMONICS + 1)
    )
    density = jnp.where(wide[None, None], round_the_circle, np.exp(-0.5 * (_HEADING_TAIL * unit) ** 2))
    headings = mean[None, None] + reach[None, None] * unit
    return headings, density / summed(density, (0, 1))[None, None], 2 * reach / HEADING_CELLS


@pytree
class GaussianEngine:
    ladder: Ladder

    @property
    def resolves_all(self) -> bool:
        return not isinstance(self.ladder.rules[-1], Table)

    def weighted_sums(self, poses: Poses, weights: jax.Array) -> jax.Array:
        return weighted_sums(self.ladder, self.ladder.rung(poses), poses.encounter, weights)

    def weighted_by_heading(self, poses: Poses, severity: SeverityByHeading) -> jax.Array:
        """Write density · severity as a sum of narrow Gaussians in heading, each of which the rules can integrate."""
        law, pairs = poses.encounter.law, math.prod(self.ladder.shape.circles)
        headings, probability, width = _heading_cells(law.heading, law.heading_std)
        weights = summed(probability[..., None] * severity(headings), 1)
        weights = jnp.broadcast_to(weights, (HEADING_CELLS, *law.x.shape, pairs))[..., None, :]
        if self.ladder.shape.circles[1] == 1:
            return self.weighted_sums(poses, summed(weights, 0))[..., 0]
        # Summing over a cell and spreading it as a Gaussian both blur; a second difference takes that back.
        weights -= (_CELL_BLUR**2 + 1 / 12) / 2 * (jnp.roll(weights, 1, 0) - 2 * weights + jnp.roll(weights, -1, 0))
        # The cells add up to a law as wide as the state's, so they can all use its rule.
        cells, rung = jax.tree.map(
            lambda leaf: jnp.repeat(leaf[None], HEADING_CELLS, 0), (poses.encounter, self.ladder.rung(poses))
        )
        middles = summed(headings, 1) / HEADINGS_PER_CELL
        blur = jnp.broadcast_to(_CELL_BLUR * width, middles.shape)
        cells = cells._replace(law=cells.law._replace(heading=middles, heading_std=blur))
        return jnp.maximum(summed(weighted_sums(self.ladder, rung, cells, weights)[..., 0], 0), 0)

    def for_broad_states(self) -> "GaussianEngine":
        for index, rule in enumerate(self.ladder.rules):
            if isinstance(rule, Table) and rule.min_std <= BROAD_STD and rule.min_heading_std <= BROAD_HEADING_STD:
                return GaussianEngine(Ladder(self.ladder.rules[: index + 1], self.ladder.shape))
        return self

    def report_unresolved(self, poses: Poses) -> None:
        table, unresolved = self.ladder.rules[-1], np.asarray(self.ladder.rung(poses)) > len(self.ladder.rules)
        if not (isinstance(table, Table) and unresolved.any()):
            return
        law = jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)[unresolved]), poses.encounter.law)
        narrowest, cure = jnp.sqrt(law.principal_variances()[0].min()), "or leave out `integrator` to resolve any std"
        if narrowest < table.min_std * 0.9999:
            raise ValueError(
                f"position_cov has a principal std of {narrowest:.3g} m, below the table's min_std of "
                f"{table.min_std:.3g} m: lower min_std, {cure}"
            )
        raise ValueError(
            f"heading_std of {law.heading_std.min():.3g} rad is below the {table.min_heading_std:.3g} rad that the "
            f"table resolves: lower min_heading_std, {cure}"
        )

"""The engine behind Tables, Slices and the default: a ladder of rules for a Gaussian pose."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.pytree import pytree, static
from jaxrisk._base.xla import summed
from jaxrisk._geometry.circles import Circles
from jaxrisk._geometry.encounter import FAR_TAIL
from jaxrisk._integrators.base import ONLY_INDEPENDENT, Poses, SeverityByHeading, over_all_shares
from jaxrisk._integrators.cells import split_into_cells, sum_of_cells
from jaxrisk._integrators.derivatives import final_rung, weighted_sums
from jaxrisk._integrators.ladder import Ladder
from jaxrisk._integrators.slices.rule import SliceRule
from jaxrisk._integrators.tables.rule import Table
from jaxrisk._states.base import BROAD_HEADING_STD, BROAD_STD

# A table's error would show in the complement of a larger probability.
_LARGEST_FOR_MARGIN = 0.98


@pytree
class GaussianEngine:
    ladder: Ladder
    shares: int = static()

    @property
    def resolves_all(self) -> bool:
        return not isinstance(self.ladder.rules[-1], Table)

    def weighted_sums(self, poses: Poses, weights: jax.Array, *, with_total: bool = False) -> jax.Array:
        weights = over_all_shares(weights, self.shares, with_total)
        return weighted_sums(self.ladder, self.ladder.rung(poses), poses.encounter, weights)

    def weighted_by_heading(self, poses: Poses, severity: SeverityByHeading) -> jax.Array:
        cells, weights = split_into_cells(poses, severity)
        if self.ladder.shape == Circles((self.ladder.shape.circles[0], 1)) and poses.encounter.law.lean_x is None:
            return sum_of_cells(self.weighted_sums(poses, summed(weights, 0))[None])
        # The cells add up to a law as wide as the state's. A table resolves them only together, so all use its rule.
        rung = self.ladder.rung(poses)
        if len(self.ladder.rules) > 1:
            rung = final_rung(self.ladder, rung, poses.encounter, self.shares)
        rung = jnp.broadcast_to(rung, cells.wanted.shape)
        if self.resolves_all:
            is_clear = self.ladder.shape.is_out_of_reach(jax.lax.stop_gradient(cells.encounter), self.ladder.tail)
            rung = jnp.where(is_clear & (rung == len(self.ladder.rules) - 1), rung + 1, rung)
        ladder, weights = replace(self.ladder, second_opinion=False), over_all_shares(weights, self.shares, False)
        return sum_of_cells(weighted_sums(ladder, rung, cells.encounter, weights))

    def by_alignment(self) -> "GaussianEngine | None":
        last = self.ladder.rules[-1]
        if not isinstance(last, SliceRule):
            return None
        return GaussianEngine(replace(self.ladder, rules=(replace(last, by_alignment=True),)), 2)

    def for_margin(self) -> "GaussianEngine":
        rules = self.ladder.rules if self.resolves_all else (*self.ladder.rules, SliceRule.build(self.ladder.shape, 1))
        return replace(self, ladder=Ladder(rules, self.ladder.shape, FAR_TAIL, largest_trusted=_LARGEST_FOR_MARGIN))

    def for_correlated_states(self) -> "GaussianEngine":
        if not self.resolves_all:
            raise ValueError(f"Tables {ONLY_INDEPENDENT}")
        return replace(self, ladder=replace(self.ladder, rules=self.ladder.rules[-1:]))

    def for_broad_states(self) -> "GaussianEngine":
        for index, rule in enumerate(self.ladder.rules):
            if isinstance(rule, Table) and rule.min_std <= BROAD_STD and rule.min_heading_std <= BROAD_HEADING_STD:
                return replace(self, ladder=replace(self.ladder, rules=self.ladder.rules[: index + 1]))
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

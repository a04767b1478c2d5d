"""The engine behind Tables, Slices and the default: a cascade of rules for a Gaussian pose."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.pytree import pytree, static
from jaxrisk._base.xla import summed
from jaxrisk._geometry.encounter import FAR_TAIL
from jaxrisk._integrators.base import (
    ONLY_INDEPENDENT,
    Poses,
    Rule,
    SeverityByHeading,
    over_all_shares,
)
from jaxrisk._integrators.cascade import Cascade
from jaxrisk._integrators.cells import split_into_cells, sum_of_cells
from jaxrisk._integrators.derivatives import final_stage, weighted_sums
from jaxrisk._integrators.slices.rule import SliceRule

# A table's error would show in the complement of a larger probability.
_LARGEST_FOR_MARGIN = 0.98
# Whole chunks of the closed form. A larger block would slow small batches, and a smaller one would waste more of each
# rule's last chunk.
_BLOCK = 2 * 2112


@pytree
class GaussianEngine:
    cascade: Cascade
    shares: int = static()
    # Where the cascade gives only the probability, this engine gives each circle pair's fraction of it.
    fractions: "GaussianEngine | None" = None

    @property
    def block(self) -> int:
        return _BLOCK

    @property
    def is_gaussian(self) -> bool:
        return True

    @property
    def resolves_all(self) -> bool:
        return not self.cascade.rules[-1].min_std

    def weighted_sums(
        self, poses: Poses, weights: jax.Array, *, with_total: bool = False
    ) -> jax.Array:
        if self.fractions is None:
            weights = over_all_shares(weights, self.shares, with_total)
            return weighted_sums(self.cascade, self.cascade.stage(poses), poses.encounter, weights)
        probability = replace(self, fractions=None).weighted_sums(
            poses, weights[..., :0, :1], with_total=True
        )
        means = summed(weights, -1) / weights.shape[-1]
        if weights.shape[-1] > 1 and weights.shape[-2]:
            means = self.fractions.weighted_sums(poses, weights)
        return jnp.concatenate([probability * means, probability[..., : int(with_total)]], -1)

    def weighted_by_heading(self, poses: Poses, severity: SeverityByHeading) -> jax.Array:
        (cells, weights), shape = split_into_cells(poses, severity), self.cascade.shape
        if self.fractions is not None:
            return sum_of_cells(self.weighted_sums(cells, weights))
        if (
            shape.is_circle_cover
            and shape.circles[1] == 1
            and poses.encounter.pose.regression_x is None
        ):
            # The contact of a single circle does not depend on its heading.
            return sum_of_cells(self.weighted_sums(poses, summed(weights, 0))[None])
        # The cells together are as wide as the state. A table resolves them only together, so all use its rule.
        stage = self.cascade.stage(poses)
        has_tables = len(self.cascade.rules) > 1
        if has_tables:
            stage = final_stage(self.cascade, stage, poses.encounter, self.shares)
        stage = jnp.broadcast_to(stage, cells.wanted.shape)
        if self.resolves_all:
            is_clear = shape.is_out_of_reach(
                jax.lax.stop_gradient(cells.encounter), self.cascade.tail
            )
            stage = jnp.where(is_clear & (stage == len(self.cascade.rules) - 1), stage + 1, stage)
        cascade, weights = (
            replace(self.cascade, second_opinion=False),
            over_all_shares(weights, self.shares, False),
        )
        return sum_of_cells(weighted_sums(cascade, stage, cells.encounter, weights))

    def _with_rules(self, *rules: Rule) -> "GaussianEngine":
        return replace(self, cascade=replace(self.cascade, rules=rules))

    def by_alignment(self) -> "GaussianEngine | None":
        rule = self.cascade.rules[-1].by_alignment()
        return None if rule is None else replace(self._with_rules(rule), shares=2, fractions=None)

    def for_margin(self) -> "GaussianEngine":
        rules, shape = self.cascade.rules, self.cascade.shape
        rules = rules if self.resolves_all else (*rules, SliceRule.build(shape, 1))
        return GaussianEngine(
            Cascade(rules, shape, FAR_TAIL, largest_trusted=_LARGEST_FOR_MARGIN), self.shares
        )

    def for_correlated_states(self) -> "GaussianEngine":
        if not self.resolves_all:
            raise ValueError(f"Tables {ONLY_INDEPENDENT}")
        return self._with_rules(self.cascade.rules[-1])

    def report_unresolved(self, poses: Poses) -> None:
        table, unresolved = (
            self.cascade.rules[-1],
            np.asarray(self.cascade.stage(poses)) > len(self.cascade.rules),
        )
        if not unresolved.any():
            return
        pose = jax.tree.map(
            lambda leaf: jnp.asarray(np.asarray(leaf)[unresolved]), poses.encounter.pose
        )
        narrowest, cure = (
            jnp.sqrt(pose.principal_variances()[0].min()),
            "or leave out `integrator` to resolve any std",
        )
        if narrowest < table.min_std * 0.9999:
            raise ValueError(
                f"position_cov has a principal std of {narrowest:.3g} m, below the table's min_std of "
                f"{table.min_std:.3g} m: lower min_std, {cure}"
            )
        raise ValueError(
            f"heading_std of {pose.heading_std.min():.3g} rad is below the {table.min_heading_std:.3g} rad that the "
            f"table resolves: lower min_heading_std, {cure}"
        )

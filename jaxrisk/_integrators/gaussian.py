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
from jaxrisk._integrators.closed_form.rule import STATES_AT_A_TIME
from jaxrisk._integrators.derivatives import final_stage, weighted_sums
from jaxrisk._integrators.slices.rule import SliceRule

# A table's error would show in the complement of a larger probability.
_LARGEST_FOR_MARGIN = 0.98
# Whole chunks of the closed form. A larger block would slow small batches, and a smaller one would
# waste more of each rule's last chunk.
_BLOCK = 2 * STATES_AT_A_TIME
# A std of at least this much of `min_std` falls short only by rounding.
_ALL_BUT_ROUNDING = 0.9999


@pytree
class GaussianEngine:
    """An `Engine`, whose members are described there."""

    cascade: Cascade
    # How many shares the cascade gives.
    shares: int = static()
    # Where the cascade gives only the probability, this engine gives each pair's fraction of it.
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

        no_sets = weights[..., :0, :1]
        probability = replace(self, fractions=None).weighted_sums(poses, no_sets, with_total=True)
        sets, pairs = weights.shape[-2:]
        if pairs > 1 and sets > 0:
            mean_weights = self.fractions.weighted_sums(poses, weights)
        else:
            # With one weight for all pairs, or no set at all, the fractions make no difference.
            mean_weights = summed(weights, -1) / pairs
        total_sets = 1 if with_total else 0
        return jnp.concatenate([probability * mean_weights, probability[..., :total_sets]], -1)

    def weighted_by_heading(self, poses: Poses, severity: SeverityByHeading) -> jax.Array:
        cells, weights = split_into_cells(poses, severity)
        if self.fractions is not None:
            return sum_of_cells(self.weighted_sums(cells, weights))

        shape = self.cascade.shape
        is_single_circle = shape.is_circle_cover and shape.circles[1] == 1
        if is_single_circle and poses.encounter.pose.regression_x is None:
            # The contact of a single circle does not depend on its heading.
            return sum_of_cells(self.weighted_sums(poses, summed(weights, 0))[None])

        stage = self._stage_of_cells(poses, cells)
        cascade = replace(self.cascade, second_opinion=False)
        weights = over_all_shares(weights, self.shares, with_total=False)
        return sum_of_cells(weighted_sums(cascade, stage, cells.encounter, weights))

    def _stage_of_cells(self, poses: Poses, cells: Poses) -> jax.Array:
        """[cells, ...] Every cell takes the rule of its whole state.

        The cells together are as wide as the state, and a table resolves them only together.
        """
        stage = self.cascade.stage(poses)
        has_tables = len(self.cascade.rules) > 1
        if has_tables:
            stage = final_stage(self.cascade, stage, poses.encounter, self.shares)
        stage = jnp.broadcast_to(stage, cells.wanted.shape)
        if not self.resolves_all:
            return stage
        # The last rule resolves each cell alone, so one that is out of reach can score zero, which
        # is the next stage.
        encounter = jax.lax.stop_gradient(cells.encounter)
        is_clear = self.cascade.shape.is_out_of_reach(encounter, self.cascade.tail)
        is_on_last_rule = stage == len(self.cascade.rules) - 1
        return jnp.where(is_clear & is_on_last_rule, stage + 1, stage)

    def _with_rules(self, *rules: Rule) -> "GaussianEngine":
        return replace(self, cascade=replace(self.cascade, rules=rules))

    def by_alignment(self) -> "GaussianEngine | None":
        rule = self.cascade.rules[-1].by_alignment()
        if rule is None:
            return None
        return replace(self._with_rules(rule), shares=2, fractions=None)

    def for_margin(self) -> "GaussianEngine":
        rules = self.cascade.rules
        shape = self.cascade.shape
        if not self.resolves_all:
            rules = (*rules, SliceRule.build(shape, resolution=1))
        cascade = Cascade(rules, shape, tail=FAR_TAIL, largest_trusted=_LARGEST_FOR_MARGIN)
        return GaussianEngine(cascade, self.shares)

    def for_correlated_states(self) -> "GaussianEngine":
        if not self.resolves_all:
            raise ValueError(f"Tables {ONLY_INDEPENDENT}")
        return self._with_rules(self.cascade.rules[-1])

    def report_unresolved(self, poses: Poses) -> None:
        unresolved = np.asarray(self.cascade.stage(poses)) > len(self.cascade.rules)
        if not unresolved.any():
            return
        table = self.cascade.rules[-1]
        pose = jax.tree.map(
            lambda leaf: jnp.asarray(np.asarray(leaf)[unresolved]), poses.encounter.pose
        )
        narrowest = jnp.sqrt(pose.principal_variances()[0].min())
        cure = "or leave out `integrator` to resolve any std"
        if narrowest < table.min_std * _ALL_BUT_ROUNDING:
            raise ValueError(
                f"position_cov has a principal std of {narrowest:.3g} m, "
                f"below the table's min_std of {table.min_std:.3g} m: lower min_std, {cure}"
            )
        raise ValueError(
            f"heading_std of {pose.heading_std.min():.3g} rad is below the "
            f"{table.min_heading_std:.3g} rad that the table resolves: "
            f"lower min_heading_std, {cure}"
        )

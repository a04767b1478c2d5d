"""The engine for rectangles: the probability in closed form, divided among the circle pairs by a few slices."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp

from jaxrisk._base.pytree import pytree
from jaxrisk._base.xla import summed
from jaxrisk._geometry.encounter import FAR_TAIL
from jaxrisk._integrators.base import Poses, SeverityByHeading
from jaxrisk._integrators.cells import split_into_cells, sum_of_cells
from jaxrisk._integrators.gaussian import GaussianEngine


@pytree
class DividedEngine:
    total: GaussianEngine  # by alignment
    pairs: GaussianEngine  # whose shares add up to 1

    @property
    def resolves_all(self) -> bool:
        return True

    def weighted_sums(self, poses: Poses, weights: jax.Array, *, with_total: bool = False) -> jax.Array:
        probability = self.total.weighted_sums(poses, weights[..., :0, :1], with_total=True)
        means = summed(weights, -1) / weights.shape[-1]
        if weights.shape[-1] > 1 and weights.shape[-2]:
            means = self.pairs.weighted_sums(poses, weights)
        return jnp.concatenate([probability * means, probability[..., : int(with_total)]], -1)

    def weighted_by_heading(self, poses: Poses, severity: SeverityByHeading) -> jax.Array:
        return sum_of_cells(self.weighted_sums(*split_into_cells(poses, severity)))

    def by_alignment(self) -> GaussianEngine:
        return self.total

    def for_margin(self) -> GaussianEngine:
        return replace(self.total, ladder=replace(self.total.ladder, tail=FAR_TAIL))

    def for_correlated_states(self) -> Self:
        return self

    def for_broad_states(self) -> Self:
        return self

    def report_unresolved(self, poses: Poses) -> None:
        pass

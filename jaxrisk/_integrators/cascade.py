"""A cascade of rules from the cheapest on, of which each state takes the first that resolves it.

A state's stage is the index of that rule. The last rule then redoes the states for which an earlier one does not vouch.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.barriers import mask_barrier
from jaxrisk._base.dispatch import Task, dispatch
from jaxrisk._base.pytree import pytree, static
from jaxrisk._base.xla import unrolled_sum
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.encounter import TAIL, Encounter, PoseDistribution, Sizes
from jaxrisk._integrators.base import Poses, Rule


class Query(NamedTuple):
    """States as the cascade takes them, with the distribution as a vector for the algebra of derivatives."""

    pose: jax.Array  # [pose, states]
    sizes: Sizes
    weights: jax.Array  # [sets, pairs, states]

    @property
    def encounter(self) -> Encounter:
        return Encounter(PoseDistribution.from_vector(self.pose, 0), self.sizes)


class Shares(NamedTuple):
    shares: jax.Array  # [pairs, states]
    gradients: jax.Array | None  # [sets, pose, states]


def _shares(rule: Rule, query: Query, count: jax.Array) -> Shares:
    return Shares(rule.integrate(query.encounter, None, count).shares, None)


def _shares_and_gradients(rule: Rule, query: Query, count: jax.Array) -> Shares:
    def integrate(weights: jax.Array) -> Shares:
        shares, gradient = rule.integrate(query.encounter, weights, count)
        return Shares(shares, jnp.stack(jax.tree.leaves(gradient), 1))

    # Sets that go together share the work that does not depend on the weights, but multiply the memory.
    if len(query.weights) <= 2:
        return integrate(query.weights)
    shares, gradients = jax.lax.map(integrate, query.weights[:, None])
    return Shares(shares[0], gradients[:, 0])


def _curvatures(rule: Rule, query: Query, count: jax.Array) -> jax.Array:
    return jax.lax.map(
        functools.partial(rule.curvature, query.encounter, count=count), query.weights
    )


@pytree
class Cascade:
    rules: tuple[Rule, ...]
    shape: Shape = static()
    # States further than this many stds from contact score zero.
    tail: float = static(default=TAIL)
    # Whether the last rule redoes the states for which a table does not vouch, and those above this probability.
    second_opinion: bool = static(default=True)
    largest_trusted: float = static(default=math.inf)

    @jax.named_scope("choose_rule")
    def stage(self, poses: Poses) -> jax.Array:
        """Index of each state's rule. One past the last means zero, and two past means that none resolves it."""
        encounter = jax.lax.stop_gradient(poses.encounter)
        stage = jnp.full(poses.wanted.shape, len(self.rules) + 1, jnp.int32)
        for index, rule in reversed(list(enumerate(self.rules))):
            stage = jnp.where(rule.resolves(encounter), index, stage)
        is_zero = mask_barrier(self.shape.is_out_of_reach(encounter, self.tail) | ~poses.wanted)
        return jnp.where(is_zero, len(self.rules), stage)

    def shares(self, stage: jax.Array, query: Query) -> tuple[Shares, jax.Array]:
        """The shares [pairs, states], and the stage that each state ended on."""
        blank = Shares(self._blank(stage, query, query.weights.shape[1]), None)
        return self._run_stages(_shares, stage, query._replace(weights=query.weights[:0]), blank)

    def shares_and_gradients(self, stage: jax.Array, query: Query) -> tuple[Shares, jax.Array]:
        """The same, with the gradients [sets, pose, states] of the weighted sums."""
        sets, pairs, _ = query.weights.shape
        blank = Shares(
            self._blank(stage, query, pairs), self._blank(stage, query, sets, len(query.pose))
        )
        return self._run_stages(_shares_and_gradients, stage, query, blank)

    def curvatures(self, stage: jax.Array, query: Query) -> jax.Array:
        """[sets, pose, pose, states] By the rule of each state's stage."""
        blank = self._blank(stage, query, len(query.weights), len(query.pose), len(query.pose))
        return dispatch(_curvatures, self.rules, stage, query, blank)

    def _blank(self, stage: jax.Array, query: Query, *shape: int) -> jax.Array:
        blank = jnp.where(stage > len(self.rules), jnp.nan, 0).astype(query.pose.dtype)
        return jnp.broadcast_to(blank, (*shape, len(stage)))

    def _run_stages(
        self, task: Task, stage: jax.Array, query: Query, blank: Shares
    ) -> tuple[Shares, jax.Array]:
        *earlier, last = self.rules
        if not (earlier and self.second_opinion):
            return dispatch(task, self.rules, stage, query, blank), stage
        found = dispatch(task, earlier, stage, query, blank)
        probability = unrolled_sum(found.shares)
        for index, rule in enumerate(earlier):
            trusted = rule.vouches_for(query.encounter, probability) & (
                probability <= self.largest_trusted
            )
            stage = jnp.where((stage == index) & ~trusted, len(earlier), stage)
        return dispatch(
            task, [last], (stage != len(earlier)).astype(jnp.int32), query, found
        ), stage

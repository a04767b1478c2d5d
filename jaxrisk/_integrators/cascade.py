"""A cascade of rules from the cheapest on, of which each state takes the first that resolves it.

A state's stage is the index of that rule. With n rules, the stage n means that the state scores
zero, and n + 1 that no rule resolves it, so that it gets NaN. The last rule redoes the states for
which an earlier one does not vouch.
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

# Sets of weights that go together share the work that does not depend on the weights, but multiply
# the memory. If there are more than this, they go one at a time.
_MOST_SETS_TOGETHER = 2


class Query(NamedTuple):
    """The cascade's input. The distribution is a vector, for the algebra of derivatives."""

    pose: jax.Array  # [pose, states]
    sizes: Sizes
    weights: jax.Array  # [sets, pairs, states]

    @property
    def encounter(self) -> Encounter:
        return Encounter(PoseDistribution.from_vector(self.pose, 0), self.sizes)


class Shares(NamedTuple):
    shares: jax.Array  # [pairs, states]
    gradients: jax.Array | None  # [sets, pose, states] of the weighted sums


class Outcome(NamedTuple):
    """`Shares`, and the stage that each state ended on."""

    shares: jax.Array
    gradients: jax.Array | None
    stage: jax.Array  # [states]


def _shares(rule: Rule, query: Query, count: jax.Array) -> Shares:
    return Shares(rule.integrate(query.encounter, None, count).shares, None)


def _shares_and_gradients(rule: Rule, query: Query, count: jax.Array) -> Shares:
    def integrate(weights: jax.Array) -> Shares:
        shares, gradient = rule.integrate(query.encounter, weights, count)
        return Shares(shares, jnp.stack(jax.tree.leaves(gradient), 1))

    if len(query.weights) <= _MOST_SETS_TOGETHER:
        return integrate(query.weights)
    shares, gradients = jax.lax.map(integrate, query.weights[:, None])
    return Shares(shares[0], gradients[:, 0])


def _curvatures(rule: Rule, query: Query, count: jax.Array) -> jax.Array:
    curvature_of_set = functools.partial(rule.curvature, query.encounter, count=count)
    return jax.lax.map(curvature_of_set, query.weights)


@pytree
class Cascade:
    rules: tuple[Rule, ...]
    shape: Shape = static()
    # States further than this many stds from contact score zero.
    tail: float = static(default=TAIL)
    # Whether the last rule redoes the states for which a table does not vouch.
    second_opinion: bool = static(default=True)
    # It then also redoes those above this probability.
    largest_trusted: float = static(default=math.inf)

    @jax.named_scope("choose_rule")
    def stage(self, poses: Poses) -> jax.Array:
        """Each state's stage, before any rule has seen its probability."""
        zero_stage = len(self.rules)
        unresolved_stage = len(self.rules) + 1
        encounter = jax.lax.stop_gradient(poses.encounter)
        stage = jnp.full(poses.wanted.shape, unresolved_stage, jnp.int32)
        for index, rule in reversed(list(enumerate(self.rules))):
            stage = jnp.where(rule.resolves(encounter), index, stage)
        is_zero = mask_barrier(self.shape.is_out_of_reach(encounter, self.tail) | ~poses.wanted)
        return jnp.where(is_zero, zero_stage, stage)

    def shares(self, stage: jax.Array, query: Query) -> Outcome:
        """The shares, without gradients."""
        _, pairs, _ = query.weights.shape
        blank = Shares(self._blank(stage, query, pairs), None)
        without_weights = query._replace(weights=query.weights[:0])
        return self._run_stages(_shares, stage, without_weights, blank)

    def shares_and_gradients(self, stage: jax.Array, query: Query) -> Outcome:
        """The shares, with the gradients of their weighted sums."""
        sets, pairs, _ = query.weights.shape
        blank = Shares(
            shares=self._blank(stage, query, pairs),
            gradients=self._blank(stage, query, sets, len(query.pose)),
        )
        return self._run_stages(_shares_and_gradients, stage, query, blank)

    def curvatures(self, stage: jax.Array, query: Query) -> jax.Array:
        """[sets, pose, pose, states] By the rule of each state's stage."""
        blank = self._blank(stage, query, len(query.weights), len(query.pose), len(query.pose))
        return dispatch(_curvatures, self.rules, stage, query, blank)

    def _blank(self, stage: jax.Array, query: Query, *shape: int) -> jax.Array:
        """[*shape, states] What a state keeps if no rule runs on it: zero, or NaN if unresolved."""
        blank = jnp.where(stage > len(self.rules), jnp.nan, 0).astype(query.pose.dtype)
        return jnp.broadcast_to(blank, (*shape, len(stage)))

    def _run_stages(self, task: Task, stage: jax.Array, query: Query, blank: Shares) -> Outcome:
        *earlier, last = self.rules
        if not (earlier and self.second_opinion):
            result = dispatch(task, self.rules, stage, query, blank)
            return Outcome(result.shares, result.gradients, stage)

        last_stage = len(earlier)
        first_opinion = dispatch(task, earlier, stage, query, blank)
        probability = unrolled_sum(first_opinion.shares)
        for index, rule in enumerate(earlier):
            is_vouched_for = rule.vouches_for(query.encounter, probability)
            is_trusted = is_vouched_for & (probability <= self.largest_trusted)
            stage = jnp.where((stage == index) & ~is_trusted, last_stage, stage)
        # Choice 0 is the last rule. Choice 1 is past it, and so keeps the first opinion.
        choice = (stage != last_stage).astype(jnp.int32)
        result = dispatch(task, [last], choice, query, first_opinion)
        return Outcome(result.shares, result.gradients, stage)

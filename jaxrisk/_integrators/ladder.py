"""A row of rules from the cheapest on, of which each state takes the first that resolves it."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.dispatch import Task, dispatch
from jaxrisk._base.pytree import pytree, static
from jaxrisk._base.xla import stored_mask, unrolled_sum
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.encounter import TAIL, Encounter, PoseLaw, Sizes
from jaxrisk._integrators.base import Integral, Poses, Rule
from jaxrisk._integrators.tables.rule import Table


class Query(NamedTuple):
    """States as the ladder takes them, with the law as a vector for the algebra of derivatives."""

    law: jax.Array  # [law, states]
    sizes: Sizes
    weights: jax.Array  # [sets, pairs, states]

    @property
    def encounter(self) -> Encounter:
        return Encounter(PoseLaw.from_vector(self.law, 0), self.sizes)


def _shares(rule: Rule, query: Query, count: jax.Array) -> Integral:
    return rule.integrate(query.encounter, None, count)


def _shares_and_slopes(rule: Rule, query: Query, count: jax.Array) -> Integral:
    def integrate(weights: jax.Array) -> Integral:
        shares, slope = rule.integrate(query.encounter, weights, count)
        return Integral(shares, jnp.stack(jax.tree.leaves(slope), 1))  # type: ignore[arg-type]

    # Sets that go together share the work that does not depend on the weights, but multiply the memory.
    if len(query.weights) <= 2:
        return integrate(query.weights)
    shares, slopes = jax.lax.map(integrate, query.weights[:, None])
    return Integral(shares[0], slopes[:, 0])


def _curvatures(rule: Rule, query: Query, count: jax.Array) -> jax.Array:
    return jax.lax.map(functools.partial(rule.curvature, query.encounter, count=count), query.weights)


@pytree
class Ladder:
    rules: tuple[Rule, ...]
    shape: Shape = static()
    # States further than this many stds from contact score zero.
    tail: float = static(default=TAIL)
    # Whether the last rule redoes the states for which a table does not vouch, and those above this probability.
    second_opinion: bool = static(default=True)
    largest_trusted: float = static(default=math.inf)

    def rung(self, poses: Poses) -> jax.Array:
        """Index of each state's rule. One past the last means zero, and two past means that none resolves it."""
        encounter = jax.lax.stop_gradient(poses.encounter)
        rung = jnp.full(poses.wanted.shape, len(self.rules) + 1, jnp.int32)
        for index, rule in reversed(list(enumerate(self.rules))):
            rung = jnp.where(rule.resolves(encounter), index, rung)
        is_zero = stored_mask(self.shape.is_out_of_reach(encounter, self.tail) | ~poses.wanted)
        return jnp.where(is_zero, len(self.rules), rung)

    def shares(self, rung: jax.Array, query: Query) -> tuple[Integral, jax.Array]:
        """The shares [pairs, states], and the rung that each state ended on."""
        blank = Integral(self._blank(rung, query, query.weights.shape[1]), None)
        return self._climb(_shares, rung, query._replace(weights=query.weights[:0]), blank)

    def shares_and_slopes(self, rung: jax.Array, query: Query) -> tuple[Integral, jax.Array]:
        """The same, with the slopes [sets, law, states] of the weighted sums."""
        sets, pairs, _ = query.weights.shape
        blank: Any = Integral(self._blank(rung, query, pairs), self._blank(rung, query, sets, len(query.law)))
        return self._climb(_shares_and_slopes, rung, query, blank)

    def curvatures(self, rung: jax.Array, query: Query) -> jax.Array:
        """[sets, law, law, states] By the rule of each state's rung."""
        blank = self._blank(rung, query, len(query.weights), len(query.law), len(query.law))
        return dispatch(_curvatures, self.rules, rung, query, blank)

    def _blank(self, rung: jax.Array, query: Query, *shape: int) -> Any:
        blank = jnp.where(rung > len(self.rules), jnp.nan, 0).astype(query.law.dtype)
        return jnp.broadcast_to(blank, (*shape, len(rung)))

    def _climb(self, task: Task, rung: jax.Array, query: Query, blank: Integral) -> tuple[Integral, jax.Array]:
        *earlier, last = self.rules
        if not (earlier and self.second_opinion):
            return dispatch(task, self.rules, rung, query, blank), rung
        found = dispatch(task, earlier, rung, query, blank)
        probability = unrolled_sum(found.shares)
        for index, rule in enumerate(earlier):
            assert isinstance(rule, Table)
            trusted = rule.vouches_for(query.encounter, probability) & (probability <= self.largest_trusted)
            rung = jnp.where((rung == index) & ~trusted, len(earlier), rung)
        return dispatch(task, [last], (rung != len(earlier)).astype(jnp.int32), query, found), rung

"""Sending each state to the first rule that resolves it, so that a batch costs the sum of its states."""

import functools
import math
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp

from jaxrisk._integrators.encounter import LAW_SIZE, Encounter, Poses
from jaxrisk._integrators.slices import SliceRule
from jaxrisk._integrators.table import Table
from jaxrisk._pytree import pytree, static

Order = Literal[0, 1, 2]


@pytree
class Ladder:
    rules: tuple[Table | SliceRule, ...]
    circles: tuple[int, int] = static()

    def rung(self, poses: Poses) -> jax.Array:
        """Index of each state's rule. One past the last means zero, and two past means that none resolves it."""
        encounter = Encounter.unstack(jax.lax.stop_gradient(poses.stacked()))
        rung = jnp.full(poses.wanted.shape, len(self.rules) + 1, jnp.int32)
        for index, rule in reversed(list(enumerate(self.rules))):
            rung = jnp.where(rule.resolves(encounter), index, rung)
        return jnp.where(encounter.is_out_of_reach(self.circles) | ~poses.wanted, len(self.rules), rung)


def _apply(
    rule: Table | SliceRule, order: Order, stacked: jax.Array, weights: jax.Array, count: jax.Array
) -> jax.Array:
    if order == 0:
        return rule.integrate(stacked, None, count)
    one_set = functools.partial(rule.integrate if order == 1 else rule.curvature, stacked, count=count)
    sets, pairs = weights.shape[1:]
    if sets == 1:
        return one_set(weights[:, 0])
    # vmap shares the work that does not depend on the weights, but multiplies the memory.
    found = jax.vmap(one_set, 1)(weights) if sets == 2 else jax.lax.map(one_set, weights.swapaxes(0, 1))
    shares = pairs if order == 1 else 0
    return jnp.concatenate([found[0, :, :shares], found[..., shares:].swapaxes(0, 1).reshape(len(stacked), -1)], 1)


def _fill_in(
    results: jax.Array, rule: Table | SliceRule, order: Order, chosen: jax.Array, stacked: jax.Array, weights: jax.Array
) -> jax.Array:
    """Write the rule's results for the chosen states, in as many chunks as they fill."""
    states = len(stacked)
    chunks = math.ceil(states / rule.chunk)
    chunk = states if chunks == 1 else rule.chunk
    places = jnp.cumsum(chosen, dtype=jnp.int32)
    count = places[-1]
    queue = jnp.full(chunks * chunk, states, jnp.int32)
    queue = queue.at[jnp.where(chosen, places - 1, len(queue))].set(jnp.arange(states, dtype=jnp.int32), mode="drop")

    def one_chunk(step: jax.Array, results: jax.Array) -> jax.Array:
        rows = jax.lax.dynamic_slice(queue, (step * chunk,), (chunk,))
        # Spare places repeat a state that the rule resolves, to keep it clear of NaN.
        sources = jnp.where(rows < states, rows, rows[0])
        its_states, its_weights = (array.at[sources].get(mode="clip") for array in (stacked, weights))
        found = _apply(rule, order, its_states, its_weights, count - step * chunk)
        return results.at[rows].set(found, mode="drop")

    return jax.lax.fori_loop(jnp.int32(0), (count + chunk - 1) // chunk, one_chunk, results)


def _climb(order: Order, ladder: Ladder, stacked: jax.Array, rung: jax.Array, weights: jax.Array) -> jax.Array:
    shape, (sets, pairs) = rung.shape, weights.shape[-2:]
    states, width = rung.size, (pairs, pairs + sets * LAW_SIZE, sets * LAW_SIZE**2)[order]
    stacked, weights = stacked.reshape(states, stacked.shape[-1]), weights.reshape(states, sets, pairs)
    rung = rung.ravel()
    results = jnp.broadcast_to(jnp.where(rung > len(ladder.rules), jnp.nan, 0)[:, None], (states, width))
    results = results.astype(stacked.dtype)
    if states == 1:
        branches = [functools.partial(_apply, rule, order, stacked, weights, jnp.int32(1)) for rule in ladder.rules]
        results = jax.lax.switch(rung[0], [*branches, lambda: results])
    elif states:
        for index, rule in enumerate(ladder.rules):
            results = _fill_in(results, rule, order, rung == index, stacked, weights)
    return results.reshape(*shape, width)


def _with_folded_vmap(order: Order) -> Callable[[Ladder, jax.Array, jax.Array, jax.Array], jax.Array]:
    """Treat a user's vmap as one more leading axis. JAX's own rule would run every rung for every state."""
    climb = jax.custom_batching.custom_vmap(functools.partial(_climb, order))

    @climb.def_vmap
    def fold(size: int, batched: list, *arguments: jax.Array) -> tuple[jax.Array, bool]:
        def spread(is_batched: bool, leaf: jax.Array) -> jax.Array:
            return leaf if is_batched else jnp.broadcast_to(leaf, (size, *leaf.shape))

        if any(jax.tree.leaves(batched[0])):
            return jax.lax.map(lambda each: climb(*each), jax.tree.map(spread, tuple(batched), arguments)), True
        return climb(arguments[0], *map(spread, batched[1:], arguments[1:])), True

    return climb


# Each takes (ladder, stacked [..., 10], rung [...], weights [..., sets, pairs]). By order, they give the shares;
# the shares, then each set's slope in the law; and each set's curvature.
CLIMB = tuple(_with_folded_vmap(order) for order in (0, 1, 2))

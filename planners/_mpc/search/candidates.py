"""The plans of one pass of the search, and how far each has come."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from planners._mpc.objective.pricing import Pricing
from planners._mpc.problem.problem import Problem
from planners._mpc.search.check import Checked, unchecked
from planners._mpc.search.reprice import Tries
from planners._mpc.search.screen import Starts

# With a last plan, only so many starts are tried, and one more in need.
_STARTS_OF_A_REPLAN = 2
# The emergency stop wins a near tie, even against the last plan.
_FAVOUR_OF_STOPPING = 3.0


class Progress(enum.IntEnum):
    UNTRIED = enum.auto()
    RESERVE = enum.auto()  # tried only while no plan will do
    LAST_RESORT = enum.auto()  # checked as it is, in the fallback, if a contact is likely
    OPEN = enum.auto()  # another price is wanted
    NEAR = enum.auto()  # good enough, unless it is to be polished
    POLISHING = enum.auto()
    BLENDED = enum.auto()  # checked as it is, as a part of its polishing
    DONE = enum.auto()


class Standing(NamedTuple):
    """The try that stands for a candidate in the choice."""

    checked: Checked
    pricing: Pricing  # that it was improved with
    next_log_price: jax.Array
    is_binding: jax.Array  # the limit holds it back


class Candidates(NamedTuple):
    """[starts + 1, ...] The last is the emergency stop."""

    progress: jax.Array  # a `Progress`
    is_stop: jax.Array
    is_favoured: jax.Array  # it is the last plan, or has been polished
    standing: Standing
    controls: jax.Array  # to go on from
    # As its last try left them:
    last_controls: jax.Array
    pricing: Pricing
    tries: Tries
    hoped_cost: jax.Array

    @property
    def checked(self) -> Checked:
        return self.standing.checked

    @property
    def favour(self) -> jax.Array:
        """How many times the choice's loyalty each gets."""
        return jnp.where(self.is_stop, _FAVOUR_OF_STOPPING, self.is_favoured)


def taken(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def with_entry(tree: Any, index: Any, entry: Any) -> Any:
    return jax.tree.map(lambda leaf, new: leaf.at[index].set(new), tree, entry)


def candidates_from(problem: Problem, starts: Starts, pricing: Pricing) -> Candidates:
    count = len(starts.promising) + 1
    place = jnp.arange(count)
    has_previous = problem._previous.exists
    is_stop = place == count - 1

    def for_each(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *jnp.shape(leaf))), tree)

    is_wanted = jnp.append(starts.is_wanted, False)
    is_tried = is_wanted & (~has_previous | (place < _STARTS_OF_A_REPLAN))
    is_reserve = is_wanted & (place == _STARTS_OF_A_REPLAN)
    progress = jnp.select(
        [is_stop, is_tried, is_reserve],
        [Progress.LAST_RESORT, Progress.UNTRIED, Progress.RESERVE],
        Progress.DONE,
    )
    controls = jnp.concatenate([starts.promising, starts.emergency_stop[None]])
    return Candidates(
        progress=progress.astype(jnp.int32),
        is_stop=is_stop,
        is_favoured=has_previous & (place == 0),
        standing=for_each(Standing(unchecked(problem), pricing, pricing.log_price, jnp.bool_(0))),
        controls=controls,
        last_controls=controls,
        pricing=for_each(pricing)._replace(log_price=jnp.append(starts.log_prices, 0)),
        tries=for_each(Tries.none()),
        hoped_cost=jnp.zeros(count),
    )

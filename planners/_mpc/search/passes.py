"""The search's two passes: one for a plan within the limit, and the fallback for the least harm.

A replan begins with the one that gave the last plan, and takes the other only if that may help.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from planners._mpc.objective.pricing import Pricing, trades_harm
from planners._mpc.problem.problem import Problem
from planners._mpc.search.candidates import Candidates, candidates_from, taken, with_entry
from planners._mpc.search.screen import Library, Starts, stop_cost


@dataclasses.dataclass(frozen=True)
class Settings:
    """How a pass begins.

    Attributes:
        fallback_firmness: Harm pushes harder than a price, so the road's edges push back harder.
        soft_firmness: The factor on the first firmness for an optimiser other than the default,
            whose steps firm edges would throw.
        within_reach: After the fallback, a plan within the limit is sought if one uses less than
            this.
    """

    fallback_firmness: float = 10.0
    soft_firmness: float = 0.01
    within_reach: float = 1.5


SETTINGS = Settings()


class Passes(NamedTuple):
    done: jax.Array  # how many
    is_another_due: jax.Array
    pricing: Pricing  # of the next one
    found: Candidates  # [2, starts + 1, ...] for each, in the order in which they ran

    def all_candidates(self) -> Candidates:
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), self.found)


def pricing_for(
    problem: Problem, library: Library, is_fallback: jax.Array, optimizer: Any
) -> Pricing:
    """At the start of a pass."""
    firmness = jnp.where(is_fallback, SETTINGS.fallback_firmness, 1.0)
    return Pricing(
        is_fallback=is_fallback,
        log_price=jnp.asarray(problem._previous.log_price),
        log_risk_factor=jnp.zeros(()),
        stop_cost=stop_cost(problem, library, is_fallback),
        firmness=firmness
        * jnp.asarray(1.0 if optimizer is None else SETTINGS.soft_firmness, float),
    )


def before_any_pass(problem: Problem, library: Library, optimizer: Any, starts: int) -> Passes:
    # The plans of a trade can stay over the limit though a good one would keep it.
    is_fallback = problem._previous.was_over_limit & ~trades_harm(problem)
    pricing = pricing_for(problem, library, is_fallback, optimizer)
    controls = jnp.zeros((starts, *library.controls.shape[1:]))
    anywhere = Starts(controls, jnp.zeros(starts), jnp.zeros(starts, bool), controls[0])
    none = candidates_from(problem, anywhere, pricing)
    found = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), none)
    return Passes(jnp.int32(0), jnp.ones((), bool), pricing, found)


def going_on_from(problem: Problem, passes: Passes, starts: Starts) -> Starts:
    """The second pass starts first from the plan of least usage that the first one found.

    A trade does not, since it is not after the least.
    """
    earlier = taken(passes.found.checked, 0)
    usage = jnp.where(earlier.keeps_road, earlier.spending.usage, jnp.inf)
    goes_on = earlier.keeps_road.any() & ~trades_harm(problem)
    count = len(starts.promising)
    least = Starts(
        promising=earlier.plan.controls[usage.argmin()][None],
        log_prices=jnp.log(passes.pricing.stop_cost)[None],
        # If that plan cannot be brought within the limit, a manoeuvre cannot either.
        is_wanted=(jnp.arange(count) == 0) | passes.pricing.is_fallback,
        emergency_stop=starts.emergency_stop,
    )
    # It takes the place of the last plan, or else goes before the others.
    others = jnp.arange(count - 1) + problem._previous.exists
    going_on = least._replace(
        promising=jnp.concatenate([least.promising, starts.promising[others]]),
        log_prices=jnp.concatenate([least.log_prices, starts.log_prices[others]]),
    )
    return jax.tree.map(lambda new, old: jnp.where(goes_on, new, old), going_on, starts)


def after_pass(
    problem: Problem, library: Library, optimizer: Any, passes: Passes, candidates: Candidates
) -> Passes:
    checked = candidates.checked
    was_fallback = passes.pricing.is_fallback
    is_within_reach = checked.exists & (checked.spending.usage < SETTINGS.within_reach)
    other_may_help = jnp.where(was_fallback, is_within_reach.any(), ~checked.is_allowed.any())
    return Passes(
        done=passes.done + 1,
        is_another_due=other_may_help & (passes.done == 0),
        pricing=pricing_for(problem, library, ~was_fallback, optimizer),
        found=with_entry(passes.found, passes.done, candidates),
    )

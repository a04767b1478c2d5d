"""One replan, in five stages: screen, improve, check, reprice, choose."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from planners._mpc.objective.pricing import Pricing
from planners._mpc.problem.problem import Problem
from planners._mpc.search.candidates import Candidates, candidates_from, taken
from planners._mpc.search.check import Checked, check
from planners._mpc.search.choose import choose
from planners._mpc.search.improve import improve
from planners._mpc.search.passes import (
    Passes,
    after_pass,
    before_any_pass,
    going_on_from,
    pricing_for,
)
from planners._mpc.search.reprice import reprice
from planners._mpc.search.screen import library_of, screen
from planners._mpc.search.turns import after_turn, next_turn


class Method(NamedTuple):
    """What is compiled in."""

    optimizer: optax.GradientTransformation | None
    iterations: int
    starts: int


class Found(NamedTuple):
    checked: Checked
    pricing: Pricing  # with which to improve it further
    is_binding: jax.Array  # the limit holds it back
    is_over_limit: jax.Array  # it was chosen by the fallback's objective


def search(method: Method, problem: Problem) -> Found:
    """A pass screens some starts, and gives them turns. The second is for when the first fails."""
    library = library_of(problem)

    def has_turn(candidates: Candidates) -> jax.Array:
        return next_turn(problem, candidates, method.iterations).exists

    def one_turn(candidates: Candidates) -> Candidates:
        turn = next_turn(problem, candidates, method.iterations)
        improved = improve(problem, turn.task, method.optimizer)
        checked = check(problem, improved)
        repriced = reprice(problem, turn.task.pricing, turn.tries, checked)
        return after_turn(candidates, turn, checked, repriced)

    def one_pass(passes: Passes) -> Passes:
        starts = screen(problem, library, passes.pricing, method.starts)
        starts = going_on_from(problem, passes, starts)
        candidates = candidates_from(problem, starts, passes.pricing)
        candidates = lax.while_loop(has_turn, one_turn, candidates)
        return after_pass(problem, library, method.optimizer, passes, candidates)

    passes = before_any_pass(problem, library, method.optimizer, method.starts)
    passes = lax.while_loop(lambda passes: passes.is_another_due, one_pass, passes)

    candidates = passes.all_candidates()
    fallback = pricing_for(problem, library, jnp.ones((), bool), method.optimizer)
    choice = choose(problem, candidates.checked, candidates.favour, fallback)
    return _found(candidates, choice.place, choice.is_over_limit)


def _found(candidates: Candidates, index: jax.Array, is_over_limit: jax.Array) -> Found:
    chosen: Candidates = taken(candidates, index)
    # The emergency stop is not improved. If it wins, it has beaten the minima that were found.
    any_converged = candidates.checked.is_converged.any()
    is_converged = jnp.where(chosen.is_stop, any_converged, chosen.checked.is_converged)
    checked = chosen.checked._replace(is_converged=is_converged)
    return Found(checked, chosen.pricing, chosen.is_binding, is_over_limit)

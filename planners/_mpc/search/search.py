"""One replan, in five stages: screen, improve, check, reprice, choose.

A pass screens a library of simple manoeuvres for a few candidates, and gives those turns. A turn
improves one candidate at some price on risk, checks the result exactly, and corrects that price.
The first pass seeks a plan within the limit. If it finds none, a second pass, the fallback, seeks
the least harm; a replan that follows such a plan runs the two in reverse. The choice is among the
candidates of both.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from planners._mpc.problem.problem import Problem
from planners._mpc.search.candidates import Candidates, Standing, candidates_from, taken
from planners._mpc.search.check import check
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
    standing: Standing
    is_over_limit: jax.Array  # it was chosen by the fallback's objective


def search(method: Method, problem: Problem) -> Found:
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
    is_fallback = jnp.ones((), bool)
    fallback = pricing_for(problem, library, is_fallback, method.optimizer)
    choice = choose(problem, candidates.checked, candidates.favour, fallback)
    return Found(_standing_of(candidates, choice.place), choice.is_over_limit)


def _standing_of(candidates: Candidates, place: jax.Array) -> Standing:
    chosen: Candidates = taken(candidates, place)
    # The emergency stop is not improved. If it wins, it has beaten the minima that were found.
    any_converged = candidates.checked.is_converged.any()
    is_converged = jnp.where(chosen.is_stop, any_converged, chosen.checked.is_converged)
    return chosen.standing._replace(checked=chosen.checked._replace(is_converged=is_converged))

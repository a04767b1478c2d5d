"""The search as one compiled function of a problem, with derivatives."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxrisk._base.compiling import Program
from planners._mpc.objective.leaders import leaders_of
from planners._mpc.problem.dynamics import POSITION, KinematicBicycle
from planners._mpc.problem.problem import Problem, Solution
from planners._mpc.search import reprice
from planners._mpc.search.derivative import outputs_of
from planners._mpc.search.search import Found, Method, search

# On the search's small arrays, these compile in 60% of the time and run less than a tenth slower.
_QUICK_TO_COMPILE: Any = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}


def _is_well_formed(problem: Problem) -> jax.Array:
    """What `Planner.problem` would refuse, and would not spoil the search by itself."""
    has_good_weights = (jnp.stack(problem.weights) >= 0).all()
    may_reverse = not isinstance(problem._dynamics, KinematicBicycle)
    has_good_target = may_reverse | (problem.target_speed >= 0).all()
    # The search looks only at those who are near, and NaN is near to nothing.
    has_good_forecasts = problem.forecasts.is_well_formed() & problem._limit.can_score(problem)
    return has_good_forecasts & has_good_weights & has_good_target


def _solution(problem: Problem, found: Found) -> Solution:
    standing = found.standing
    checked = standing.checked
    is_sound = checked.exists & _is_well_formed(problem)
    spoiled = jnp.where(is_sound, 1, jnp.nan)
    outputs = jax.tree.map(lambda leaf: leaf * spoiled, outputs_of(problem, standing))
    first_log_price = jnp.log(reprice.SETTINGS.first_price)
    return Solution(
        states=outputs.states.at[:, POSITION].add(problem.origin),
        controls=outputs.controls,
        risk=outputs.risk,
        probability=outputs.probability,
        cost=outputs.cost,
        usage=outputs.usage,
        within_bounds=is_sound & checked.keeps_road & checked.keeps_limit,
        is_converged=is_sound & checked.is_converged,
        is_trapped=is_sound & checked.is_trapped,
        _usage_by_forecast=outputs.usage_by_forecast,
        _from_origin=outputs.states,
        _log_price=jnp.where(standing.is_binding, standing.next_log_price, first_log_price),
        _is_over_limit=found.is_over_limit,
    )


def _solve(method: Method, problem: Problem) -> Solution:
    problem = dataclasses.replace(problem, forecasts=problem.forecasts.cleared())
    problem = problem._limit.prepared(problem)
    if problem._ride is not None:
        problem = dataclasses.replace(problem, _leaders=leaders_of(problem))
    return _solution(problem, search(method, jax.lax.stop_gradient(problem)))


solve = Program(_solve, _QUICK_TO_COMPILE, static_argnums=(0,))

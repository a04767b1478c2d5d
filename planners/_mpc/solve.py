"""The search as a differentiable function, by the implicit function theorem.

At the solution u, the gradient g(u, problem) of what was lowered is zero. So du = −H⁻¹·∂g/∂problem,
where H is its Hessian. The choice among the starts, the price, and which controls are at their
limits are held fixed.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxrisk._base.internals import jit_with_options
from planners._mpc.costs import FIRM_EDGES, FIRST_PRICE, SOFT_EDGES
from planners._mpc.dynamics import MOTION, POSITION
from planners._mpc.objective import (
    Terms,
    beyond_limits,
    on_road,
    penalty,
    summed_up,
    terms_of,
    unlimited,
)
from planners._mpc.problem import Problem, Solution
from planners._mpc.search import Checked, Method, check, search

# A control this near to its limit, in units of its scale, is held there with this weight.
_AT_LIMIT = 1e-3
_HELD_WEIGHT = 1e4
# On the search's small arrays, these compile in 60% of the time and run less than a tenth slower.
_QUICK_TO_COMPILE: Any = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _search(method: Method, problem: Problem) -> Checked:
    return search(method, problem)


@_search.defjvp
def _with_tangent(method: Method, primals: Any, tangents: Any) -> tuple[Checked, Checked]:
    (given,) = primals
    edges = FIRM_EDGES if method.optimizer is None else SOFT_EDGES
    solved = _search(method, given)
    found = solved.plan
    basis = given._basis
    price = solved.price
    slack = beyond_limits(given, found.states[:-1], found.controls)

    def changed(change: jax.Array, problem: Problem) -> tuple[jax.Array, Terms]:
        controls = found.controls + jnp.matmul(basis, change, precision="highest")
        states = unlimited(problem._dynamics, problem._dt, problem.state, controls)
        return states, terms_of(
            problem, states, controls, on_road(problem, states[1:]), price, edges
        )

    @jax.jit
    @jax.grad
    def slope(change: jax.Array, problem: Problem) -> jax.Array:
        states, terms = changed(change, problem)
        held = jnp.where(
            slack > -_AT_LIMIT,
            beyond_limits(problem, states[:-1], terms.rollout.controls) - slack,
            0,
        )
        conflicts = penalty(problem._constraint.residuals(problem, states[:, MOTION], price, True))
        rated = summed_up(problem, states, terms, conflicts, price)
        return rated.cost + rated.penalty + _HELD_WEIGHT * (held**2).sum()

    zero = jnp.zeros(basis.shape[-1], basis.dtype)
    # A search that stopped short of the minimum may be where the cost bends down.
    curvatures, axes = jnp.linalg.eigh(jax.jacfwd(slope)(zero, given))
    inverse = jnp.matmul(axes / jnp.maximum(abs(curvatures), 1e-3), axes.T, precision="highest")

    def follow(problem: Problem) -> Checked:
        gradient = slope(zero, problem)
        change = jnp.matmul(
            inverse, jax.lax.stop_gradient(gradient) - gradient, precision="highest"
        )
        plan = summed_up(problem, *changed(change, problem), found.penalty, price)
        checked = check(
            problem,
            jax.tree.map(lambda leaf: leaf[None], plan),
            price[None],
            jnp.ones(1, bool),
            True,
        )
        return jax.tree.map(lambda leaf: leaf[0], checked)

    return solved, jax.jvp(follow, primals, tangents)[1]


def _solve(method: Method, problem: Problem) -> Solution:
    forecasts = problem.forecasts.cleared()
    found = _search(method, dataclasses.replace(problem, forecasts=forecasts))
    # The search looks only at those who are near, and NaN is near to nothing.
    spoiled = jnp.where(forecasts.is_finite(), 1, jnp.nan)
    found = jax.tree.map(lambda leaf: leaf * spoiled, found)
    return Solution(
        states=found.plan.states.at[:, POSITION].add(problem.origin),
        controls=found.plan.controls,
        risk=found.spending.risk,
        probability=found.spending.probability,
        cost=found.plan.cost,
        usage=found.spending.usage,
        within_bounds=found.is_within,
        _usage_by_forecast=found.spending.usage_by_forecast,
        _from_origin=found.plan.states,
        _price=jnp.where(found.price > 0, jnp.minimum(found.price, 64 * FIRST_PRICE), FIRST_PRICE),
    )


_compiled = jit_with_options(_solve, _QUICK_TO_COMPILE, static_argnums=0)


def solve(method: Method, problem: Problem) -> Solution:
    return _compiled(method, problem)

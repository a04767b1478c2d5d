"""How a plan that was found moves with its problem, by the implicit function theorem.

At the plan, the value's gradient g in the change x of the controls is zero. So with its Hessian H,

    dx = −H⁻¹ · ∂g/∂problem · d(problem) + t · H⁻¹ · ∇log(usage)

The second term is what another price does. Where the limit binds, the price follows the problem so
that the usage stays as it is, and that sets t. Elsewhere t is zero. The choice among the starts,
and which controls are at their limits, are held fixed.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from planners._mpc.limits.limit import Spending
from planners._mpc.objective.value import Rated, rate
from planners._mpc.problem.dynamics import MOTION, beyond_limits, roll_out_unlimited
from planners._mpc.problem.problem import Problem
from planners._mpc.search import reprice
from planners._mpc.search.candidates import Standing
from planners._mpc.search.check import true_cost
from planners._mpc.search.scaling import changed_controls, product

# A control this near to its limit, in units of its scale, is held there with this weight.
_AT_LIMIT = 1e-3
_HELD_WEIGHT = 1e4
# A search that stopped short of the minimum may be where the value is flat, or bends down.
_LEAST_CURVATURE = 1e-3
# The true usage's answer to a price is read this far away, in the logarithm of the estimate. One
# that is less than the second number times the estimate's is noise.
_PROBE = 0.1
_LEAST_ANSWER = 0.2


class Outputs(NamedTuple):
    """All of a plan that has a derivative."""

    states: jax.Array
    controls: jax.Array
    cost: jax.Array
    probability: jax.Array
    risk: jax.Array
    usage: jax.Array
    usage_by_forecast: jax.Array


class _Conditions(NamedTuple):
    gradient: jax.Array  # g
    log_usage: jax.Array  # by the estimate


def _outputs(plan: Rated, spending: Spending, cost: jax.Array) -> Outputs:
    return Outputs(
        states=plan.states,
        controls=plan.controls,
        cost=cost,
        probability=spending.probability,
        risk=spending.risk,
        usage=spending.usage,
        usage_by_forecast=spending.usage_by_forecast,
    )


def _moved(value: jax.Array) -> jax.Array:
    """Zero, with the value's derivative."""
    return value - jax.lax.stop_gradient(value)


def _plan_at(problem: Problem, found: Standing, change: jax.Array) -> Rated:
    controls = changed_controls(problem, found.checked.plan.controls, change)
    states = roll_out_unlimited(problem._dynamics, problem.state, controls, problem._dt)
    return rate(problem, found.pricing, states, controls)


@jax.jit
def _conditions(change: jax.Array, problem: Problem, found: Standing) -> _Conditions:
    def excess(plan: Rated) -> jax.Array:
        return beyond_limits(problem._dynamics, plan.states[:-1], plan.controls, problem._dt)

    slack = excess(found.checked.plan)

    def value(change: jax.Array) -> tuple[jax.Array, jax.Array]:
        plan = _plan_at(problem, found, change)
        held = jnp.where(slack > -_AT_LIMIT, excess(plan) - slack, 0)
        return plan.value + _HELD_WEIGHT * (held**2).sum(), plan.log_usage

    return _Conditions(*jax.grad(value, has_aux=True)(change))


class _Response(NamedTuple):
    """How the plan answers a push. None of it is differentiated."""

    inverse_hessian: jax.Array
    usage_slopes: jax.Array  # ∇log(usage), by the estimate
    is_held_at_aim: jax.Array
    by_price: jax.Array  # the change that raises log(usage) by 1; zero unless it is held
    true_rise: jax.Array  # how much that raises the logarithm of the true usage


def _spending_at(
    problem: Problem, found: Standing, change: jax.Array, *, is_reversible: bool
) -> Spending:
    controls = changed_controls(problem, found.checked.plan.controls, change)
    states = roll_out_unlimited(problem._dynamics, problem.state, controls, problem._dt)
    return problem._limit.spending(problem, states[:, MOTION], is_reversible=is_reversible)


def _response(problem: Problem, found: Standing, no_change: jax.Array) -> _Response:
    hessian, usage_slopes = jax.jacfwd(_conditions)(no_change, problem, found)
    curvatures, axes = jnp.linalg.eigh(hessian)
    inverse = product(axes / jnp.maximum(abs(curvatures), _LEAST_CURVATURE), axes.T)

    is_held = found.is_binding & reprice.is_at_aim(found.checked.spending.usage)
    direction = product(inverse, usage_slopes)
    rise = jnp.where(is_held, product(usage_slopes, direction), 1)
    by_price = jnp.where(is_held, direction / rise, 0)

    probed = _spending_at(problem, found, _PROBE * by_price, is_reversible=False)
    true_rise = jnp.log(probed.usage / found.checked.spending.usage) / _PROBE
    true_rise = jnp.where(is_held & (true_rise > _LEAST_ANSWER), true_rise, 1)
    return _Response(inverse, usage_slopes, is_held, by_price, true_rise)


# So nothing is kept for the backward pass, which then computes only what its caller asks for.
@functools.partial(jax.checkpoint, prevent_cse=False)
def _followed(problem: Problem, found: Standing) -> Outputs:
    """The plan that was found, by way of a function that has its derivatives in the problem."""
    no_change = jnp.zeros(found.checked.plan.controls.size, found.checked.cost.dtype)
    response = _response(jax.lax.stop_gradient(problem), found, no_change)
    conditions = _conditions(no_change, problem, found)
    change = -product(response.inverse_hessian, _moved(conditions.gradient))
    estimate_drift = product(response.usage_slopes, change) + _moved(conditions.log_usage)
    change -= response.by_price * estimate_drift

    # That keeps the estimate as it is. A second, small step does so for the true usage.
    spending = _spending_at(problem, found, change, is_reversible=True)
    per_usage = jnp.where(response.is_held_at_aim, 1 / found.checked.spending.usage, 0)
    drift = _moved(spending.usage) * per_usage
    plan = _plan_at(problem, found, change - response.by_price * drift / response.true_rise)
    spending = jax.tree.map(lambda leaf: leaf * (1 - drift), spending)
    return _outputs(plan, spending, true_cost(problem, plan, spending))


@jax.custom_jvp
def outputs_of(problem: Problem, found: Standing) -> Outputs:
    """Those of the plan that was found, with derivatives in the problem."""
    return _outputs(found.checked.plan, found.checked.spending, found.checked.cost)


@outputs_of.defjvp
def _with_tangents(primals: Any, tangents: Any) -> tuple[Outputs, Outputs]:
    problem, found = primals
    problem_tangent, _ = tangents
    _, moved = jax.jvp(lambda problem: _followed(problem, found), (problem,), (problem_tangent,))
    return outputs_of(problem, found), moved

"""How a plan that was found moves with its problem, by the implicit function theorem.

At the plan, the value's gradient g in the change x of the controls is zero. So with its Hessian H,

    dx = −H⁻¹ · ∂g/∂problem · d(problem) + t · H⁻¹ · ∇log(usage)

The second term is what another price does. Where the limit binds, the price follows the problem so
that the usage stays as it is, and that sets t. Elsewhere t is zero. The choice among the starts,
and which controls are at their limits, are held fixed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from planners._mpc.objective.value import Rated, rate
from planners._mpc.problem.dynamics import MOTION, beyond_limits, roll_out_unlimited
from planners._mpc.problem.problem import Problem
from planners._mpc.search import reprice
from planners._mpc.search.check import true_cost
from planners._mpc.search.scaling import changed_controls, product
from planners._mpc.search.search import Found

# A control this near to its limit, in units of its scale, is held there with this weight.
_AT_LIMIT = 1e-3
_HELD_WEIGHT = 1e4
# A search that stopped short of the minimum may be where the value is flat, or bends down.
_LEAST_CURVATURE = 1e-3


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


def _moved(value: jax.Array) -> jax.Array:
    """Zero, with the value's derivative."""
    return value - jax.lax.stop_gradient(value)


def _plan_at(problem: Problem, found: Found, change: jax.Array) -> Rated:
    controls = changed_controls(problem, found.checked.plan.controls, change)
    states = roll_out_unlimited(problem._dynamics, problem.state, controls, problem._dt)
    return rate(problem, found.pricing, states, controls)


@jax.jit
def _conditions(change: jax.Array, problem: Problem, found: Found) -> _Conditions:
    def excess(plan: Rated) -> jax.Array:
        return beyond_limits(problem._dynamics, plan.states[:-1], plan.controls, problem._dt)

    slack = excess(found.checked.plan)

    def value(change: jax.Array) -> tuple[jax.Array, jax.Array]:
        plan = _plan_at(problem, found, change)
        held = jnp.where(slack > -_AT_LIMIT, excess(plan) - slack, 0)
        return plan.value + _HELD_WEIGHT * (held**2).sum(), plan.log_usage

    return _Conditions(*jax.grad(value, has_aux=True)(change))


def _following(given: Problem, found: Found) -> Any:
    """A function of the problem that has the plan's derivatives at the given one."""
    given = jax.lax.stop_gradient(given)
    zero = jnp.zeros(found.checked.plan.controls.size, found.checked.cost.dtype)
    hessian, usage_slopes = jax.jacfwd(_conditions)(zero, given, found)
    curvatures, axes = jnp.linalg.eigh(hessian)
    inverse = product(axes / jnp.maximum(abs(curvatures), _LEAST_CURVATURE), axes.T)

    # The change, by a price, that raises the logarithm of the usage by 1.
    by_price = product(inverse, usage_slopes)
    is_at_aim = found.is_binding & reprice.is_at_aim(found.checked.spending.usage)
    rise = jnp.where(is_at_aim, product(usage_slopes, by_price), 1)
    by_price = jnp.where(is_at_aim, by_price / rise, 0)

    def follow(problem: Problem) -> Outputs:
        conditions = _conditions(zero, problem, found)
        change = -product(inverse, _moved(conditions.gradient))
        change -= by_price * (product(usage_slopes, change) + _moved(conditions.log_usage))

        # That keeps the estimate as it is. A second, small step does so for the true usage.
        controls = changed_controls(problem, found.checked.plan.controls, change)
        states = roll_out_unlimited(problem._dynamics, problem.state, controls, problem._dt)
        spending = problem._limit.spending(problem, states[:, MOTION], is_reversible=True)
        drift = _moved(spending.usage) * jnp.where(is_at_aim, 1 / found.checked.spending.usage, 0)
        plan = _plan_at(problem, found, change - by_price * drift)
        spending = jax.tree.map(lambda leaf: leaf * (1 - drift), spending)
        return Outputs(
            states=plan.states,
            controls=plan.controls,
            cost=true_cost(problem, plan, spending),
            probability=spending.probability,
            risk=spending.risk,
            usage=spending.usage,
            usage_by_forecast=spending.usage_by_forecast,
        )

    return follow


@jax.custom_jvp
def outputs_of(problem: Problem, found: Found) -> Outputs:
    """Those of the plan that was found, with derivatives in the problem."""
    checked = found.checked
    return Outputs(
        states=checked.plan.states,
        controls=checked.plan.controls,
        cost=checked.cost,
        probability=checked.spending.probability,
        risk=checked.spending.risk,
        usage=checked.spending.usage,
        usage_by_forecast=checked.spending.usage_by_forecast,
    )


@outputs_of.defjvp
def _with_tangents(primals: Any, tangents: Any) -> tuple[Outputs, Outputs]:
    problem, found = primals
    problem_tangent, _ = tangents
    # Nothing is then kept for the backward pass, which computes only what its caller asks for.
    follow = jax.checkpoint(
        lambda problem, found: _following(problem, found)(problem), prevent_cse=False
    )
    _, moved = jax.jvp(lambda problem: follow(problem, found), (problem,), (problem_tangent,))
    return outputs_of(problem, found), moved

"""Any optax optimiser as the step rule."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from planners._mpc.costs import SOFT_EDGES
from planners._mpc.dynamics import MOTION, roll_out
from planners._mpc.objective import Rated, on_road, penalty, summed_up, terms_of
from planners._mpc.problem import Problem

# Beyond about this, a penalty counts by its logarithm, or its gradient deep in a contact would
# throw a fixed step.
_LARGE_PENALTY = 3000.0
# For a control beyond its limit, in units of its scale.
_EXCESS_WEIGHT = 1.0


def improve(
    optimizer: Any, problem: Problem, iterations: jax.Array, start: Rated, price: jax.Array, _: Any
) -> Rated:
    """The best plan that was met on the way."""
    optimizer = optax.with_extra_args_support(optimizer)
    basis = problem._basis

    def evaluate(change: jax.Array) -> tuple[jax.Array, Rated]:
        asked = start.controls + jnp.matmul(basis, change, precision="highest")
        states, controls = roll_out(problem._dynamics, problem.state, asked, problem._dt)
        conflicts = penalty(problem._constraint.residuals(problem, states[:, MOTION], price, True))
        terms = terms_of(problem, states, controls, on_road(problem, states[1:]), price, SOFT_EDGES)
        rated = summed_up(
            problem, states, terms, _LARGE_PENALTY * jnp.log1p(conflicts / _LARGE_PENALTY), price
        )
        # This draws a control back to its limit, beyond which it has no other gradient.
        excess = (((asked - controls) / jnp.asarray(problem._dynamics.control_scale)) ** 2).sum()
        return rated.cost + rated.penalty + _EXCESS_WEIGHT * excess, rated

    def iterate(_: jax.Array, carry: tuple) -> tuple:
        change, state, best = carry
        (value, tried), gradient = jax.value_and_grad(evaluate, has_aux=True)(change)
        is_better = tried.cost + tried.penalty < best.cost + best.penalty
        update, state = optimizer.update(
            gradient, state, change, value=value, grad=gradient, value_fn=lambda at: evaluate(at)[0]
        )
        return (
            change + update,
            state,
            jax.tree.map(functools.partial(jnp.where, is_better), tried, best),
        )

    change = jnp.zeros(basis.shape[-1], basis.dtype)
    return jax.lax.fori_loop(0, iterations + 1, iterate, (change, optimizer.init(change), start))[2]

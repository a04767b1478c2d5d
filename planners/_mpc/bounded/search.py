"""The compiled part of a replan: screen the manoeuvres, then improve the best few with optax."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from planners._mpc import costs
from planners._mpc.bounded.traffic import Batch, Scorer, step_scores
from planners._mpc.costs import Bounds
from planners._mpc.dynamics import MOTION, SPEED, Dynamics, roll_out
from planners._mpc.manoeuvres import ACCELERATIONS, OFFSETS, manoeuvres
from planners._mpc.path import speed_in_bend
from planners._mpc.problem import Problem

# Stands for the stiffness of obstacles and edges when steps are scaled, for each m².
_POSITION_STIFFNESS = 1.0
# In metres from the path.
_SWERVE = 2.0


class Method(NamedTuple):
    """What is compiled in."""

    dynamics: Dynamics
    optimizer: optax.GradientTransformation
    dt: float
    iterations: int
    starts: int


class Limits(NamedTuple):
    """What the search keeps clear of, and how far."""

    bounds: Bounds
    scorer: Scorer
    traffic: Batch
    only_swerves: Any = False  # whether to pass over the starts that brake, or keep near the path


class Candidate(NamedTuple):
    """A plan that has not been checked yet."""

    states: jax.Array  # [steps + 1, state size]
    controls: jax.Array  # [steps, control size]
    cost: jax.Array
    overhang: jax.Array  # [steps] metres past the road's edge


def _evaluate(method: Method, problem: Problem, limits: Limits, controls: jax.Array) -> tuple[jax.Array, Candidate]:
    states, applied = roll_out(method.dynamics, problem.state, controls, method.dt)
    ahead = states[1:]
    rollout, path = problem.along_path(ahead, applied)
    # Effort is counted before the limits, which draws a control back from where it has no other gradient.
    effort = controls / jnp.asarray(method.dynamics.control_scale)
    overhang = costs.overhang(ahead, problem.window, problem.ego)
    scores = step_scores(problem.ego, problem.severity, limits.scorer, limits.traffic, ahead)
    target_speed = jnp.minimum(problem.target_speed, speed_in_bend(path.curvature))
    cost = (
        (costs.comfort_residuals(states, effort, problem.last_acceleration, problem.weights, method.dt) ** 2).sum()
        + (costs.tracking_residuals(rollout, target_speed, problem.weights) ** 2).sum()
        + (jax.nn.relu(costs.oncoming_residuals(rollout, path, problem.ego)) ** 2).sum()
        + costs.edge_cost(overhang)
        + costs.risk_cost(scores.risk, scores.probability, problem.weights, limits.bounds)
        + problem.own_cost(rollout)
    )
    return cost, Candidate(states, applied, cost, overhang.max((0, 1)))


def _step_basis(method: Method, problem: Problem, shape: tuple[int, ...]) -> jax.Array:
    """Changes of the controls that each cost about 1 and do not interfere.

    The first steering rate moves the last position ten thousand times more than the last one does. In this basis
    one step size suits all directions.
    """
    dynamics, dt, weights = method.dynamics, method.dt, problem.weights
    cruising = problem.state.at[SPEED].max(3.0)

    def residuals(flat: jax.Array) -> jax.Array:
        controls = flat.reshape(shape)
        states = jax.lax.scan(lambda state, control: (dynamics.step(state, control, dt),) * 2, cruising, controls)[1]
        effort = controls / jnp.asarray(dynamics.control_scale)
        comfort = costs.comfort_residuals(jnp.concatenate([cruising[None], states]), effort, jnp.zeros(()), weights, dt)
        stiffness = jnp.sqrt(jnp.array([_POSITION_STIFFNESS, _POSITION_STIFFNESS, weights.heading, weights.speed]))
        return jnp.concatenate([comfort, (states[:, MOTION] * stiffness).ravel(), 0.1 * effort.ravel()])

    # With the residuals' Jacobian J = QR, the basis is R⁻¹: then |J R⁻¹ change|² = |change|².
    # QR, since the normal equations would square a condition number that is already large for float32.
    triangle = jnp.linalg.qr(jax.jacfwd(residuals)(jnp.zeros(np.prod(shape), cruising.dtype)), mode="r")
    return jax.scipy.linalg.solve_triangular(triangle, jnp.eye(len(triangle)))


def _improve(method: Method, problem: Problem, limits: Limits, basis: jax.Array, start: Candidate) -> Candidate:
    optimizer = optax.with_extra_args_support(method.optimizer)

    def evaluate(change: jax.Array) -> tuple[jax.Array, Candidate]:
        return _evaluate(
            method,
            problem,
            limits,
            start.controls + jnp.matmul(basis, change, precision="highest").reshape(start.controls.shape),
        )

    def iterate(_: jax.Array, carry: tuple) -> tuple:
        change, optimizer_state, best = carry
        (cost, candidate), gradient = jax.value_and_grad(evaluate, has_aux=True)(change)
        best = jax.tree.map(functools.partial(jnp.where, cost < best.cost), candidate, best)
        update, optimizer_state = optimizer.update(
            gradient, optimizer_state, change, value=cost, grad=gradient, value_fn=lambda at: evaluate(at)[0]
        )
        return change + update, optimizer_state, best

    change = jnp.zeros(len(basis), basis.dtype)
    _, _, best = jax.lax.fori_loop(0, method.iterations, iterate, (change, optimizer.init(change), start))
    return best


@functools.partial(jax.jit, static_argnums=0)
def search(method: Method, problem: Problem, limits: Limits, warm_start: jax.Array) -> Candidate:
    """[starts + 1] The improved starts, then full braking."""
    library = manoeuvres(
        method.dynamics, problem.state, problem.window, problem.target_speed, problem.ego.width, method.dt
    )
    screened = jax.vmap(functools.partial(_evaluate, method, problem, limits))(
        jnp.concatenate([warm_start[None], library])
    )[1]
    # Starts should differ in kind: the warm start, then the best manoeuvre for each of the best few offsets.
    cost, same_offset = screened.cost[1:], OFFSETS[:, None] == OFFSETS
    cost += jnp.where(limits.only_swerves & ((ACCELERATIONS < 0) | (abs(OFFSETS) < _SWERVE)), jnp.inf, 0)
    outdone = (same_offset & (cost < cost[:, None])).any(1)
    ranking = 1 + jnp.lexsort((cost, outdone))
    chosen = jnp.concatenate([jnp.zeros(1, ranking.dtype), ranking])[: method.starts]
    starts = jax.tree.map(lambda field: field[chosen], screened)
    improved = jax.vmap(
        functools.partial(_improve, method, problem, limits, _step_basis(method, problem, warm_start.shape))
    )(starts)
    return jax.tree.map(lambda found, simple: jnp.concatenate([found, simple[-1:]]), improved, screened)

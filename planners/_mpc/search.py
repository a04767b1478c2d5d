"""The compiled part of a replan: screen the manoeuvres, then improve the best few with optax."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxrisk
from planners._mpc import costs
from planners._mpc.costs import Bounds, CostTerm, Rollout, Weights
from planners._mpc.dynamics import HEADING, MOTION, POSITION, SPEED, Dynamics, X, Y, roll_out
from planners._mpc.manoeuvres import OFFSETS, manoeuvres
from planners._mpc.path import Window
from planners._mpc.traffic import Batch, StepScores, step_scores

# The fewest slices there are. What the search finds is checked at full resolution.
_COARSE_SLICES = jaxrisk.Slices(0.01)
# Stands for the stiffness of obstacles and edges when steps are scaled, for each m².
_POSITION_STIFFNESS = 1.0


class Method(NamedTuple):
    """What is compiled in."""

    dynamics: Dynamics
    optimizer: optax.GradientTransformation
    dt: float
    iterations: int
    starts: int


class Problem(NamedTuple):
    """What may change between replans. Positions are relative to `origin`."""

    ego: jaxrisk.Vehicle
    severity: jaxrisk.Severity
    weights: Weights
    bounds: Bounds
    terms: tuple[CostTerm, ...]
    origin: Any
    state: Any
    last_acceleration: Any
    window: Window
    target_speed: Any
    traffic: Batch


class Candidate(NamedTuple):
    """A plan that has not been checked yet."""

    states: jax.Array  # [steps + 1, state size]
    controls: jax.Array  # [steps, control size]
    cost: jax.Array
    overhang: jax.Array  # [steps] metres past the road's edge


def _evaluate(method: Method, problem: Problem, controls: jax.Array) -> tuple[jax.Array, Candidate]:
    states, applied = roll_out(method.dynamics, problem.state, controls, method.dt)
    ahead = states[1:]
    path, offset = problem.window.locate(ahead[:, X], ahead[:, Y])
    heading_error = (ahead[:, HEADING] - path.heading + jnp.pi) % (2 * jnp.pi) - jnp.pi
    rollout = Rollout(ahead.at[:, POSITION].add(problem.origin), applied, path.progress, offset, heading_error)
    # Effort is counted before the limits, which draws a control back from where it has no other gradient.
    effort = controls / jnp.asarray(method.dynamics.control_scale)
    overhang = costs.overhang(ahead, problem.window, problem.ego)
    scores = step_scores(problem.ego, problem.severity, _COARSE_SLICES, problem.traffic, ahead)
    cost = (
        (costs.comfort_residuals(states, effort, problem.last_acceleration, problem.weights, method.dt) ** 2).sum()
        + costs.tracking_cost(rollout, path, problem.target_speed, problem.weights)
        + costs.edge_cost(overhang)
        + costs.risk_cost(scores.risk, scores.probability, problem.weights, problem.bounds)
        + sum(jnp.sum(term(rollout)) for term in problem.terms)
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


def _improve(method: Method, problem: Problem, basis: jax.Array, start: Candidate) -> Candidate:
    optimizer = optax.with_extra_args_support(method.optimizer)

    def evaluate(change: jax.Array) -> tuple[jax.Array, Candidate]:
        return _evaluate(
            method,
            problem,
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
def search(method: Method, problem: Problem, warm_start: jax.Array) -> Candidate:
    """[starts + 1] The improved starts, then full braking."""
    library = manoeuvres(
        method.dynamics, problem.state, problem.window, problem.target_speed, problem.ego.width, method.dt
    )
    screened = jax.vmap(functools.partial(_evaluate, method, problem))(jnp.concatenate([warm_start[None], library]))[1]
    # Starts should differ in kind: the warm start, then the best manoeuvre for each of the best few offsets.
    cost, same_offset = screened.cost[1:], OFFSETS[:, None] == OFFSETS
    outdone = (same_offset & (cost < cost[:, None])).any(1)
    ranking = 1 + jnp.lexsort((cost, outdone))
    chosen = jnp.concatenate([jnp.zeros(1, ranking.dtype), ranking])[: method.starts]
    starts = jax.tree.map(lambda field: field[chosen], screened)
    improved = jax.vmap(functools.partial(_improve, method, problem, _step_basis(method, problem, warm_start.shape)))(
        starts
    )
    return jax.tree.map(lambda found, simple: jnp.concatenate([found, simple[-1:]]), improved, screened)


@jax.jit
def check(ego: jaxrisk.Vehicle, severity: jaxrisk.Severity, batch: Batch, states: jax.Array) -> StepScores:
    """Score a plan's states accurately, by the default integrator."""
    return step_scores(ego, severity, None, batch, states)

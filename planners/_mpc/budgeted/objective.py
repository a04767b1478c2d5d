"""What a plan costs apart from other road users, as terms to be squared, and those terms to first order."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from planners._mpc import costs
from planners._mpc.costs import Rollout
from planners._mpc.dynamics import MOTION, SPEED, Dynamics, roll_out
from planners._mpc.manoeuvres import manoeuvres
from planners._mpc.problem import Problem

# The features of a step are the columns of `MOTION`, and then these.
PROGRESS, OFFSET = 4, 5
_EDGE_MARGIN, _EDGE_WEIGHT = 0.15, 2e4
# Beyond these, in m/s², speeding up, braking and turning cost much more. A quick car uses its limits only at need.
_GENTLE, _HARSH_WEIGHT = np.array([2.5, 4.0, 3.0, 3.0]), 1.5
# At its end, a plan counts on this much of the hardest braking.
_BRAKING_RESERVE = 0.7
# The curvature of a caller's term is read from its gradient this far away.
_PROBE = 0.05


class Terms(NamedTuple):
    """The cost is Σ squares² + Σ max(discomforts, 0)² + Σ max(edges, 0)², and the caller's own terms."""

    squares: Any
    discomforts: Any
    edges: Any
    features: Any  # [steps + 1, 6]
    rollout: Any  # [steps, columns] the fields of a `Rollout`, side by side


class Driven(NamedTuple):
    controls: Any  # within the limits
    states: Any
    features: Any
    cost: Any
    edge_cost: Any
    overhang: Any  # the most, in metres


class Linearised(NamedTuple):
    """Each row holds a value, and then its derivatives in the controls."""

    squares: Any
    discomforts: Any
    edges: Any
    limits: Any  # positive where a control is beyond its limit, in units of its scale
    features: Any  # [steps + 1, 6, 1 + controls]
    own_gradient: Any  # [controls] of the caller's terms
    own_curvature: Any  # rows whose squares stand for their second order


def _as_rollout(columns: jax.Array, controls: int) -> Rollout:
    return Rollout(columns[:, : -controls - 3], columns[:, -controls - 3 : -3], *columns[:, -3:].T)


def _terms(dynamics: Dynamics, dt: float, problem: Problem, states: jax.Array, controls: jax.Array) -> Terms:
    rollout, path = problem.along_path(states[1:], controls)
    effort = controls / jnp.asarray(dynamics.control_scale)
    comfort = costs.comfort_residuals(states, effort, problem.last_acceleration, problem.weights, dt)
    tracking = costs.tracking_residuals(rollout, jnp.minimum(problem.target_speed, path.bend_speed), problem.weights)
    along, across = costs.accelerations(states, dt)
    # What the target speed itself asks for is not harsh.
    asked = jnp.diff(problem.target_speed, append=problem.target_speed[-1:])[:, None] / dt * np.array([1, -1, 0, 0])
    harshness = _HARSH_WEIGHT**0.5 * (jnp.stack([along, -along, across, -across], -1) - jnp.maximum(_GENTLE, asked))
    place = jnp.stack([rollout.progress, rollout.offset], -1)
    return Terms(
        squares=jnp.concatenate([comfort, tracking]),
        discomforts=jnp.concatenate([harshness.ravel(), costs.oncoming_residuals(rollout, path, problem.ego)]),
        edges=_EDGE_WEIGHT**0.5 * (costs.overhang(states[1:], problem.window, problem.ego).ravel() + _EDGE_MARGIN),
        features=jnp.concatenate([states[:, MOTION], jnp.concatenate([place[:1], place])], -1),
        rollout=jnp.column_stack(rollout),
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def drive(dynamics: Dynamics, dt: float, problem: Problem, plans: jax.Array) -> Driven:
    """Carry out the controls [plans, steps, control size]."""

    def one(controls: jax.Array) -> Driven:
        states, controls = roll_out(dynamics, problem.state, controls, dt)
        terms = _terms(dynamics, dt, problem, states, controls)
        cost = (jnp.concatenate([terms.squares, jax.nn.relu(terms.discomforts)]) ** 2).sum()
        cost += problem.own_cost(_as_rollout(terms.rollout, controls.shape[1]))
        overhang = terms.edges.max() / _EDGE_WEIGHT**0.5 - _EDGE_MARGIN
        return Driven(controls, states, terms.features, cost, (jax.nn.relu(terms.edges) ** 2).sum(), overhang)

    return jax.vmap(one)(plans)


def _beyond_limits(dynamics: Dynamics, dt: float, state: jax.Array, control: jax.Array) -> jax.Array:
    """[2, control size] The limits are found by asking for far too much of one control at a time."""
    scale, signs = jnp.asarray(dynamics.control_scale), np.array([[1.0], [-1.0]])
    asked = control + 1e3 * signs[..., None] * jnp.diag(scale)
    limited = jax.vmap(lambda each: dynamics.limit(state, each, dt))(asked.reshape(-1, len(scale)))
    return signs * (control - jnp.diagonal(limited.reshape(asked.shape), axis1=1, axis2=2)) / scale


@functools.partial(jax.jit, static_argnums=(0, 1))
def linearise(dynamics: Dynamics, dt: float, problem: Problem, controls: jax.Array) -> Linearised:
    """At controls [steps, control size] that keep the limits."""

    def everything(flat: jax.Array) -> tuple[Terms, jax.Array]:
        applied = flat.reshape(controls.shape)
        ahead = jax.lax.scan(lambda state, control: (dynamics.step(state, control, dt),) * 2, problem.state, applied)[1]
        states = jnp.concatenate([problem.state[None], ahead])
        limits = jax.vmap(functools.partial(_beyond_limits, dynamics, dt))(states[:-1], applied)
        return _terms(dynamics, dt, problem, states, applied), limits.ravel()

    values, tangent = jax.linearize(everything, controls.ravel())
    slopes = jax.vmap(tangent, out_axes=-1)(jnp.eye(controls.size, dtype=controls.dtype))
    terms, limits = jax.tree.map(lambda value, slope: jnp.concatenate([value[..., None], slope], -1), values, slopes)

    columns, by_control = values[0].rollout, slopes[0].rollout
    count = columns.shape[1]
    own_gradient = jax.grad(lambda at: problem.own_cost(_as_rollout(at, controls.shape[1])))
    gradients = jax.vmap(own_gradient)(columns + _PROBE * jnp.eye(1 + count, count, -1)[:, None])
    curvature = jax.nn.relu(jnp.diagonal(gradients[1:] - gradients[0], axis1=0, axis2=2)) / _PROBE
    return Linearised(
        squares=terms.squares,
        discomforts=terms.discomforts,
        edges=terms.edges,
        limits=limits,
        features=terms.features,
        own_gradient=jnp.tensordot(gradients[0], by_control, 2, precision="highest"),
        own_curvature=(jnp.sqrt(curvature / 2)[..., None] * by_control).reshape(-1, controls.size),
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def prepare(dynamics: Dynamics, dt: float, problem: Problem) -> tuple[Problem, jax.Array, jax.Array]:
    """The problem on the device, the controls of the simple manoeuvres, and the braking to count on, in m/s²."""
    library = manoeuvres(dynamics, problem.state, problem.window, problem.target_speed, problem.ego.width, dt)
    moving = jnp.zeros_like(problem.state).at[SPEED].set(20 * dt)
    stopping = dynamics.limit(moving, dynamics.control_for(moving, jnp.asarray(-20.0), jnp.zeros(()), dt), dt)
    braking = (moving[SPEED] - dynamics.step(moving, stopping, dt)[SPEED]) / dt
    return problem, library, jnp.clip(_BRAKING_RESERVE * braking, 0.1, 6.0)

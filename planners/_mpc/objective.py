"""What a plan costs, as residuals whose squares add up, so that any step rule can lower it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from planners._mpc import costs
from planners._mpc.costs import FIRM_EDGES, FIRST_PRICE, Edges, Rollout
from planners._mpc.dynamics import (
    HEADING,
    MOTION,
    POSITION,
    SPEED,
    Dynamics,
    X,
    Y,
    roll_out,
    wrapped,
)
from planners._mpc.ending import end_of_plan
from planners._mpc.problem import Problem

# Beyond these, in m/s², speeding up, braking and turning cost much more. A quick car uses its
# limits only at need.
_GENTLE_UP = 2.5
_GENTLE_DOWN = 4.0
_GENTLE_ACROSS = 3.0
_HARSH_WEIGHT = 1.5
# Where the limits cannot be kept, the caller's own terms, such as a goal's, count for this much
# beside the harm.
_OWN_SHARE_IN_NEED = 0.05
# The road's edges and the plan's end grow firmer with the price, up to this many times.
_FIRMEST = 30.0
# Stands for the stiffness of obstacles and edges when steps are scaled, for each m².
_POSITION_STIFFNESS = 1.0


class OnRoad(NamedTuple):
    """[..., steps] Where each state is on the road. Lengths are in metres."""

    progress: Any
    offset: Any
    heading_error: Any
    bend_speed: Any
    in_oncoming_lane: Any
    overhang: (
        Any  # [left or right, front, centre or rear, steps] past the road's edge; negative inside
    )


class Terms(NamedTuple):
    """All but the constraint.

    What is lowered is Σ squares² + Σ max(hinges, 0)², and the caller's own terms.
    """

    squares: Any
    hinges: Any
    rollout: Rollout
    cost: Any  # without the caller's terms and the road's edges
    overhang: Any  # the most
    trapped: Any  # positive, in metres, if a crash would follow the end


class Rated(NamedTuple):
    """A plan, as a step rule leaves it."""

    states: jax.Array
    controls: jax.Array
    cost: jax.Array
    penalty: jax.Array  # of the constraint and the road's edges
    overhang: jax.Array
    trapped: jax.Array


def on_road(problem: Problem, ahead: jax.Array) -> OnRoad:
    """For the states [steps, 4] after the present one."""
    half_width = problem._ego.width / 2
    lever = np.array([[0.5], [0.0], [-0.5]]) * problem._ego.length
    x = ahead[:, X]
    y = ahead[:, Y]
    heading = ahead[:, HEADING]
    feet, offsets = problem._window.locate(
        x + lever * jnp.cos(heading), y + lever * jnp.sin(heading)
    )
    path, offset = jax.tree.map(lambda leaf: leaf[1], (feet, offsets))
    oncoming = jnp.maximum(offset - path.own_left, -offset - path.own_right) + half_width
    overhang = jnp.stack([offsets - feet.left, -offsets - feet.right]) + half_width
    return OnRoad(
        path.progress, offset, wrapped(heading - path.heading), path.bend_speed, oncoming, overhang
    )


def terms_of(
    problem: Problem,
    states: jax.Array,
    controls: jax.Array,
    road: OnRoad,
    price: jax.Array,
    edges: Edges = FIRM_EDGES,
) -> Terms:
    """From the states [steps + 1, state size] and the controls that lead to them."""
    weights = problem.weights
    dt = problem._dt
    rollout = Rollout(states[1:].at[:, POSITION].add(problem.origin), controls, *road[:3])
    effort = controls / jnp.asarray(problem._dynamics.control_scale)
    comfort = costs.comfort_residuals(states, effort, problem._last_acceleration, weights, dt)
    tracking = costs.tracking_residuals(
        rollout, jnp.minimum(problem.target_speed, road.bend_speed), weights
    )
    along, across = costs.accelerations(states, dt)
    # What the target speed itself asks for is not harsh.
    asked = jnp.diff(problem.target_speed, append=problem.target_speed[-1:]) / dt
    harsh = jnp.maximum(
        along - jnp.maximum(_GENTLE_UP, asked), -along - jnp.maximum(_GENTLE_DOWN, -asked)
    )
    harsh = _HARSH_WEIGHT**0.5 * jnp.concatenate([harsh, abs(across) - _GENTLE_ACROSS])
    discomforts = jnp.concatenate(
        [harsh, costs.oncoming_residuals(road.in_oncoming_lane, states[-1, SPEED])]
    )

    lack, trapped = end_of_plan(problem, rollout)
    firmness = jnp.sqrt(jnp.clip(price / FIRST_PRICE, 1, _FIRMEST))
    # In need, any harm before the end counts for more than what may follow it.
    off_road = (
        edges.weight**0.5
        * (road.overhang.ravel() + edges.margin)
        * jnp.where(price > 0, firmness, 2)
    )
    squares = jnp.concatenate([comfort, tracking])
    hinges = jnp.concatenate([discomforts, off_road, firmness * lack])
    cost = (squares**2).sum() + penalty(discomforts) + penalty(lack)
    return Terms(squares, hinges, rollout, cost, road.overhang.max(), trapped)


def penalty(hinges: Any) -> jax.Array:
    return sum(((jax.nn.relu(each) ** 2).sum() for each in jax.tree.leaves(hinges)), jnp.zeros(()))


def own_cost(problem: Problem, rollout: Rollout, price: jax.Array) -> jax.Array:
    """The sum of the caller's terms."""
    return jnp.where(price > 0, 1, _OWN_SHARE_IN_NEED) * sum(
        jnp.sum(term(rollout)) for term in problem.costs
    )


def summed_up(
    problem: Problem, states: jax.Array, terms: Terms, conflicts: jax.Array, price: jax.Array
) -> Rated:
    """With the penalty for the constraint, `conflicts`."""
    for_edges = (terms.squares**2).sum() + penalty(terms.hinges) - terms.cost
    cost = terms.cost + own_cost(problem, terms.rollout, price)
    return Rated(
        states, terms.rollout.controls, cost, for_edges + conflicts, terms.overhang, terms.trapped
    )


def rate(
    problem: Problem, controls: jax.Array, price: jax.Array, is_reversible: bool
) -> tuple[Rated, OnRoad]:
    states, controls = roll_out(problem._dynamics, problem.state, controls, problem._dt)
    road = on_road(problem, states[1:])
    conflicts = penalty(
        problem._constraint.residuals(problem, states[:, MOTION], price, is_reversible)
    )
    terms = terms_of(problem, states, controls, road, price)
    return summed_up(problem, states, terms, conflicts, price), road


def unlimited(dynamics: Dynamics, dt: float, state: jax.Array, controls: jax.Array) -> jax.Array:
    """The states [steps + 1, state size] under controls that are taken to keep the limits."""
    ahead = jax.lax.scan(
        lambda now, control: (dynamics.step(now, control, dt),) * 2, state, controls
    )
    return jnp.concatenate([state[None], ahead[1]])


def beyond_limits(problem: Problem, states: jax.Array, controls: jax.Array) -> jax.Array:
    """[upper or lower, control size, steps] For controls at these states, in units of their scales.

    A limit is found by asking for far too much of one control at a time.
    """
    scale = jnp.asarray(problem._dynamics.control_scale)
    signs = np.array([[1.0], [-1.0]])

    def at_step(state: jax.Array, control: jax.Array) -> jax.Array:
        asked = control + 1e3 * signs[..., None] * jnp.diag(scale)
        limited = jnp.vectorize(
            lambda each: problem._dynamics.limit(state, each, problem._dt), signature="(n)->(n)"
        )
        return signs * (control - jnp.diagonal(limited(asked), axis1=1, axis2=2)) / scale

    return jax.vmap(at_step, out_axes=-1)(states, controls)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def step_basis(
    dynamics: Dynamics, dt: float, steps: int, weights: costs.Weights, cruising: jax.Array
) -> jax.Array:
    """[steps, control size, changes] Changes of the controls that each cost about 1.

    They do not interfere.

    The first steering rate moves the last position ten thousand times more than the last one does.
    In this basis one step size suits all directions, and float32 can solve the normal equations.
    """
    shape = steps, len(dynamics.control_scale)

    def residuals(flat: jax.Array) -> jax.Array:
        states = unlimited(dynamics, dt, cruising, flat.reshape(shape))
        effort = flat.reshape(shape) / jnp.asarray(dynamics.control_scale)
        comfort = costs.comfort_residuals(states, effort, jnp.zeros(()), weights, dt)
        stiffness = jnp.sqrt(
            jnp.array([_POSITION_STIFFNESS, _POSITION_STIFFNESS, weights.heading, weights.speed])
        )
        return jnp.concatenate(
            [comfort, (states[1:, MOTION] * stiffness).ravel(), 0.1 * effort.ravel()]
        )

    # With the residuals' Jacobian J = QR, the basis is R⁻¹: then |J R⁻¹ change|² = |change|².
    triangle = jnp.linalg.qr(
        jax.jacfwd(residuals)(jnp.zeros(np.prod(shape), cruising.dtype)), mode="r"
    )
    return jax.scipy.linalg.solve_triangular(triangle, jnp.eye(len(triangle))).reshape(*shape, -1)

"""The value near a plan, with every residual, margin and stake taken as linear in the change."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from planners._mpc.objective.comfort import OnRoad, on_road
from planners._mpc.objective.exposure import Exposure
from planners._mpc.objective.pricing import Charges, Pricing, own_share
from planners._mpc.objective.value import Rated, all_hinges, own_cost, rated_from, terms_of
from planners._mpc.problem.costs import Rollout
from planners._mpc.problem.dynamics import MOTION, beyond_limits, roll_out
from planners._mpc.problem.problem import Problem
from planners._mpc.search.local_model import LocalModel
from planners._mpc.search.scaling import product

# For a control beyond its limit, in units of its scale. A rollout clips the controls, so this only
# tells the model where that happens.
_LIMIT_WEIGHT = 2e5
# The curvature of a user's term is read from its gradient this far away.
_PROBE = 0.05


class _Linear(NamedTuple):
    """Results [..., steps], and their slopes in the values at the times that each step spans."""

    results: Any
    slopes: Any  # [span · size, ..., steps]


def _sensitivities(problem: Problem, states: jax.Array, controls: jax.Array) -> jax.Array:
    """[steps + 1, state size, changes] How the states move with each change of the controls."""
    step = functools.partial(problem._dynamics.step, dt=problem._dt)
    by_state, by_control = jax.vmap(jax.jacfwd(step, (0, 1)))(states[:-1], controls)
    pushes = product(by_control, problem._scaling.basis)

    def advance(moved: jax.Array, step: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        matrix, push = step
        # Written out, since a product this small takes longer to call than to compute.
        carried = sum(column[:, None] * row for column, row in zip(matrix.T, moved, strict=True))
        return carried + push, moved

    last, earlier = jax.lax.scan(advance, jnp.zeros_like(pushes[0]), (by_state, pushes))
    return jnp.concatenate([earlier, last[None]])


def _pushed_forward(function: Callable[..., Any], at: jax.Array, tangents: np.ndarray) -> _Linear:
    along = jax.vmap(lambda tangent: jax.jvp(function, (at,), (tangent,)), out_axes=(None, 0))
    return _Linear(*along(tangents.astype(at.dtype)))


def _linear_by_step(function: Callable[..., Any], values: jax.Array) -> _Linear:
    """For a function whose results at each step depend only on that step's values [steps, size].

    One tangent moves a column at all steps at once, so far fewer are needed than there are changes.
    """
    steps, size = values.shape
    return _pushed_forward(function, values, np.repeat(np.eye(size)[:, None], steps, 1))


def _chained(slopes: jax.Array, by_change: jax.Array) -> jax.Array:
    """[..., steps, changes] From slopes [size, ..., steps] in values [steps, size, changes]."""
    size, *axes, steps = slopes.shape
    by_step = product(slopes.reshape(size, -1, steps).T, by_change)
    return by_step.swapaxes(0, 1).reshape(*axes, steps, -1)


class _Contacts(NamedTuple):
    """The estimate, with slopes in the ego's four numbers at the start and the end of each step."""

    estimate: Any
    exposure_slopes: Exposure  # [steps, 8, rows]
    crowding_slopes: jax.Array  # [8, hinges, steps]


def _linear_contacts(problem: Problem, pricing: Pricing, states: jax.Array) -> _Contacts:
    """A step has one end at an even time and one at an odd time, so eight tangents will do."""
    times = len(states)
    is_moved = np.arange(times) % 2 == np.arange(2)[:, None]
    tangents = np.einsum("pt,ij->pitj", is_moved, np.eye(4)).reshape(8, times, 4)
    estimate = functools.partial(problem._limit.estimate, problem, pricing, is_reversible=False)
    linear = _pushed_forward(estimate, states[:, MOTION], tangents)

    starts_even = np.arange(times - 1) % 2 == 0

    def start_then_end(slopes: jax.Array, is_even: np.ndarray) -> jax.Array:
        return jnp.where(is_even, slopes, jnp.roll(slopes, 4, axis=0))

    return _Contacts(
        estimate=linear.results,
        exposure_slopes=jax.tree.map(
            lambda slopes: start_then_end(slopes, starts_even[:, None]).swapaxes(0, 1),
            linear.slopes.exposure,
        ),
        crowding_slopes=start_then_end(linear.slopes.crowding, starts_even),
    )


def _own_terms(
    problem: Problem, rollout: Rollout, slopes: Rollout, share: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The gradient of the user's terms, and slopes of squares that stand for their curvature."""
    columns = jnp.column_stack(rollout)
    steps, count = columns.shape
    by_change = jax.vmap(jnp.column_stack, -1, -1)(slopes).reshape(steps * count, -1)
    widths = [rollout.states.shape[1], rollout.controls.shape[1]]

    def cost(at: jax.Array) -> jax.Array:
        states, controls, on_path = jnp.split(at, np.cumsum(widths), axis=1)
        return share * own_cost(problem, Rollout(states, controls, *on_path.T))

    # First as it is, and then with each column moved at all steps.
    probes = columns + _PROBE * jnp.eye(1 + count, count, -1)[:, None]
    gradients = jax.vmap(jax.grad(cost))(probes)
    rises = jnp.diagonal(gradients[1:] - gradients[0], axis1=0, axis2=2)
    curvature = jax.nn.relu(rises) / _PROBE
    gradient = product(gradients[0].ravel(), by_change)
    return gradient, jnp.sqrt(curvature / 2).reshape(-1, 1) * by_change


def _limit_hinges(
    problem: Problem, pricing: Pricing, states: jax.Array, controls: jax.Array, by_states: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Hinges for controls beyond their limits, and their slopes [hinges, changes]."""
    size = states.shape[1]
    weight = jnp.sqrt(_LIMIT_WEIGHT * jnp.maximum(pricing.firmness, 1))

    def hinges(both: jax.Array) -> jax.Array:
        dynamics = problem._dynamics
        return weight * beyond_limits(dynamics, both[:, :size], both[:, size:], problem._dt)

    linear = _linear_by_step(hinges, jnp.concatenate([states[:-1], controls], 1))
    by_both = jnp.concatenate([by_states[:-1], problem._scaling.basis], 1)
    slopes = _chained(linear.slopes, by_both)
    return linear.results.ravel(), slopes.reshape(linear.results.size, -1)


def linearise(problem: Problem, pricing: Pricing, asked: jax.Array) -> tuple[Rated, LocalModel]:
    """The plan for these controls, once they are within the limits, and the model there."""
    states, controls = roll_out(problem._dynamics, problem.state, asked, problem._dt)
    by_states = _sensitivities(problem, states, controls)
    by_ends = jnp.concatenate([by_states[:-1, MOTION], by_states[1:, MOTION]], 1)

    road = _linear_by_step(functools.partial(on_road, problem), states[1:, MOTION])
    by_road = jax.tree.map(lambda slopes: _chained(slopes, by_states[1:, MOTION]), road.slopes)
    contacts = _linear_contacts(problem, pricing, states)
    estimate = contacts.estimate
    by_crowding = _chained(contacts.crowding_slopes, by_ends)

    def residuals(states: jax.Array, controls: jax.Array, road: OnRoad, crowding: jax.Array) -> Any:
        terms = terms_of(problem, states, controls, road)
        hinges = all_hinges(terms, crowding, estimate.has_struck, pricing)
        return (terms.squares, hinges, terms.rollout), terms

    def along(*tangents: Any) -> Any:
        at = (states, controls, road.results, estimate.crowding)
        return jax.jvp(residuals, at, tangents, has_aux=True)

    results, slopes, terms = jax.vmap(along, in_axes=-1, out_axes=(None, -1, None))(
        by_states, problem._scaling.basis, by_road, by_crowding
    )
    squares, hinges, rollout = results
    by_squares, by_hinges, by_rollout = slopes

    gradient = 2 * product(squares, by_squares)
    if problem.costs:
        share = own_share(problem, pricing.is_fallback)
        own_gradient, by_own_squares = _own_terms(problem, rollout, by_rollout, share)
        gradient += own_gradient
        by_squares = jnp.concatenate([by_squares, by_own_squares])
    limits, by_limits = _limit_hinges(problem, pricing, states, controls, by_states)

    model = LocalModel(
        gradient=gradient,
        hessian=2 * product(by_squares.T, by_squares),
        hinges=jnp.concatenate([hinges, limits]),
        hinge_slopes=jnp.concatenate([by_hinges, by_limits]),
        exposure=estimate.exposure,
        exposure_slopes=contacts.exposure_slopes,
        by_ends=by_ends,
        norms=problem._limit.norms,
        charges=Charges.of(problem, pricing),
        lever=problem._ego.length / 2,
        clipping=product(problem._scaling.inverse, (controls - asked).ravel()),
    )
    return rated_from(problem, pricing, states, terms, estimate), model

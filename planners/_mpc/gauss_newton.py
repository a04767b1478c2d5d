"""The default step rule: Gauss-Newton steps, whose length shrinks until the cost falls."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve

from planners._mpc.costs import LIMIT_WEIGHT, Rollout
from planners._mpc.dynamics import HEADING, MOTION, roll_out
from planners._mpc.objective import (
    Rated,
    beyond_limits,
    on_road,
    own_cost,
    penalty,
    summed_up,
    terms_of,
)
from planners._mpc.problem import Problem

_product = functools.partial(jnp.matmul, precision="highest")
# The curvature of a caller's term is read from its gradient this far away.
_PROBE = 0.05
# Newton's method on one model takes at most so many rounds, and tries these lengths in each.
_MOST_ROUNDS = 8
_LENGTHS = 0.5 ** np.arange(10)
# A step is at least this fraction as long as the one before. One shorter than the second is not
# tried.
_SHRINK = 0.25
_SHORTEST = 0.02
# A plan stops at a gain below this, plus this fraction of its cost; or below this fraction of its
# lag behind the best.
_SMALL_GAIN = 0.01
_SMALL_FRACTION = 1e-3
_CATCHING_UP = 0.3
_FIRST_TOLERANCE = 1e-4
# A step is trusted if it gains this share of what its model promised.
_TRUSTED = 0.5
# For each rad² and unit of a step's penalty, up to the most. It falls after a trusted step, and
# rises after another.
_FIRST_DAMPING = 100.0
_DAMPING = (10.0, 3000.0)
_MOST_PRESSURE = 20.0


class _Model(NamedTuple):
    """The cost near a plan, for a change x.

    cost(x) ≈ cost + 2·pull·x + x·curvature·x + Σ max(hinges + slopes·x, 0)² − Σ max(hinges, 0)²
    """

    pull: jax.Array
    curvature: jax.Array
    hinges: jax.Array
    slopes: jax.Array  # [hinges, changes]


def _sensitivities(problem: Problem, states: jax.Array, controls: jax.Array) -> jax.Array:
    """[steps + 1, state size, changes] How the states move with each change of the controls."""
    step = functools.partial(problem._dynamics.step, dt=problem._dt)
    by_state, by_control = jax.vmap(jax.jacfwd(step, (0, 1)))(states[:-1], controls)
    pushes = _product(by_control, problem._basis)

    def advance(moved: jax.Array, step: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        # Written out, since a library's product takes longer to call than one this small takes to
        # compute.
        return sum(
            (column[:, None] * row for column, row in zip(step[0].T, moved, strict=True)), step[1]
        ), moved

    last, earlier = jax.lax.scan(advance, jnp.zeros_like(pushes[0]), (by_state, pushes))
    return jnp.concatenate([earlier, last[None]])


def _chained(
    function: Callable[[jax.Array], Any], values: jax.Array, by_change: jax.Array, span: int = 1
) -> Any:
    """Results [..., steps] and their slopes [..., steps, changes].

    They come from values [times, size] and those values' slopes.

    Each step's results depend on the values at `span` neighbouring times. So moving one column at
    every `span`-th time gives the slope in each of them, with far fewer tangents than there are
    changes.
    """
    times, size = values.shape
    colours = np.arange(span)
    steps = np.arange(times + 1 - span)[:, None]
    tangents = np.einsum(
        "ct,ij->citj", np.arange(times) % span == colours[:, None], np.eye(size, dtype=values.dtype)
    )
    push_forward = jax.vmap(
        lambda tangent: jax.jvp(function, (values,), (tangent,)), out_axes=(None, 0)
    )
    results, slopes = push_forward(tangents.reshape(-1, times, size))
    # [steps, colours · size, changes] at the one time of each colour that the step depends on.
    moved = by_change[steps + (colours - steps) % span].reshape(len(steps), span * size, -1)

    def chained(leaf: jax.Array) -> jax.Array:
        by_step = _product(leaf.reshape(span * size, -1, len(steps)).T, moved)
        return by_step.swapaxes(0, 1).reshape(*leaf.shape[1:], -1)

    return results, jax.tree.map(chained, slopes)


def _own_rows(
    problem: Problem, rollout: Rollout, slopes: Rollout, price: jax.Array
) -> tuple[Any, Any]:
    """Half the gradient of the caller's terms, and rows for their second order.

    The rows' squares stand for that order.
    """
    columns = jnp.column_stack(rollout)
    by_change = jax.vmap(jnp.column_stack, -1, -1)(slopes)
    count = columns.shape[1]
    controls = rollout.controls.shape[1]

    def cost(at: jax.Array) -> jax.Array:
        return own_cost(
            problem,
            Rollout(at[:, : -controls - 3], at[:, -controls - 3 : -3], *at[:, -3:].T),
            price,
        )

    gradients = jax.vmap(jax.grad(cost))(columns + _PROBE * jnp.eye(1 + count, count, -1)[:, None])
    curvature = jax.nn.relu(jnp.diagonal(gradients[1:] - gradients[0], axis1=0, axis2=2)) / _PROBE
    flat = by_change.reshape(columns.size, -1)
    return _product(gradients[0].ravel(), flat) / 2, jnp.sqrt(curvature / 2).reshape(-1, 1) * flat


def _model(
    problem: Problem, controls: jax.Array, price: jax.Array, damping: jax.Array
) -> tuple[_Model, Rated]:
    states, controls = roll_out(problem._dynamics, problem.state, controls, problem._dt)
    by_states = _sensitivities(problem, states, controls)
    basis = problem._basis
    size = states.shape[1]
    road, by_road = _chained(
        functools.partial(on_road, problem), states[1:, MOTION], by_states[1:, MOTION]
    )
    limits, by_limits = _chained(
        lambda both: LIMIT_WEIGHT**0.5 * beyond_limits(problem, both[:, :size], both[:, size:]),
        jnp.concatenate([states[:-1], controls], 1),
        jnp.concatenate([by_states[:-1], basis], 1),
    )
    conflicts, by_conflicts = _chained(
        lambda at: problem._constraint.residuals(problem, at, price, False),
        states[:, MOTION],
        by_states[:, MOTION],
        2,
    )
    at = (states, controls, road)
    terms_at = functools.partial(terms_of, problem, price=price)
    terms, by_terms = jax.vmap(lambda *by: jax.jvp(terms_at, at, by), -1, (None, -1))(
        by_states, basis, by_road
    )
    # A gap has a kink where the ego is parallel to a road user. The model cannot see that, so
    # turning there is damped.
    pressure = jnp.minimum((jax.nn.relu(conflicts[0]) ** 2).sum(0), _MOST_PRESSURE)
    turning = jnp.sqrt(damping * pressure)[:, None] * by_states[1:, HEADING]
    pull = _product(terms.squares, by_terms.squares)
    squares = jnp.concatenate([by_terms.squares, turning])
    if problem.costs:
        own_pull, own_rows = _own_rows(problem, terms.rollout, by_terms.rollout, price)
        pull = pull + own_pull
        squares = jnp.concatenate([squares, own_rows])
    model = _Model(
        pull=pull,
        curvature=_product(squares.T, squares),
        hinges=jnp.concatenate([each.ravel() for each in (terms.hinges, limits, *conflicts)]),
        slopes=jnp.concatenate(
            [each.reshape(-1, len(pull)) for each in (by_terms.hinges, by_limits, *by_conflicts)]
        ),
    )
    return model, summed_up(problem, states, terms, penalty(conflicts), price)


def _least_of(model: _Model, is_wanted: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The change at which the model is least, and what that gains.

    Each round settles more of which hinges count.
    """
    lengths = jnp.asarray(_LENGTHS, model.pull.dtype)

    def one_round(carry: tuple) -> tuple:
        rounds, change, pull, hinges, gain, counts, _ = carry
        active = jnp.where(counts[:, None], model.slopes, 0)
        normal = model.curvature + _product(active.T, active)
        # Rounding in the stiffest direction must not make a soft one negative.
        normal += jnp.diag(1e-3 + 2e-6 * jnp.diagonal(normal))
        step = -cho_solve(cho_factor(normal, lower=True), pull + _product(hinges, active))
        rates = _product(model.slopes, step)
        bent = _product(model.curvature, step)
        rises = (
            jax.nn.relu(hinges + lengths[:, None] * rates) ** 2 - jax.nn.relu(hinges) ** 2
        ).sum(1)
        rises += lengths * (2 * (pull * step).sum() + lengths * (step * bent).sum())
        length = lengths[rises.argmin()]
        gained = -rises.min()
        moved = change + length * step, pull + length * bent, hinges + length * rates, gain + gained
        moved = jax.tree.map(functools.partial(jnp.where, gained > 0), moved, carry[1:5])
        # The hinges that cut this step short count in the next, or a stiff one could block it
        # again.
        next_counts = (moved[2] > 0) | (hinges + jnp.minimum(2 * length, 1) * rates > 0)
        is_blocked = (length < 1) & (next_counts > counts).any()
        goes_on = is_blocked | (gained > 0.02 * gain + 1e-5) & (next_counts != counts).any()
        return rounds + 1, *moved, next_counts, goes_on

    start = (
        0,
        jnp.zeros_like(model.pull),
        model.pull,
        model.hinges,
        0 * lengths[0],
        model.hinges > 0,
        is_wanted,
    )
    found = jax.lax.while_loop(
        lambda carry: carry[-1] & (carry[0] < _MOST_ROUNDS), one_round, start
    )
    return found[1], found[4]


def improve(
    problem: Problem, iterations: jax.Array, start: Rated, price: jax.Array, to_beat: jax.Array
) -> Rated:
    """It gives up once it gains too little to catch up with `to_beat`.

    The start's cost is infinite.
    """

    # The next replan carries on from a replan. A first one is finished, so that it is a smooth
    # function of the problem.
    tolerance = jnp.where(problem._warm_price > 0, 1, _FIRST_TOLERANCE)

    def iterate(carry: tuple) -> tuple:
        count, best, step, promised, length, damping, _ = carry
        model, tried = _model(problem, best.controls + length * step, price, damping)
        total = tried.cost + tried.penalty
        gained = best.cost + best.penalty - total
        # A NaN is never less, so it is never taken.
        is_better = gained > 0
        is_trusted = gained > _TRUSTED * promised * length
        change, gain = _least_of(model, is_better & (count < iterations))
        total = jnp.where(is_better, total, best.cost + best.penalty)
        least = jnp.maximum(
            tolerance * (_SMALL_GAIN + _SMALL_FRACTION * abs(total)),
            _CATCHING_UP * (total - to_beat),
        )
        # A normal tail bends more than its model does. The next length is where a parabola through
        # this step is least.
        bend = jnp.maximum(2 * promised * length - jnp.nan_to_num(gained, nan=-jnp.inf), 1e-9)
        length = jnp.where(count > 0, jnp.clip(promised * length**2 / bend, _SHRINK * length, 1), 1)
        tries_shorter = (promised * length > least / 2) & (length > _SHORTEST)
        goes_on = jnp.where(is_better, (gain > least) & (gained > 0.1 * least), tries_shorter)
        taken = tried, _product(problem._basis, change), gain
        chosen = (
            *jax.tree.map(functools.partial(jnp.where, is_better), taken, (best, step, promised)),
            length,
        )
        return (
            count + 1,
            *chosen,
            jnp.clip(damping * jnp.where(is_trusted, 0.5, 4), *_DAMPING),
            goes_on,
        )

    one = jnp.ones_like(start.cost)
    first = 0, start, jnp.zeros_like(start.controls), 0 * one, one, _FIRST_DAMPING * one, True
    return jax.lax.while_loop(lambda carry: carry[-1] & (carry[0] <= iterations), iterate, first)[1]

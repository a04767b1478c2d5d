"""Stage 2, improve: lower one plan's value at a fixed price, in the one loop that calls optax.

The value is the plan's cost plus a charge for its estimated contacts: see `objective/value`. The
optimiser's parameters are a change of the start's controls, in the units of `scaling`.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from planners._mpc.objective.pricing import Charges, Pricing
from planners._mpc.objective.value import Rated, rate
from planners._mpc.problem.dynamics import roll_out
from planners._mpc.problem.problem import Problem
from planners._mpc.search.gauss_newton import GAUSS_NEWTON, is_no_worse, promised_gain
from planners._mpc.search.linearise import linearise
from planners._mpc.search.scaling import changed_controls


@dataclasses.dataclass(frozen=True)
class Settings:
    """When a search ends, and what an optimiser other than the default is shown.

    Attributes:
        least_gain: Gauss-Newton stops where its next step would gain less than this,
        least_share: plus this share of the value.
        most_price: The price counts in that value up to so many times its ceiling. Beyond, it only
            adds a constant, and a tighter limit would end a search sooner.
        polish: Both are multiplied by this for the plan that is to be returned without a last plan,
            so that it is a smooth function of the problem.
        shortest_step: It also stops, as at a kink, if even this fraction of a step gains nothing.
        optimism: It gives up a plan that would not win with this many times the promised gain.
        converged_share: Another optimiser takes all its steps. It has converged if Gauss-Newton
            would gain less than this share of the value after it, plus `least_gain`.
        converged_price: As `most_price`, for that verdict.
        compression: It sees values beyond about this by their logarithm. The gradient inside a
            contact would otherwise throw a fixed step, or blunt Adam for good.
        excess_weight: It pays this for a control beyond its limit, in units of the control's
            scale, where there is no other gradient.
    """

    least_gain: float = 0.02
    least_share: float = 2e-3
    most_price: float = 2.0
    polish: float = 1e-4
    shortest_step: float = 0.02
    optimism: float = 2.0
    converged_share: float = 0.02
    converged_price: float = 0.1
    compression: float = 100.0
    excess_weight: float = 1.0


SETTINGS = Settings()


class Outcome(enum.IntEnum):
    GOING = enum.auto()
    CONVERGED = enum.auto()
    OUT_OF_STEPS = enum.auto()
    FAILED = enum.auto()  # there is no finite step
    OUTDONE = enum.auto()  # it cannot catch up with another plan


class Task(NamedTuple):
    """One plan to improve."""

    controls: jax.Array
    pricing: Pricing
    iterations: jax.Array
    to_beat: jax.Array  # another plan's value, or infinity
    is_polishing: jax.Array


class Improved(NamedTuple):
    plan: Rated  # the best that was met on the way, whose value is infinite if all had NaN
    outcome: jax.Array  # an `Outcome`


class _Descent(NamedTuple):
    steps_taken: jax.Array
    change: jax.Array
    optimizer_state: Any
    best: Rated
    outcome: jax.Array


class _Look(NamedTuple):
    """The plan at some change, and what the optimiser is told there."""

    plan: Rated
    gradient: jax.Array
    extra_arguments: dict[str, Any]


def _look_with_model(problem: Problem, task: Task, change: jax.Array) -> _Look:
    asked = changed_controls(problem, task.controls, change)
    plan, model = linearise(problem, task.pricing, asked)
    return _Look(plan, model.gradient, {"value": plan.value, "model": model})


def _look_with_gradient(problem: Problem, task: Task, change: jax.Array) -> _Look:
    def loss_and_plan(change: jax.Array) -> tuple[jax.Array, Rated]:
        asked = changed_controls(problem, task.controls, change)
        states, controls = roll_out(problem._dynamics, problem.state, asked, problem._dt)
        plan = rate(problem, task.pricing, states, controls)
        excess = (asked - controls) / jnp.asarray(problem._dynamics.control_scale)
        value = plan.value + SETTINGS.excess_weight * (excess**2).sum()
        return SETTINGS.compression * jnp.arcsinh(value / SETTINGS.compression), plan

    def loss(change: jax.Array) -> jax.Array:
        return loss_and_plan(change)[0]

    (value, plan), gradient = jax.value_and_grad(loss_and_plan, has_aux=True)(change)
    return _Look(plan, gradient, {"value": value, "grad": gradient, "value_fn": loss})


def _size_of(problem: Problem, task: Task, plan: Rated, most_price: float) -> jax.Array:
    """Of its value, with a price of at most so many times its ceiling."""
    charges = Charges.of(problem, task.pricing)
    price = charges.for_usage(plan.log_usage)
    above_least = price - charges.for_usage(jnp.asarray(-jnp.inf))
    return abs(plan.value - price) + jnp.minimum(above_least, most_price * charges.ceiling)


def _outcome_by_model(task: Task, state: Any, size: jax.Array, is_last: jax.Array) -> jax.Array:
    """From Gauss-Newton's state after an update."""
    small_gain = SETTINGS.least_gain + SETTINGS.least_share * size
    wanted_gain = small_gain * jnp.where(task.is_polishing, SETTINGS.polish, 1)
    gain = state.promised * state.length
    is_stalled = state.length < SETTINGS.shortest_step
    is_converged = is_stalled | (gain < jnp.where(is_last, small_gain, wanted_gain))
    has_failed = jnp.isnan(state.promised)
    is_outdone = state.value - SETTINGS.optimism * state.promised > task.to_beat
    return jnp.select(
        [has_failed, is_outdone, is_converged, is_last],
        [Outcome.FAILED, Outcome.OUTDONE, Outcome.CONVERGED, Outcome.OUT_OF_STEPS],
        Outcome.GOING,
    )


def _outcome_afterwards(problem: Problem, task: Task, plan: Rated) -> jax.Array:
    """For an optimiser that cannot tell by itself."""
    _, model = linearise(problem, task.pricing, plan.controls)
    # Inside a contact the price is large and nearly flat, so a share of it would say nothing.
    size = _size_of(problem, task, plan, SETTINGS.converged_price)
    small_gain = SETTINGS.least_gain + SETTINGS.converged_share * size
    return jnp.where(promised_gain(model) < small_gain, Outcome.CONVERGED, Outcome.OUT_OF_STEPS)


def unrated(problem: Problem, controls: jax.Array) -> Rated:
    """A plan that any other beats."""
    zero = jnp.zeros((), controls.dtype)
    return Rated(
        states=jnp.zeros((len(controls) + 1, len(problem.state)), zero.dtype),
        controls=controls,
        value=zero + jnp.inf,
        cost=zero + jnp.inf,
        own_cost=zero,
        log_usage=zero,
        log_risk=zero,
        has_struck=zero,
        progress=jnp.zeros(len(controls), zero.dtype),
        offset=jnp.zeros(len(controls), zero.dtype),
    )


def improve(problem: Problem, task: Task, optimizer: Any) -> Improved:
    """With any optax optimiser, or with Gauss-Newton for None."""
    is_gauss_newton = optimizer is None
    optimizer = GAUSS_NEWTON if is_gauss_newton else optax.with_extra_args_support(optimizer)
    look_at = _look_with_model if is_gauss_newton else _look_with_gradient

    def one_step(descent: _Descent) -> _Descent:
        look = look_at(problem, task, descent.change)
        update, optimizer_state = optimizer.update(
            look.gradient, descent.optimizer_state, descent.change, **look.extra_arguments
        )
        change = optax.apply_updates(descent.change, update)

        is_best = is_no_worse(look.plan.value, descent.best.value)
        best = jax.tree.map(lambda new, old: jnp.where(is_best, new, old), look.plan, descent.best)
        is_last = descent.steps_taken >= task.iterations
        if is_gauss_newton:
            size = _size_of(problem, task, best, SETTINGS.most_price)
            outcome = _outcome_by_model(task, optimizer_state, size, is_last)
        else:
            outcome = jnp.where(is_last, Outcome.OUT_OF_STEPS, Outcome.GOING)
        return _Descent(
            descent.steps_taken + 1, change, optimizer_state, best, outcome.astype(jnp.int32)
        )

    no_change = jnp.zeros(task.controls.size, task.controls.dtype)
    start = _Descent(
        steps_taken=jnp.int32(0),
        change=no_change,
        optimizer_state=optimizer.init(no_change),
        best=unrated(problem, task.controls),
        outcome=jnp.int32(Outcome.GOING),
    )
    end = jax.lax.while_loop(lambda descent: descent.outcome == Outcome.GOING, one_step, start)
    outcome = end.outcome if is_gauss_newton else _outcome_afterwards(problem, task, end.best)
    return Improved(end.best, outcome.astype(jnp.int32))


def require_usable(optimizer: optax.GradientTransformation) -> None:
    """Trace one step of it on a parabola, as `improve` would call it."""

    def one_step(change: jax.Array) -> jax.Array:
        def loss(at: jax.Array) -> jax.Array:
            return (at**2).sum()

        rule = optax.with_extra_args_support(optimizer)
        value, gradient = jax.value_and_grad(loss)(change)
        update, _ = rule.update(
            gradient, rule.init(change), change, value=value, grad=gradient, value_fn=loss
        )
        return change + update

    try:
        jax.eval_shape(one_step, jax.ShapeDtypeStruct((4,), jnp.result_type(float)))
    except Exception as error:
        raise ValueError(
            "this optimizer cannot work here: it must take its parameters as one plain array, and "
            "need no more than their gradient, value and value_fn. optax.lookahead, for one, needs "
            f"a pair of parameters. It failed with {type(error).__name__}: {error}"
        ) from error

"""Stage 2: one plan at a fixed price, by each step rule."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import planners
from planners._mpc.search.improve import Outcome, Task, improve
from tests.planners.mpc.search.stages import pricing_of, problem_of
from tests.planners.road import parked

compiled = jax.jit(improve, static_argnums=2)


def improved(problem, optimizer=None, iterations=25, to_beat=np.inf, firmness=1.0):
    task = Task(
        controls=jnp.zeros((30, 2)),
        pricing=pricing_of(firmness=firmness),
        iterations=jnp.int32(iterations),
        to_beat=jnp.float32(to_beat),
        is_polishing=jnp.asarray(to_beat == np.inf),
    )
    return compiled(problem, task, optimizer)


def passing():
    return problem_of([parked(20, -1.9)], room=0)


def test_on_an_empty_road_it_finds_the_least_squares_solution():
    """Straight ahead, the cost is a quadratic in the accelerations."""
    problem = problem_of([], room=0)
    problem = dataclasses.replace(problem, target_speed=jnp.full(30, 11.5, jnp.float32))
    weights = planners.Weights()
    one = np.eye(30)
    terms = [
        (weights.speed, 0.1 * np.tri(30), 1.5),
        (weights.acceleration + weights.effort / 9, one, 0),
        (weights.jerk, (one - np.eye(30, k=-1)) / 0.1, 0),
    ]
    matrix = np.vstack([weight**0.5 * rows for weight, rows, _ in terms])
    wanted = np.concatenate([np.full(30, weight**0.5 * aim) for weight, _, aim in terms])
    accelerations, (least,), *_ = np.linalg.lstsq(matrix, wanted)

    found = improved(problem)
    assert found.outcome == Outcome.CONVERGED
    assert found.plan.cost == pytest.approx(least, rel=1e-3)
    np.testing.assert_allclose(found.plan.controls[:, 0], accelerations, atol=5e-3)


def test_it_says_why_it_stopped():
    best = improved(passing())
    assert best.outcome == Outcome.CONVERGED
    assert 0.3 < np.exp(best.plan.log_usage) < 1.2

    unmoved = improved(passing(), iterations=0)
    assert unmoved.outcome == Outcome.OUT_OF_STEPS
    assert unmoved.plan.value > 10 * best.plan.value
    assert improved(passing(), to_beat=best.plan.value / 2).outcome == Outcome.OUTDONE
    assert improved(passing(), to_beat=best.plan.value * 2).outcome == Outcome.CONVERGED


def test_a_plan_of_nan_is_never_the_best():
    problem = passing()
    problem = dataclasses.replace(problem, state=jnp.nan * problem.state)
    assert improved(problem).plan.value == np.inf


@jax.jit
def by_adam(problem, rate):
    return improved(problem, optax.adam(rate), 80, firmness=0.01)


def swerving():
    return problem_of([parked(20, -1.0)])


@pytest.mark.slow
def test_adam_nears_the_default_and_a_rate_that_goes_nowhere_says_so():
    assert by_adam(swerving(), 0.3).plan.value < 1.25 * improved(swerving()).plan.value
    for rate in (0.0, 300.0):
        assert by_adam(swerving(), rate).outcome == Outcome.OUT_OF_STEPS


@pytest.mark.slow
def test_lbfgs_reaches_the_defaults_minimum_and_says_so():
    found = improved(swerving(), optax.lbfgs(), 40, firmness=0.01)
    assert found.plan.value < 1.05 * improved(swerving()).plan.value
    assert found.outcome == Outcome.CONVERGED


def test_an_optimiser_that_cannot_work_is_refused_at_once():
    with pytest.raises(ValueError, match=r"cannot work here.*lookahead"):
        planners.Planner(optimizer=optax.lookahead(optax.adam(0.1), 5, 0.5))
    for usable in (optax.lbfgs(), optax.sgd(0.1, 0.9), optax.polyak_sgd(), optax.adamw(0.1)):
        assert planners.Planner(optimizer=usable).optimizer is usable

"""Stage 1: which manoeuvres are picked."""

import jax
import numpy as np
import pytest

import planners
from planners._mpc.problem.dynamics import roll_out
from planners._mpc.search.screen import library_of, screen, stop_cost
from tests.planners.mpc.random_scenes import maybe
from tests.planners.mpc.search.stages import cruising_plan, pricing_of, problem_of
from tests.planners.road import LANE, parked


@jax.jit
def screened(problem):
    """The states [starts, steps + 1, 5] of the starts, their prices, and a stop's cost."""
    library = library_of(problem)
    starts = screen(problem, library, pricing_of(), 4)

    def states_of(controls):
        return roll_out(problem._dynamics, problem.state, controls, problem._dt)[0]

    return (
        jax.vmap(states_of)(starts.promising),
        starts.log_prices,
        stop_cost(problem, library, False),
    )


def test_the_first_start_is_safe_as_it_stands_and_all_differ_in_kind():
    states, _, _ = screened(problem_of([parked(22)]))
    alongside = abs(states[0, :, 0] - 22) < 4.6
    assert alongside.any()
    assert states[0, alongside, 1].min() > 2
    apart = abs(states[:, None, :, :2] - states[:, :, :2]).max(2)
    assert ((apart > np.array([3.9, 0.45])).any(-1) | np.eye(4, dtype=bool)).all()


@pytest.mark.parametrize("chance", [0.5, 3e-3])
def test_a_start_that_yields_is_kept_for_an_unlikely_danger_and_held_there_by_its_price(chance):
    states, log_prices, _ = screened(problem_of([maybe(parked(26), chance)], LANE))
    assert 12 < states[0, -1, 0] < 21.5
    assert np.exp(log_prices[0]) > 1000


def test_the_last_plan_comes_first_at_its_own_price():
    states, log_prices, _ = screened(problem_of([parked(22)], previous=cruising_plan()))
    np.testing.assert_allclose(states[0, -1, :2], [30, 0], atol=1e-3)
    assert np.exp(log_prices[0]) == pytest.approx(10)


def test_the_cost_of_a_stop_follows_the_weights():
    speeds = np.maximum(20 - 0.7 * np.arange(1, 31), 0)
    heavy = planners.Weights(speed=50)
    *_, found = screened(problem_of([], speed=20, weights=heavy))
    assert found == pytest.approx(50 * ((20 - speeds) ** 2).sum(), rel=0.01)

"""Stage 3: the truth about a plan, and its verdicts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import planners
from planners._mpc.search.check import check
from planners._mpc.search.improve import Improved, Outcome, unrated
from tests.planners.mpc.search.stages import problem_of
from tests.planners.road import parked

# It compiles the first contact, which the quick tests have in the whole planner already.
pytestmark = pytest.mark.slow
compiled = jax.jit(check)


def checked(problem, braking=0.0, outcome=Outcome.CONVERGED):
    times = 0.1 * np.arange(31)
    states = np.zeros((31, 5), np.float32)
    states[:, 0] = 20 * times - braking * times**2 / 2
    states[:, 3] = 20 - braking * times
    seven = jnp.float32(7)
    plan = unrated(problem, jnp.zeros((30, 2)))._replace(states=states, value=seven, cost=seven)
    return compiled(problem, Improved(plan, jnp.int32(outcome)))


@pytest.mark.parametrize("stds", [2.8, 3.4])
def test_the_usage_and_the_cost_are_the_true_ones(stds):
    beside = parked(20, (1.9 + 1.61) / 2 + 0.25 * stds, std=(0.3, 0.25, 0, 0))
    found = checked(problem_of([beside], speed=20, weights=planners.Weights(risk=0.01)))
    assert found.spending.usage == pytest.approx(norm.sf(stds) / 1e-3, rel=0.03)
    assert found.cost == pytest.approx(7 + 0.01 * norm.sf(stds) * 375 * 20**2, rel=0.01)
    assert found.is_allowed == found.keeps_limit == (stds > 3.1)


def test_each_verdict_can_forbid_a_plan():
    problem = problem_of([], speed=20, emergency_braking=5)
    assert checked(problem, braking=4.9).is_allowed
    assert checked(problem, braking=5.1).is_emergency
    assert not checked(problem, braking=5.1).is_allowed
    narrow = planners.Path([[-10, 0], [200, 0]], left=1.61 / 2 - 0.01)
    assert not checked(problem_of([], narrow, speed=20, emergency_braking=5)).is_allowed
    assert not checked(problem, outcome=Outcome.OUTDONE).exists
    assert not checked(problem, outcome=Outcome.OUT_OF_STEPS).is_converged
    assert not checked(problem, braking=np.nan).exists

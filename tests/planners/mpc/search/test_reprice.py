"""Stage 4: the price, against made-up plans whose answer to it is known."""

import jax
import numpy as np
import pytest

from planners._mpc.objective.pricing import STEEPNESS
from planners._mpc.search.reprice import Tries, reprice
from tests.planners.mpc.search.stages import made_up, pricing_of, problem_of

compiled = jax.jit(reprice)


@pytest.fixture(scope="module")
def problem():
    return problem_of([])


@pytest.mark.parametrize("overestimate", [0.5, 1, 8])
@pytest.mark.parametrize(("worth", "growth"), [(0.3, 0), (20, 0), (100, -3), (5, -6)])
def test_it_reaches_the_aim_in_a_few_tries(problem, worth, growth, overestimate):
    """Safety costs worth · usage^growth at the margin, and the plan pays price · estimate^k."""
    pricing, tries = pricing_of(), Tries.none()
    for _ in range(6):
        log_ratio = np.log(worth) - pricing.log_price - STEEPNESS * np.log(overestimate)
        usage = np.exp(log_ratio / (STEEPNESS - growth))
        checked = made_up(problem, usage=usage, estimate=overestimate * usage)
        repriced = compiled(problem, pricing, tries, checked)
        pricing, tries = repriced.pricing, repriced.tries
        if repriced.is_exact:
            break
    assert usage == pytest.approx(0.85, rel=0.003)
    assert repriced.is_binding


def test_the_price_is_continuous_in_the_usage(problem):
    usages = np.geomspace(0.5, 1.5, 40)
    plans = [made_up(problem, usage=usage) for usage in usages]
    found = [
        compiled(problem, pricing_of(), Tries.none(), plan).pricing.log_price for plan in plans
    ]
    np.testing.assert_allclose(found, np.log(10 * (usages / 0.85) ** STEEPNESS), atol=1e-4)


@pytest.mark.parametrize(
    "plan",
    [{"usage": 1e-4}, {"usage": 50.0}, {"usage": 1.5, "is_emergency": True}],
    ids=["slack", "hopeless", "an emergency already"],
)
def test_where_no_price_would_help_it_stays(problem, plan):
    repriced = compiled(problem, pricing_of(), Tries.none(), made_up(problem, **plan))
    assert repriced.is_near
    assert not repriced.is_binding
    assert repriced.pricing.log_price == pytest.approx(np.log(10))


def test_the_estimate_of_the_risk_is_scaled_to_the_truth(problem):
    def repriced(risk, estimate):
        checked = made_up(problem, usage=0.85, risk=risk)
        checked = checked._replace(
            plan=checked.plan._replace(log_risk=np.log(np.float32(estimate)))
        )
        return compiled(problem, pricing_of(), Tries.none(), checked)

    assert np.exp(repriced(3e5, 1e5).pricing.log_risk_factor) == pytest.approx(3)
    assert not repriced(3e5, 1e5).is_near
    assert repriced(3e5, 3e5).is_exact
    assert repriced(30, 10).is_exact


@pytest.mark.parametrize("fault", [{"overhang": 0.1}, {"is_trapped": True}])
def test_a_plan_off_the_road_or_trapped_is_held_more_firmly_up_to_a_limit(problem, fault):
    plan = made_up(problem, usage=0.85, **fault)
    first = compiled(problem, pricing_of(), Tries.none(), plan)
    last = compiled(problem, pricing_of(firmness=100), Tries.none(), plan)
    assert (first.pricing.firmness, first.is_near) == (10, False)
    assert (last.pricing.firmness, last.is_near) == (100, True)

"""The paper's cases, and the output of its authors' code."""

import warnings

import numpy as np
import pytest

import jaxrisk
from examples.paper_cases import CASES, risk_over_time

# Mean, std, the true probability, and the output of the authors' C++ code on its 20 × 20 grid.
PROBABILITIES = [
    ([5, 0, np.pi], [1.5, 1.5, 1.5], 0.48606, 0.48370896),
    ([0, -2, np.pi / 4], [1, 1, 1], 0.93664, 0.93554226),
    ([4, 1.5, 0.3], [0.1, 0.1, 0.05], 1.0, 2.38712136),
    ([4.2, 0, 0], [0.05, 0.05, 0.02], 1.0, 23.26825561),
]


def states():
    mean, std, true, grid = map(np.array, zip(*PROBABILITIES, strict=True))
    obj = jaxrisk.ObjectState.from_std(np.c_[mean, np.ones(4)], np.c_[std, np.ones(4)])
    return jaxrisk.EgoState([0, 0, 0], 0), obj, true, grid


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "joules"),
    [("I", 344322), ("II", 321886), ("III", 98684), ("IV", 130251), ("V", 81963)],
)
def test_peak_risk_matches_independent_quadrature(case, joules):
    assert risk_over_time(CASES[case], np.linspace(0, 3, 601)).max() == pytest.approx(
        joules, rel=5e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(("case", "time", "joules"), [("I", 1.25, 198532), ("II", 1.5, 160387)])
def test_risk_with_centres_five_metres_apart(case, time, joules):
    assert risk_over_time(CASES[case], np.full(601, time))[0] == pytest.approx(joules, rel=5e-3)


def test_default_is_right_where_the_papers_grid_is_not(model):
    ego, obj, true, _ = states()
    np.testing.assert_allclose(model.probability(ego, obj), true, atol=2e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_polar_gives_the_authors_numbers_and_warns_of_the_wrong_ones():
    car, (ego, obj, _, grid) = jaxrisk.Vehicle(5.0, 2.2, circles=3), states()
    polar = jaxrisk.build_model(car, car, integrator=jaxrisk.Polar(20, 20))
    with pytest.warns(RuntimeWarning, match="too far for a position std of 0.05 m"):
        np.testing.assert_allclose(polar.probability(ego, obj), grid, rtol=0, atol=1e-6)
    with warnings.catch_warnings(action="error"):
        polar.probability(ego, obj[:2])

"""Small probabilities are right relative to their size."""

import numpy as np
import pytest
from scipy.stats import norm

import jaxrisk
from benchmarks.regimes import States
from benchmarks.tails import true_probabilities
from tests.jaxrisk.oracle import CAR
from tests.jaxrisk.tails import (
    COUNT,
    assert_right_down_to_the_smallest,
    build,
    states_of,
    tail_states,
)

SMALL_CAR = (4.5, 1.8, 3)


@pytest.mark.parametrize(
    ("shape", "next_lane", "turning"),
    [pytest.param("circles", 0.33, 2.3e-4, marks=pytest.mark.slow), ("rectangles", 1.0e-4, 1.6e-6)],
)
def test_neighbours_have_their_known_probabilities(shape, next_lane, turning):
    states = states_of([[0, 2.4, 0, 5], [0, 3.4, 0, 5]], [[0.5, 0.15, 0.02, 1], [0.1, 0.1, 0.2, 1]])
    found = build(shape, (SMALL_CAR, SMALL_CAR)).probability(*states.for_jaxrisk())
    # The known values have two digits.
    np.testing.assert_allclose(found[:2], [next_lane, turning], rtol=0.05)


@pytest.fixture(scope="module")
def states_and_truth():
    states = tail_states("circles")
    return states, true_probabilities("circles", (CAR, CAR), states, power=15)


@pytest.mark.slow
@pytest.mark.optimized
def test_circles_match_the_oracle_at_the_default(model, states_and_truth):
    states, true = states_and_truth
    assert_right_down_to_the_smallest(model.probability(*states.for_jaxrisk()), true, rtol=0.1)


@pytest.mark.slow
@pytest.mark.optimized
def test_circles_match_the_oracle_with_sizes_as_arrays(car, states_and_truth):
    states, true = states_and_truth
    model = jaxrisk.build_model(car, jaxrisk.Vehicle(np.full(COUNT, 5.0), 2.2, circles=3))
    assert_right_down_to_the_smallest(model.probability(*states.for_jaxrisk()), true, rtol=0.1)


@pytest.mark.slow
def test_a_batch_of_broad_states_alone_keeps_its_tail(model):
    """Such a batch suits the tables, whose ringing is larger than these probabilities."""
    states = states_of([[0, y, 0.3, 5] for y in np.linspace(6, 10.9, 8)], [1.5, 1.4, 0.6, 1])
    true = true_probabilities(
        "circles", (CAR, CAR), type(states)(*(field[:8] for field in states)), power=15
    )
    assert true.min() < 3e-6
    np.testing.assert_allclose(model.probability(*states.for_jaxrisk())[:8], true, rtol=0.1)


@pytest.mark.slow
def test_a_spinning_truck_that_only_its_tip_can_reach_keeps_its_tail():
    """The likeliest heading is a scanned one, where the distance is exact and has no dip."""
    sizes = (3.0, 1.6, 2), (18.0, 2.55, 6)
    means = [[8.906, -7.411, 2.091, 5], [11.51, -0.503, 0.094, 5], [4.058, 10.34, 1.67, 5]]
    cov = [
        [[0.0299, 0.0211], [0.0211, 0.0402]],
        [[0.0035, -0.0004], [-0.0004, 0.0075]],
        [[0.0123, -0.0076], [-0.0076, 0.0116]],
    ]
    states = States(*map(np.array, (means, cov, [0.907, 1.264, 1.964], [1.0] * 3)))
    true = true_probabilities("circles", sizes, states, power=19)
    assert (true > 1e-6).all()
    np.testing.assert_allclose(
        build("circles", sizes).probability(*states.for_jaxrisk()), true, rtol=0.05
    )


@pytest.mark.slow
def test_a_graze_is_right_for_a_position_that_is_known_to_a_millimetre():
    """The truck's rear circle just reaches the car's front one, far from any scanned heading."""
    sizes, std = ((3.0, 1.6, 2), (18.0, 2.55, 6)), np.array([0.001, 0.001, 0.002, 0.004])
    gaps, turns, heading_std = std * [1.8, 3.0, -0.3, 2.5], np.array([2.39, 0.4, 3.25, -1.1]), 0.363
    reach = np.hypot(1.5, 1.6) / 2 + np.hypot(3, 2.55) / 2
    centres = (7.5 + reach + gaps) * np.exp(0.87j)
    means = np.c_[centres.real + 0.75, centres.imag, 0.87 - turns * heading_std, np.ones(4)]
    states = States(means, std[:, None, None] ** 2 * np.eye(2), np.full(4, heading_std), np.ones(4))
    # So close to a circle, its outline is straight.
    u = np.linspace(-7, 7, 200_001)[:, None]
    tips = centres - 7.5 * np.exp(1j * (means[:, 2] + heading_std * u))
    true = np.trapezoid(norm.sf((abs(tips) - reach) / std) * norm.pdf(u), u, axis=0)
    assert true.min() > 1e-6
    np.testing.assert_allclose(
        build("circles", sizes).probability(*states.for_jaxrisk()), true, rtol=0.05
    )

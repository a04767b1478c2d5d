"""Small probabilities are right relative to their size."""

import numpy as np
import pytest

import jaxrisk
from benchmarks.regimes import States
from benchmarks.tails import true_probabilities
from tests.jaxrisk.oracle import CAR
from tests.jaxrisk.tails import COUNT, assert_right_down_to_the_smallest, build, states_of, tail_states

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
    """Such a batch is known to suit the tables, whose ringing is larger than these probabilities."""
    states = states_of([[0, y, 0.3, 5] for y in np.linspace(6, 10.9, 8)], [1.5, 1.4, 0.6, 1])
    true = true_probabilities("circles", (CAR, CAR), type(states)(*(field[:8] for field in states)), power=15)
    assert true.min() < 3e-6
    np.testing.assert_allclose(model.probability(*states.for_jaxrisk())[:8], true, rtol=0.1)


@pytest.mark.slow
def test_a_spinning_truck_that_only_its_tip_can_reach_keeps_its_tail():
    """The likeliest heading is one of those scanned, where the distance is exact and has no dip to allow for."""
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
    np.testing.assert_allclose(build("circles", sizes).probability(*states.for_jaxrisk()), true, rtol=0.05)

"""The sampled estimate."""

import numpy as np
import pytest
from scipy.stats import norm

import jaxrisk
from benchmarks.regimes import REGIMES, draw, join
from tests.jaxrisk.examples import CAR, EGO, OBJ


@pytest.mark.slow
@pytest.mark.optimized
def test_shares_match_monte_carlo_and_circles_cover_rectangles(model, car):
    ego, obj = join(
        *(draw(regime, 8, car, car, seed=3) for regime in ("broad", "forecast", "tracked"))
    ).for_jaxrisk()
    circles, rectangles = (
        jaxrisk.monte_carlo(model, ego, obj, shape=shape) for shape in ("circles", "rectangles")
    )
    np.testing.assert_array_less(
        abs(model.shares(ego, obj) - circles.shares), 4.5 * circles.shares_error + 5e-4
    )
    np.testing.assert_array_less(
        rectangles.probability - 4 * rectangles.probability_error - 1e-4,
        model.probability(ego, obj),
    )
    assert (circles.probability - rectangles.probability).max() > 0.1


def test_monte_carlo_on_parallel_rectangles_has_a_closed_form(model):
    obj = jaxrisk.ObjectState.from_std(
        [[4.0, 1.0, 0, 0], [1.0, 3.0, np.pi / 2, 0]], [1.0, 2.0, 0, 0]
    )
    found = jaxrisk.monte_carlo(
        model, jaxrisk.EgoState([0, 0, 0], 0), obj, samples=50_000, shape="rectangles"
    )
    half, mean = np.array([[5.0, 2.2], [3.6, 3.6]]), np.array([[4.0, 1.0], [1.0, 3.0]])
    true = (norm.cdf(half, mean, [1, 2]) - norm.cdf(-half, mean, [1, 2])).prod(-1)
    np.testing.assert_allclose(
        found.probability_error, np.sqrt(true * (1 - true) / 50_000), rtol=0.02
    )
    np.testing.assert_array_less(abs(found.probability - true), 4 * found.probability_error)


def test_monte_carlo_samples_the_models_shape_unless_told_another(model, rectangles):
    ego = jaxrisk.EgoState([0, 0, 0], 0)
    obj = jaxrisk.ObjectState.from_std([[0, 2.5, 0, 0], [5.5, 0, 0, 0]], [0.01, 0.01, 0, 0])
    # Only the circles touch there.
    for each, shape, touching in [
        (rectangles, None, 0),
        (rectangles, "circles", 1),
        (model, "rectangles", 0),
    ]:
        found = jaxrisk.monte_carlo(each, ego, obj, samples=50_000, shape=shape)
        np.testing.assert_array_equal(found.probability, touching)


@pytest.mark.slow
@pytest.mark.optimized
def test_rectangles_match_monte_carlo(rectangles, car):
    ego, obj = join(*(draw(regime, 8, car, car, seed=3) for regime in REGIMES)).for_jaxrisk()
    sampled = jaxrisk.monte_carlo(rectangles, ego, obj)
    assert np.median(sampled.probability) > 0.01
    off = abs(rectangles.probability(ego, obj) - sampled.probability)
    np.testing.assert_array_less(off, 4.5 * sampled.probability_error + 1e-4)


REFUSED = {
    "seed must be a whole number": lambda: jaxrisk.monte_carlo(
        jaxrisk.build_model(CAR, CAR), EGO, OBJ, seed=2**32
    ),
    "shape must be one of": lambda: jaxrisk.monte_carlo(
        jaxrisk.build_model(CAR, CAR), EGO, OBJ, shape="box"
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()

"""An ego that is unsure of its heading, at one moment."""

import warnings

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxrisk
from tests.jaxrisk.states.test_covariance import probabilities

CORNER, CORNER_ANGLE = np.hypot(2.5, 1.1), np.arctan2(1.1, 2.5)


def alongside(turn):
    """A car's pose, if the ego's corner touches its side once turned by so much, either way."""
    return [0, 1.1 + CORNER * np.sin(CORNER_ANGLE + turn), 0, 0]


@pytest.mark.parametrize("std", [0.01, 0.05, 0.2])
def test_a_known_car_is_hit_by_the_egos_corner(rectangles, std):
    stds = np.array([0.5, 1.5, 2.0])
    found = probabilities(
        rectangles,
        [alongside(std * each) for each in stds],
        [np.zeros((4, 4))],
        ego_heading_std=std,
    )
    np.testing.assert_allclose(found, 2 * norm.sf(stds), rtol=0.03)


def test_the_swing_of_a_broad_error_is_that_at_the_contact_and_not_at_the_mean(rectangles):
    """The car is somewhere in the next lane, 100 m ahead or so."""
    mean = np.add(alongside(0.15), [100, 0, 0, 0])
    found = probabilities(rectangles, [mean], [np.diag([100.0**2, 0, 0, 0])], ego_heading_std=0.05)
    # The ego's corner must also lie along its 5 m.
    assert found[0] == pytest.approx(2 * norm.sf(3) * 5 * norm.pdf(0, 100, 100), rel=0.1)


def test_monte_carlo_turns_the_ego_exactly(rectangles):
    ego = jaxrisk.EgoState([0, 0, 0], 0, heading_std=0.2)
    found = jaxrisk.monte_carlo(
        rectangles, ego, jaxrisk.ObjectState.from_std(alongside(0.4), np.zeros(4))
    )
    assert abs(found.probability - 2 * norm.sf(2)) < 4 * found.probability_error


@pytest.mark.slow
def test_the_gradient_in_the_heading_std(rectangles):
    def probability(std):
        ego = jaxrisk.EgoState([0, 0, 0], 0, heading_std=std)
        return rectangles.probability(
            ego, jaxrisk.ObjectState.from_std(alongside(0.15), [0.002, 0.002, 0, 0])
        )

    assert jax.grad(probability)(0.05) == pytest.approx(2 * norm.pdf(3) * 3 / 0.05, rel=0.05)
    assert np.isfinite(jax.grad(probability)(0.0))


def test_a_wider_heading_than_was_measured_gets_a_warning():
    with pytest.warns(RuntimeWarning, match="heading_std of 0.3 rad") as caught:
        jaxrisk.EgoState([0, 0, 0], 0, heading_std=[0.1, 0.3])
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        jaxrisk.EgoState([0, 0, 0], 0, heading_std=[0.2, 0.3], valid=[True, False])


@pytest.mark.slow
def test_vmap_gives_each_state_its_own_nodes(rectangles):
    def probability(std, mean):
        ego = jaxrisk.EgoState([0, 0, 0], 0, heading_std=std)
        return rectangles.probability(ego, jaxrisk.ObjectState.from_std(mean, np.zeros(4)))

    stds = np.array([0.0, 0.02, 0.1])
    means = np.array([alongside(0.05), alongside(0.04), alongside(0.1)])
    np.testing.assert_allclose(
        jax.vmap(probability)(stds, means), 2 * norm.sf([np.inf, 2, 1]), rtol=0.03
    )
    slopes = jax.grad(lambda stds: jax.vmap(probability)(stds, means).sum())
    assert jax.eval_shape(slopes, stds).shape == (3,)

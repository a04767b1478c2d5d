"""The constant-velocity forecast."""

import numpy as np
import pytest

import jaxrisk
from tests.jaxrisk import sampled
from tests.jaxrisk.examples import EGO, OBJ

MEAN, TIMES = np.array([1, 2, 0.6, 8]), [0, 3]
NOISE = {"acceleration_std": [0.5, 0.2], "yaw_rate_std": 0.1}


def sampled_motion(cov):
    """The mean and the covariance after three seconds."""
    normal = sampled.normals(7, 17)
    x, y, heading, speed = MEAN[:, None] + sampled.symmetric_root(cov) @ normal[:4]
    acceleration = (0.5 * normal[4] + 0.2j * normal[5]) * np.exp(1j * MEAN[2])
    position = x + 1j * y + 3 * speed * np.exp(1j * heading) + 4.5 * acceleration
    states = np.stack(
        [position.real, position.imag, heading + 0.3 * normal[6], speed + 1.5 * normal[4]]
    )
    return states.mean(1), np.cov(states)


def assert_same_law(state, mean, cov):
    stds = np.sqrt(cov.diagonal())
    np.testing.assert_allclose((state.mean - mean) / stds, 0, atol=0.003)
    np.testing.assert_allclose((state.cov - cov) / np.outer(stds, stds), 0, atol=0.003)


@pytest.mark.parametrize("heading_std", [0.0, 0.1, 1.5])
def test_an_independent_state_moves_as_sampled_motion_does_and_stays_independent(heading_std):
    now = jaxrisk.ObjectState.from_std(MEAN, [0.5, 0.2, heading_std, 1.0])
    later = jaxrisk.constant_velocity_forecast(now, TIMES, **NOISE)
    mean, cov = sampled_motion(np.asarray(now.cov, float))
    together = np.equal.outer(*2 * [[0, 0, 1, 2]])
    assert_same_law(later[1], mean, cov * together)
    np.testing.assert_array_equal(np.asarray(later.cov)[:, ~together], 0)
    np.testing.assert_allclose(later.cov[0], now.cov)


@pytest.mark.parametrize("heading_std", [0.0, 0.1, 0.6, 1.5])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_full_covariance_moves_as_sampled_motion_does(heading_std, seed):
    cov = sampled.covariance(
        [1.5, 0.8, heading_std, 2.0], sampled.random_correlations(np.random.default_rng(seed))
    )
    later = jaxrisk.constant_velocity_forecast(
        jaxrisk.ObjectState.from_cov(MEAN, cov), TIMES, **NOISE
    )
    assert_same_law(later[1], *sampled_motion(cov))
    np.testing.assert_allclose(later.cov[0], cov, atol=1e-6)


def test_a_filters_correlation_of_position_and_speed_widens_the_forecast():
    cov = np.diag([0.213, 0, 0, 0.308]) ** 2
    cov[0, 3] = cov[3, 0] = 0.69 * 0.213 * 0.308
    now = jaxrisk.ObjectState.from_cov([0, 0, 0, 10], cov)
    later = jaxrisk.constant_velocity_forecast(now, [0, 1], acceleration_std=[0, 0])
    assert np.sqrt(later.position_cov[1, 0, 0]) == pytest.approx(0.481, abs=1e-3)


def test_a_pedestrian_with_an_unknown_heading_is_expected_where_they_stand():
    now = jaxrisk.ObjectState.from_std([1, 2, 0.6, 1.2], [0, 0, 5, 0])
    later = jaxrisk.constant_velocity_forecast(now, TIMES, acceleration_std=[0, 0])
    np.testing.assert_allclose(later.mean[1, :2], [1, 2], atol=1e-4)
    np.testing.assert_allclose(later.position_cov[1], 3.6**2 / 2 * np.eye(2), atol=1e-4)


def test_the_forecast_of_an_independent_state_runs_on_tables(table_model):
    later = jaxrisk.constant_velocity_forecast(OBJ, [0, 0.5])[1]
    rebuilt = jaxrisk.ObjectState(
        later.mean, later.position_cov, later.heading_std, later.speed_std
    )
    found = table_model.probability(EGO, later)
    assert found > 0.01
    np.testing.assert_allclose(found, table_model.probability(EGO, rebuilt), rtol=1e-4)


REFUSED = {
    "times must not be negative": lambda: jaxrisk.constant_velocity_forecast(OBJ, [-1.0]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()

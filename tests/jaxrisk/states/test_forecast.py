"""The constant-velocity forecast."""

import numpy as np
import pytest

import jaxrisk
from tests.jaxrisk.examples import OBJ


@pytest.mark.parametrize("heading_std", [0.0, 0.1, 1.5])
def test_forecast_spreads_as_sampled_motion_does(heading_std):
    now = jaxrisk.ObjectState.from_std([1, 2, 0.6, 8], [0.5, 0.2, heading_std, 1.0])
    later = jaxrisk.constant_velocity_forecast(now, [0, 3], acceleration_std=[0.5, 0.2], yaw_rate_std=0.1)
    normal = np.random.default_rng(0).normal(size=(6, 400_000))
    moved = 3 * (8 + normal[0]) * np.exp(1j * heading_std * normal[1]) + 4.5 * (0.5 * normal[2] + 0.2j * normal[3])
    error = (moved - 24) * np.exp(0.6j) + 0.5 * normal[4] + 0.2j * normal[5]
    error = np.stack([error.real, error.imag])
    np.testing.assert_allclose(later.position_cov[1], error @ error.T / error.shape[1], rtol=0.02)
    np.testing.assert_allclose(later.position_cov[0], now.position_cov)
    np.testing.assert_allclose(later.mean[1], [1 + 24 * np.cos(0.6), 2 + 24 * np.sin(0.6), 0.6, 8], rtol=1e-6)
    np.testing.assert_allclose(
        [later.heading_std[1], later.speed_std[1]], np.hypot([heading_std, 1], [0.3, 1.5]), rtol=1e-6
    )


REFUSED = {
    "times must not be negative": lambda: jaxrisk.constant_velocity_forecast(OBJ, [-1.0]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()

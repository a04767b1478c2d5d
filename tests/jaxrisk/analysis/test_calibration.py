"""Calibration, on traffic whose law is known."""

import functools

import numpy as np
import pytest
from scipy.stats import chi2

import jaxrisk
from jaxrisk import plot
from tests.jaxrisk.forecasting.tracks import driven, placed, recording_of

SWERVE = 0.4  # m/s², the std of an acceleration in any direction


@functools.cache
def junction():
    """Each track is one window long: a second straight on, and then an unforeseen acceleration."""
    rng, times, tracks = np.random.default_rng(0), 0.2 * np.arange(-5, 16), []
    for _ in range(500):
        track = placed(
            driven(rng.uniform(3, 8), times=times), *rng.uniform(-15, 15, 2), rng.uniform(0, 7)
        )
        track[:, :2] += np.outer(times.clip(0) ** 2 / 2, rng.normal(0, SWERVE, 2))
        tracks.append(track + np.array([5e5, 4e6, 0, 0]))
    return recording_of(tracks, dt=0.2)


def straight_on(std, history, dt, times):
    now = jaxrisk.ObjectState.from_std(history[:, -1], np.zeros(4))
    return jaxrisk.constant_velocity_forecast(
        now, times, acceleration_std=(std, std), yaw_rate_std=0
    )


@functools.cache
def judged(std):
    return jaxrisk.calibration(functools.partial(straight_on, std), junction(), trials=2000)


@pytest.mark.slow
def test_the_true_law_comes_true():
    found = judged(SWERVE)
    np.testing.assert_allclose(found.times, [1, 2, 3])
    np.testing.assert_allclose(found.coverage, np.tile(found.levels, (3, 1)), atol=0.05)
    np.testing.assert_allclose(
        found.log_likelihood,
        -np.log(2 * np.pi * np.e * (SWERVE * found.times**2 / 2) ** 2),
        atol=0.12,
    )
    assert (found.forecasts, found.plans.sum()) == (500, 2000)
    assert found.contacts.sum() > 100
    assert (
        (found.interval[:, 0] - 0.02 < found.predicted)
        & (found.predicted < found.interval[:, 1] + 0.02)
    ).all()


def test_a_forecaster_that_is_too_sure_is_found_out():
    found = judged(SWERVE / 3)
    np.testing.assert_allclose(
        found.coverage[-1], chi2.cdf(chi2.ppf(found.levels, 2) / 9, 2), atol=0.06
    )
    assert found.predicted[0] < 1e-3 < found.interval[0, 0]
    assert found.log_score > 1.5 * judged(SWERVE).log_score
    assert "too low" in next(
        line for line in str(found).splitlines() if line.startswith("0 to 0.001")
    )


def test_the_picture_shows_each_bin_and_time():
    ax = plot.calibration(judged(SWERVE))
    np.testing.assert_allclose(
        ax.containers[0][0].get_ydata()[1:],
        (judged(SWERVE).contacts / judged(SWERVE).plans)[1:].clip(1e-4),
    )
    assert len(ax.get_legend().get_texts()) == 4


def test_the_picture_of_a_forecast_shows_each_mode():
    modes = jaxrisk.KinematicForecaster()(driven(5), 0.1, 0.2 * np.arange(16))
    ax = plot.forecast(modes, history=driven(5))
    np.testing.assert_allclose(
        ax.patches[0].center, modes.modes.mean[-1, modes.weights[-1].argmax(), :2], atol=1e-4
    )
    assert (len(ax.patches), len(ax.lines)) == (8, 9)


@pytest.mark.slow
def test_the_kinematic_forecaster_is_told_the_kind():
    walkers = recording_of([driven(1.3, times=0.1 * np.arange(60))] * 3, kind="pedestrian")
    forecaster = jaxrisk.KinematicForecaster()
    told = jaxrisk.calibration(forecaster, [walkers], trials=50)
    untold = jaxrisk.calibration(lambda *arguments: forecaster(*arguments), walkers, trials=50)
    assert told.coverage.min() == 1
    assert abs(told.log_likelihood - untold.log_likelihood).max() > 0.3


REFUSED = {
    "must be a KinematicForecaster": {"forecaster": jaxrisk.KinematicForecaster},
    "must return an ObjectState or a Mixture": {"forecaster": lambda history, dt, times: history},
    "for long enough": {"horizon": 8},
    "horizon must be positive": {"horizon": 0},
    "must be one Recording": {"recordings": "tracks.csv"},
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    arguments = {"forecaster": functools.partial(straight_on, 1), "recordings": junction()}
    with pytest.raises(ValueError, match=message):
        jaxrisk.calibration(**arguments | REFUSED[message])

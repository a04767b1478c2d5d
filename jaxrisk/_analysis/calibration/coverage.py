"""Where true positions lie in their forecasts.

A forecast's mass at places likelier than the true one has no closed form for a mixture. So each
mode is sampled, and the mixture's density at each sample is compared with that at the truth.
"""

from typing import NamedTuple

import numpy as np

from jaxrisk._states.base import POSITION
from jaxrisk._states.mixture import Mixture

# Shared among the modes.
_SAMPLES = 1000
_LEAST_SAMPLES_OF_A_MODE = 50
# In metres. No recording is truer than this, and a forecast with a std of zero needs a density.
_LEAST_STD = 1e-3
# This share of its trace is added to a covariance, which rounding may have left indefinite.
_ROUNDING = 1e-5


class Placement(NamedTuple):
    """[windows, steps] Of true positions in their forecasts."""

    # The mass at likelier places. For a forecast that comes true it is uniform from 0 to 1.
    likelier_mass: np.ndarray
    log_density: np.ndarray


class _Gaussians(NamedTuple):
    """[windows, steps, modes, 1] The modes' positions, from the true one.

    A position is the mean plus [[x_std, 0], [slant, y_std]] times two standard normals.
    """

    weight: np.ndarray
    x: np.ndarray
    y: np.ndarray
    x_std: np.ndarray
    slant: np.ndarray
    y_std: np.ndarray


def _gaussians(forecast: Mixture, steps: np.ndarray, true: np.ndarray) -> _Gaussians:
    modes = forecast.modes
    is_present = np.ones(modes.shape, bool) if modes.valid is None else np.asarray(modes.valid)
    weight = np.asarray(forecast.weights, float) * is_present

    exact_mean = np.asarray(modes.mean, float)[..., POSITION]
    exact_mean = exact_mean + np.asarray(modes._remainder)[..., POSITION]
    mean = np.where(is_present[..., None], exact_mean, 0)[:, steps] - true[:, :, None]

    cov = np.where(is_present[..., None, None], np.asarray(modes.position_cov, float), 0)[:, steps]
    slack = _LEAST_STD**2 + _ROUNDING * np.trace(cov, axis1=-2, axis2=-1)
    factor = np.linalg.cholesky(cov + slack[..., None, None] * np.eye(2))
    return _Gaussians(
        weight=weight[:, steps, :, None],
        x=mean[..., 0, None],
        y=mean[..., 1, None],
        x_std=factor[..., 0, 0, None],
        slant=factor[..., 1, 0, None],
        y_std=factor[..., 1, 1, None],
    )


def _log_density(modes: _Gaussians, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """[windows, steps, points] The mixture's, at points [windows, steps, points]."""
    first_normal = (x[:, :, None] - modes.x) / modes.x_std
    second_normal = (y[:, :, None] - modes.y - modes.slant * first_normal) / modes.y_std
    with np.errstate(divide="ignore"):
        log_peak = np.log(modes.weight / (2 * np.pi * modes.x_std * modes.y_std))
        by_mode = log_peak - (first_normal**2 + second_normal**2) / 2
        # It is kept finite even where every mode is absent.
        largest = np.maximum(by_mode.max(2), -1e300)
        return largest + np.log(np.exp(by_mode - largest[:, :, None]).sum(2))


def place_in_forecast(
    forecast: Mixture, steps: np.ndarray, true: np.ndarray, rng: np.random.Generator
) -> Placement:
    """From true positions [windows, steps, 2] at some of the forecast's steps."""
    modes = _gaussians(forecast, steps, true)
    weight = modes.weight[..., 0]

    # [windows, steps, modes, samples] Each mode gets as many, which count by its weight.
    samples = max(_SAMPLES // weight.shape[-1], _LEAST_SAMPLES_OF_A_MODE)
    first_normal, second_normal = rng.normal(size=(2, samples))
    x = modes.x + modes.x_std * first_normal
    y = modes.y + modes.slant * first_normal + modes.y_std * second_normal

    def after_the_truth(drawn: np.ndarray) -> np.ndarray:
        """[windows, steps, 1 + modes · samples] The true position is the origin."""
        points = drawn.reshape(*true.shape[:2], -1)
        return np.pad(points, ((0, 0), (0, 0), (1, 0)))

    log_density = _log_density(modes, after_the_truth(x), after_the_truth(y))
    at_truth = log_density[..., 0]
    at_samples = log_density[..., 1:].reshape(x.shape)
    is_less_likely = at_samples < at_truth[..., None, None]
    likelier_mass = 1 - (weight * is_less_likely.mean(-1)).sum(-1)
    return Placement(likelier_mass, at_truth)

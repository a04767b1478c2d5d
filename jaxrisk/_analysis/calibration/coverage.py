"""Where true positions lie in their forecasts."""

import numpy as np

from jaxrisk._states.mixture import Mixture

_SAMPLES = 1000
# In metres. No recording is truer than this, and a forecast with a std of zero needs a density.
_LEAST_STD = 1e-3


def place_in_forecast(
    forecast: Mixture, steps: np.ndarray, true: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """[2, windows, steps] From true positions [windows, steps, 2] at some of the forecast's steps.

    The first is the forecast's mass at places that are likelier than the true one. For a forecast that comes true it is
    uniform from 0 to 1. The second is the log density at the true one.
    """
    modes = forecast.modes
    present = np.ones(modes.shape, bool) if modes.valid is None else np.asarray(modes.valid)
    mean = np.where(
        present[..., None],
        np.asarray(modes.mean, float)[..., :2] + np.asarray(modes._remainder)[..., :2],
        0,
    )
    cov = np.where(present[..., None, None], np.asarray(modes.position_cov, float), 0)[:, steps]
    mean, weights = (
        mean[:, steps] - true[:, :, None],
        (np.asarray(forecast.weights, float) * present)[:, steps],
    )
    slack = _LEAST_STD**2 + 1e-5 * np.trace(cov, axis1=-2, axis2=-1)
    factor = np.linalg.cholesky(cov + slack[..., None, None] * np.eye(2))
    x_std, slant, y_std = factor[..., 0, 0], factor[..., 1, 0], factor[..., 1, 1]

    # Each mode gets as many samples, which count by its weight. The true position, at the origin, comes first.
    a, b = rng.normal(size=(2, max(_SAMPLES // weights.shape[-1], 50)))
    drawn = (
        mean[..., :1] + x_std[..., None] * a,
        mean[..., 1:] + slant[..., None] * a + y_std[..., None] * b,
    )
    x, y = (
        np.pad(each.reshape(*true.shape[:2], 1, -1), ((0, 0), (0, 0), (0, 0), (1, 0)))
        for each in drawn
    )
    along = (x - mean[..., :1]) / x_std[..., None]
    across = (y - mean[..., 1:] - slant[..., None] * along) / y_std[..., None]
    with np.errstate(divide="ignore"):
        logs = np.log(weights / (2 * np.pi * x_std * y_std))[..., None] - (along**2 + across**2) / 2
    largest = np.maximum(logs.max(2), -1e300)
    with np.errstate(divide="ignore"):
        logs = largest + np.log(np.exp(logs - largest[:, :, None]).sum(2))
    is_less_likely = (logs[..., 1:] < logs[..., :1]).reshape(drawn[0].shape)
    return np.stack([1 - (weights * is_less_likely.mean(-1)).sum(-1), logs[..., 0]])

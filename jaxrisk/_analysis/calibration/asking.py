"""Any forecaster's output for recorded pasts, in one form."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrisk._forecasting.kinds import KINDS
from jaxrisk._forecasting.windows import Windows
from jaxrisk._states.mixture import Mixture
from jaxrisk._states.object import ObjectState

Forecaster = Callable[..., ObjectState | Mixture]


def _takes_kind(forecaster: Forecaster) -> bool:
    try:
        return "kind" in inspect.signature(forecaster).parameters
    except ValueError:
        return False


def _as_mixture(forecast: Any, shape: tuple[int, int]) -> Mixture:
    expected = f"the forecaster must return an ObjectState or a Mixture with shape {list(shape)}"
    if not isinstance(forecast, ObjectState | Mixture):
        raise ValueError(f"{expected}, not {type(forecast).__name__}")
    if forecast.shape != shape:
        raise ValueError(f"{expected}, not shape {list(forecast.shape)}")
    if isinstance(forecast, ObjectState):
        return Mixture(forecast[..., None], [1.0])
    return forecast


def _require_finite(forecast: Mixture) -> None:
    modes = forecast.modes
    is_sound = np.asarray(modes._is_well_formed()) & np.isfinite(forecast.weights)
    if modes.valid is not None:
        is_sound = is_sound | ~np.asarray(modes.valid)
    if not is_sound.all():
        raise ValueError("the forecaster returned a state that is not finite")


def ask(forecaster: Forecaster, windows: Windows, dt: float, times: np.ndarray) -> Mixture:
    """[windows, steps] In the recording's own frame, which a forecaster with a map needs."""
    history = windows.in_place(windows.past)
    if _takes_kind(forecaster):
        answer = forecaster(history, dt, times, kind=np.array(KINDS)[windows.kind])
    else:
        answer = forecaster(history, dt, times)
    forecast = _as_mixture(answer, (len(history), len(times)))
    _require_finite(forecast)
    return forecast

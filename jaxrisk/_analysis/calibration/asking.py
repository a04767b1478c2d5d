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


def ask(forecaster: Forecaster, windows: Windows, dt: float, times: np.ndarray) -> Mixture:
    """[windows, steps] In the recording's own frame, which a forecaster with a map needs."""
    named: dict[str, Any] = (
        {"kind": np.array(KINDS)[windows.kind]} if _takes_kind(forecaster) else {}
    )
    found = forecaster(windows.in_place(windows.past), dt, times, **named)
    wanted = len(windows.past), len(times)
    if not isinstance(found, ObjectState | Mixture) or found.shape != wanted:
        got = (
            f"shape {list(found.shape)}"
            if isinstance(found, ObjectState | Mixture)
            else type(found).__name__
        )
        raise ValueError(
            f"the forecaster must return an ObjectState or a Mixture with shape {list(wanted)}, not {got}"
        )
    found = Mixture(found[..., None], [1.0]) if isinstance(found, ObjectState) else found
    is_well_formed = np.asarray(found.modes._is_well_formed()) & np.isfinite(found.weights)
    if not (
        is_well_formed | (found.modes.valid is not None and ~np.asarray(found.modes.valid))
    ).all():
        raise ValueError("the forecaster returned a state that is not finite")
    return found

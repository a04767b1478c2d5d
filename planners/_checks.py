"""Checks of the planner's settings."""

import numbers
from typing import Any

import numpy as np


def require_positive(**values: Any) -> None:
    for name, value in values.items():
        if not (isinstance(value, numbers.Real) and 0 < float(value) < np.inf):
            raise ValueError(f"{name} must be a positive number, not {value!r}")


def require_count(**values: Any) -> None:
    for name, value in values.items():
        if not (isinstance(value, numbers.Integral) and int(value) > 0):
            raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}")


def finite_array(name: str, value: Any, *shapes: tuple[int, ...]) -> np.ndarray:
    """A float64 copy, which must have one of the shapes if any is given."""
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers") from None
    if shapes and array.shape not in shapes:
        raise ValueError(
            f"{name} must have shape {' or '.join(str(list(shape)) for shape in shapes)}, not {list(array.shape)}"
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite")
    return array

"""Checks of the planner's settings."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

import jaxrisk
from jaxrisk._base.internals import is_traced


def require_positive(**values: Any) -> None:
    for name, value in values.items():
        if not (isinstance(value, numbers.Real) and 0 < float(value) < np.inf):
            raise ValueError(f"{name} must be a positive number, not {value!r}")


def require_count(**values: Any) -> None:
    for name, value in values.items():
        if not (isinstance(value, numbers.Integral) and int(value) > 0):
            raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}")


def require_instance(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be a {kind.__name__}, not {type(value).__name__}")


def require_one_vehicle(name: str, value: Any) -> None:
    if not isinstance(value, jaxrisk.Vehicle) or value.shape:
        raise ValueError(f"{name} must be a jaxrisk.Vehicle with one size")


def tuple_of(name: str, values: Any, kind: Any) -> tuple:
    """A tuple, since a generator would be empty the second time that it is read."""
    items = tuple(values) if isinstance(values, Iterable) else None
    if items is None or not all(isinstance(item, kind) for item in items):
        raise ValueError(f"{name} must be a list of {kind.__name__}")
    return items


def float_array(name: str, value: Any) -> np.ndarray:
    try:
        return np.array(value, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers") from None


def finite_array(name: str, value: Any, *shapes: tuple[int, ...]) -> np.ndarray:
    """A float64 copy, which must have one of the shapes if any is given."""
    array = float_array(name, value)
    if shapes and array.shape not in shapes:
        allowed = " or ".join(str(list(shape)) for shape in shapes)
        raise ValueError(f"{name} must have shape {allowed}, not {list(array.shape)}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite")
    return array


def refuse_traced(*values: Any) -> None:
    if is_traced(values):
        raise ValueError(
            "a plan and a problem are made from plain values, not under jit, vmap or grad: "
            "make planner.problem(...) outside, and inside call planner.solve on it, "
            "with any fields changed by dataclasses.replace"
        )

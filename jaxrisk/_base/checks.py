"""Checks of users' input, with errors that name the field.

Each rule is a function of NumPy or JAX arrays alike, so concrete input raises on what traced input turns into NaN.
"""

import functools
import itertools
import math
import numbers
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.arrays import Numeric, read, to_jax
from jaxrisk._base.barriers import barrier
from jaxrisk._base.internals import is_traced

# Covariances often pass through float32 on their way here, whatever type they arrive in.
_COVARIANCE_ROUNDING = 1e-5
_WEIGHT_ROUNDING = 1e-4
# Squares and products of anything larger would overflow float32.
_LARGEST = 1e15


class Rule(NamedTuple):
    demand: str
    holds: Callable[[Any], Any]


def _is_symmetric(cov: Any) -> Any:
    scale = abs(cov[..., 0, 0]) + abs(cov[..., 1, 1])
    return abs(cov[..., 0, 1] - cov[..., 1, 0]) <= _COVARIANCE_ROUNDING * scale


def _is_semidefinite(cov: Any) -> Any:
    slack = _COVARIANCE_ROUNDING * (cov[..., 0, 0] + cov[..., 1, 1])
    xx, yy = cov[..., 0, 0] + slack, cov[..., 1, 1] + slack
    return (xx >= 0) & (yy >= 0) & (cov[..., 0, 1] * cov[..., 1, 0] <= xx * yy)


def _with_slack(cov: Any) -> list[list[Any]]:
    """The entries of a covariance over x, y, heading and speed, made symmetric, with room for rounding."""
    rows = [
        [(cov[..., row, column] + cov[..., column, row]) / 2 for column in range(4)]
        for row in range(4)
    ]
    x, y, heading, speed = (abs(rows[index][index]) for index in range(4))
    for index, scale in enumerate((x + y, x + y, 10 * heading, 10 * speed)):
        rows[index][index] = (
            rows[index][index]
            + _COVARIANCE_ROUNDING * scale
            + 1e-8 * (x + y + heading + speed)
            + 1e-18
        )
    return rows


def _is_full_symmetric(cov: Any) -> Any:
    rows, verdict = _with_slack(cov), True
    for row, column in itertools.combinations(range(4), 2):
        scale = abs(rows[row][row]) ** 0.5 * abs(rows[column][column]) ** 0.5
        verdict = verdict & (abs(cov[..., row, column] - cov[..., column, row]) <= 1e-3 * scale)
    return verdict


def _is_full_semidefinite(cov: Any) -> Any:
    """Whether Gaussian elimination meets only positive pivots."""
    rows, verdict = _with_slack(cov), True
    while rows:
        (pivot, *top), *rest = rows
        verdict = verdict & (pivot > 0)
        rows = [
            [entry - first / pivot * above for entry, above in zip(row, top, strict=True)]
            for first, *row in rest
        ]
    return verdict


FINITE = Rule(f"be finite (not NaN, and below {_LARGEST:g})", lambda value: abs(value) < _LARGEST)
NON_NEGATIVE = Rule("not be negative", lambda value: value >= 0)
POSITIVE = Rule("be positive", lambda value: value > 0)
CORRELATION = Rule("lie between -1 and 1", lambda value: abs(value) <= 1)
SUMS_TO_ONE = Rule(
    "sum to 1 over the modes", lambda value: abs(value.sum(-1) - 1) <= _WEIGHT_ROUNDING
)
COVARIANCE = (
    Rule("be symmetric", _is_symmetric),
    Rule("be positive semidefinite", _is_semidefinite),
)
FULL_COVARIANCE = (
    Rule("be symmetric", _is_full_symmetric),
    Rule("be positive semidefinite", _is_full_semidefinite),
)


def require(name: str, array: Any, *rules: Rule, valid: Any = None) -> None:
    """Raise if a concrete array is not finite or breaks a rule where it is valid; `valid` spans its leading axes."""
    if is_traced(array, valid):
        return
    for rule in (FINITE, *rules):
        with np.errstate(all="ignore"):
            broken = ~np.asarray(rule.holds(array))
        if valid is not None:
            broken = broken & valid.reshape(valid.shape + (1,) * (broken.ndim - valid.ndim))
        if broken.any():
            index = tuple(np.argwhere(broken)[0].tolist())
            place = f" at index {list(index)}" if index else ""
            raise ValueError(f"{name} must {rule.demand}; got {array[index].tolist()}{place}")


def checked(name: str, value: Numeric, *rules: Rule) -> jax.Array:
    array = read(name, value)
    require(name, array, *rules)
    return to_jax(array)


def scalar(name: str, value: Numeric, *rules: Rule) -> jax.Array:
    array = checked(name, value, *rules)
    if array.ndim:
        raise ValueError(f"{name} must be one number, not an array of shape {list(array.shape)}")
    return array


def setting(name: str, value: Any, *rules: Rule) -> float:
    """A number that shapes the computation, and so cannot be traced."""
    if is_traced(value):
        raise ValueError(f"{name} must be a plain number, not a traced one")
    array = read(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be one number, not an array of shape {list(array.shape)}")
    require(name, array, *rules)
    return float(array)


def choice(name: str, value: Any, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")


def instance(name: str, value: Any, *kinds: type) -> None:
    if isinstance(value, type) and issubclass(value, kinds):
        raise ValueError(f"{name} must be an instance, not the class: write {value.__name__}(...)")
    if not isinstance(value, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise ValueError(f"{name} must be of type {wanted}, not {type(value).__name__}")


def passes(array: jax.Array, *rules: Rule, trailing: int = 0) -> jax.Array:
    """The traced twin of `require`: True for each entry of the leading axes that keeps every rule."""
    leading = array.shape[: array.ndim - trailing]
    verdict = jnp.ones(leading, bool)
    for rule in (FINITE, *rules):
        holds = rule.holds(array)
        holds = holds.reshape(*leading, math.prod(holds.shape[len(leading) :]))
        # Written out, a few entries join one loop; each reduction would be compiled by itself.
        entries = jnp.unstack(holds, axis=-1) if holds.shape[-1] <= 4 else [holds.all(-1)]
        verdict = functools.reduce(jnp.logical_and, entries, verdict)
    return verdict


def nan_unless(well_formed: Any, value: jax.Array) -> jax.Array:
    """Spoil a value and its gradient where `well_formed`, which spans the value's leading axes, is False."""
    factor = barrier(jnp.where(well_formed, 1, jnp.nan).astype(jnp.result_type(value)))
    return value * factor.reshape(factor.shape + (1,) * (value.ndim - factor.ndim))


def screened(name: str, array: Any, *rules: Rule, valid: Any) -> Any:
    """The array, with zeros where it is not `valid`. Elsewhere a broken rule raises, or gives NaN if traced."""
    require(name, array, *rules, valid=valid)
    trailing, xp = array.ndim - valid.ndim, jnp if is_traced(array, valid) else np
    array = xp.where(valid.reshape(valid.shape + (1,) * trailing), array, 0)
    return (
        array if xp is np else nan_unless(passes(array, *rules, trailing=trailing) | ~valid, array)
    )


def words(value: Any) -> list[str]:
    """Names, from a sequence or from one string with spaces or commas."""
    text = " ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    return text.replace(",", " ").split()


def common_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        found = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items())
        raise ValueError(f"leading axes do not broadcast: {found}") from None


def count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or not least <= int(value) <= (np.inf if most is None else most)
    ):
        limits = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number {limits}, not {value!r}")
    return int(value)

"""Checks of users' input, with errors that name the field.

Each rule is a function of NumPy or JAX arrays alike, so concrete input raises on what traced input
turns into NaN.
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

from jaxrisk._base.arrays import Numeric, array_library, read, to_jax, with_rank
from jaxrisk._base.barriers import barrier
from jaxrisk._base.internals import is_traced

# Covariances often pass through float32 on their way here, whatever type they arrive in.
_COVARIANCE_ROUNDING = 1e-5
# How far the two copies of a correlation may differ, in a covariance over a whole state.
_CORRELATION_ROUNDING = 1e-3
_WEIGHT_ROUNDING = 1e-4
# Squares and products of anything larger would overflow float32.
_LARGEST = 1e15
# Written out, so few entries join one loop. Each reduction would be compiled by itself.
_MOST_UNROLLED = 4


# Rules


class Rule(NamedTuple):
    demand: str  # what follows "must" in the error
    holds: Callable[[Any], Any]


def _is_symmetric(cov: Any) -> Any:
    scale = abs(cov[..., 0, 0]) + abs(cov[..., 1, 1])
    return abs(cov[..., 0, 1] - cov[..., 1, 0]) <= _COVARIANCE_ROUNDING * scale


def _is_semidefinite(cov: Any) -> Any:
    slack = _COVARIANCE_ROUNDING * (cov[..., 0, 0] + cov[..., 1, 1])
    xx = cov[..., 0, 0] + slack
    yy = cov[..., 1, 1] + slack
    return (xx >= 0) & (yy >= 0) & (cov[..., 0, 1] * cov[..., 1, 0] <= xx * yy)


def _with_slack(cov: Any) -> list[list[Any]]:
    """The rows of a covariance over x, y, heading and speed: symmetric, with room for rounding."""
    rows = [
        [(cov[..., row, column] + cov[..., column, row]) / 2 for column in range(4)]
        for row in range(4)
    ]
    x_variance = abs(rows[0][0])
    y_variance = abs(rows[1][1])
    heading_variance = abs(rows[2][2])
    speed_variance = abs(rows[3][3])
    position_variance = x_variance + y_variance
    trace = position_variance + heading_variance + speed_variance

    scales = (position_variance, position_variance, 10 * heading_variance, 10 * speed_variance)
    for index, scale in enumerate(scales):
        widened = rows[index][index] + _COVARIANCE_ROUNDING * scale
        # These let a variance of zero pass, and a covariance that is all zeros.
        rows[index][index] = widened + 1e-8 * trace + 1e-18
    return rows


def _is_full_symmetric(cov: Any) -> Any:
    rows = _with_slack(cov)
    verdict = True
    for row, column in itertools.combinations(range(4), 2):
        std_product = abs(rows[row][row]) ** 0.5 * abs(rows[column][column]) ** 0.5
        asymmetry = abs(cov[..., row, column] - cov[..., column, row])
        verdict = verdict & (asymmetry <= _CORRELATION_ROUNDING * std_product)
    return verdict


def _is_full_semidefinite(cov: Any) -> Any:
    """Whether Gaussian elimination meets only positive pivots."""
    rows = _with_slack(cov)
    verdict = True
    while rows:
        pivot, *pivot_row = rows[0]
        verdict = verdict & (pivot > 0)
        rows = [
            [entry - first / pivot * above for entry, above in zip(row, pivot_row, strict=True)]
            for first, *row in rows[1:]
        ]
    return verdict


def _sums_to_one(weights: Any) -> Any:
    return abs(weights.sum(-1) - 1) <= _WEIGHT_ROUNDING


FINITE = Rule(f"be finite (not NaN, and below {_LARGEST:g})", lambda value: abs(value) < _LARGEST)
NON_NEGATIVE = Rule("not be negative", lambda value: value >= 0)
POSITIVE = Rule("be positive", lambda value: value > 0)
CORRELATION = Rule("lie between -1 and 1", lambda value: abs(value) <= 1)
SUMS_TO_ONE = Rule("sum to 1 over the modes", _sums_to_one)
# For [..., 2, 2], over x and y.
COVARIANCE = (
    Rule("be symmetric", _is_symmetric),
    Rule("be positive semidefinite", _is_semidefinite),
)
# For [..., 4, 4], over x, y, heading and speed.
FULL_COVARIANCE = (
    Rule("be symmetric", _is_full_symmetric),
    Rule("be positive semidefinite", _is_full_semidefinite),
)


# Holding arrays to rules


def require(name: str, array: Any, *rules: Rule, valid: Any = None) -> None:
    """Raise if a concrete array is not finite or breaks a rule where it is valid.

    `valid` spans its leading axes.
    """
    if is_traced(array, valid):
        return
    for rule in (FINITE, *rules):
        with np.errstate(all="ignore"):
            broken = ~np.asarray(rule.holds(array))
        if valid is not None:
            broken = broken & with_rank(valid, broken.ndim)
        if broken.any():
            index = tuple(np.argwhere(broken)[0].tolist())
            place = f" at index {list(index)}" if index else ""
            raise ValueError(f"{name} must {rule.demand}; got {array[index].tolist()}{place}")


def passes(array: jax.Array, *rules: Rule, trailing: int = 0) -> jax.Array:
    """The traced twin of `require`: True for each entry of the leading axes that keeps every rule.

    The leading axes are all but the last `trailing`.
    """
    leading = array.shape[: array.ndim - trailing]
    verdict = jnp.ones(leading, bool)
    for rule in (FINITE, *rules):
        holds = rule.holds(array)
        width = math.prod(holds.shape[len(leading) :])
        holds = holds.reshape(*leading, width)
        entries = jnp.unstack(holds, axis=-1) if width <= _MOST_UNROLLED else [holds.all(-1)]
        verdict = functools.reduce(jnp.logical_and, entries, verdict)
    return verdict


def nan_unless(well_formed: Any, value: jax.Array) -> jax.Array:
    """Spoil a value and its gradient where `well_formed`, over its leading axes, is False."""
    factor = barrier(jnp.where(well_formed, 1, jnp.nan).astype(jnp.result_type(value)))
    return value * with_rank(factor, value.ndim)


def screened(name: str, array: Any, *rules: Rule, valid: Any) -> Any:
    """The array, with zeros where it is not `valid`.

    Elsewhere a broken rule raises, or gives NaN if the array or the mask is traced.
    """
    require(name, array, *rules, valid=valid)
    xp = array_library(array, valid)
    cleared = xp.where(with_rank(valid, array.ndim), array, 0)
    if xp is np:
        return cleared
    well_formed = passes(cleared, *rules, trailing=array.ndim - valid.ndim)
    return nan_unless(well_formed | ~valid, cleared)


# Reading numbers


def checked(name: str, value: Numeric, *rules: Rule) -> jax.Array:
    """The value as a JAX array. It is held to the rules unless it is traced."""
    array = read(name, value)
    require(name, array, *rules)
    return to_jax(array)


def _require_one_number(name: str, array: Any) -> None:
    if array.ndim:
        raise ValueError(f"{name} must be one number, not an array of shape {list(array.shape)}")


def scalar(name: str, value: Numeric, *rules: Rule) -> jax.Array:
    """One number, which may be traced."""
    array = checked(name, value, *rules)
    _require_one_number(name, array)
    return array


def setting(name: str, value: Any, *rules: Rule) -> float:
    """A number that shapes the computation, and so cannot be traced."""
    if is_traced(value):
        raise ValueError(f"{name} must be a plain number, not a traced one")
    array = read(name, value)
    _require_one_number(name, array)
    require(name, array, *rules)
    return float(array)


def count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """A whole number from `least` to `most`."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    upper_limit = np.inf if most is None else most
    if not is_whole or not least <= int(value) <= upper_limit:
        limits = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number {limits}, not {value!r}")
    return int(value)


# Names, types and shapes


def choice(name: str, value: Any, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")


def instance(name: str, value: Any, *kinds: type) -> None:
    if isinstance(value, type) and issubclass(value, kinds):
        raise ValueError(f"{name} must be an instance, not the class: write {value.__name__}(...)")
    if not isinstance(value, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise ValueError(f"{name} must be of type {wanted}, not {type(value).__name__}")


def words(value: Any) -> list[str]:
    """Names, from a sequence or from one string with spaces or commas."""
    text = " ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    return text.replace(",", " ").split()


def common_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """What the shapes broadcast to. An error calls each by its keyword."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listing = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items())
        raise ValueError(f"leading axes do not broadcast: {listing}") from None


def common_shape_with_mask(valid: Any, /, **shapes: tuple[int, ...]) -> tuple[int, ...]:
    """As `common_shape`, with the shape of `valid` too, unless that is None."""
    if valid is None:
        return common_shape(**shapes)
    return common_shape(**shapes, valid=valid.shape)

"""What input in 16 bits or fewer has lost before it arrives."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, array_library, read
from jaxrisk._base.foreign import columns_of, typed_parts

# A position's steps must be at most this many metres, or this share of its std.
_FINE_STEP = 1 / 32
_FINE_SHARE = 1 / 4


def _is_short_float(dtype: np.dtype) -> bool:
    return jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4


def short_epsilon(value: Numeric) -> float:
    """The relative step of the coarsest type in a value, or 0 if all are at least float32."""
    dtypes = {part.dtype for part in typed_parts(value)}
    epsilons = [float(jnp.finfo(dtype).eps) for dtype in dtypes if _is_short_float(dtype)]
    return max(epsilons, default=0.0)


def _position_epsilon(value: Numeric, columns: Sequence[int]) -> float:
    """As `short_epsilon`, for some columns alone."""
    epsilon = short_epsilon(value)
    if not epsilon:
        return 0.0
    if frame_columns := columns_of(value):
        return short_epsilon([frame_columns[index] for index in columns])
    if not isinstance(value, list | tuple):
        return epsilon
    holds_rows = isinstance(value[0], list | tuple) or getattr(value[0], "ndim", 0) > 0
    if holds_rows:
        return max(_position_epsilon(row, columns) for row in value)
    return short_epsilon([value[index] for index in columns])


def _allowed_squared_steps(cov: Any, xp: Any) -> Any:
    """The squares of the coarsest steps that x and y may have, which broadcast to [..., 2]."""
    if cov is None:
        return _FINE_STEP**2
    variances = xp.stack([cov[..., 0, 0], cov[..., 1, 1]], -1)
    # Each is taken given the other coordinate, since a thin, slanted ellipse is wide along both.
    explained = cov[..., 0, 1:] ** 2 / xp.maximum(variances[..., ::-1], 1e-30)
    return xp.maximum(_FINE_STEP**2, _FINE_SHARE**2 * (variances - explained))


def fine_positions(
    name: str, given: Numeric, array: Any, cov: Any, valid: Any, columns: Sequence[int] = (0, 1)
) -> Any:
    """The array, unless rounding has moved its x and y too far: that raises, or is NaN if traced.

    Args:
        name: What an error calls it.
        given: The input as it came, in its own type.
        array: What was read from it, with x and y first on its last axis.
        cov: Their covariance [..., 2, 2], or None if they are known.
        valid: A mask [...], or None.
        columns: Where `given` has x and y.
    """
    epsilon = _position_epsilon(given, columns)
    if not epsilon:
        return array
    xp = array_library(array, cov, valid)
    with np.errstate(all="ignore"):
        allowed = _allowed_squared_steps(cov, xp)
        exponents = xp.floor(xp.log2(abs(array[..., :2])))
        steps = epsilon * 2**exponents
        is_fine = (steps**2 <= allowed).all(-1)

    if xp is jnp:
        well_formed = is_fine if valid is None else is_fine | ~valid
        return checks.nan_unless(well_formed, jnp.asarray(array))
    coarse_from = 2 * _FINE_STEP / epsilon
    demand = (
        f"not come in a type as coarse as bfloat16 or float16, whose steps from {coarse_from:g} m "
        "on must be within a quarter of the position's std: compute the positions in float32, as a "
        "later cast cannot help"
    )
    checks.require(name, array, checks.Rule(demand, lambda _: is_fine), valid=valid)
    return array


def read_weights(name: str, value: Numeric, trailing: tuple[int, ...] = ()) -> Any:
    """Weights [..., modes], rescaled where only their type's rounding keeps their sum from 1."""
    weights = read(name, value, trailing)
    if not weights.ndim:
        return weights
    epsilon = short_epsilon(value)
    if not epsilon:
        return weights
    xp = array_library(weights)
    total = xp.nansum(weights, -1, keepdims=True)
    return weights / xp.where(abs(total - 1) <= epsilon, total, 1)

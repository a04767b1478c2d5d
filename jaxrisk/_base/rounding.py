"""What input in 16 bits or fewer has lost before it arrives."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, read
from jaxrisk._base.foreign import columns_of, typed_parts
from jaxrisk._base.internals import is_traced

# A position's steps must be at most this many metres, or this share of its std.
_FINE_STEP, _FINE_SHARE = 1 / 32, 1 / 4


def short_epsilon(value: Numeric) -> float:
    """The relative step of the coarsest type in a value, or 0 if all are at least float32."""
    types = {part.dtype for part in typed_parts(value)}
    short = (each for each in types if jnp.issubdtype(each, jnp.floating) and each.itemsize < 4)
    return max((float(jnp.finfo(each).eps) for each in short), default=0.0)


def _position_epsilon(value: Numeric, columns: Sequence[int]) -> float:
    """As `short_epsilon`, for some columns alone."""
    if not (epsilon := short_epsilon(value)):
        return 0.0
    if frame := columns_of(value):
        return short_epsilon([frame[index] for index in columns])
    if isinstance(value, list | tuple):
        row_axes = getattr(value[0], "ndim", 0)
        if row_axes or isinstance(value[0], list | tuple):
            return max(_position_epsilon(row, columns) for row in value)
        return short_epsilon([value[index] for index in columns])
    return epsilon


def fine_positions(
    name: str, given: Numeric, array: Any, cov: Any, valid: Any, columns: Sequence[int] = (0, 1)
) -> Any:
    """`array` [..., columns], which was read from `given`, unless rounding has moved its x and y too far.

    `cov` [..., 2, 2] is their covariance, or None if they are known. `columns` says where `given` has them.
    """
    if not (epsilon := _position_epsilon(given, columns)):
        return array
    xp: Any = jnp if is_traced(array, cov, valid) else np
    allowed = _FINE_STEP**2
    with np.errstate(all="ignore"):
        if cov is not None:
            # Each variance given the other coordinate, since a thin, slanted ellipse is wide along both axes.
            own = xp.stack([cov[..., 0, 0], cov[..., 1, 1]], -1)
            narrow = own - cov[..., 0, 1:] ** 2 / xp.maximum(own[..., ::-1], 1e-30)
            allowed = xp.maximum(allowed, _FINE_SHARE**2 * narrow)
        fine = ((epsilon * 2 ** xp.floor(xp.log2(abs(array[..., :2])))) ** 2 <= allowed).all(-1)
    if xp is jnp:
        return checks.nan_unless(fine if valid is None else fine | ~valid, jnp.asarray(array))
    demand = (
        f"not come in a type as coarse as bfloat16 or float16, whose steps from {2 * _FINE_STEP / epsilon:g} m on "
        "must be within a quarter of the position's std: compute the positions in float32, as a later cast cannot help"
    )
    checks.require(name, array, checks.Rule(demand, lambda _: fine), valid=valid)
    return array


def read_weights(name: str, value: Numeric, trailing: tuple[int, ...] = ()) -> Any:
    """Weights [..., modes], rescaled where only their type's rounding keeps them from summing to 1."""
    weights = read(name, value, trailing)
    if not weights.ndim or not (epsilon := short_epsilon(value)):
        return weights
    xp: Any = jnp if is_traced(weights) else np
    total = xp.nansum(weights, -1, keepdims=True)
    return weights / xp.where(abs(total - 1) <= epsilon, total, 1)

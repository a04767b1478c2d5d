"""Turning users' input into arrays, and arrays back into text.

Concrete input stays in NumPy until it has been checked, so that it keeps its precision and a check
can raise. Code that serves both concrete and traced input calls its array library `xp`.
"""

from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.foreign import plain, typed_parts
from jaxrisk._base.internals import is_traced

# Arrays, numbers and nested lists of them, traced or not.
Numeric: TypeAlias = Any
# Any nesting of tuples, lists and registered classes with arrays as its leaves. Python has no type
# for that.
PyTree: TypeAlias = Any
Tree = TypeVar("Tree")
# A JAX array, or a plain number that broadcasts with one.
Real: TypeAlias = jax.Array | float

# From here on float32 steps are 2 mm or more, which is no longer small against a tracker's error.
FLOAT32_REACH = 16384.0
_MOST_NUMBERS_SHOWN = 9


def float_type() -> np.dtype:
    """float64 if JAX has it enabled, and float32 otherwise."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def array_library(*values: PyTree) -> Any:
    """`jax.numpy` if any of the values is traced, and NumPy otherwise."""
    return jnp if is_traced(*values) else np


def _hides_rounded_coordinates(value: Numeric) -> bool:
    """Whether a list or a frame holds a float32 number that is too large for that type.

    NumPy widens it to the type of its neighbours, after which its rounding cannot be seen.
    """
    if isinstance(value, np.ndarray | jax.Array):
        return False
    return any(
        part.dtype == np.float32 and (abs(np.asarray(part)) >= FLOAT32_REACH).any()
        for part in typed_parts(value)
    )


def _as_array(value: Numeric) -> Any:
    if is_traced(value):
        return jnp.asarray(plain(value))
    if np.ma.isMaskedArray(value):
        return np.ma.filled(value.astype(float), np.nan)
    if isinstance(value, np.ndarray | jax.Array):
        return np.asarray(value)
    return np.asarray(plain(value))


def read(name: str, value: Numeric, trailing: tuple[int, ...] = ()) -> Any:
    """Give concrete input as NumPy, in the precision it came in, and traced input as a JAX array.

    Its shape must end in `trailing`. `name` is what an error calls it.
    """
    try:
        array = _as_array(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers with a regular shape") from error
    if not (jnp.issubdtype(array.dtype, jnp.floating) or jnp.issubdtype(array.dtype, jnp.integer)):
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    if trailing and array.shape[-len(trailing) :] != trailing:
        sizes = ", ".join(map(str, trailing))
        raise ValueError(f"{name} must have shape [..., {sizes}], not {list(array.shape)}")

    if is_traced(array):
        return array.astype(float_type())
    if float_type() == np.float32 and _hides_rounded_coordinates(value):
        return array.astype(np.float32)
    return array if array.dtype in (np.float32, np.float64) else array.astype(np.float64)


def read_mask(valid: Numeric | None) -> Any:
    """As `read`, for booleans. None stays None."""
    if valid is None:
        return None
    if np.ma.is_masked(valid):
        raise ValueError("valid must have no masked entries: fill them with True or False")
    mask = jnp.asarray(valid) if is_traced(valid) else np.asarray(plain(valid))
    if mask.dtype != bool:
        raise ValueError(f"valid must hold booleans, not {mask.dtype}")
    return mask


def to_jax(array: Any) -> jax.Array:
    """A JAX array of booleans or of `float_type`. A traced one is left as it is."""
    if is_traced(array):
        return array
    dtype = bool if array.dtype == bool else float_type()
    # The copy keeps the result immutable: on the CPU, JAX may share memory with a NumPy array.
    return jax.device_put(np.array(array, dtype=dtype))


def broadcast(array: Any, shape: tuple[int, ...]) -> Any:
    """Broadcast, keeping a concrete array concrete even while a function is being traced."""
    return array_library(array).broadcast_to(array, shape)


def with_rank(array: Any, rank: int) -> Any:
    """With axes of size 1 appended, so that it broadcasts along another array's leading axes."""
    return array.reshape(array.shape + (1,) * (rank - array.ndim))


def brief(value: Any) -> str:
    """A value for a repr: its numbers when they are few, otherwise its shape."""
    if not isinstance(value, jax.Array | np.ndarray):
        return repr(value)
    if is_traced(value) or value.size > _MOST_NUMBERS_SHOWN:
        shape = "×".join(map(str, value.shape))
        return f"<{shape or 'traced'}>"
    formatter: Any = {"float_kind": "{:.6g}".format}
    text = np.array2string(np.asarray(value), separator=", ", formatter=formatter)
    return text.replace("\n", "")

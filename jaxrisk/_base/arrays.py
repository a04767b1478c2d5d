"""Turning users' input into arrays, and arrays back into text."""

from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.foreign import plain, typed_parts
from jaxrisk._base.internals import is_traced

# Arrays, numbers and nested lists of them, traced or not.
Numeric: TypeAlias = Any
# Any nesting of tuples, lists and registered classes with arrays as its leaves. Python has no type for that.
PyTree: TypeAlias = Any
Tree = TypeVar("Tree")
# A JAX array, or a plain number that broadcasts with one.
Real: TypeAlias = jax.Array | float

# From here on float32 steps are 2 mm or more, which is no longer small against a tracker's error.
FLOAT32_REACH = 16384.0


def float_type() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def _hides_rounded_coordinates(value: Numeric) -> bool:
    """NumPy widens a float32 number that shares a list or a frame, after which its rounding cannot be seen."""
    return not isinstance(value, np.ndarray | jax.Array) and any(
        part.dtype == np.float32 and (abs(np.asarray(part)) >= FLOAT32_REACH).any()
        for part in typed_parts(value)
    )


def read(name: str, value: Numeric, trailing: tuple[int, ...] = ()) -> Any:
    """Give concrete input as NumPy, in the precision it came in, and traced input as a JAX array."""
    array: Any
    try:
        if isinstance(value, np.ndarray | jax.Array) and not is_traced(value):
            array = (
                np.ma.filled(value.astype(float), np.nan)
                if np.ma.isMaskedArray(value)
                else np.asarray(value)
            )
        else:
            array = (jnp if is_traced(value) else np).asarray(plain(value))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers with a regular shape") from error
    if not (jnp.issubdtype(array.dtype, jnp.floating) or jnp.issubdtype(array.dtype, jnp.integer)):
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    if trailing and array.shape[-len(trailing) :] != trailing:
        raise ValueError(
            f"{name} must have shape [..., {', '.join(map(str, trailing))}], not {list(array.shape)}"
        )
    if is_traced(array):
        return array.astype(float_type())
    if float_type() == np.float32 and _hides_rounded_coordinates(value):
        return array.astype(np.float32)
    return array if array.dtype in (np.float32, np.float64) else array.astype(np.float64)


def read_mask(valid: Numeric | None) -> Any:
    if valid is None:
        return None
    if np.ma.is_masked(valid):
        raise ValueError("valid must have no masked entries: fill them with True or False")
    mask = jnp.asarray(valid) if is_traced(valid) else np.asarray(plain(valid))
    if mask.dtype != bool:
        raise ValueError(f"valid must hold booleans, not {mask.dtype}")
    return mask


def to_jax(array: Any) -> jax.Array:
    if is_traced(array):
        return array
    # The copy keeps the result immutable: on the CPU, JAX may share memory with a NumPy array.
    return jax.device_put(np.array(array, dtype=bool if array.dtype == bool else float_type()))


def broadcast(array: Any, shape: tuple[int, ...]) -> Any:
    """Broadcast, keeping a concrete array concrete even while a function is being traced."""
    return (jnp if is_traced(array) else np).broadcast_to(array, shape)


def brief(value: Any) -> str:
    """A value for a repr: its numbers when they are few, otherwise its shape."""
    if not isinstance(value, jax.Array | np.ndarray):
        return repr(value)
    if is_traced(value) or value.size > 9:
        return f"<{'×'.join(map(str, value.shape)) or 'traced'}>"
    text = np.array2string(
        np.asarray(value), separator=", ", formatter={"float_kind": "{:.6g}".format}
    )
    return text.replace("\n", "")

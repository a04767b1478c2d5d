"""Other libraries' tensors and data frames, known by what they can do, so that none of them is imported."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def columns_of(value: Any) -> list[np.ndarray] | None:
    """A data frame's columns, each in its own type, or None for anything else."""
    if not hasattr(value, "columns"):
        return None
    if hasattr(value, "items"):
        return [np.asarray(column) for _, column in value.items()]
    return [np.asarray(value[name]) for name in getattr(value, "column_names", value.columns)]


def _plain_leaf(value: Any) -> Any:
    if hasattr(value, "detach"):
        tensor = value.detach().cpu()
        # NumPy has no bfloat16 of its own for the tensor to turn into.
        if str(tensor.dtype).endswith("bfloat16"):
            return tensor.float().numpy().astype(jnp.bfloat16)
        return tensor.numpy()
    if columns := columns_of(value):
        return np.stack(columns, -1)
    return np.asarray(value) if hasattr(value, "to_numpy") else value


def plain(value: Any) -> Any:
    """The value, with NumPy arrays for its tensors and frames. A tensor's own gradient is left behind."""
    return (
        jax.tree.map(_plain_leaf, value) if isinstance(value, list | tuple) else _plain_leaf(value)
    )


def typed_parts(value: Any) -> list[Any]:
    """The arrays that a value is made of, before joining them hides their types."""
    leaves = jax.tree.leaves(value) if isinstance(value, list | tuple) else [value]
    leaves = [leaf for leaf in leaves if not isinstance(leaf, float | int)]
    parts = [part for leaf in leaves for part in columns_of(leaf) or [_plain_leaf(leaf)]]
    return [part for part in parts if hasattr(part, "dtype")]


def rows_of(value: Any, start: int, size: int) -> Any:
    """Rows by position, with the last repeated to make up `size`. They keep their types, for the checks to see."""
    part = getattr(value, "iloc", value)[start : start + size]
    if hasattr(part, "detach"):
        part = _plain_leaf(part)
    if len(part) == size:
        return part
    index = np.minimum(np.arange(size), len(part) - 1)
    return (
        [part[each] for each in index]
        if isinstance(part, list | tuple)
        else getattr(part, "iloc", part)[index]
    )

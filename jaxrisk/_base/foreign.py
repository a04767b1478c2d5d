"""Other libraries' tensors and data frames.

They are known by what they can do, so that none of those libraries is imported.
"""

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
    names = getattr(value, "column_names", value.columns)
    return [np.asarray(value[name]) for name in names]


def _is_tensor(value: Any) -> bool:
    return hasattr(value, "detach")


def _tensor_as_numpy(tensor: Any) -> np.ndarray:
    tensor = tensor.detach().cpu()
    # NumPy has no bfloat16 of its own for the tensor to turn into.
    if str(tensor.dtype).endswith("bfloat16"):
        return tensor.float().numpy().astype(jnp.bfloat16)
    return tensor.numpy()


def _plain_leaf(value: Any) -> Any:
    if _is_tensor(value):
        return _tensor_as_numpy(value)
    if columns := columns_of(value):
        return np.stack(columns, -1)
    return np.asarray(value) if hasattr(value, "to_numpy") else value


def plain(value: Any) -> Any:
    """The value, with NumPy arrays for its tensors and frames. A tensor's gradient stays behind."""
    if isinstance(value, list | tuple):
        return jax.tree.map(_plain_leaf, value)
    return _plain_leaf(value)


def typed_parts(value: Any) -> list[Any]:
    """The arrays that a value is made of, before joining them hides their types."""
    leaves = jax.tree.leaves(value) if isinstance(value, list | tuple) else [value]
    parts: list[Any] = []
    for leaf in leaves:
        if not isinstance(leaf, float | int):
            parts += columns_of(leaf) or [_plain_leaf(leaf)]
    return [part for part in parts if hasattr(part, "dtype")]


def _by_position(value: Any) -> Any:
    """What to index for rows by position. pandas would otherwise take an index for a label."""
    return getattr(value, "iloc", value)


def rows_of(value: Any, start: int, size: int) -> Any:
    """Rows by position, with the last repeated to make up `size`.

    They keep their types, for the checks to see.
    """
    rows = _by_position(value)[start : start + size]
    if _is_tensor(rows):
        rows = _tensor_as_numpy(rows)
    if len(rows) == size:
        return rows
    positions = np.minimum(np.arange(size), len(rows) - 1)
    if isinstance(rows, list | tuple):
        return [rows[position] for position in positions]
    return _by_position(rows)[positions]

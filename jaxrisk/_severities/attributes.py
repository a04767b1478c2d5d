"""Makes a pytree of a user's class: attributes that hold numbers are leaves, the rest static."""

import dataclasses
import functools
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

# An instance that JAX has rebuilt may hold placeholders, so it notes here which are its leaves.
_LEAF_NAMES = "_leaf_names"


def register_attributes(cls: type, always_static: tuple[str, ...]) -> None:
    """The attributes named in `always_static`, and those annotated `int`, are never leaves."""
    jax.tree_util.register_pytree_with_keys(
        cls, functools.partial(_flatten, always_static), functools.partial(_unflatten, cls)
    )


def _flatten(always_static: tuple[str, ...], instance: object) -> tuple[list[Any], Any]:
    attributes = _attributes(instance)
    leaf_names = attributes.pop(_LEAF_NAMES, None)
    if leaf_names is None:
        static_names = {*always_static, *_annotated_int(type(instance))}
        leaf_names = tuple(
            name
            for name, value in attributes.items()
            if name not in static_names and _holds_numbers(value)
        )
        for name in leaf_names:
            # JAX cannot differentiate in a whole number.
            if isinstance(attributes[name], int):
                attributes[name] = float(attributes[name])

    leaves = [(jax.tree_util.GetAttrKey(name), attributes.pop(name)) for name in leaf_names]
    static_items = tuple(attributes.items())
    return leaves, (leaf_names, static_items)


def _unflatten(cls: type, structure: Any, leaves: Iterable[Any]) -> Any:
    leaf_names, static_items = structure
    items = [*zip(leaf_names, leaves, strict=True), *static_items, (_LEAF_NAMES, leaf_names)]
    # The class's own constructor may check its values, and its instances may be frozen.
    instance: object = object.__new__(cls)
    for name, value in items:
        object.__setattr__(instance, name, value)
    return instance


def _attributes(instance: object) -> dict[str, Any]:
    """A dataclass's fields, which `vars` may lack, and whatever else is set on the instance."""
    fields: Any = dataclasses.fields(instance) if dataclasses.is_dataclass(instance) else ()
    return {field.name: getattr(instance, field.name) for field in fields} | vars(instance)


def _annotated_int(cls: type) -> set[str]:
    return {
        name
        for base in cls.__mro__
        for name, annotation in getattr(base, "__annotations__", {}).items()
        if annotation in (int, "int")
    }


def _holds_numbers(value: Any) -> bool:
    if isinstance(value, jax.tree_util.Partial):
        return True
    return all(
        isinstance(leaf, numbers.Real | np.ndarray | jax.Array) and not isinstance(leaf, bool)
        for leaf in jax.tree.leaves(value)
    )

"""Immutable pytrees whose constructors may check their input."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field as part of the tree's structure, so that changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


def assign(instance: T, **fields: Any) -> T:
    """Set fields of a frozen instance that is still being made."""
    vars(instance).update(fields)
    return instance


def unchecked_replace(instance: T, **fields: Any) -> T:
    """Copy with some fields changed, without running the constructor."""
    return assign(object.__new__(type(instance)), **(vars(instance) | fields))


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass and register it with JAX.

    `register_dataclass` rebuilds through the constructor, so it serves only classes that have none of their own:
    checks must not see gradients or placeholders.
    """
    if "__init__" not in vars(cls):
        return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
    fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False)(cls))  # type: ignore[arg-type]
    fixed = tuple(field.name for field in fields if field.metadata.get("static"))
    leaves = tuple(field.name for field in fields if field.name not in fixed)

    def flatten(instance: T) -> tuple[list[Any], tuple[Any, ...]]:
        values = vars(instance)
        return [values[name] for name in leaves], tuple([values[name] for name in fixed])

    def flatten_with_keys(instance: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = flatten(instance)
        return list(zip(map(jax.tree_util.GetAttrKey, leaves), children, strict=True)), structure

    def unflatten(structure: tuple[Any, ...], children: Any) -> T:
        instance = object.__new__(cls)
        vars(instance).update(zip(leaves + fixed, (*children, *structure), strict=True))
        return instance

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def function_leaf(name: str, function: Any) -> jax.tree_util.Partial:
    """Wrap a user's function so that a pytree can hold it, with any bound arrays as leaves."""
    if not callable(function):
        raise ValueError(f"{name} must be a function, not {function!r}")
    return function if isinstance(function, jax.tree_util.Partial) else jax.tree_util.Partial(function)

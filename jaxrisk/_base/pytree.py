"""Immutable pytrees whose constructors may check their input."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self, TypeVar, dataclass_transform

import jax

T = TypeVar("T")
_ITSELF = property(lambda self: self)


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


@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class Replaceable:
    """For a dataclass that holds more than its constructor takes, which a `replace` would drop.

    `dataclasses.replace` reads each argument of the constructor off the instance. One of them here
    is the instance itself.
    """

    _original: dataclasses.InitVar[Any] = dataclasses.field(default=_ITSELF, kw_only=True)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        construct = vars(cls).get("__init__")
        if construct is None:
            return

        @functools.wraps(construct)
        def initialise(self: Any, *arguments: Any, _original: Any = None, **fields: Any) -> None:
            if _original is None:
                construct(self, *arguments, **fields)
            else:
                self._init_from(_original, functools.partial(construct, self), fields)

        cls.__init__ = initialise  # type: ignore[method-assign]

    def _init_from(self, original: Self, construct: Callable, fields: dict[str, Any]) -> None:
        """Call `construct` with the fields, and take over from the original what they leave out."""
        raise NotImplementedError


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass and register it with JAX.

    `register_dataclass` rebuilds through the constructor, so it serves only classes that have none
    of their own: checks must not see gradients or placeholders.
    """
    has_constructor = "__init__" in vars(cls)
    cls = dataclasses.dataclass(frozen=True, eq=False)(cls)
    if has_constructor:
        _register_past_constructor(cls)
    else:
        jax.tree_util.register_dataclass(cls)
    return cls


def _register_past_constructor(cls: type[Any]) -> None:
    """Register a dataclass so that JAX rebuilds it by setting its fields."""
    fields = dataclasses.fields(cls)
    static_names = tuple(field.name for field in fields if field.metadata.get("static"))
    child_names = tuple(field.name for field in fields if field.name not in static_names)

    def flatten(instance: Any) -> tuple[list[Any], tuple[Any, ...]]:
        values = vars(instance)
        children = [values[name] for name in child_names]
        static_values = tuple([values[name] for name in static_names])
        return children, static_values

    def flatten_with_keys(instance: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children, static_values = flatten(instance)
        keys = map(jax.tree_util.GetAttrKey, child_names)
        return list(zip(keys, children, strict=True)), static_values

    def unflatten(static_values: tuple[Any, ...], children: Any) -> Any:
        instance = object.__new__(cls)
        values = (*children, *static_values)
        vars(instance).update(zip(child_names + static_names, values, strict=True))
        return instance

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


def function_leaf(name: str, function: Any) -> jax.tree_util.Partial:
    """Wrap a user's function so that a pytree can hold it, with any bound arrays as leaves."""
    if not callable(function):
        raise ValueError(f"{name} must be a function, not {function!r}")
    if isinstance(function, jax.tree_util.Partial):
        return function
    return jax.tree_util.Partial(function)

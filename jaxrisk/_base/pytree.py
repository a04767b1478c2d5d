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
        if (construct := vars(cls).get("__init__")) is None:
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
    return (
        function if isinstance(function, jax.tree_util.Partial) else jax.tree_util.Partial(function)
    )

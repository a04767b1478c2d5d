"""What a program is known by, without tracing it.

A stale entry would be a silently wrong risk. So a key holds all that tracing and compiling read:
our source, the libraries, the processor, JAX's settings, and all that is static in the arguments.
What cannot be described in full, such as a user's own function, has no key.
"""

import enum
import functools
import hashlib
import importlib.metadata
import os
import sys
import types
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrisk._base.internals import machine_fingerprint, partial_function

_LIBRARIES = ("jax", "jaxlib", "numpy", "optax")
_PLAIN_TYPES = (types.NoneType, bool, int, float, str, bytes)
_CONTAINERS = (tuple, list, dict, types.NoneType)
# JAX's settings with these in their names have no say in a program.
_IDLE_SETTINGS = ("compilation_cache", "persistent_cache", "log")


class NoKeyError(Exception):
    """The program depends on something of the user's."""


class SourceChangedError(Exception):
    """What is on disk is not what was imported."""


class Package:
    """The source of one of ours, as it was when it was imported."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.folder = Path(sys.modules[name].__path__[0])
        self._as_imported = self._file_stamps()

    def _file_stamps(self) -> list[tuple[str, int, int, int]]:
        stamps = []
        for folder, _, names in os.walk(self.folder):
            for name in names:
                if name.endswith(".py"):
                    file = os.path.join(folder, name)
                    status = os.stat(file)
                    stamps.append((file, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
        return sorted(stamps)

    @functools.cached_property
    def _digest(self) -> str:
        whole = hashlib.sha256()
        for file, *_ in self._as_imported:
            whole.update(os.fsencode(os.path.relpath(file, self.folder)))
            whole.update(hashlib.sha256(Path(file).read_bytes()).digest())
        return whole.hexdigest()

    def digest(self) -> str:
        if not self._as_imported:
            raise SourceChangedError(f"the source of {self.name} is not on disk")
        digest = self._digest
        if self._file_stamps() != self._as_imported:
            raise SourceChangedError(f"the source of {self.name} has changed since it was imported")
        return digest


_package = functools.cache(Package)


def packages_of(function: Callable[..., Any]) -> tuple[Package, ...]:
    """Those whose code it may run. Call this while the function's module is being imported."""
    is_planners = function.__module__.partition(".")[0] == "planners"
    return tuple(map(_package, ["jaxrisk", "planners"] if is_planners else ["jaxrisk"]))


class _Describer:
    """Turns a value into nested tuples of text, or raises `NoKeyError`."""

    def __init__(self, packages: Sequence[Package]) -> None:
        self._packages = packages

    def __call__(self, value: Any) -> Any:
        kind = type(value)
        if kind in _PLAIN_TYPES or (isinstance(value, np.generic) and kind.__module__ == "numpy"):
            return kind.__name__, repr(value)
        if kind in (tuple, list):
            return kind.__name__, *map(self, value)
        if kind is dict:
            return "dict", *map(self, value.items())
        if isinstance(value, jax.tree_util.PyTreeDef):
            return self._tree(value)
        if isinstance(value, type):
            return self._class(value)
        if kind is types.FunctionType:
            return self._function(value)
        if kind is functools.partial:
            return "partial", self((value.func, value.args, value.keywords))
        return self._instance(value)

    def _tree(self, tree: Any) -> Any:
        node = tree.node_data()
        if node is None:
            return "leaf"
        kind, static_part = node
        children = [self._tree(child) for child in tree.children()]
        if kind is jax.tree_util.Partial:
            return "Partial", self(partial_function(static_part)), children
        name = kind.__name__ if kind in _CONTAINERS else self._class(kind)
        return name, self(static_part), children

    def _class(self, kind: type) -> Any:
        is_ours = any(kind.__module__.partition(".")[0] == each.name for each in self._packages)
        if (
            not is_ours
            or getattr(sys.modules[kind.__module__], kind.__qualname__, None) is not kind
        ):
            raise NoKeyError
        return kind.__module__, kind.__qualname__

    def _function(self, function: types.FunctionType) -> Any:
        """By its code's own file, since a user's wrapper may have taken over the name of ours."""
        code = function.__code__
        file = Path(code.co_filename)
        owners = [each for each in self._packages if file.is_relative_to(each.folder)]
        if not owners:
            raise NoKeyError
        place = str(file.relative_to(owners[0].folder)), code.co_qualname, *code.co_positions()
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        return owners[0].name, place, self((cells, function.__defaults__, function.__kwdefaults__))

    def _instance(self, value: Any) -> Any:
        name = self._class(type(value))
        if isinstance(value, enum.Enum):
            return name, value.name
        if isinstance(value, tuple):
            return name, self(tuple(value))
        has_only_attributes = all(
            "__slots__" not in vars(base) and base.__module__ != "builtins"
            for base in type(value).__mro__[:-1]
            if vars(base).get("__slots__") != ()
        )
        if not has_only_attributes or not hasattr(value, "__dict__"):
            raise NoKeyError
        return name, self(vars(value))


@functools.cache
def _versions() -> tuple[str, ...]:
    return sys.version, *map(importlib.metadata.version, _LIBRARIES)


def _surroundings() -> Any:
    settings = [
        (name, repr(value))
        for name, value in sorted(jax.config.values.items())
        if not any(f"_{idle}" in name for idle in _IDLE_SETTINGS)
    ]
    return _versions(), jax.__version__, machine_fingerprint(), os.getenv("XLA_FLAGS"), settings


def key_of(packages: Sequence[Package], static: Any, array_types: Sequence[Any]) -> str:
    """`static` is the function, and all that tracing and compiling it read beside the arrays."""
    described = _Describer(packages)(static)
    arrays = [(each.shape, str(each.dtype), each.weak_type) for each in array_types]
    sources = [package.digest() for package in packages]
    return hashlib.sha256(repr((sources, _surroundings(), described, arrays)).encode()).hexdigest()

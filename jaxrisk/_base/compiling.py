"""How our programs are traced and compiled, whatever the caller's settings."""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax

from jaxrisk._base.cache import keys
from jaxrisk._base.cache.programs import IN_USE, Store
from jaxrisk._base.internals import (
    at_top_level,
    compiled_afresh,
    is_traced,
    memoized_like_jit,
    with_options,
)
from jaxrisk._base.meshes import call_on_any_mesh

# XLA keeps to 256 bits unless it is told otherwise. A processor without wider vectors ignores this.
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
# A guess, since none was measured: chunks then have a million elements or so, which fills a GPU.
_WIDER_ON_ACCELERATORS = 32
_FOR_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")


def chunk_size(on_cpu: int) -> int:
    """How many items a loop takes at a time.

    A CPU wants them in its caches, and an accelerator wants few steps.
    """
    return on_cpu if jax.default_backend() == "cpu" else on_cpu * _WIDER_ON_ACCELERATORS


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """Allow implicit broadcasts and casts, which a caller may have forbidden.

    A derivative's rule is traced later than its function, so it needs this too.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes millions of objects that live on, which it would go through again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def are_on_default_device(arrays: Iterable[Any]) -> bool:
    default_device = {jax.local_devices()[0]}
    return all(each.devices() == default_device for each in arrays if isinstance(each, jax.Array))


def _suits_the_store(leaves: list[Any]) -> bool:
    """It holds plain programs for one device."""
    is_debugging = any(getattr(jax.config, name) for name in _FOR_DEBUGGING)
    is_special = (
        is_debugging
        or getattr(jax.config, "jax_default_device", None) is not None
        or not jax.sharding.get_abstract_mesh().empty
        or jax.process_count() > 1
    )
    return not is_special and not is_traced(leaves) and are_on_default_device(leaves)


@functools.cache
def _slots() -> Callable[..., list]:
    """From all that tells two programs apart, to a list that holds that one once it is at hand."""
    return memoized_like_jit(lambda *_: [])


class Program:
    """`jax.jit` with XLA's `options`, whose programs the cache keeps if it is on.

    Arguments are passed by position.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        options: Mapping[str, Any],
        static_argnums: tuple[int, ...] = (),
        **settings: Any,
    ) -> None:
        @functools.wraps(function)
        def traced(*arguments: Any) -> Any:
            if IN_USE.on_tracing:
                IN_USE.on_tracing()
            dynamic = self._dynamic(arguments)

            def with_static(*values: Any) -> Any:
                given = iter(values)
                places = range(len(arguments))
                return function(
                    *(arguments[at] if at in static_argnums else next(given) for at in places)
                )

            with _collector_paused():
                return call_on_any_mesh(with_static, *dynamic)

        self._function = function
        self._options = dict(options)
        self._settings = settings
        self._static_argnums = static_argnums
        self._packages = keys.packages_of(function)
        self._jit = functools.partial(jax.jit, traced, static_argnums=static_argnums, **settings)
        self._inner = self._jit()

    @functools.cached_property
    def _outermost(self) -> Any:
        return with_options(self._jit, self._options)

    def _dynamic(self, arguments: tuple) -> tuple:
        places = self._static_argnums
        return tuple(each for place, each in enumerate(arguments) if place not in places)

    def __call__(self, *arguments: Any) -> Any:
        if not at_top_level():
            return self._inner(*arguments)
        store = IN_USE.store
        if store is None:
            return self._outermost(*arguments)

        static = tuple(arguments[place] for place in self._static_argnums)
        dynamic = self._dynamic(arguments)
        leaves, tree = jax.tree.flatten(dynamic)
        if not _suits_the_store(leaves):
            return self._outermost(*arguments)
        array_types = tuple(map(jax.typeof, leaves))
        try:
            slots = _slots()
        except (ImportError, TypeError) as error:
            store.say_once(f"only JAX's own cache is in use: {error}")
            return self._outermost(*arguments)
        slot = slots(self, store.folder, static, tree, array_types)
        if not slot:
            key = self._key(store, (static, tree), array_types)
            slot.append(key and self._loaded_or_compiled(store, key, arguments, dynamic))
        return slot[0](*dynamic) if slot[0] else self._outermost(*arguments)

    def _key(self, store: Store, static: Any, array_types: tuple) -> str | None:
        own = self._function, self._options, self._static_argnums, self._settings
        try:
            return keys.key_of(self._packages, (own, static), array_types)
        except keys.NoKeyError:
            return None
        except Exception as error:
            store.say_once(f"only JAX's own cache is in use: {error}")
            return None

    def _loaded_or_compiled(
        self, store: Store, key: str, arguments: tuple, dynamic: tuple
    ) -> jax.stages.Compiled:
        program = store.load(key, dynamic)
        if program is None:
            program = compiled_afresh(self._inner.lower(*arguments), self._options)
            store.save(key, program)
        return program


def wide_jit(
    function: Callable[..., Any], static_argnums: Any = (), **settings: Any
) -> Callable[..., Any]:
    """A `Program` with the processor's widest vectors."""
    places = static_argnums if isinstance(static_argnums, tuple) else (static_argnums,)
    return usual_promotion()(Program(function, _WIDE_VECTORS, places, **settings))

"""Running a small compiled function as one CPU kernel.

XLA otherwise hands its hundred tiny kernels to a thread pool, and waking the threads takes longer than the work.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

# The request is an attribute that XLA does not document, so it is made only where it has been tried.
_TRIED = (0, 10) <= jax.__version_info__[:2] <= (0, 12)
_refused: set[Any] = set()


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _as_one_kernel(function: Callable[..., Any], setting: Any, structure: Any, *leaves: jax.Array) -> Any:
    (first, *others), result_structure = jax.tree.flatten(function(setting, *jax.tree.unflatten(structure, leaves)))
    tagged = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(result_structure, [tagged, *others])


def call_small(function: Callable[..., Any], setting: Any, *arguments: Any) -> Any:
    """Call a jitted function whose first argument is static."""
    leaves, structure = jax.tree.flatten(arguments)
    concrete = not any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, leaves)))
    if _TRIED and concrete and function not in _refused and jax.default_backend() == "cpu":
        try:
            return _as_one_kernel(function, setting, structure, *leaves)
        except jax.errors.JaxRuntimeError:
            _refused.add(function)
    return function(setting, *arguments)

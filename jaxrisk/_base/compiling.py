"""`jax.jit` with the processor's widest vectors, for calls that are not part of a larger program."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

# XLA keeps to 256 bits unless it is told otherwise. A processor without wider vectors ignores this.
_WIDE_VECTORS: Any = {"xla_cpu_prefer_vector_width": 512}

with jax.ensure_compile_time_eval():
    _TOP_LEVEL = get_opaque_trace_state()


@functools.cache
def _knows_wide_vectors() -> bool:
    """XLA's options come and go between versions."""
    try:
        jax.jit(lambda value: value).lower(np.float32(0)).compile(_WIDE_VECTORS)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def wide_jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """JAX takes compiler options only for the outermost `jit`, so a call inside another goes without."""
    plain, wide = jax.jit(function, **settings), jax.jit(function, compiler_options=_WIDE_VECTORS, **settings)

    def call(*arguments: Any) -> Any:
        return (wide if get_opaque_trace_state() == _TOP_LEVEL and _knows_wide_vectors() else plain)(*arguments)

    return call

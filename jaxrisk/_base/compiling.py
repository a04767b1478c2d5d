"""How our programs are traced and compiled, whatever the caller's settings."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

# XLA keeps to 256 bits unless it is told otherwise. A processor without wider vectors ignores this.
_WIDE_VECTORS: Any = {"xla_cpu_prefer_vector_width": 512}

with jax.ensure_compile_time_eval():
    _TOP_LEVEL = get_opaque_trace_state()


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """A caller may forbid implicit broadcasts and casts. A derivative's rule is traced later, so it needs this too."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@functools.cache
def _knows_wide_vectors() -> bool:
    """XLA's options come and go between versions."""
    try:
        jax.jit(lambda value: value).lower(np.float32(0)).compile(_WIDE_VECTORS)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def wide_jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """`jax.jit` with the processor's widest vectors. JAX takes that option only for the outermost `jit`."""
    plain, wide = jax.jit(function, **settings), jax.jit(function, compiler_options=_WIDE_VECTORS, **settings)

    @usual_promotion()
    def call(*arguments: Any) -> Any:
        return (wide if get_opaque_trace_state() == _TOP_LEVEL and _knows_wide_vectors() else plain)(*arguments)

    return call

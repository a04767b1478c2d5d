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
# A guess, since none was measured: chunks then have a million elements or so, which fills a GPU.
_WIDER_ON_ACCELERATORS = 32

with jax.ensure_compile_time_eval():
    _TOP_LEVEL = get_opaque_trace_state()


def at_top_level() -> bool:
    """Whether no transformation of JAX's is under way."""
    return get_opaque_trace_state() == _TOP_LEVEL


def chunk_size(on_cpu: int) -> int:
    """How many items a loop takes at a time. A CPU wants them in its caches, and an accelerator wants few steps."""
    return on_cpu if jax.default_backend() == "cpu" else on_cpu * _WIDER_ON_ACCELERATORS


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
    plain, wide = (
        jax.jit(function, **settings),
        jax.jit(function, compiler_options=_WIDE_VECTORS, **settings),
    )

    @usual_promotion()
    def call(*arguments: Any) -> Any:
        return (wide if at_top_level() and _knows_wide_vectors() else plain)(*arguments)

    return call

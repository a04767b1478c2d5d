"""How our programs are traced and compiled, whatever the caller's settings."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxrisk._base.internals import jit_with_options

# XLA keeps to 256 bits unless it is told otherwise. A processor without wider vectors ignores this.
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
# A guess, since none was measured: chunks then have a million elements or so, which fills a GPU.
_WIDER_ON_ACCELERATORS = 32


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


def wide_jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """`jax.jit` with the processor's widest vectors, where it is the outermost one."""
    return usual_promotion()(jit_with_options(function, _WIDE_VECTORS, **settings))

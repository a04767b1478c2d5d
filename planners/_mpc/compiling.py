"""Compiling the check while the search is traced and compiled, which shortens the first replan."""

import contextlib
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

import jax


@contextlib.contextmanager
def compiled_meanwhile(programs: Iterable[jax.stages.Lowered]) -> Iterator[None]:
    """JAX keeps each result for the function's own call, which also raises any error."""
    with ThreadPoolExecutor(1) as pool:
        for program in programs:
            pool.submit(program.compile)
        yield

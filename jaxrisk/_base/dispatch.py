"""Sending each state of a batch to its own worker, so that the batch costs the sum of its states."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxrisk._base.arrays import PyTree
from jaxrisk._base.barriers import transpose_barrier
from jaxrisk._base.packing import at_columns, pack, taken, unpack
from jaxrisk._base.xla import like_each_of, unrolled_sum

Outputs = TypeVar("Outputs")
# From a worker, its inputs and the number of states that count, to outputs. Leaves are [..., states].
Task = Callable[[PyTree, PyTree, jax.Array], PyTree]


def _queues(choice: jax.Array, chunks: Sequence[int]) -> tuple[jax.Array, jax.Array]:
    """Each worker's states [workers, places], filled up to whole chunks with one past the last, and their numbers."""
    states, workers = len(choice), len(chunks)
    length = max(chunk * math.ceil(states / chunk) for chunk in chunks)
    places = jnp.cumsum(choice == jnp.arange(workers)[:, None], 1, dtype=jnp.int32)
    place = unrolled_sum(jnp.where(choice == index, row - 1, 0) for index, row in enumerate(places))
    queues = jnp.full(workers * length, states, jnp.int32)
    queues = queues.at[choice * length + place].set(
        jnp.arange(states, dtype=jnp.int32), mode="drop"
    )
    return queues.reshape(workers, length), places[:, -1]


def _fill_in(
    results: jax.Array,
    work: Callable[..., jax.Array],
    chunk: int,
    queue: jax.Array,
    count: jax.Array,
) -> jax.Array:
    """Write the results for the states of a queue, in as many chunks as they fill."""

    def one_chunk(step: jax.Array, results: jax.Array) -> jax.Array:
        targets = jax.lax.dynamic_slice(queue, (step * chunk,), (chunk,))
        # Spare places repeat a state that suits the worker, to keep it clear of NaN.
        sources = jnp.where(targets < results.shape[1], targets, targets[0])
        return at_columns(results, targets).set(
            transpose_barrier(work(sources, count - step * chunk)), mode="drop"
        )

    return jax.lax.fori_loop(jnp.int32(0), (count + chunk - 1) // chunk, one_chunk, results)


def _dispatch(
    task: Task, workers: Sequence[PyTree], choice: jax.Array, inputs: PyTree, defaults: PyTree
) -> PyTree:
    packed, results = like_each_of((pack(inputs), pack(defaults)), workers, choice)

    def work(worker: PyTree, states: jax.Array, count: jax.Array) -> jax.Array:
        return pack(task(worker, taken(packed, states, inputs), count))

    if len(choice) == 1:
        branches = [
            functools.partial(work, worker, jnp.zeros(1, jnp.int32), jnp.int32(1))
            for worker in workers
        ]
        results = jax.lax.switch(choice[0], [*branches, lambda: results])
    elif len(choice):
        chunks = [min(worker.chunk, len(choice)) for worker in workers]
        for worker, chunk, queue, count in zip(
            workers, chunks, *_queues(choice, chunks), strict=True
        ):
            results = _fill_in(results, functools.partial(work, worker), chunk, queue, count)
    return unpack(results, defaults)


@functools.cache
def _with_folded_vmap(task: Task) -> Callable[..., PyTree]:
    """Treat a user's vmap as more states. JAX's own rule would run every worker for every state."""
    run = jax.custom_batching.custom_vmap(functools.partial(_dispatch, task))

    @run.def_vmap
    def fold(size: int, batched: list, workers: PyTree, *by_state: PyTree) -> tuple[PyTree, PyTree]:
        def spread(is_batched: bool, leaf: jax.Array) -> jax.Array:
            return leaf if is_batched else jnp.broadcast_to(leaf, (size, *leaf.shape))

        by_state = jax.tree.map(spread, tuple(batched[1:]), by_state)
        if any(jax.tree.leaves(batched[0])):
            found = jax.lax.map(
                lambda each: run(*each), (jax.tree.map(spread, batched[0], workers), *by_state)
            )
        else:
            states = by_state[0].shape[-1]
            joined = jax.tree.map(
                lambda leaf: jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], size * states),
                by_state,
            )
            found = jax.tree.map(
                lambda leaf: jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], size, states), -2, 0),
                run(workers, *joined),
            )
        return found, jax.tree.map(lambda _: True, found)

    return run


def dispatch(
    task: Task, workers: Sequence[PyTree], choice: jax.Array, inputs: PyTree, defaults: Outputs
) -> Outputs:
    """Run `task` on each state with the worker that `choice` [states] names, `worker.chunk` states at a time.

    A state whose choice is past the last worker keeps its `defaults`. The loops' lengths depend on the data, so the
    caller supplies any derivatives.
    """
    return _with_folded_vmap(task)(tuple(workers), choice, inputs, defaults)

"""Sending each state of a batch to its own worker, so that the batch costs the sum of its states.

The inputs are packed into a matrix with a column for each state, and each worker gets a queue of
its states. It then gathers a chunk of columns at a time, and scatters their results.
"""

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
# From a worker, its inputs and the number of states that count, to outputs. Leaves are
# [..., states].
Task = Callable[[PyTree, PyTree, jax.Array], PyTree]


def dispatch(
    task: Task, workers: Sequence[PyTree], choice: jax.Array, inputs: PyTree, defaults: Outputs
) -> Outputs:
    """Run `task` on each state with the worker that `choice` [states] names.

    A worker takes `worker.chunk` states at a time. A state whose choice is past the last worker
    keeps its `defaults`. The loops' lengths depend on the data, so the caller supplies any
    derivatives.
    """
    return _with_folded_vmap(task)(tuple(workers), choice, inputs, defaults)


def _dispatch(
    task: Task, workers: Sequence[PyTree], choice: jax.Array, inputs: PyTree, defaults: PyTree
) -> PyTree:
    state_count = len(choice)
    packed, results = like_each_of((pack(inputs), pack(defaults)), workers, choice)

    def work(worker: PyTree, states: jax.Array, count: jax.Array) -> jax.Array:
        return pack(task(worker, taken(packed, states, inputs), count))

    if state_count == 1:
        branches = [
            functools.partial(work, worker, jnp.zeros(1, jnp.int32), jnp.int32(1))
            for worker in workers
        ]
        results = jax.lax.switch(choice[0], [*branches, lambda: results])
    elif state_count > 1:
        chunks = [min(worker.chunk, state_count) for worker in workers]
        queues, counts = _queues(choice, chunks)
        for worker, chunk, queue, count in zip(workers, chunks, queues, counts, strict=True):
            results = _fill_in(results, functools.partial(work, worker), chunk, queue, count)
    return unpack(results, defaults)


def _queues(choice: jax.Array, chunks: Sequence[int]) -> tuple[jax.Array, jax.Array]:
    """Each worker's states [workers, places], and how many it has [workers].

    The queues are filled up to whole chunks with the index one past the last state.
    """
    state_count = len(choice)
    worker_count = len(chunks)
    length = max(chunk * math.ceil(state_count / chunk) for chunk in chunks)

    is_chosen = choice == jnp.arange(worker_count)[:, None]
    running_counts = jnp.cumsum(is_chosen, 1, dtype=jnp.int32)
    place_in_queue = unrolled_sum(
        jnp.where(choice == worker, running_count - 1, 0)
        for worker, running_count in enumerate(running_counts)
    )
    queues = jnp.full(worker_count * length, state_count, jnp.int32)
    slots = choice * length + place_in_queue
    queues = queues.at[slots].set(jnp.arange(state_count, dtype=jnp.int32), mode="drop")
    return queues.reshape(worker_count, length), running_counts[:, -1]


def _fill_in(
    results: jax.Array,
    work: Callable[..., jax.Array],
    chunk: int,
    queue: jax.Array,
    count: jax.Array,
) -> jax.Array:
    """Write the results [fields, states] for the states of a queue, a chunk at a time."""
    state_count = results.shape[1]

    def one_chunk(step: jax.Array, results: jax.Array) -> jax.Array:
        targets = jax.lax.dynamic_slice(queue, (step * chunk,), (chunk,))
        # Spare places repeat a state that suits the worker, to keep it clear of NaN.
        sources = jnp.where(targets < state_count, targets, targets[0])
        columns = at_columns(results, targets)
        outputs = work(sources, count - step * chunk)
        return columns.set(transpose_barrier(outputs), mode="drop")

    steps = (count + chunk - 1) // chunk
    return jax.lax.fori_loop(jnp.int32(0), steps, one_chunk, results)


@functools.cache
def _with_folded_vmap(task: Task) -> Callable[..., PyTree]:
    """Treat a user's vmap as more states. JAX's own rule would run every worker for every state."""
    run = jax.custom_batching.custom_vmap(functools.partial(_dispatch, task))

    @run.def_vmap
    def fold(size: int, batched: list, workers: PyTree, *by_state: PyTree) -> tuple[PyTree, PyTree]:
        def with_batch_axis(is_batched: bool, leaf: jax.Array) -> jax.Array:
            return leaf if is_batched else jnp.broadcast_to(leaf, (size, *leaf.shape))

        workers_batched, *by_state_batched = batched
        by_state = jax.tree.map(with_batch_axis, tuple(by_state_batched), by_state)
        if any(jax.tree.leaves(workers_batched)):
            # States that have different workers cannot share a queue.
            workers = jax.tree.map(with_batch_axis, workers_batched, workers)
            outputs = jax.lax.map(lambda arguments: run(*arguments), (workers, *by_state))
        else:
            outputs = _run_as_one_batch(run, workers, *by_state)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return run


def _run_as_one_batch(
    run: Callable[..., PyTree], workers: PyTree, choice: jax.Array, inputs: PyTree, defaults: PyTree
) -> PyTree:
    """Run on leaves [size, ..., states] as if they were [..., size · states]."""
    size, state_count = choice.shape

    def joined(leaf: jax.Array) -> jax.Array:
        return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], size * state_count)

    def separated(leaf: jax.Array) -> jax.Array:
        return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], size, state_count), -2, 0)

    outputs = run(workers, *jax.tree.map(joined, (choice, inputs, defaults)))
    return jax.tree.map(separated, outputs)

"""All the sweeps of a block of pairs in one array.

One operation then reads every field of the sweeps that are chosen.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.barriers import barrier
from jaxrisk._geometry.base import Hull, Shape
from jaxrisk._geometry.encounter import Sizes
from jaxrisk._trajectories.separation.sweep import Step, Sweep, steps_of
from jaxrisk._trajectories.tracks import Pair


def by_pair(pair: Pair, values: jax.Array) -> jax.Array:
    """[steps, pairs] From values that broadcast with the pair's tracks [steps, ...]."""
    steps, *axes = pair.present.shape
    return jnp.broadcast_to(values, (steps, *axes)).reshape(steps, math.prod(axes))


def at_step(step: jax.Array, values: jax.Array) -> jax.Array:
    """From values [..., steps, pairs], those at each pair's `step` [..., pairs], as floats."""
    pairs = np.arange(step.shape[-1], dtype=np.int32)
    chosen = values.at[..., step, pairs].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return barrier(chosen)


class SweepTable(NamedTuple):
    """The leaves of a `Step`, stacked, and what it takes to make sweeps of them."""

    fields: jax.Array  # [fields, steps, pairs]
    follows: jax.Array  # [steps, pairs] whether a sweep begins at the step before, or stands still
    present: jax.Array  # [steps, pairs]
    hull: Hull
    layout: jax.tree_util.PyTreeDef  # of the fields in a `Step`

    @classmethod
    def of(cls, shape: Shape, pair: Pair) -> Self:
        leaves, layout = jax.tree.flatten(steps_of(pair))
        present = by_pair(pair, pair.present)
        was_present = jnp.pad(present[:-1], ((1, 0), (0, 0)))
        sizes = barrier(jnp.stack([by_pair(pair, size)[0] for size in pair.sizes]))
        return cls(
            fields=barrier(jnp.stack([by_pair(pair, leaf) for leaf in leaves])),
            follows=present & was_present,
            present=present,
            hull=shape.hull(Sizes(*sizes)),
            layout=layout,
        )

    def every_sweep(self) -> Sweep:
        """With leaves [steps, pairs]."""
        step_before = jnp.roll(self.fields, 1, axis=1)
        start = barrier(jnp.where(self.follows, step_before, self.fields))
        return Sweep(self._step(start), self._step(self.fields), self.hull)

    def sweeps_at(self, step: jax.Array) -> Sweep:
        """The sweeps that end at `step` [..., pairs], with leaves of that shape."""
        steps_back = at_step(step, self.follows.astype(self.fields.dtype)).astype(step.dtype)
        both_ends = at_step(jnp.stack([step - steps_back, step]), self.fields)
        start, end = jnp.unstack(both_ends, axis=1)
        return Sweep(self._step(start), self._step(end), self.hull)

    def _step(self, fields: jax.Array) -> Step:
        return jax.tree.unflatten(self.layout, jnp.unstack(fields))

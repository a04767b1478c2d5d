"""All the sweeps of a block of pairs in one array, so that one operation reads every field of those that are chosen."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.barriers import barrier
from jaxrisk._geometry.base import Hull, Shape
from jaxrisk._geometry.encounter import Sizes
from jaxrisk._trajectories.separation.sweep import Sweep, steps_of
from jaxrisk._trajectories.tracks import Pair


def by_pair(pair: Pair, values: jax.Array) -> jax.Array:
    """[steps, pairs] From values that broadcast with the pair's tracks [steps, ...]."""
    steps, *axes = pair.present.shape
    return jnp.broadcast_to(values, (steps, *axes)).reshape(steps, math.prod(axes))


def at_step(step: jax.Array, values: jax.Array) -> jax.Array:
    """From values [..., steps, pairs], those at each pair's `step` [..., pairs]."""
    place = values.at[..., step, np.arange(step.shape[-1], dtype=np.int32)]
    return barrier(place.get(mode="promise_in_bounds", wrap_negative_indices=False))


class SweepTable(NamedTuple):
    fields: jax.Array  # [fields, steps, pairs]
    follows: jax.Array  # [steps, pairs] whether a sweep begins at the step before, or stands still
    present: jax.Array  # [steps, pairs]
    hull: Hull
    layout: jax.tree_util.PyTreeDef  # of the fields in a `Step`

    @classmethod
    def of(cls, shape: Shape, pair: Pair) -> Self:
        leaves, layout = jax.tree.flatten(steps_of(pair))
        present = by_pair(pair, pair.present)
        sizes = Sizes(*barrier(jnp.stack([by_pair(pair, size)[0] for size in pair.sizes])))
        fields = barrier(jnp.stack([by_pair(pair, field) for field in leaves]))
        follows = present & jnp.pad(present[:-1], ((1, 0), (0, 0)))
        return cls(fields, follows, present, shape.hull(sizes), layout)

    def _sweeps(self, start: jax.Array, end: jax.Array) -> Sweep:
        first, last = (jax.tree.unflatten(self.layout, jnp.unstack(each)) for each in (start, end))
        return Sweep(first, last, self.hull)

    def every_sweep(self) -> Sweep:
        """[steps, pairs]"""
        return self._sweeps(
            barrier(jnp.where(self.follows, jnp.roll(self.fields, 1, 1), self.fields)), self.fields
        )

    def sweeps_at(self, step: jax.Array) -> Sweep:
        """With the shape of `step` [..., pairs]."""
        follows = at_step(step, self.follows.astype(self.fields.dtype)).astype(step.dtype)
        return self._sweeps(
            *jnp.unstack(at_step(jnp.stack([step - follows, step]), self.fields), axis=1)
        )

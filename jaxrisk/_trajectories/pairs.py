"""Running a score of two tracks on every pair of an ego trajectory and an object's mode."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, PyTree, is_traced
from jaxrisk._base.barriers import barrier
from jaxrisk._base.compiling import chunk_size, wide_jit
from jaxrisk._base.padding import Batch, in_blocks, runs_eagerly
from jaxrisk._base.pytree import unchecked_replace
from jaxrisk._model import Model
from jaxrisk._states.ego import EgoState
from jaxrisk._states.object import ObjectState
from jaxrisk._trajectories.models import for_each_model
from jaxrisk._trajectories.tracks import Pair, make_track

# From a model and tracks to arrays [pairs, ...]. With the flag each ego meets only the object in its own place, and
# without it every object, ego by ego. It is a `Partial`, so that it can be an argument of a compiled function.
PairScore: TypeAlias = Callable[[Model, Pair, bool], PyTree]

# Outside a user's `jit`, one compiled call takes this many pairs: enough to share out its fixed cost, and few enough
# that the padding of a small batch takes a millisecond or two.
_BLOCK = 256


@functools.partial(wide_jit, static_argnums=1)
def _compiled(
    score: PairScore, one_to_one: bool, model: Model, ego: EgoState, modes: ObjectState
) -> PyTree:
    """The values [pairs, ...], which are NaN unless the pair is well formed; and whether it is."""
    (own, own_verdict), (other, other_verdict) = (
        make_track(model.ego, ego, -1),
        make_track(model.obj, modes, 1),
    )
    well_formed = (
        own_verdict & other_verdict
        if one_to_one
        else (own_verdict[:, None] & other_verdict).ravel()
    )
    found = score(model, Pair(own, other), one_to_one)
    # A caller's own loops would otherwise compute the values again, for each of their tangents.
    return jax.tree.map(
        lambda leaf: barrier(checks.nan_unless(well_formed, leaf)), found
    ), well_formed


def _in_blocks(
    score: PairScore, model: Model, ego: EgoState, modes: ObjectState, shape: tuple[int, ...]
) -> PyTree:
    def kernel(is_real: np.ndarray, ego: EgoState, modes: ObjectState, *sizes: jax.Array) -> PyTree:
        vehicle = jax.tree.unflatten(layout, [size[:, None] for size in sizes])
        return _compiled(
            score,
            True,
            unchecked_replace(model, obj=vehicle),
            ego._masked(is_real),
            modes._masked(),
        )

    sizes, layout = jax.tree.flatten(model.obj)
    batches = [
        Batch(ego, (*shape[:-2], 1, 1), tuple(range(len(shape) - 2))),
        Batch(modes, shape[-2:], (0, 2)),
    ]
    batches += [Batch(size, size.shape[:2], tuple(range(size.ndim))) for size in sizes]
    return in_blocks(kernel, batches, shape, chunk_size(_BLOCK))


def without_engine(model: Model) -> Model:
    model._require_gaussian("the first contact is for Gaussians")
    return unchecked_replace(model, _engine=None)


def score_pairs(
    score: PairScore, models: Model | Sequence[Model], ego: EgoState, modes: ObjectState
) -> PyTree:
    """The values [..., objects, modes, ...] for the ego [..., steps] and modes [objects, steps, modes]."""

    def with_model(model: Model, modes: ObjectState, _: Numeric) -> PyTree:
        shape = (*ego.shape[:-1], *modes.shape[::2])
        if runs_eagerly(model, ego, modes):
            values, well_formed = _in_blocks(score, model, ego, modes, shape)
        else:
            found = _compiled(score, False, model, ego, modes)
            values, well_formed = jax.tree.map(
                lambda leaf: leaf.reshape(shape + leaf.shape[1:]), found
            )
        if not is_traced(values):
            for each in jax.tree.leaves(values):
                model._blame_severity(each, well_formed)
        return values

    return for_each_model(
        with_model, models, modes, axis=len(ego.shape) - 1, other_inputs=ego, used=without_engine
    )

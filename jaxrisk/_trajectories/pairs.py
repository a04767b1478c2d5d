"""Running a score of two tracks on every pair of an ego trajectory and an object's mode."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, PyTree
from jaxrisk._base.barriers import barrier
from jaxrisk._base.compiling import chunk_size, wide_jit
from jaxrisk._base.internals import is_traced
from jaxrisk._base.padding import Batch, padded_steps, run_score
from jaxrisk._base.pytree import unchecked_replace
from jaxrisk._model import Model
from jaxrisk._states.base import State
from jaxrisk._states.ego import EgoState
from jaxrisk._states.object import ObjectState
from jaxrisk._trajectories.models import for_each_model
from jaxrisk._trajectories.tracks import Pair, make_track

# `score(model, tracks, one_to_one)` gives arrays [pairs] or [pairs, steps]. With `one_to_one` each
# ego meets only the object in its own place, and without it every object, ego by ego. It is a
# `Partial`, so that it can be an argument of a compiled function.
PairScore: TypeAlias = Callable[[Model, Pair, bool], PyTree]

# Outside a user's `jit`, one compiled call takes this many pairs: enough to share out its fixed
# cost, and few enough that the padding of a small batch takes a millisecond or two.
_BLOCK = 256


class _Scored(NamedTuple):
    values: PyTree  # [pairs, ...] NaN unless the pair is well formed
    well_formed: jax.Array  # [pairs]


@functools.partial(wide_jit, static_argnums=1)
def _compiled(
    score: PairScore, one_to_one: bool, model: Model, ego: EgoState, modes: ObjectState
) -> _Scored:
    ego_tracks, ego_well_formed = make_track(model.ego, ego, steps_axis=-1)
    object_tracks, object_well_formed = make_track(model.obj, modes, steps_axis=1)
    if one_to_one:
        well_formed = ego_well_formed & object_well_formed
    else:
        well_formed = (ego_well_formed[:, None] & object_well_formed).ravel()
    values = score(model, Pair(ego_tracks, object_tracks), one_to_one)
    # A caller's own loops would otherwise compute the values again, for each of their tangents.
    values = jax.tree.map(lambda leaf: barrier(checks.nan_unless(well_formed, leaf)), values)
    return _Scored(values, well_formed)


def _evaluate(score: PairScore, model: Model, ego: EgoState, modes: ObjectState) -> _Scored:
    """`_compiled`'s results [..., objects, modes, ...], through the scores' entry point."""
    candidates = ego.shape[:-1]
    object_count, steps, mode_count = modes.shape
    shape = (*candidates, object_count, mode_count)
    sizes, layout = jax.tree.flatten(model.obj)

    def on_block(
        is_real: np.ndarray, ego: EgoState, modes: ObjectState, *sizes: jax.Array
    ) -> _Scored:
        vehicle = jax.tree.unflatten(layout, [size[:, None] for size in sizes])
        sized = unchecked_replace(model, obj=vehicle)
        return _compiled(score, True, sized, ego._masked(is_real), modes)

    def all_against_all() -> _Scored:
        by_pair = _compiled(score, False, model, ego, modes)
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), by_pair)

    def padded(axis: int, states: State) -> State:
        return states._padded(axis, padded_steps(steps))

    def own_steps(scored: _Scored) -> _Scored:
        return jax.tree.map(
            lambda leaf: leaf[..., :steps] if leaf.ndim > len(shape) else leaf, scored
        )

    ego_axes = tuple(range(len(candidates)))
    batches = [
        Batch(ego, (*candidates, 1, 1), ego_axes, pad=functools.partial(padded, -1)),
        Batch(modes, (object_count, mode_count), (0, 2), pad=functools.partial(padded, 1)),
        *(Batch(size, size.shape[:2], axes=tuple(range(size.ndim))) for size in sizes),
    ]
    return run_score(
        on_block,
        batches,
        shape,
        chunk_size(_BLOCK),
        unpadded=all_against_all,
        other_inputs=model,
        cut=own_steps,
    )


def without_engine(model: Model) -> Model:
    """What these scores read of a model, so that its integrator causes no further compiling."""
    model._require_gaussian("the first contact is for Gaussians")
    return unchecked_replace(model, _engine=None)


def score_pairs(
    score: PairScore, models: Model | Sequence[Model], ego: EgoState, modes: ObjectState
) -> PyTree:
    """Values [..., objects, modes, ...] from ego [..., steps] and modes [objects, steps, modes]."""

    def with_model(model: Model, modes: ObjectState, _: Numeric) -> PyTree:
        values, well_formed = _evaluate(score, model, ego, modes)
        if not is_traced(values):
            for leaf in jax.tree.leaves(values):
                model._blame_severity(leaf, well_formed)
        return values

    objects_axis = len(ego.shape) - 1
    return for_each_model(
        with_model, models, modes, axis=objects_axis, other_inputs=ego, used=without_engine
    )

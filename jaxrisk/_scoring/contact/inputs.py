"""From a model and states to the tracks that the first contact and its Monte Carlo work on."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.arrays import is_traced
from jaxrisk._base.compiling import wide_jit
from jaxrisk._base.pytree import unchecked_replace
from jaxrisk._base.xla import zero_with_nan_slope
from jaxrisk._model import Model
from jaxrisk._scoring.contact.motion import Pair, Track
from jaxrisk._scoring.tracks import alike_models, with_sizes_by_object
from jaxrisk._states.ego import EgoState
from jaxrisk._states.object import ObjectState
from jaxrisk._states.relative import Columns
from jaxrisk._states.vehicle import Vehicle


class ByMode(NamedTuple):
    """Results with the axes [egos, objects, modes, ...]."""

    values: Any
    sound: jax.Array


def make_track(vehicle: Vehicle, states: EgoState | ObjectState, steps_axis: int) -> tuple[Track, jax.Array]:
    """With the leaves [steps, trajectories], and whether each trajectory is sound."""
    valid = jnp.ones(states.shape, bool) if states.valid is None else states.valid
    states = states if states.valid is None else states._zero_unless(valid)
    vehicle = jax.tree.map(lambda leaf: jnp.where(valid.any(steps_axis, keepdims=True), leaf, 1), vehicle)
    columns, sound = Columns.of(states), states._is_sound() & vehicle._is_sound()
    # Nothing differentiates in a vehicle's size, and a zero would pass for an answer.
    columns = columns._replace(x=columns.x + zero_with_nan_slope(vehicle.length + vehicle.width))

    def flat(leaf: jax.Array) -> jax.Array:
        return jnp.moveaxis(leaf, steps_axis, 0).reshape(leaf.shape[steps_axis], -1)

    columns, valid, sizes = jax.tree.map(
        flat, (columns, valid.astype(columns.x.dtype), jax.lax.stop_gradient((vehicle.length, vehicle.width)))
    )
    return Track(columns, valid, sizes[0][0], sizes[1][0], flat(vehicle.mass)[0]), flat(sound).all(0)


def make_tracks(model: Model, ego: EgoState, modes: ObjectState) -> tuple[Pair, jax.Array]:
    """From the ego [..., steps] and modes [objects, steps, modes]; and which [egos, objects, modes] are sound."""
    (own, own_sound), (other, other_sound) = make_track(model.ego, ego, -1), make_track(model.obj, modes, 1)
    return Pair(own, other), (own_sound[:, None] & other_sound).reshape(len(own_sound), *modes.shape[::2])


def _without_engine(model: Model) -> Model:
    model._require_gaussian("the first contact is for Gaussians")
    return unchecked_replace(model, _engine=None)


def _one_by_one(score: Callable[..., ByMode], models: list[Model], ego: EgoState, modes: ObjectState) -> ByMode:
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)
    found = jax.lax.map(lambda each: score(each[0], ego, each[1][None]), (stacked, modes))
    return jax.tree.map(lambda leaf: leaf[:, :, 0].swapaxes(0, 1), found)


def for_each_model(
    score: Callable[..., ByMode], models: Model | Sequence[Model], ego: EgoState, modes: ObjectState
) -> Any:
    """The values of `score(model, ego, modes)` for all objects, with the ego's leading axes. `score` is a `Partial`."""

    def checked(model: Model, found: ByMode) -> ByMode:
        if not is_traced(found):
            for values in jax.tree.leaves(found.values):
                model._blame_severity(values, found.sound)
        return found

    if isinstance(models, Model):
        model = with_sizes_by_object(_without_engine(models), modes.shape[0])
        found = checked(model, _compiled(score, model, ego, modes))
    else:
        groups, parts = alike_models(models, modes.shape[0], _without_engine), []
        for indices in groups:
            members = [_without_engine(models[index]) for index in indices]
            parts.append(checked(members[0], _compiled_one_by_one(score, members, ego, modes[np.array(indices)])))
        order = np.argsort(np.concatenate(groups))
        found = jax.tree.map(lambda *leaves: jnp.concatenate(leaves, 1)[:, order], *parts)
    return jax.tree.map(lambda leaf: leaf.reshape(ego.shape[:-1] + leaf.shape[1:]), found.values)


_compiled = wide_jit(lambda score, *arguments: score(*arguments))
_compiled_one_by_one = wide_jit(_one_by_one)

"""Scoring objects that each have a model of their own, with as few compiled programs as can be."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, PyTree, Tree
from jaxrisk._base.internals import is_traced
from jaxrisk._base.padding import runs_eagerly
from jaxrisk._base.pytree import unchecked_replace
from jaxrisk._model import Model
from jaxrisk._states.object import ObjectState

# From a model, the modes [objects, steps, modes] of some objects, and their indices among all.
_ObjectScore: TypeAlias = Callable[[Model, ObjectState, Numeric], PyTree]


class _Objects(NamedTuple):
    """Some objects, each with a model of its own. Every leaf has them on its first axis."""

    models: Model
    modes: ObjectState
    places: jax.Array | np.ndarray


def for_each_model(
    score: _ObjectScore,
    models: Model | Sequence[Model],
    modes: ObjectState,
    *,
    axis: int,
    other_inputs: PyTree,
    used: Callable[[Model], Model] = lambda model: model,
) -> PyTree:
    """The scores of all objects, joined in the objects' order.

    Args:
        score: `score(model, modes, places)` scores some objects, whose indices are `places`.
        models: One for all objects, or one for each.
        modes: The states [objects, steps, modes].
        axis: That on which the scores have the objects.
        other_inputs: What else `score` reads.
        used: It takes out of a model what `score` does not read.
    """
    count = modes.shape[0]
    if isinstance(models, Model):
        return score(_with_sizes_by_object(used(models), count), modes, np.arange(count))

    groups = _groups(models, count, used)
    parts = []
    for group in groups:
        members = list(group.values())
        places = np.array(list(group))
        group_modes = modes if len(groups) == 1 else modes[places]
        merged = _merged(members)
        if merged is not None:
            parts.append(score(_with_sizes_by_object(merged, len(members)), group_modes, places))
        elif runs_eagerly(members, group_modes, other_inputs):
            for row, model in enumerate(members):
                parts.append(score(model, group_modes[row : row + 1], places[row : row + 1]))
        else:
            objects = _Objects(_stacked(members), group_modes, places)
            parts.append(_score_in_one_loop(score, objects, axis))

    order = np.argsort([index for group in groups for index in group])
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis).take(order, axis), *parts)


def _with_sizes_by_object(model: Model, count: int) -> Model:
    """The model, with its object's sizes on the first of three axes."""
    if model.ego.shape or model.obj.shape not in ((), (count,)):
        raise ValueError(
            f"the model's ego must have one size, and its object one or [{count}]; "
            f"not {list(model.ego.shape)} and {list(model.obj.shape)}"
        )
    vehicle = jax.tree.map(lambda leaf: leaf[:, None, None] if leaf.ndim else leaf, model.obj)
    return unchecked_replace(model, obj=vehicle)


def _groups(
    models: Sequence[Model], count: int, used: Callable[[Model], Model]
) -> list[dict[int, Model]]:
    """The `used` parts of the models by index, in groups whose arrays have the same shapes."""
    if not isinstance(models, Sequence) or len(models) != count:
        raise ValueError(f"models must be one Model, or a list of {count}: one for each object")
    groups: dict[tuple, dict[int, Model]] = {}
    for index, model in enumerate(models):
        checks.instance(f"models[{index}]", model, Model)
        if model.ego.shape or model.obj.shape:
            raise ValueError(f"models[{index}] must have one size for each vehicle, not arrays")
        used_part = used(model)
        leaves, structure = jax.tree.flatten(used_part)
        signature = (structure, *map(np.shape, leaves))
        groups.setdefault(signature, {})[index] = used_part
    return list(groups.values())


def _merged(models: list[Model]) -> Model | None:
    """One model with sizes [objects], if only the objects' sizes are known to differ."""
    first = _leaves_but_object(models[0])
    for model in models[1:]:
        leaf_pairs = zip(first, _leaves_but_object(model), strict=True)
        if not all(_known_to_be_equal(*leaves) for leaves in leaf_pairs):
            return None
    return unchecked_replace(models[0], obj=_stacked([model.obj for model in models]))


def _leaves_but_object(model: Model) -> list[jax.Array]:
    return jax.tree.leaves(unchecked_replace(model, obj=None))


def _known_to_be_equal(first: jax.Array, second: jax.Array) -> bool:
    if first is second:
        return True
    return not is_traced(first, second) and np.array_equal(first, second)


def _stacked(trees: list[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def _score_in_one_loop(score: _ObjectScore, objects: _Objects, axis: int) -> PyTree:
    """Object by object, in a loop whose body is traced once."""

    def one_object(single: _Objects) -> PyTree:
        return score(single.models, single.modes[None], single.places[None])

    by_object = jax.lax.map(one_object, objects)
    # The loop's axis takes the place of the score's own axis of one object.
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf.squeeze(axis + 1), 0, axis), by_object)

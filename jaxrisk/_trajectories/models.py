"""Scoring objects that each have a model of their own, with as few compiled programs as their differences allow."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, PyTree
from jaxrisk._base.internals import is_traced
from jaxrisk._base.padding import runs_eagerly
from jaxrisk._base.pytree import unchecked_replace
from jaxrisk._model import Model
from jaxrisk._states.object import ObjectState


def _with_sizes_by_object(model: Model, count: int) -> Model:
    """The model, with its object's sizes on the first of three axes."""
    if model.ego.shape or model.obj.shape not in ((), (count,)):
        raise ValueError(
            f"the model's ego must have one size, and its object one or [{count}]; "
            f"not {list(model.ego.shape)} and {list(model.obj.shape)}"
        )
    return unchecked_replace(
        model, obj=jax.tree.map(lambda leaf: leaf[:, None, None] if leaf.ndim else leaf, model.obj)
    )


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
        leaves, structure = jax.tree.flatten(part := used(model))
        groups.setdefault((structure, *map(np.shape, leaves)), {})[index] = part
    return list(groups.values())


def _merged(models: list[Model]) -> Model | None:
    """One model with sizes [objects], if only the objects' sizes are known to differ."""
    first, *others = (jax.tree.leaves(unchecked_replace(model, obj=None)) for model in models)
    for leaves in others:
        for own, other in zip(first, leaves, strict=True):
            if own is not other and (is_traced(own, other) or not np.array_equal(own, other)):
                return None
    return unchecked_replace(
        models[0], obj=jax.tree.map(lambda *each: jnp.stack(each), *(one.obj for one in models))
    )


def for_each_model(
    score: Callable[[Model, ObjectState, Numeric], PyTree],
    models: Model | Sequence[Model],
    modes: ObjectState,
    *,
    axis: int,
    other_inputs: PyTree,
    used: Callable[[Model], Model] = lambda model: model,
) -> PyTree:
    """`score(model, modes, places)` for all the objects of modes [objects, steps, modes], with them on `axis`.

    `places` are the indices of the objects that it is given.
    `other_inputs` are what else `score` reads, and `used` takes out of a model what it does not.
    """
    if isinstance(models, Model):
        return score(
            _with_sizes_by_object(used(models), modes.shape[0]), modes, np.arange(modes.shape[0])
        )
    groups, parts = _groups(models, modes.shape[0], used), []
    for group in groups:
        members = list(group.values())
        places = np.array(list(group))
        theirs = modes if len(groups) == 1 else modes[places]
        if merged := _merged(members):
            parts.append(score(_with_sizes_by_object(merged, len(members)), theirs, places))
        elif runs_eagerly(members, theirs, other_inputs):
            parts += [
                score(one, theirs[row : row + 1], places[row : row + 1])
                for row, one in enumerate(members)
            ]
        else:
            stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *members)
            found = jax.lax.map(
                lambda each: score(each[0], each[1][None], each[2][None]), (stacked, theirs, places)
            )
            parts.append(
                jax.tree.map(lambda leaf: jnp.moveaxis(leaf.squeeze(axis + 1), 0, axis), found)
            )
    order = np.argsort([index for group in groups for index in group])
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis).take(order, axis), *parts)

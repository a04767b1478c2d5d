"""Scoring whole trajectories against many objects."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk import _checks as checks
from jaxrisk._checks import Numeric, Rule
from jaxrisk._integrators.xla import fenced, summed
from jaxrisk._model import Model, risk_and_probability
from jaxrisk._pytree import pytree, unchecked_replace
from jaxrisk._states import EgoState, ObjectState, mode_weights

_AT_LEAST_ONE = Rule("be at least 1", lambda value: value >= 1)
_FRACTION = Rule("lie between 0 and 1", lambda value: (value >= 0) & (value <= 1))


@pytree
class TrajectoryScores:
    """Values for each step, and differentiable totals for each ego trajectory.

    Attributes:
        risk: [..., objects, modes, steps] Given that the object is in that mode. Zero where a state is missing.
        probability: Likewise.
        weights: [objects, modes]
    """

    risk: jax.Array
    probability: jax.Array
    weights: jax.Array

    @property
    def step_risk(self) -> jax.Array:
        """[..., steps] Expected severity at each step: weighted over modes, summed over objects."""
        return summed(self._weighted(self.risk), (-3, -2))

    @property
    def step_probability(self) -> jax.Array:
        """[..., steps] A union bound on the probability of contact with any object at each step."""
        return jnp.minimum(summed(self._weighted(self.probability), (-3, -2)), 1)

    def peak(self) -> jax.Array:
        """[...] The largest `step_risk`. Its gradient reaches one step only."""
        return fenced(self.step_risk.max(-1, initial=0))

    def smooth_peak(self, power: Numeric = 8.0) -> jax.Array:
        """[...] The p-norm of `step_risk`: at least the peak, and at most steps^(1/power) times it."""
        power, peak = checks.scalar("power", power, _AT_LEAST_ONE), jax.lax.stop_gradient(self.peak())
        ratio = self.step_risk / jnp.where(peak > 0, peak, 1)[..., None]
        total = summed(jnp.where(ratio > 0, jnp.where(ratio > 0, ratio, 1) ** power, 0), -1)
        return checks.nan_unless(
            checks.passes(power, _AT_LEAST_ONE), peak * jnp.where(peak > 0, total, 1) ** (1 / power)
        )

    def discounted_sum(self, discount: Numeric = 1.0) -> jax.Array:
        """[...] Σ discount^k · `step_risk`[k]. A cost, not an expectation: a lasting contact counts at every step."""
        discount, risk = checks.scalar("discount", discount, _FRACTION), self.step_risk
        factors = jnp.broadcast_to(discount ** jnp.arange(risk.shape[-1]), risk.shape)
        return checks.nan_unless(checks.passes(discount, _FRACTION), summed(factors * risk, -1))

    def probability_bound(self) -> jax.Array:
        """[...] A union bound on the probability of contact at any of the steps, however they are correlated."""
        by_mode = jnp.minimum(summed(self.probability, -1)[..., None], 1)
        return jnp.minimum(summed(self._weighted(by_mode), (-3, -2, -1)), 1)

    def _weighted(self, values: jax.Array) -> jax.Array:
        return values * jnp.broadcast_to(self.weights[..., None], values.shape)

    def __repr__(self) -> str:
        return f"TrajectoryScores(risk={checks.brief(self.risk)}, probability={checks.brief(self.probability)})"


def score_trajectories(
    models: Model | Sequence[Model], ego: EgoState, objects: ObjectState, weights: Numeric | None = None
) -> TrajectoryScores:
    """Score ego trajectories against the forecasts of many objects.

    Args:
        models: One model for each object, or one for all; the sizes of its object may then be arrays [objects].
        ego: [..., steps]
        objects: [objects, modes, steps], or [objects, steps] for one mode each. Mark missing steps with `valid`.
        weights: [objects, modes] Probabilities of the modes, summing to 1. Needed for more than one mode.
    """
    checks.instance("ego", ego, EgoState)
    checks.instance("objects", objects, ObjectState)
    if len(objects.shape) not in (2, 3):
        raise ValueError(
            f"objects must have shape [objects, steps] or [objects, modes, steps], not {list(objects.shape)}"
        )
    if ego.shape[-1:] != objects.shape[-1:]:
        raise ValueError(
            f"ego must have shape [..., {objects.shape[-1]}], a state for each step, not {list(ego.shape)}"
        )
    weights = _read_weights(weights, objects)
    objects = objects[:, None] if len(objects.shape) == 2 else objects
    ego, count = ego[..., None, None, :], objects.shape[0]
    if isinstance(models, Model):
        risk, probability = _with_sizes_by_object(models, count)._run(risk_and_probability, ego, objects)
    else:
        risk, probability = _score_each(models, ego, objects)
    return TrajectoryScores(risk, probability, weights)


def _read_weights(weights: Numeric | None, objects: ObjectState) -> jax.Array:
    shape = objects.shape[0], objects.shape[1] if len(objects.shape) == 3 else 1
    if weights is None and shape[1] != 1:
        raise ValueError(f"weights must be given for {shape[1]} modes, with shape {list(shape)}")
    weights = checks.read("weights", np.ones(shape) if weights is None else weights)
    if weights.shape != shape:
        raise ValueError(f"weights must have shape {list(shape)}, by object and mode, not {list(weights.shape)}")
    valid = checks.read_mask(objects.valid)
    weights = mode_weights(weights, None if valid is None else valid.any(-1).reshape(shape))
    if checks.is_traced(weights):
        return checks.nan_unless(checks.passes(weights, checks.NON_NEGATIVE, checks.SUMS_TO_ONE, trailing=1), weights)
    return weights


def _with_sizes_by_object(model: Model, count: int) -> Model:
    if model.ego.shape or model.obj.shape not in ((), (count,)):
        raise ValueError(
            f"the model's ego must have one size, and its object one or [{count}]; "
            f"not {list(model.ego.shape)} and {list(model.obj.shape)}"
        )
    return unchecked_replace(
        model, obj=jax.tree.map(lambda leaf: leaf[:, None, None] if leaf.ndim else leaf, model.obj)
    )


@jax.jit
def _score_alike(models: list[Model], ego: EgoState, objects: ObjectState) -> tuple[jax.Array, jax.Array]:
    """Models whose arrays have the same shapes share one compiled kernel."""
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)
    found = jax.lax.map(lambda each: risk_and_probability(each[0], ego[..., 0, :, :], each[1]), (stacked, objects))
    return jax.tree.map(lambda values: jnp.moveaxis(values, 0, -3), found)


def _score_each(models: Sequence[Model], ego: EgoState, objects: ObjectState) -> tuple[jax.Array, jax.Array]:
    if not isinstance(models, Sequence) or len(models) != objects.shape[0]:
        raise ValueError(f"models must be one Model, or a list of {objects.shape[0]}: one for each object")
    groups: dict[tuple, list[int]] = {}
    for index, model in enumerate(models):
        checks.instance(f"models[{index}]", model, Model)
        if model.ego.shape or model.obj.shape:
            raise ValueError(f"models[{index}] must have one size for each vehicle, not arrays")
        leaves, structure = jax.tree.flatten(model)
        groups.setdefault((structure, *map(np.shape, leaves)), []).append(index)
    parts = [(jnp.zeros((*ego.shape[:-3], 0, *objects.shape[1:])),) * 2]
    for indices in groups.values():
        members, theirs = [models[index] for index in indices], objects[np.array(indices)]
        if all(member is members[0] for member in members):
            parts.append(members[0]._run(risk_and_probability, ego, theirs))
            continue
        parts.append(_score_alike(members, ego, theirs))
        if members[0]._may_fail and not checks.is_traced(parts[-1]):
            for place, member in enumerate(members):
                member._name_faults(parts[-1][0][..., place, :, :], ego, theirs[place])
    order = np.argsort([index for indices in groups.values() for index in indices]).astype(int)
    risk, probability = (jnp.concatenate(values, -3)[..., order, :, :] for values in zip(*parts, strict=True))
    return risk, probability

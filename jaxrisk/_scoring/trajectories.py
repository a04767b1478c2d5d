"""Scoring whole trajectories against many objects."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, brief, is_traced
from jaxrisk._base.checks import Rule
from jaxrisk._base.compiling import usual_promotion
from jaxrisk._base.pytree import pytree
from jaxrisk._base.xla import fenced, summed
from jaxrisk._model import Model, risk_and_probability
from jaxrisk._scoring.tracks import alike_models, read_tracks, weights_for, with_sizes_by_object
from jaxrisk._states.ego import EgoState
from jaxrisk._states.mixture import Mixture
from jaxrisk._states.object import ObjectState

_AT_LEAST_ONE = Rule("be at least 1", lambda value: value >= 1)
_FRACTION = Rule("lie between 0 and 1", lambda value: (value >= 0) & (value <= 1))


@pytree
class TrajectoryScores:
    """Values for each step, and differentiable totals for each ego trajectory.

    Attributes:
        risk: The risk if the object is in that mode, with shape [..., objects, modes, steps]. It is zero where a state
            is missing.
        probability: The probability of contact if the object is in that mode, with the same shape.
        weights: The probabilities of the modes, with shape [objects, modes].
    """

    risk: jax.Array
    probability: jax.Array
    weights: jax.Array

    @property
    def step_risk(self) -> jax.Array:
        """The risk at each step, weighted over modes and summed over objects, with shape [..., steps]."""
        return summed(self._weighted(self.risk), (-3, -2))

    @property
    def step_probability(self) -> jax.Array:
        """A union bound on the probability of contact with any object at each step, with shape [..., steps]."""
        return jnp.minimum(summed(self._weighted(self.probability), (-3, -2)), 1)

    def peak(self) -> jax.Array:
        """The largest `step_risk`, with shape [...]. Its gradient reaches one step only."""
        return fenced(self.step_risk.max(-1, initial=0))

    def smooth_peak(self, power: Numeric = 8.0) -> jax.Array:
        """The p-norm of `step_risk`, with shape [...]: at least the peak, and at most steps^(1/power) times it."""
        power, peak = checks.scalar("power", power, _AT_LEAST_ONE), jax.lax.stop_gradient(self.peak())
        ratio = self.step_risk / jnp.where(peak > 0, peak, 1)[..., None]
        total = summed(jnp.where(ratio > 0, jnp.where(ratio > 0, ratio, 1) ** power, 0), -1)
        return checks.nan_unless(
            checks.passes(power, _AT_LEAST_ONE), peak * jnp.where(peak > 0, total, 1) ** (1 / power)
        )

    def discounted_sum(self, discount: Numeric = 1.0) -> jax.Array:
        """Σ discount^k · `step_risk`[k], with shape [...].

        It is a cost and no expectation, since a lasting contact counts at every step.
        """
        discount, risk = checks.scalar("discount", discount, _FRACTION), self.step_risk
        factors = jnp.broadcast_to(discount ** jnp.arange(risk.shape[-1]), risk.shape)
        return checks.nan_unless(checks.passes(discount, _FRACTION), summed(factors * risk, -1))

    def probability_bound(self) -> jax.Array:
        """A union bound on the probability of contact at any step, however they are correlated, with shape [...]."""
        by_mode = jnp.minimum(summed(self.probability, -1)[..., None], 1)
        return jnp.minimum(summed(self._weighted(by_mode), (-3, -2, -1)), 1)

    def _weighted(self, values: jax.Array) -> jax.Array:
        return values * weights_for(self.weights, values.shape[:-1])[..., None]

    def __repr__(self) -> str:
        return f"TrajectoryScores(risk={brief(self.risk)}, probability={brief(self.probability)})"


@usual_promotion()
def score_trajectories(
    models: Model | Sequence[Model], ego: EgoState, objects: ObjectState | Mixture, weights: Numeric | None = None
) -> TrajectoryScores:
    """Score each step of ego trajectories against the forecasts of many objects.

    Args:
        models: One model for each object, or one for all; the sizes of its object may then be arrays [objects].
        ego: The ego's states, with shape [..., steps].
        objects: The forecasts, as states or a `Mixture` with shape [objects, steps]. Mark missing steps with `valid`.
        weights: With states [objects, modes, steps], the probabilities [objects, modes] of the modes. This is short
            for `Mixture(objects, weights, axis=1)`.
    """
    tracks = read_tracks(ego, objects, weights)
    # The objects' axes are [objects, steps, modes].
    ego, count = ego[..., None, :, None], tracks.shape[0]
    if isinstance(models, Model):
        found = with_sizes_by_object(models, count)._run(risk_and_probability, ego, tracks.modes)
    else:
        found = _score_each(models, ego, tracks.modes)
    risk, probability = (values.mT for values in found)
    return TrajectoryScores(risk, probability, tracks.lasting_weights())


@jax.jit
def _score_alike(models: list[Model], ego: EgoState, objects: ObjectState) -> list[jax.Array]:
    """Models whose arrays have the same shapes share one compiled kernel."""
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)
    found = jax.lax.map(lambda each: risk_and_probability(each[0], ego[..., 0, :, :], each[1]), (stacked, objects))
    return jax.tree.map(lambda values: jnp.moveaxis(values, 0, -3), found)


def _score_each(models: Sequence[Model], ego: EgoState, objects: ObjectState) -> tuple[jax.Array, jax.Array]:
    groups = alike_models(models, objects.shape[0])
    parts = [[jnp.zeros((*ego.shape[:-3], 0, *objects.shape[1:]))] * 2]
    for indices in groups:
        members, theirs = [models[index] for index in indices], objects[np.array(indices)]
        if all(member is members[0] for member in members):
            parts.append(members[0]._run(risk_and_probability, ego, theirs))
            continue
        parts.append(_score_alike(members, ego, theirs))
        if members[0]._may_fail and not is_traced(parts[-1]):
            for place, member in enumerate(members):
                member._name_faults(parts[-1][0][..., place, :, :], ego, theirs[place])
    order = np.argsort([index for indices in groups for index in indices]).astype(int)
    risk, probability = (jnp.concatenate(values, -3)[..., order, :, :] for values in zip(*parts, strict=True))
    return risk, probability

"""Scoring whole trajectories against many objects."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, brief
from jaxrisk._base.checks import Rule
from jaxrisk._base.compiling import usual_promotion
from jaxrisk._base.pytree import pytree
from jaxrisk._base.xla import reduction_barrier, summed
from jaxrisk._model import Model, risk_and_probability
from jaxrisk._states.ego import EgoState
from jaxrisk._states.mixture import Mixture
from jaxrisk._states.object import ObjectState
from jaxrisk._trajectories.arguments import read_tracks
from jaxrisk._trajectories.models import for_each_model
from jaxrisk._trajectories.totals import weights_for

_AT_LEAST_ONE = Rule("be at least 1", lambda value: value >= 1)
_FRACTION = Rule("lie between 0 and 1", lambda value: (value >= 0) & (value <= 1))


@pytree
class TrajectoryScores:
    """Values for each step, and differentiable totals for each ego trajectory.

    Attributes:
        risk: The risk if the object is in that mode, with shape [..., objects, modes, steps]. It
            is zero where a state is missing.
        probability: The probability of contact if the object is in that mode, with the same shape.
        weights: The probabilities of the modes, with shape [objects, modes].
    """

    risk: jax.Array
    probability: jax.Array
    weights: jax.Array

    @property
    def step_risk(self) -> jax.Array:
        """The risk at each step, weighted over modes and summed over objects.

        It has shape [..., steps].
        """
        return summed(self._weighted(self.risk), (-3, -2))

    @property
    def step_probability(self) -> jax.Array:
        """A union bound on the probability of contact with any object at each step.

        It has shape [..., steps].
        """
        return jnp.minimum(summed(self._weighted(self.probability), (-3, -2)), 1)

    def peak(self) -> jax.Array:
        """The largest `step_risk`, with shape [...]. Its gradient reaches one step only."""
        return reduction_barrier(self.step_risk.max(-1, initial=0))

    def smooth_peak(self, power: Numeric = 8.0) -> jax.Array:
        """The p-norm of `step_risk`, with shape [...].

        It is at least the peak, and at most steps^(1/power) times it.
        """
        power = checks.scalar("power", power, _AT_LEAST_ONE)
        # Over the peak, no power overflows. Every base of zero is replaced, for a finite gradient.
        peak = jax.lax.stop_gradient(self.peak())
        ratio = self.step_risk / jnp.where(peak > 0, peak, 1)[..., None]
        safe_ratio = jnp.where(ratio > 0, ratio, 1)
        total = summed(jnp.where(ratio > 0, safe_ratio**power, 0), -1)
        norm = peak * jnp.where(peak > 0, total, 1) ** (1 / power)
        return checks.nan_unless(checks.passes(power, _AT_LEAST_ONE), norm)

    def discounted_sum(self, discount: Numeric = 1.0) -> jax.Array:
        """Σ discount^k · `step_risk`[k], with shape [...].

        It is a cost and no expectation, since a lasting contact counts at every step.
        """
        discount = checks.scalar("discount", discount, _FRACTION)
        risk = self.step_risk
        factors = jnp.broadcast_to(discount ** jnp.arange(risk.shape[-1]), risk.shape)
        return checks.nan_unless(checks.passes(discount, _FRACTION), summed(factors * risk, -1))

    def probability_bound(self) -> jax.Array:
        """A union bound on the probability of contact at any step, with shape [...].

        It holds however the steps are correlated.
        """
        by_mode = jnp.minimum(summed(self.probability, -1)[..., None], 1)
        return jnp.minimum(summed(self._weighted(by_mode), (-3, -2, -1)), 1)

    def _weighted(self, values: jax.Array) -> jax.Array:
        return values * weights_for(self.weights, values.shape[:-1])[..., None]

    def __repr__(self) -> str:
        return f"TrajectoryScores(risk={brief(self.risk)}, probability={brief(self.probability)})"


@usual_promotion()
def score_trajectories(
    models: Model | Sequence[Model],
    ego: EgoState,
    objects: ObjectState | Mixture,
    weights: Numeric | None = None,
) -> TrajectoryScores:
    """Score each step of ego trajectories against the forecasts of many objects.

    Args:
        models: One model for each object, or one for all; the sizes of its object may then be
            arrays [objects].
        ego: The ego's states, with shape [..., steps].
        objects: The forecasts, as states or a `Mixture` with shape [objects, steps]. Mark missing
            steps with `valid`.
        weights: With states [objects, modes, steps], the probabilities [objects, modes] of the
            modes. This is short for `Mixture(objects, weights, axis=1)`.
    """
    tracks = read_tracks(ego, objects, weights)
    risk, probability = _score_modes(models, ego, tracks.modes)
    return TrajectoryScores(risk.mT, probability.mT, tracks.lasting_weights())


def _score_modes(
    models: Model | Sequence[Model], ego: EgoState, modes: ObjectState
) -> list[jax.Array]:
    """The risk and the probability [..., objects, steps, modes]."""
    has_no_model = isinstance(models, Sequence) and not models
    if has_no_model and modes.shape[0] == 0:
        empty = jnp.zeros(ego.shape[:-1] + modes.shape)
        return [empty, empty]

    # To broadcast with the objects' axes, [objects, steps, modes].
    expanded_ego = ego[..., None, :, None]

    def score(model: Model, modes: ObjectState, _: Numeric) -> list[jax.Array]:
        return model._run(risk_and_probability, expanded_ego, modes)

    return for_each_model(score, models, modes, axis=len(ego.shape) - 1, other_inputs=ego)

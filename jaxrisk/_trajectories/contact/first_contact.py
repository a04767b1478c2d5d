"""The probability and the risk of a first contact, for many trajectories against many objects."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, brief, float_type
from jaxrisk._base.checks import Rule
from jaxrisk._base.pytree import pytree
from jaxrisk._base.xla import summed
from jaxrisk._margin import LARGEST_MARGIN, blended_margin, margin_of_any, margin_of_mixture
from jaxrisk._model import Model
from jaxrisk._states.base import checked_index
from jaxrisk._states.ego import EgoState
from jaxrisk._states.mixture import Mixture
from jaxrisk._states.object import ObjectState
from jaxrisk._trajectories.arguments import read_tracks
from jaxrisk._trajectories.contact.batches import score_tracks
from jaxrisk._trajectories.contact.setting import Setting
from jaxrisk._trajectories.pairs import PairScore, score_pairs
from jaxrisk._trajectories.totals import probability_of_any, weights_for
from jaxrisk._trajectories.tracks import Pair

_RESOLUTION = Rule("lie between 0.5 and 64", lambda value: (value >= 0.5) & (value <= 64))


@pytree
class FirstContact:
    """When each ego trajectory first touches each object, and differentiable totals over time.

    Attributes:
        probability: The probability of a first contact after the step before and by this step, if
            the object is in that mode, with shape [..., objects, modes, steps]. Entry 0 is that of
            a contact at the first step.
        risk: The same, weighed with the severity at the moment of contact.
        weights: The probabilities of the modes, with shape [objects, modes].
    """

    probability: jax.Array
    risk: jax.Array
    weights: jax.Array
    _distance: jax.Array  # [..., objects, modes] in stds

    def object_probability(self) -> jax.Array:
        """The probability of a contact with each object at any time, with shape [..., objects]."""
        return _object_probability(self)

    def total_probability(self) -> jax.Array:
        """The probability of a contact with any object at any time, with shape [...].

        It is 1 − Π (1 − `object_probability`), which takes the objects as independent. An unsure
        ego's error is shared by all, and so is that of a truck and its trailer. It is then too high
        where one error brings several contacts. `monte_carlo_first_contact` draws the ego's error
        once.
        """
        return _total_probability(self)

    def total_risk(self) -> jax.Array:
        """The expected severity of the first contact with each object, summed over them.

        It has shape [...].
        """
        return _total_risk(self)

    def mode_margin(self) -> jax.Array:
        """The margin from each object if it is in that mode, in standard deviations.

        It has shape [..., objects, modes]. From −3 to 5 it is −Φ⁻¹ of the mode's probability.
        Beyond, it follows the distance from contact at the nearest moment.
        """
        return _mode_margin(self)

    def margin(self) -> jax.Array:
        """How far each trajectory is from a contact, in standard deviations, with shape [...].

        From −3 to 5 it is −Φ⁻¹(`total_probability`). Beyond, it follows the distance from contact
        at the nearest moment. It is flat where one of several modes is sure to be hit, and deep
        inside a crossing car's way: steer by `separation`.
        """
        if not self._distance.size:
            return jnp.full(self._distance.shape[:-2], LARGEST_MARGIN, self._distance.dtype)
        return _margin(self)

    def __getitem__(self, index: Any) -> Self:
        """Index the leading axes, which run over the ego's trajectories."""
        index = checked_index(index, self._distance.shape[:-2])
        by_mode = (*index, slice(None), slice(None))
        by_step = (*by_mode, slice(None))
        weights = self.weights if self.weights.ndim == 2 else self._weights[by_mode]
        return type(self)(
            self.probability[by_step], self.risk[by_step], weights, self._distance[by_mode]
        )

    @property
    def _weights(self) -> jax.Array:
        return weights_for(self.weights, self._distance.shape)

    def __repr__(self) -> str:
        return f"FirstContact(probability={brief(self.probability)}, risk={brief(self.risk)})"


@jax.jit
def _object_probability(contact: FirstContact) -> jax.Array:
    by_mode = summed(contact.probability, -1)
    return jnp.minimum(summed(by_mode * contact._weights, -1), 1)


@jax.jit
def _total_probability(contact: FirstContact) -> jax.Array:
    return probability_of_any(_object_probability(contact))


@jax.jit
def _total_risk(contact: FirstContact) -> jax.Array:
    by_mode = summed(contact.risk, -1)
    return summed(by_mode * contact._weights, (-2, -1))


@jax.jit
def _mode_margin(contact: FirstContact) -> jax.Array:
    return blended_margin(summed(contact.probability, -1), contact._distance)


@jax.jit
def _margin(contact: FirstContact) -> jax.Array:
    by_object = margin_of_mixture(_mode_margin(contact), contact._weights, -1)
    return margin_of_any(by_object, -1)


@functools.cache
def _scorer(factor: float) -> PairScore:
    """The same function for each resolution every time, so that its compiled program is reused."""

    def score(model: Model, tracks: Pair, one_to_one: bool) -> tuple[jax.Array, ...]:
        setting = Setting.of(model._shape, model.severity, factor)._replace(one_to_one=one_to_one)
        probability, risk, distance = score_tracks(setting, model.severity, tracks)
        return probability, checks.nan_unless(model.severity._is_well_formed(), risk), distance

    return jax.tree_util.Partial(score)


def first_contact(
    models: Model | Sequence[Model],
    ego: EgoState,
    objects: ObjectState | Mixture,
    weights: Numeric | None = None,
    *,
    resolution: float = 1.0,
) -> FirstContact:
    """The probability and the risk of ego trajectories' first contact with each of many objects.

    A forecast's errors are taken to persist: an object that is one std ahead at one step is so at
    all. Between steps both vehicles move in straight lines, and that contact counts too. It works
    under `jit`, `vmap` and `grad`. To steer an optimiser, or for other derivatives, use
    `separation`.

    Args:
        models: One model for each object, or one for all; the sizes of its object may then be
            arrays [objects]. A model gives the vehicles, the shape and the severity; its integrator
            plays no part.
        ego: The ego's states, with shape [..., steps].
        objects: The forecasts, as states or a `Mixture` with shape [objects, steps]. Nothing is
            swept to or from a step that is not `valid`.
        weights: With states [objects, modes, steps], the probabilities [objects, modes] of the
            modes.
        resolution: A factor on the work for each pair, from 0.5 to 64. It is rounded up to a power
            of two.
    """
    tracks = read_tracks(ego, objects, weights)
    checked_resolution = checks.setting("resolution", resolution, _RESOLUTION)
    factor = 2 ** math.ceil(math.log2(checked_resolution))

    *trajectories, steps = ego.shape
    object_count, _, mode_count = tracks.modes.shape
    shape = (*trajectories, object_count, mode_count)
    if steps > 0 and math.prod(shape) > 0:
        probability, risk, distance = score_pairs(_scorer(factor), models, ego, tracks.modes)
    else:
        probability = jnp.zeros((*shape, steps), float_type())
        risk = probability
        distance = jnp.full(shape, LARGEST_MARGIN, float_type())
    return FirstContact(probability, risk, tracks.lasting_weights(), distance)

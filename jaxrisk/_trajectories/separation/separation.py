"""How many stds lie between ego trajectories and a contact."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, brief, float_type
from jaxrisk._base.barriers import transpose_barrier
from jaxrisk._base.normal import cdf
from jaxrisk._base.pytree import pytree
from jaxrisk._base.xla import summed
from jaxrisk._margin import LARGEST_MARGIN, inverse_continued_tail, log_weighted_sum
from jaxrisk._model import Model
from jaxrisk._states.ego import EgoState
from jaxrisk._states.mixture import Mixture
from jaxrisk._states.object import ObjectState
from jaxrisk._trajectories.arguments import read_tracks
from jaxrisk._trajectories.pairs import score_pairs
from jaxrisk._trajectories.separation.pairs import separate, separate_all
from jaxrisk._trajectories.totals import probability_of_any, weights_for
from jaxrisk._trajectories.tracks import Pair


@pytree
class Separation:
    """How far each ego trajectory is from a contact, to first order, with differentiable totals.

    Attributes:
        by_step: The stds between the two bodies on the way from the step before to this one, with
            shape [..., objects, modes, steps]. It is negative where the mean forecast is hit, and
            1e9 at a missing step.
        weights: The probabilities of the modes, with shape [objects, modes].
    """

    by_step: jax.Array
    weights: jax.Array
    # [..., objects, modes] log T of each mode's margin, where T is the normal tail, continued
    # along its tangent inside a contact.
    _log_tail: jax.Array
    _severity: jax.Array | None  # [..., objects, modes] given a contact, if there are masses

    def mode_margin(self) -> jax.Array:
        """The margin over the whole horizon if the object is in that mode, in stds.

        It has shape [..., objects, modes], and is the least of `by_step`, less a little for a
        second way into contact.
        """
        return inverse_continued_tail(self._log_tail)

    def margin(self) -> jax.Array:
        """How far each trajectory is from a contact with any object, in stds, with shape [...].

        For a small probability it is −Φ⁻¹(`total_probability`). It is lower where a mode is likely
        to be hit, and falls with the depth of that contact, so its gradient leads out however
        small that mode's weight is.
        """
        if not self._log_tail.size:
            return jnp.full(self._log_tail.shape[:-2], LARGEST_MARGIN, self._log_tail.dtype)
        return _total_margin(self)

    def total_probability(self) -> jax.Array:
        """The probability of a contact with any object at any time, with shape [...].

        Objects are independent.
        """
        return _total_probability(self)

    def total_risk(self) -> jax.Array:
        """The expected severity of the first contact with each object, summed over them.

        It has shape [...].
        """
        if self._severity is None:
            raise ValueError(
                "pairwise_separation knows no masses or severity, so it has no risk: "
                "use total_probability, or separation with a model"
            )
        return summed(self._weighted_probability() * self._severity, (-2, -1))

    def _weighted_probability(self) -> jax.Array:
        return weights_for(self.weights, self._log_tail.shape) * cdf(-self.mode_margin())

    def __repr__(self) -> str:
        return f"Separation(by_step={brief(self.by_step)})"


@jax.jit
def _total_margin(apart: Separation) -> jax.Array:
    weights = weights_for(apart.weights, apart._log_tail.shape)
    return inverse_continued_tail(log_weighted_sum(apart._log_tail, weights, (-2, -1)))


@jax.jit
def _total_probability(apart: Separation) -> jax.Array:
    by_object = jnp.minimum(summed(apart._weighted_probability(), -1), 1)
    return probability_of_any(by_object)


class _PairScores(NamedTuple):
    """The fields of a `Separation`. The pairs lie on one axis, or on [..., objects, modes]."""

    by_step: jax.Array  # [pairs, steps]
    log_tail: jax.Array  # [pairs]
    severity: jax.Array  # [pairs]


def _score(model: Model, tracks: Pair, one_to_one: bool) -> _PairScores:
    """The separation as a `PairScore`."""
    if one_to_one:
        separated = separate(model._shape, model.severity, tracks)
    else:
        separated = separate_all(model._shape, model.severity, tracks)
    steps_last = jnp.moveaxis(transpose_barrier(separated.by_step), 0, -1)
    return _PairScores(
        by_step=steps_last.reshape(separated.log_tail.size, -1),
        log_tail=separated.log_tail.ravel(),
        severity=checks.nan_unless(model.severity._is_well_formed(), separated.severity.ravel()),
    )


def out_of_reach(shape: tuple[int, ...], steps: int) -> _PairScores:
    """The scores of pairs that never meet."""
    return _PairScores(
        by_step=jnp.full((*shape, steps), LARGEST_MARGIN, float_type()),
        log_tail=jnp.full(shape, -(LARGEST_MARGIN**2) / 2, float_type()),
        severity=jnp.full(shape, 0, float_type()),
    )


def separation(
    models: Model | Sequence[Model],
    ego: EgoState,
    objects: ObjectState | Mixture,
    weights: Numeric | None = None,
) -> Separation:
    """A surrogate for `first_contact` that an optimiser can steer by.

    It is quick, on the safe side, and has no plateau. It makes the same assumptions, so errors
    persist and a contact between two steps counts. It works under `jit`, `vmap`, `jacfwd`,
    `jacrev`, `hessian`, `scan` and `shard_map`. Report the result by `first_contact`.

    From a heading std of about 0.3 rad, an object counts more and more as the circle round it.
    Where its position is sure, the margin can then be tens of stds too low. An unsure ego counts
    only to first order, which can be too bold.

    Args:
        models: One model for each object, or one for all; the sizes of its object may then be
            arrays [objects]. A model gives the vehicles, the shape and the severity; its
            integrator plays no part.
        ego: The ego's states, with shape [..., steps].
        objects: The forecasts, as states or a `Mixture` with shape [objects, steps]. Nothing is
            swept to or from a step that is not `valid`.
        weights: With states [objects, modes, steps], the probabilities [objects, modes] of the
            modes.
    """
    tracks = read_tracks(ego, objects, weights)
    object_count, steps, mode_count = tracks.modes.shape
    shape = (*ego.shape[:-1], object_count, mode_count)
    if 0 in (*shape, steps):
        scores = out_of_reach(shape, steps)
    else:
        scores = score_pairs(jax.tree_util.Partial(_score), models, ego, tracks.modes)
    return Separation(scores.by_step, tracks.lasting_weights(), scores.log_tail, scores.severity)

"""Sampled trajectories, as a check on `first_contact`."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric
from jaxrisk._base.compiling import wide_jit
from jaxrisk._base.internals import is_traced
from jaxrisk._base.xla import summed
from jaxrisk._model import Model
from jaxrisk._states.ego import EgoState
from jaxrisk._states.mixture import Mixture
from jaxrisk._states.object import ObjectState
from jaxrisk._trajectories.arguments import read_tracks
from jaxrisk._trajectories.contact.reach import REACH, sweep_distances
from jaxrisk._trajectories.models import for_each_model
from jaxrisk._trajectories.motion import Moment, exact_sweeps
from jaxrisk._trajectories.pairs import without_engine
from jaxrisk._trajectories.sampling.draws import (
    Samples,
    sampling_rounds,
    shared_severity,
    touching_pairs,
)
from jaxrisk._trajectories.tracks import Pair, Track, make_track

# Halvings of a substep, to find the moment at which a contact begins.
_BISECTIONS = 10


class FirstContactEstimate(NamedTuple):
    """Sample means, as in `FirstContact`, and the standard errors of the totals.

    Attributes:
        probability: The fraction of samples whose first contact falls in each step, with shape
            [..., objects, modes, steps].
        risk: The same, weighed with the severity at the moment of contact.
        total_probability: The probability of a contact with any object, with shape [...].
        total_risk: The risk summed over steps and objects, with shape [...].
    """

    probability: jax.Array
    risk: jax.Array
    total_probability: jax.Array
    total_probability_error: jax.Array
    total_risk: jax.Array
    total_risk_error: jax.Array


class _Sampled(NamedTuple):
    """[..., objects, modes, ...]"""

    probability: jax.Array  # [..., steps] means over the samples
    risk: jax.Array
    squared_risk: jax.Array
    hits: jax.Array  # [..., rounds, bytes] a bit for each sample
    well_formed: jax.Array


def _sample_pair(
    model: Model, pair: Pair, samples: Samples, substeps: int
) -> tuple[jax.Array, jax.Array]:
    """Sums [contact, severity or its square; steps], and which samples touch, for a pair with leaves [steps, 1]."""
    start, end = exact_sweeps(pair)
    steps = len(pair.present)
    dtype = samples.a.dtype
    # Sweeps that no sample would reach are passed over.
    matters = (sweep_distances(model._shape, pair) < REACH)[:, 0]

    def moment(sweep: jax.Array, fraction: jax.Array) -> Moment:
        early, late = jax.tree.map(lambda leaf: leaf[sweep, 0], (start, end))
        return early.towards(late, fraction)

    def search(sweep: jax.Array, first: jax.Array) -> jax.Array:
        def look(substep: jax.Array, first: jax.Array) -> jax.Array:
            touches = touching_pairs(
                model._shape, pair.sizes, moment(sweep, (substep + 1) / substeps), samples
            ).any(0)
            return jnp.where(touches, jnp.minimum(first, sweep * substeps + substep), first)

        return jax.lax.fori_loop(0, jnp.where(matters[sweep], substeps, 0), look, first)

    first = jax.lax.fori_loop(0, steps, search, jnp.full(len(samples.a), steps * substeps))
    sweep, substep = jnp.divmod(first, substeps)
    early, late = jax.tree.map(lambda leaf: leaf.at[sweep, 0].get(mode="clip"), (start, end))

    def halve(level: jax.Array, fraction: jax.Array) -> jax.Array:
        earlier = fraction - 0.5 ** (level + 1.0) / substeps
        return jnp.where(
            touching_pairs(model._shape, pair.sizes, early.towards(late, earlier), samples).any(0),
            earlier,
            fraction,
        )

    at = early.towards(
        late, jax.lax.fori_loop(0, _BISECTIONS, halve, ((substep + 1) / substeps).astype(dtype))
    )
    # A sample that only grazes may have lost its contact to rounding; its pairs then count alike.
    touching = touching_pairs(model._shape, pair.sizes, at, samples).astype(dtype) + 1e-9
    severity = shared_severity(
        model.severity, model._shape, pair.reduced_mass, at, samples, touching / summed(touching, 0)
    )
    found = jnp.stack([jnp.ones_like(severity), severity, severity**2], -1)
    return jnp.zeros((steps, 3), found.dtype).at[sweep].add(found, mode="drop").T, sweep < steps


@functools.partial(wide_jit, static_argnums=(0, 1))
def _sample_objects(
    per_round: int,
    substeps: int,
    keys: jax.Array,
    model: Model,
    ego: EgoState,
    modes: ObjectState,
    places: jax.Array,
) -> _Sampled:
    """Each object has random numbers of its own, by its place among all. The ego has the same for all of them."""
    egos, ego_well_formed = make_track(model.ego, ego, -1)
    others, well_formed = make_track(model.obj, modes, 1)
    well_formed = (ego_well_formed[:, None] & well_formed).ravel()

    def one_pair(index: jax.Array) -> tuple[jax.Array, jax.Array]:
        own, other = jnp.divmod(index, len(others.mass))
        pair = Pair(_one_of(egos, own), _one_of(others, other))

        def one_round(key: jax.Array) -> tuple[jax.Array, jax.Array]:
            object_key = jax.random.fold_in(key, 1 + places[other // modes.shape[2]])
            samples = Samples.draw(
                object_key, jax.random.fold_in(key, 0), per_round, others.valid.dtype
            )
            sums, hits = _sample_pair(model, pair, samples, substeps)
            return sums / per_round, jnp.packbits(hits)

        means, hits = jax.lax.map(one_round, keys)
        return summed(means, 0) / len(keys), hits

    means, hits = jax.lax.map(one_pair, jnp.arange(len(well_formed)))
    probability, *risks = jnp.unstack(checks.nan_unless(well_formed, means), axis=1)
    risk, squared_risk = (
        checks.nan_unless(model.severity._is_well_formed(), each) for each in risks
    )
    shape = (*ego.shape[:-1], *modes.shape[::2])
    found = _Sampled(probability, risk, squared_risk, hits, well_formed)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), found)


def _one_of(tracks: Track, place: jax.Array) -> Track:
    return jax.tree.map(lambda leaf: leaf[..., place, None], tracks)


@functools.partial(wide_jit, static_argnums=0)
def _any_contact(
    per_round: int, hits: jax.Array, weights: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The mean and the mean square over the samples, of the chance that an object is in a mode that is hit."""

    def one_round(bits: jax.Array) -> jax.Array:
        by_mode = jnp.unpackbits(bits, axis=-1, count=per_round).astype(weights.dtype)
        by_object = jnp.minimum(summed(by_mode * weights[..., None], -2), 1)
        chance = -jnp.expm1(summed(jnp.log1p(-by_object), -2))
        return summed(jnp.stack([chance, chance**2]), -1) / per_round

    mean, mean_square = (
        summed(jax.lax.map(one_round, jnp.moveaxis(hits, -2, 0)), 0) / hits.shape[-2]
    )
    return mean, mean_square


def monte_carlo_first_contact(
    models: Model | Sequence[Model],
    ego: EgoState,
    objects: ObjectState | Mixture,
    weights: Numeric | None = None,
    *,
    samples: int = 100_000,
    seed: int = 0,
    substeps: int = 128,
) -> FirstContactEstimate:
    """Estimate the first contact by sampling trajectories whose errors persist, as `first_contact` takes them.

    An unsure ego's error is drawn once for all objects, so `total_probability` does not take them as independent.

    Args:
        models: The models, as for `first_contact`.
        ego: The ego's states, with shape [..., steps].
        objects: The forecasts, as for `first_contact`.
        weights: The probabilities of the modes, as for `first_contact`.
        samples: At least this many are drawn for each pair. The errors of the objects' risks are added as if they
            were fully correlated.
        seed: The seed of the random numbers.
        substeps: The number of moments in each step that are looked at. A briefer contact can be missed.
    """
    tracks = read_tracks(ego, objects, weights)
    if not math.prod(ego.shape) * math.prod(tracks.modes.shape):
        raise ValueError("there is nothing to sample: ego and objects must have no empty axis")
    keys, per_round = sampling_rounds(samples, seed)
    substeps = checks.count("substeps", substeps, most=4096)

    def with_model(model: Model, modes: ObjectState, places: Numeric) -> _Sampled:
        found = _sample_objects(per_round, substeps, keys, model, ego, modes, places)
        if not is_traced(found):
            model._blame_severity(found.risk, found.well_formed)
        return found

    axis = len(ego.shape) - 1
    found = for_each_model(
        with_model, models, tracks.modes, axis=axis, other_inputs=ego, used=without_engine
    )
    mode_weights = jnp.broadcast_to(tracks.lasting_weights(), found.well_formed.shape)

    def error(mean: jax.Array, mean_square: jax.Array) -> jax.Array:
        return jnp.sqrt(jnp.maximum(mean_square - mean**2, 0) / (len(keys) * per_round - 1))

    total, mean_square = _any_contact(per_round, found.hits, mode_weights)
    total = checks.nan_unless(found.well_formed.all((-2, -1)), total)
    risk = summed(found.risk, -1)
    risk_error = error(risk, summed(found.squared_risk, -1))
    return FirstContactEstimate(
        probability=found.probability,
        risk=found.risk,
        total_probability=total,
        total_probability_error=error(total, mean_square),
        total_risk=summed(risk * mode_weights, (-2, -1)),
        total_risk_error=summed(risk_error * mode_weights, (-2, -1)),
    )

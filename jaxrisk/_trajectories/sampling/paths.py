"""Sampled trajectories, as a check on `first_contact`.

A sample keeps its random numbers at every step. Each sweep is cut into substeps, and the first of
these that ends in a contact is bisected, for the moment at which the severity is read.
"""

import functools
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
_MOST_SUBSTEPS = 4096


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
    """[..., objects, modes, ...] The results for each pair."""

    probability: jax.Array  # [..., steps] means over the samples
    risk: jax.Array
    squared_risk: jax.Array
    hits: jax.Array  # [..., rounds, bytes] a bit for each sample
    well_formed: jax.Array


class _Tally(NamedTuple):
    """What the samples of one pair met."""

    by_step: jax.Array  # [3, steps] of the first contacts, of their severity, and of its square
    hits: jax.Array  # which samples touch at all


def _first_substep(
    model: Model, pair: Pair, start: Moment, end: Moment, samples: Samples, substeps: int
) -> jax.Array:
    """[samples] The first substep that ends in a contact, counted through all sweeps.

    For a sample that never touches, it is the number of all substeps.
    """
    # Sweeps that no sample would reach are passed over.
    is_in_reach = (sweep_distances(model._shape, pair) < REACH)[:, 0]

    def search_sweep(sweep: jax.Array, first: jax.Array) -> jax.Array:
        def look(substep: jax.Array, first: jax.Array) -> jax.Array:
            early, late = jax.tree.map(lambda leaf: leaf[sweep, 0], (start, end))
            at = early.towards(late, (substep + 1) / substeps)
            touches = touching_pairs(model._shape, pair.sizes, at, samples).any(0)
            return jnp.where(touches, jnp.minimum(first, sweep * substeps + substep), first)

        return jax.lax.fori_loop(0, jnp.where(is_in_reach[sweep], substeps, 0), look, first)

    steps = len(pair.present)
    never = jnp.full(len(samples.a), steps * substeps)
    return jax.lax.fori_loop(0, steps, search_sweep, never)


def _start_of_contact(
    model: Model,
    pair: Pair,
    start: Moment,
    end: Moment,
    samples: Samples,
    substep: jax.Array,
    substeps: int,
) -> Moment:
    """[samples] The moment at which the contact begins, given each sample's sweep and substep."""

    def halve(level: jax.Array, fraction: jax.Array) -> jax.Array:
        earlier = fraction - 0.5 ** (level + 1.0) / substeps
        at = start.towards(end, earlier)
        touches = touching_pairs(model._shape, pair.sizes, at, samples).any(0)
        return jnp.where(touches, earlier, fraction)

    end_of_substep = ((substep + 1) / substeps).astype(samples.a.dtype)
    fraction = jax.lax.fori_loop(0, _BISECTIONS, halve, end_of_substep)
    return start.towards(end, fraction)


def _severity_at(model: Model, pair: Pair, at: Moment, samples: Samples) -> jax.Array:
    """[samples] The mean over the circle pairs that touch."""
    # A sample that only grazes may have lost its contact to rounding; its pairs then count alike.
    touching = touching_pairs(model._shape, pair.sizes, at, samples).astype(samples.a.dtype) + 1e-9
    shares = touching / summed(touching, 0)
    return shared_severity(model.severity, model._shape, pair.reduced_mass, at, samples, shares)


def _sample_pair(model: Model, pair: Pair, samples: Samples, substeps: int) -> _Tally:
    """Sums over the samples, for a pair with leaves [steps, 1]."""
    steps = len(pair.present)
    starts, ends = exact_sweeps(pair)
    first = _first_substep(model, pair, starts, ends, samples, substeps)

    # A sample with no contact has a sweep past the last. It is clipped here, and dropped below.
    sweep, substep = jnp.divmod(first, substeps)
    start, end = jax.tree.map(lambda leaf: leaf.at[sweep, 0].get(mode="clip"), (starts, ends))
    at = _start_of_contact(model, pair, start, end, samples, substep, substeps)
    severity = _severity_at(model, pair, at, samples)

    by_sample = jnp.stack([jnp.ones_like(severity), severity, severity**2], -1)
    sums = jnp.zeros((steps, 3), by_sample.dtype).at[sweep].add(by_sample, mode="drop")
    return _Tally(by_step=sums.T, hits=sweep < steps)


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
    """Every ego against every mode [objects, steps, modes], pair by pair and round by round.

    Each object has random numbers of its own, by its place among all. The ego has the same for all
    of them.
    """
    object_count, _, mode_count = modes.shape
    ego_tracks, ego_well_formed = make_track(model.ego, ego, steps_axis=-1)
    mode_tracks, mode_well_formed = make_track(model.obj, modes, steps_axis=1)
    well_formed = (ego_well_formed[:, None] & mode_well_formed).ravel()

    def one_pair(index: jax.Array) -> _Tally:
        ego_index, mode_index = jnp.divmod(index, len(mode_tracks.mass))
        pair = Pair(_one_of(ego_tracks, ego_index), _one_of(mode_tracks, mode_index))

        def one_round(key: jax.Array) -> _Tally:
            # The first object takes the key itself, which keeps its seeded results as released.
            place = places[mode_index // mode_count]
            object_key = jnp.where(place == 0, key, jax.random.fold_in(key, place))
            ego_key = jax.random.fold_in(key, 0)
            samples = Samples.draw(object_key, ego_key, per_round, mode_tracks.valid.dtype)
            sums = _sample_pair(model, pair, samples, substeps)
            return _Tally(by_step=sums.by_step / per_round, hits=jnp.packbits(sums.hits))

        rounds = jax.lax.map(one_round, keys)
        return _Tally(by_step=summed(rounds.by_step, 0) / len(keys), hits=rounds.hits)

    means = jax.lax.map(one_pair, jnp.arange(len(well_formed)))
    by_step = checks.nan_unless(well_formed, means.by_step)
    probability, risk, squared_risk = jnp.unstack(by_step, axis=1)
    severity_well_formed = model.severity._is_well_formed()
    sampled = _Sampled(
        probability=probability,
        risk=checks.nan_unless(severity_well_formed, risk),
        squared_risk=checks.nan_unless(severity_well_formed, squared_risk),
        hits=means.hits,
        well_formed=well_formed,
    )
    shape = (*ego.shape[:-1], object_count, mode_count)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), sampled)


def _one_of(tracks: Track, index: jax.Array) -> Track:
    """That trajectory, with leaves [steps, 1]."""
    return jax.tree.map(lambda leaf: leaf[..., index, None], tracks)


@functools.partial(wide_jit, static_argnums=0)
def _any_contact(
    per_round: int, hits: jax.Array, weights: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """[...] The mean and the mean square, over the samples, of the chance of any contact.

    A sample's chance is that of some object being in a mode that the sample hits.
    """

    def one_round(bits: jax.Array) -> jax.Array:
        by_mode = jnp.unpackbits(bits, axis=-1, count=per_round).astype(weights.dtype)
        by_object = jnp.minimum(summed(by_mode * weights[..., None], -2), 1)
        chance = -jnp.expm1(summed(jnp.log1p(-by_object), -2))
        return summed(jnp.stack([chance, chance**2]), -1) / per_round

    by_round = jax.lax.map(one_round, jnp.moveaxis(hits, -2, 0))
    mean, mean_square = summed(by_round, 0) / len(by_round)
    return mean, mean_square


def _standard_error(mean: jax.Array, mean_square: jax.Array, count: int) -> jax.Array:
    return jnp.sqrt(jnp.maximum(mean_square - mean**2, 0) / (count - 1))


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
    """Estimate the first contact by sampling trajectories.

    Their errors persist, as `first_contact` takes them. An unsure ego's error is drawn once for
    all objects, so `total_probability` does not take them as independent.

    Args:
        models: The models, as for `first_contact`.
        ego: The ego's states, with shape [..., steps].
        objects: The forecasts, as for `first_contact`.
        weights: The probabilities of the modes, as for `first_contact`.
        samples: At least this many are drawn for each pair. The errors of the objects' risks are
            added as if they were fully correlated.
        seed: The seed of the random numbers.
        substeps: The number of moments in each step that are looked at. A briefer contact can be
            missed.
    """
    tracks = read_tracks(ego, objects, weights)
    if 0 in ego.shape or 0 in tracks.modes.shape:
        raise ValueError("there is nothing to sample: ego and objects must have no empty axis")
    keys, per_round = sampling_rounds(samples, seed)
    substeps = checks.count("substeps", substeps, most=_MOST_SUBSTEPS)

    def with_model(model: Model, modes: ObjectState, places: Numeric) -> _Sampled:
        sampled = _sample_objects(per_round, substeps, keys, model, ego, modes, places)
        if not is_traced(sampled):
            model._blame_severity(sampled.risk, sampled.well_formed)
        return sampled

    objects_axis = len(ego.shape) - 1
    sampled = for_each_model(
        with_model, models, tracks.modes, axis=objects_axis, other_inputs=ego, used=without_engine
    )
    return _with_totals(sampled, tracks.lasting_weights(), len(keys), per_round)


def _with_totals(
    sampled: _Sampled, weights: jax.Array, rounds: int, per_round: int
) -> FirstContactEstimate:
    count = rounds * per_round
    weights = jnp.broadcast_to(weights, sampled.well_formed.shape)
    probability, mean_square = _any_contact(per_round, sampled.hits, weights)
    probability = checks.nan_unless(sampled.well_formed.all((-2, -1)), probability)
    mode_risk = summed(sampled.risk, -1)
    mode_risk_error = _standard_error(mode_risk, summed(sampled.squared_risk, -1), count)
    return FirstContactEstimate(
        probability=sampled.probability,
        risk=sampled.risk,
        total_probability=probability,
        total_probability_error=_standard_error(probability, mean_square, count),
        total_risk=summed(mode_risk * weights, (-2, -1)),
        total_risk_error=summed(mode_risk_error * weights, (-2, -1)),
    )

"""Sampled states, as a check on the methods of a model."""

import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base import checks
from jaxrisk._base.compiling import usual_promotion
from jaxrisk._base.internals import is_traced
from jaxrisk._base.xla import summed
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.shapes import shape_named
from jaxrisk._model import Model
from jaxrisk._scene import Scene
from jaxrisk._states.ego import EgoState
from jaxrisk._states.mixture import Mixture
from jaxrisk._states.object import ObjectState
from jaxrisk._states.relative import Relative
from jaxrisk._trajectories.motion import EgoErrors, Moment, Speed
from jaxrisk._trajectories.sampling.draws import (
    Samples,
    sampling_rounds,
    shared_severity,
    touching_pairs,
)


class MonteCarloEstimate(NamedTuple):
    """Sample means and their standard errors. An error of zero says only that all samples were alike.

    Attributes:
        probability: The fraction of samples in contact, with shape [...].
        risk: The mean severity, with shape [...].
        shares: The mean share of each pair, with shape [..., ego circles, object circles].
    """

    probability: jax.Array
    probability_error: jax.Array
    risk: jax.Array
    risk_error: jax.Array
    shares: jax.Array
    shares_error: jax.Array


@usual_promotion()
def monte_carlo(
    model: Model,
    ego: EgoState,
    obj: ObjectState | Mixture,
    *,
    samples: int = 100_000,
    seed: int = 0,
    shape: Literal["circles", "rectangles"] | None = None,
) -> MonteCarloEstimate:
    """Estimate probability, risk and shares by sampling the object's state.

    Args:
        model: The model gives the vehicles and the severity. Its integrator plays no part.
        ego: The ego's states, as for `Model.risk`.
        obj: The object's states, as for `Model.risk`.
        samples: At least this many are drawn for each state and mode. All states share the random numbers.
        seed: The seed of the random numbers.
        shape: What counts as a contact. By default it is the model's shape.
    """
    checks.instance("model", model, Model)
    checks.instance("ego", ego, EgoState)
    checks.instance("obj", obj, ObjectState, Mixture)
    sampled_shape = shape_named(model.shape if shape is None else shape, model._circles)
    model._require_gaussian("monte_carlo samples Gaussians")
    keys, per_round = sampling_rounds(samples, seed)
    estimate, well_formed = _estimate(model, ego, obj, keys, per_round, sampled_shape)
    if not is_traced(estimate):
        model._blame_severity(estimate.risk, well_formed)
    return estimate


def _sample(model: Model, state: tuple, samples: Samples, shape: Shape) -> jax.Array:
    """[2 + pairs, samples] Contact, severity and shares for one state."""
    at, sizes, reduced_mass = state
    touching = touching_pairs(shape, sizes, at, samples).astype(samples.a.dtype)
    count = summed(touching, 0)[None]
    shares = touching / jnp.maximum(count, 1)
    severity = shared_severity(model.severity, shape, reduced_mass, at, samples, shares)
    return jnp.concatenate([jnp.minimum(count, 1), severity[None], shares])


def _moments(scene: Scene) -> Moment:
    """In the ego's frame."""
    pose, impact, shift = scene.poses.encounter.pose, scene.impact, scene.speed_shift
    spread = Relative(**{name: getattr(pose, name) for name in Relative._fields})
    speed = Speed(
        impact.object_speed,
        scene.speed_std,
        shift and tuple(each * scene.speed_std for each in shift),
    )
    zero = jnp.zeros_like(pose.heading)
    at = Moment.of(spread, pose.heading, pose.heading, speed, zero, impact.ego_speed)
    if scene.ego_heading_std is None:
        return at
    # At one moment, the ego's error in position is part of the spread.
    return at._replace(
        ego_errors=EgoErrors(zero, zero, zero, zero, scene.ego_heading_std, zero, zero)
    )


def _mean_and_variance(values: jax.Array, axis: int) -> tuple[jax.Array, jax.Array]:
    mean = summed(values, axis) / values.shape[axis]
    return mean, summed((values - jnp.expand_dims(mean, axis)) ** 2, axis) / values.shape[axis]


@functools.partial(jax.jit, static_argnums=(4, 5))
def _estimate(
    model: Model,
    ego: EgoState,
    obj: ObjectState | Mixture,
    keys: jax.Array,
    per_round: int,
    shape: Shape,
) -> tuple[MonteCarloEstimate, jax.Array]:
    scene = model._scene(ego, obj)
    states = jax.tree.map(
        jnp.ravel, (_moments(scene), scene.poses.encounter.sizes, scene.impact.reduced_mass)
    )

    def one_round(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        samples = Samples.draw(key, jax.random.fold_in(key, 1), per_round, scene.speed_std.dtype)

        def one_state(state: tuple) -> tuple[jax.Array, jax.Array]:
            return _mean_and_variance(_sample(model, state, samples, shape), 1)

        return jax.lax.map(one_state, states)

    means, variances = jax.lax.map(one_round, keys)
    mean, between_rounds = _mean_and_variance(means, 0)
    squared_error = (summed(variances, 0) / len(keys) + between_rounds) / (
        len(keys) * per_round - 1.0
    )
    mean = scene.combine(mean.reshape(scene.present.shape + mean.shape[1:]))
    error = jnp.sqrt(
        scene.combine(squared_error.reshape(scene.present.shape + squared_error.shape[1:]), power=2)
    )
    risk, risk_error = (
        checks.nan_unless(model.severity._is_well_formed(), values[..., 1])
        for values in (mean, error)
    )
    shares, shares_error = (
        values[..., 2:].reshape(mean.shape[:-1] + model._circles) for values in (mean, error)
    )
    return MonteCarloEstimate(
        mean[..., 0], error[..., 0], risk, risk_error, shares, shares_error
    ), scene.well_formed

"""Sampled states, as a check on the methods of a model."""

import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base import checks
from jaxrisk._base.compiling import usual_promotion, wide_jit
from jaxrisk._base.internals import is_traced
from jaxrisk._base.xla import summed
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.encounter import Sizes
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

# Where each quantity lies, on the axis along which `_sample` joins them.
_CONTACT = 0
_SEVERITY = 1
_SHARES = slice(2, None)


class MonteCarloEstimate(NamedTuple):
    """Sample means and their standard errors.

    An error of zero says only that all samples were alike.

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


class _State(NamedTuple):
    """All that the samples need to know of a pair at one moment."""

    at: Moment
    sizes: Sizes
    reduced_mass: jax.Array


class _Statistics(NamedTuple):
    mean: jax.Array
    variance: jax.Array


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
        samples: At least this many are drawn for each state and mode. All states share the random
            numbers.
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


def _sample(model: Model, state: _State, samples: Samples, shape: Shape) -> jax.Array:
    """[2 + circle pairs, samples] Contact, severity and shares for one state."""
    touching = touching_pairs(shape, state.sizes, state.at, samples).astype(samples.a.dtype)
    touching_count = summed(touching, 0)[None]
    contact = jnp.minimum(touching_count, 1)
    shares = touching / jnp.maximum(touching_count, 1)
    severity = shared_severity(model.severity, shape, state.reduced_mass, state.at, samples, shares)
    return jnp.concatenate([contact, severity[None], shares])


def _moments(scene: Scene) -> Moment:
    """The scene's states as moments, in the ego's frame."""
    pose = scene.poses.encounter.pose
    speed_cov = None
    if scene.speed_shift is not None:
        speed_cov = tuple(shift * scene.speed_std for shift in scene.speed_shift)
    zero = jnp.zeros_like(pose.heading)
    at = Moment.of(
        pose=Relative(**{name: getattr(pose, name) for name in Relative._fields}),
        heading=pose.heading,
        axis_angle=pose.heading,
        speed=Speed(scene.impact.object_speed, scene.speed_std, speed_cov),
        ego_heading=zero,
        ego_speed=scene.impact.ego_speed,
    )
    if scene.ego_heading_std is None:
        return at
    # At one moment, the ego's error in position is part of the relative pose's.
    return at._replace(ego_errors=EgoErrors.in_heading_only(scene.ego_heading_std, zero))


def _statistics(values: jax.Array, axis: int) -> _Statistics:
    count = values.shape[axis]
    mean = summed(values, axis) / count
    deviations = values - jnp.expand_dims(mean, axis)
    return _Statistics(mean, summed(deviations**2, axis) / count)


def _pooled(rounds: _Statistics, per_round: int) -> _Statistics:
    """From each round's statistics [rounds, ...], the mean of all and the variance of that mean."""
    round_count = len(rounds.mean)
    mean, between_rounds = _statistics(rounds.mean, 0)
    within_rounds = summed(rounds.variance, 0) / round_count
    return _Statistics(mean, (within_rounds + between_rounds) / (round_count * per_round - 1.0))


@functools.partial(wide_jit, static_argnums=(4, 5))
def _estimate(
    model: Model,
    ego: EgoState,
    obj: ObjectState | Mixture,
    keys: jax.Array,
    per_round: int,
    shape: Shape,
) -> tuple[MonteCarloEstimate, jax.Array]:
    """The estimate, and which states are well formed."""
    scene = model._scene(ego, obj)
    states = _State(_moments(scene), scene.poses.encounter.sizes, scene.impact.reduced_mass)
    states = jax.tree.map(jnp.ravel, states)

    def one_round(key: jax.Array) -> _Statistics:
        ego_key = jax.random.fold_in(key, 1)
        samples = Samples.draw(key, ego_key, per_round, scene.speed_std.dtype)

        def one_state(state: _State) -> _Statistics:
            return _statistics(_sample(model, state, samples, shape), 1)

        return jax.lax.map(one_state, states)

    pooled = _pooled(jax.lax.map(one_round, keys), per_round)
    pooled = jax.tree.map(lambda leaf: leaf.reshape(scene.present.shape + leaf.shape[1:]), pooled)
    mean = scene.combine(pooled.mean)
    error = jnp.sqrt(scene.combine(pooled.variance, power=2))

    severity_well_formed = model.severity._is_well_formed()
    shares_shape = mean.shape[:-1] + model._circles
    estimate = MonteCarloEstimate(
        probability=mean[..., _CONTACT],
        probability_error=error[..., _CONTACT],
        risk=checks.nan_unless(severity_well_formed, mean[..., _SEVERITY]),
        risk_error=checks.nan_unless(severity_well_formed, error[..., _SEVERITY]),
        shares=mean[..., _SHARES].reshape(shares_shape),
        shares_error=error[..., _SHARES].reshape(shares_shape),
    )
    return estimate, scene.well_formed

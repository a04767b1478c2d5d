"""Sampling, as a check on any result. It asks a shape only whether one pose is a contact."""

import functools
import math
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base import checks
from jaxrisk._base.arrays import is_traced
from jaxrisk._base.compiling import usual_promotion
from jaxrisk._base.covariance import major_axis, per_std, root
from jaxrisk._base.xla import summed
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.shapes import shape_named
from jaxrisk._model import Model
from jaxrisk._severities.base import Impact
from jaxrisk._states.ego import EgoState
from jaxrisk._states.mixture import Mixture
from jaxrisk._states.object import ObjectState

_SAMPLES_AT_A_TIME = 10_000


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


def sampling_rounds(samples: int, seed: int) -> tuple[jax.Array, int]:
    """A key for each round, and the number of samples in one."""
    rounds = math.ceil(checks.count("samples", samples, least=2) / _SAMPLES_AT_A_TIME)
    key = jax.random.key(seed if is_traced(seed) else checks.count("seed", seed, least=0, most=2**32 - 1))
    return jax.random.split(key, rounds), math.ceil(samples / rounds)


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
    estimate, sound = _estimate(model, ego, obj, keys, per_round, sampled_shape)
    if not is_traced(estimate):
        model._blame_severity(estimate.risk, sound)
    return estimate


def _sample(model: Model, state: tuple, normal: jax.Array, shape: Shape) -> jax.Array:
    """[2 + pairs, samples] Contact, severity and shares for one state."""
    (law, sizes), impact, speed_std, shift = state
    # Eigenvectors, since a singular covariance has no Cholesky factor.
    (cos, sin), (minor, major) = major_axis(law.xx, law.xy, law.yy), map(root, law.principal_variances())
    along, across, turn, rest = normal
    x, y = law.position_at(turn)
    x, y = x + major * along * cos - minor * across * sin, y + major * along * sin + minor * across * cos
    heading, deviation = law.heading + law.heading_std * turn, rest
    if shift is not None:
        by_turn = per_std(shift.heading, law.heading_std, 1.0)
        shift_x, shift_y = shift.x - by_turn * law.lean_x, shift.y - by_turn * law.lean_y
        by_along = per_std(cos * shift_x + sin * shift_y, major, 1 - by_turn**2)
        by_across = per_std(cos * shift_y - sin * shift_x, minor, 1 - by_turn**2 - by_along**2)
        by_rest = root(1 - by_turn**2 - by_along**2 - by_across**2)
        deviation = by_turn * turn + by_along * along + by_across * across + by_rest * rest
    speed = impact.object_speed + speed_std * deviation

    touching = shape.touching_pairs(sizes, x, y, heading)
    count = summed(touching.astype(x.dtype), 0)[None]
    shares = touching.astype(x.dtype) / jnp.maximum(count, 1)
    sampled = Impact(*jnp.broadcast_arrays(*impact._replace(heading=heading, object_speed=speed)))
    severity = summed(shares * model.severity._of(sampled, model._circles).T, 0)[None]
    return jnp.concatenate([jnp.minimum(count, 1), severity, shares])


def _mean_and_variance(values: jax.Array, axis: int) -> tuple[jax.Array, jax.Array]:
    mean = summed(values, axis) / values.shape[axis]
    return mean, summed((values - jnp.expand_dims(mean, axis)) ** 2, axis) / values.shape[axis]


@functools.partial(jax.jit, static_argnums=(4, 5))
def _estimate(
    model: Model, ego: EgoState, obj: ObjectState | Mixture, keys: jax.Array, per_round: int, shape: Shape
) -> tuple[MonteCarloEstimate, jax.Array]:
    scene = model._scene(ego, obj)
    states = jax.tree.map(jnp.ravel, (scene.poses.encounter, scene.impact, scene.speed_std, scene.speed_shift))

    def one_round(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        normal = jax.random.normal(key, (4, per_round), scene.speed_std.dtype)

        def one_state(state: tuple) -> tuple[jax.Array, jax.Array]:
            return _mean_and_variance(_sample(model, state, normal, shape), 1)

        return jax.lax.map(one_state, states)

    means, variances = jax.lax.map(one_round, keys)
    mean, between_rounds = _mean_and_variance(means, 0)
    squared_error = (summed(variances, 0) / len(keys) + between_rounds) / (len(keys) * per_round - 1.0)
    mean = scene.combine(mean.reshape(scene.present.shape + mean.shape[1:]))
    error = jnp.sqrt(scene.combine(squared_error.reshape(scene.present.shape + squared_error.shape[1:]), power=2))
    risk, risk_error = (checks.nan_unless(model.severity._is_sound(), values[..., 1]) for values in (mean, error))
    shares, shares_error = (values[..., 2:].reshape(mean.shape[:-1] + model._circles) for values in (mean, error))
    return MonteCarloEstimate(mean[..., 0], error[..., 0], risk, risk_error, shares, shares_error), scene.sound

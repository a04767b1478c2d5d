"""Sampling, as a check on any result. It shares no geometry with the integrators."""

import functools
import math
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk import _checks as checks
from jaxrisk._integrators.encounter import Encounter
from jaxrisk._integrators.polar import PolarEngine
from jaxrisk._integrators.xla import summed
from jaxrisk._model import Model
from jaxrisk._severities.base import Impact
from jaxrisk._states import EgoState, Mixture, ObjectState
from jaxrisk._vehicle import Vehicle

_SAMPLES_AT_A_TIME = 10_000


class MonteCarloEstimate(NamedTuple):
    """Sample means and their standard errors. An error of zero says only that all samples were alike."""

    probability: jax.Array
    probability_error: jax.Array
    risk: jax.Array
    risk_error: jax.Array
    shares: jax.Array  # [..., ego circles, object circles]
    shares_error: jax.Array


def monte_carlo(
    model: Model,
    ego: EgoState,
    obj: ObjectState | Mixture,
    *,
    samples: int = 100_000,
    seed: int = 0,
    shape: Literal["circles", "rectangles"] = "circles",
) -> MonteCarloEstimate:
    """Estimate probability, risk and shares by sampling the object's state.

    Args:
        model: Gives the vehicles and the severity. Its integrator plays no part.
        ego: As for `Model.risk`.
        obj: As for `Model.risk`.
        samples: At least this many for each state and mode. All states share the random numbers.
        seed: Of the random numbers.
        shape: With "rectangles", a sample counts only if the true rectangles overlap; its severity is still the mean
            over the circle pairs that touch.
    """
    checks.instance("model", model, Model)
    checks.instance("ego", ego, EgoState)
    checks.instance("obj", obj, ObjectState, Mixture)
    checks.choice("shape", shape, ("circles", "rectangles"))
    if isinstance(model._engine, PolarEngine) and not model._engine.is_gaussian:
        raise ValueError(
            "monte_carlo samples Gaussians, so it cannot check Polar with a density or heading law of yours"
        )
    rounds = math.ceil(checks.count("samples", samples, least=2) / _SAMPLES_AT_A_TIME)
    key = jax.random.key(seed if checks.is_traced(seed) else checks.count("seed", seed, least=0, most=2**32 - 1))
    keys, per_round = jax.random.split(key, rounds), math.ceil(samples / rounds)
    estimate, sound = _estimate(model, ego, obj, keys, per_round, shape == "rectangles")
    if not checks.is_traced(estimate):
        model._blame_severity(estimate.risk, sound)
    return estimate


def _rectangles_overlap(ego: Vehicle, obj: Vehicle, x: jax.Array, y: jax.Array, heading: jax.Array) -> jax.Array:
    """Two rectangles are apart only if the direction of one of their sides separates them."""
    cos, sin = jnp.cos(heading), jnp.sin(heading)

    def no_side_separates(own: Vehicle, other: Vehicle, along: jax.Array, across: jax.Array) -> jax.Array:
        lengthwise = 2 * abs(along) <= own.length + other.length * abs(cos) + other.width * abs(sin)
        return lengthwise & (2 * abs(across) <= own.width + other.length * abs(sin) + other.width * abs(cos))

    return no_side_separates(ego, obj, x, y) & no_side_separates(obj, ego, x * cos + y * sin, y * cos - x * sin)


def _sample(model: Model, state: tuple, normal: jax.Array, rectangles: bool) -> jax.Array:
    """[2 + pairs, samples] Contact, severity and shares for one state."""
    (ego, obj), stacked, impact, speed_std = state
    law = Encounter.unstack(stacked)
    # Eigenvectors, since a singular covariance has no Cholesky factor.
    angle, (minor, major) = jnp.arctan2(2 * law.xy, law.xx - law.yy) / 2, law.principal_variances()
    along, across = jnp.sqrt(major) * normal[0], jnp.sqrt(minor) * normal[1]
    x = law.x + along * jnp.cos(angle) - across * jnp.sin(angle)
    y = law.y + along * jnp.sin(angle) + across * jnp.cos(angle)
    heading, speed = law.heading + law.heading_std * normal[2], impact.object_speed + speed_std * normal[3]

    arms = obj.offsets[:, None]
    gap_x = (x[None] + arms * jnp.cos(heading)[None])[None] - ego.offsets[:, None, None]
    gap_y = (y[None] + arms * jnp.sin(heading)[None])[None]
    touching = (gap_x**2 + gap_y**2 <= (ego.radius + obj.radius) ** 2).reshape(-1, len(x))
    if rectangles:
        touching &= _rectangles_overlap(ego, obj, x, y, heading)[None]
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
    model: Model, ego: EgoState, obj: ObjectState | Mixture, keys: jax.Array, per_round: int, rectangles: bool
) -> tuple[MonteCarloEstimate, jax.Array]:
    scene = model._scene(ego, obj)
    shape = scene.present.shape
    vehicles = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), (model.ego, model.obj))
    states = jax.tree.map(
        lambda leaf: leaf.reshape(-1, *leaf.shape[len(shape) :]),
        (vehicles, scene.poses.stacked(), scene.impact, scene.speed_std),
    )

    def one_round(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        normal = jax.random.normal(key, (4, per_round), scene.speed_std.dtype)

        def one_state(state: tuple) -> tuple[jax.Array, jax.Array]:
            return _mean_and_variance(_sample(model, state, normal, rectangles), 1)

        return jax.lax.map(one_state, states)

    means, variances = jax.lax.map(one_round, keys)
    mean, between_rounds = _mean_and_variance(means, 0)
    squared_error = (summed(variances, 0) / len(keys) + between_rounds) / (len(keys) * per_round - 1.0)
    mean = scene.settle(mean.reshape(shape + mean.shape[1:]))
    error = jnp.sqrt(scene.settle(squared_error.reshape(shape + squared_error.shape[1:]), power=2))
    risk, risk_error = (checks.nan_unless(model.severity._is_sound(), values[..., 1]) for values in (mean, error))
    shares, shares_error = (values[..., 2:].reshape(mean.shape[:-1] + model._circles) for values in (mean, error))
    return MonteCarloEstimate(mean[..., 0], error[..., 0], risk, risk_error, shares, shares_error), scene.sound

"""The expected severity of a scene, by the cheapest route that the severity allows."""

import math

import jax
import jax.numpy as jnp

from jaxrisk._base.covariance import root
from jaxrisk._base.xla import summed
from jaxrisk._integrators.base import Engine
from jaxrisk._integrators.derivatives import each_pair
from jaxrisk._scene import Scene
from jaxrisk._severities.base import Impact, Severity

# The pose is shifted as if the speed were this many stds higher and lower.
_TILT = 0.5


def total_probability(engine: Engine, scene: Scene) -> jax.Array:
    no_weights = jnp.zeros((*scene.present.shape, 0, 1), scene.speed_std.dtype)
    return engine.weighted_sums(scene.poses, no_weights, with_total=True)[..., 0]


def _given_contact(engine: Engine, scene: Scene, parts: int) -> tuple[jax.Array, Impact, jax.Array]:
    """[..., parts] Each part of the probability, and the mean and std of the speed within it.

    Weighing a Gaussian by exp(ε·w), for the standardised speed w, shifts its mean. So the probability at a shifted
    pose gives log E[exp(ε·w) | contact], whose first two derivatives in ε are the mean and the variance of w.
    """
    assert scene.speed_shift is not None
    poses = jax.tree.map(lambda leaf: jnp.stack([leaf] * 3), scene.poses)
    law, shifts = poses.encounter.law, scene.speed_shift._asdict().items()
    law = law._replace(
        **{name: getattr(law, name) + jnp.stack([0 * by, _TILT * by, -_TILT * by]) for name, by in shifts}
    )
    poses = poses._replace(encounter=poses.encounter._replace(law=law))
    masses = engine.weighted_sums(poses, each_pair(poses.wanted.shape, parts, law.x.dtype))
    middle, faster, slower = jnp.log(jnp.maximum(masses, 1e-18))
    mean = jnp.clip((faster - slower) / (2 * _TILT), -6, 6)
    variance = jnp.minimum(1 + (faster + slower - 2 * middle) / _TILT**2, 36)
    impact, std = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf[..., None], mean.shape), (scene.impact, scene.speed_std)
    )
    return masses[0], impact._replace(object_speed=impact.object_speed + std * mean), std * root(variance)


def _by_heading(engine: Engine, scene: Scene, severity: Severity, circles: tuple[int, int]) -> jax.Array:
    impact, speed_std = scene.impact, scene.speed_std
    if scene.speed_shift is not None:
        impact, speed_std = jax.tree.map(lambda leaf: leaf[..., 0], _given_contact(engine, scene, 1)[1:])

    # Recomputing in the backward pass spares keeping a value for each heading, speed and pair.
    @jax.checkpoint
    def one_cell(headings: jax.Array) -> jax.Array:
        its_impact, its_std = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, headings.shape), (impact, speed_std))
        return severity._expected(its_impact._replace(heading=headings), its_std, circles)

    return engine.weighted_by_heading(scene.poses, lambda cells: jax.lax.map(one_cell, cells))


def risk_and_total(
    engine: Engine, scene: Scene, severity: Severity, circles: tuple[int, int], with_total: bool
) -> jax.Array:
    """[..., 1 or 2] The risk and, if asked for, the probability: from one pass, where the severity allows."""
    aligned = engine.by_alignment() if severity._is_linear_in_cosine else None
    if aligned is None and severity.uses_heading:
        total = [total_probability(engine, scene)] if with_total else []
        return jnp.stack([_by_heading(engine, scene, severity, circles), *total], -1)

    def of_parts(impact: Impact, speed_std: jax.Array) -> jax.Array:
        if aligned is None:
            return severity._expected(impact, speed_std, circles)
        ends = (impact._replace(heading=jnp.full_like(speed_std, heading)) for heading in (0, math.pi))
        return jnp.concatenate([severity._expected(end, speed_std, circles) for end in ends], -1)

    weights, engine = of_parts(scene.impact, scene.speed_std), aligned or engine
    if scene.speed_shift is None:
        return engine.weighted_sums(scene.poses, weights[..., None, :], with_total=with_total)
    masses, impact, speed_std = _given_contact(engine, scene, weights.shape[-1])
    own_weights = jnp.diagonal(of_parts(impact, speed_std), axis1=-2, axis2=-1)
    return jnp.stack([summed(masses * own_weights, -1), *[summed(masses, -1)] * with_total], -1)

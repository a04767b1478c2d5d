"""The expected severity of a scene, by the cheapest route that the severity allows."""

import math

import jax
import jax.numpy as jnp

from jaxrisk._base.covariance import per_std, root
from jaxrisk._base.xla import summed
from jaxrisk._integrators.base import HEADING_CELLS, Engine
from jaxrisk._integrators.derivatives import each_pair
from jaxrisk._scene import PoseShift, Scene
from jaxrisk._severities.base import Impact, Severity

# The pose is shifted as if a variable were this many stds higher and lower.
_TILT = 0.5


def total_probability(engine: Engine, scene: Scene) -> jax.Array:
    no_weights = jnp.zeros((*scene.present.shape, 0, 1), scene.speed_std.dtype)
    return engine.weighted_sums(scene.poses, no_weights, with_total=True)[..., 0]


def _tilted_masses(engine: Engine, scene: Scene, shifts: list[PoseShift], parts: int) -> jax.Array:
    """[1 + 2 · shifts, ..., parts] At the mean pose, and then with each shift times ±`_TILT`.

    Weighing a Gaussian by exp(ε·w), for a standardised variable w, shifts its mean. So the probability at a shifted
    pose gives log E[exp(ε·w) | contact], whose first two derivatives in ε are the mean and the variance of w.
    """
    moves = jax.tree.map(
        lambda *by: jnp.stack(
            [0 * by[0], *(side * each for each in by for side in (_TILT, -_TILT))]
        ),
        *shifts,
    )
    poses = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, moves.x.shape), scene.poses)
    pose = poses.encounter.pose
    pose = pose._replace(
        x=pose.x + moves.x, y=pose.y + moves.y, heading=pose.heading + moves.heading
    )
    poses = poses._replace(encounter=poses.encounter._replace(pose=pose))
    return engine.weighted_sums(poses, each_pair(poses.wanted.shape, parts, pose.x.dtype))


def _moments(masses: jax.Array) -> tuple[jax.Array, jax.Array]:
    """[shifts, ...] The mean of each shift's variable given contact, and by how much contact changes its variance."""
    logs = jnp.log(jnp.maximum(masses, 1e-18))
    higher, lower = logs[1::2] - logs[0], logs[2::2] - logs[0]
    return jnp.clip((higher - lower) / (2 * _TILT), -6, 6), jnp.clip(
        (higher + lower) / _TILT**2, -4, 35
    )


def _speed_by_heading(
    engine: Engine, scene: Scene, by_speed: PoseShift
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Given contact: the speed at the mean heading, its change for each radian, and the std that remains."""
    pose = scene.poses.encounter.pose
    assert pose.regression_x is not None
    assert pose.regression_y is not None
    by_heading = PoseShift(pose.regression_x, pose.regression_y, pose.heading_std)
    shifts = [by_speed, by_heading, jax.tree.map(jnp.add, by_speed, by_heading)]
    (speed, heading, _), (speed_change, heading_change, sum_change) = _moments(
        _tilted_masses(engine, scene, shifts, 1)[..., 0]
    )
    covariance = (
        per_std(by_speed.heading, pose.heading_std, 1.0)
        + (sum_change - speed_change - heading_change) / 2
    )
    heading_std = jnp.sqrt(jnp.maximum(1 + heading_change, 0.01))
    explained = per_std(covariance, heading_std, 1 + speed_change)
    slope = scene.speed_std * explained / heading_std
    at_mean = scene.impact.object_speed + scene.speed_std * speed - slope * heading
    # Without a spread in heading there is nothing for a slope to act on.
    by_radian = jnp.where(pose.heading_std > 1e-4, slope / jnp.maximum(pose.heading_std, 1e-4), 0)
    return at_mean, by_radian, scene.speed_std * root(1 + speed_change - explained**2)


def _by_heading(
    engine: Engine, scene: Scene, severity: Severity, circles: tuple[int, int]
) -> jax.Array:
    impact, speed_std, by_radian = scene.impact, scene.speed_std, None
    if scene.speed_shift is not None:
        speed, by_radian, speed_std = _speed_by_heading(engine, scene, scene.speed_shift)
        impact = impact._replace(object_speed=speed)

    # Recomputing in the backward pass spares keeping a value for each heading, speed and pair.
    @jax.checkpoint
    def one_cell(headings: jax.Array) -> jax.Array:
        its_impact, its_std = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, headings.shape), (impact, speed_std)
        )
        if by_radian is not None:
            its_impact = its_impact._replace(
                object_speed=its_impact.object_speed + by_radian * (headings - impact.heading)
            )
        return severity._expected(its_impact._replace(heading=headings), its_std, circles)

    return engine.weighted_by_heading(scene.poses, lambda cells: jax.lax.map(one_cell, cells))


def _engine_by_alignment(engine: Engine, severity: Severity) -> Engine | None:
    return engine.by_alignment() if severity._is_linear_in_cosine else None


def integrals_per_state(engine: Engine, severity: Severity | None) -> int:
    by_cells = (
        severity is not None
        and severity.uses_heading
        and _engine_by_alignment(engine, severity) is None
    )
    return HEADING_CELLS if by_cells else 1


def risk_and_total(
    engine: Engine, scene: Scene, severity: Severity, circles: tuple[int, int], with_total: bool
) -> jax.Array:
    """[..., 1 or 2] The risk and, if asked for, the probability: from one pass, where the severity allows."""
    aligned = _engine_by_alignment(engine, severity)
    if aligned is None and severity.uses_heading:
        total = [total_probability(engine, scene)] if with_total else []
        return jnp.stack([_by_heading(engine, scene, severity, circles), *total], -1)

    def of_parts(impact: Impact, speed_std: jax.Array) -> jax.Array:
        if aligned is None:
            return severity._expected(impact, speed_std, circles)
        ends = (
            impact._replace(heading=jnp.full_like(speed_std, heading)) for heading in (0, math.pi)
        )
        return jnp.concatenate([severity._expected(end, speed_std, circles) for end in ends], -1)

    weights, engine = of_parts(scene.impact, scene.speed_std), aligned or engine
    if scene.speed_shift is None:
        return engine.weighted_sums(scene.poses, weights[..., None, :], with_total=with_total)
    tilted = _tilted_masses(engine, scene, [scene.speed_shift], weights.shape[-1])
    masses, ((mean,), (change,)) = tilted[0], _moments(tilted)
    impact, std = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf[..., None], mean.shape), (scene.impact, scene.speed_std)
    )
    impact = impact._replace(object_speed=impact.object_speed + std * mean)
    own_weights = jnp.diagonal(of_parts(impact, std * root(1 + change)), axis1=-2, axis2=-1)
    return jnp.stack([summed(masses * own_weights, -1), *[summed(masses, -1)] * with_total], -1)

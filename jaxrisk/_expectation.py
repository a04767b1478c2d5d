"""The expected severity of a scene, by the cheapest route that the severity allows.

The probability of contact is split into parts, and each is weighed with its expected severity:

    if it ignores the heading           one part for each circle pair, or one for all
    if it is a + b·cos(heading)         two parts, for which it is read at the headings 0 and π
    if it reads the heading otherwise   one part for each cell of headings

If the speed is correlated with the pose, the objects that hit are faster or slower than the rest.
Weighing a Gaussian by exp(ε·w), for a standardised variable w, only shifts its mean. So the
probability P(ε) at that shifted pose gives

    log E[exp(ε·w) | contact] = log(P(ε) / P(0)) + ε² / 2

whose first two derivatives in ε are the mean and the variance of w, given a contact.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.covariance import per_std, root
from jaxrisk._base.xla import summed
from jaxrisk._integrators.base import HEADING_CELLS, Engine
from jaxrisk._integrators.derivatives import each_pair
from jaxrisk._scene import PoseShift, Scene
from jaxrisk._severities.base import Impact, Severity

# Those derivatives are differences over ε = 0 and ± this.
_TILT = 0.5
# A smaller probability counts as this one, so that its logarithm is finite.
_SMALLEST_MASS = 1e-18
# Where a probability vanishes, the differences are noise. These bound them, in stds and variances.
_MEAN_RANGE = (-6, 6)
_VARIANCE_CHANGE_RANGE = (-4, 35)
# Contact leaves the heading at least this share of its variance.
_LEAST_HEADING_VARIANCE = 0.01
# In radians. Without a spread in heading, there is nothing for the speed to depend on.
_SURE_HEADING_STD = 1e-4


class _Moments(NamedTuple):
    """[shifts, ...] Of each shift's standardised variable, given a contact."""

    mean: jax.Array
    variance_change: jax.Array  # the variance, less the 1 that it has without a contact


class _SpeedByHeading(NamedTuple):
    """The object's speed given a contact: a Gaussian whose mean is linear in the heading."""

    at_mean_heading: jax.Array
    per_radian: jax.Array | None  # None if it does not depend on the heading
    std: jax.Array


def total_probability(engine: Engine, scene: Scene) -> jax.Array:
    no_weights = jnp.zeros((*scene.present.shape, 0, 1), scene.speed_std.dtype)
    return engine.weighted_sums(scene.poses, no_weights, with_total=True)[..., 0]


def integrals_per_state(engine: Engine, severity: Severity | None) -> int:
    if severity is None or not severity.uses_heading:
        return 1
    return HEADING_CELLS if _engine_by_alignment(engine, severity) is None else 1


def risk_and_total(
    engine: Engine, scene: Scene, severity: Severity, circles: tuple[int, int], with_total: bool
) -> jax.Array:
    """[..., 1 or 2] The risk and, if asked for, the probability.

    They come from one pass, where the severity allows.
    """
    aligned_engine = _engine_by_alignment(engine, severity)
    if aligned_engine is not None:
        of_alignments = functools.partial(_at_both_alignments, severity, circles=circles)
        return _by_parts(aligned_engine, scene, of_alignments, with_total)

    if not severity.uses_heading:
        of_pairs = functools.partial(severity._expected, circles=circles)
        return _by_parts(engine, scene, of_pairs, with_total)

    sums = [_by_heading(engine, scene, severity, circles)]
    if with_total:
        sums.append(total_probability(engine, scene))
    return jnp.stack(sums, -1)


def _engine_by_alignment(engine: Engine, severity: Severity) -> Engine | None:
    return engine.by_alignment() if severity._is_linear_in_cosine else None


def _at_both_alignments(
    severity: Severity, impact: Impact, speed_std: jax.Array, circles: tuple[int, int]
) -> jax.Array:
    """[..., 2] The expected severity if the two head the same way, and if they head oppositely."""

    def at_heading(heading: float) -> jax.Array:
        turned = impact._replace(heading=jnp.full_like(speed_std, heading))
        return severity._expected(turned, speed_std, circles)

    return jnp.concatenate([at_heading(0), at_heading(math.pi)], -1)


def _by_parts(
    engine: Engine,
    scene: Scene,
    severity_of_parts: Callable[[Impact, jax.Array], jax.Array],
    with_total: bool,
) -> jax.Array:
    """`risk_and_total`, from the expected severities [..., parts] for an impact and a speed std."""
    severities = severity_of_parts(scene.impact, scene.speed_std)
    if scene.speed_shift is None:
        return engine.weighted_sums(scene.poses, severities[..., None, :], with_total=with_total)

    tilted = _tilted_masses(engine, scene, [scene.speed_shift], parts=severities.shape[-1])
    masses = tilted[0]
    (mean,), (variance_change,) = _moments(tilted)

    # Each part has a speed of its own. Of all the parts at all those speeds, the diagonal counts.
    impact, speed_std = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf[..., None], mean.shape), (scene.impact, scene.speed_std)
    )
    impact = impact._replace(object_speed=impact.object_speed + speed_std * mean)
    at_all_speeds = severity_of_parts(impact, speed_std * root(1 + variance_change))
    severities = jnp.diagonal(at_all_speeds, axis1=-2, axis2=-1)

    sums = [summed(masses * severities, -1)]
    if with_total:
        sums.append(summed(masses, -1))
    return jnp.stack(sums, -1)


def _by_heading(
    engine: Engine, scene: Scene, severity: Severity, circles: tuple[int, int]
) -> jax.Array:
    """[...] The risk of a severity that reads the heading in any way."""
    speed = _speed_by_heading(engine, scene)
    mean_impact = scene.impact._replace(object_speed=speed.at_mean_heading)

    # Recomputing in the backward pass spares keeping a value for each heading, speed and pair.
    @jax.checkpoint
    def one_cell(headings: jax.Array) -> jax.Array:
        impact, speed_std = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, headings.shape), (mean_impact, speed.std)
        )
        if speed.per_radian is not None:
            speed_change = speed.per_radian * (headings - mean_impact.heading)
            impact = impact._replace(object_speed=impact.object_speed + speed_change)
        return severity._expected(impact._replace(heading=headings), speed_std, circles)

    return engine.weighted_by_heading(scene.poses, lambda cells: jax.lax.map(one_cell, cells))


def _speed_by_heading(engine: Engine, scene: Scene) -> _SpeedByHeading:
    """The regression of the speed on the heading, among the objects that hit."""
    by_speed = scene.speed_shift
    if by_speed is None:
        return _SpeedByHeading(scene.impact.object_speed, None, scene.speed_std)

    pose = scene.poses.encounter.pose
    assert pose.regression_x is not None
    assert pose.regression_y is not None
    by_heading = PoseShift(pose.regression_x, pose.regression_y, pose.heading_std)
    by_sum = jax.tree.map(jnp.add, by_speed, by_heading)
    tilted = _tilted_masses(engine, scene, [by_speed, by_heading, by_sum], parts=1)
    moments = _moments(tilted[..., 0])
    speed_mean, heading_mean, _ = moments.mean
    speed_change, heading_change, sum_change = moments.variance_change

    # In standardised variables. The variance of their sum tells their covariance.
    correlation = per_std(by_speed.heading, pose.heading_std, 1.0)
    covariance = correlation + (sum_change - speed_change - heading_change) / 2
    heading_std = jnp.sqrt(jnp.maximum(1 + heading_change, _LEAST_HEADING_VARIANCE))
    explained_std = per_std(covariance, heading_std, 1 + speed_change)

    # In m/s, for each of the heading's original stds.
    slope = scene.speed_std * explained_std / heading_std
    mean_speed = scene.impact.object_speed + scene.speed_std * speed_mean
    per_radian = slope / jnp.maximum(pose.heading_std, _SURE_HEADING_STD)
    return _SpeedByHeading(
        at_mean_heading=mean_speed - slope * heading_mean,
        per_radian=jnp.where(pose.heading_std > _SURE_HEADING_STD, per_radian, 0),
        std=scene.speed_std * root(1 + speed_change - explained_std**2),
    )


def _tilted_masses(engine: Engine, scene: Scene, shifts: list[PoseShift], parts: int) -> jax.Array:
    """[1 + 2 · shifts, ..., parts] At the mean pose, and then with each shift times ±`_TILT`."""

    def stacked(*lengths: jax.Array) -> jax.Array:
        unmoved = 0 * lengths[0]
        moved = [tilt * length for length in lengths for tilt in (_TILT, -_TILT)]
        return jnp.stack([unmoved, *moved])

    moves = jax.tree.map(stacked, *shifts)
    poses = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, moves.x.shape), scene.poses)
    pose = poses.encounter.pose
    pose = pose._replace(
        x=pose.x + moves.x,
        y=pose.y + moves.y,
        heading=pose.heading + moves.heading,
    )
    poses = poses._replace(encounter=poses.encounter._replace(pose=pose))
    return engine.weighted_sums(poses, each_pair(poses.wanted.shape, parts, pose.x.dtype))


def _moments(tilted_masses: jax.Array) -> _Moments:
    """By central differences of the logarithms of `_tilted_masses`."""
    logs = jnp.log(jnp.maximum(tilted_masses, _SMALLEST_MASS))
    higher = logs[1::2] - logs[0]
    lower = logs[2::2] - logs[0]
    return _Moments(
        mean=jnp.clip((higher - lower) / (2 * _TILT), *_MEAN_RANGE),
        variance_change=jnp.clip((higher + lower) / _TILT**2, *_VARIANCE_CHANGE_RANGE),
    )

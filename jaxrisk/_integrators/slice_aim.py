"""Choosing, for each state, the direction of its slices and how many it needs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._integrators.encounter import Encounter, pair_slots
from jaxrisk._integrators.xla import matmul, stored

_DIRECTIONS = 8
# Stands in for a std of zero, in metres. It is about the resolution of float32 at the size of a car.
SMALLEST_STD = 1e-6


class Aim(NamedTuple):
    """The position is `mean + s·std·direction + z·(drift·direction + spread·normal)`, for standard normal s and z."""

    cos: jax.Array
    sin: jax.Array
    std: jax.Array
    drift: jax.Array
    spread: jax.Array
    # Grows with how sharply the integral along a slice changes from one slice to the next.
    roughness: jax.Array


def aim_slices(law: Encounter, circles: tuple[int, int]) -> Aim:
    """Pick, of a fan of directions, the one that crosses the nearby contact boundaries most squarely."""
    dtype = law.x.dtype
    # The symmetric square root of the covariance is continuous where the eigenvectors are not.
    xx, yy = (jnp.maximum(variance, 0) + SMALLEST_STD**2 for variance in (law.xx, law.yy))
    area = jnp.sqrt(jnp.maximum(xx * yy - law.xy**2, SMALLEST_STD**2 * (xx + yy) / 2))
    norm = jax.lax.rsqrt(xx + yy + 2 * area)
    root_xx, root_xy, root_yy = stored(jnp.stack([(xx + area) * norm, law.xy * norm, (yy + area) * norm]))[:, None]

    # For each pair, the boundary's normal and tangent at the point nearest to the mean, in whitened coordinates.
    ego_slot, object_slot = (jnp.asarray(slot, dtype)[:, None] for slot in pair_slots(circles))
    cos, sin = stored(jnp.stack([jnp.cos(law.heading), jnp.sin(law.heading)]))[:, None]
    arm, radius = object_slot * law.object_spacing[None], law.joint_radius[None]
    to_x, to_y = ego_slot * law.ego_spacing[None] - arm * cos - law.x[None], -arm * sin - law.y[None]
    distance = jnp.sqrt(to_x**2 + to_y**2 + 1e-20)
    to_x, to_y = to_x / distance, to_y / distance
    normal = root_xx * to_x + root_xy * to_y, root_xy * to_x + root_yy * to_y
    tangent = root_xy * to_x - root_xx * to_y, root_yy * to_x - root_xy * to_y
    turn = jnp.minimum(law.heading_std, 1.5)[None]
    along_tangent = tangent[0] ** 2 + tangent[1] ** 2 + (arm * turn * (cos * to_x + sin * to_y)) ** 2
    along_normal = normal[0] ** 2 + normal[1] ** 2 + (arm * turn * (cos * to_y - sin * to_x)) ** 2
    # The last two terms are second order: the boundary bends, and so does the path of a circle as the object turns.
    gap_variance = along_normal + (along_tangent / radius) ** 2 / 2 + (arm * turn**2) ** 2 / 2 + SMALLEST_STD**2
    nearness = jnp.exp(jnp.maximum(-0.25 * (distance - radius) ** 2 / gap_variance, -40))
    bend = jnp.sqrt(jnp.minimum(along_tangent / radius**2, 1) / 2)
    scale = jax.lax.rsqrt(gap_variance)
    normal_x, normal_y, tangent_x, tangent_y = (
        stored(part * scale)[None] for part in (*normal, tangent[0] * bend, tangent[1] * bend)
    )

    angles = np.arange(_DIRECTIONS) * np.pi / _DIRECTIONS
    fan = jnp.asarray([np.cos(angles), np.sin(angles)], dtype)
    fan_x, fan_y = fan[..., None, None]
    squareness = (fan_x * normal_x + fan_y * normal_y) ** 2 + (fan_x * tangent_x + fan_y * tangent_y) ** 2
    steepness = nearness[None] * jax.lax.rsqrt(squareness + 1e-6)
    roughness = matmul(jnp.ones((1, len(arm)), dtype), steepness)[:, 0]
    best_x, best_y = fan[:, jnp.argmin(roughness, axis=0)]

    root_xx, root_xy, root_yy = root_xx[0], root_xy[0], root_yy[0]
    along_x, along_y = root_xx * best_x + root_xy * best_y, root_xy * best_x + root_yy * best_y
    across_x, across_y = root_xy * best_x - root_xx * best_y, root_yy * best_x - root_xy * best_y
    std = jnp.sqrt(along_x**2 + along_y**2 + 1e-20)
    # Pointing away from the ego is a choice of sign that mirrors with the scene.
    side = jnp.where(along_x * law.x + along_y * law.y < 0, -1, 1).astype(dtype)
    drift = (along_x * across_x + along_y * across_y) / std
    return Aim(side * along_x / std, side * along_y / std, std, drift, area / std, roughness.min(0))

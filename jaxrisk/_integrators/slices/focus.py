"""Placing the slices of a state whose contact is unlikely: towards that contact, and at the headings that give it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.covariance import SMALLEST_STD, major_axis
from jaxrisk._base.normal import bell
from jaxrisk._base.xla import stored, summed, unrolled_min, unrolled_sum
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.cover import Cover
from jaxrisk._geometry.encounter import FAR_TAIL, Encounter
from jaxrisk._geometry.scan import Cells
from jaxrisk._integrators.slices.aim import Aim

CELLS = 16
# Slices follow this power of the likelihood of contact, which guards against errors in its estimate.
_TEMPER = 0.6
# Every heading keeps at least this much of the likeliest one's slices.
_FLOOR = 0.01


class Focus(NamedTuple):
    """Where the slices go, in the variables of `Aim`."""

    distance: jax.Array  # to the nearest contact, in stds
    z_core: jax.Array  # the scale of z near the contact
    z_rim: jax.Array  # and far from it
    span: jax.Array  # the cells cover this many heading stds on each side
    fractions: jax.Array  # [cells, states] of the slices


def _least_squared(deviations: jax.Array, distances: jax.Array) -> jax.Array:
    """[cells, states] The squared stds to contact. Where the distance curves upwards, it dips below its chord."""
    bends = jnp.pad(jnp.maximum(jnp.diff(distances, 2, axis=0), 0), ((1, 1), (0, 0)))
    cells, dip = Cells.between(deviations, distances), stored(jnp.maximum(bends[1:], bends[:-1]) / 8)
    # The dip is in the middle. Taken off the ends too, it would make a rare contact seem too likely to need a focus.
    middle, middle_distance = (cells.low + cells.high) / 2, (cells.low_distance + cells.high_distance) / 2 - dip
    halves = (
        cells._replace(high=middle, high_distance=middle_distance),
        cells._replace(low=middle, low_distance=middle_distance),
    )
    # A parabola dips a quarter as far below the chord of each half.
    return stored(unrolled_min([half.changed(1, -dip / 4).least_squared() for half in halves]))


def focus_slices(shape: Shape, encounter: Encounter, slices: float) -> tuple[Aim, Focus]:
    law, whitening = encounter.law, encounter.law.whitening()
    span = jnp.minimum(FAR_TAIL, math.pi / jnp.maximum(law.heading_std * law.is_periodic(), SMALLEST_STD))
    deviations = stored(jnp.linspace(-1, 1, CELLS + 1, dtype=span.dtype)[:, None] * span)
    boundary = shape.boundary(encounter, deviations)
    squared = _least_squared(deviations, boundary.distance)
    nearest = stored(unrolled_min(squared))
    likelihood = stored(bell(_TEMPER * (squared - nearest)) + _FLOOR)

    # Each piece of the outline counts by how likely it is at its own heading, and that heading by its cells.
    piece_squared = stored(boundary.x**2 + boundary.y**2 + 1e-20)
    padded = jnp.pad(likelihood - _FLOOR, ((1, 1), (0, 0)))
    weight = stored((padded[1:] + padded[:-1]) * bell(_TEMPER * (piece_squared - stored(unrolled_min(piece_squared)))))
    x, y = (stored(part * jax.lax.rsqrt(piece_squared)) for part in (boundary.x, boundary.y))

    def mean(values: jax.Array) -> jax.Array:
        return summed(stored(unrolled_sum(weight * values)), 0) / total

    total = summed(stored(unrolled_sum(weight)), 0)
    xx, xy, yy = mean(x * x), mean(x * y), mean(y * y)
    a, b = major_axis(xx, xy, yy)
    # The contact lies behind, where the normal distribution function keeps its relative accuracy.
    side = jnp.where(a * mean(x) + b * mean(y) > 0, -1, 1).astype(a.dtype)
    a, b = stored(side * a), stored(side * b)
    sideways = jnp.maximum(b * b * xx - 2 * a * b * xy + a * a * yy, 0) * jnp.minimum(nearest, FAR_TAIL**2)

    (along_x, along_y), (other_x, other_y) = whitening.unwhiten(a, b), whitening.unwhiten(-b, a)
    std = jnp.sqrt(along_x**2 + along_y**2)
    cos, sin, spread = along_x / std, along_y / std, whitening.x_std * whitening.y_std / std
    aim = Aim(cos, sin, std, cos * other_x + sin * other_y, spread, jnp.full_like(std, slices))

    # Slices close in on vehicles that are small against the spread, and crowd round a tip that whitening sharpens.
    cover, distance = Cover.of_sizes(shape.circles, encounter.sizes), jnp.sqrt(nearest)
    extent = (cover.ego_arm * abs(sin) + cover.object_arm + cover.joint_radius) / spread
    rim = jnp.minimum(jnp.sqrt(1.2 + sideways), extent * 0.7)
    curvature = (other_x**2 + other_y**2) ** 1.5 / (cover.joint_radius * std * spread)
    tip = jnp.sqrt(1 / (1 + jnp.minimum(distance, FAR_TAIL) * curvature) + sideways)
    core = jnp.clip(jnp.sqrt(tip * rim), rim / 4, rim)
    return aim, Focus(distance, core, rim, span, likelihood / unrolled_sum(likelihood))

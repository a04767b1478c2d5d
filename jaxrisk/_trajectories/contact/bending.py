"""How far the motion in a stretch of time strays from the straight one that a piece assumes.

A point that turns by θ on a lever strays lever·θ² / 8 from its chord. A side that turns by θ while
it travels strays θ·travel / 4 more.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.encounter import Sizes
from jaxrisk._trajectories.motion import Moment

# Errors are allowed for up to this many stds.
_STDS = 4.0
# A line's limit lies about this many stds from the place at which its rates are taken.
_OFF_NEAR = 0.5


class Bending(NamedTuple):
    # By turning, which falls with the square of a piece's length.
    metres: jax.Array
    # In metres, by the change of the position's error, which falls with the length.
    stretch: jax.Array

    def parts_for(self, tolerance: jax.Array) -> jax.Array:
        """Into how many parts to cut the time, for each to stray by at most so many metres."""
        return jnp.maximum(jnp.sqrt(self.metres / tolerance), self.stretch / (8 * tolerance))


def narrowest_std(at: Moment) -> jax.Array:
    """Of the position, once the heading is known. It is up to √2 too low."""
    area = abs(at.xa * at.yb - at.xb * at.ya)
    return area * jax.lax.rsqrt(at.xa**2 + at.ya**2 + at.xb**2 + at.yb**2 + 1e-24)


def bending(shape: Shape, sizes: Sizes, start: Moment, end: Moment) -> Bending:
    change = jax.tree.map(jnp.subtract, end, start)
    object_turn = abs(change.heading) + _STDS * abs(change.heading_std)
    ego_turn = abs(change.ego_heading)

    # The variance of the travel: by (a, b), through which the lines run, and by all variables.
    line_variance = change.xa**2 + change.ya**2 + change.xb**2 + change.yb**2
    variance = line_variance
    if change.regression_x is not None and change.regression_y is not None:
        variance += change.regression_x**2 + change.regression_y**2
    errors = change.ego_errors
    if errors is not None:
        variance += errors.xc**2 + errors.yc**2 + errors.xd**2 + errors.yd**2
        ego_turn += _STDS * abs(errors.heading_std)

    object_lever = shape.lever(sizes)
    if shape.is_circle_cover:
        metres = (object_lever * object_turn**2 + sizes.ego_lever * ego_turn**2) / 8
    else:
        # The sides' normals turn too.
        turn = object_turn + ego_turn
        travel = jnp.sqrt(change.x**2 + change.y**2) + _STDS * jnp.sqrt(variance)
        metres = turn * travel / 4 + (object_lever + sizes.ego_lever) * turn**2 / 8
    return Bending(metres, _OFF_NEAR * jnp.sqrt(line_variance))

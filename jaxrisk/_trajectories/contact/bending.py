"""How far the motion in a stretch of time strays from the straight one that a piece takes for it."""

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
    metres: jax.Array  # by turning, which falls with the square of a piece's length
    stretch: (
        jax.Array
    )  # in metres, by the change of the position's error, which falls with the length

    def parts_for(self, tolerance: jax.Array) -> jax.Array:
        return jnp.maximum(jnp.sqrt(self.metres / tolerance), self.stretch / (8 * tolerance))


def narrowest_std(at: Moment) -> jax.Array:
    """Of the position, once the heading is known. It is up to √2 too low."""
    area = abs(at.xa * at.yb - at.xb * at.ya)
    return area * jax.lax.rsqrt(at.xa**2 + at.ya**2 + at.xb**2 + at.yb**2 + 1e-24)


def bending(shape: Shape, sizes: Sizes, start: Moment, end: Moment) -> Bending:
    change = jax.tree.map(jnp.subtract, end, start)
    turn = abs(change.heading) + _STDS * abs(change.heading_std)
    ego_turn = abs(change.ego_heading)
    by_line = change.xa**2 + change.ya**2 + change.xb**2 + change.yb**2
    by_errors = by_line
    if change.regression_x is not None and change.regression_y is not None:
        by_errors += change.regression_x**2 + change.regression_y**2
    if (errors := change.ego_errors) is not None:
        by_errors += errors.xc**2 + errors.yc**2 + errors.xd**2 + errors.yd**2
        ego_turn += _STDS * abs(errors.heading_std)
    lever = shape.lever(sizes)
    metres = (lever * turn**2 + sizes.ego_lever * ego_turn**2) / 8
    if not shape.is_circle_cover:
        # The sides' normals turn too.
        travel = jnp.sqrt(change.x**2 + change.y**2) + _STDS * jnp.sqrt(by_errors)
        metres = (turn + ego_turn) * travel / 4 + (lever + sizes.ego_lever) * (
            turn + ego_turn
        ) ** 2 / 8
    return Bending(metres, _OFF_NEAR * jnp.sqrt(by_line))

"""What the separation needs to know of a pair, at both ends of each sweep.

A forecast's errors persist, so one standard normal ξ = (a, b, u) gives the object's pose at every
step:

    position = centre + a·by_a + b·by_b + u·by_u        heading = mean + u·heading_std
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.arrays import Tree
from jaxrisk._base.xla import cos_and_sin
from jaxrisk._geometry.base import Hull
from jaxrisk._geometry.vector import Vector
from jaxrisk._margin import FARTHEST
from jaxrisk._states.relative import relative
from jaxrisk._trajectories.motion import error_axes
from jaxrisk._trajectories.tracks import Pair

# In metres. Even a known position gets this std, which keeps second derivatives within float32.
_LEAST_STD = 1e-4
# In radians. A corner's arc leaves its tangent from about this far on.
_LINEAR_TURN = 0.6
# In radians. The object is all circle by then, and the fourth power cannot overflow.
_WIDEST_HEADING_STD = 100


class Step(NamedTuple):
    """A pair at one moment, along the world's axes."""

    centre: Vector  # the object's, from the ego's
    by_a: Vector
    by_b: Vector
    by_u: Vector | None  # None if the position does not depend on the heading
    ego_axis: Vector  # the unit vector of its heading
    object_axis: Vector
    heading_std: jax.Array
    # A corner's tangent overstates a wide turn, whereas the circle round the object holds at any
    # heading. Any blend of the two contains the object too, and this is the rectangle's share.
    sharpness: jax.Array


class Sweep(NamedTuple):
    """A pair on its way from one step to the next."""

    start: Step
    end: Step
    hull: Hull

    @property
    def motion(self) -> Vector:
        """How the object's centre moves, relative to the ego's."""
        return self.end.centre.plus(self.start.centre, -1)

    @property
    def squared_travel(self) -> jax.Array:
        return self.motion.dot(self.motion)


def steps_of(pair: Pair) -> Step:
    """The pair at every step, with leaves [steps, ...]."""
    pose = relative(pair.ego.states, pair.obj.states)
    x = jnp.clip(pose.x, -FARTHEST, FARTHEST)
    y = jnp.clip(pose.y, -FARTHEST, FARTHEST)

    xx = abs(pose.xx) + _LEAST_STD**2
    yy = abs(pose.yy) + _LEAST_STD**2
    axes = error_axes(xx, pose.xy, yy, *cos_and_sin(pair.obj.axis_angle))

    relative_turn = jnp.minimum(pose.heading_std, _WIDEST_HEADING_STD) / _LINEAR_TURN
    return Step(
        centre=Vector(x, y),
        by_a=Vector(axes.xa, axes.ya),
        by_b=Vector(axes.xb, axes.yb),
        by_u=None if pose.regression_x is None else Vector(pose.regression_x, pose.regression_y),
        ego_axis=Vector(*cos_and_sin(pair.ego.states.heading)),
        object_axis=Vector(*cos_and_sin(pair.obj.states.heading)),
        heading_std=pose.heading_std,
        sharpness=1 / (1 + relative_turn**4),
    )


def pick(index: jax.Array | np.ndarray, options: Sequence[Tree]) -> Tree:
    """`options[index]`, entry by entry. The index broadcasts with the options' leaves."""
    if isinstance(index, np.ndarray) and index.min() == index.max():
        return options[index.min()]
    chosen = options[0]
    for place, option in enumerate(options[1:], 1):
        chosen = jax.tree.map(functools.partial(jnp.where, index == place), option, chosen)
    return chosen

"""A quick lower bound on each sweep's distance from contact, in stds.

It spares most pairs, and feeds the margin. With both headings held, the positions in contact
during a sweep are a sum of segments: the bodies' half-sides, and half the motion. The bound is the
whitened distance to that, with the covariance widened by what turning can do:

    Σ + r·rᵀ + swing·(swing + 2·|r|)·I        for the regression r, and swing = lever · heading std

Arrays are [steps, pairs].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.arrays import Real
from jaxrisk._base.barriers import barrier
from jaxrisk._base.covariance import Whitening, root
from jaxrisk._base.xla import cos_and_sin
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.zonogon import gap_to_zonogon
from jaxrisk._margin import FARTHEST, LARGEST_MARGIN
from jaxrisk._states.relative import relative
from jaxrisk._trajectories.motion import at_sweep_starts
from jaxrisk._trajectories.tracks import Pair

# A pair that never comes nearer than this many stds scores zero. Beyond lies 4e-11.
REACH = 6.5
# In radians. At `REACH` stds, this already moves an outline further than any turn can.
WIDEST_SWING = 0.3


class _Step(NamedTuple):
    """The object's position from the ego, its widened covariance, and both headings."""

    x: jax.Array
    y: jax.Array
    xx: jax.Array
    xy: jax.Array
    yy: jax.Array
    ego_cos: jax.Array
    ego_sin: jax.Array
    object_cos: jax.Array
    object_sin: jax.Array


def _widened_steps(pair: Pair, object_lever: jax.Array) -> _Step:
    ego = pair.ego.states
    obj = pair.obj.states
    pose = jax.tree.map(barrier, relative(ego._replace(heading_std=None), obj))
    regression_x: Real = 0.0
    regression_y: Real = 0.0
    if pose.regression_x is not None:
        regression_x = pose.regression_x
        regression_y = pose.regression_y

    swing = object_lever * jnp.minimum(pose.heading_std, WIDEST_SWING)
    swing_variance = swing * (swing + 2 * root(regression_x**2 + regression_y**2))
    if ego.heading_std is not None:
        swing_variance += (pair.sizes.ego_lever * jnp.minimum(ego.heading_std, WIDEST_SWING)) ** 2

    ego_cos, ego_sin = cos_and_sin(ego.heading)
    object_cos, object_sin = cos_and_sin(obj.heading)
    steps = _Step(
        x=jnp.clip(pose.x, -FARTHEST, FARTHEST),
        y=jnp.clip(pose.y, -FARTHEST, FARTHEST),
        xx=pose.xx + regression_x**2 + swing_variance,
        xy=pose.xy + regression_x * regression_y,
        yy=pose.yy + regression_y**2 + swing_variance,
        ego_cos=ego_cos,
        ego_sin=ego_sin,
        object_cos=object_cos,
        object_sin=object_sin,
    )
    return jax.tree.map(barrier, steps)


def _turn_variance(
    start: _Step, end: _Step, ego_lever: jax.Array, object_lever: jax.Array
) -> jax.Array:
    """A variance that, at `REACH` stds, covers how far both outlines turn during the sweep."""
    ego_chord_squared = (end.ego_cos - start.ego_cos) ** 2 + (end.ego_sin - start.ego_sin) ** 2
    cos_change = end.object_cos - start.object_cos
    sin_change = end.object_sin - start.object_sin
    object_chord_squared = cos_change**2 + sin_change**2
    metres_squared = ego_chord_squared * ego_lever**2 + object_chord_squared * object_lever**2
    # (p + q)² ≤ 2·(p² + q²)
    return metres_squared * 2 / REACH**2


def _holding_both(start: _Step, end: _Step) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The xx, xy and yy of a covariance whose ellipse holds those of both ends.

    It is their mean, and half the matrix |D| of their difference D.
    """
    scale = jax.lax.stop_gradient(start.xx + start.yy + end.xx + end.yy) + 1e-12
    xx = (end.xx - start.xx) / scale
    xy = (end.xy - start.xy) / scale
    yy = (end.yy - start.yy) / scale
    # |D| = (D² + |det D|·I) / √(trace D² + 2·|det D|)
    area = abs(xx * yy - xy**2)
    factor = barrier(scale * jax.lax.rsqrt(xx**2 + 2 * xy**2 + yy**2 + 2 * area + 1e-14))
    return (
        (start.xx + end.xx + factor * (xx**2 + xy**2 + area)) / 2,
        (start.xy + end.xy + factor * xy * (xx + yy)) / 2,
        (start.yy + end.yy + factor * (yy**2 + xy**2 + area)) / 2,
    )


def sweep_distances(shape: Shape, pair: Pair) -> jax.Array:
    """[steps, pairs] Negative inside. All that turning can do is counted as a wider position."""
    sizes = pair.sizes
    object_lever = shape.lever(sizes)
    end = _widened_steps(pair, object_lever)
    start = at_sweep_starts(end, pair.present)

    turn_variance = _turn_variance(start, end, sizes.ego_lever, object_lever)
    xx, xy, yy = _holding_both(start, end)
    whitening = jax.tree.map(barrier, Whitening.of(xx + turn_variance, xy, yy + turn_variance))

    body_sides = shape.half_sides(
        sizes, (end.ego_cos, end.ego_sin), (end.object_cos, end.object_sin)
    )
    half_motion = ((end.x - start.x) / 2, (end.y - start.y) / 2)
    sides = [*body_sides, half_motion]
    side_x = jnp.stack([x for x, _ in sides])
    side_y = jnp.stack([y for _, y in sides])

    middle_a, middle_b = whitening.whiten((start.x + end.x) / 2, (start.y + end.y) / 2)
    side_a, side_b = whitening.whiten(side_x, side_y)
    distance = gap_to_zonogon(barrier(middle_a), barrier(middle_b), side_a, side_b).distance
    return jnp.where(pair.present, jnp.minimum(distance, LARGEST_MARGIN), LARGEST_MARGIN)

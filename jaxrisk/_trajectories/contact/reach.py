"""A quick lower bound on each sweep's distance from contact, in stds: it spares most pairs, and feeds the margin.

With both headings held, the positions in contact during a sweep are a sum of segments: the bodies' half-sides, and half
the motion. The bound is the whitened distance to that, with the covariance widened by what turning can do:

    Σ + r·rᵀ + swing·(swing + 2·|r|)·I        for the regression r, and swing = lever · heading std
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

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
    x: jax.Array
    y: jax.Array
    xx: jax.Array
    xy: jax.Array
    yy: jax.Array
    ego_cos: jax.Array
    ego_sin: jax.Array
    cos: jax.Array
    sin: jax.Array


def _holding_both(start: _Step, end: _Step) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A covariance whose ellipse holds those of both ends: their mean, and half the matrix |D| of their difference."""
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
    pose = jax.tree.map(
        barrier, relative(pair.ego.states._replace(heading_std=None), pair.obj.states)
    )
    sizes = pair.sizes
    lever, (regression_x, regression_y) = (
        shape.lever(sizes),
        (0.0, 0.0) if pose.regression_x is None else (pose.regression_x, pose.regression_y),
    )
    swing = lever * jnp.minimum(pose.heading_std, WIDEST_SWING)
    swung = swing * (swing + 2 * root(regression_x**2 + regression_y**2))
    if pair.ego.states.heading_std is not None:
        swung += (sizes.ego_lever * jnp.minimum(pair.ego.states.heading_std, WIDEST_SWING)) ** 2
    (ego_cos, ego_sin), (cos, sin) = (
        cos_and_sin(pair.ego.states.heading),
        cos_and_sin(pair.obj.states.heading),
    )
    x, y = (jnp.clip(part, -FARTHEST, FARTHEST) for part in (pose.x, pose.y))
    xx, xy, yy = (
        pose.xx + regression_x**2 + swung,
        pose.xy + regression_x * regression_y,
        pose.yy + regression_y**2 + swung,
    )
    end = _Step(x, y, xx, xy, yy, ego_cos, ego_sin, cos, sin)
    end = jax.tree.map(barrier, end)
    start = at_sweep_starts(end, pair.present)

    ego_turn = (end.ego_cos - start.ego_cos) ** 2 + (end.ego_sin - start.ego_sin) ** 2
    turn = (end.cos - start.cos) ** 2 + (end.sin - start.sin) ** 2
    turned = (ego_turn * sizes.ego_lever**2 + turn * lever**2) * 2 / REACH**2
    xx, xy, yy = _holding_both(start, end)
    whitening = jax.tree.map(barrier, Whitening.of(xx + turned, xy, yy + turned))

    sides = shape.half_sides(sizes, (end.ego_cos, end.ego_sin), (end.cos, end.sin))
    side_x, side_y = map(
        jnp.stack, zip(*sides, ((end.x - start.x) / 2, (end.y - start.y) / 2), strict=True)
    )
    middle = map(barrier, whitening.whiten((start.x + end.x) / 2, (start.y + end.y) / 2))
    distance = gap_to_zonogon(*middle, *whitening.whiten(side_x, side_y)).distance
    return jnp.where(pair.present, jnp.minimum(distance, LARGEST_MARGIN), LARGEST_MARGIN)

"""The search's stand-in for the first contact: how many stds lie between two rectangles, along each sweep.

If a line parts the two by m stds at both ends of a sweep, a contact has a probability of about Φ(−m) at most. The
line is the best of five: along each side of either, and along their relative motion. Inside, m is the least depth.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import jaxrisk
from planners._mpc.dynamics import HEADING, X, Y
from planners._mpc.forecast import Slots

# Even a road user that is known exactly gets this std, in metres.
_LEAST_STD = 0.02
# Turning by more than this moves a corner no further out.
_MOST_SWING = 0.3
# Rounds the kink where two sides are parallel, in radians.
_ROUNDING = 0.005


class Pair(NamedTuple):
    """[the start or the end of a sweep, plans, slots, sweeps], or what broadcasts to that."""

    x: Any  # of the object, from the ego
    y: Any
    ego_cos: Any
    ego_sin: Any
    cos: Any
    sin: Any
    xx: Any
    xy: Any
    yy: Any
    x_heading: Any
    y_heading: Any
    heading_std: Any


class Clearance(NamedTuple):
    """The margin, and its derivatives in the ego's pose."""

    margin: jax.Array
    by_x: jax.Array
    by_y: jax.Array
    by_heading: jax.Array


def at_both_ends(values: jax.Array) -> jax.Array:
    return jnp.stack([values[..., :-1], values[..., 1:]])


def _pair(slots: Slots, states: jax.Array) -> Pair:
    own, mean, cov = states[:, None], slots.mean[None], slots.cov[None]
    by_step = [
        *(mean[..., axis] - own[..., axis] for axis in (X, Y)),
        *(function(each[..., HEADING]) for each in (own, mean) for function in (jnp.cos, jnp.sin)),
        *(cov[..., row, column] for row, column in ((X, X), (X, Y), (Y, Y), (X, HEADING), (Y, HEADING))),
        jnp.sqrt(abs(cov[..., HEADING, HEADING])),
    ]
    # XLA would copy a sine into every loop that reads it, but never copies a division.
    return Pair(*(at_both_ends(each) / jnp.where(jnp.isnan(at_both_ends(each)), 2, 1) for each in by_step))


def _soft_abs(value: jax.Array) -> jax.Array:
    return jnp.sqrt(value**2 + _ROUNDING**2)


def _margin(ego: jaxrisk.Vehicle, slots: Slots, pair: Pair, normal_x: jax.Array, normal_y: jax.Array) -> jax.Array:
    """Along a normal that points from the ego to the object."""
    length, width = slots.length[:, None] / 2, slots.width[:, None] / 2
    ego_along, along = (_soft_abs(normal_x * x + normal_y * y) for x, y in (pair[2:4], pair[4:6]))
    ego_across, across = (_soft_abs(normal_y * x - normal_x * y) for x, y in (pair[2:4], pair[4:6]))
    gap = normal_x * pair.x + normal_y * pair.y - length * along - width * across
    gap -= (ego.length * ego_along + ego.width * ego_across) / 2
    lever = jnp.maximum(length * across, width * along)
    variance = normal_x**2 * pair.xx + 2 * normal_x * normal_y * pair.xy + normal_y**2 * pair.yy
    swing = lever * jnp.minimum(pair.heading_std, _MOST_SWING)
    lean = _soft_abs(normal_x * pair.x_heading + normal_y * pair.y_heading) - _ROUNDING
    return gap * jax.lax.rsqrt(abs(variance) + swing * (swing + 2 * lean / (pair.heading_std + 1e-6)) + _LEAST_STD**2)


def clearance(ego: jaxrisk.Vehicle, slots: Slots, states: jax.Array) -> Clearance:
    """[2, plans, slots, sweeps] From the ego's states [plans, steps + 1, state size]."""
    pair = _pair(slots, states)
    is_swept = slots.valid[:, :-1] & slots.valid[:, 1:]
    moved_x, moved_y = pair.x[1] - pair.x[0] + 1e-6, pair.y[1] - pair.y[0]
    moved = jnp.sqrt(moved_x**2 + moved_y**2)
    normals = [
        (pair.ego_cos, pair.ego_sin),
        (-pair.ego_sin, pair.ego_cos),
        (pair.cos, pair.sin),
        (-pair.sin, pair.cos),
        (jnp.where(is_swept, -moved_y / moved, 1), jnp.where(is_swept, moved_x / moved, 0)),
    ]
    normal_x, normal_y = (
        jnp.stack([jnp.broadcast_to(each[axis], pair.x.shape) for each in normals], 1) for axis in (X, Y)
    )
    lined = Pair(*(field[:, None] for field in pair))
    reach = normal_x * lined.x + normal_y * lined.y
    side = jnp.where(reach[1] + is_swept * reach[0] < 0, -1, 1)
    normal_x, normal_y = normal_x / side, normal_y / side
    margins = _margin(ego, slots, lined, normal_x, normal_y)
    least = jnp.where(is_swept, jnp.minimum(margins[0], margins[1]), margins[1])
    best = functools.reduce(jnp.maximum, least)
    chosen_x, chosen_y, turns_along = normal_x[:, 0], normal_y[:, 0], jnp.ones_like(best)
    for index in range(1, len(normals)):
        is_best = least[index] >= best
        chosen_x, chosen_y = (
            jnp.where(is_best, normal_x[:, index], chosen_x),
            jnp.where(is_best, normal_y[:, index], chosen_y),
        )
        turns_along = jnp.where(is_best, index < 2, turns_along)

    def moved_by(x: jax.Array, y: jax.Array, turn: jax.Array) -> jax.Array:
        """To first order. A line along a side of the ego turns with it."""
        cos, sin = pair.ego_cos - turn * pair.ego_sin, pair.ego_sin + turn * pair.ego_cos
        shifted = pair._replace(x=pair.x - x, y=pair.y - y, ego_cos=cos, ego_sin=sin)
        turn = turn * turns_along
        return _margin(ego, slots, shifted, chosen_x - turn * chosen_y, chosen_y + turn * chosen_x)

    margin, pull_back = jax.vjp(moved_by, *3 * [jnp.zeros_like(pair.x)])
    return Clearance(margin, *pull_back(jnp.ones_like(margin)))

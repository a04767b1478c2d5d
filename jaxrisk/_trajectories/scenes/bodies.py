"""Boxes that are unsure of their poses, as arrays [steps, trajectories].

A body's errors persist, so one standard normal (a, b, u) of its own gives its pose at every step:

    position = centre + a·by_a + b·by_b + u·by_u        heading = mean + u·heading_std
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base import checks
from jaxrisk._base.barriers import barrier
from jaxrisk._base.covariance import root
from jaxrisk._geometry.vector import Vector
from jaxrisk._states.ego import EgoState
from jaxrisk._states.object import ObjectState
from jaxrisk._states.relative import Columns
from jaxrisk._states.vehicle import Vehicle
from jaxrisk._trajectories.motion import at_sweep_starts
from jaxrisk._trajectories.scenes.batches import in_one_array
from jaxrisk._trajectories.scenes.boxes import cleared, offset_between
from jaxrisk._trajectories.scenes.polygon import Side
from jaxrisk._trajectories.separation.half_spaces import bulge
from jaxrisk._trajectories.separation.sweep import steps_of
from jaxrisk._trajectories.tracks import Pair, Track, make_track


class End(NamedTuple):
    """A body at one end of a sweep.

    Where its heading is unsure, it is a smaller box with a round `padding`, as in `separation`.
    """

    axis: Vector
    half_length: jax.Array
    half_width: jax.Array
    padding: jax.Array
    by_a: Vector
    by_b: Vector
    by_u: Vector
    heading_std: jax.Array


class Spread(NamedTuple):
    """The covariance of a corner's position, averaged over the four corners."""

    xx: jax.Array
    xy: jax.Array
    yy: jax.Array

    def along(self, direction: Vector) -> jax.Array:
        x, y = direction
        return x * x * self.xx + 2 * x * y * self.xy + y * y * self.yy


class Body(NamedTuple):
    """A body on its way from the step before to this one."""

    centre: Vector  # at this step
    remainder: Vector
    motion: Vector
    axis: Vector  # halfway
    spread: Spread
    start: End
    end: End
    is_present: jax.Array  # 1 or 0
    follows: jax.Array  # 1 if it was present at the step before too

    @property
    def sides(self) -> list[Side]:
        return [Side(self.axis, self.end.half_length), Side(self.axis.left(), self.end.half_width)]


def _spread(end: End) -> Spread:
    turn_of_length = jax.tree.map(lambda each: end.heading_std * end.half_length * each, end.axis)
    turn_of_width = jax.tree.map(lambda each: end.heading_std * end.half_width * each, end.axis)
    errors = [end.by_a, end.by_b, end.by_u, turn_of_length.left(), turn_of_width]
    return Spread(
        xx=sum((error.x * error.x for error in errors), jnp.zeros(())),
        xy=sum((error.x * error.y for error in errors), jnp.zeros(())),
        yy=sum((error.y * error.y for error in errors), jnp.zeros(())),
    )


def _end_of(track: Track, size: jax.Array) -> End:
    """`steps_of` splits an object's covariance into (a, b, u), relative to an ego.

    Here the ego is sure and at the origin, so the errors are the track's own. Its `sharpness` is 1
    for a sure heading, and falls to 0 for an unknown one, for which the body is all padding.
    """
    zero = jnp.zeros_like(track.valid)
    missing = [
        name for name in ("xx", "xy", "yy", "heading_std") if getattr(track.states, name) is None
    ]
    unsure = track._replace(
        states=track.states._replace(**dict.fromkeys(missing, zero)),
        axis_angle=zero if track.axis_angle is None else track.axis_angle,
    )
    sure = track._replace(states=Columns(zero, zero, zero, zero, zero, zero, heading_std=None))
    step = steps_of(Pair(sure, unsure))
    half_length, half_width = size.T / 2
    return End(
        axis=step.object_axis,
        half_length=step.sharpness * half_length,
        half_width=step.sharpness * half_width,
        padding=(1 - step.sharpness) * root(half_length**2 + half_width**2),
        by_a=step.by_a,
        by_b=step.by_b,
        by_u=Vector(zero, zero) if step.by_u is None else step.by_u,
        heading_std=step.heading_std,
    )


class _Place(NamedTuple):
    centre: Vector
    remainder: Vector


def bodies_of(states: EgoState | ObjectState, size: jax.Array) -> tuple[Body, jax.Array]:
    """And whether each is well formed, for states [trajectories, steps] and sizes [..., 2]."""
    if states.valid is not None:
        size = cleared(size, states.valid.any(-1))
    # Only the track's states are used, since the sizes that it holds have no derivative.
    track, is_sound = make_track(Vehicle(1.0, 1.0), states, steps_axis=1)
    is_sound &= checks.passes(size, checks.NON_NEGATIVE, trailing=1)

    columns = track.states
    place = _Place(Vector(columns.x, columns.y), Vector(columns.x_remainder, columns.y_remainder))
    leaves, layout = jax.tree.flatten((_end_of(track, size), place))
    at_steps = barrier(in_one_array(leaves)).swapaxes(0, 1)
    at_starts = barrier(at_sweep_starts(at_steps, track.valid[:, None] > 0))
    end, place = jax.tree.unflatten(layout, jnp.unstack(at_steps, axis=1))
    start, place_before = jax.tree.unflatten(layout, jnp.unstack(at_starts, axis=1))
    # The corners of a body that turns bulge out between the two ends.
    bulging = bulge(start.axis, end.axis) * root(end.half_length**2 + end.half_width**2)
    body = Body(
        centre=place.centre,
        remainder=place.remainder,
        motion=offset_between(place_before, place),
        axis=start.axis.plus(end.axis).unit(),
        spread=_spread(end),
        start=start._replace(padding=start.padding + bulging),
        end=end._replace(padding=end.padding + bulging),
        is_present=track.valid,
        follows=track.valid * jnp.pad(track.valid[:-1], ((1, 0), (0, 0))),
    )
    return body, is_sound


def fixed_body(centre: Vector, side: Side, is_present: jax.Array) -> Body:
    """A segment that stands and is sure. It has always been there."""
    zero = jnp.zeros_like(centre.x)
    none = Vector(zero, zero)
    end = End(side.axis, side.half + zero, zero, zero, none, none, none, zero)
    return Body(
        centre=centre,
        remainder=none,
        motion=none,
        axis=side.axis,
        spread=Spread(zero, zero, zero),
        start=end,
        end=end,
        is_present=is_present.astype(zero.dtype),
        follows=zero + 1,
    )


def stacked(body: Body) -> jax.Array:
    """[fields, ...] One operation then moves or picks all of them."""
    return barrier(in_one_array(body))


def unstacked(fields: jax.Array) -> Body:
    vector = Vector(0, 0)
    zero = jnp.zeros(())
    layout = jax.tree.structure(fixed_body(Vector(zero, zero), Side(vector, zero), zero))
    return jax.tree.unflatten(layout, jnp.unstack(fields))

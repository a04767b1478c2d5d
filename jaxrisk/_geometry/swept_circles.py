"""The contact of two moving circle covers along a line of positions.

For one circle pair, the offset between the centres is p(t) + s·d, at the time t and the point s of
the line. With the joint radius R and the unit vector e = d / |d|, the pair touches from

    s(t) = −(e·p + √(R² − (e × p)²)) / |d|

on. That is least when the point of touch is at right angles to the motion, or at an end of the
sweep. The limit is the least over the pairs, and carries that pair's number in its lowest bits. The
greatest s is the same along −d.

A gap between two pairs' intervals counts as contact, which errs upwards. Shorter segments of the
line have fewer gaps.

Arrays are [circle pairs, low or high, vehicle pairs, lines], or the last of those axes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.barriers import barrier
from jaxrisk._base.xla import tag_of, tagged, unrolled_min
from jaxrisk._geometry.base import (
    FARTHEST_LIMIT,
    PoseLine,
    Segment,
    Sensitivity,
    both_ways,
    bounded_rate,
)
from jaxrisk._geometry.cover import Cover, circle_offset, pair_offsets
from jaxrisk._geometry.vector import Vector

# Enough for 16 × 16 circles. It leaves a limit good to 3e-5 of its size.
_PAIR_BITS = 8
# In metres: it keeps the time finite for a circle that moves along the line, or not at all.
_LEAST_CROSSING = 1e-7
# A pair still enters if its discriminant falls short of zero by this share of its first term.
_GRAZING = 0.01
# In m²: a pair with a smaller product of its offset and its approach is not closing in.
_LEAST_CLOSING = 1e-6
# A time up to this is the start of the sweep, plus a tag.
_AT_START = 1e-4


class _Pair(NamedTuple):
    """One circle pair at one moment."""

    offset: Vector  # p: from the ego's circle to the object's
    object_arm: jax.Array  # how far the latter lies ahead of the object's centre


def reaches(cover: Cover, start: PoseLine, end: PoseLine, near: jax.Array) -> jax.Array:
    """Each circle pair's least s, and the opposite of its greatest."""

    def offsets_near(line: PoseLine) -> Vector:
        x, y = pair_offsets(cover, line.at(near))
        return Vector(x[:, None], y[:, None])

    early = offsets_near(start)
    late = offsets_near(end)
    time = _furthest_time(early, late, _middle_directions(start, end), cover.joint_radius)
    offset = _between(early, late, time)
    direction = _between(Vector(start.dx, start.dy), Vector(end.dx, end.dy), time)

    sign = both_ways(start)
    inverse_length = barrier(jax.lax.rsqrt(direction.x**2 + direction.y**2 + 1e-20))
    along = sign * direction.dot(offset) * inverse_length
    across = direction.cross(offset) * inverse_length
    squared_half_chord = cover.joint_radius**2 - across**2
    half_chord = jnp.sqrt(jnp.maximum(squared_half_chord, 0))
    least = sign * near - (along + half_chord) * inverse_length
    least = jnp.where(squared_half_chord > 0, least, FARTHEST_LIMIT)
    return jnp.clip(least, -FARTHEST_LIMIT, FARTHEST_LIMIT)


def limits(
    cover: Cover, start: PoseLine, end: PoseLine, near: jax.Array, segment: Segment
) -> jax.Array:
    """The least and the greatest s of the circle pairs that touch within the segment."""
    by_pair = _tagged_by_pair(reaches(cover, start, end, near))
    low = by_pair[:, :1]
    high = -by_pair[:, 1:]
    meets_segment = (low < segment.high) & (high > segment.low)
    least = unrolled_min(jnp.where(meets_segment, by_pair, FARTHEST_LIMIT))
    return barrier(both_ways(start) * least)


def limit_sensitivities(
    cover: Cover, start: PoseLine, end: PoseLine, near: jax.Array, limits: jax.Array
) -> Sensitivity:
    """A limit moves with the one circle pair that its tag names."""
    number = tag_of(limits, _PAIR_BITS)
    early = _numbered_pair(cover, start.at(near), number).offset
    late = _numbered_pair(cover, end.at(near), number).offset
    time = _furthest_time(early, late, _middle_directions(start, end), cover.joint_radius)
    touch = start.towards(end, time).at(limits)
    return _sensitivity(cover, touch, number, time, Vector(touch.dx, touch.dy))


def entry(cover: Cover, start: PoseLine, end: PoseLine) -> Sensitivity:
    """The first root of |p(t)| = R, over the pairs."""
    times = _entry_times(pair_offsets(cover, start), pair_offsets(cover, end), cover.joint_radius)
    # From 1 on, a tag changes a time by a fixed amount, and makes no denormal.
    first = barrier(unrolled_min(_tagged_by_pair(1 + jnp.minimum(times, 1))))
    time = jnp.clip(first - 1, 0, 1)
    number = tag_of(first, _PAIR_BITS)

    early = _numbered_pair(cover, start, number).offset
    late = _numbered_pair(cover, end, number).offset
    touch = start.towards(end, time)
    sensitivity = _sensitivity(cover, touch, number, time, _motion(early, late))
    # A time at an end of the sweep stays there.
    can_move = (time > _AT_START) & (time < 1)
    return Sensitivity(
        time=time,
        by_x=jnp.where(can_move, sensitivity.by_x, 0),
        by_y=jnp.where(can_move, sensitivity.by_y, 0),
        by_heading=jnp.where(can_move, sensitivity.by_heading, 0),
    )


def _motion(early: Vector, late: Vector) -> Vector:
    return Vector(late.x - early.x, late.y - early.y)


def _between(early: Vector, late: Vector, time: jax.Array) -> Vector:
    return early.plus(_motion(early, late), times=time)


def _middle_directions(start: PoseLine, end: PoseLine) -> Vector:
    """d and −d, halfway through the sweep."""
    sign = both_ways(start)
    return Vector(sign * (start.dx + end.dx) / 2, sign * (start.dy + end.dy) / 2)


def _tagged_by_pair(values: jax.Array) -> jax.Array:
    """[circle pairs, ...] Each value, with its pair's number in its lowest bits."""
    numbers = jnp.arange(len(values)).reshape(-1, *[1] * (values.ndim - 1))
    return barrier(tagged(values, numbers, _PAIR_BITS))


def _numbered_pair(cover: Cover, line: PoseLine, number: jax.Array) -> _Pair:
    ego_circle, object_circle = jnp.divmod(number, cover.circles[1])
    ego_arm = cover.ego_arm - ego_circle.astype(line.x.dtype) * cover.ego_spacing
    object_arm = cover.object_arm - object_circle.astype(line.x.dtype) * cover.object_spacing
    return _Pair(circle_offset(line, ego_arm, object_arm), object_arm)


def _furthest_time(early: Vector, late: Vector, direction: Vector, radius: jax.Array) -> jax.Array:
    """When a circle that moves from `early` to `late` reaches furthest back along the line.

    That is as the line meets it at right angles to its motion.
    """
    motion = _motion(early, late)
    inverse_length = jax.lax.rsqrt(direction.x**2 + direction.y**2 + 1e-20)
    along = direction.dot(motion) * inverse_length
    across = direction.cross(motion) * inverse_length
    across = jnp.where(across < 0, across - _LEAST_CROSSING, across + _LEAST_CROSSING)

    # e × p, at that time and at the start. Over the sweep it grows by `across`.
    best = radius * along * jnp.sign(across) * jax.lax.rsqrt(along**2 + across**2)
    initial = direction.cross(early) * inverse_length
    return barrier(jnp.clip((best - initial) / across, 0, 1))


def _entry_times(early: Vector, late: Vector, radius: jax.Array) -> jax.Array:
    """The first root of |motion|²·t² − 2·closing·t + outside = 0.

    It is 0 for a pair that touches at the start, and 1 for one that never does.
    """
    motion = _motion(early, late)
    closing = early.x * (early.x - late.x) + early.y * (early.y - late.y)
    outside = early.dot(early) - radius**2
    discriminant = closing**2 - outside * (motion.x**2 + motion.y**2)
    enters = (discriminant > -_GRAZING * closing**2) & (closing > _LEAST_CLOSING)
    root = outside / (closing + jnp.sqrt(jnp.maximum(discriminant, 0)))
    return jnp.where(outside <= 0, 0, jnp.where(enters, root, 1))


def _sensitivity(
    cover: Cover, touch: PoseLine, number: jax.Array, time: jax.Array, direction: Vector
) -> Sensitivity:
    """For the distance along `direction` at which the pair with this number just touches."""
    pair = _numbered_pair(cover, touch, number)
    # The offset is the normal at the point of touch.
    x = barrier(pair.offset.x)
    y = barrier(pair.offset.y)
    arm = barrier(pair.object_arm)
    scale = barrier(-1 / bounded_rate(x, y, *direction))
    return Sensitivity(
        time=time,
        by_x=scale * x,
        by_y=scale * y,
        by_heading=scale * arm * (y * touch.object_cos - x * touch.object_sin),
    )

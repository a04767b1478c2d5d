"""The overlap of two moving rectangles along a line of positions.

They overlap inside four slabs, or strips: along and across the ego, and along and across the
object. Each has two sides. At the point s of the line, in stds, and the time t from 0 to 1, side i
holds where

    room_i + s·slope_i + (t − ½)·rate_i ≥ 0

since over a short sweep all is linear in time. The rate depends a little on s, and is taken at
s = `near`, so the limits are most accurate there. There is a contact if some t suits all eight
sides. That t is eliminated after Fourier and Motzkin, which leaves conditions on s alone:

    every side holds at its better end of the sweep
    for rate_i > 0 > rate_j:  rate_i·(room_j + s·slope_j) − rate_j·(room_i + s·slope_i) ≥ 0

The tightest on each side are the limits. A limit carries the numbers of its sides in its lowest
bits, so that its sensitivity needs only those two.

Arrays are [low or high, vehicle pairs, lines], or the last two axes.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.barriers import barrier
from jaxrisk._base.xla import clamped, tag_of, tagged, unrolled_max
from jaxrisk._geometry.base import FARTHEST_LIMIT, PoseLine, Sensitivity, both_ways, bounded_rate
from jaxrisk._geometry.encounter import Sizes
from jaxrisk._geometry.slabs import slabs

# A side that moves by fewer metres in a sweep stands still: that is float32's rounding at 100 m.
_STILL = 1e-5
# In metres per sweep. A side that creeps counts as this fast, which bounds its entry's gradient.
_CREEPING = 1e-3
# A time up to this is the start of the sweep, plus a tag.
_AT_START = 1e-5

# A side is numbered 2 · slab, plus 1 for its negative one. So the number has these three bits.
_NEGATIVE_BIT = 1
_ACROSS_BIT = 2
_OBJECT_BIT = 4
_SIDE_BITS = 3


class _Condition(NamedTuple):
    """It holds where room + s·slope ≥ 0."""

    room: jax.Array
    slope: jax.Array


class _MovingSide(NamedTuple):
    """A side halfway through the sweep."""

    room: jax.Array
    slope: jax.Array
    rate: jax.Array  # how much its room grows over the sweep
    number: jax.Array | int


class _Room(NamedTuple):
    """One side's room at s = 0, and its derivatives in the object's pose."""

    value: jax.Array
    by_x: jax.Array
    by_y: jax.Array
    by_heading: jax.Array


def limits(sizes: Sizes, start: PoseLine, end: PoseLine, near: jax.Array) -> jax.Array:
    """The least and the greatest s with a contact. With none, the first exceeds the second."""
    sign = both_ways(start)
    early_sides = _sides(sizes, start)
    late_sides = _sides(sizes, end)

    bounds = []
    moving_sides = []
    for number, (early, late) in enumerate(zip(early_sides, late_sides, strict=True)):
        rate = late.room - early.room + near * (late.slope - early.slope)
        at_better_end = _Condition(
            room=jnp.where(rate > 0, late.room, early.room),
            slope=jnp.where(rate > 0, late.slope, early.slope),
        )
        bounds.append(_lower_bound(at_better_end, sign, number, number))
        room = (early.room + late.room) / 2
        slope = (early.slope + late.slope) / 2
        moving_sides.append(_MovingSide(room, slope, rate, number))

    # A slab's own two sides always leave room between them, so only different slabs are paired.
    rising_sides, falling_sides = _rising_and_falling(moving_sides, near)
    for rising_slab, falling_slab in itertools.permutations(range(len(rising_sides)), 2):
        rising = rising_sides[rising_slab]
        falling = falling_sides[falling_slab]
        at_same_time = _Condition(
            room=rising.rate * falling.room - falling.rate * rising.room,
            slope=rising.rate * falling.slope - falling.rate * rising.slope,
        )
        both_move = (rising.rate > _STILL) & (falling.rate < -_STILL)
        bounds.append(_lower_bound(at_same_time, sign, rising.number, falling.number, both_move))
    return barrier(sign * unrolled_max(bounds))


def limit_sensitivities(
    sizes: Sizes, start: PoseLine, end: PoseLine, near: jax.Array, limits: jax.Array
) -> Sensitivity:
    """A limit solves g(s, pose) = 0 for a blend g of its two sides: ds = −(∂g/∂pose) / (∂g/∂s)."""
    tag = tag_of(limits, 2 * _SIDE_BITS)
    first_side = tag >> _SIDE_BITS
    second_side = tag & (2**_SIDE_BITS - 1)
    is_single = first_side == second_side

    def room_at_limit(line: PoseLine, side: jax.Array) -> jax.Array:
        return barrier(_room(sizes, line.at(limits), side).value)

    first_room = room_at_limit(start, first_side)
    second_room = room_at_limit(start, second_side)
    first_rate = room_at_limit(end, first_side) - first_room
    second_rate = room_at_limit(end, second_side) - second_room
    joint_rate = abs(first_rate) + abs(second_rate) + _STILL

    # A single side decides at its better end of the sweep, and two when their rooms are equal.
    ends_better = first_rate > 0
    crossing_time = jnp.clip((second_room - first_room) / joint_rate, 0, 1)
    time = barrier(jnp.where(is_single, ends_better, crossing_time))
    touch = start.towards(end, time).at(limits)

    # With this weight on the first side, the blend does not change with the time.
    weight = barrier(jnp.where(is_single, 1, abs(second_rate) / joint_rate))

    def blended(of_first: jax.Array, of_second: jax.Array) -> jax.Array:
        return barrier(weight * of_first + (1 - weight) * of_second)

    first = _room(sizes, touch, first_side)
    second = _room(sizes, touch, second_side)
    by_x = blended(first.by_x, second.by_x)
    by_y = blended(first.by_y, second.by_y)
    by_heading = blended(first.by_heading, second.by_heading)
    scale = barrier(-1 / bounded_rate(by_x, by_y, touch.dx, touch.dy))
    return Sensitivity(time, scale * by_x, scale * by_y, scale * by_heading)


def entry(sizes: Sizes, start: PoseLine, end: PoseLine) -> Sensitivity:
    """The contact begins when the last side comes to hold, at t = room(0) / (room(0) − room(1))."""
    early_sides = _sides(sizes, start)
    late_sides = _sides(sizes, end)
    times = []
    for number, (early, late) in enumerate(zip(early_sides, late_sides, strict=True)):
        comes_to_hold = (early.room < 0) & (late.room - early.room > _STILL)
        time = jnp.where(comes_to_hold, early.room / (early.room - late.room), 0)
        # From 1 on, a tag changes a time by a fixed amount, and makes no denormal.
        times.append(tagged(1 + jnp.minimum(time, 1), number, _SIDE_BITS))
    latest = barrier(functools.reduce(jnp.maximum, times))
    time = jnp.clip(latest - 1, 0, 1)
    side = tag_of(latest, _SIDE_BITS)

    rate = barrier(_room(sizes, end, side).value - _room(sizes, start, side).value)
    # A time at an end of the sweep stays there.
    can_move = (time > _AT_START) & (time < 1)
    scale = jnp.where(can_move, -1 / jnp.maximum(rate, _CREEPING), 0)
    room = _room(sizes, start.towards(end, time), side)
    return Sensitivity(
        time=time,
        by_x=barrier(scale * room.by_x),
        by_y=barrier(scale * room.by_y),
        by_heading=barrier(scale * room.by_heading),
    )


def _sides(sizes: Sizes, line: PoseLine) -> list[_Condition]:
    """All eight at one moment, in the order of their numbers."""
    sides = []
    for slab in slabs(sizes, line.ego_cos, line.ego_sin, line.object_cos, line.object_sin):
        offset = slab.normal_x * line.x + slab.normal_y * line.y
        slope = slab.normal_x * line.dx + slab.normal_y * line.dy
        for sign in (1, -1):
            sides.append(_Condition(slab.reach + sign * offset, sign * slope))
    return sides


def _lower_bound(
    condition: _Condition,
    sign: jax.Array,
    first_side: jax.Array | int,
    second_side: jax.Array | int,
    applies: jax.Array | bool = True,
) -> jax.Array:
    """The least sign · s that the condition allows, tagged with the two sides that give it."""
    # The nudge sends a side that the line runs along, and that fails, to the farthest limit.
    slope = sign * (condition.slope + 1e-20)
    root = clamped(-condition.room / slope, -FARTHEST_LIMIT, FARTHEST_LIMIT)
    bound = jnp.where((slope > 0) & applies, root, -FARTHEST_LIMIT)
    return tagged(bound, (first_side << _SIDE_BITS) | second_side, 2 * _SIDE_BITS)


def _rising_and_falling(
    sides: list[_MovingSide], near: jax.Array
) -> tuple[list[_MovingSide], list[_MovingSide]]:
    """For each slab, the side whose room grows, and the side whose room shrinks."""
    rising = []
    falling = []
    for positive, negative in zip(sides[::2], sides[1::2], strict=True):
        # If both move the same way, the slab only widens or narrows, and the further side stays
        # further. The nearer one then stands for both.
        move_alike = (positive.rate > 0) == (negative.rate > 0)
        is_nearer = positive.room + near * positive.slope < negative.room + near * negative.slope
        positive_rises = jnp.where(move_alike, is_nearer, positive.rate > 0)
        positive_falls = jnp.where(move_alike, is_nearer, negative.rate > 0)
        rising.append(_where(positive_rises, positive, negative))
        falling.append(_where(positive_falls, positive, negative))
    return rising, falling


def _where(condition: jax.Array, side: _MovingSide, otherwise: _MovingSide) -> _MovingSide:
    return jax.tree.map(functools.partial(jnp.where, condition), side, otherwise)


def _room(sizes: Sizes, line: PoseLine, side: jax.Array) -> _Room:
    """For the side with this number, which may differ from line to line."""
    is_objects = side >= _OBJECT_BIT
    is_across = (side & _ACROSS_BIT) > 0
    sign = jnp.where(side & _NEGATIVE_BIT, -1, 1).astype(line.x.dtype)

    # The body that the side belongs to, and the other one.
    body_cos = jnp.where(is_objects, line.object_cos, line.ego_cos)
    body_sin = jnp.where(is_objects, line.object_sin, line.ego_sin)
    length = jnp.where(is_objects, sizes.object_length, sizes.ego_length)
    width = jnp.where(is_objects, sizes.object_width, sizes.ego_width)
    other_length = sizes.ego_length + sizes.object_length - length
    other_width = sizes.ego_width + sizes.object_width - width

    normal_x = sign * jnp.where(is_across, -body_sin, body_cos)
    normal_y = sign * jnp.where(is_across, body_cos, body_sin)

    # The slab's reach, as in `slabs`, by the cosine and the sine of the relative heading.
    cos = line.ego_cos * line.object_cos + line.ego_sin * line.object_sin
    sin = line.ego_cos * line.object_sin - line.ego_sin * line.object_cos
    per_cos = jnp.where(is_across, other_width, other_length)
    per_sin = jnp.where(is_across, other_length, other_width)
    reach = (jnp.where(is_across, width, length) + per_cos * abs(cos) + per_sin * abs(sin)) / 2

    # Turning the object changes that reach, and turns the normals of its own sides too.
    by_reach = (per_sin * jnp.sign(sin) * cos - per_cos * jnp.sign(cos) * sin) / 2
    by_normal = jnp.where(is_objects, normal_x * line.y - normal_y * line.x, 0)
    return _Room(
        value=reach + normal_x * line.x + normal_y * line.y,
        by_x=normal_x,
        by_y=normal_y,
        by_heading=by_reach + by_normal,
    )

"""The overlap of two moving rectangles along a line of positions.

They overlap inside four slabs, or strips: along and across the ego, and along and across the object. Each has two
sides. At the point s of the line, in stds, and the time t from 0 to 1, side i holds where

    room_i + s·slope_i + (t − ½)·rate_i ≥ 0

since over a short sweep all is linear in time. The rate depends a little on s, and is taken at s = `near`, so the
limits are most accurate there. There is a contact if some t suits all eight sides. That t is eliminated after Fourier
and Motzkin, which leaves conditions on s alone:

    every side holds at its better end of the sweep
    for rate_i > 0 > rate_j:  rate_i·(room_j + s·slope_j) − rate_j·(room_i + s·slope_i) ≥ 0

The tightest on each side are the limits. A limit carries the numbers of its sides in its lowest bits, so that its
sensitivity needs only those two. Arrays are [low or high, vehicle pairs, lines], or the last two axes.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.barriers import barrier
from jaxrisk._base.xla import clamped, tag_of, tagged, unrolled_max
from jaxrisk._geometry.base import FARTHEST_LIMIT, PoseLine, Sensitivity, bounded_rate
from jaxrisk._geometry.encounter import Sizes
from jaxrisk._geometry.slabs import slabs

# A side that moves by fewer metres in a sweep stands still: that is the rounding of float32 at 100 m.
_STILL = 1e-5
# A side is numbered 2 · slab, plus 1 for its negative one. A limit is tagged with the two sides that give it.
_SIDE_BITS = 3


class _Side(NamedTuple):
    room: jax.Array
    slope: jax.Array
    rate: jax.Array  # how much its room grows over the sweep
    number: jax.Array | int


def _sides(sizes: Sizes, at: PoseLine) -> list[tuple[jax.Array, jax.Array]]:
    """The room and the slope of each of the eight."""
    each = slabs(sizes, at.ego_cos, at.ego_sin, at.object_cos, at.object_sin)
    reaches = [slab.reach for slab in each]
    offsets = [slab.normal_x * at.x + slab.normal_y * at.y for slab in each]
    slopes = [slab.normal_x * at.dx + slab.normal_y * at.dy for slab in each]
    return [
        (reach + sign * offset, sign * slope)
        for reach, offset, slope in zip(reaches, offsets, slopes, strict=True)
        for sign in (1, -1)
    ]


def _either(first: jax.Array, one: _Side, other: _Side) -> _Side:
    return _Side(*(jnp.where(first, *each) for each in zip(one, other, strict=True)))


def limits(sizes: Sizes, start: PoseLine, end: PoseLine, near: jax.Array) -> jax.Array:
    """The least and the greatest s with a contact. Where there is none, the first exceeds the second."""
    # The greatest s is the least one along the reversed line.
    direction = jnp.asarray([1, -1], start.x.dtype).reshape(2, *[1] * start.x.ndim)

    def least(
        room: jax.Array,
        slope: jax.Array,
        one: jax.Array | int,
        other: jax.Array | int,
        counts: jax.Array | bool = True,
    ) -> jax.Array:
        # The nudge sends a side that the line runs along, and that does not hold, to the farthest limit.
        slope = direction * (slope + 1e-20)
        limit = jnp.where(
            (slope > 0) & counts,
            clamped(-room / slope, -FARTHEST_LIMIT, FARTHEST_LIMIT),
            -FARTHEST_LIMIT,
        )
        return tagged(limit, one << _SIDE_BITS | other, 2 * _SIDE_BITS)

    found, middles = [], []
    for number, (early, late) in enumerate(
        zip(_sides(sizes, start), _sides(sizes, end), strict=True)
    ):
        rate = late[0] - early[0] + near * (late[1] - early[1])
        found.append(
            least(
                jnp.where(rate > 0, late[0], early[0]),
                jnp.where(rate > 0, late[1], early[1]),
                number,
                number,
            )
        )
        middles.append(_Side((early[0] + late[0]) / 2, (early[1] + late[1]) / 2, rate, number))

    rising, falling = [], []
    for one, other in zip(middles[::2], middles[1::2], strict=True):
        # Where a slab's two sides move the same way, it only widens or narrows, and the further one stays further.
        alike, nearer = (
            (one.rate > 0) == (other.rate > 0),
            one.room + near * one.slope < other.room + near * other.slope,
        )
        rising.append(_either(jnp.where(alike, nearer, one.rate > 0), one, other))
        falling.append(_either(jnp.where(alike, nearer, other.rate > 0), one, other))
    # A slab's own two sides always leave room between them, so only those of different slabs are paired.
    for first, second in itertools.permutations(range(len(rising)), 2):
        rise, fall = rising[first], falling[second]
        room, slope = (
            rise.rate * fall.room - fall.rate * rise.room,
            rise.rate * fall.slope - fall.rate * rise.slope,
        )
        found.append(
            least(
                room, slope, rise.number, fall.number, (rise.rate > _STILL) & (fall.rate < -_STILL)
            )
        )
    return barrier(direction * unrolled_max(found))


def _one_side(sizes: Sizes, at: PoseLine, number: jax.Array) -> tuple[jax.Array, Sensitivity]:
    """The room of the side with this number at s = 0, and its derivatives."""
    is_objects, is_across, sign = (
        number >= 4,
        (number & 2) > 0,
        jnp.where(number & 1, -1, 1).astype(at.x.dtype),
    )
    own_cos, own_sin = (
        jnp.where(is_objects, at.object_cos, at.ego_cos),
        jnp.where(is_objects, at.object_sin, at.ego_sin),
    )
    normal_x, normal_y = (
        sign * jnp.where(is_across, -own_sin, own_cos),
        sign * jnp.where(is_across, own_cos, own_sin),
    )
    length = jnp.where(is_objects, sizes.object_length, sizes.ego_length)
    width = jnp.where(is_objects, sizes.object_width, sizes.ego_width)
    other_length, other_width = (
        sizes.ego_length + sizes.object_length - length,
        sizes.ego_width + sizes.object_width - width,
    )
    by_cos, by_sin = (
        jnp.where(is_across, other_width, other_length),
        jnp.where(is_across, other_length, other_width),
    )
    cos = at.ego_cos * at.object_cos + at.ego_sin * at.object_sin
    sin = at.ego_cos * at.object_sin - at.ego_sin * at.object_cos
    reach = (jnp.where(is_across, width, length) + by_cos * abs(cos) + by_sin * abs(sin)) / 2
    by_heading = (by_sin * jnp.sign(sin) * cos - by_cos * jnp.sign(cos) * sin) / 2
    by_heading += jnp.where(is_objects, normal_x * at.y - normal_y * at.x, 0)
    return reach + normal_x * at.x + normal_y * at.y, Sensitivity(
        jnp.zeros_like(reach), normal_x, normal_y, by_heading
    )


def limit_sensitivities(
    sizes: Sizes, start: PoseLine, end: PoseLine, near: jax.Array, limits: jax.Array
) -> Sensitivity:
    """A limit solves g(s, pose) = 0 for a blend g of its two sides, so ds = −(∂g/∂pose) / (∂g/∂s)."""
    tag = tag_of(limits, 2 * _SIDE_BITS)
    numbers = tag >> _SIDE_BITS, tag & 2**_SIDE_BITS - 1
    is_single = numbers[0] == numbers[1]
    early, late = (
        [barrier(_one_side(sizes, at.at(limits), number)[0]) for number in numbers]
        for at in (start, end)
    )
    rate = late[0] - early[0], late[1] - early[1]
    apart = abs(rate[0]) + abs(rate[1]) + _STILL
    time = barrier(jnp.where(is_single, rate[0] > 0, jnp.clip((early[1] - early[0]) / apart, 0, 1)))
    at = start.towards(end, time).at(limits)
    weight = barrier(jnp.where(is_single, 1, abs(rate[1]) / apart))
    by_x, by_y, by_heading = (
        barrier(weight * one + (1 - weight) * other)
        for one, other in zip(
            *(_one_side(sizes, at, number)[1][1:] for number in numbers), strict=True
        )
    )
    scale = barrier(-1 / bounded_rate(by_x, by_y, at.dx, at.dy))
    return Sensitivity(time, scale * by_x, scale * by_y, scale * by_heading)


def entry(sizes: Sizes, start: PoseLine, end: PoseLine) -> Sensitivity:
    """The contact begins when the last side comes to hold, at t = room(0) / (room(0) − room(1))."""
    times = []
    for number, ((early, _), (late, _)) in enumerate(
        zip(_sides(sizes, start), _sides(sizes, end), strict=True)
    ):
        time = jnp.where((early < 0) & (late - early > _STILL), early / (early - late), 0)
        # From 1 on, a tag in the lowest bits changes a time by a fixed amount, and makes no denormal.
        times.append(tagged(1 + jnp.minimum(time, 1), number, _SIDE_BITS))
    latest = barrier(functools.reduce(jnp.maximum, times))
    time, side = jnp.clip(latest - 1, 0, 1), tag_of(latest, _SIDE_BITS)
    rate = barrier(_one_side(sizes, end, side)[0] - _one_side(sizes, start, side)[0])
    # A time at an end of the sweep, up to its tag, stays there. A side that creeps has its gradient bounded.
    scale = jnp.where((time > 1e-5) & (time < 1), -1 / jnp.maximum(rate, 1e-3), 0)
    return Sensitivity(
        time,
        *(
            barrier(scale * each)
            for each in _one_side(sizes, start.towards(end, time), side)[1][1:]
        ),
    )

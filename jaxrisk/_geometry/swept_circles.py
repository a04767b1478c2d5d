"""The contact of two moving circle covers along a line of positions.

For one circle pair, the offset between the centres is p(t) + s·d, at the time t and the point s of the line. With the
joint radius R and the unit vector e = d / |d|, the pair touches from

    s(t) = −(e·p + √(R² − (e × p)²)) / |d|

on. That is least when the point of touch is at right angles to the motion, or at an end of the sweep. The limit is the
least over the pairs, and carries that pair's number in its lowest bits. The greatest s is the same along −d.
A gap between two pairs' intervals counts as contact, which errs upwards. Shorter segments of the line have fewer gaps.
Arrays are [circle pairs, low or high, pairs, lines], or the last of those axes.
"""

import jax
import jax.numpy as jnp

from jaxrisk._base.barriers import barrier
from jaxrisk._base.xla import tag_of, tagged, unrolled_min
from jaxrisk._geometry.base import FARTHEST_LIMIT, PoseLine, Segment, Sensitivity, bounded_rate
from jaxrisk._geometry.cover import Cover, pair_offsets

# Enough for 16 × 16 circles. It leaves a limit good to 3e-5 of its size.
_PAIR_BITS = 8


def _pair_numbers(like: jax.Array) -> jax.Array:
    return jnp.arange(len(like)).reshape(-1, *[1] * (like.ndim - 1))


def _offset(cover: Cover, at: PoseLine, pair: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """From the ego's circle of this pair to the object's, and how far the latter lies ahead of the object's centre."""
    ego, obj = jnp.divmod(pair, cover.circles[1])
    ego_arm = cover.ego_arm - ego.astype(at.x.dtype) * cover.ego_spacing
    arm = cover.object_arm - obj.astype(at.x.dtype) * cover.object_spacing
    return (
        at.x + arm * at.object_cos - ego_arm * at.ego_cos,
        at.y + arm * at.object_sin - ego_arm * at.ego_sin,
        arm,
    )


def _furthest_time(
    early: tuple, late: tuple, dx: jax.Array, dy: jax.Array, radius: jax.Array
) -> jax.Array:
    """When a moving circle reaches furthest back along (dx, dy): as the line meets it at right angles to its motion."""
    (x, y), move_x, move_y = early, late[0] - early[0], late[1] - early[1]
    scale = jax.lax.rsqrt(dx**2 + dy**2 + 1e-20)
    along, across = (dx * move_x + dy * move_y) * scale, (dx * move_y - dy * move_x) * scale
    across = jnp.where(across < 0, across - 1e-7, across + 1e-7)
    best = radius * along * jnp.sign(across) * jax.lax.rsqrt(along**2 + across**2)
    return barrier(jnp.clip((best - (dx * y - dy * x) * scale) / across, 0, 1))


def _middle_directions(start: PoseLine, end: PoseLine) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The greatest s is the least one along the reversed line."""
    sign = jnp.asarray([1, -1], start.x.dtype).reshape(2, *[1] * start.x.ndim)
    return sign, sign * (start.dx + end.dx) / 2, sign * (start.dy + end.dy) / 2


def reaches(cover: Cover, start: PoseLine, end: PoseLine, near: jax.Array) -> jax.Array:
    """Each pair's least s, and the opposite of its greatest."""
    sign, dx, dy = _middle_directions(start, end)
    early, late = (
        [part[:, None] for part in pair_offsets(cover, at.at(near))] for at in (start, end)
    )
    time = _furthest_time(tuple(early), tuple(late), dx, dy, cover.joint_radius)
    x, y = (first + time * (last - first) for first, last in zip(early, late, strict=True))
    dx, dy = start.dx + time * (end.dx - start.dx), start.dy + time * (end.dy - start.dy)
    scale = barrier(jax.lax.rsqrt(dx**2 + dy**2 + 1e-20))
    room = cover.joint_radius**2 - ((dx * y - dy * x) * scale) ** 2
    least = (
        sign * near - (sign * (dx * x + dy * y) * scale + jnp.sqrt(jnp.maximum(room, 0))) * scale
    )
    return jnp.clip(jnp.where(room > 0, least, FARTHEST_LIMIT), -FARTHEST_LIMIT, FARTHEST_LIMIT)


def limits(
    cover: Cover, start: PoseLine, end: PoseLine, near: jax.Array, segment: Segment
) -> jax.Array:
    sign, _, _ = _middle_directions(start, end)
    least = reaches(cover, start, end, near)
    least = barrier(tagged(least, _pair_numbers(least), _PAIR_BITS))
    meets = (least[:, :1] < segment.high) & (-least[:, 1:] > segment.low)
    return barrier(sign * unrolled_min(jnp.where(meets, least, FARTHEST_LIMIT)))


def _sensitivity(
    cover: Cover, at: PoseLine, pair: jax.Array, time: jax.Array, dx: jax.Array, dy: jax.Array
) -> Sensitivity:
    """For the distance along (dx, dy) at which this pair just touches."""
    x, y, arm = map(barrier, _offset(cover, at, pair))
    scale = barrier(-1 / bounded_rate(x, y, dx, dy))
    return Sensitivity(
        time, scale * x, scale * y, scale * arm * (y * at.object_cos - x * at.object_sin)
    )


def limit_sensitivities(
    cover: Cover, start: PoseLine, end: PoseLine, near: jax.Array, limits: jax.Array
) -> Sensitivity:
    pair, (_, dx, dy) = tag_of(limits, _PAIR_BITS), _middle_directions(start, end)
    early, late = (_offset(cover, at.at(near), pair)[:2] for at in (start, end))
    time = _furthest_time(early, late, dx, dy, cover.joint_radius)
    at = start.towards(end, time).at(limits)
    return _sensitivity(cover, at, pair, time, at.dx, at.dy)


def entry(cover: Cover, start: PoseLine, end: PoseLine) -> Sensitivity:
    """The first root of |p(t)| = R, over the pairs."""
    (x, y), (end_x, end_y) = pair_offsets(cover, start), pair_offsets(cover, end)
    closing, outside = x * (x - end_x) + y * (y - end_y), x * x + y * y - cover.joint_radius**2
    room = closing**2 - outside * ((end_x - x) ** 2 + (end_y - y) ** 2)
    meets = (room > -0.01 * closing**2) & (closing > 1e-6)
    times = jnp.where(
        outside <= 0, 0, jnp.where(meets, outside / (closing + jnp.sqrt(jnp.maximum(room, 0))), 1)
    )
    first = barrier(
        unrolled_min(barrier(tagged(1 + jnp.minimum(times, 1), _pair_numbers(times), _PAIR_BITS)))
    )
    time, pair = jnp.clip(first - 1, 0, 1), tag_of(first, _PAIR_BITS)
    early, late = _offset(cover, start, pair), _offset(cover, end, pair)
    sensitivity = _sensitivity(
        cover, start.towards(end, time), pair, time, late[0] - early[0], late[1] - early[1]
    )
    return Sensitivity(
        time, *(jnp.where((time > 1e-4) & (time < 1), each, 0) for each in sensitivity[1:])
    )

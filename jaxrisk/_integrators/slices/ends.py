"""The interval of a slice on which each circle pair touches.

Here x runs along the slice and y across it. If the object's circle must move by (c, o) to lie on
the ego's, and the two radii add up to R, the pair touches on

    c ± √(R² − o²)

A finite number of slices cannot follow the root at o = R, nor an end that moves by many stds from
one heading to the next. So the root is averaged over the strip that a slice stands for, and the std
along it is at least the end's move. Both blurs fade as 1 / the number of slices.

A shape other than the circles is in contact only within its window on the slice, to which the
intervals are cut. Arrays are [start or end, pairs, blocks].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxrisk._base.arrays import Real
from jaxrisk._base.barriers import barrier
from jaxrisk._base.xla import clamped
from jaxrisk._geometry.base import Line, Shape
from jaxrisk._geometry.cover import Cover, pair_slots
from jaxrisk._geometry.encounter import Encounter, PoseDistribution, Sizes
from jaxrisk._integrators.slices.direction import WIDEST_SWING, SliceFrame, outline_swing

# In stds, over the number of slices: about the gap between neighbours in the middle of the lattice.
SPACING = 4.0
# A circle that turns along the outline still leaves it at second order. This much of its swing
# always counts.
_LEAST_MOTION = 0.02
# Ends are followed for this many stds along a slice, beyond which float32 has nothing left.
REACH = 8.0
# Keeps a divisor off zero.
_TINY = 1e-12


class Ends(NamedTuple):
    """Where the intervals begin and end, and how far these move back as the object moves."""

    place: jax.Array  # in stds
    sharpness: jax.Array  # stds for each metre along the slice
    by_across: jax.Array  # metres along the slice, for each metre across it
    by_turn: jax.Array  # and for each radian


class Zoom(NamedTuple):
    """How far apart the slices lie, against the usual."""

    heading: Real
    across: Real


NO_ZOOM = Zoom(heading=1.0, across=1.0)


class _MeanRoot(NamedTuple):
    mean: jax.Array
    slope: jax.Array  # the mean's derivative, as the range moves
    largest: jax.Array


def signs(dtype: DTypeLike) -> jax.Array:
    """[2, 1, 1] 1 for the start, and −1 for the end."""
    return jnp.asarray([1, -1], dtype)[:, None, None]


@jax.named_scope("interval_ends")
def interval_ends(
    shape: Shape,
    encounter: Encounter,
    line: Line,
    frame: SliceFrame,
    points: jax.Array,
    zoom: Zoom = NO_ZOOM,
) -> tuple[Ends, Ends | None]:
    """Those of the pairs, cut to the shape's window; and those of the window, if there is one."""
    pose, sizes = encounter
    spacing = SPACING / points
    cover = Cover.of_sizes(shape.circles, sizes)
    if shape.is_circle_cover:
        ends = _circle_ends(cover, pose, line, frame, spacing, zoom, sharpness=None)
        return ends._replace(place=barrier(ends.place)), None

    # With one sharpness for all, the pairs' intervals fill the window exactly.
    swing = outline_swing(shape.lever(sizes), pose)
    sharpness = 1 / jnp.maximum(frame.std, spacing * zoom.heading * swing)
    ends = _circle_ends(cover, pose, line, frame, spacing, zoom, sharpness)
    window = _window_ends(shape, sizes, line, sharpness)
    return _cut_to_window(ends, window), window


def _circle_ends(
    cover: Cover,
    pose: PoseDistribution,
    line: Line,
    frame: SliceFrame,
    spacing: jax.Array,
    zoom: Zoom,
    sharpness: jax.Array | None,
) -> Ends:
    """The ends of the pairs. Without a `sharpness`, each pair gets its own."""
    dtype = line.x.dtype
    radius = cover.joint_radius
    ego_slots, object_slots = pair_slots(cover.circles)
    ego_arm = jnp.asarray(ego_slots, dtype)[:, None] * cover.ego_spacing
    arm = jnp.asarray(object_slots, dtype)[:, None] * cover.object_spacing
    arm_x = arm * line.object_cos
    arm_y = arm * line.object_sin
    centre = ego_arm * line.ego_cos - arm_x - line.x  # c
    offset = ego_arm * line.ego_sin - arm_y - line.y  # o

    def swing(lever: jax.Array) -> jax.Array:
        """The metres that a circle moves with this lever, for a std of the heading."""
        turn = jnp.minimum(pose.heading_std, WIDEST_SWING)
        counted_lever = abs(lever) + _LEAST_MOTION * abs(arm)
        return zoom.heading * (counted_lever * turn + pose.regression_length())

    if sharpness is None:
        # Only motion towards the ego's circle counts. A blur of any other would make a graze far
        # too likely.
        lever = (arm_x * offset - arm_y * centre) * jax.lax.rsqrt(centre**2 + offset**2 + _TINY)
        sharpness = 1 / jnp.maximum(frame.std, spacing * swing(lever))

    offset_std = jnp.sqrt((zoom.across * frame.spread) ** 2 + swing(arm_x) ** 2)
    # The strip's width, in units of R² − o².
    strip = 2 * radius * spacing * offset_std + _TINY
    half_chord = _mean_root((radius - offset) * (radius + offset), strip)
    place = clamped((centre - signs(dtype) * half_chord.mean) * sharpness, -REACH, REACH)
    by_across = signs(dtype) * (2 * offset * half_chord.slope)
    return Ends(
        # A circle that the slice misses is put out of reach.
        place=jnp.where(half_chord.largest > 0, place, -REACH),
        sharpness=sharpness,
        by_across=by_across,
        by_turn=by_across * arm_x - arm_y,
    )


def _mean_root(middle: jax.Array, width: jax.Array) -> _MeanRoot:
    """√max(q, 0), for q spread evenly over this width round `middle`."""

    def root_at(side: int) -> jax.Array:
        return jnp.sqrt(clamped(middle + side * width / 2, 0, jnp.inf))

    outer = root_at(1)
    inner = root_at(-1)
    # (outer − inner) / width and ⅔·(outer³ − inner³) / width, in forms that do not cancel.
    slope = clamped(outer**2, -jnp.inf, width) / (width * (outer + inner + _TINY))
    mean = 2 / 3 * (outer**2 + outer * inner + inner**2) * slope
    return _MeanRoot(mean=mean, slope=slope, largest=outer)


def _window_ends(shape: Shape, sizes: Sizes, line: Line, sharpness: jax.Array) -> Ends:
    """[start or end, 1, blocks]"""

    def window(across: jax.Array, turn: jax.Array) -> jax.Array:
        """In metres, with the object moved across the slice, and turned to first order."""
        moved = line._replace(
            y=line.y + across,
            object_cos=line.object_cos - turn * line.object_sin,
            object_sin=line.object_sin + turn * line.object_cos,
        )
        return jnp.stack(shape.window(sizes, moved))[:, None]

    zero = jnp.zeros_like(line.x)
    one = jnp.ones_like(line.x)
    limits, change = jax.linearize(window, zero, zero)
    is_open = limits[0] < limits[1]
    return Ends(
        place=barrier(jnp.where(is_open, jnp.clip(limits * sharpness, -REACH, REACH), -REACH)),
        sharpness=sharpness,
        by_across=barrier(-change(one, zero)),
        by_turn=barrier(-change(zero, one)),
    )


def _cut_to_window(ends: Ends, window: Ends) -> Ends:
    """An end that lies outside the window goes to the window's end, and moves with it."""
    place = barrier(clamped(ends.place, *window.place))
    is_at_start = place <= window.place[0]
    is_at_end = place >= window.place[1]

    def cut(of_pairs: jax.Array, of_window: jax.Array) -> jax.Array:
        return jnp.where(is_at_start, of_window[0], jnp.where(is_at_end, of_window[1], of_pairs))

    return ends._replace(
        place=place,
        by_across=cut(ends.by_across, window.by_across),
        by_turn=cut(ends.by_turn, window.by_turn),
    )

"""The interval of a slice on which each circle pair touches.

Here x runs along the slice and y across it. If the object's circle must move by (c, o) to lie on the ego's, and the
two radii add up to R, the pair touches on

    c ± √(R² − o²)

A finite number of slices cannot follow the root at o = R, nor an end that moves by many stds from one heading to the
next. So the root is averaged over the strip that a slice stands for, and the std along it is at least the end's move.
Both blurs fade as 1 / the number of slices. Arrays are [start or end, pairs, blocks].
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
from jaxrisk._geometry.encounter import Encounter, Sizes
from jaxrisk._integrators.slices.direction import WIDEST_SWING, SliceFrame

# In stds, over the number of slices: about the gap between two neighbours in the middle of the lattice.
SPACING = 4.0
# A circle that turns along the outline still leaves it at second order. This much of its swing always counts.
_LEAST_MOTION = 0.02
# Ends are followed for this many stds along a slice, beyond which float32 has nothing left.
REACH = 8.0


class Ends(NamedTuple):
    """Where the intervals begin and end in stds, and how far they move back as the object moves or turns."""

    place: jax.Array
    sharpness: jax.Array  # stds for each metre along the slice
    by_across: jax.Array  # metres along the slice, for each metre across it
    by_turn: jax.Array  # and for each radian


class Zoom(NamedTuple):
    """How far apart the slices lie, against the usual."""

    heading: Real
    across: Real


NO_ZOOM = Zoom(1.0, 1.0)


def signs(dtype: DTypeLike) -> jax.Array:
    return jnp.asarray([1, -1], dtype)[:, None, None]


def _circle_ends(
    cover: Cover,
    encounter: Encounter,
    line: Line,
    frame: SliceFrame,
    spacing: jax.Array,
    zoom: Zoom,
    sharpness: jax.Array | None,
) -> Ends:
    dtype, radius, pose = line.x.dtype, cover.joint_radius, encounter.pose
    ego_slot, object_slot = (
        jnp.asarray(slot, dtype)[:, None] for slot in pair_slots(cover.circles)
    )
    ego_arm, arm = ego_slot * cover.ego_spacing, object_slot * cover.object_spacing
    arm_x, arm_y = arm * line.object_cos, arm * line.object_sin
    centre, offset = (
        ego_arm * line.ego_cos - arm_x - line.x,
        ego_arm * line.ego_sin - arm_y - line.y,
    )

    def swing(lever: jax.Array) -> jax.Array:
        """The metres that a circle moves with this lever, for a std of the heading."""
        turn = jnp.minimum(pose.heading_std, WIDEST_SWING)
        return zoom.heading * (
            (abs(lever) + _LEAST_MOTION * abs(arm)) * turn + pose.regression_length()
        )

    if sharpness is None:
        # Only motion towards the ego's circle counts. A blur of any other would make a graze far too likely.
        lever = (arm_x * offset - arm_y * centre) * jax.lax.rsqrt(centre**2 + offset**2 + 1e-12)
        sharpness = 1 / jnp.maximum(frame.std, spacing * swing(lever))
    # In units of R² − o².
    strip = (
        2 * radius * spacing * jnp.sqrt((zoom.across * frame.spread) ** 2 + swing(arm_x) ** 2)
        + 1e-12
    )
    squared_chord = (radius - offset) * (radius + offset)
    outer, inner = (
        jnp.sqrt(clamped(squared_chord + side * strip / 2, 0, jnp.inf)) for side in (1, -1)
    )
    chord_slope = clamped(outer**2, -jnp.inf, strip) / (strip * (outer + inner + 1e-12))
    half_chord = 2 / 3 * (outer**2 + outer * inner + inner**2) * chord_slope
    # A circle that the slice misses is put out of reach.
    place = jnp.where(
        outer > 0, clamped((centre - signs(dtype) * half_chord) * sharpness, -REACH, REACH), -REACH
    )
    by_across = signs(dtype) * (2 * offset * chord_slope)
    return Ends(place, sharpness, by_across, by_across * arm_x - arm_y)


def _window_ends(shape: Shape, sizes: Sizes, line: Line, sharpness: jax.Array) -> Ends:
    """[start or end, 1, blocks]"""

    def window(across: jax.Array, turn: jax.Array) -> jax.Array:
        cos, sin = (
            line.object_cos - turn * line.object_sin,
            line.object_sin + turn * line.object_cos,
        )
        return jnp.stack(
            shape.window(sizes, line._replace(y=line.y + across, object_cos=cos, object_sin=sin))
        )[:, None]

    zero, one = jnp.zeros_like(line.x), jnp.ones_like(line.x)
    limits, change = jax.linearize(window, zero, zero)
    place = barrier(
        jnp.where(limits[0] < limits[1], jnp.clip(limits * sharpness, -REACH, REACH), -REACH)
    )
    return Ends(place, sharpness, barrier(-change(one, zero)), barrier(-change(zero, one)))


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
    (pose, sizes), spacing = encounter, SPACING / points
    cover = Cover.of_sizes(shape.circles, sizes)
    if shape.is_circle_cover:
        ends = _circle_ends(cover, encounter, line, frame, spacing, zoom, None)
        return ends._replace(place=barrier(ends.place)), None
    # With one sharpness for all, the pairs' intervals fill the window exactly.
    swing = (
        shape.lever(sizes) * jnp.minimum(pose.heading_std, WIDEST_SWING) + pose.regression_length()
    )
    sharpness = 1 / jnp.maximum(frame.std, spacing * zoom.heading * swing)
    ends = _circle_ends(cover, encounter, line, frame, spacing, zoom, sharpness)
    window = _window_ends(shape, sizes, line, sharpness)
    place = barrier(clamped(ends.place, *window.place))

    def cut(own: jax.Array, limits: jax.Array) -> jax.Array:
        return jnp.where(
            place <= window.place[0], limits[0], jnp.where(place >= window.place[1], limits[1], own)
        )

    return Ends(
        place, sharpness, cut(ends.by_across, window.by_across), cut(ends.by_turn, window.by_turn)
    ), window

"""Each sweep's separation, in stds, by first-order reliability.

A sweep is the motion of the ego and an object from one step to the next. The object's error is one
standard normal ξ = (a, b, u), which gives its pose at each end of the sweep, relative to the ego:

    position = centre + a·by_a + b·by_b + u·by_u        heading = mean + u·heading_std

Two convex bodies are apart if a line parts them. A line with the unit normal n does so all through
a sweep if each of the object's four corners is beyond the ego along n, at both ends. Let c lead
from the object's centre to a corner, and c⊥ be c turned left by a right angle. To first order in
the heading's error, each of those eight conditions is a half-space in ξ:

    g + v·ξ > 0
    g = n·(centre + c) − the ego's extent along n         the gap in metres, with no error
    v = (n·by_a, n·by_b, n·by_u + heading_std·n·c⊥)       the metres that each std adds to it

So the gap has the std |v|. It closes β = g / |v| stds from the mean, and the condition fails with
the probability Q(β), where Q is the normal tail. A line is as good as its weakest condition, and
any line will do. A sweep's separation, which is negative inside a contact, is therefore

    the largest, over a few candidate normals and both signs of each,
    of the least β, over the four corners and the two ends.

Only one half-space decides that, so the work is done in this order:

1. `search` computes every β without derivatives, and gives the tag of the one that decides.
2. `normal_of` and `half_space` compute that one again from its tag, now with derivatives.
3. `separation_of` turns it into the separation. Inside a contact it blends in a second half-space,
   that for the normal across the motion, so that the gradient leads out.

A tag is a whole number of seven bits, which names one half-space of a sweep:

    bit 0       the corner is on the object's left (0) or right (1)
    bit 1       the corner is at its front (0) or rear (1)
    bit 2       the sweep's start (0) or end (1)
    bit 3       the normal is the candidate (0) or its reverse (1)
    bits 4–6    the candidate's index

The search writes each tag over the lowest bits of its β. A plain minimum or maximum then carries
the winner's tag with it, where an argmax would make XLA compute every β again.

Everything is entry by entry. The arrays of a `Sweep` are [steps, pairs], or any other shape, which
is written [...] below.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.barriers import barrier
from jaxrisk._base.xla import tag_of, tagged, unrolled_max, unrolled_min
from jaxrisk._geometry.vector import Vector
from jaxrisk._margin import LARGEST_MARGIN
from jaxrisk._trajectories.separation.normals import ACROSS_MOTION
from jaxrisk._trajectories.separation.sweep import Step, Sweep, pick

# The values of a tag's bits.
_RIGHT = 1
_REAR = 2
_END_BIT = 2  # its position, for a shift
_REVERSED = 8
_NEXT_NORMAL = 16
_TAG_BITS = 7
_CORNERS = 4

# In radians. The kink where the ego's side lies along the line is rounded off over this angle.
_ROUNDING = 0.004
# In m². It keeps β finite where no error moves the gap.
_LEAST_VARIANCE = 1e-9
# In metres for each step. A slower relative motion has no direction for an optimiser to follow.
_CREEP = 0.01
# Inside a contact, the depth across the motion takes over from about this many stds of depth,
_DEEP = 1.5
# and from about this many metres of relative motion for each step.
_PASSING = 0.05
# In stds. It keeps the depth's square, and the derivatives of that, within float32.
_DEEPEST = 1e4


class HalfSpace(NamedTuple):
    """All ξ with margin + (a, b, u)·ξ > 0: β, and the unit vector v / |v|."""

    margin: jax.Array
    a: jax.Array
    b: jax.Array
    u: jax.Array


class Tags(NamedTuple):
    """[...] The half-space with the least β in each sweep, for two normals."""

    nearest: jax.Array  # for the best normal
    across: jax.Array  # for the better sign of the normal across the motion


class _Gap(NamedTuple):
    """The terms of g + v·ξ, for one normal n, one corner and one end."""

    corner: jax.Array  # n·(centre + c)
    ego_extent: jax.Array
    by_a: jax.Array  # the three entries of v
    by_b: jax.Array
    by_u: jax.Array
    inverse_std: jax.Array  # 1 / |v|

    def half_space(self) -> HalfSpace:
        return HalfSpace(
            margin=(self.corner - self.ego_extent) * self.inverse_std,
            a=self.by_a * self.inverse_std,
            b=self.by_b * self.inverse_std,
            u=self.by_u * self.inverse_std,
        )

    def reversed_margin(self) -> jax.Array:
        """β for the normal −n. The corner's term changes its sign; the extent and |v| do not."""
        return -(self.corner + self.ego_extent) * self.inverse_std


@jax.named_scope("search")
def search(sweep: Sweep, candidates: list[Vector]) -> Tags:
    """Which half-spaces decide each sweep, given unit normals [...] of either sign."""
    sweep_axes = candidates[0].x.ndim
    index = np.arange(len(candidates), dtype=np.int32).reshape(-1, *[1] * sweep_axes)
    normals = pick(index, jax.tree.map(barrier, candidates))  # stacked, as [candidates, ...]

    # For each sign of the normals, eight arrays [candidates, ...]: the β of each end and corner.
    forwards = []
    backwards = []
    for corners in corner_tags(index.ndim):
        gap = _gap(sweep, normals, corners)  # [corners, candidates, ...]
        tags = _NEXT_NORMAL * index + corners
        forwards += list(with_tags(gap.half_space().margin, tags))
        backwards += list(with_tags(gap.reversed_margin(), tags + _REVERSED))

    # The weakest condition of each line, and then the better sign of each candidate.
    weakest = [unrolled_min(forwards), unrolled_min(backwards)]
    by_candidate = list(barrier(unrolled_max(weakest)))

    across = by_candidate[ACROSS_MOTION]
    is_moving = sweep.squared_travel > _CREEP**2
    by_candidate[ACROSS_MOTION] = jnp.where(is_moving, across, -jnp.inf)
    best = barrier(unrolled_max(by_candidate))
    return Tags(nearest=read_tag(best), across=read_tag(across))


def normal_of(candidates: list[Vector], tag: jax.Array) -> Vector:
    """The normal that the tag names, with its sign."""
    sign = jnp.where(tag & _REVERSED, -1, 1)
    candidate = pick(tag // _NEXT_NORMAL, candidates)
    return Vector(barrier(sign * candidate.x), barrier(sign * candidate.y))


def half_space(sweep: Sweep, normal: Vector, tag: jax.Array | np.ndarray) -> HalfSpace:
    """For this normal, the half-space of the corner and the end that the tag names."""
    return _gap(sweep, normal, tag).half_space()


def separation_of(squared_travel: jax.Array, nearest: jax.Array, across: jax.Array) -> jax.Array:
    """The separation, from the β of the best normal and that of the normal across the motion.

    Outside a contact it is the first. While one body passes through the other, that least depth
    can be constant, and the way out is across their motion. So the second gets a share, which
    grows from 0 towards 1 with the depth and with the metres that they move against each other.
    """
    depth = jnp.clip(nearest, -_DEEPEST, 0)
    share = depth**2 * squared_travel / ((depth**2 + _DEEP**2) * (squared_travel + _PASSING**2))
    return jnp.clip(nearest + share * (across - nearest), -LARGEST_MARGIN, LARGEST_MARGIN)


def _gap(sweep: Sweep, normal: Vector, tag: jax.Array | np.ndarray) -> _Gap:
    """Of the tag, this reads only the corner and the end."""
    at = pick((tag >> _END_BIT) & 1, [sweep.start, sweep.end])

    # Along the object's own axes, c = (ahead, left), c⊥ = (−left, ahead) and n = (along, across).
    # A sharpness below 1 shrinks the rectangle, and `_padding` makes up for it.
    ahead_sign = 1 - (tag & _REAR)
    left_sign = 1 - 2 * (tag & _RIGHT)
    ahead = ahead_sign * at.sharpness * sweep.hull.object_length
    left = left_sign * at.sharpness * sweep.hull.object_width
    along = normal.dot(at.object_axis)
    across = at.object_axis.cross(normal)
    corner = normal.dot(at.centre) + ahead * along + left * across

    by_a = normal.dot(at.by_a)
    by_b = normal.dot(at.by_b)
    by_u = at.heading_std * (ahead * across - left * along)
    if at.by_u is not None:
        by_u += normal.dot(at.by_u)

    return _Gap(
        corner=corner,
        ego_extent=_ego_extent(sweep, at, normal),
        by_a=by_a,
        by_b=by_b,
        by_u=by_u,
        inverse_std=jax.lax.rsqrt(by_a**2 + by_b**2 + by_u**2 + _LEAST_VARIANCE),
    )


def _ego_extent(sweep: Sweep, at: Step, normal: Vector) -> jax.Array:
    """How far the ego reaches from its centre along the normal, with both bodies' padding.

    The hull's lengths and widths are half-sides.
    """
    by_length = sweep.hull.ego_length * _rounded_abs(normal.dot(at.ego_axis))
    by_width = sweep.hull.ego_width * _rounded_abs(normal.cross(at.ego_axis))
    return _padding(sweep, at) + by_length + by_width


def _rounded_abs(value: jax.Array) -> jax.Array:
    """|value|, with a parabola in place of the kink. It is never less, so it errs outwards."""
    is_near_kink = abs(value) < _ROUNDING
    parabola = value**2 * (0.5 / _ROUNDING) + _ROUNDING / 2
    return jnp.where(is_near_kink, parabola, abs(value))


def _padding(sweep: Sweep, at: Step) -> jax.Array:
    """The metres that the conditions must add to the two rectangles, in every direction.

    - They look only at the two ends, but the corners of a body that turns bulge out in between.
    - Where its heading is unsure, the object is a blend of its rectangle, with the share
      `sharpness`, and of the circle round it. The circle's share is all padding.
    - A shape with rounded corners is its rectangles with a radius on top.
    """
    start, end, hull = sweep
    ego_reach = jnp.sqrt(hull.ego_length**2 + hull.ego_width**2)
    object_reach = jnp.sqrt(hull.object_length**2 + hull.object_width**2)
    ego_bulge = bulge(start.ego_axis, end.ego_axis)
    object_bulge = bulge(start.object_axis, end.object_axis)

    circle_share = 1 - at.sharpness
    padding = ego_reach * ego_bulge + object_reach * (circle_share + at.sharpness * object_bulge)
    return padding if hull.radius is None else padding + hull.radius


def bulge(start: Vector, end: Vector) -> jax.Array:
    """A bound on how far a unit vector strays from its chord, as it turns from start to end.

    For a turn by δ that is up to δ²/8. Up to a half turn, δ² ≤ chord²·(1 + 0.37·chord²).
    """
    chord = end.plus(start, -1)
    return chord.dot(chord) * (1 + 0.37 * chord.dot(chord)) / 8


def corner_tags(axes: int) -> list[np.ndarray]:
    """The tags of the four corners at the start, and those at the end, with no normal in them.

    Each has the shape [4, 1, …, 1], to stand before so many other axes.
    """
    tags = np.arange(2 * _CORNERS, dtype=np.int32)
    return list(tags.reshape(2, _CORNERS, *[1] * axes))


def with_corner(tag: jax.Array, corner: np.ndarray) -> jax.Array:
    """The tag of the same normal, for another of the `corner_tags`."""
    normal_bits = tag // _REVERSED * _REVERSED
    return normal_bits + corner


def with_tags(values: jax.Array, tags: jax.Array | np.ndarray) -> jax.Array:
    """Nearly the same values, with the tags in their lowest bits."""
    # A zero would become a subnormal number, and be flushed together with its tag.
    return tagged(values + 1e-20, tags, _TAG_BITS)


def read_tag(value: jax.Array) -> jax.Array:
    """The tag that `with_tags` wrote into this value."""
    return tag_of(value, _TAG_BITS).astype(jnp.int32)

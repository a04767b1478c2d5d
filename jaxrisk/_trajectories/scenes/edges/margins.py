"""The stds between an unsure ego and a map's edges.

The ego's errors are drawn once, for all segments. In each sweep, the segment that is the fewest
stds away is found for each of eight directions, and a few ways into contact among all of those give
the probability. A segment that only repeats another's half-space adds nothing.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.barriers import barrier
from jaxrisk._base.compiling import chunk_size
from jaxrisk._base.xla import first_largest, tag_of, tagged, unrolled_max, unrolled_min
from jaxrisk._geometry.vector import Vector
from jaxrisk._margin import LARGEST_MARGIN
from jaxrisk._states.ego import EgoState
from jaxrisk._trajectories.motion import at_sweep_starts
from jaxrisk._trajectories.scenes.batches import in_blocks
from jaxrisk._trajectories.scenes.bodies import Body, bodies_of, fixed_body, stacked
from jaxrisk._trajectories.scenes.choices import least_of
from jaxrisk._trajectories.scenes.edges.depth import Depth, Outline, SweptBox
from jaxrisk._trajectories.scenes.edges.gaps import centre_on_map
from jaxrisk._trajectories.scenes.edges.search import (
    NONE,
    UNMEASURED,
    Queries,
    Rule,
    search,
)
from jaxrisk._trajectories.scenes.edges.segments import Layout, Segment
from jaxrisk._trajectories.scenes.margins import Stretch
from jaxrisk._trajectories.scenes.polygon import Side, gap_to
from jaxrisk._trajectories.scenes.ways import apart
from jaxrisk._trajectories.separation.impact import mean_over_time
from jaxrisk._trajectories.separation.union import log_joint_tail

# The eighths of a turn, in the stretched plane. With fewer, one wall of a funnel hides the other.
_DIRECTIONS = 8
_DIRECTION_BITS = 3
# The front and the rear can each meet the edge on either side, and a bend or an end adds more.
_WAYS = 8
# A segment that is so many stds beyond the nearest adds under 1e-4 to its probability.
_FURTHER_STDS = 4.0
# A cosine that is well above rounding, which the stretching magnifies.
_GOES_ON = 0.02
_SWEEPS_AT_A_TIME = 2**11


class Egos(NamedTuple):
    states: EgoState  # [..., steps]
    size: Any  # [..., 2]
    mass: Any  # [...]


class Scores(NamedTuple):
    """The fields of a `Separation`, for one object with one mode."""

    by_step: jax.Array
    log_tail: jax.Array
    severity: jax.Array


def _outline(body: Body) -> Outline:
    return Outline(body.centre, body.end.axis, body.end.half_length, body.end.half_width)


class _Seeker(NamedTuple):
    """An ego in one sweep, as the search needs it."""

    outline: Outline  # at the step itself
    stretch: Stretch
    centre: Vector  # halfway
    stretched_sides: list[Side]
    stretched_motion: Side

    @classmethod
    def of(cls, body: Body) -> "_Seeker":
        stretch = Stretch.of(body.spread)
        return cls(
            outline=_outline(body),
            stretch=stretch,
            centre=body.centre.plus(body.motion, -0.5),
            stretched_sides=[stretch.side(side) for side in body.sides],
            stretched_motion=Side.along(stretch.vector(body.motion)),
        )


def _measure(ego: _Seeker, segment: Segment) -> tuple[jax.Array, jax.Array]:
    offset = ego.stretch.vector(segment.centre.plus(ego.centre, -1))
    sides = [ego.stretch.side(segment.side), *ego.stretched_sides]
    gap = gap_to(offset, sides, ego.stretched_motion)
    heading = ego.stretched_sides[0].axis
    ahead = heading.dot(gap.normal)
    left = heading.cross(gap.normal)
    direction = 4 * (ahead > 0) + 2 * (left > 0) + (abs(ahead) > abs(left))
    # Where the edge goes on towards the ego, this segment's end is no way into contact of its own.
    goes_on = segment.goes_on(ego.stretch.normal_before(gap.normal))
    distance = jnp.where((gap.distance > 0) & (goes_on > _GOES_ON), UNMEASURED, gap.distance)
    # The direction rides in the lowest bits, so that one loop computes both.
    distance = barrier(tagged(distance + 1e-20, direction, _DIRECTION_BITS))
    is_that_way = tag_of(distance, _DIRECTION_BITS) == np.arange(_DIRECTIONS)[:, None, None, None]
    by_direction = jnp.where(is_that_way, distance, UNMEASURED)
    return by_direction, ego.outline.squared_distances(segment)


def _reach(ego: _Seeker, least: tuple[jax.Array, ...]) -> jax.Array:
    by_direction, squared = least
    in_stds = jnp.maximum(unrolled_min(by_direction), 0) + _FURTHER_STDS * ego.stretch.scale
    return jnp.maximum(in_stds, jnp.sqrt(unrolled_max(squared)))


def _swept_box(body: Body) -> SweptBox:
    return SweptBox(body.centre.plus(body.motion, -0.5), body.sides, Side.along(body.motion))


def _queries(body: Body, is_sound: jax.Array) -> Queries:
    turn = body.end.axis.plus(body.axis, -1)
    swing = (body.end.half_length + body.end.half_width) * jnp.sqrt(turn.dot(turn))
    is_present = (body.is_present > 0) & is_sound
    return Queries(_Seeker.of(body), _swept_box(body).extent(swing), is_present)


def _in_stds(body: Body, depth: Depth) -> jax.Array:
    """A negative margin where it is off the road, and the largest elsewhere."""
    variance = body.spread.along(depth.outwards)
    stds = (depth.metres + body.end.padding) * jax.lax.rsqrt(abs(variance) + 1e-9)
    is_off = depth.is_off & (body.is_present > 0)
    return barrier(jnp.where(is_off, -jnp.minimum(stds, LARGEST_MARGIN), LARGEST_MARGIN))


def _off_road(layout: Layout, body: Body, by_point: jax.Array, nearest: jax.Array) -> jax.Array:
    """[steps, egos] The depth that `clearance` would give, in stds, which leads back."""
    depths = _outline(body).depths(layout.segments_at(by_point))
    at_step = least_of(_in_stds(body, depths))
    crossing = _swept_box(body).depth_across(layout.segments_at(nearest))
    at_step_before = at_sweep_starts(at_step, body.is_present > 0)
    return barrier(least_of([at_step, at_step_before, _in_stds(body, crossing)]))


def _scores_of_block(layout: Layout, egos: Egos) -> Scores:
    body, is_sound = bodies_of(egos.states, egos.size)
    is_sound &= checks.passes(egos.mass, checks.POSITIVE) & (egos.size > 0).all(-1)
    zero = jnp.zeros_like(body.is_present)
    body = body._replace(centre=centre_on_map(layout, body), remainder=Vector(zero, zero))
    queries = _queries(jax.lax.stop_gradient(body), is_sound)
    by_direction, by_point = search(layout, Rule(_measure, _reach), queries)

    all_sweeps = by_direction.reshape(-1, zero.shape[1])
    segments = layout.segments_at(all_sweeps)
    edges = fixed_body(segments.centre, segments.side, all_sweeps != NONE)
    near = apart(jnp.tile(stacked(body), (_DIRECTIONS, 1)), stacked(edges), _WAYS, is_edge=True)

    in_directions = barrier(near.by_sweep).reshape(by_direction.shape)
    nearest = jnp.take_along_axis(by_direction, first_largest(-in_directions)[None], 0)[0]
    off_road = _off_road(layout, body, by_point, nearest)
    by_step = least_of([*in_directions, off_road])
    least = least_of([near.least, off_road.min(0)])
    speed = jnp.where(body.is_present > 0, egos.states.speed.T, 0)
    scores = Scores(
        by_step=by_step.T,
        log_tail=log_joint_tail(least, near.share),
        severity=mean_over_time(egos.mass * speed**2 / 2, by_step),
    )
    return jax.tree.map(functools.partial(checks.nan_unless, is_sound), scores)


def margins(layout: Layout, egos: Egos) -> Scores:
    """For one map."""
    *leading, steps = egos.states.shape
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(leading) :]), egos)
    of_block = functools.partial(_scores_of_block, layout)
    scores = in_blocks(of_block, flat, chunk_size(_SWEEPS_AT_A_TIME) // steps)
    return jax.tree.map(lambda leaf: leaf.reshape(*leading, 1, 1, *leaf.shape[1:]), scores)

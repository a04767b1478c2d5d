"""How far a plan's body reaches past the road's edges, anywhere on its way.

From one moment to the next, the body sweeps a polygon. The road's edges run straight between its
sections. So the polygon is furthest out at one of its corners, or where its outline crosses a
section. That outline is made of the body's sides at both moments, and of its corners' tracks.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.barriers import barrier
from planners._mpc.problem.dynamics import HEADING, SPEED, X, Y
from planners._mpc.problem.problem import Problem
from planners._mpc.problem.road import LONGEST_SUBSTEP, SECTIONS_AT_A_BODY, Sections, nearest_point

# In metres, for a body that has left the sections behind. No road is known there.
_LOST = 1e3
# The corners in their order round the body, in its lengths and widths.
_AHEAD = np.array([0.5, -0.5, -0.5, 0.5])
_TO_LEFT = np.array([0.5, 0.5, -0.5, -0.5])


class _Seen(NamedTuple):
    """[before or after, corners, substeps, sections] Corners, as each section sees them."""

    ahead: jax.Array
    past_left: jax.Array
    past_right: jax.Array


def _moments(problem: Problem, states: jax.Array, controls: jax.Array) -> jax.Array:
    """[substeps + 1, state size] The plan's states, and others between them."""
    count = math.ceil(problem._dt / LONGEST_SUBSTEP - 1e-6)

    def advance(state: jax.Array, control: jax.Array) -> jax.Array:
        return problem._dynamics.step(state, control, problem._dt / count)

    def one_substep(earlier: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        return jax.vmap(advance)(earlier, controls), earlier

    _, between = jax.lax.scan(one_substep, states[:-1], length=count, unroll=count <= 2)
    return jnp.concatenate([between.swapaxes(0, 1).reshape(-1, states.shape[1]), states[-1:]])


def _sections_around(problem: Problem, moments: jax.Array) -> Sections:
    """[substeps, sections] At the end of each substep."""
    after = moments[1:]
    times = np.linspace(0, problem._dt * len(problem.target_speed), len(moments))[1:]
    expected = problem._road.window.expected_progress(moments[0, SPEED], after[:, SPEED], times)
    sections = problem._road.sections
    middle = nearest_point(sections, after[:, X], after[:, Y], after[:, HEADING], expected)

    def around(index: jax.Array) -> jax.Array:
        first = jnp.maximum(index - SECTIONS_AT_A_BODY // 2, 0)
        return jax.lax.dynamic_slice_in_dim(problem._road.for_check, first, SECTIONS_AT_A_BODY, 1)

    return Sections(*jax.vmap(around, out_axes=1)(middle))


def _corners_seen(problem: Problem, moments: jax.Array, near: Sections) -> _Seen:
    ends = jnp.stack([moments[:-1], moments[1:]])[:, None]
    ahead = problem._ego.length * _AHEAD[:, None]
    to_left = problem._ego.width * _TO_LEFT[:, None]
    cos = jnp.cos(ends[..., HEADING])
    sin = jnp.sin(ends[..., HEADING])
    x = barrier(ends[..., X] + cos * ahead - sin * to_left)[..., None] - near.x
    y = barrier(ends[..., Y] + sin * ahead + cos * to_left)[..., None] - near.y

    cos = barrier(jnp.cos(near.heading))
    sin = barrier(jnp.sin(near.heading))
    offset = cos * y - sin * x
    # Its sign is read several times, and must be rounded alike each time.
    return _Seen(barrier(cos * x + sin * y), offset - near.left, -offset - near.right)


def _where_level(first: _Seen, second: _Seen) -> tuple[jax.Array, jax.Array]:
    """Whether `ahead` passes zero between the two, and the overhang there."""
    passes = (first.ahead >= 0) != (second.ahead >= 0)
    share = first.ahead / jnp.where(passes, first.ahead - second.ahead, 1)
    past_left = first.past_left + share * (second.past_left - first.past_left)
    past_right = first.past_right + share * (second.past_right - first.past_right)
    return passes, jnp.maximum(past_left, past_right)


def _part(seen: _Seen, index: object) -> _Seen:
    return jax.tree.map(lambda leaf: leaf[index], seen)


def most_overhang(problem: Problem, states: jax.Array, controls: jax.Array) -> jax.Array:
    """In metres, from the present state on. It is negative if the body keeps the road."""
    moments = _moments(problem, states, controls)
    seen = _corners_seen(problem, moments, _sections_around(problem, moments))

    # Each corner lies between two sections. If a tight bend offers several, the middlemost count.
    behind = _part(seen, np.s_[..., :-1])
    is_between, at_corners = _where_level(behind, _part(seen, np.s_[..., 1:]))
    from_middle = np.arange(SECTIONS_AT_A_BODY - 1) - (SECTIONS_AT_A_BODY // 2 - 0.75)
    ranks = jnp.where(is_between & (behind.ahead >= 0), abs(from_middle), jnp.inf)
    best_rank = ranks.min(-1, keepdims=True)
    is_own = ranks == best_rank
    at_corners = jnp.where(is_own, jnp.where(best_rank < jnp.inf, at_corners, _LOST), -jnp.inf)

    # Only the sections from the rearmost corner to the foremost are the body's own.
    places = np.arange(SECTIONS_AT_A_BODY)
    own_place = jnp.where(is_own, places[:-1], 0).max(-1)
    rearmost = own_place.min((0, 1))[:, None]
    foremost = own_place.max((0, 1))[:, None]
    is_spanned = (places > rearmost) & (places <= foremost)

    def at_sections(start: _Seen, end: _Seen) -> jax.Array:
        crosses, overhang = _where_level(start, end)
        return jnp.where(crosses & is_spanned, overhang, -jnp.inf).max()

    next_corners = _part(seen, np.s_[:, [1, 2, 3, 0]])
    along_sides = at_sections(seen, next_corners)
    along_tracks = at_sections(_part(seen, 0), _part(seen, 1))
    return jnp.maximum(at_corners.max(), jnp.maximum(along_sides, along_tracks))

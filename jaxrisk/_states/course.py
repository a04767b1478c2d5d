"""Headings and speeds, with their stds, for paths that have only positions.

A step's direction is that of the shortest chord round it which is long enough to show one. A step
without such a chord keeps the last direction shown. Its speed is the travel along that heading
between its two neighbours. Errors persist, so a spread that widens across the path is an error in
its direction, and one that widens along it is an error in its speed.

Arrays are [..., steps], and belong to `xp`, which is NumPy or `jax.numpy`.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrisk._base.covariance import root

# A direction counts once the path covers this many metres within this many seconds. Less may be
# noise.
_CHORD = 1.0
_WINDOW = 2.0
# So many widths of a window are tried, from one step on each side up to the widest.
_WINDOW_WIDTHS = 8
# In radians for each metre: how fast a road user may turn while it creeps too slowly to show a
# direction.
_CURVATURE = 0.2


class Course(NamedTuple):
    heading: Any
    speed: Any
    heading_std: Any
    speed_std: Any


class Path(NamedTuple):
    """Points [..., steps], of which the first is the present, at (0, 0)."""

    x: Any
    y: Any
    xx: Any
    xy: Any
    yy: Any
    time: Any


class _Window(NamedTuple):
    """For each step, the numbers of the steps at which a stretch of the path begins and ends."""

    first: Any
    last: Any


def follow(path: Path, valid: Any, now: Course, xp: Any) -> Course:
    """The course [..., steps] after the present, whose own is `now` [..., 1].

    `path.time` is a NumPy array.
    """
    steps = np.arange(len(path.time))
    # A forecast that begins at time zero has its own point for the present.
    valid = valid & ((steps > 0) | (path.time[1] > 0))
    nearest = _nearest_valid(valid, xp)
    window, moving = _shortest_windows(path, valid, nearest, xp)

    direction, direction_std = _chord_directions(path, window, moving, now, xp)
    direction, direction_std, held_x, held_y = _at(
        (direction, direction_std, path.x, path.y), latest_flagged(moving, xp), xp
    )
    creep_variance = _CURVATURE**2 * ((path.x - held_x) ** 2 + (path.y - held_y) ** 2)
    heading = _without_reversals(direction, xp)
    speed, speed_std = _speeds(path, _widened(nearest, 1), heading, now, xp)
    heading_std = root(direction_std**2 + creep_variance, xp)

    course = Course(heading, speed, heading_std, speed_std)
    return jax.tree.map(lambda leaf: leaf[..., 1:], course)


def latest_flagged(flags: Any, xp: Any) -> Any:
    """For each step, the last flagged one up to it, or else the first of all."""
    index = xp.where(flags, np.arange(flags.shape[-1]), 0)
    if xp is np:
        return np.maximum.accumulate(index, -1)
    return jax.lax.cummax(index, index.ndim - 1)


def next_flagged(flags: Any, xp: Any) -> Any:
    """For each step, the first flagged one from it on, or else the last of all."""
    last_step = flags.shape[-1] - 1
    return last_step - latest_flagged(flags[..., ::-1], xp)[..., ::-1]


def _at(values: Any, index: Any, xp: Any) -> Any:
    """Each array of a tree at the steps that `index` names."""

    def taken(leaf: Any) -> Any:
        return xp.take_along_axis(xp.broadcast_to(leaf, index.shape), index, -1)

    return jax.tree.map(taken, values)


def _nearest_valid(valid: Any, xp: Any) -> _Window:
    """The nearest valid step on each side, or on the other side at an end."""
    earlier = latest_flagged(valid, xp)
    later = next_flagged(valid, xp)
    return _Window(
        first=xp.where(_at(valid, earlier, xp), earlier, later),
        last=xp.where(_at(valid, later, xp), later, earlier),
    )


def _widened(nearest: _Window, reach: int) -> _Window:
    """From `reach` steps before each step to as many after it, moved outwards to valid steps."""
    steps = np.arange(nearest.first.shape[-1])
    return _Window(
        first=nearest.first[..., np.maximum(steps - reach, 0)],
        last=nearest.last[..., np.minimum(steps + reach, steps[-1])],
    )


def _reaches(times: np.ndarray) -> np.ndarray:
    """The half widths of the windows to try, in steps, rising."""
    shortest_step = np.diff(times[1:]).min(initial=_WINDOW)
    # The small term keeps a whole number from being rounded down.
    widest = min(int(_WINDOW / 2 / shortest_step + 1e-3), len(times))
    return np.unique(np.geomspace(1, max(widest, 1), _WINDOW_WIDTHS).round().astype(int))


def _shortest_windows(path: Path, valid: Any, nearest: _Window, xp: Any) -> tuple[_Window, Any]:
    """The shortest window round each step that shows a direction, and whether there is one."""
    is_future = np.arange(len(path.time)) > 0
    points = (path.x, path.y, path.time)
    shortest = _widened(nearest, 1)
    moving = xp.zeros(valid.shape, bool)
    for reach in _reaches(path.time):
        window = _widened(nearest, reach)
        start_x, start_y, start_time = _at(points, window.first, xp)
        end_x, end_y, end_time = _at(points, window.last, xp)
        is_long = (end_x - start_x) ** 2 + (end_y - start_y) ** 2 >= _CHORD**2
        # The next neighbours count however far apart the steps are. The 1% is for rounding.
        is_brief = (reach == 1) | (end_time - start_time <= 1.01 * _WINDOW)
        is_first_to_show = ~moving & valid & is_future & is_long & is_brief
        shortest = _Window(
            first=xp.where(is_first_to_show, window.first, shortest.first),
            last=xp.where(is_first_to_show, window.last, shortest.last),
        )
        moving = moving | is_first_to_show
    return shortest, moving


def _widening(start: Path, end: Path, cos: Any, sin: Any, xp: Any) -> Any:
    """How much the std along a direction changes."""

    def std_along(point: Path) -> Any:
        return root(cos**2 * point.xx + 2 * cos * sin * point.xy + sin**2 * point.yy, xp)

    before = std_along(start)
    after = std_along(end)
    return abs(after - before)


def _chord_directions(
    path: Path, window: _Window, moving: Any, now: Course, xp: Any
) -> tuple[Any, Any]:
    """The direction of travel and its std. Where the path is not `moving`, the present ones."""
    start = _at(path, window.first, xp)
    end = _at(path, window.last, xp)
    x = xp.where(moving, end.x - start.x, 1)
    y = xp.where(moving, end.y - start.y, 0)
    length = xp.hypot(x, y)
    widening_across = _widening(start, end, -y / length, x / length, xp)
    std = xp.maximum(widening_across / length, now.heading_std)

    middle_x = (start.x + end.x) / 2
    middle_y = (start.y + end.y) / 2
    direction = _tangent(path, middle_x, middle_y, xp.arctan2(y, x), window.first, moving, xp)
    return xp.where(moving, direction, now.heading), xp.where(moving, std, now.heading_std)


def _tangent(
    path: Path, middle_x: Any, middle_y: Any, direction: Any, first: Any, moving: Any, xp: Any
) -> Any:
    """The direction at each point, from that of its chord, which begins at the step `first`.

    A chord has the direction of its middle. Where a path ends or stops, the point is not in the
    middle, and the turn so far is carried on from there.
    """
    cos = xp.cos(direction)
    sin = xp.sin(direction)
    earlier_x, earlier_y, earlier_direction, was_moving = _at(
        (middle_x, middle_y, direction, moving), first, xp
    )
    behind = cos * (middle_x - earlier_x) + sin * (middle_y - earlier_y)
    ahead = cos * (path.x - middle_x) + sin * (path.y - middle_y)
    turn = xp.arctan2(xp.sin(direction - earlier_direction), xp.cos(direction - earlier_direction))
    is_known = was_moving & (behind > _CHORD / 4) & (abs(turn) < np.pi / 4)
    share_of_turn = xp.clip(ahead / xp.where(is_known, behind, 1), -1, 1)
    return direction + xp.where(is_known, turn * share_of_turn, 0)


def _without_reversals(direction: Any, xp: Any) -> Any:
    """Headings from directions of travel. A body does not turn round in one step: it reverses."""
    half_turns = xp.round(xp.diff(direction, axis=-1, prepend=direction[..., :1]) / np.pi)
    return direction - np.pi * xp.cumsum(half_turns, -1)


def _speeds(path: Path, window: _Window, heading: Any, now: Course, xp: Any) -> tuple[Any, Any]:
    """The speed along the heading and its std. A window without length gives the present ones."""
    start = _at(path, window.first, xp)
    end = _at(path, window.last, xp)
    cos = xp.cos(heading)
    sin = xp.sin(heading)
    takes_time = end.time > start.time
    seconds = xp.where(takes_time, end.time - start.time, 1)
    travel = cos * (end.x - start.x) + sin * (end.y - start.y)
    speed = xp.where(takes_time, travel / seconds, now.speed)
    speed_std = xp.maximum(_widening(start, end, cos, sin, xp) / seconds, now.speed_std)
    return speed, speed_std

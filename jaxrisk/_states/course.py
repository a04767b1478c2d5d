"""Headings and speeds, with their stds, for paths that have only positions."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrisk._base.covariance import root

# A direction counts once the path covers this many metres within this many seconds. Less may be noise.
_CHORD, _WINDOW = 1.0, 2.0
# In radians for each metre: how fast a road user may turn while it creeps too slowly to show a direction.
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


def _at(values: Any, index: Any, xp: Any) -> Any:
    return jax.tree.map(
        lambda leaf: xp.take_along_axis(xp.broadcast_to(leaf, index.shape), index, -1), values
    )


def latest_flagged(flags: Any, xp: Any) -> Any:
    """For each step, the last flagged one up to it, or else the first of all."""
    index = xp.where(flags, np.arange(flags.shape[-1]), 0)
    return np.maximum.accumulate(index, -1) if xp is np else jax.lax.cummax(index, index.ndim - 1)


def _widening(start: Path, end: Path, cos: Any, sin: Any, xp: Any) -> Any:
    """How much the std along a direction changes."""
    before, after = (
        root(cos**2 * at.xx + 2 * cos * sin * at.xy + sin**2 * at.yy, xp) for at in (start, end)
    )
    return abs(after - before)


def _tangent(
    path: Path, middle: tuple[Any, Any], direction: Any, first: Any, moving: Any, xp: Any
) -> Any:
    """A chord has the direction of its middle. Where a path ends or stops, the turn so far is carried on from there."""
    (x, y), cos, sin = middle, xp.cos(direction), xp.sin(direction)
    earlier_x, earlier_y, earlier, was_moving = _at((x, y, direction, moving), first, xp)
    behind, ahead = (
        cos * (x - earlier_x) + sin * (y - earlier_y),
        cos * (path.x - x) + sin * (path.y - y),
    )
    turn = xp.arctan2(xp.sin(direction - earlier), xp.cos(direction - earlier))
    known = was_moving & (behind > _CHORD / 4) & (abs(turn) < np.pi / 4)
    return direction + xp.where(known, turn * xp.clip(ahead / xp.where(known, behind, 1), -1, 1), 0)


def follow(path: Path, valid: Any, now: Course, xp: Any) -> Course:
    """The course [..., steps] after the present, whose own is `now` [..., 1]. `path.time` is a NumPy array."""
    steps = np.arange(len(path.time))
    valid = valid & ((steps > 0) | (path.time[1] > 0))
    # The nearest valid step on each side, or on the other side at an end.
    earlier = latest_flagged(valid, xp)
    later = steps[-1] - latest_flagged(valid[..., ::-1], xp)[..., ::-1]
    earlier, later = (
        xp.where(_at(valid, earlier, xp), earlier, later),
        xp.where(_at(valid, later, xp), later, earlier),
    )

    def ends(reach: int) -> tuple[Any, Any]:
        return earlier[..., np.maximum(steps - reach, 0)], later[
            ..., np.minimum(steps + reach, steps[-1])
        ]

    # The shortest window round each step that shows a direction.
    widest = min(int(_WINDOW / 2 / np.diff(path.time[1:]).min(initial=_WINDOW) + 1e-3), len(steps))
    first, last = ends(1)
    moving, track = xp.zeros(valid.shape, bool), (path.x, path.y, path.time)
    for reach in np.unique(np.geomspace(1, max(widest, 1), 8).round().astype(int)):
        low, high = ends(reach)
        x, y, span = (b - a for a, b in zip(_at(track, low, xp), _at(track, high, xp), strict=True))
        found = (
            ~moving
            & valid
            & (steps > 0)
            & (x**2 + y**2 >= _CHORD**2)
            & ((reach == 1) | (span <= 1.01 * _WINDOW))
        )
        first, last, moving = (
            xp.where(found, low, first),
            xp.where(found, high, last),
            moving | found,
        )
    start, end = _at(path, first, xp), _at(path, last, xp)
    x, y = xp.where(moving, end.x - start.x, 1), xp.where(moving, end.y - start.y, 0)
    chord = xp.hypot(x, y)
    # Errors persist, so a spread that widens across the path is an error in its direction.
    spread = xp.maximum(_widening(start, end, -y / chord, x / chord, xp) / chord, now.heading_std)
    middle = (start.x + end.x) / 2, (start.y + end.y) / 2
    direction = _tangent(path, middle, xp.arctan2(y, x), first, moving, xp)
    shown = xp.where(moving, direction, now.heading), xp.where(moving, spread, now.heading_std)
    direction, spread, held_x, held_y = _at(
        (*shown, path.x, path.y), latest_flagged(moving, xp), xp
    )
    crept = _CURVATURE**2 * ((path.x - held_x) ** 2 + (path.y - held_y) ** 2)
    # A body does not turn round in one step: it reverses.
    turns = xp.round(xp.diff(direction, axis=-1, prepend=direction[..., :1]) / np.pi)
    heading = direction - np.pi * xp.cumsum(turns, -1)

    start, end = (_at(path, index, xp) for index in ends(1))
    cos, sin, timed = xp.cos(heading), xp.sin(heading), end.time > start.time
    span = xp.where(timed, end.time - start.time, 1)
    speed = xp.where(timed, (cos * (end.x - start.x) + sin * (end.y - start.y)) / span, now.speed)
    speed_std = xp.maximum(_widening(start, end, cos, sin, xp) / span, now.speed_std)
    return Course(
        *(each[..., 1:] for each in (heading, speed, root(spread**2 + crept, xp), speed_std))
    )

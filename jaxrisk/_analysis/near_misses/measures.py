"""The surrogate safety measures of one encounter, on rectangles. Plane vectors are complex numbers."""

from typing import NamedTuple

import numpy as np

from jaxrisk._analysis.near_misses.pair import Together, boxes_of
from jaxrisk._analysis.near_misses.paths import Paths
from jaxrisk._analysis.near_misses.rectangles import Boxes, first_touch, overlap
from jaxrisk._states.base import HEADING, SPEED
from jaxrisk.recordings import RoadUser

# In seconds: the longest post-encroachment time that is looked for, as in SSAM, and the spacing of the first look.
_LONGEST_PET, _PET_SPACING = 5.0, 0.2
_FINER = np.linspace(-2, 2, 33)
# In degrees between the headings where they meet: below the first they go the same way, and above the third head-on.
_SAME_WAY, _MERGING, _HEAD_ON = 30, 60, 150
# In seconds. Who was in another lane this long before the worst moment has changed lanes.
_CUT_IN = 1.5
# In radians. From afar, so small an error of the headings moves the other one aside by much.
_HEADING_ERROR = 0.02
# In seconds, over which a bend counts as straight.
_SWEEP = 0.25


class Measures(NamedTuple):
    time_to_collision: float
    post_encroachment_time: float
    deceleration_to_avoid: float
    gap: float
    conflict: str
    x: float
    y: float


def _at_times(user: RoadUser, steps: np.ndarray) -> Boxes:
    """At steps that may lie between its rows."""
    first, stop = np.searchsorted(user._rows.steps, [steps[0] - 1, steps[-1] + 1])
    rows = user._rows.taken(slice(max(first - 1, 0), stop + 1))
    boxes = boxes_of(user, rows.mean)
    axis = np.interp(steps, rows.steps, boxes.axis)
    return boxes._replace(
        centre=np.interp(steps, rows.steps, boxes.centre), axis=np.exp(1j * np.angle(axis))
    )


def _soonest_on_the_same_ground(
    users: tuple[RoadUser, RoadUser], steps: list[np.ndarray]
) -> tuple[float, ...] | None:
    """The steps, one of each list, that are the least apart among those at which the two cover the same ground."""
    steps = [each.clip(*user._rows.steps[[0, -1]]) for each, user in zip(steps, users, strict=True)]
    one, other = map(_at_times, users, steps)
    radii = np.hypot(one.half_length, one.half_width) + np.hypot(
        other.half_length, other.half_width
    )
    own, others = np.nonzero(abs(one.centre[:, None] - other.centre) <= radii)
    apart = np.where(
        overlap(one.at(own), other.at(others)), abs(steps[0][own] - steps[1][others]), np.inf
    )
    return (
        (steps[0][own[apart.argmin()]], steps[1][others[apart.argmin()]])
        if np.isfinite(apart).any()
        else None
    )


def _post_encroachment_time(
    users: tuple[RoadUser, RoadUser], step: int, horizon: float, dt: float
) -> float:
    steps = step + np.arange(-_LONGEST_PET, horizon + _LONGEST_PET, _PET_SPACING) / dt
    if (rough := _soonest_on_the_same_ground(users, [steps, steps])) is None:
        return np.inf
    first, second = (
        _soonest_on_the_same_ground(users, [each + _FINER * _PET_SPACING / dt for each in rough])
        or rough
    )
    return seconds if (seconds := dt * abs(first - second)) <= _LONGEST_PET else np.inf


def _conflict(pair: Together, worst: int, angle: float, dt: float) -> str:
    if angle >= _SAME_WAY:
        walks = "pedestrian" in (user.kind for user in pair.users)
        return (
            "head-on"
            if angle > _HEAD_ON
            else "crossing"
            if angle >= _MERGING or walks
            else "lane change"
        )
    (one, other), recent = (
        pair.boxes,
        slice(np.searchsorted(pair.steps, pair.steps[worst] - _CUT_IN / dt), worst + 1),
    )
    # In a bend, the line between two who follow each other has the mean of their headings.
    aside = (
        pair.offset[recent] * np.exp(-1j * np.angle(one.axis[recent] + other.axis[recent]))
    ).imag
    in_line = abs(aside) < one.half_width + other.half_width + _HEADING_ERROR * abs(
        pair.offset[recent]
    )
    return "rear-end" if in_line.all() else "lane change"


class Measurer:
    """With no `paths`, the two go straight on."""

    def __init__(self, paths: Paths | None, horizon: float, dt: float) -> None:
        self.paths, self.horizon, self.dt = paths, horizon, dt
        self.times = np.linspace(0, horizon, int(np.ceil(horizon / _SWEEP)) + 1)

    def _kept_speed(self, user: RoadUser, rows: np.ndarray) -> Boxes:
        """[rows, times]"""
        mean = user._rows.mean[rows]
        boxes = boxes_of(user, mean[:, None])
        if self.paths is None:
            centre = boxes.centre + boxes.axis * mean[:, SPEED, None] * self.times
            return boxes._replace(
                centre=centre, axis=np.exp(1j * mean[:, HEADING, None] + 0 * self.times)
            )
        places = self.paths.first_place[user] + rows
        travel = np.maximum(self.paths.gear[places] * mean[:, SPEED], 0)[:, None] * self.times
        poses = self.paths.ahead(places, mean, travel)
        return boxes._replace(centre=poses.position, axis=np.exp(1j * poses.heading))

    def __call__(self, pair: Together, start: int, end: int, step: int) -> Measures:
        """For the encounter from the step `start` to `end`, which is worst at `step`. What follows it counts too."""
        first, worst, stop = np.searchsorted(
            pair.steps, [start, step, end + self.horizon / self.dt + 0.5]
        )
        frames = np.union1d(np.arange(first, stop, max(round(0.1 / self.dt), 1)), [worst])
        one, other = (
            self._kept_speed(user, rows[frames])
            for user, rows in zip(pair.users, pair.rows, strict=True)
        )
        offset = other.centre - one.centre
        motion, radii = (
            np.diff(offset),
            sum(np.hypot(each.half_length, each.half_width) for each in (one, other)),
        )
        near, shares = (
            np.nonzero(abs(offset[:, :-1]) <= radii + abs(motion)),
            np.full(motion.shape, np.inf),
        )
        after = near[0], near[1] + 1
        halfway = (
            each.at(near)._replace(axis=np.exp(1j * np.angle(each.axis[near] + each.axis[after])))
            for each in (one, other)
        )
        shares[near] = first_touch(next(halfway), next(halfway), motion[near])
        sweep = np.isfinite(shares).argmax(1)
        at = np.arange(len(frames)), sweep
        to_collision, closing = (
            (sweep + shares[at]) * self.times[1],
            abs(motion[at]) / self.times[1],
        )
        # Once they touch there is nothing left to avoid.
        needed = closing / np.where(to_collision > 0, 2 * to_collision, np.inf)

        frame = (
            to_collision.argmin()
            if np.isfinite(to_collision).any()
            else np.searchsorted(frames, worst)
        )
        meet = (
            frame,
            sweep[frame] + round(shares[at][frame])
            if np.isfinite(to_collision[frame])
            else abs(offset[frame]).argmin(),
        )
        place, angle = (
            (one.centre[meet] + other.centre[meet]) / 2,
            abs(np.angle(one.axis[meet] / other.axis[meet], deg=True)),
        )
        return Measures(
            float(to_collision.min()),
            float(_post_encroachment_time(pair.users, step, self.horizon, self.dt)),
            float(needed.max()),
            float(pair.gap[first:stop].min()),
            _conflict(pair, worst, angle, self.dt),
            float(place.real),
            float(place.imag),
        )

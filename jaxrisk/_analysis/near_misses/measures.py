"""The surrogate safety measures of one encounter, on rectangles.

They are the time to collision (TTC), the post-encroachment time (PET) and the deceleration to avoid
a crash (DRAC). NumPy; plane vectors are complex numbers.
"""

from typing import NamedTuple

import numpy as np

from jaxrisk._analysis.near_misses.pair import Together, boxes_of
from jaxrisk._analysis.near_misses.paths import Paths
from jaxrisk._analysis.near_misses.rectangles import Boxes, first_touch, overlap
from jaxrisk._states.base import SPEED
from jaxrisk.recordings import RoadUser

# In seconds: the longest post-encroachment time that is looked for, as in SSAM.
_LONGEST_PET = 5.0
# In seconds, between the times of the first look for it.
_PET_SPACING = 0.2
# The times of the second look, in such spacings from the best of the first.
_PET_REFINEMENT = np.linspace(-2, 2, 33)

# In degrees between the headings where the two meet.
_SAME_WAY_BELOW = 30
_MERGING_BELOW = 60
_HEAD_ON_ABOVE = 150
# In seconds. Who was in another lane this long before the worst moment has changed lanes.
_CUT_IN = 1.5
# In radians. From afar, so small an error of the headings moves the other one aside by much.
_HEADING_ERROR = 0.02

# In seconds, between the frames from which the time to collision is taken.
_FRAME_SPACING = 0.1
# In seconds, over which a bend counts as straight.
_SWEEP = 0.25


class Measures(NamedTuple):
    """The fields of `NearMiss` by these names."""

    time_to_collision: float
    post_encroachment_time: float
    deceleration_to_avoid: float
    gap: float
    conflict: str
    x: float
    y: float


def _boxes_at(user: RoadUser, steps: np.ndarray) -> Boxes:
    """At rising steps that may lie between its rows."""
    first, stop = np.searchsorted(user._rows.steps, [steps[0] - 1, steps[-1] + 1])
    rows = user._rows.taken(slice(max(first - 1, 0), stop + 1))
    boxes = boxes_of(user, rows.mean)
    centre = np.interp(steps, rows.steps, boxes.centre)
    axis = np.interp(steps, rows.steps, boxes.axis)
    return boxes._replace(centre=centre, axis=np.exp(1j * np.angle(axis)))


def _soonest_on_the_same_ground(
    users: tuple[RoadUser, RoadUser], first_steps: np.ndarray, second_steps: np.ndarray
) -> tuple[float, float] | None:
    """Of the steps, one for each, at which the two cover the same ground: those least apart."""
    first, second = users
    first_steps = first_steps.clip(first._rows.steps[0], first._rows.steps[-1])
    second_steps = second_steps.clip(second._rows.steps[0], second._rows.steps[-1])
    one = _boxes_at(first, first_steps)
    other = _boxes_at(second, second_steps)

    is_near = abs(one.centre[:, None] - other.centre) <= one.radius + other.radius
    first_near, second_near = np.nonzero(is_near)
    is_same_ground = overlap(one.at(first_near), other.at(second_near))
    if not is_same_ground.any():
        return None
    steps_apart = abs(first_steps[first_near] - second_steps[second_near])
    best = np.where(is_same_ground, steps_apart, np.inf).argmin()
    return first_steps[first_near[best]], second_steps[second_near[best]]


def _post_encroachment_time(
    users: tuple[RoadUser, RoadUser], step: int, horizon: float, dt: float
) -> float:
    steps = step + np.arange(-_LONGEST_PET, horizon + _LONGEST_PET, _PET_SPACING) / dt
    rough = _soonest_on_the_same_ground(users, steps, steps)
    if rough is None:
        return np.inf
    first_step, second_step = rough
    around = _PET_REFINEMENT * _PET_SPACING / dt
    fine = _soonest_on_the_same_ground(users, first_step + around, second_step + around)
    if fine is not None:
        first_step, second_step = fine
    seconds = dt * abs(first_step - second_step)
    return seconds if seconds <= _LONGEST_PET else np.inf


def _were_in_line(pair: Together, worst: int, dt: float) -> bool:
    """Whether one was behind the other for the last while up to the pair's row `worst`."""
    since = np.searchsorted(pair.steps, pair.steps[worst] - _CUT_IN / dt)
    recent = slice(since, worst + 1)
    one, other = pair.boxes
    offset = pair.offset[recent]
    # In a bend, the line between two who follow each other has the mean of their headings.
    mean_heading = np.angle(one.axis[recent] + other.axis[recent])
    aside = (offset * np.exp(-1j * mean_heading)).imag
    widest = one.half_width + other.half_width + _HEADING_ERROR * abs(offset)
    return bool((abs(aside) < widest).all())


def _conflict(pair: Together, worst: int, angle: float, dt: float) -> str:
    """The type of conflict, from the degrees between the headings where the two meet."""
    if angle > _HEAD_ON_ABOVE:
        return "head-on"
    if angle >= _MERGING_BELOW:
        return "crossing"
    if angle >= _SAME_WAY_BELOW:
        has_pedestrian = any(user.kind == "pedestrian" for user in pair.users)
        return "crossing" if has_pedestrian else "lane change"
    return "rear-end" if _were_in_line(pair, worst, dt) else "lane change"


class _Collisions(NamedTuple):
    """[frames] The first touch ahead of each frame."""

    sweep: np.ndarray  # in which it comes
    share: np.ndarray  # of that sweep after which it comes; infinite if they never touch
    distance: np.ndarray  # that one moves against the other in that sweep


def _first_collisions(one: Boxes, other: Boxes) -> _Collisions:
    """Of boxes [frames, times], each of which moves straight from one time to the next."""
    offset = other.centre - one.centre
    motion = np.diff(offset)
    is_near = abs(offset[:, :-1]) <= one.radius + other.radius + abs(motion)
    frames, sweeps = np.nonzero(is_near)

    def in_near_sweeps(boxes: Boxes) -> Boxes:
        """From where it is at the sweep's start, with the heading that it has halfway."""
        heading = np.angle(boxes.axis[frames, sweeps] + boxes.axis[frames, sweeps + 1])
        return boxes._replace(centre=boxes.centre[frames, sweeps], axis=np.exp(1j * heading))

    shares = np.full(motion.shape, np.inf)
    shares[is_near] = first_touch(in_near_sweeps(one), in_near_sweeps(other), motion[is_near])
    sweep = np.isfinite(shares).argmax(1)
    every_frame = np.arange(len(sweep))
    return _Collisions(sweep, shares[every_frame, sweep], abs(motion[every_frame, sweep]))


class Measurer:
    """Takes the measures of encounters. With no `paths`, the two go straight on."""

    def __init__(self, paths: Paths | None, horizon: float, dt: float) -> None:
        self.paths = paths
        self.horizon = horizon
        self.dt = dt
        self.times = np.linspace(0, horizon, int(np.ceil(horizon / _SWEEP)) + 1)

    def _at_constant_speed(self, user: RoadUser, rows: np.ndarray) -> Boxes:
        """[rows, times] Where a road user would be if it kept the speed of each of its rows."""
        mean = user._rows.mean[rows]
        boxes = boxes_of(user, mean[:, None])
        if self.paths is None:
            centre = boxes.centre + boxes.axis * mean[:, SPEED, None] * self.times
            return boxes._replace(centre=centre, axis=np.broadcast_to(boxes.axis, centre.shape))
        places = self.paths.first_place[user] + rows
        speed = np.maximum(self.paths.gear[places] * mean[:, SPEED], 0)
        poses = self.paths.ahead(places, mean, speed[:, None] * self.times)
        return boxes._replace(centre=poses.position, axis=np.exp(1j * poses.heading))

    def __call__(self, pair: Together, start: int, end: int, step: int) -> Measures:
        """For the encounter from the step `start` to `end`, which is worst at `step`.

        The horizon that follows it counts too.
        """
        # These, and `frames`, index the pair's arrays.
        last_step = end + self.horizon / self.dt
        first, worst, stop = np.searchsorted(pair.steps, [start, step, last_step + 0.5])
        stride = max(round(_FRAME_SPACING / self.dt), 1)
        frames = np.union1d(np.arange(first, stop, stride), [worst])

        first_user, second_user = pair.users
        first_rows, second_rows = pair.rows
        one = self._at_constant_speed(first_user, first_rows[frames])
        other = self._at_constant_speed(second_user, second_rows[frames])
        collisions = _first_collisions(one, other)
        sweep_seconds = self.times[1]
        time_to_collision = (collisions.sweep + collisions.share) * sweep_seconds
        closing_speed = collisions.distance / sweep_seconds
        # Once they touch there is nothing left to avoid.
        time_left = np.where(time_to_collision > 0, time_to_collision, np.inf)
        deceleration = closing_speed / (2 * time_left)

        # They meet at the soonest collision, or else where they come closest from the worst frame.
        if np.isfinite(time_to_collision).any():
            frame = time_to_collision.argmin()
            time = collisions.sweep[frame] + round(collisions.share[frame])
        else:
            frame = np.searchsorted(frames, worst)
            time = abs(other.centre[frame] - one.centre[frame]).argmin()
        place = (one.centre[frame, time] + other.centre[frame, time]) / 2
        angle = abs(np.angle(one.axis[frame, time] / other.axis[frame, time], deg=True))

        encroachment = _post_encroachment_time(pair.users, step, self.horizon, self.dt)
        return Measures(
            time_to_collision=float(time_to_collision.min()),
            post_encroachment_time=float(encroachment),
            deceleration_to_avoid=float(deceleration.max()),
            gap=float(pair.gap[first:stop].min()),
            conflict=_conflict(pair, worst, angle, self.dt),
            x=float(place.real),
            y=float(place.imag),
        )

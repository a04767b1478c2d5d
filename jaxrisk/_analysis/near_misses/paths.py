"""The paths that road users really drove, as lines to move along. NumPy; plane vectors are complex numbers."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxrisk._states.base import HEADING, POSITION, SPEED
from jaxrisk.recordings import Recording
from jaxrisk.recordings._recording import Rows

# In metres, between the points of a path. A standing road user's wobble then adds none.
_SPACING = 0.5
# In m/s. Slower, the sign of a speed is noise and no change of gear.
_CREEPING = 0.5
# In seconds and m/s. A path ends at a longer gap in its track, and at a faster leap.
_LONGEST_GAP, _FASTEST = 1.0, 120.0
# In metres, for which a path goes straight on past its end.
_BEYOND = 5000.0
# In seconds to either side, over which the acceleration is read from the speeds.
_ACCELERATION_WINDOW = 0.4
# In m/s². Drivers take braking up to about this for ordinary.
_CALM = 3.5


class Poses(NamedTuple):
    position: np.ndarray
    heading: np.ndarray
    beyond: np.ndarray  # how far past the end of what was recorded, in metres


def _legs(rows: Rows, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """1 or −1 for each row, as it goes forwards or backwards; and the rows at which a path begins, and the end."""
    speed, count = rows.mean[:, SPEED], len(rows.steps)
    moving = np.flatnonzero(abs(speed) > _CREEPING)
    coming = (
        moving[np.searchsorted(moving, np.arange(count)).clip(max=len(moving) - 1)]
        if len(moving)
        else None
    )
    gear = np.ones(count) if coming is None else np.sign(speed[coming])
    seconds, leap = (
        dt * np.diff(rows.steps),
        np.linalg.norm(np.diff(rows.mean[:, POSITION], axis=0), axis=1),
    )
    breaks = (
        (np.diff(gear) != 0) | (seconds > max(_LONGEST_GAP, 1.5 * dt)) | (leap > _FASTEST * seconds)
    )
    return gear, np.r_[0, np.flatnonzero(breaks) + 1, count]


def _acceleration(speed: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each row; and whether that is braking which goes on to rest and is never hard."""
    before, after = (
        np.clip(time + side * _ACCELERATION_WINDOW, time[0], time[-1]) for side in (-1, 1)
    )
    gained = np.interp(after, time, speed) - np.interp(before, time, speed)
    acceleration, rests = (
        gained / np.maximum(after - before, _ACCELERATION_WINDOW),
        np.flatnonzero(speed < _CREEPING),
    )
    if not len(rests):
        return acceleration, np.zeros(len(time), bool)
    rest, is_hard = (
        rests[np.searchsorted(rests, np.arange(len(time))).clip(max=len(rests) - 1)],
        acceleration < -_CALM,
    )
    stays_calm = np.cumsum(is_hard)[rest] == np.cumsum(is_hard) - is_hard
    # It has stopped by the time that half its present braking would take.
    is_soon = (time[rest] >= time) & (-acceleration * (time[rest] - time) < 2 * speed)
    return acceleration, (acceleration < 0) & stays_calm & is_soon


def _line(mean: np.ndarray, gear: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each row's way along a path in metres; and the way, position, heading and `beyond` of the path's points."""
    position, heading = mean[:, POSITION] @ np.array([1, 1j]), np.unwrap(mean[:, HEADING])
    ahead = gear * np.exp(1j * heading)
    # Measured along the heading, noise in the positions cancels where lengths would add up.
    way = np.r_[0, np.cumsum((np.diff(position) * np.conj(ahead[1:] + ahead[:-1]) / 2).real)]
    points = np.flatnonzero(np.diff(np.maximum.accumulate(way) // _SPACING, prepend=-1))
    beyond, last = np.array([_SPACING, _BEYOND]), points[-1]
    own = way[points], position[points], heading[points], np.zeros(len(points))
    further = way[last] + beyond, position[last] + beyond * ahead[-1], heading[[-1, -1]], beyond
    return np.maximum(way, 0), [np.concatenate(both) for both in zip(own, further, strict=True)]


class Paths:
    """All paths lie end to end on one scale of metres. Rows are those of the whole recording, user after user."""

    def __init__(self, recording: Recording) -> None:
        users, by_row, by_point, start = recording.road_users, [], [], 0.0
        self.first_place = dict(
            zip(users, np.cumsum([0, *(len(user._rows.steps) for user in users)]), strict=False)
        )
        for user in users:
            gear, edges = _legs(user._rows, recording.dt)
            for leg in itertools.starmap(slice, itertools.pairwise(edges)):
                mean, time = user._rows.mean[leg], recording.dt * user._rows.steps[leg]
                way, (points, *rest) = _line(mean, gear[leg.start])
                by_row.append(
                    (start + way, gear[leg], *_acceleration(gear[leg] * mean[:, SPEED], time))
                )
                by_point.append((start + points, *rest))
                start += points[-1] + 1
        self._way, self.gear, self.acceleration, self.stops_calmly = map(
            np.concatenate, zip(*by_row, strict=True)
        )
        self._points, self._position, self._heading, self._beyond = map(
            np.concatenate, zip(*by_point, strict=True)
        )

    def ahead(self, place: np.ndarray, mean: np.ndarray, travel: np.ndarray) -> Poses:
        """[rows, times] For the rows at `place` with their `mean`, after so many metres, from zero on."""
        way = self._way[place, None] + np.minimum(travel, _BEYOND - 100)
        position, heading, beyond = (
            np.interp(way, self._points, each)
            for each in (self._position, self._heading, self._beyond)
        )
        # A row lies a little off the line through the points, and stays that far off.
        position += (mean[:, POSITION] @ np.array([1, 1j]) - position[:, 0])[:, None]
        off = np.angle(np.exp(1j * (mean[:, HEADING] - heading[:, 0])))
        return Poses(
            position, heading + off[:, None] * np.exp(-travel / _SPACING), beyond - beyond[:, :1]
        )

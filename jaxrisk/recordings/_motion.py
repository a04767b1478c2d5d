"""One road user's heading and signed speed, from whatever its rows give. Plane vectors are complex numbers."""

from typing import NamedTuple

import numpy as np

# Metres a second, below which the direction of motion is mostly noise.
_MOVING, _WALKING = 1.0, 0.25
# Seconds either side over which positions are compared, and the longest gap that motion is read across.
_WINDOW, _LONGEST_GAP = 0.4, 1.0
_TURNING_CIRCLE = 6.0  # Metres; less than any car's.
_HELD_STD = 0.1
_UNKNOWN_STD = np.pi / np.sqrt(3)


class Motion(NamedTuple):
    heading: np.ndarray
    heading_std: np.ndarray
    speed: np.ndarray
    speed_std: np.ndarray
    travel: np.ndarray  # The smoothed velocity that the positions alone show; NaN for a lone row.


def _slope(position: np.ndarray, time: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    span = time[after] - time[before]
    return np.divide(position[after] - position[before], span, out=np.full(len(time), np.nan + 0j), where=span > 0)


def _velocities(position: np.ndarray, time: np.ndarray, dt: float, run: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the neighbouring rows, and over a window that averages out a standing car's wobble."""
    rows, first, last = np.arange(len(time)), np.searchsorted(run, run), np.searchsorted(run, run, "right") - 1
    reach = max(1, round(_WINDOW / dt))
    sharp = _slope(position, time, np.maximum(rows - 1, first), np.minimum(rows + 1, last))
    before, after = np.maximum(rows - reach, first), np.minimum(rows + reach, last)
    wide = _slope(position, time, before, after)
    # A lopsided window lags in a bend, so near a track's ends it shrinks, as long as it still spans some way.
    even = np.minimum(rows - before, after - rows).clip(1)
    before, after = np.maximum(rows - even, first), np.minimum(rows + even, last)
    is_long = np.abs(position[after] - position[before]) > 0.5
    return sharp, np.where(is_long, _slope(position, time, before, after), wide)


def _jitter(position: np.ndarray, steps: np.ndarray, dt: float) -> float:
    """The std that noise in the positions gives the window's velocity. Smooth driving has small third differences."""
    jerks = np.abs(np.diff(position, 3))[steps[3:] - steps[:-3] == 3]
    if len(jerks) < 5:
        return 0.0
    noise = np.median(jerks) / np.sqrt(20 * np.log(4))
    return noise * np.sqrt(2) / (2 * max(_WINDOW, dt))


def _backwards(position: np.ndarray, velocity: np.ndarray, run: np.ndarray, is_fast: np.ndarray) -> np.ndarray:
    """No vehicle turns on the spot, so a sudden about-turn is a change of gear. Most of the way is forwards."""
    about_turn = np.abs(np.angle(velocity[1:] / velocity[:-1])) > 0.75 * np.pi
    about_turn &= (np.diff(run) == 0) & (np.abs(np.diff(position)) < _TURNING_CIRCLE) & ~(is_fast[1:] & is_fast[:-1])
    odd = np.r_[0, np.cumsum(about_turn)] % 2 == 1
    odd_leads = np.bincount(run, np.abs(velocity) * np.where(odd, 1, -1)) > 0
    return odd != odd_leads[run]


def motion_of(values: dict[str, np.ndarray], steps: np.ndarray, dt: float, *, walks: bool) -> Motion:
    count, time = len(steps), (steps - steps[0]) * dt
    unknown = np.full(count, np.nan)
    heading, speed, vx, vy, road = (values.get(name, unknown) for name in ("heading", "speed", "vx", "vy", "road"))
    position, stated = values["x"] + 1j * values["y"], vx + 1j * vy
    run = np.r_[0, np.cumsum(np.diff(time) > max(_LONGEST_GAP, 1.5 * dt))]
    sharp, travel = _velocities(position, time, dt, run)
    heading_std = np.zeros(count)

    if (guessed := np.isnan(heading)).any():
        course, least = np.where(np.isnan(stated), travel, stated), _WALKING if walks else _MOVING
        pace = np.fmin(np.abs(course), np.abs(speed))
        jitter = np.where(np.isnan(stated), _jitter(position, steps, dt), 0.0)
        moving = guessed & (pace >= least) & (np.abs(course) > 7 * jitter)
        heading = np.where(moving, np.angle(course), heading)
        if moving.any() and not walks:
            if (speed < 0).any():
                backwards = speed[moving] < 0
            elif not guessed.all():
                given = np.flatnonzero(~guessed)
                nearby = given[np.searchsorted(given, np.flatnonzero(moving)).clip(max=len(given) - 1)]
                backwards = (np.cos(heading[moving] - heading[nearby]) < -0.9) & (pace[moving] < 5)
            else:
                backwards = _backwards(position[moving], course[moving], run[moving], pace[moving] > 10)
            heading[moving] += np.pi * backwards
        heading_std[guessed] = _HELD_STD
        heading_std[moving] = np.hypot(_HELD_STD * (least / pace[moving]) ** 2, jitter[moving] / pace[moving])
        if (known := np.flatnonzero(~np.isnan(heading))).size:
            source = known[(np.searchsorted(known, np.arange(count), "right") - 1).clip(0)]
            heading, held = heading[source], guessed & ~moving
            # People turn on the spot. A vehicle has turned only as far as it has crept sideways.
            aside = np.abs(((position - position[source]) * np.exp(-1j * heading)).imag)
            doubt = np.hypot(_HELD_STD, aside / _TURNING_CIRCLE).clip(max=_UNKNOWN_STD)
            heading_std[held] = _UNKNOWN_STD if walks else doubt[held]
        elif abs(crept := position[-1] - position[0]) > 2 + 5 * jitter.max():
            heading = np.full(count, np.angle(crept))
        else:
            heading, heading_std = np.nan_to_num(road), np.where(np.isnan(road), _UNKNOWN_STD, _HELD_STD)

    ahead = np.exp(-1j * heading)
    # Many files give the speed without its sign.
    signed = np.where((travel * ahead).real < -np.maximum(0.5 * np.abs(speed), 0.1), -np.abs(speed), speed)
    speed = np.where(np.isnan(stated), np.where(np.isnan(speed), (sharp * ahead).real, signed), (stated * ahead).real)
    speed_std = np.where(np.isnan(speed), 1.0 if walks else 10.0, 0.0)
    heading = np.where(np.abs(heading) > np.pi, (heading + np.pi) % (2 * np.pi) - np.pi, heading)
    return Motion(heading, heading_std, np.nan_to_num(speed), speed_std, travel)

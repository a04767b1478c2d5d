"""Choosing the speeds that take the ego to a stretch of its path in time.

An approach changes to a level speed, holds it, and changes to the goal's speed just in time. For
each of a few times of arrival and accelerations, the level is found that arrives. Of those
approaches, the one with the least strain is taken.
"""

from typing import Any, NamedTuple

import numpy as np

from planners._mpc.problem.path import Path
from planners._simulation.place import Place

# What an approach is chosen from.
_ACCELERATIONS = np.array([2.1, 3.0, 5.0, 8.0, 11.0])  # in m/s²
_LEVELS_BELOW_CRUISING = 12
_LEVELS_ABOVE_CRUISING = np.arange(10) ** 1.8  # in m/s, from the cruising speed on
_EVEN_ARRIVALS = 7
_SLOWER_THAN_CRUISING = np.array([1.0, 1.3, 2.0])  # factors on the time that cruising takes

# The speeds of an approach are summed at this many times.
_SAMPLES = 24
# A plan is counted on for this much of the acceleration of its target speed.
_FOLLOWED = 0.8
# In metres or m/s. So small a miss is none, as the limits that are aimed at lie inside the goal's.
_NEAR_MISS = 0.4

_STRAIN_PER_ACCELERATION = 4.0
_STRAIN_PER_MISS = 10.0
_STRAIN_IF_MISSED = 100.0
_STRAIN_IF_LATE = 12.0
# Among equals, the soonest wins.
_STRAIN_PER_STEP = 1e-3


class Aim(NamedTuple):
    """Each field is a pair of the lowest and the highest value to arrive with."""

    steps: tuple[int, int]  # from now
    progress: tuple[float, float]
    speed: tuple[float, float]


class Approach(NamedTuple):
    """A way to meet a goal."""

    steps: int  # from now to the goal
    level: float
    acceleration: float
    # How far it is from simply cruising, in m/s. It is huge if the goal is out of reach.
    strain: float


def speed_profile(
    *,
    times: Any,
    start: float,
    level: Any,
    acceleration: Any,
    due: Any,
    final_speeds: tuple[float, float],
    power: float,
) -> np.ndarray:
    """An approach's speeds at the times ahead. The arrays broadcast.

    It goes from the speed `start` to `level`, and lies within `final_speeds` from the time `due`.
    """
    lowest, highest = final_speeds
    change_left = acceleration * np.maximum(due - times, 0)
    wanted = np.clip(level, lowest - change_left, highest + change_left)
    slowest = start - acceleration * times
    fastest = np.minimum(start + acceleration * times, np.sqrt(start**2 + 2 * power * times))
    return np.maximum(np.clip(wanted, slowest, fastest), 0)


def _arrival_steps(aim: Aim, progress: float, cruise: float, dt: float) -> np.ndarray:
    """[arrivals] The steps from now at which to try arriving."""
    first, last = aim.steps
    nearest, _ = aim.progress
    even = np.linspace(first, last, _EVEN_ARRIVALS)
    # In a long window, the even ones would all lie far beyond the time that cruising takes.
    cruising = (nearest - progress) / max(cruise, 0.1) / dt * _SLOWER_THAN_CRUISING + 1
    return np.unique(np.r_[even, cruising.clip(first, last)].round())


def _progress_reached(
    aim: Aim,
    path: Path,
    progress: float,
    speed: float,
    seconds: np.ndarray,
    levels: np.ndarray,
    power: float,
) -> np.ndarray:
    """[arrivals, accelerations, levels] Where each approach is after its `seconds` [arrivals]."""
    # The last axis is for the samples.
    due = seconds[:, None, None, None]
    speeds = speed_profile(
        times=due * (np.arange(_SAMPLES) + 0.5) / _SAMPLES,
        start=speed,
        level=levels[:, None],
        acceleration=_FOLLOWED * _ACCELERATIONS[:, None, None],
        due=due,
        final_speeds=aim.speed,
        power=power,
    )
    # Time lost in bends, to first order.
    places = progress + np.cumsum(speeds, -1) * due / _SAMPLES
    bend_speed = np.maximum(path._at(places, path._bend_speed), speeds / 2)
    return progress + (np.minimum(speeds, bend_speed) * due).mean(-1)


def _level_and_miss(
    aim: Aim, levels: np.ndarray, reached: np.ndarray, cruise: float
) -> tuple[float, float]:
    """The level nearest to cruising that arrives, and the metres by which even that one misses."""
    nearest, furthest = aim.progress
    by_cruising = np.interp(cruise, levels, reached)
    wanted = np.clip(by_cruising, nearest, furthest)
    possible = np.clip(wanted, reached[0], reached[-1])
    # The slope makes the level nearest to cruising win where many reach as far.
    slope = 1e-4 * (levels - cruise)
    level = np.interp(possible, np.maximum.accumulate(reached) + slope, levels)
    return level, max(nearest - possible, possible - furthest, 0)


def _strain(aim: Aim, steps: float, off_cruising: float, acceleration: float, miss: float) -> float:
    first, last = aim.steps
    # The last quarter of the goal's time is kept in hand, unless it is needed.
    lateness = max(steps - (first + 3 * last) // 4, 0) / (last - first + 1)
    effort = off_cruising + _STRAIN_PER_ACCELERATION * acceleration + _STRAIN_PER_MISS * miss
    missed = _STRAIN_IF_MISSED if miss > _NEAR_MISS else 0.0
    return effort + (missed + _STRAIN_IF_LATE * lateness + _STRAIN_PER_STEP * steps)


def easiest_approach(
    aim: Aim, place: Place, path: Path, cruise: float, dt: float, power: float
) -> Approach:
    """`cruise` is the ego's usual speed, and `power` limits acceleration · speed."""
    progress = place.progress
    speed = place.speed
    arrivals = _arrival_steps(aim, progress, cruise, dt)
    slower = np.linspace(0, cruise, _LEVELS_BELOW_CRUISING, endpoint=False)
    levels = np.concatenate([slower, cruise + _LEVELS_ABOVE_CRUISING])
    reached = _progress_reached(aim, path, progress, speed, dt * arrivals, levels, power)
    lowest, highest = aim.speed
    speed_change = max(lowest - speed, speed - highest, 0)

    options = []
    for row, steps in enumerate(arrivals):
        for column, acceleration in enumerate(_ACCELERATIONS):
            level, progress_miss = _level_and_miss(aim, levels, reached[row, column], cruise)
            speed_miss = max(speed_change - _FOLLOWED * acceleration * steps * dt, 0)
            miss = progress_miss + speed_miss
            strain = _strain(aim, steps, abs(level - cruise), acceleration, miss)
            options.append(Approach(int(steps), float(level), float(acceleration), float(strain)))
    return min(options, key=lambda option: option.strain)

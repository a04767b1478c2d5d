"""One road user's heading and signed speed, from whatever its rows give. Plane vectors are complex numbers."""

import dataclasses

import numpy as np

from jaxrisk.recordings._body import trailing
from jaxrisk.recordings._smoothing import Velocity, contradicted, noise_of, smoothed_velocity

# Metres a second, below which the direction of motion is mostly noise; and so many of the velocity's stds.
_MOVING, _WALKING, _CLEAR_OF_NOISE = 1.0, 0.25, 5.0
# Seconds either side over which positions are compared, and the longest gap that motion is read across.
_WINDOW, _LONGEST_GAP = 0.4, 1.0
_TURNING_CIRCLE = 6.0  # Metres; less than any car's.
HELD_STD = 0.1
UNKNOWN_STD = np.pi / np.sqrt(3)


@dataclasses.dataclass
class Motion:
    heading: np.ndarray
    heading_std: np.ndarray
    speed: np.ndarray
    speed_std: np.ndarray
    travel: np.ndarray  # The velocity that the positions alone show, roughly; NaN for a lone row.
    has_no_axis: bool = (
        False  # A vehicle that never moves, on a road whose direction the file does not give.
    )
    is_contradicted: bool = False  # Some stated speeds were replaced by those of the positions.


def _travel(position: np.ndarray, steps: np.ndarray, dt: float, run: np.ndarray) -> np.ndarray:
    rows, reach = np.arange(len(steps)), max(1, round(_WINDOW / dt))
    before = np.maximum(rows - reach, np.searchsorted(run, run))
    after = np.minimum(rows + reach, np.searchsorted(run, run, "right") - 1)
    span = dt * (steps[after] - steps[before])
    return np.divide(
        position[after] - position[before],
        span,
        out=np.full(len(rows), np.nan + 0j),
        where=span > 0,
    )


def _backwards(
    position: np.ndarray, velocity: np.ndarray, run: np.ndarray, is_fast: np.ndarray
) -> np.ndarray:
    """No vehicle turns on the spot, so a sudden about-turn is a change of gear. Most of the way is forwards."""
    about_turn = np.abs(np.angle(velocity[1:] / velocity[:-1])) > 0.75 * np.pi
    about_turn &= (
        (np.diff(run) == 0)
        & (np.abs(np.diff(position)) < _TURNING_CIRCLE)
        & ~(is_fast[1:] & is_fast[:-1])
    )
    odd = np.r_[0, np.cumsum(about_turn)] % 2 == 1
    odd_leads = np.bincount(run, np.abs(velocity) * np.where(odd, 1, -1)) > 0
    return odd != odd_leads[run]


def _headings(
    given: np.ndarray,
    course: Velocity,
    speed: np.ndarray,
    position: np.ndarray,
    run: np.ndarray,
    walks: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Those that are not `given`, from the motion or held from the last that is known; and their stds."""
    guessed, least = np.isnan(given), _WALKING if walks else _MOVING
    pace = np.fmin(np.abs(course.mean), np.abs(speed))
    moving = (
        guessed
        & (pace >= least)
        & (np.abs(course.mean) > _CLEAR_OF_NOISE * np.maximum(course.std, course.across_std))
    )
    heading, std = np.where(moving, np.angle(course.mean), given), np.zeros(len(given))
    if moving.any() and not walks:
        if (speed < 0).any():
            backwards = speed[moving] < 0
        elif not guessed.all():
            known = np.flatnonzero(~guessed)
            nearby = known[np.searchsorted(known, np.flatnonzero(moving)).clip(max=len(known) - 1)]
            backwards = (np.cos(heading[moving] - heading[nearby]) < -0.9) & (pace[moving] < 5)
        else:
            backwards = _backwards(
                position[moving], course.mean[moving], run[moving], pace[moving] > 10
            )
        heading[moving] += np.pi * backwards
    std[moving] = np.hypot(
        HELD_STD * (least / pace[moving]) ** 2, course.across_std[moving] / abs(course.mean[moving])
    )
    if (known := np.flatnonzero(~np.isnan(heading))).size:
        source = known[(np.searchsorted(known, np.arange(len(given)), "right") - 1).clip(0)]
        heading, held = heading[source], guessed & ~moving
        # People turn on the spot. A vehicle has turned only as far as it has crept sideways.
        aside = np.abs(((position - position[source]) * np.exp(-1j * heading)).imag)
        doubt = np.hypot(np.maximum(std[source], HELD_STD), aside / _TURNING_CIRCLE).clip(
            max=UNKNOWN_STD
        )
        std[held] = UNKNOWN_STD if walks else doubt[held]
    return heading, std


def motion_of(
    values: dict[str, np.ndarray], steps: np.ndarray, dt: float, *, walks: bool, front: float = 0
) -> Motion:
    """`front` is the body's length if the positions are those of its front."""
    unknown = np.full(len(steps), np.nan)
    heading, speed, vx, vy, road = (
        values.get(name, unknown) for name in ("heading", "speed", "vx", "vy", "road")
    )
    position, stated, guessed = values["x"] + 1j * values["y"], vx + 1j * vy, np.isnan(heading)
    run = np.r_[0, np.cumsum(np.diff(steps) * dt > max(_LONGEST_GAP, 1.5 * dt))]
    travel, heading_std, has_no_axis = (
        _travel(position, steps, dt, run),
        np.zeros(len(steps)),
        False,
    )
    is_wrong = contradicted(
        np.where(np.isnan(stated), abs(speed), abs(stated)), abs(travel), steps, dt
    )
    if is_wrong.any():
        # Noise alone gives a standing road user a pace.
        is_wrong &= abs(travel) * _WINDOW > _CLEAR_OF_NOISE * noise_of(position, steps, dt)
        stated, speed = np.where(is_wrong, np.nan, stated), np.where(is_wrong, np.nan, speed)
    course = Velocity(stated, *np.zeros((2, len(steps))))
    if (np.isnan(stated) & (guessed | np.isnan(speed))).any():
        course = Velocity(
            *map(
                np.where,
                3 * [np.isnan(stated)],
                smoothed_velocity(position, steps, dt, run),
                course,
            )
        )

    if guessed.any():
        heading, heading_std = _headings(heading, course, speed, position, run, walks)
    if np.isnan(heading).all():
        if abs(crept := position[-1] - position[0]) > 2 + 8 * noise_of(position, steps, dt):
            heading, heading_std = np.full(len(steps), np.angle(crept)), heading_std + HELD_STD
        else:
            heading, heading_std = (
                np.nan_to_num(road),
                np.where(np.isnan(road), UNKNOWN_STD, HELD_STD),
            )
            has_no_axis = not walks and bool(np.isnan(road).all())

    ahead = np.exp(-1j * heading)
    # Many files give the speed without its sign.
    signed = np.where(
        (travel * ahead).real < -np.maximum(0.5 * np.abs(speed), 0.1), -np.abs(speed), speed
    )
    is_given = np.isnan(stated) & ~np.isnan(speed)
    speed = np.where(is_given, signed, (course.mean * ahead).real)
    speed_std = np.where(np.isnan(speed), 1.0 if walks else 10.0, np.where(is_given, 0, course.std))
    speed = np.nan_to_num(speed)
    if front and guessed.all() and not walks:
        way = np.maximum(speed, 0) * dt * np.diff(steps, prepend=steps[0])
        lag, lag_std = trailing(heading, heading_std, way, front)
        heading, heading_std, speed = (
            heading - lag,
            np.hypot(heading_std, lag_std),
            speed * np.cos(lag),
        )
    heading = np.where(np.abs(heading) > np.pi, (heading + np.pi) % (2 * np.pi) - np.pi, heading)
    return Motion(heading, heading_std, speed, speed_std, travel, has_no_axis, bool(is_wrong.any()))

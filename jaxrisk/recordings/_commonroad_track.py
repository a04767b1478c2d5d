"""From an obstacle's states to its heading and its speed along that.

A state's `velocity` and `velocityY` are called x and y here. With no orientation they are along the
map's axes, as in a point-mass state. With one, they may be along the body's. Plane vectors are
complex numbers. Messages and notes go on from the obstacle's name.
"""

from typing import NamedTuple

import numpy as np

from jaxrisk.recordings._commonroad_shapes import Part
from jaxrisk.recordings._commonroad_states import (
    HALF_WIDTH,
    UNKNOWN_HEADING_STD,
    Note,
    State,
    Uniform,
)
from jaxrisk.recordings._motion import latest_known
from jaxrisk.recordings._smoothing import contradicted, smoothed_velocity

# Below this speed, in m/s, a velocity has no direction worth the name.
_STANDING = 0.05
# Two states agree if they differ by less than this, in metres, radians and m/s.
_ROUNDING = 0.01
# Motion sideways is worth a notice above this speed, in m/s.
_SIDEWAYS = 1.0


class Track(NamedTuple):
    """The motion of the origin of an obstacle's own frame, with a row for each state."""

    steps: np.ndarray
    position: np.ndarray  # complex
    cov: np.ndarray
    regions: list[list[Part]]  # empty where the position is exact
    heading: np.ndarray
    heading_std: np.ndarray
    speed: np.ndarray
    speed_std: np.ndarray
    height: np.ndarray  # NaN where none is given


class _Column(NamedTuple):
    """One quantity in all the states. The mean is NaN where it is not known."""

    mean: np.ndarray
    std: np.ndarray


def _column(fields: list[Uniform]) -> _Column:
    mean, std = np.transpose(fields)
    return _Column(mean, std)


def _where(condition: np.ndarray, chosen: _Column, otherwise: _Column) -> _Column:
    return _Column(
        mean=np.where(condition, chosen.mean, otherwise.mean),
        std=np.where(condition, chosen.std, otherwise.std),
    )


def track_of(states: list[State], dt: float, note: Note, *, is_static: bool) -> Track:
    states = _without_repeat(states)
    steps = np.array([state.step for state in states])
    if (np.diff(steps) <= 0).any():
        raise ValueError("has time steps that repeat or run backwards")
    if (np.diff(steps) > 1).any():
        note("the trajectory skips steps, and is taken as absent at those")

    position = np.array([state.position for state in states])
    orientation = _column([state.orientation for state in states])
    x = _column([state.velocity for state in states])
    y = _column([state.velocity_y for state in states])
    # The velocity that the positions show. A position that is not finite is refused below.
    with np.errstate(invalid="ignore"):
        travel = np.gradient(position, steps * dt) if len(steps) > 1 else np.full(1, np.nan)

    heading = _headings(orientation, x, y, note)
    in_map_axes = _in_map_axes(orientation.mean, x.mean + 1j * y.mean, travel, note)
    speed = _where(in_map_axes, _along(heading.mean, x, y), x)
    if is_static:
        if (np.abs([x.mean, y.mean]) > _STANDING).any():
            note("the velocity of a static obstacle is ignored")
        speed = _Column(np.zeros(len(steps)), np.zeros(len(steps)))
    else:
        sideways = _where(in_map_axes, _along(heading.mean + np.pi / 2, x, y), y)
        slipping = speed.mean * np.sin([state.slip for state in states])
        if (np.abs([sideways.mean, slipping]) > _SIDEWAYS).any():
            note(
                f"a sideways speed of over {_SIDEWAYS:g} m/s is left out, "
                "since speeds are along the heading"
            )

    lacks_speed = np.isnan(speed.mean)
    if lacks_speed.any():
        note("a missing velocity is taken from the positions")
        shown = (travel * np.exp(-1j * heading.mean)).real
        speed = speed._replace(mean=np.where(lacks_speed, shown, speed.mean))
    _require_finite(np.isfinite(position), steps)
    _require_finite(np.isfinite(heading.mean) & np.isfinite(speed.mean), steps)
    if not is_static and len(steps) > 2:
        speed = _agreeing_with_positions(speed, position, heading.mean, steps, dt, note)

    return Track(
        steps=steps,
        position=position,
        cov=np.array([state.cov for state in states]),
        regions=[state.region for state in states],
        heading=heading.mean,
        heading_std=heading.std,
        speed=speed.mean,
        speed_std=speed.std,
        height=np.array([state.height for state in states]),
    )


def _without_repeat(states: list[State]) -> list[State]:
    """Some writers start the trajectory with the initial state."""
    if len(states) < 2 or states[0].step != states[1].step:
        return states
    first, again, *rest = states
    differences = [
        first.position - again.position,
        np.exp(1j * first.orientation.mean) - np.exp(1j * again.orientation.mean),
    ]
    # `velocity` means the same in both only if both have `velocityY`, or neither.
    if np.isnan(first.velocity_y.mean) == np.isnan(again.velocity_y.mean):
        differences.append(first.velocity.mean - again.velocity.mean)
        differences.append(first.velocity_y.mean - again.velocity_y.mean)
    if (np.abs(differences) > _ROUNDING).any():
        raise ValueError(
            f"has two different states at step {first.step}: "
            "the initial one, and its trajectory's first"
        )
    kept = again if np.isnan(first.velocity.mean) else first
    return [kept, *rest]


def _along(direction: np.ndarray, x: _Column, y: _Column) -> _Column:
    """A velocity's component in a direction."""
    cos = np.cos(direction)
    sin = np.sin(direction)
    return _Column(x.mean * cos + y.mean * sin, np.hypot(x.std * cos, y.std * sin))


def _headings(orientation: _Column, x: _Column, y: _Column, note: Note) -> _Column:
    """The orientation, filled in where a state has only the velocity's x and y."""
    speed = np.hypot(x.mean, y.mean)
    is_point_mass = np.isnan(orientation.mean) & np.isfinite(speed)
    if not is_point_mass.any():
        return orientation
    note(
        "point-mass states have no orientation, so the heading is the velocity's, "
        "and is held while standing"
    )
    course = np.arctan2(y.mean, x.mean)
    across_std = _along(course + np.pi / 2, x, y).std
    course_std = np.minimum(across_std / np.maximum(speed, _STANDING), UNKNOWN_HEADING_STD)
    moves = is_point_mass & (speed >= _STANDING)
    heading = _where(moves, _Column(course, course_std), orientation)

    known_rows = np.flatnonzero(np.isfinite(heading.mean))
    if len(known_rows):
        source = latest_known(known_rows, len(speed))
        held = _Column(heading.mean[source], heading.std[source])
    else:
        note("nothing gives a heading, so any is taken as possible")
        held = _Column(np.zeros(len(speed)), np.full(len(speed), UNKNOWN_HEADING_STD))
    return _where(is_point_mass, held, heading)


def _in_map_axes(
    orientation: np.ndarray, velocity: np.ndarray, travel: np.ndarray, note: Note
) -> np.ndarray:
    """For each state, whether it has an x and a y, and those are along the map's axes."""
    has_both = np.isfinite(velocity)
    is_point_mass = has_both & np.isnan(orientation)
    unclear = has_both & ~is_point_mass
    if _fits_map_axes(orientation[unclear], velocity[unclear], travel[unclear], note):
        return has_both
    return is_point_mass


def _fits_map_axes(
    orientation: np.ndarray, velocity: np.ndarray, travel: np.ndarray, note: Note
) -> bool:
    """Whether states that also have an orientation mean the map's axes, as some writers do.

    In a multi-body state, velocityY is sideways.
    """
    if_in_body_axes = velocity * np.exp(1j * orientation)
    if not (abs(if_in_body_axes - velocity) > _ROUNDING).any():
        return False
    fits_map = bool(np.nansum(abs(velocity - travel)) < np.nansum(abs(if_in_body_axes - travel)))
    frame = "map" if fits_map else "body"
    if np.isfinite(travel).any():
        reason = "which fits the positions better"
    else:
        reason = "as in a multi-body state"
    note(f"velocity and velocityY are taken along the {frame}'s axes, {reason}")
    return fits_map


def _require_finite(is_finite: np.ndarray, steps: np.ndarray) -> None:
    if not is_finite.all():
        step = steps[~is_finite][0]
        raise ValueError(f"lacks a finite position, orientation or velocity at step {step}")


def _agreeing_with_positions(
    speed: _Column,
    position: np.ndarray,
    heading: np.ndarray,
    steps: np.ndarray,
    dt: float,
    note: Note,
) -> _Column:
    """The stated speed, or that of the positions where they contradict it."""
    fitted = smoothed_velocity(position, steps, dt, run=np.zeros(len(steps), int))
    shown = (fitted.mean * np.exp(-1j * heading)).real
    # A stated interval may hold the speed that the positions show.
    half_width = HALF_WIDTH * speed.std
    nearest_stated = np.clip(shown, speed.mean - half_width, speed.mean + half_width)
    is_wrong = contradicted(nearest_stated, shown, steps, dt)
    if not is_wrong.any():
        return speed
    note(
        "its stated speeds disagree with its positions, "
        "and where they do the positions are believed"
    )
    return _where(is_wrong, _Column(shown, np.hypot(fitted.std, speed.std)), speed)

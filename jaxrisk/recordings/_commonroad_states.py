"""An obstacle's states, from their XML. Messages and notes go on from the obstacle's name."""

from collections.abc import Callable, Mapping
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from jaxrisk.recordings._commonroad_shapes import (
    Part,
    child,
    lanelet_part,
    moments,
    number,
    point,
    read_parts,
)
from jaxrisk.recordings._smoothing import contradicted, smoothed_velocity

Note = Callable[[str], None]

LAST_STEP = 100_000
# Half an interval's width over its std.
HALF_WIDTH = np.sqrt(3)
_UNKNOWN_HEADING_STD = np.pi / HALF_WIDTH
# Below this speed, in m/s, a velocity has no direction worth the name.
_STANDING = 0.05
# Two states agree if they differ by less than this, in metres, radians and m/s.
_ROUNDING = 0.01
# Motion sideways is worth a notice above this speed, in m/s.
_SIDEWAYS = 1.0


class State(NamedTuple):
    """A state as it is written. Each pair is a mean and a std, and the mean is NaN if the field is left out."""

    step: int
    position: complex
    cov: np.ndarray
    region: list[Part]
    orientation: tuple[float, float]
    velocity: tuple[float, float]
    velocity_y: tuple[float, float]
    slip: float
    height: float = np.nan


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


def _uniform(state: Element, tag: str, note: Note) -> tuple[float, float]:
    if (node := state.find(tag)) is None:
        return np.nan, 0.0
    if node.find("intervalStart") is None and node.find("intervalEnd") is None:
        start = end = number(node, "exact")
    else:
        start, end = number(node, "intervalStart"), number(node, "intervalEnd")
    if not np.isfinite([start, end]).all():
        # NaN is how some writers leave a field out.
        if np.isnan([start, end]).all():
            return np.nan, 0.0
        raise ValueError(f"has a <{tag}> that is not finite")
    if end < start:
        if tag != "orientation":
            raise ValueError(f"has a <{tag}> interval that ends before it starts: {start} to {end}")
        note("an orientation interval that ends below its start is taken to wrap anticlockwise")
        end = start + (end - start) % (2 * np.pi)
    std = (end - start) / np.sqrt(12)
    return (start + end) / 2, min(std, _UNKNOWN_HEADING_STD) if tag == "orientation" else std


def _region(position: Element, lanelets: Mapping[str, Element], note: Note) -> list[Part]:
    tags = [each.tag for each in position]
    if tags == ["point"]:
        return []
    if "point" in tags or ("lanelet" in tags and set(tags) != {"lanelet"}):
        raise ValueError(
            f"has a <position> that mixes {' and '.join(f'<{tag}>' for tag in tags[:4])}"
        )
    if "lanelet" not in tags:
        return read_parts(position)
    refs = [each.get("ref", "").strip() for each in position]
    if missing := [ref for ref in refs if ref not in lanelets]:
        raise ValueError(f"is placed on lanelet {missing[0]}, which the file does not have")
    note(
        "a position given as lanelets is taken as a Gaussian with the mean and covariance of their area"
    )
    return [lanelet_part(lanelets[ref]) for ref in refs]


def read_state(node: Element, lanelets: Mapping[str, Element], note: Note) -> State:
    tags = [each.tag for each in node]
    if len(set(tags)) < len(tags):
        raise ValueError(f"has a state with more than one <{max(tags, key=tags.count)}>")
    step, spread = _uniform(node, "time", note)
    if spread:
        raise ValueError("has a state whose time is an interval, so no step to score it at")
    if not (0 <= step <= LAST_STEP and step == int(step)):
        raise ValueError(f"has a time step that is not a whole number up to {LAST_STEP}")
    where = child(node, "position")
    region = _region(where, lanelets, note)
    position, cov = moments(region) if region else (point(where[0]), np.zeros((2, 2)))
    if len(region) > 1:
        note("a position given as several regions is taken as one Gaussian over them all")
    height = np.nan if region else number(where[0], "z", np.nan)
    if abs(height) > 0:
        note(
            "heights are ignored by the planner, to which traffic on a bridge meets the traffic below it"
        )
    orientation, velocity, velocity_y, (slip, _) = (
        _uniform(node, tag, note) for tag in ("orientation", "velocity", "velocityY", "slipAngle")
    )
    return State(int(step), position, cov, region, orientation, velocity, velocity_y, slip, height)


def _without_repeat(states: list[State]) -> list[State]:
    """Some writers start the trajectory with the initial state."""
    if len(states) < 2 or states[0].step != states[1].step:
        return states
    first, again = states[:2]
    gaps = [
        first.position - again.position,
        np.exp(1j * first.orientation[0]) - np.exp(1j * again.orientation[0]),
    ]
    if np.isnan(first.velocity_y[0]) == np.isnan(again.velocity_y[0]):
        gaps += [first.velocity[0] - again.velocity[0], first.velocity_y[0] - again.velocity_y[0]]
    if (np.abs(gaps) > _ROUNDING).any():
        raise ValueError(
            f"has two different states at step {first.step}: the initial one, and its trajectory's first"
        )
    return [again if np.isnan(first.velocity[0]) else first, *states[2:]]


def _along(direction: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The mean and std [2, rows] of a velocity's component in a direction, from those of its x and y."""
    cos, sin = np.cos(direction), np.sin(direction)
    return np.array([x[0] * cos + y[0] * sin, np.hypot(x[1] * cos, y[1] * sin)])


def _point_mass_headings(
    heading: np.ndarray, x: np.ndarray, y: np.ndarray, note: Note
) -> np.ndarray:
    """The mean and std [2, rows] of the heading, filled in where a state has only the velocity's x and y."""
    speed, course = np.hypot(x[0], y[0]), np.arctan2(y[0], x[0])
    lacking = np.isnan(heading[0]) & np.isfinite(speed)
    if not lacking.any():
        return heading
    note(
        "point-mass states have no orientation, so the heading is the velocity's, and is held while standing"
    )
    std = np.minimum(
        _along(course + np.pi / 2, x, y)[1] / np.maximum(speed, _STANDING), _UNKNOWN_HEADING_STD
    )
    heading = np.where(lacking & (speed >= _STANDING), [course, std], heading)
    known = np.flatnonzero(np.isfinite(heading[0]))
    if not len(known):
        note("nothing gives a heading, so any is taken as possible")
        return np.where(lacking, [[0.0], [_UNKNOWN_HEADING_STD]], heading)
    latest = known[np.maximum(np.searchsorted(known, np.arange(len(speed)), "right") - 1, 0)]
    return np.where(lacking, heading[:, latest], heading)


def _in_map_axes(heading: np.ndarray, velocity: np.ndarray, motion: np.ndarray, note: Note) -> bool:
    """Beside an orientation, velocityY is sideways in a multi-body state, but some writers mean the map's y."""
    in_body_axes = velocity * np.exp(1j * heading)
    if not (abs(in_body_axes - velocity) > _ROUNDING).any():
        return False
    in_map = bool(np.nansum(abs(velocity - motion)) < np.nansum(abs(in_body_axes - motion)))
    reason = (
        "which fits the positions better"
        if np.isfinite(motion).any()
        else "as in a multi-body state"
    )
    note(
        f"velocity and velocityY are taken along the {'map' if in_map else 'body'}'s axes, {reason}"
    )
    return in_map


def track_of(states: list[State], dt: float, note: Note, *, is_static: bool) -> Track:
    states = _without_repeat(states)
    steps, position = (
        np.array([state.step for state in states]),
        np.array([state.position for state in states]),
    )
    if (np.diff(steps) <= 0).any():
        raise ValueError("has time steps that repeat or run backwards")
    if (np.diff(steps) > 1).any():
        note("the trajectory skips steps, and is taken as absent at those")
    written, x, y = np.array(
        [(each.orientation, each.velocity, each.velocity_y) for each in states]
    ).transpose(1, 2, 0)
    heading, velocity = _point_mass_headings(written, x, y, note), x[0] + 1j * y[0]
    with np.errstate(invalid="ignore"):  # A position that is not finite is refused below.
        motion = np.gradient(position, steps * dt) if len(steps) > 1 else np.full(1, np.nan)

    in_map = np.isfinite(velocity) & np.isnan(written[0])
    both = np.isfinite(velocity) & ~in_map
    in_map |= both & _in_map_axes(written[0, both], velocity[both], motion[both], note)
    speed = np.where(in_map, _along(heading[0], x, y), x)
    sideways = np.where(in_map, _along(heading[0] + np.pi / 2, x, y)[0], y[0])
    if is_static:
        if (np.abs([x[0], y[0]]) > _STANDING).any():
            note("the velocity of a static obstacle is ignored")
        speed = np.zeros_like(speed)
    elif (
        np.abs([sideways, speed[0] * np.sin([state.slip for state in states])]) > _SIDEWAYS
    ).any():
        note(
            f"a sideways speed of over {_SIDEWAYS:g} m/s is left out, since speeds are along the heading"
        )
    if np.isnan(speed[0]).any():
        note("a missing velocity is taken from the positions")
        speed[0] = np.where(np.isnan(speed[0]), (motion * np.exp(-1j * heading[0])).real, speed[0])
    for sound in (np.isfinite(position), np.isfinite([heading[0], speed[0]]).all(0)):
        if not sound.all():
            raise ValueError(
                f"lacks a finite position, orientation or velocity at step {steps[~sound][0]}"
            )
    if not is_static and len(steps) > 2:
        shown = smoothed_velocity(position, steps, dt, np.zeros(len(steps), int))
        along = (shown.mean * np.exp(-1j * heading[0])).real
        # A stated interval may hold the speed that the positions show.
        stated = np.clip(along, speed[0] - HALF_WIDTH * speed[1], speed[0] + HALF_WIDTH * speed[1])
        if (is_wrong := contradicted(stated, along, steps, dt)).any():
            note(
                "its stated speeds disagree with its positions, and where they do the positions are believed"
            )
            speed = np.where(is_wrong, [along, np.hypot(shown.std, speed[1])], speed)
    cov, regions = np.array([state.cov for state in states]), [state.region for state in states]
    return Track(
        steps,
        position,
        cov,
        regions,
        heading[0],
        heading[1],
        speed[0],
        speed[1],
        np.array([each.height for each in states]),
    )

"""From an obstacle's XML to a road user. commonroad-io's reader drops or refuses too much of it to be used for this."""

from collections.abc import Mapping
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from commonroad.scenario.obstacle import ObstacleType

from jaxrisk.recordings._commonroad_shapes import (
    Box,
    Part,
    as_xy,
    box_along,
    child,
    read_parts,
    smallest_box,
    union,
)
from jaxrisk.recordings._commonroad_states import (
    HALF_WIDTH,
    Note,
    State,
    Track,
    read_state,
    track_of,
)
from jaxrisk.recordings._kinds import vehicle_of
from jaxrisk.recordings._recording import RoadUser, Rows

TAGS = ("dynamicObstacle", "staticObstacle", "environmentObstacle", "obstacle")
# A rectangle is worth a notice if the shape fills less of it than this. A circle fills 0.785.
_LEAST_FILL = 0.75
_AT_ORIGIN = State(0, 0j, np.zeros((2, 2)), [], (0.0, 0.0), (0.0, 0.0), (np.nan, 0.0), 0.0)


class Obstacle(NamedTuple):
    id: int
    role: str  # dynamic, static or environment
    kind: str
    parts: list[Part]  # in its own frame, which is the map's for the environment
    track: Track


def _role(node: Element) -> str:
    if node.tag != "obstacle":
        return node.tag.removesuffix("Obstacle")
    if (role := (child(node, "role").text or "").strip()) not in ("static", "dynamic"):
        raise ValueError(f"has the role {role[:40]!r}, not static or dynamic")
    return role


def read_obstacle(
    node: Element, lanelets: Mapping[str, Element], dt: float, note: Note
) -> Obstacle:
    try:
        number = int(node.get("id", ""))
    except ValueError:
        raise ValueError("has an id that is not a whole number") from None
    role, kind = _role(node), (child(node, "type").text or "").strip()
    if kind not in {each.value for each in ObstacleType}:
        raise ValueError(f"has the type {kind[:40]!r}, which CommonRoad does not have")
    for tag, name in (
        ("occupancySet", "occupancy sets"),
        ("probabilityDistribution", "a probability distribution"),
    ):
        if node.find(tag) is not None:
            raise ValueError(f"has {name} in place of a trajectory, so no pose to score")
    for tag in ("shape", "initialState", "trajectory"):
        if len(node.findall(tag)) > 1:
            raise ValueError(f"has more than one <{tag}>")
    parts, later = (
        read_parts(child(node, "shape"), mend=role == "environment"),
        node.findall("trajectory/state"),
    )
    if role == "environment":
        if later or node.find("initialState") is not None:
            raise ValueError("has states, though it is part of the environment")
        states = [_AT_ORIGIN]
    else:
        states = [
            read_state(each, lanelets, note) for each in (child(node, "initialState"), *later)
        ]
    if role == "static":
        if any(each.position != states[0].position for each in states[1:]):
            raise ValueError("is static, but has a trajectory that moves")
        if states[0].step:
            note("a static obstacle is there at every step, though its state has a later time")
        states = states[:1]
    elif role == "dynamic" and not later:
        note("with no trajectory, it is present only at its initial step")
    return Obstacle(
        number, role, kind, parts, track_of(states, dt, note, is_static=role != "dynamic")
    )


def _box(obstacle: Obstacle, note: Note) -> Box:
    track = obstacle.track
    # The speed is along the heading, so only what stands still may be given another one.
    stands = (
        not (track.speed.any() or track.speed_std.any())
        and (track.position == track.position[0]).all()
    )
    box = smallest_box(obstacle.parts) if stands else box_along(obstacle.parts, 0.0)
    if abs(box.turn) > 1e-9 and obstacle.role != "environment":
        note(
            "it stands still, so its heading is taken along the smallest rectangle round its shape"
        )
    if box.width > max(1.2 * box.length, 1.5):
        note(
            "it moves and is wider than long, so one large circle covers it; rectangles fit it better"
        )
    if union(obstacle.parts).area < _LEAST_FILL * box.length * box.width:
        note(f"its shape fills less than {_LEAST_FILL:.0%} of the rectangle that stands in for it")
    return box


def road_user(obstacle: Obstacle, step_count: int, note: Note) -> RoadUser:
    track, box = obstacle.track, _box(obstacle, note)
    shift = box.centre * np.exp(1j * track.heading)
    if (abs(shift - box.centre) > 0.01).any():
        note(
            "its shape is off its position, and is turned about that position, not about its own centre"
        )
    # An uncertain heading swings a centre that is off the position along an arc.
    once, twice = (np.sinc(factor * HALF_WIDTH * track.heading_std / np.pi) for factor in (1, 2))
    cov = track.cov.copy()
    for axis, variance in (
        (as_xy(shift), (1 + twice) / 2 - once**2),
        (as_xy(1j * shift), (1 - twice) / 2),
    ):
        cov += np.maximum(variance, 0)[:, None, None] * axis[:, :, None] * axis[:, None, :]
    mean = np.column_stack(
        [as_xy(track.position + once * shift), track.heading + box.turn, track.speed]
    )
    rows, is_static = (
        Rows(track.steps, mean, cov, track.heading_std, track.speed_std),
        obstacle.role != "dynamic",
    )
    if is_static:
        rows = Rows(
            np.arange(step_count),
            *(np.broadcast_to(each, (step_count, *each.shape[1:])) for each in rows[1:]),
        )
    try:
        vehicle = vehicle_of(box.length, box.width, kind=obstacle.kind)
    except ValueError as error:
        raise ValueError(f"has a shape that cannot be used: {error}") from None
    heights = (
        None if np.isnan(track.height).all() else np.broadcast_to(track.height, rows.steps.shape)
    )
    return RoadUser._of_rows(
        obstacle.id, obstacle.kind, is_static, vehicle, rows, step_count, heights=heights
    )

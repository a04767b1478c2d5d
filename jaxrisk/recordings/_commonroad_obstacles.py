"""From an obstacle's XML to a road user.

commonroad-io's reader drops or refuses too much of it to be used for this.
"""

from collections.abc import Mapping
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from commonroad.scenario.obstacle import ObstacleType

from jaxrisk.recordings._commonroad_shapes import (
    NEARLY_SQUARE,
    Box,
    Part,
    as_xy,
    box_along,
    child,
    read_parts,
    smallest_box,
    union,
)
from jaxrisk.recordings._commonroad_states import HALF_WIDTH, Note, State, Uniform, read_state
from jaxrisk.recordings._commonroad_track import Track, track_of
from jaxrisk.recordings._kinds import vehicle_of
from jaxrisk.recordings._recording import RoadUser, Rows

TAGS = ("dynamicObstacle", "staticObstacle", "environmentObstacle", "obstacle")
# A rectangle is worth a notice if the shape fills less of it than this. A circle fills 0.785.
_LEAST_FILL = 0.75
# What may stand in place of a trajectory, and its name in an error.
_OTHER_PREDICTIONS = {
    "occupancySet": "occupancy sets",
    "probabilityDistribution": "a probability distribution",
}
# The state of the environment, whose shapes are in the map's frame.
_AT_ORIGIN = State(
    step=0,
    position=0j,
    cov=np.zeros((2, 2)),
    region=[],
    orientation=Uniform(0.0, 0.0),
    velocity=Uniform(0.0, 0.0),
    velocity_y=Uniform(np.nan, 0.0),
    slip=0.0,
)


class Obstacle(NamedTuple):
    id: int
    role: str  # dynamic, static or environment
    kind: str
    parts: list[Part]  # in its own frame, which is the map's for the environment
    track: Track


def _role(node: Element) -> str:
    if node.tag != "obstacle":
        return node.tag.removesuffix("Obstacle")
    role = (child(node, "role").text or "").strip()
    if role not in ("static", "dynamic"):
        raise ValueError(f"has the role {role[:40]!r}, not static or dynamic")
    return role


def _kind(node: Element) -> str:
    kind = (child(node, "type").text or "").strip()
    if kind not in {known.value for known in ObstacleType}:
        raise ValueError(f"has the type {kind[:40]!r}, which CommonRoad does not have")
    return kind


def _check_elements(node: Element) -> None:
    for tag, name in _OTHER_PREDICTIONS.items():
        if node.find(tag) is not None:
            raise ValueError(f"has {name} in place of a trajectory, so no pose to score")
    for tag in ("shape", "initialState", "trajectory"):
        if len(node.findall(tag)) > 1:
            raise ValueError(f"has more than one <{tag}>")


def _states(node: Element, role: str, lanelets: Mapping[str, Element], note: Note) -> list[State]:
    """Only a dynamic obstacle has more than one."""
    trajectory = node.findall("trajectory/state")
    if role == "environment":
        if trajectory or node.find("initialState") is not None:
            raise ValueError("has states, though it is part of the environment")
        return [_AT_ORIGIN]

    initial = read_state(child(node, "initialState"), lanelets, note)
    later = [read_state(state, lanelets, note) for state in trajectory]
    if role == "static":
        if any(state.position != initial.position for state in later):
            raise ValueError("is static, but has a trajectory that moves")
        if initial.step:
            note("a static obstacle is there at every step, though its state has a later time")
        return [initial]
    if not later:
        note("with no trajectory, it is present only at its initial step")
    return [initial, *later]


def read_obstacle(
    node: Element, lanelets: Mapping[str, Element], dt: float, note: Note
) -> Obstacle:
    try:
        number = int(node.get("id", ""))
    except ValueError:
        raise ValueError("has an id that is not a whole number") from None
    role = _role(node)
    kind = _kind(node)
    _check_elements(node)
    parts = read_parts(child(node, "shape"), mend=role == "environment")
    states = _states(node, role, lanelets, note)
    track = track_of(states, dt, note, is_static=role != "dynamic")
    return Obstacle(number, role, kind, parts, track)


def _box(obstacle: Obstacle, note: Note) -> Box:
    """The rectangle that stands in for its shape."""
    track = obstacle.track
    has_speed = track.speed.any() or track.speed_std.any()
    stands = not has_speed and (track.position == track.position[0]).all()
    # The speed is along the heading, so only what stands still may be given another one.
    box = smallest_box(obstacle.parts) if stands else box_along(obstacle.parts, 0.0)
    if abs(box.turn) > 1e-9 and obstacle.role != "environment":
        note(
            "it stands still, so its heading is taken along the smallest rectangle round its shape"
        )
    if box.width > max(NEARLY_SQUARE * box.length, 1.5):
        note(
            "it moves and is wider than long, so one large circle covers it; "
            "rectangles fit it better"
        )
    if union(obstacle.parts).area < _LEAST_FILL * box.length * box.width:
        note(f"its shape fills less than {_LEAST_FILL:.0%} of the rectangle that stands in for it")
    return box


def _rows_of_centre(track: Track, box: Box, note: Note) -> Rows:
    """The states of the box's centre, from those of the obstacle's own origin."""
    shift = box.centre * np.exp(1j * track.heading)
    if (abs(shift - box.centre) > 0.01).any():
        note(
            "its shape is off its position, and is turned about that position, "
            "not about its own centre"
        )

    # An uncertain heading swings a centre that is off the position along an arc. These are the
    # means of cos(e) and cos(2e), for the heading's uniform error e.
    mean_cos = np.sinc(HALF_WIDTH * track.heading_std / np.pi)
    mean_cos_twice = np.sinc(2 * HALF_WIDTH * track.heading_std / np.pi)
    radial = _cov_along(shift, (1 + mean_cos_twice) / 2 - mean_cos**2)
    tangential = _cov_along(1j * shift, (1 - mean_cos_twice) / 2)
    centre = as_xy(track.position + mean_cos * shift)
    return Rows(
        steps=track.steps,
        mean=np.column_stack([centre, track.heading + box.turn, track.speed]),
        position_cov=track.cov + radial + tangential,
        heading_std=track.heading_std,
        speed_std=track.speed_std,
    )


def _cov_along(vector: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """[rows, 2, 2] The covariance of a complex vector times a factor with that variance."""
    xy = as_xy(vector)
    return np.maximum(variance, 0)[:, None, None] * xy[:, :, None] * xy[:, None, :]


def _at_every_step(row: Rows, step_count: int) -> Rows:
    def repeated(field: np.ndarray) -> np.ndarray:
        return np.broadcast_to(field, (step_count, *field.shape[1:]))

    return Rows(
        steps=np.arange(step_count),
        mean=repeated(row.mean),
        position_cov=repeated(row.position_cov),
        heading_std=repeated(row.heading_std),
        speed_std=repeated(row.speed_std),
    )


def road_user(obstacle: Obstacle, step_count: int, note: Note) -> RoadUser:
    track = obstacle.track
    box = _box(obstacle, note)
    rows = _rows_of_centre(track, box, note)
    is_static = obstacle.role != "dynamic"
    if is_static:
        rows = _at_every_step(rows, step_count)
    try:
        vehicle = vehicle_of(box.length, box.width, kind=obstacle.kind)
    except ValueError as error:
        raise ValueError(f"has a shape that cannot be used: {error}") from None
    has_heights = not np.isnan(track.height).all()
    heights = np.broadcast_to(track.height, rows.steps.shape) if has_heights else None
    return RoadUser._of_rows(
        obstacle.id, obstacle.kind, is_static, vehicle, rows, step_count, heights=heights
    )

"""Giving commonroad-io's scenario the obstacles that its reader would refuse or get wrong."""

import dataclasses
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np
import shapely
from commonroad.common.util import AngleInterval
from commonroad.geometry.obstacle_shapes.obstacle_shape import ObstacleShape
from commonroad.geometry.occupancy.circle_occupancy import CircleOccupancy
from commonroad.geometry.occupancy.occupancy_group import OccupancyGroup
from commonroad.geometry.occupancy.polygon_occupancy import PolygonOccupancy
from commonroad.prediction.prediction import TrajectoryPrediction
from commonroad.scenario.obstacle import (
    DynamicObstacle,
    EnvironmentObstacle,
    ObstacleType,
    StaticObstacle,
)
from commonroad.scenario.state import CustomState, InitialState
from commonroad.scenario.trajectory import Trajectory

from jaxrisk.recordings._commonroad_obstacles import Obstacle
from jaxrisk.recordings._commonroad_shapes import Part, as_xy, number, union
from jaxrisk.recordings._commonroad_states import HALF_WIDTH, Track

_PLACEHOLDER = (
    "<a><role>static</role><type>unknown</type><shape><circle><radius>1</radius></circle></shape><initialState>"
    "<position><point><x>0</x><y>0</y></point></position><orientation><exact>0</exact></orientation>"
    "<time><exact>0</exact></time></initialState></a>"
)


def _occupancy(parts: Sequence[Part]) -> Any:
    each = tuple(
        CircleOccupancy(radius=part.radius, circle_center=shapely.Point(as_xy(part.points[0])))
        if part.radius
        else PolygonOccupancy(polygon=shapely.Polygon(as_xy(part.points)))
        for part in parts
    )
    return each[0] if len(each) == 1 else OccupancyGroup(each)


@dataclasses.dataclass(frozen=True, eq=False)
class _Outline(ObstacleShape):
    """Any shape that the format allows: off its origin, turned, or of several parts."""

    parts: tuple[Part, ...]

    __eq__, __hash__ = object.__eq__, object.__hash__

    def compute_occupancy_for_state(self, state: Any) -> Any:
        return _occupancy(
            [part.placed(complex(*state.position), state.orientation) for part in self.parts]
        )

    def compute_occupancy_for_state_set(self, state: Any) -> Any:
        """The convex hull of every place where the body may be."""
        turn = state.orientation
        turns = (
            np.linspace(turn.start, turn.end, 65)
            if state.is_uncertain_orientation
            else np.array([turn])
        )
        body = shapely.get_coordinates(union(self.parts).convex_hull) @ [1, 1j]
        swept = shapely.multipoints(as_xy(np.outer(np.exp(1j * turns), body).ravel())).convex_hull
        places = (
            shapely.get_coordinates(state.position.polygon)
            if state.is_uncertain_position
            else [state.position]
        )
        points = shapely.get_coordinates(swept)[:, None] + places
        return PolygonOccupancy(polygon=shapely.multipoints(points.reshape(-1, 2)).convex_hull)


def is_plain(node: ElementTree.Element, obstacle: Obstacle, version: str) -> bool:
    """Whether commonroad-io's reader is known to get an obstacle right."""
    shapes, track, states = (
        node.findall("shape/*"),
        obstacle.track,
        node.findall("trajectory/state"),
    )
    if (
        (node.tag == "obstacle") != (version == "2018b")
        or len(shapes) != 1
        or node.findtext("type") != obstacle.kind
    ):
        return False
    (shape,) = shapes
    if shape.tag not in ("rectangle", "circle", "polygon", "truckShape"):
        return False
    if obstacle.role == "environment":
        return shape.tag != "truckShape" and not number(shape, "originXShift", 0.0)
    shift = number(shape, "originXShift", 0.0)
    is_uncertain = track.heading_std.any() or any(track.regions)
    intervals = node.findall(".//orientation[intervalStart]")
    return not (
        any(number(shape, field, 0.0) for field in ("center/x", "center/y", "orientation"))
        or abs(shift) > np.ptp(obstacle.parts[0].points.real) / 2
        or (is_uncertain and (shape.tag != "rectangle" or shift))
        or any(each.tag not in ("point", "rectangle") for each in node.iterfind(".//position/*"))
        or any(len(region) > 1 for region in track.regions)
        or any(
            not 0 <= number(each, "intervalEnd") - number(each, "intervalStart") < np.pi
            for each in intervals
        )
        or any(
            not (each.findtext("exact") or "").strip().isdigit()
            for each in node.iterfind(".//time")
        )
        or any(node.find(f".//{tag}") is not None for tag in ("z", "velocityY"))
        or len({frozenset(field.tag for field in state) for state in states}) > 1
        or (node.find("trajectory") is not None and not states)
        or node.findtext("role", obstacle.role) != obstacle.role
    )


def hold_place(node: ElementTree.Element, version: str) -> None:
    """Leave the reader something harmless under the obstacle's id, or it would give that id to a lane's bound."""
    node.tag = "obstacle" if version == "2018b" else "staticObstacle"
    node[:] = ElementTree.fromstring(_PLACEHOLDER)


def _fields(track: Track, row: int) -> dict[str, Any]:
    region, heading = track.regions[row], float(np.angle(np.exp(1j * track.heading[row])))
    half = min(HALF_WIDTH * float(track.heading_std[row]), np.pi - 1e-9)
    return {
        "time_step": int(track.steps[row]),
        "position": PolygonOccupancy(polygon=union(region).convex_hull)
        if region
        else as_xy(track.position[row]),
        "orientation": AngleInterval(heading - half, heading + half) if half else heading,
        "velocity": float(track.speed[row]),
    }


def put_back(scenario: Any, obstacle: Obstacle) -> None:
    """Replace what `hold_place` left."""
    scenario.remove_obstacle(scenario.obstacle_by_id(obstacle.id))
    name, track, shape = (
        (obstacle.id, ObstacleType(obstacle.kind)),
        obstacle.track,
        _Outline(tuple(obstacle.parts)),
    )
    if obstacle.role == "environment":
        scenario.add_objects(EnvironmentObstacle(*name, _occupancy(obstacle.parts)))
    elif obstacle.role == "static":
        scenario.add_objects(StaticObstacle(*name, shape, InitialState(**_fields(track, 0))))
    else:
        later = [CustomState(**_fields(track, row)) for row in range(1, len(track.steps))]
        prediction = (
            TrajectoryPrediction(Trajectory(later[0].time_step, later), shape) if later else None
        )
        scenario.add_objects(
            DynamicObstacle(*name, shape, InitialState(**_fields(track, 0)), prediction)
        )

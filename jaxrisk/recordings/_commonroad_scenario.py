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
from jaxrisk.recordings._commonroad_states import HALF_WIDTH
from jaxrisk.recordings._commonroad_track import Track

_PLACEHOLDER = (
    "<a><role>static</role><type>unknown</type>"
    "<shape><circle><radius>1</radius></circle></shape>"
    "<initialState><position><point><x>0</x><y>0</y></point></position>"
    "<orientation><exact>0</exact></orientation>"
    "<time><exact>0</exact></time></initialState></a>"
)
# A body is swept through an interval of headings at so many of them.
_SWEPT_HEADINGS = 65


def _part_occupancy(part: Part) -> Any:
    if part.radius:
        centre = shapely.Point(as_xy(part.points[0]))
        return CircleOccupancy(radius=part.radius, circle_center=centre)
    return PolygonOccupancy(polygon=shapely.Polygon(as_xy(part.points)))


def _occupancy(parts: Sequence[Part]) -> Any:
    occupancies = tuple(_part_occupancy(part) for part in parts)
    return occupancies[0] if len(occupancies) == 1 else OccupancyGroup(occupancies)


@dataclasses.dataclass(frozen=True, eq=False)
class _Outline(ObstacleShape):
    """Any shape that the format allows: off its origin, turned, or of several parts."""

    parts: tuple[Part, ...]

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def compute_occupancy_for_state(self, state: Any) -> Any:
        position = complex(*state.position)
        return _occupancy([part.placed(position, state.orientation) for part in self.parts])

    def compute_occupancy_for_state_set(self, state: Any) -> Any:
        """The convex hull of every place where the body may be."""
        if state.is_uncertain_orientation:
            headings = np.linspace(state.orientation.start, state.orientation.end, _SWEPT_HEADINGS)
        else:
            headings = np.array([state.orientation])
        if state.is_uncertain_position:
            positions = shapely.get_coordinates(state.position.polygon)
        else:
            positions = np.array([state.position])

        corners = shapely.get_coordinates(union(self.parts).convex_hull) @ [1, 1j]
        turned = np.outer(np.exp(1j * headings), corners).ravel()
        swept = shapely.multipoints(as_xy(turned)).convex_hull
        points = shapely.get_coordinates(swept)[:, None] + positions
        return PolygonOccupancy(polygon=shapely.multipoints(points.reshape(-1, 2)).convex_hull)


def is_plain(node: ElementTree.Element, obstacle: Obstacle, version: str) -> bool:
    """Whether commonroad-io's reader is known to get an obstacle right."""
    tag_suits_version = (node.tag == "obstacle") == (version == "2018b")
    shapes = node.findall("shape/*")
    if not tag_suits_version or len(shapes) != 1 or node.findtext("type") != obstacle.kind:
        return False
    (shape,) = shapes
    if shape.tag not in ("rectangle", "circle", "polygon", "truckShape"):
        return False
    if obstacle.role == "environment":
        return shape.tag != "truckShape" and not number(shape, "originXShift", 0.0)
    return (
        _has_plain_shape(shape, obstacle)
        and _has_plain_poses(node, obstacle.track)
        and _has_plain_fields(node)
        and node.findtext("role", obstacle.role) == obstacle.role
    )


def _has_plain_shape(shape: ElementTree.Element, obstacle: Obstacle) -> bool:
    """It lies about its origin. Where the pose is uncertain, it is a centred rectangle."""
    shift = number(shape, "originXShift", 0.0)
    if any(number(shape, field, 0.0) for field in ("center/x", "center/y", "orientation")):
        return False
    length = np.ptp(obstacle.parts[0].points.real)
    if abs(shift) > length / 2:
        return False
    is_uncertain = obstacle.track.heading_std.any() or any(obstacle.track.regions)
    return not is_uncertain or (shape.tag == "rectangle" and not shift)


def _has_plain_poses(node: ElementTree.Element, track: Track) -> bool:
    """Each position is a point or one rectangle, and each heading spans less than a half turn."""
    if any(place.tag not in ("point", "rectangle") for place in node.iterfind(".//position/*")):
        return False
    if any(len(region) > 1 for region in track.regions):
        return False
    return all(
        0 <= number(interval, "intervalEnd") - number(interval, "intervalStart") < np.pi
        for interval in node.iterfind(".//orientation[intervalStart]")
    )


def _has_plain_fields(node: ElementTree.Element) -> bool:
    """Times are digits, there is no z or velocityY, and a trajectory's states are all alike."""
    times = [time.findtext("exact") or "" for time in node.iterfind(".//time")]
    if not all(time.strip().isdigit() for time in times):
        return False
    if node.find(".//z") is not None or node.find(".//velocityY") is not None:
        return False
    if node.find("trajectory") is None:
        return True
    states = node.findall("trajectory/state")
    sets_of_fields = {frozenset(field.tag for field in state) for state in states}
    return len(sets_of_fields) == 1


def hold_place(node: ElementTree.Element, version: str) -> None:
    """Leave the reader something harmless under the obstacle's id.

    Otherwise it would give that id to a lane's bound.
    """
    node.tag = "obstacle" if version == "2018b" else "staticObstacle"
    node[:] = ElementTree.fromstring(_PLACEHOLDER)


def _state_fields(track: Track, row: int) -> dict[str, Any]:
    region = track.regions[row]
    if region:
        position = PolygonOccupancy(polygon=union(region).convex_hull)
    else:
        position = as_xy(track.position[row])
    heading = float(np.angle(np.exp(1j * track.heading[row])))
    half = min(HALF_WIDTH * float(track.heading_std[row]), np.pi - 1e-9)
    return {
        "time_step": int(track.steps[row]),
        "position": position,
        "orientation": AngleInterval(heading - half, heading + half) if half else heading,
        "velocity": float(track.speed[row]),
    }


def _prediction(track: Track, shape: _Outline) -> Any:
    later = [CustomState(**_state_fields(track, row)) for row in range(1, len(track.steps))]
    if not later:
        return None
    return TrajectoryPrediction(Trajectory(later[0].time_step, later), shape)


def _for_scenario(obstacle: Obstacle) -> Any:
    """The obstacle as commonroad-io's own object."""
    kind = ObstacleType(obstacle.kind)
    if obstacle.role == "environment":
        return EnvironmentObstacle(obstacle.id, kind, _occupancy(obstacle.parts))
    shape = _Outline(tuple(obstacle.parts))
    initial = InitialState(**_state_fields(obstacle.track, 0))
    if obstacle.role == "static":
        return StaticObstacle(obstacle.id, kind, shape, initial)
    return DynamicObstacle(obstacle.id, kind, shape, initial, _prediction(obstacle.track, shape))


def put_back(scenario: Any, obstacle: Obstacle) -> None:
    """Replace what `hold_place` left."""
    scenario.remove_obstacle(scenario.obstacle_by_id(obstacle.id))
    scenario.add_objects(_for_scenario(obstacle))

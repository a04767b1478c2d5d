"""Small rectangles in place of a wall or a bent shape, whose circles would block a free road."""

from typing import Any, NamedTuple

import numpy as np
import shapely

from jaxrisk import Vehicle
from jaxrisk.commonroad import RoadUser
from planners._mpc.problem.dynamics import HEADING, POSITION
from planners.commonroad._shapes import outline

# In metres. A standing obstacle is cut up if its circles claim road further than this from it.
_SLACK = 0.75
# Those round one of up to a car's length claim a little more at its ends, and block nothing.
_CAR_LENGTH = 7.0
_CAR_SLACK = 1.5
# In metres: a piece's greatest length and width.
_LARGEST_PIECE = np.array([4.0, 2.0])
# In m². Less is a sliver that the cutting left.
_LEAST_AREA = 1e-6
# In metres: how near the road and the path a piece must be to matter.
_BESIDE_ROAD = 1.0
_BESIDE_PATH = 15.0


class Piece(NamedTuple):
    vehicle: Vehicle
    pose: np.ndarray


def _axes(user: RoadUser) -> np.ndarray:
    """[along or across, 2] Unit vectors of a standing obstacle."""
    heading = user.mean[0, HEADING]
    return np.array([[np.cos(heading), np.sin(heading)], [-np.sin(heading), np.cos(heading)]])


def _circles_block_road(user: RoadUser, shape: Any, road: Any) -> bool:
    length = float(user.vehicle.length)
    width = float(user.vehicle.width)
    count = user.vehicle.circles
    along, _ = _axes(user)
    offsets = (np.arange(count) + 0.5 - count / 2) * length / count
    centres = np.outer(offsets, along) + user.mean[0, POSITION]
    radius = np.hypot(length / count, width) / 2
    cover = shapely.multipoints(centres).buffer(radius)
    slack = _CAR_SLACK if length <= _CAR_LENGTH else _SLACK
    return cover.difference(shape.buffer(slack)).intersects(road)


def _cut_by_grid(shape: Any) -> list[Any]:
    """The parts of a shape in the cells of a grid, which are no larger than a piece."""
    low, high = np.reshape(shape.bounds, (2, 2))
    columns, rows = np.maximum(np.ceil((high - low) / _LARGEST_PIECE), 1).astype(int)
    x = np.linspace(low[0], high[0], columns + 1)
    y = np.linspace(low[1], high[1], rows + 1)
    cells = shapely.box(x[:-1, None], y[:-1], x[1:, None], y[1:]).ravel()
    shapely.prepare(shape)
    touched_cells = cells[shapely.intersects(shape, cells)]
    parts = shapely.get_parts(shapely.intersection(shape, touched_cells))
    return [part for part in parts if part.area > _LEAST_AREA]


def _piece(corners: np.ndarray, mass: Any) -> Piece:
    """From a rectangle's corners [4, 2], in their order round it."""
    two_sides = np.diff(corners[:3] @ [1, 1j])
    short_side, long_side = sorted(two_sides, key=abs)
    vehicle = Vehicle(abs(long_side), abs(short_side), mass, circles=3)
    return Piece(vehicle, np.array([*corners.mean(0), np.angle(long_side)]))


def pieces_of(user: RoadUser, scenario: Any, road: Any, route: Any) -> list[Piece] | None:
    """The pieces near the road and the line `route`, or None if the obstacle can stay whole."""
    if not user.is_static or user.position_cov[0].any() or user.heading_std[0]:
        return None
    shape = outline(scenario.obstacle_by_id(user.id).occupancy_at_time(0))
    if not _circles_block_road(user, shape, road):
        return None
    near = shape.intersection(road.buffer(_BESIDE_ROAD)).intersection(route.buffer(_BESIDE_PATH))
    if near.is_empty:
        return []

    # It is cut in its own frame, so that the pieces of a wall lie along it.
    centre = user.mean[0, POSITION]
    axes = _axes(user)
    local = shapely.transform(near, lambda points: (points - centre) @ axes.T)
    pieces = []
    for part in _cut_by_grid(local):
        local_corners = shapely.get_coordinates(shapely.oriented_envelope(part))[:4]
        pieces.append(_piece(local_corners @ axes + centre, user.vehicle.mass))
    return pieces

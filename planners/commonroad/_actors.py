"""A scenario's obstacles as the actors of a scene."""

from typing import Any

import numpy as np
import shapely

from jaxrisk import Vehicle
from jaxrisk.commonroad import RoadUser
from planners._mpc.dynamics import MOTION, POSE
from planners._simulation.actors import (
    STANDING_STD,
    Actor,
    StatedUncertainty,
    extrapolated,
    foreseen,
    from_its_past,
    standing,
)
from planners.commonroad._shapes import outline

# A car this close to the ego's start, in metres, radians and m/s, is a recording of the ego itself.
_SAME_PLACE, _SAME_HEADING, _SAME_SPEED = 1.0, 0.3, 2.0
# A standing obstacle is cut into pieces if its circles claim road further than this from its shape, in metres. Those
# round one of a car's length claim a little more at its ends, and block nothing.
_SLACK, _CAR_SLACK, _CAR_LENGTH = 0.75, 1.5, 7.0
# The pieces' greatest length and width, and how near the road and the path they must be to matter, in metres.
_PIECE, _BESIDE_ROAD, _BESIDE_PATH = np.array([4.0, 2.0]), 1.0, 15.0
_KINDS = {"pedestrian": "pedestrian", "bicycle": "cyclist"}


def actor_of(
    user: RoadUser,
    first: int,
    steps: int,
    origin: np.ndarray,
    dt: float,
    forecast: str,
    uncertainty: float,
) -> Actor:
    mean = user.mean - [*origin, 0, 0]
    stated = StatedUncertainty(user.position_cov, user.heading_std, user.speed_std)
    if user.is_static:
        return standing(
            user.vehicle, mean[0, POSE], steps, uncertainty * STANDING_STD, stated.at(0)
        )

    def from_first_step(values: np.ndarray) -> np.ndarray:
        """Padded with NaN, since a recording may end before the drive does."""
        return np.concatenate([values[first:], np.full((steps + 1, *values.shape[1:]), np.nan)])

    track, stated = from_first_step(mean), StatedUncertainty(*map(from_first_step, stated))
    if forecast == "recorded":
        return foreseen(user.vehicle, track, dt, uncertainty, stated)
    if forecast == "kinematic":
        before = np.concatenate([mean, np.full((first, 4), np.nan)])[:first]
        return from_its_past(
            user.vehicle, _KINDS.get(user.kind, "vehicle"), track, before, dt, uncertainty, stated
        )
    return extrapolated(user.vehicle, track, uncertainty, stated)


def pieces_of(
    user: RoadUser, scenario: Any, road: Any, route: Any
) -> list[tuple[Vehicle, np.ndarray]] | None:
    """Small rectangles and their poses, in place of a wall or a bent shape whose circles would block a free road."""
    if not user.is_static or user.position_cov[0].any() or user.heading_std[0]:
        return None
    occupancy = scenario.obstacle_by_id(user.id).occupancy_at_time(0)
    shape = outline(occupancy)
    (x, y, heading), length, width = (
        user.mean[0, POSE],
        float(user.vehicle.length),
        float(user.vehicle.width),
    )
    axes = np.array([[np.cos(heading), np.sin(heading)], [-np.sin(heading), np.cos(heading)]])
    count = user.vehicle.circles
    centres = np.outer((np.arange(count) + 0.5 - count / 2) * length / count, axes[0]) + np.array(
        [x, y]
    )
    cover = shapely.multipoints(centres).buffer(np.hypot(length / count, width) / 2)
    if not cover.difference(
        shape.buffer(_CAR_SLACK if length <= _CAR_LENGTH else _SLACK)
    ).intersects(road):
        return None

    near = shape.intersection(road.buffer(_BESIDE_ROAD)).intersection(route.buffer(_BESIDE_PATH))
    if near.is_empty:
        return []
    near = shapely.transform(near, lambda points: (points - [x, y]) @ axes.T)
    low, high = np.reshape(near.bounds, (2, 2))
    along, across = map(
        np.linspace, low, high, np.maximum(np.ceil((high - low) / _PIECE), 1).astype(int) + 1
    )
    cells = shapely.box(along[:-1, None], across[:-1], along[1:, None], across[1:]).ravel()
    shapely.prepare(near)
    pieces = []
    for part in shapely.get_parts(
        shapely.intersection(near, cells[shapely.intersects(near, cells)])
    ):
        if part.area > 1e-6:
            corners = shapely.get_coordinates(shapely.oriented_envelope(part))[:4] @ axes + [x, y]
            short, long = sorted(np.diff(corners[:3] @ [1, 1j]), key=abs)
            vehicle = Vehicle(abs(long), abs(short), user.vehicle.mass, circles=3)
            pieces.append((vehicle, np.array([*corners.mean(0), np.angle(long)])))
    return pieces


def is_the_ego(user: RoadUser, step: int, start: np.ndarray) -> bool:
    if user.is_static or user.kind != "car" or step >= len(user.mean):
        return False
    x, y, heading, speed = user.mean[step] - start[MOTION]
    return bool(
        np.hypot(x, y) < _SAME_PLACE
        and np.cos(heading) > np.cos(_SAME_HEADING)
        and abs(speed) < _SAME_SPEED
    )

"""A scenario's obstacles as the actors of a scene."""

from typing import NamedTuple

import numpy as np

from jaxrisk.commonroad import RoadUser
from planners._mpc.problem.dynamics import MOTION, POSE
from planners._simulation.actors import (
    STANDING_STD,
    Actor,
    StatedUncertainty,
    extrapolated,
    foreseen,
    from_its_past,
    standing,
)
from planners.commonroad._pieces import Piece

# A car this close to the ego's start is a recording of the ego itself.
_SAME_PLACE = 1.0  # metres
_SAME_HEADING = 0.3  # radians
_SAME_SPEED = 2.0  # m/s
# The forecaster's names for CommonRoad's types. All others are vehicles.
_KINDS = {"pedestrian": "pedestrian", "bicycle": "cyclist"}


class ActorMaker(NamedTuple):
    """How one scenario's obstacles become actors."""

    first_step: int  # of the scenario, at which the scene begins
    steps: int
    origin: np.ndarray
    dt: float
    forecast: str
    uncertainty: float

    def actor_of(self, user: RoadUser) -> Actor:
        vehicle = user.vehicle
        kind = _KINDS.get(user.kind, "vehicle")
        mean = user.mean - [*self.origin, 0, 0]
        stated = StatedUncertainty(user.position_cov, user.heading_std, user.speed_std)
        if user.is_static:
            std = self.uncertainty * STANDING_STD
            return standing(vehicle, mean[0, POSE], self.steps, std, stated.at(0), kind=kind)

        track = self._from_first_step(mean)
        stated = StatedUncertainty(*(self._from_first_step(field) for field in stated))
        if self.forecast == "recorded":
            return foreseen(vehicle, track, self.dt, self.uncertainty, stated, kind=kind)
        if self.forecast == "kinematic":
            before = _padded(mean, self.first_step)[: self.first_step]
            return from_its_past(vehicle, kind, track, before, self.dt, self.uncertainty, stated)
        return extrapolated(vehicle, track, self.uncertainty, stated, kind=kind)

    def actor_of_piece(self, piece: Piece) -> Actor:
        pose = piece.pose - [*self.origin, 0]
        return standing(piece.vehicle, pose, self.steps, self.uncertainty * STANDING_STD)

    def _from_first_step(self, values: np.ndarray) -> np.ndarray:
        return _padded(values[self.first_step :], self.steps + 1)


def _padded(values: np.ndarray, rows: int) -> np.ndarray:
    """With so many more rows of NaN, since a recording may end before the drive does."""
    return np.concatenate([values, np.full((rows, *values.shape[1:]), np.nan)])


def is_the_ego(user: RoadUser, step: int, start: np.ndarray) -> bool:
    if user.is_static or user.kind != "car" or step >= len(user.mean):
        return False
    dx, dy, turn, speed_difference = user.mean[step] - start[MOTION]
    return bool(
        np.hypot(dx, dy) < _SAME_PLACE
        and np.cos(turn) > np.cos(_SAME_HEADING)
        and abs(speed_difference) < _SAME_SPEED
    )

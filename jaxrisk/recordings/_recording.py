"""Recorded traffic, whatever file it came from."""

import dataclasses
from typing import Any

import numpy as np

from jaxrisk._states.vehicle import Vehicle


@dataclasses.dataclass(frozen=True, eq=False)
class RoadUser:
    """One obstacle. The arrays are float64, have a row for each time step, and hold NaN where it is absent.

    The uncertainty is only what the file states: a region or an interval counts as uniform.
    """

    id: int
    kind: str
    is_static: bool
    vehicle: Vehicle  # the smallest rectangle round its shape, with 1, 3 or 6 circles
    mean: np.ndarray  # [steps, 4] x, y, heading and speed of that rectangle's centre
    position_cov: np.ndarray  # [steps, 2, 2]
    heading_std: np.ndarray
    speed_std: np.ndarray

    @property
    def valid(self) -> np.ndarray:
        return ~np.isnan(self.mean[:, 0])

    def __repr__(self) -> str:
        return f"RoadUser(id={self.id}, kind={self.kind!r}, vehicle={self.vehicle!r}, steps={self.valid.sum()})"


@dataclasses.dataclass(frozen=True, eq=False)
class Recording:
    """A scenario's traffic as arrays, beside commonroad-io's own objects."""

    name: str
    dt: float
    road_users: tuple[RoadUser, ...]
    scenario: Any = dataclasses.field(repr=False)
    planning_problems: Any = dataclasses.field(repr=False)

    def __repr__(self) -> str:
        return f"Recording(name={self.name!r}, dt={self.dt}, road_users=<{len(self.road_users)}>)"

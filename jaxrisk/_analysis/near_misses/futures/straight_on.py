"""The future in which each road user keeps its velocity."""

from collections.abc import Sequence

import numpy as np

from jaxrisk._analysis.near_misses.futures.base import Modes
from jaxrisk._analysis.near_misses.reach import Spread
from jaxrisk._analysis.near_misses.rectangles import complex_position
from jaxrisk._analysis.near_misses.traffic import ACROSS, ALONG, Traffic
from jaxrisk._states.base import HEADING, SPEED
from jaxrisk._states.forecast import constant_velocity_forecast
from jaxrisk._states.object import ObjectState

# In m/s², along and across the heading.
_ACCELERATION_STD = (0.5, 0.1)
# In rad/s.
_YAW_RATE_STD = 0.02


class StraightOn:
    """Its modes hold only the present states, and `states` carries those on."""

    rows_at_a_time = 20_000

    def __init__(self, times: np.ndarray, std: Sequence[float]) -> None:
        self.times = times
        self.std = std

    def modes(self, rows: Traffic) -> Modes:
        return Modes.one_for_each_row(self._spread(rows), rows.mean, rows.cov(self.std))

    def states(self, mean: np.ndarray, cov: np.ndarray) -> ObjectState:
        now = ObjectState.from_cov(mean, cov)
        return constant_velocity_forecast(
            now, self.times, acceleration_std=_ACCELERATION_STD, yaw_rate_std=_YAW_RATE_STD
        )

    def _spread(self, rows: Traffic) -> Spread:
        """[2, rows] Now and at the horizon. The gap is concave in time, so its ends bound it."""
        time = self.times[[0, -1], None]
        heading = np.exp(1j * rows.mean[:, HEADING])
        speed = rows.mean[:, SPEED]
        position = complex_position(rows.mean) + speed * heading * time

        stated_variance = np.trace(rows.position_cov, axis1=1, axis2=2)

        def variance_at_known_velocity(axis: int) -> np.ndarray:
            by_acceleration = _ACCELERATION_STD[axis] * time**2 / 2
            return by_acceleration**2 + stated_variance + self.std[axis] ** 2

        turn = np.minimum(rows.heading_std, 1)
        by_speed = (rows.speed_std * time) ** 2
        by_heading = (speed**2 + rows.speed_std**2) * (turn * time) ** 2
        # An unsure heading also shortens the mean's way, by less than this.
        shortening = abs(speed) * time * turn**2
        along = np.sqrt(by_speed + variance_at_known_velocity(ALONG)) + shortening
        across = np.sqrt(by_heading + variance_at_known_velocity(ACROSS))
        heading_std = np.hypot(turn, _YAW_RATE_STD * time[-1])
        return Spread(*np.broadcast_arrays(position, heading, along, across, heading_std))

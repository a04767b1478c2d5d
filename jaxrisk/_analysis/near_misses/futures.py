"""The three answers to where a road user goes from a frame on: along its path, straight on, or by a forecaster."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxrisk._analysis.near_misses.paths import Paths
from jaxrisk._analysis.near_misses.reach import Spread
from jaxrisk._analysis.near_misses.rectangles import Boxes, overlap
from jaxrisk._analysis.near_misses.traffic import Traffic, along_and_across
from jaxrisk._forecasting.forecaster import KinematicForecaster
from jaxrisk._forecasting.windows import kind_place, past_offsets, past_step
from jaxrisk._states.base import HEADING, POSITION, SPEED
from jaxrisk._states.forecast import constant_velocity_forecast
from jaxrisk._states.object import ObjectState
from jaxrisk.recordings import Recording

# Straight on: along and across the heading, in m/s², and in rad/s.
_ACCELERATION_STD, _YAW_RATE_STD = (0.5, 0.1), 0.02
# Along a path, in seconds: how long speeding up lasts, and how long braking does unless it ends in a calm stop.
_SPEEDING_UP, _BRAKING = 0.5, 1.0
# In m/s² and m/s: the stds of the acceleration and of a drift off the path. Both are halved at the third, a speed.
_PATH_ACCELERATION_STD, _DRIFT_STD, _CRAWL = 0.7, 0.05, 1.0
# In m/s². More is a tracker's fault, or a crash.
_HARDEST = 10.0
# In radians. Beyond this, a path is a bend.
_BEND, _POINTS_OF_A_CORRIDOR = 0.1, 24
_ROWS_TO_FORECAST = 512


class Modes(NamedTuple):
    """[forecasts, ...] One or more for each row."""

    row: np.ndarray
    weight: np.ndarray
    spread: Spread
    mean: np.ndarray  # [forecasts, ..., 4] as the future's own `states` takes them
    cov: np.ndarray


class Future(Protocol):
    rows_at_a_time: int

    def modes(self, rows: Traffic) -> Modes: ...

    def states(self, mean: np.ndarray, cov: np.ndarray) -> ObjectState:
        """[forecasts, times]"""


def _spread_of(mean: np.ndarray, cov: np.ndarray) -> Spread:
    """From [forecasts, times, ...]."""
    heading = np.exp(1j * mean[..., HEADING])
    xx, xy, yy = cov[..., 0, 0], cov[..., 0, 1], cov[..., 1, 1]
    # The difference of the variances along and across, and their covariance, as one complex number.
    turned = ((xx - yy) / 2 + 1j * xy) / heading**2
    along, across = (
        np.sqrt(abs((xx + yy) / 2 + side * turned.real) + abs(turned.imag)) for side in (1, -1)
    )
    fields = (
        mean[..., POSITION] @ np.array([1, 1j]),
        heading,
        along,
        across,
        np.sqrt(cov[..., HEADING, HEADING]),
    )
    return Spread(*(field.T for field in fields))


class StraightOn:
    rows_at_a_time = 20_000

    def __init__(self, times: np.ndarray, std: Sequence[float]) -> None:
        self.times, self.std = times, std

    def modes(self, rows: Traffic) -> Modes:
        """The gap is concave in time, so its two ends bound it."""
        time, heading, speed = (
            self.times[[0, -1], None],
            np.exp(1j * rows.mean[:, HEADING]),
            rows.mean[:, SPEED],
        )
        own, turn = np.trace(rows.position_cov, axis1=1, axis2=2), np.minimum(rows.heading_std, 1)
        pushed = [
            (each * time**2 / 2) ** 2 + own + std**2
            for each, std in zip(_ACCELERATION_STD, self.std, strict=False)
        ]
        # An unsure heading also shortens the mean's way, by less than this.
        along = np.sqrt((rows.speed_std * time) ** 2 + pushed[0]) + abs(speed) * time * turn**2
        across = np.sqrt((speed**2 + rows.speed_std**2) * (turn * time) ** 2 + pushed[1])
        position = rows.mean[:, POSITION] @ np.array([1, 1j]) + speed * heading * time
        spread = Spread(
            *np.broadcast_arrays(
                position, heading, along, across, np.hypot(turn, _YAW_RATE_STD * time[1])
            )
        )
        return Modes(
            np.arange(len(speed)), np.ones(len(speed)), spread, rows.mean, rows.cov(self.std)
        )

    def states(self, mean: np.ndarray, cov: np.ndarray) -> ObjectState:
        now = ObjectState.from_cov(mean, cov)
        return constant_velocity_forecast(
            now, self.times, acceleration_std=_ACCELERATION_STD, yaw_rate_std=_YAW_RATE_STD
        )


class AlongPaths:
    """Errors of the speed and of the acceleration persist, and move a road user along its path."""

    rows_at_a_time = 20_000
    states = staticmethod(ObjectState.from_cov)

    def __init__(self, times: np.ndarray, std: Sequence[float], paths: Paths) -> None:
        self.times, self.std, self.paths = times.astype(float), std, paths

    def modes(self, rows: Traffic) -> Modes:
        gear, time = self.paths.gear[rows.place, None], self.times
        speed = np.maximum(gear * rows.mean[:, SPEED, None], 0)
        acceleration = self.paths.acceleration[rows.place, None].clip(-_HARDEST, _HARDEST)
        lasts = np.where(
            self.paths.stops_calmly[rows.place, None],
            np.inf,
            np.where(acceleration < 0, _BRAKING, _SPEEDING_UP),
        )
        to_rest = speed / np.maximum(-acceleration, 1e-9)
        moving = np.minimum(time, np.where((acceleration < 0) & (to_rest < lasts), to_rest, np.inf))
        changing = np.minimum(moving, lasts)
        speeds = speed + acceleration * changing
        travel = speed * moving + acceleration * changing * (moving - changing / 2)
        poses = self.paths.ahead(rows.place, rows.mean, travel)

        # A Gaussian error would move one that stands backwards too, into the queue behind it.
        share = (fastest := speeds.max(1, keepdims=True)) / (fastest + _CRAWL)
        by_speed, by_acceleration = (
            rows.speed_std[:, None] * np.sqrt(share),
            _PATH_ACCELERATION_STD * share,
        )
        along = self.std[0] ** 2 + (by_speed * moving) ** 2 + (by_acceleration * moving**2 / 2) ** 2
        astray = np.minimum(rows.heading_std, 1)[:, None] * poses.beyond
        across = self.std[1] ** 2 + (_DRIFT_STD * share * time) ** 2 + astray**2
        cov = np.zeros((*along.shape, 4, 4))
        cov[..., POSITION, POSITION] = rows.position_cov[:, None] + along_and_across(
            along, across, poses.heading
        )
        cov[..., HEADING, HEADING] = rows.heading_std[:, None] ** 2
        goes_on = moving == time
        cov[..., SPEED, SPEED] = (
            rows.speed_std[:, None] ** 2 + (by_acceleration * time) ** 2
        ) * goes_on + 1e-4
        with_speed = (by_speed**2 * moving + by_acceleration**2 * time * moving**2 / 2) * goes_on
        ahead = np.stack([np.cos(poses.heading), np.sin(poses.heading)], -1)
        cov[..., POSITION, SPEED] = cov[..., SPEED, POSITION] = with_speed[..., None] * ahead
        mean = np.stack(
            [poses.position.real, poses.position.imag, poses.heading, gear * speeds], -1
        )
        return Modes(np.arange(len(mean)), np.ones(len(mean)), _spread_of(mean, cov), mean, cov)

    def never_meet(
        self, rows: Traffic, modes: Modes, pairs: np.ndarray, outlines: np.ndarray, reach: float
    ) -> np.ndarray:
        """Whether the corridors of two rows [2, pairs] in a bend stay apart, however far each gets along its own.

        An error along a path is scored along its tangent, which in a bend would reach into the next lane.
        """
        spread, found = modes.spread, np.zeros(pairs.shape[1], bool)
        bends = np.flatnonzero((np.ptp(modes.mean[..., HEADING], axis=1) > _BEND)[pairs].any(0))
        way = 1.05 * abs(np.diff(spread.position, axis=0)).sum(0) + reach * spread.along.max(0)
        swing = np.hypot(*outlines.T) / 2 * np.minimum(reach * spread.heading_std.max(0), 1)
        room = np.hypot(swing, reach * spread.across.max(0))
        for part in np.split(bends, range(500, len(bends), 500)):
            corridors = []
            for side in pairs[:, part]:
                poses = self.paths.ahead(
                    rows.place[side],
                    rows.mean[side],
                    way[side, None] * np.linspace(0, 1, _POINTS_OF_A_CORRIDOR),
                )
                # Independent errors add in squares.
                own = room[side] ** 2 / np.hypot(*room[pairs[:, part]]).clip(1e-9)
                half = (
                    (outlines[side, 0] + way[side] / _POINTS_OF_A_CORRIDOR) / 2,
                    outlines[side, 1] / 2 + own,
                )
                corridors.append(
                    (poses.position, np.exp(1j * poses.heading), *(each[:, None] for each in half))
                )
            one, other = (
                Boxes(*(each[..., None] for each in corridors[0])),
                Boxes(*(each[:, None] for each in corridors[1])),
            )
            found[part] = ~overlap(one, other).any((1, 2))
        return found


class FromThePast:
    """The forecaster finds the errors of heading and speed in the track itself, so only the position's are added."""

    rows_at_a_time = 2_000
    states = staticmethod(ObjectState.from_cov)

    def __init__(
        self,
        times: np.ndarray,
        std: Sequence[float],
        recording: Recording,
        forecaster: KinematicForecaster,
    ) -> None:
        self.times, self.std, self.recording, self.forecaster = times, std, recording, forecaster
        self.dt, self.back = past_step(recording) * recording.dt, past_offsets(recording)
        self.kinds = np.array([kind_place(user) for user in recording.road_users])
        self.is_static = np.array([user.is_static for user in recording.road_users])

    def _histories(self, rows: Traffic) -> np.ndarray:
        """[rows, past, 4] NaN where a road user was absent."""
        found = np.empty((len(rows.step), len(self.back), 4))
        for index in np.unique(rows.user):
            own, wanted = (
                self.recording.road_users[index]._rows,
                rows.step[rows.user == index, None] + self.back,
            )
            places = np.searchsorted(own.steps, wanted)
            found[rows.user == index] = np.where(
                (own.steps[places] == wanted)[..., None], own.mean[places], np.nan
            )
        return found

    def _forecast(self, history: np.ndarray, cov: np.ndarray, kinds: np.ndarray) -> Any:
        zeros = np.zeros((len(cov), 1))
        states = ObjectState(history, cov[:, None], zeros, zeros, valid=~np.isnan(history[..., 0]))
        mixture = self.forecaster(states, self.dt, self.times, kind=kinds)
        return jax.device_get((mixture.weights[:, 0], mixture.modes.mean, mixture.modes.cov))

    def modes(self, rows: Traffic) -> Modes:
        count, origin, now = len(rows.step), rows.mean * [1, 1, 0, 0], rows.cov(self.std)
        inputs = (
            self._histories(rows) - origin[:, None],
            now[:, POSITION, POSITION],
            self.kinds[rows.user],
        )
        batches = np.minimum(np.arange(count + -count % _ROWS_TO_FORECAST), count - 1).reshape(
            -1, _ROWS_TO_FORECAST
        )
        parts = [self._forecast(*(each[batch] for each in inputs)) for batch in batches]
        weight, mean, cov = (
            np.concatenate(each, dtype=float)[:count] for each in zip(*parts, strict=True)
        )
        mean, cov, stands = (
            mean.swapaxes(1, 2) + origin[:, None, None],
            cov.swapaxes(1, 2),
            self.is_static[rows.user],
        )
        mean[stands], cov[stands] = rows.mean[stands, None, None], now[stands, None, None]
        row, mean, cov = (
            np.arange(count).repeat(weight.shape[1]),
            np.concatenate(mean),
            np.concatenate(cov),
        )
        return Modes(row, weight.ravel(), _spread_of(mean, cov), mean, cov)

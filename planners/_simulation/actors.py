"""Road users in a simulation: what they really do, and what the planner is told."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxrisk
from planners._checks import float_array, require_one_vehicle
from planners._driving.traffic import Traffic, past_steps
from planners._mpc.problem.dynamics import HEADING, SPEED, X
from planners._mpc.problem.forecast import Forecast

# Each of these holds stds along and across the heading, of the heading and of the speed.
TRACKER_STD = np.array([0.2, 0.1, 0.02, 0.3])
STANDING_STD = TRACKER_STD * [1, 1, 1, 0]
_STD_GROWTH_PER_SECOND = np.array([0.3, 0.05, 0.01, 0.2])
# The forecaster finds the errors of heading and speed itself, but not a position's bias.
_MEASURED_STD = TRACKER_STD * [1, 1, 0, 0]
_ALONG = 0

# A slow road user is foreseen better. Its std along the track grows by no more than these metres
# for each second, plus these for each metre that it goes.
_DRIFT_PER_SECOND = 0.05
_DRIFT_PER_METRE = 0.1

# At constant velocity: in m/s² along and across the heading, and in rad/s.
_ACCELERATION_STD = np.array([0.3, 0.1])
_YAW_RATE_STD = 0.01


@dataclasses.dataclass(frozen=True, eq=False)
class Actor:
    """A road user that follows its track whatever the ego does.

    Args:
        vehicle: The road user's size and mass.
        track: [steps + 1, 4] Its true x and y in metres, heading in radians and speed in m/s, at
            each step of the scene. A row is NaN where it is absent.
        forecast: A function that gives what the planner is told. It takes the present step and the
            times ahead [planner's steps] in seconds, and returns a `Forecast`, or None if the road
            user is not seen.
    """

    vehicle: jaxrisk.Vehicle
    track: np.ndarray = dataclasses.field(repr=False)
    forecast: Callable[[int, np.ndarray], Forecast | None] = dataclasses.field(repr=False)

    def __post_init__(self) -> None:
        require_one_vehicle("vehicle", self.vehicle)
        if not callable(self.forecast):
            raise ValueError(
                f"forecast must be a function of step and times, not {type(self.forecast).__name__}"
            )
        track = float_array("track", self.track)
        if track.ndim != 2 or track.shape[1] != 4:
            raise ValueError(f"track must have shape [steps + 1, 4], not {list(track.shape)}")
        is_present = np.isfinite(track).all(1)
        is_absent = np.isnan(track).all(1)
        if not (is_present | is_absent).all():
            raise ValueError("each row of track must be all finite, or all NaN")
        object.__setattr__(self, "track", track)


class StatedUncertainty(NamedTuple):
    """What a recording says of its own errors. It adds to the uncertainty that is assumed."""

    position_cov: np.ndarray  # [..., 2, 2]
    heading_std: np.ndarray  # [...]
    speed_std: np.ndarray  # [...]

    def at(self, steps: Any) -> "StatedUncertainty":
        return StatedUncertainty(*(field[steps] for field in self))


_NONE_STATED = StatedUncertainty(np.zeros((2, 2)), np.zeros(()), np.zeros(()))


def _stated_at(stated: StatedUncertainty | None, steps: Any) -> StatedUncertainty | None:
    return None if stated is None else stated.at(steps)


def straight_on(state: Any, times: np.ndarray) -> np.ndarray:
    """[times, 4] At constant velocity."""
    direction = [np.cos(state[HEADING]), np.sin(state[HEADING]), 0, 0]
    return np.asarray(state) + np.outer(state[SPEED] * times, direction)


def uncertain(
    mean: np.ndarray, std: np.ndarray, stated: StatedUncertainty | None = None
) -> jaxrisk.ObjectState:
    """States with stds [..., 4] in their own frame. Variances add: total² = assumed² + stated²."""
    stated = _NONE_STATED if stated is None else stated
    is_present = ~np.isnan(mean[..., X])
    assumed = jaxrisk.ObjectState.from_std(mean, std, frame="object", valid=is_present)
    return jaxrisk.ObjectState(
        mean,
        position_cov=np.asarray(assumed.position_cov) + stated.position_cov,
        heading_std=np.hypot(std[..., HEADING], stated.heading_std),
        speed_std=np.hypot(std[..., SPEED], stated.speed_std),
        valid=assumed.valid,
    )


def growing_std(times: np.ndarray, uncertainty: float) -> np.ndarray:
    """[times, 4] A tracker's stds, growing with the seconds ahead."""
    return uncertainty * (TRACKER_STD + np.outer(times, _STD_GROWTH_PER_SECOND))


def foreseen(
    vehicle: jaxrisk.Vehicle,
    track: np.ndarray,
    dt: float,
    uncertainty: float,
    stated: StatedUncertainty | None = None,
    *,
    kind: str = "vehicle",
) -> Actor:
    """An actor whose forecast is its true future with growing uncertainty, to its track's end."""
    last_step = np.flatnonzero(~np.isnan(track[:, X])).max(initial=-1)
    odometer = np.cumsum(np.nan_to_num(abs(track[:, SPEED]))) * dt

    def forecast(step: int, times: np.ndarray) -> Forecast | None:
        if step > last_step:
            return None
        steps = step + np.rint(times / dt).astype(int)
        known_steps = np.minimum(steps, last_step)
        has_ended = steps > last_step
        mean = np.where(has_ended[:, None], np.nan, track[known_steps])

        metres = odometer[known_steps] - odometer[step]
        most_along = TRACKER_STD[_ALONG] + _DRIFT_PER_SECOND * times + _DRIFT_PER_METRE * metres
        std = growing_std(times, uncertainty)
        std[:, _ALONG] = np.minimum(std[:, _ALONG], uncertainty * most_along)
        return Forecast(vehicle, uncertain(mean, std, _stated_at(stated, known_steps)), kind=kind)

    return Actor(vehicle, track, forecast)


def extrapolated(
    vehicle: jaxrisk.Vehicle,
    track: np.ndarray,
    uncertainty: float,
    stated: StatedUncertainty | None = None,
    *,
    kind: str = "vehicle",
) -> Actor:
    """An actor that is forecast to keep its present velocity."""

    def forecast(step: int, times: np.ndarray) -> Forecast | None:
        if np.isnan(track[step, X]):
            return None
        now = uncertain(track[step], uncertainty * TRACKER_STD, _stated_at(stated, step))
        states = jaxrisk.constant_velocity_forecast(
            now,
            times,
            acceleration_std=uncertainty * _ACCELERATION_STD,
            yaw_rate_std=uncertainty * _YAW_RATE_STD,
        )
        return Forecast(vehicle, states, kind=kind)

    return Actor(vehicle, track, forecast)


@dataclasses.dataclass(frozen=True, eq=False)
class Sightings:
    """What is measured of an actor. As its `forecast`, it leaves the forecasting to the driver."""

    vehicle: jaxrisk.Vehicle
    kind: str
    track: np.ndarray
    before: np.ndarray  # [steps, 4] its track before the scene begins
    dt: float
    uncertainty: float
    stated: StatedUncertainty

    def at(self, step: int) -> tuple | None:
        """An entry for `Driver.step`, if it is there. The step may lie before the scene."""
        if step < -len(self.before):
            return None
        mean = self.before[step] if step < 0 else self.track[step]
        if np.isnan(mean[X]):
            return None
        # Only the latest state's errors are read.
        stated = None if step < 0 else self.stated.at(step)
        return self.vehicle, uncertain(mean, self.uncertainty * _MEASURED_STD, stated), self.kind

    def __call__(self, step: int, times: np.ndarray) -> Forecast | None:
        """What a driver would forecast of this actor, while it is there."""
        if self.at(step) is None:
            return None
        traffic = Traffic(self.dt, {})
        for earlier in range(step - past_steps(self.dt), step + 1):
            sighting = self.at(earlier)
            traffic = traffic.after({0: sighting} if sighting else {})
        return traffic.forecasts(jaxrisk.KinematicForecaster(), times)[0]


def from_its_past(
    vehicle: jaxrisk.Vehicle,
    kind: str,
    track: np.ndarray,
    before: np.ndarray,
    dt: float,
    uncertainty: float,
    stated: StatedUncertainty,
) -> Actor:
    """An actor that `KinematicForecaster` forecasts."""
    return Actor(vehicle, track, Sightings(vehicle, kind, track, before, dt, uncertainty, stated))


def standing(
    vehicle: jaxrisk.Vehicle,
    pose: Any,
    steps: int,
    std: np.ndarray,
    stated: StatedUncertainty | None = None,
    *,
    kind: str = "vehicle",
) -> Actor:
    """An actor that is known to stay where it is, so that its stds [4] do not grow."""
    track = np.tile([*pose, 0.0], (steps + 1, 1))

    def forecast(step: int, times: np.ndarray) -> Forecast:
        mean = np.tile(track[0], (len(times), 1))
        return Forecast(vehicle, uncertain(mean, std, stated), kind=kind)

    return Actor(vehicle, track, forecast)

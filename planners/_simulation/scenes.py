"""Built-in scenes. Lanes are 3.5 m wide, and the ego starts at the origin."""

from collections.abc import Callable

import numpy as np

import jaxrisk
from planners._checks import require_positive
from planners._mpc.forecast import Forecast
from planners._mpc.path import Path
from planners._simulation.actors import (
    Actor,
    extrapolated,
    foreseen,
    growing_std,
    standing,
    straight_on,
    uncertain,
)
from planners._simulation.closed_loop import Scene

_DT, _STEPS, _LANE_WIDTH = 0.1, 90, 3.5
_TIMES = _DT * np.arange(_STEPS + 1)
_PARKED_STD = np.array([0.2, 0.2, 0.02, 0.0])
_Layout = tuple[Path, float, list[Actor]]  # the road, the ego's speed and the others


def _car() -> jaxrisk.Vehicle:
    return jaxrisk.Vehicle(4.6, 1.9, 1500.0)


def _road(lanes: int) -> Path:
    return Path([[-20, 0], [200, 0]], left=(lanes - 0.5) * _LANE_WIDTH, right=_LANE_WIDTH / 2)


def _cruising(start: tuple[float, float, float, float], uncertainty: float) -> Actor:
    return extrapolated(_car(), straight_on(start, _TIMES), uncertainty)


def _passing(uncertainty: float) -> _Layout:
    parked = standing(_car(), (50, -0.9, 0), _STEPS, uncertainty * _PARKED_STD)
    return _road(2), 10, [parked, _cruising((75, _LANE_WIDTH, np.pi, 8), uncertainty)]


def _head_on(uncertainty: float) -> _Layout:
    return _road(2), 10, [_cruising((80, 0, np.pi, 8), uncertainty)]


def _overtaking(uncertainty: float) -> _Layout:
    radius = 150.0
    angles, slow = np.linspace(-0.1, 1.3, 200), (25 + 6 * _DT * np.arange(2 * _STEPS)) / radius
    bend = Path(
        radius * np.column_stack([np.sin(angles), 1 - np.cos(angles)]),
        left=1.5 * _LANE_WIDTH,
        right=_LANE_WIDTH / 2,
    )
    track = np.column_stack(
        [radius * np.sin(slow), radius * (1 - np.cos(slow)), slow, np.full_like(slow, 6)]
    )
    return bend, 13, [foreseen(_car(), track, _DT, uncertainty)]


def _cut_in(uncertainty: float) -> _Layout:
    car, speed, begins, lasts = _car(), 8.0, 1.5, 2.5

    def motion(times: np.ndarray, cuts_in: bool) -> np.ndarray:
        phase = np.pi * np.clip((times - begins) / lasts, 0, 1) * cuts_in
        heading = np.arctan(-_LANE_WIDTH * np.pi / (2 * lasts) * np.sin(phase) / speed)
        return np.column_stack(
            [
                18 + speed * times,
                _LANE_WIDTH * (1 + np.cos(phase)) / 2,
                heading,
                speed / np.cos(heading),
            ]
        )

    def forecast(step: int, times: np.ndarray) -> Forecast:
        # Doubt turns to certainty in the first half second of the swerve.
        belief = np.interp(step * _DT, [begins, begins + 0.5], [0.3, 1])
        modes = np.stack([motion(step * _DT + times, cuts_in) for cuts_in in (True, False)])
        states = uncertain(modes, growing_std(times, uncertainty))
        return Forecast(car, jaxrisk.Mixture(states, [belief, 1 - belief], axis=0))

    return _road(2), 12, [Actor(car, motion(_TIMES, True), forecast)]


def _crossing(uncertainty: float) -> _Layout:
    return (
        _road(1),
        10,
        [
            _cruising(start, uncertainty)
            for start in ((40, -36, np.pi / 2, 9), (43.5, 42, -np.pi / 2, 9))
        ],
    )


def _pedestrian(uncertainty: float) -> _Layout:
    walked = np.maximum(_TIMES - 2, 0)
    track = np.column_stack(
        np.broadcast_arrays(40, 1.4 * walked - 3, np.pi / 2, 1.4 * (walked > 0))
    )
    return _road(1), 10, [extrapolated(jaxrisk.Vehicle(0.5, 0.5, 75.0), track, uncertainty)]


def _blocked(uncertainty: float) -> _Layout:
    return (
        _road(2),
        12,
        [standing(_car(), (50, y, 0), _STEPS, uncertainty * _PARKED_STD) for y in (0, _LANE_WIDTH)],
    )


def _stalled(uncertainty: float) -> _Layout:
    car, start = _car(), np.array([40.0, 0, 0, 0])

    def forecast(_: int, times: np.ndarray) -> Forecast:
        leaving = start + np.column_stack([times**2, 0 * times, 0 * times, 2 * times])
        return Forecast(car, uncertain(leaving, growing_std(times, uncertainty)))

    return _road(2), 10, [Actor(car, straight_on(start, _TIMES), forecast)]


_LAYOUTS: dict[str, Callable[[float], _Layout]] = {
    "passing": _passing,
    "head_on": _head_on,
    "overtaking": _overtaking,
    "cut_in": _cut_in,
    "crossing": _crossing,
    "pedestrian": _pedestrian,
    "blocked": _blocked,
    "stalled": _stalled,
}
SCENES = tuple(_LAYOUTS)


def built_in_scene(name: str, *, uncertainty: float = 1.0) -> Scene:
    """Make one of the built-in scenes, each of which lasts 90 steps of 0.1 s.

    Args:
        name: One of `SCENES`.
        uncertainty: A positive factor on every standard deviation of the scene's forecasts.
    """
    if name not in _LAYOUTS:
        raise ValueError(f"name must be one of {', '.join(SCENES)}, not {name!r}")
    require_positive(uncertainty=uncertainty)
    path, speed, actors = _LAYOUTS[name](uncertainty)
    return Scene(
        name=name,
        path=path,
        start=(0, 0, 0, speed, 0),
        target_speed=speed,
        steps=_STEPS,
        dt=_DT,
        actors=actors,
    )

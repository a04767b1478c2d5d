"""Built-in scenes. Lanes are 3.5 m wide, and the ego starts at the origin."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jaxrisk
from planners._checks import require_positive
from planners._mpc.problem.dynamics import SPEED, X
from planners._mpc.problem.forecast import Forecast
from planners._mpc.problem.path import Path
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

_DT = 0.1
_STEPS = 90
_TIMES = _DT * np.arange(_STEPS + 1)
_LANE_WIDTH = 3.5
# Along and across the heading, of the heading and of the speed.
_PARKED_STD = np.array([0.2, 0.2, 0.02, 0.0])


class _Layout(NamedTuple):
    path: Path
    ego_speed: float
    actors: list[Actor]


def _car() -> jaxrisk.Vehicle:
    return jaxrisk.Vehicle(length=4.6, width=1.9, mass=1500.0)


def _road(lanes: int) -> Path:
    """Straight along x. The path is the middle of the rightmost lane."""
    return Path([[-20, 0], [200, 0]], left=(lanes - 0.5) * _LANE_WIDTH, right=_LANE_WIDTH / 2)


def _cruising(x: float, y: float, heading: float, speed: float, uncertainty: float) -> Actor:
    return extrapolated(_car(), straight_on((x, y, heading, speed), _TIMES), uncertainty)


def _parked(x: float, y: float, uncertainty: float) -> Actor:
    return standing(_car(), (x, y, 0), _STEPS, uncertainty * _PARKED_STD)


def _passing(uncertainty: float) -> _Layout:
    parked = _parked(x=50, y=-0.9, uncertainty=uncertainty)
    oncoming = _cruising(x=75, y=_LANE_WIDTH, heading=np.pi, speed=8, uncertainty=uncertainty)
    return _Layout(_road(lanes=2), ego_speed=10, actors=[parked, oncoming])


def _head_on(uncertainty: float) -> _Layout:
    oncoming = _cruising(x=80, y=0, heading=np.pi, speed=8, uncertainty=uncertainty)
    return _Layout(_road(lanes=2), ego_speed=10, actors=[oncoming])


def _overtaking(uncertainty: float) -> _Layout:
    radius = 150.0
    head_start = 25
    slow_speed = 6

    def on_bend(headings: np.ndarray) -> np.ndarray:
        return radius * np.column_stack([np.sin(headings), 1 - np.cos(headings)])

    points = on_bend(np.linspace(-0.1, 1.3, 200))
    bend = Path(points, left=1.5 * _LANE_WIDTH, right=_LANE_WIDTH / 2)
    # The track outlasts the scene, so that the last forecasts do not end early.
    headings = (head_start + slow_speed * _DT * np.arange(2 * _STEPS)) / radius
    track = np.column_stack([on_bend(headings), headings, np.full_like(headings, slow_speed)])
    return _Layout(bend, ego_speed=13, actors=[foreseen(_car(), track, _DT, uncertainty)])


def _cut_in(uncertainty: float) -> _Layout:
    car = _car()
    head_start = 18
    speed = 8.0
    swerve_begins = 1.5
    swerve_lasts = 2.5

    def motion(times: np.ndarray, cuts_in: bool) -> np.ndarray:
        """[times, 4] From the next lane, along half a cosine into the ego's."""
        phase = np.zeros_like(times)
        if cuts_in:
            phase = np.pi * np.clip((times - swerve_begins) / swerve_lasts, 0, 1)
        x = head_start + speed * times
        y = _LANE_WIDTH * (1 + np.cos(phase)) / 2
        sideways_speed = -_LANE_WIDTH * np.pi / (2 * swerve_lasts) * np.sin(phase)
        heading = np.arctan(sideways_speed / speed)
        return np.column_stack([x, y, heading, speed / np.cos(heading)])

    def forecast(step: int, times: np.ndarray) -> Forecast:
        now = step * _DT
        # Doubt turns to certainty in the first half second of the swerve.
        belief = np.interp(now, [swerve_begins, swerve_begins + 0.5], [0.3, 1])
        modes = np.stack([motion(now + times, cuts_in=True), motion(now + times, cuts_in=False)])
        states = uncertain(modes, growing_std(times, uncertainty))
        return Forecast(car, jaxrisk.Mixture(states, [belief, 1 - belief], axis=0))

    actor = Actor(car, motion(_TIMES, cuts_in=True), forecast)
    return _Layout(_road(lanes=2), ego_speed=12, actors=[actor])


def _crossing(uncertainty: float) -> _Layout:
    from_right = _cruising(x=40, y=-36, heading=np.pi / 2, speed=9, uncertainty=uncertainty)
    from_left = _cruising(x=43.5, y=42, heading=-np.pi / 2, speed=9, uncertainty=uncertainty)
    return _Layout(_road(lanes=1), ego_speed=10, actors=[from_right, from_left])


def _pedestrian(uncertainty: float) -> _Layout:
    walking_speed = 1.4
    sets_off = 2
    seconds_walked = np.maximum(_TIMES - sets_off, 0)
    x = np.full_like(_TIMES, 40)
    y = walking_speed * seconds_walked - 3
    heading = np.full_like(_TIMES, np.pi / 2)
    speed = np.where(seconds_walked > 0, walking_speed, 0)
    body = jaxrisk.Vehicle(length=0.5, width=0.5, mass=75.0)
    track = np.column_stack([x, y, heading, speed])
    pedestrian = extrapolated(body, track, uncertainty, kind="pedestrian")
    return _Layout(_road(lanes=1), ego_speed=10, actors=[pedestrian])


def _blocked(uncertainty: float) -> _Layout:
    in_each_lane = [_parked(x=50, y=y, uncertainty=uncertainty) for y in (0, _LANE_WIDTH)]
    return _Layout(_road(lanes=2), ego_speed=12, actors=in_each_lane)


def _stalled(uncertainty: float) -> _Layout:
    """A car that is always forecast to drive off, and never does."""
    car = _car()
    start = np.array([40.0, 0, 0, 0])
    acceleration = 2

    def forecast(step: int, times: np.ndarray) -> Forecast:
        leaving = np.tile(start, (len(times), 1))
        leaving[:, X] += acceleration * times**2 / 2
        leaving[:, SPEED] += acceleration * times
        return Forecast(car, uncertain(leaving, growing_std(times, uncertainty)))

    actor = Actor(car, straight_on(start, _TIMES), forecast)
    return _Layout(_road(lanes=2), ego_speed=10, actors=[actor])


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

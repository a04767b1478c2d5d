"""Reading recorded traffic from CommonRoad files. Needs the `commonroad` extra."""

import contextlib
import logging
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from jaxrisk._base.extras import require_extra
from jaxrisk.recordings._kinds import vehicle_of
from jaxrisk.recordings._recording import Recording, RoadUser

require_extra("commonroad", "commonroad")

from commonroad.common.file_reader import CommonRoadFileReader
from commonroad.geometry.obstacle_shapes.semi_trailer_truck_shape import SemiTrailerTruckShape
from commonroad.prediction.prediction import SetBasedPrediction
from commonroad.scenario.state import InitialState

_LARGEST_FILE = 256 * 2**20
_LAST_STEP = 100_000


def read_scenario(path: str | os.PathLike[str]) -> Recording:
    """Read a CommonRoad XML file of up to 256 MiB, in format 2018b or 2020a.

    Raises:
        OSError: If the file cannot be read.
        ValueError: If it is not such a file, or holds obstacles that have no trajectory to score.
    """
    path = Path(path)
    try:
        scenario, problems = _parse(path)
        if not 0 < scenario.dt < np.inf:
            raise ValueError(f"its time step size must be positive, not {scenario.dt}")
        if scenario.phantom_obstacle:
            raise ValueError("it has phantom obstacles, which are occupancy sets with no trajectory to score")
        obstacles = [*scenario.dynamic_obstacles, *scenario.static_obstacles]
        states = [_states(obstacle) for obstacle in obstacles]
        last = max((state.time_step for each in states for state in each), default=0)
        users = [_road_user(*each, last + 1, scenario.dt) for each in zip(obstacles, states, strict=True)]
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return Recording(str(scenario.scenario_id), scenario.dt, tuple(users), scenario, problems)


@contextlib.contextmanager
def _hushed() -> Iterator[None]:
    """The reader remarks on every element in an older style, which no user can act on."""
    logger = logging.getLogger("commonroad")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


def _parse(path: Path) -> tuple[Any, Any]:
    with path.open("rb") as file:
        if os.fstat(file.fileno()).st_size > _LARGEST_FILE or len(data := file.read(_LARGEST_FILE + 1)) > _LARGEST_FILE:
            raise ValueError(f"it is larger than the limit of {_LARGEST_FILE >> 20} MiB")
    if not data.strip():
        raise ValueError("it is empty")
    # Editors change the encoding without changing the declaration, so a byte-order mark has the last word.
    marked = (
        "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig" if data[:3] == b"\xef\xbb\xbf" else None
    )
    try:
        root = ElementTree.fromstring((data.decode(marked) if marked else data).lstrip())
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise ValueError(f"it is not well-formed XML ({error})") from None
    if root.tag != "commonRoad":
        raise ValueError(f"it is not a CommonRoad scenario: its root element is <{root.tag}>")
    if (version := root.get("commonRoadVersion")) not in ("2018b", "2020a"):
        raise ValueError(f"its CommonRoad version is {version!r}, not 2018b or 2020a")
    _mark_gaps(root)
    try:
        with _hushed():
            return CommonRoadFileReader(ElementTree.tostring(root)).open()
    except Exception as error:  # The reader checks little, and fails in whatever way the gap leads to.
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise ValueError(f"an element is missing or malformed; commonroad-io stopped with {cause}") from None


def _mark_gaps(root: ElementTree.Element) -> None:
    """The reader would take whatever an initial state lacks as zero."""
    for owner in root.iterfind("*[initialState]"):
        for field in ("position", "orientation", "time"):
            if owner.find(f"initialState/{field}") is None:
                raise ValueError(f"the initial state of {owner.tag} {owner.get('id')} has no {field}")
        for state in owner.iterfind("initialState"):
            if state.find("velocity") is None:
                state.append(ElementTree.fromstring("<velocity><exact>nan</exact></velocity>"))


def _states(obstacle: Any) -> list[Any]:
    prediction = getattr(obstacle, "prediction", None)
    if isinstance(prediction, SetBasedPrediction):
        raise ValueError(
            f"obstacle {obstacle.obstacle_id} has occupancy sets in place of a trajectory, so no pose to score"
        )
    if isinstance(obstacle.obstacle_shape, SemiTrailerTruckShape):
        raise ValueError(f"obstacle {obstacle.obstacle_id} is articulated, so no one rectangle covers it")
    states = [obstacle.initial_state, *(prediction.trajectory.state_list if prediction else ())]
    if not all(isinstance(state.time_step, int) and 0 <= state.time_step <= _LAST_STEP for state in states):
        raise ValueError(
            f"obstacle {obstacle.obstacle_id} has a time step that is not a whole number up to {_LAST_STEP}"
        )
    if (np.diff([state.time_step for state in states]) <= 0).any():
        raise ValueError(f"obstacle {obstacle.obstacle_id} has time steps that repeat or run backwards")
    return states


def _uniform(value: Any) -> tuple[float, float]:
    """Mean and std of a number or an interval; NaN if there is none."""
    if hasattr(value, "start"):
        return (value.start + value.end) / 2, (value.end - value.start) / np.sqrt(12)
    return np.nan if value is None else value, 0.0


def _position(position: Any) -> tuple[np.ndarray, np.ndarray]:
    """Mean and covariance of a point, or of the smallest rectangle round a region."""
    if isinstance(position, np.ndarray):
        return position[:2], np.zeros((2, 2))
    corners = np.array(position.shapely_object.minimum_rotated_rectangle.exterior.coords)[:4]
    sides = np.diff(corners[:3], axis=0)
    return corners.mean(0), sides.T @ sides / 12


def _road_user(obstacle: Any, states: list[Any], steps: int, dt: float) -> RoadUser:
    at_origin = InitialState(time_step=0, position=np.zeros(2), orientation=0.0)
    shape = obstacle.obstacle_shape
    if hasattr(shape, "radius"):
        low, high = np.full(2, -shape.radius), np.full(2, shape.radius)
    else:
        low, high = np.reshape(shape.compute_occupancy_for_state(at_origin).shapely_object.bounds, (2, 2))
    kind, is_static = obstacle.obstacle_type.value, not hasattr(obstacle, "prediction")

    times = np.array([state.time_step for state in states])
    position, cov = map(np.array, zip(*(_position(state.position) for state in states), strict=True))
    heading, heading_std = np.array([_uniform(getattr(state, "orientation", None)) for state in states]).T
    speed, speed_std = np.array(
        [_uniform(0.0 if is_static else getattr(state, "velocity", None)) for state in states]
    ).T
    cos, sin = np.cos(heading), np.sin(heading)
    if np.isnan(speed).any() and len(states) > 1:
        velocity = np.gradient(position, times * dt, axis=0)
        speed = np.where(np.isnan(speed), velocity[:, 0] * cos + velocity[:, 1] * sin, speed)
    shift = complex(*(low + high) / 2) * (cos + 1j * sin)
    mean = np.column_stack([position[:, 0] + shift.real, position[:, 1] + shift.imag, heading, speed])
    if not np.isfinite(mean).all():
        step = times[~np.isfinite(mean).all(1)][0]
        raise ValueError(
            f"obstacle {obstacle.obstacle_id} lacks a finite position, orientation or velocity at step {step}"
        )

    def by_step(values: np.ndarray) -> np.ndarray:
        full = np.full((steps, *values.shape[1:]), np.nan)
        full[slice(None) if is_static else times] = values
        return full

    try:
        vehicle = vehicle_of(*(high - low), kind=kind)
    except ValueError as error:
        raise ValueError(f"obstacle {obstacle.obstacle_id}: {error}") from None
    return RoadUser(obstacle.obstacle_id, kind, is_static, vehicle, *map(by_step, (mean, cov, heading_std, speed_std)))

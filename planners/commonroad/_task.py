"""From the planning problem of a CommonRoad scenario to a scene."""

import dataclasses
import os
from typing import Any, Literal

import numpy as np
import shapely

from jaxrisk import Vehicle
from jaxrisk.commonroad import Recording, RoadUser, read_scenario
from planners._checks import require_instance, require_positive
from planners._mpc.dynamics import MOTION, POSE, POSITION, SPEED
from planners._simulation.actors import Actor, StatedUncertainty, extrapolated, foreseen, standing
from planners._simulation.closed_loop import Run, Scene
from planners.commonroad._route import drivable_lanelets, find_goal, find_path, road_area
from planners.commonroad._verdict import Verdict, commonroad_state, format_solution, judge_run, solids

# An ego that starts slower than this still wants to get somewhere.
_LEAST_CRUISE = 8.0
# A scenario further than this from its origin is moved, so that float32 resolves it.
_FAR = 8000.0
# A car this close to the ego's start, in metres, radians and m/s, is a recording of the ego itself.
_SAME_PLACE, _SAME_HEADING, _SAME_SPEED = 1.0, 0.3, 2.0
_MOST_STEPS = 100_000
# A standing obstacle is cut into pieces if its circles claim road further than this from its shape, in metres. Those
# round one of a car's length claim a little more at its ends, and block nothing.
_SLACK, _CAR_SLACK, _CAR_LENGTH = 0.75, 1.5, 7.0
# The pieces' greatest length and width, and how near the road and the path they must be to matter, in metres.
_PIECE, _BESIDE_ROAD, _BESIDE_PATH = np.array([4.0, 2.0]), 1.0, 15.0


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """A CommonRoad planning problem as a `Scene`, with the means to judge a drive through it. `read_task` makes one.

    Attributes:
        scene: The scene to pass to `simulate`.
        origin: [2] The x and y, in metres, that were subtracted from the scenario's positions. It is zero unless the
            ego starts more than 8 km out along an axis.
        first_step: The scenario's time step at which the scene's step 0 lies.
        notices: Messages about what was assumed of the scenario, or left out of it.
        lanes: The outline [points, 2] of each lanelet in the scene's coordinates, for pictures.
        goal_areas: The outline [points, 2] of each goal area in the scene's coordinates, for pictures.
    """

    scene: Scene
    origin: np.ndarray
    first_step: int
    notices: tuple[str, ...]
    lanes: tuple[np.ndarray, ...] = dataclasses.field(repr=False)
    goal_areas: tuple[np.ndarray, ...] = dataclasses.field(repr=False)
    _recording: Recording = dataclasses.field(repr=False)
    _problem: Any = dataclasses.field(repr=False)
    _obstacles: tuple[Any, ...] = dataclasses.field(repr=False)
    _road: Any = dataclasses.field(repr=False)

    def judge(self, run: Run) -> Verdict:
        """Check a drive through `scene` for collisions, for staying on the road and for reaching the goal."""
        require_instance("run", run, Run)
        return judge_run(run, self.first_step, self.origin, self._obstacles, self._road, self._problem.goal)

    def solution_xml(self, run: Run) -> str:
        """Return a drive as the XML of a CommonRoad solution, for the kinematic single-track model of vehicle 2."""
        require_instance("run", run, Run)
        scenario_id, problem_id = self._recording.scenario.scenario_id, self._problem.planning_problem_id
        return format_solution(run, self.first_step, self.origin, scenario_id, problem_id)


def _actor(
    user: RoadUser, first: int, steps: int, origin: np.ndarray, dt: float, forecast: str, uncertainty: float
) -> Actor:
    mean = user.mean - [*origin, 0, 0]
    stated = StatedUncertainty(user.position_cov, user.heading_std, user.speed_std)
    if user.is_static:
        return standing(user.vehicle, mean[0, POSE], steps, uncertainty, stated.at(0))

    def from_first_step(values: np.ndarray) -> np.ndarray:
        """Padded with NaN, since a recording may end before the drive does."""
        return np.concatenate([values[first:], np.full((steps + 1, *values.shape[1:]), np.nan)])

    track, stated = from_first_step(mean), StatedUncertainty(*map(from_first_step, stated))
    if forecast == "recorded":
        return foreseen(user.vehicle, track, dt, uncertainty, stated)
    return extrapolated(user.vehicle, track, uncertainty, stated)


def _pieces(user: RoadUser, scenario: Any, road: Any, route: Any) -> list[tuple[Vehicle, np.ndarray]] | None:
    """Small rectangles and their poses, in place of a wall or a bent shape whose circles would block a free road."""
    if not user.is_static or user.position_cov[0].any() or user.heading_std[0]:
        return None
    occupancy = scenario.obstacle_by_id(user.id).occupancy_at_time(0)
    shape = shapely.union_all([core.buffer(radius) if radius else core for core, radius in solids(occupancy)])
    (x, y, heading), length, width = user.mean[0, POSE], float(user.vehicle.length), float(user.vehicle.width)
    axes = np.array([[np.cos(heading), np.sin(heading)], [-np.sin(heading), np.cos(heading)]])
    count = user.vehicle.circles
    centres = np.outer((np.arange(count) + 0.5 - count / 2) * length / count, axes[0]) + np.array([x, y])
    cover = shapely.multipoints(centres).buffer(np.hypot(length / count, width) / 2)
    if not cover.difference(shape.buffer(_CAR_SLACK if length <= _CAR_LENGTH else _SLACK)).intersects(road):
        return None

    near = shape.intersection(road.buffer(_BESIDE_ROAD)).intersection(route.buffer(_BESIDE_PATH))
    if near.is_empty:
        return []
    near = shapely.transform(near, lambda points: (points - [x, y]) @ axes.T)
    low, high = np.reshape(near.bounds, (2, 2))
    along, across = map(np.linspace, low, high, np.maximum(np.ceil((high - low) / _PIECE), 1).astype(int) + 1)
    cells = shapely.box(along[:-1, None], across[:-1], along[1:, None], across[1:]).ravel()
    shapely.prepare(near)
    pieces = []
    for part in shapely.get_parts(shapely.intersection(near, cells[shapely.intersects(near, cells)])):
        if part.area > 1e-6:
            corners = shapely.get_coordinates(shapely.oriented_envelope(part))[:4] @ axes + [x, y]
            short, long = sorted(np.diff(corners[:3] @ [1, 1j]), key=abs)
            vehicle = Vehicle(abs(long), abs(short), user.vehicle.mass, circles=3)
            pieces.append((vehicle, np.array([*corners.mean(0), np.angle(long)])))
    return pieces


def _is_the_ego(user: RoadUser, step: int, start: np.ndarray) -> bool:
    if user.is_static or user.kind != "car" or step >= len(user.mean):
        return False
    x, y, heading, speed = user.mean[step] - start[MOTION]
    return bool(np.hypot(x, y) < _SAME_PLACE and np.cos(heading) > np.cos(_SAME_HEADING) and abs(speed) < _SAME_SPEED)


def _outlines(areas: Any, origin: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(np.array(part.exterior.coords) - origin for part in shapely.get_parts(areas))


def read_task(
    path: str | os.PathLike[str],
    *,
    forecast: Literal["recorded", "constant_velocity"] = "recorded",
    uncertainty: float = 1.0,
) -> Task:
    """Read a scenario's first planning problem.

    Args:
        path: The path of a CommonRoad XML file.
        forecast: What the planner is told of the traffic: the recorded future, or the present state carried straight
            on.
        uncertainty: A positive factor on every standard deviation that is assumed. Those that the file states are
            added unchanged.
    """
    if forecast not in ("recorded", "constant_velocity"):
        raise ValueError(f"forecast must be 'recorded' or 'constant_velocity', not {forecast!r}")
    require_positive(uncertainty=uncertainty)
    recording = read_scenario(path)
    try:
        return _task(recording, forecast, uncertainty)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _task(recording: Recording, forecast: str, uncertainty: float) -> Task:
    problems = list(recording.planning_problems.planning_problem_dict.values())
    # The one on masses holds for every file, and would only bury the others.
    notices = [notice for notice in recording.notices if not notice.startswith("masses")]
    if not problems:
        raise ValueError("it has no planning problem, so there is nothing to drive")
    problem, wanted = problems[0], problems[0].goal.state_list[0]
    if len(problems) > 1:
        notices.append(f"of {len(problems)} planning problems, {problem.planning_problem_id} is driven")
    initial, first = problem.initial_state, problem.initial_state.time_step
    if not (
        isinstance(initial.position, np.ndarray)
        and all(isinstance(value, float | int) for value in (initial.orientation, initial.velocity, first))
        and np.isfinite([*initial.position, initial.orientation, initial.velocity]).all()
    ):
        raise ValueError("the ego's initial state must be exact, with a position, an orientation and a velocity")
    start, steps = (
        np.array([*initial.position[:2], initial.orientation, initial.velocity, 0.0]),
        int(wanted.time_step.end) - first,
    )
    if not 0 < steps <= _MOST_STEPS:
        raise ValueError(f"the goal must end from 1 to {_MOST_STEPS} steps after the start, not {steps}")

    lanelets, area = (
        drivable_lanelets(recording.scenario.lanelet_network),
        wanted.position.shapely_object if wanted.has_value("position") else None,
    )
    road = road_area(lanelets)
    path = find_path(lanelets, road, start, area)
    # A goal that is only a time is met by driving to the end of it.
    opens = steps if area is None else max(int(wanted.time_step.start) - first, 1)
    goal = find_goal(path, start, area, wanted, (opens, steps))
    origin = start[POSITION].round(-3) if abs(start[POSITION]).max() > _FAR else np.zeros(2)
    path = path._moved(-origin)

    actors, twins, route = [], set(), shapely.LineString(path.points + origin)
    for user in recording.road_users:
        if _is_the_ego(user, first, start):
            twins.add(user.id)
            notices.append(f"obstacle {user.id} is left out: it is the ego's own recording")
        elif (pieces := _pieces(user, recording.scenario, road, route)) is None:
            actors.append(_actor(user, first, steps, origin, recording.dt, forecast, uncertainty))
        else:
            actors += [standing(vehicle, pose - [*origin, 0], steps, uncertainty) for vehicle, pose in pieces]
            notices.append(
                f"obstacle {user.id}: its circles would cover free road, "
                f"so only what lies near the route is planned round, in {len(pieces)} piece{'s' * (len(pieces) != 1)}"
            )
    scene = Scene(
        name=recording.name,
        path=path,
        start=start - [*origin, 0, 0, 0],
        target_speed=max(start[SPEED], _LEAST_CRUISE),
        steps=steps,
        dt=recording.dt,
        actors=actors,
        goal=goal,
        is_done=lambda step, state: (
            step >= opens and bool(problem.goal.is_reached(commonroad_state(first + step, state, origin)))
        ),
    )
    lanes = _outlines([lanelet.polygon.shapely_object for lanelet in lanelets.values()], origin)
    return Task(
        scene=scene,
        origin=origin,
        first_step=first,
        notices=tuple(notices),
        lanes=lanes,
        goal_areas=_outlines(area, origin),
        _recording=recording,
        _problem=problem,
        _obstacles=tuple(each for each in recording.scenario.obstacles if each.obstacle_id not in twins),
        _road=road,
    )

"""From the planning problem of a CommonRoad scenario to a scene."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import shapely

from jaxrisk import Vehicle
from jaxrisk.commonroad import Recording, read_scenario
from planners._checks import require_instance, require_positive
from planners._driving.driver import EMERGENCY_BRAKING, MODES
from planners._mpc.planner import EGO_SIZE, Planner
from planners._mpc.problem.costs import Ride
from planners._mpc.problem.dynamics import POSITION, KinematicBicycle
from planners._simulation.actors import Actor
from planners._simulation.closed_loop import Run, Scene
from planners.commonroad._actors import ActorMaker, is_the_ego
from planners.commonroad._goals import GoalState
from planners.commonroad._lanes import read_lanes
from planners.commonroad._pieces import pieces_of
from planners.commonroad._verdict import Verdict, format_solution, in_scenario, judge_run
from planners.commonroad._way import Way, cruising_speed, easiest_way, road_notices

# In metres. A scenario further than this from its origin is moved, so that float32 resolves it.
_FAR = 8000.0
# A goal lies on the route and has a deadline, so this ride is in more of a hurry than the default.
# Recorded followers do not brake for the ego, so it also takes bends as briskly as they do.
_RIDE = Ride(hurry=30.0, route=0.1, jerk=0.3, cornering=4.5)
_HORIZON_SECONDS = 3.0
_MOST_HORIZON_STEPS = 100
# Without a budget, the limits allow this many times the acceleration that the goal needs.
_SPARE_ACCELERATION = 1.4
# A little inside the limits of CommonRoad's vehicle 2, whose grip is 11.5 m/s² and whose power is
# 11.5 · 7.319 W/kg.
_POWER = 83.0
_MASS = 1093.3
_VEHICLE_2 = KinematicBicycle(
    max_speed=50.7,
    max_acceleration=11.2,
    max_braking=11.2,
    max_steering=1.0,
    max_lateral_acceleration=10.0,
    max_grip=11.2,
    max_power=_POWER,
)


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """A CommonRoad planning problem as a `Scene`, with the means to judge a drive through it.

    `read_task` makes one.

    Attributes:
        scene: The scene to pass to `simulate`.
        origin: [2] The x and y, in metres, that were subtracted from the scenario's positions. It
            is zero unless the ego starts more than 8 km out along an axis.
        first_step: The scenario's time step at which the scene's step 0 lies.
        notices: Messages about what was assumed of the scenario, or left out of it.
        lanes: The outline [points, 2] of each lanelet in the scene's coordinates, for pictures.
        goal_areas: The outline [points, 2] of each goal area in the scene's coordinates, for
            pictures.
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
    _goals: tuple[GoalState, ...] = dataclasses.field(repr=False)
    _needed_acceleration: float = dataclasses.field(repr=False)
    _forecast: str = dataclasses.field(repr=False)

    def planner(self, **settings: Any) -> Planner:
        """Return a `Planner` for this scenario, with any of its settings replaced by those given.

        It has the scenario's `dt`, and looks 3 s ahead. Its ego is CommonRoad's vehicle 2, of
        1093 kg. With a `budget` it has all that vehicle's limits, and uses them only at need.
        Without, it has that speed, and the default limits unless the goal needs more. With
        forecasts from the past, its `emergency_braking` is 5 m/s², and with the forecaster's it
        has a `Ride`.
        """
        if settings.get("budget") is None:
            dynamics = _gentle_dynamics(self._needed_acceleration)
        else:
            dynamics = _VEHICLE_2
        steps = int(np.clip(round(_HORIZON_SECONDS / self.scene.dt), 2, _MOST_HORIZON_STEPS))
        length, width, _ = EGO_SIZE
        defaults: dict[str, Any] = {
            "ego": Vehicle(length, width, _MASS),
            "dt": self.scene.dt,
            "steps": steps,
            "dynamics": dynamics,
        }
        if self._forecast != "recorded":
            defaults["emergency_braking"] = EMERGENCY_BRAKING
        if self._forecast == "kinematic":
            defaults["ride"] = _RIDE
            defaults["_least_rows"] = MODES
        return Planner(**(defaults | settings))

    def judge(self, run: Run) -> Verdict:
        """Check a drive through `scene`: its collisions, its staying on the road, and its goal."""
        require_instance("run", run, Run)
        return judge_run(
            run, self.first_step, self.origin, self._obstacles, self._road, self._goals
        )

    def solution_xml(self, run: Run) -> str:
        """Return a drive as the XML of a CommonRoad solution.

        It is for the kinematic single-track model of vehicle 2.
        """
        require_instance("run", run, Run)
        scenario_id = self._recording.scenario.scenario_id
        problem_id = self._problem.planning_problem_id
        return format_solution(run, self.first_step, self.origin, scenario_id, problem_id)


def _gentle_dynamics(needed_acceleration: float) -> KinematicBicycle:
    """Vehicle 2 with the default limits, or as much more acceleration as the goal needs."""
    usual = KinematicBicycle()
    needed = min(_SPARE_ACCELERATION * needed_acceleration, _VEHICLE_2.max_acceleration)
    return dataclasses.replace(
        _VEHICLE_2,
        max_acceleration=max(usual.max_acceleration, needed),
        max_braking=max(usual.max_braking, needed),
        max_steering=usual.max_steering,
        max_lateral_acceleration=usual.max_lateral_acceleration,
    )


def read_task(
    path: str | os.PathLike[str],
    *,
    forecast: Literal["recorded", "constant_velocity", "kinematic"] = "recorded",
    uncertainty: float = 1.0,
) -> Task:
    """Read a scenario's first planning problem.

    Args:
        path: The path of a CommonRoad XML file.
        forecast: What the planner is told of the traffic: the recorded future, the present state
            carried straight on, or `jaxrisk.KinematicForecaster`'s modes from each road user's
            past.
        uncertainty: A positive factor on every standard deviation that is assumed. Those that the
            file states are added unchanged.
    """
    if forecast not in ("recorded", "constant_velocity", "kinematic"):
        raise ValueError(
            f"forecast must be 'recorded', 'constant_velocity' or 'kinematic', not {forecast!r}"
        )
    require_positive(uncertainty=uncertainty)
    recording = read_scenario(path)
    try:
        return _task(recording, forecast, uncertainty)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _is_exact(state: Any) -> bool:
    """CommonRoad also allows a shape for a position, and an interval for a number."""
    if not isinstance(state.position, np.ndarray):
        return False
    numbers = (state.orientation, state.velocity, state.time_step)
    if not all(isinstance(number, float | int) for number in numbers):
        return False
    return bool(np.isfinite([*state.position, state.orientation, state.velocity]).all())


def _start(initial: Any) -> np.ndarray:
    """[5] The ego's first state, with its wheels straight."""
    if not _is_exact(initial):
        raise ValueError(
            "the ego's initial state must be exact, with a position, an orientation and a velocity"
        )
    return np.array([*initial.position[:2], initial.orientation, initial.velocity, 0.0])


def _origin(start: np.ndarray) -> np.ndarray:
    """[2] Zero, or the whole kilometres nearest to a start that is far from there."""
    if abs(start[POSITION]).max() > _FAR:
        return start[POSITION].round(-3)
    return np.zeros(2)


class _Traffic(NamedTuple):
    actors: list[Actor]
    ego_ids: set[int | str]  # of the obstacles that are recordings of the ego itself
    notices: list[str]


def _traffic(recording: Recording, way: Way, start: np.ndarray, maker: ActorMaker) -> _Traffic:
    route = shapely.LineString(way.path.points)
    traffic = _Traffic(actors=[], ego_ids=set(), notices=[])
    for user in recording.road_users:
        if is_the_ego(user, maker.first_step, start):
            traffic.ego_ids.add(user.id)
            traffic.notices.append(f"obstacle {user.id} is left out: it is the ego's own recording")
            continue
        pieces = pieces_of(user, recording.scenario, way.road, route)
        if pieces is None:
            traffic.actors.append(maker.actor_of(user))
            continue
        traffic.actors.extend(maker.actor_of_piece(piece) for piece in pieces)
        noun = "piece" if len(pieces) == 1 else "pieces"
        traffic.notices.append(
            f"obstacle {user.id}: its circles would cover free road, "
            f"so only what lies near the route is planned round, in {len(pieces)} {noun}"
        )
    return traffic


def _ending(goals: tuple[GoalState, ...], origin: np.ndarray) -> Callable[[int, np.ndarray], bool]:
    """The scene's `is_done`."""
    endings = []
    for goal in goals:
        if goal.area is None:
            # Being anywhere ends the drive only when the time for that is up.
            _, last_step = goal.steps
            goal = goal._replace(steps=(last_step, last_step))
        endings.append(goal)

    def is_done(step: int, state: np.ndarray) -> bool:
        return any(goal.is_met(step, in_scenario(state, origin)) for goal in endings)

    return is_done


def _outlines(areas: list[Any], origin: np.ndarray) -> tuple[np.ndarray, ...]:
    # Twice, since a collection may hold multipolygons.
    parts = shapely.get_parts(shapely.get_parts(areas))
    polygons = [part for part in parts if isinstance(part, shapely.Polygon)]
    return tuple(np.array(polygon.exterior.coords) - origin for polygon in polygons)


def _task(recording: Recording, forecast: str, uncertainty: float) -> Task:
    # The one on masses holds for every file, and would only bury the others.
    notices = [notice for notice in recording.notices if not notice.startswith("masses")]
    problems = list(recording.planning_problems.planning_problem_dict.values())
    if not problems:
        raise ValueError("it has no planning problem, so there is nothing to drive")
    problem = problems[0]
    if len(problems) > 1:
        notices.append(
            f"of {len(problems)} planning problems, {problem.planning_problem_id} is driven"
        )

    start = _start(problem.initial_state)
    first_step = problem.initial_state.time_step
    goals = tuple(GoalState.of(state, first_step) for state in problem.goal.state_list)
    if not goals:
        raise ValueError("its planning problem has no goal state")
    lanes = read_lanes(recording.scenario.lanelet_network)
    way = easiest_way(goals, lanes, start, recording.dt, _POWER)
    notices += road_notices(way, start)

    origin = _origin(start)
    _, steps = way.goal.steps
    maker = ActorMaker(first_step, steps, origin, recording.dt, forecast, uncertainty)
    traffic = _traffic(recording, way, start, maker)
    notices += traffic.notices
    scene = Scene(
        name=recording.name,
        path=way.path._moved(-origin),
        start=in_scenario(start, -origin),
        target_speed=cruising_speed(start),
        steps=steps,
        dt=recording.dt,
        actors=traffic.actors,
        goal=way.goal,
        is_done=_ending(goals, origin),
    )

    lane_areas = [lane.area for lane in way.lanes.values() if not lane.key.is_reversed]
    goal_areas = [goal.area for goal in goals if goal.area is not None]
    obstacles = [
        obstacle
        for obstacle in recording.scenario.obstacles
        if obstacle.obstacle_id not in traffic.ego_ids
    ]
    return Task(
        scene=scene,
        origin=origin,
        first_step=first_step,
        notices=tuple(notices),
        lanes=_outlines(lane_areas, origin),
        goal_areas=_outlines(goal_areas, origin),
        _recording=recording,
        _problem=problem,
        _obstacles=tuple(obstacles),
        _road=way.road,
        _goals=goals,
        _needed_acceleration=way.approach.acceleration,
        _forecast=forecast,
    )

"""From the planning problem of a CommonRoad scenario to a scene."""

import dataclasses
import os
from typing import Any, Literal, NamedTuple

import numpy as np
import shapely

from jaxrisk import Vehicle
from jaxrisk.commonroad import Recording, read_scenario
from planners._checks import require_instance, require_positive
from planners._mpc.dynamics import POSITION, SPEED, KinematicBicycle
from planners._mpc.path import Path
from planners._mpc.planner import EGO_SIZE, Planner
from planners._simulation.actors import STANDING_STD, standing
from planners._simulation.closed_loop import Run, Scene, corners
from planners._simulation.goal import Approach, Goal, best_approach
from planners.commonroad._actors import actor_of, is_the_ego, pieces_of
from planners.commonroad._corridor import find_corridor
from planners.commonroad._goals import GoalState, find_goal
from planners.commonroad._lanes import Key, Lane, area_of, read_lanes
from planners.commonroad._route import centre_line, find_route
from planners.commonroad._verdict import Verdict, format_solution, in_scenario, judge_run

# An ego that starts slower than this still wants to get somewhere.
_LEAST_CRUISE = 8.0
# A scenario further than this from its origin is moved, so that float32 resolves it.
_FAR = 8000.0
_MOST_STEPS = 100_000
# In m/s². The forecaster always sees some remote way to a contact.
_EMERGENCY_BRAKING = 5.0
_HORIZON_SECONDS, _MOST_HORIZON_STEPS = 3.0, 100
# A little inside the limits of CommonRoad's vehicle 2, whose grip is 11.5 m/s² and whose power is 11.5 · 7.319 W/kg.
_POWER = 83.0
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
    _goals: tuple[GoalState, ...] = dataclasses.field(repr=False)
    _needed_acceleration: float = dataclasses.field(repr=False)
    _forecast: str = dataclasses.field(repr=False)

    def planner(self, **settings: Any) -> Planner:
        """Return a `Planner` for this scenario, with any of its settings replaced by those given.

        It has the scenario's `dt`, and looks 3 s ahead. With a `budget` it has all the limits of CommonRoad's vehicle
        2, and uses them only at need. Without, it has that speed, and the default limits unless the goal needs more.
        With kinematic forecasts, its `emergency_braking` is 5 m/s².
        """
        dynamics = _VEHICLE_2
        if settings.get("budget") is None:
            usual, needed = (
                KinematicBicycle(),
                min(1.4 * self._needed_acceleration, _VEHICLE_2.max_acceleration),
            )
            dynamics = dataclasses.replace(
                _VEHICLE_2,
                max_acceleration=max(usual.max_acceleration, needed),
                max_braking=max(usual.max_braking, needed),
                max_steering=usual.max_steering,
                max_lateral_acceleration=usual.max_lateral_acceleration,
            )
        steps = int(np.clip(round(_HORIZON_SECONDS / self.scene.dt), 2, _MOST_HORIZON_STEPS))
        defaults: dict[str, Any] = {"dt": self.scene.dt, "steps": steps, "dynamics": dynamics}
        if self._forecast == "kinematic":
            defaults["emergency_braking"] = _EMERGENCY_BRAKING
        return Planner(**defaults | settings)

    def judge(self, run: Run) -> Verdict:
        """Check a drive through `scene` for collisions, for staying on the road and for reaching the goal."""
        require_instance("run", run, Run)
        return judge_run(
            run, self.first_step, self.origin, self._obstacles, self._road, self._goals
        )

    def solution_xml(self, run: Run) -> str:
        """Return a drive as the XML of a CommonRoad solution, for the kinematic single-track model of vehicle 2."""
        require_instance("run", run, Run)
        scenario_id, problem_id = (
            self._recording.scenario.scenario_id,
            self._problem.planning_problem_id,
        )
        return format_solution(run, self.first_step, self.origin, scenario_id, problem_id)


def _outlines(areas: Any, origin: np.ndarray) -> tuple[np.ndarray, ...]:
    parts = shapely.get_parts(shapely.get_parts(areas))
    return tuple(
        np.array(part.exterior.coords) - origin
        for part in parts
        if isinstance(part, shapely.Polygon)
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
        forecast: What the planner is told of the traffic: the recorded future, the present state carried straight on,
            or `jaxrisk.KinematicForecaster`'s modes from each road user's past.
        uncertainty: A positive factor on every standard deviation that is assumed. Those that the file states are
            added unchanged.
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


class _Way(NamedTuple):
    """How one goal state would be met."""

    lanes: dict[Key, Lane]  # those that count as road
    road: Any
    path: Path
    goal: Goal
    approach: Approach


def _cruise(start: np.ndarray) -> float:
    return max(start[SPEED], _LEAST_CRUISE)


def _way_to(wanted: GoalState, lanes: dict[Key, Lane], start: np.ndarray, dt: float) -> _Way:
    if not 0 < wanted.steps[1] <= _MOST_STEPS:
        raise ValueError(
            f"the goal must end from 1 to {_MOST_STEPS} steps after the start, not {wanted.steps[1]}"
        )
    route = find_route(lanes, start, wanted.area, wanted.headings)
    usable = {key: lane for key, lane in lanes.items() if lane.is_for_cars} | {
        lane.key: lane for lane in route
    }
    road = area_of(usable.values())
    path = find_corridor(usable, road, route, Path(centre_line(route, start, wanted.area)), start)
    goal = find_goal(path, start, wanted)
    return _Way(
        usable, road, path, goal, best_approach(goal, 0, start, path, _cruise(start), dt, _POWER)
    )


def _easiest_way(
    goals: tuple[GoalState, ...], lanes: dict[Key, Lane], start: np.ndarray, dt: float
) -> _Way:
    ways, refusals = [], []
    for wanted in goals:
        try:
            ways.append(_way_to(wanted, lanes, start, dt))
        except ValueError as error:
            refusals.append(error)
    if not ways:
        raise refusals[0]
    return min(
        ways,
        key=lambda way: (
            sum(not lane.is_for_cars for lane in way.lanes.values()),
            way.approach.strain,
        ),
    )


def _road_notices(way: _Way, start: np.ndarray) -> list[str]:
    barred = sorted({number for (number, _), lane in way.lanes.items() if not lane.is_for_cars})
    notices = [
        f"lanelet {number} is not for cars, but counts as road: there is no other way"
        for number in barred
    ]
    body = corners(Vehicle(*EGO_SIZE), start)
    if not way.road.covers(shapely.Polygon(np.column_stack([body.real, body.imag]))):
        progress, half_length = way.path.locate(*start[POSITION])[0], EGO_SIZE[0] / 2
        is_at_an_end = not half_length < progress < way.path.progress[-1] - half_length
        where = "past the end of the map" if is_at_an_end else "off the lanes that a car may use"
        notices.append(f"the ego's body starts {where}, so no drive can count as on the road")
    return notices


def _start(initial: Any) -> np.ndarray:
    if not (
        isinstance(initial.position, np.ndarray)
        and all(
            isinstance(value, float | int)
            for value in (initial.orientation, initial.velocity, initial.time_step)
        )
        and np.isfinite([*initial.position, initial.orientation, initial.velocity]).all()
    ):
        raise ValueError(
            "the ego's initial state must be exact, with a position, an orientation and a velocity"
        )
    return np.array([*initial.position[:2], initial.orientation, initial.velocity, 0.0])


def _task(recording: Recording, forecast: str, uncertainty: float) -> Task:
    problems = list(recording.planning_problems.planning_problem_dict.values())
    # The one on masses holds for every file, and would only bury the others.
    notices = [notice for notice in recording.notices if not notice.startswith("masses")]
    if not problems:
        raise ValueError("it has no planning problem, so there is nothing to drive")
    problem = problems[0]
    if len(problems) > 1:
        notices.append(
            f"of {len(problems)} planning problems, {problem.planning_problem_id} is driven"
        )
    start, first = _start(problem.initial_state), problem.initial_state.time_step
    goals = tuple(GoalState.of(state, first) for state in problem.goal.state_list)
    if not goals:
        raise ValueError("its planning problem has no goal state")
    way = _easiest_way(goals, read_lanes(recording.scenario.lanelet_network), start, recording.dt)
    notices += _road_notices(way, start)
    origin = start[POSITION].round(-3) if abs(start[POSITION]).max() > _FAR else np.zeros(2)
    steps = way.goal.steps[1]

    actors, twins, route = [], set(), shapely.LineString(way.path.points)
    for user in recording.road_users:
        if is_the_ego(user, first, start):
            twins.add(user.id)
            notices.append(f"obstacle {user.id} is left out: it is the ego's own recording")
        elif (pieces := pieces_of(user, recording.scenario, way.road, route)) is None:
            actors.append(actor_of(user, first, steps, origin, recording.dt, forecast, uncertainty))
        else:
            actors += [
                standing(vehicle, pose - [*origin, 0], steps, uncertainty * STANDING_STD)
                for vehicle, pose in pieces
            ]
            notices.append(
                f"obstacle {user.id}: its circles would cover free road, "
                f"so only what lies near the route is planned round, in {len(pieces)} piece{'s' * (len(pieces) != 1)}"
            )
    # Being anywhere ends the drive only when the time for that is up.
    endings = [
        goal._replace(steps=(goal.steps[1],) * 2) if goal.area is None else goal for goal in goals
    ]
    scene = Scene(
        name=recording.name,
        path=way.path._moved(-origin),
        start=in_scenario(start, -origin),
        target_speed=_cruise(start),
        steps=steps,
        dt=recording.dt,
        actors=actors,
        goal=way.goal,
        is_done=lambda step, state: any(
            goal.is_met(step, in_scenario(state, origin)) for goal in endings
        ),
    )
    return Task(
        scene=scene,
        origin=origin,
        first_step=first,
        notices=tuple(notices),
        lanes=_outlines(
            [lane.area for (_, is_reversed), lane in way.lanes.items() if not is_reversed], origin
        ),
        goal_areas=_outlines([goal.area for goal in goals if goal.area is not None], origin),
        _recording=recording,
        _problem=problem,
        _obstacles=tuple(
            each for each in recording.scenario.obstacles if each.obstacle_id not in twins
        ),
        _road=way.road,
        _goals=goals,
        _needed_acceleration=way.approach.acceleration,
        _forecast=forecast,
    )

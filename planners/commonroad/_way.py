"""The way to the easiest of a planning problem's goal states: its road, path and goal."""

from typing import Any, NamedTuple

import numpy as np
import shapely

from jaxrisk import Vehicle
from planners._mpc.planner import EGO_SIZE
from planners._mpc.problem.dynamics import POSITION, SPEED
from planners._mpc.problem.path import Path
from planners._simulation.approach import Approach
from planners._simulation.closed_loop import corners
from planners._simulation.goal import Goal, best_approach
from planners._simulation.place import Place
from planners.commonroad._corridor import find_corridor
from planners.commonroad._goals import GoalState, find_goal
from planners.commonroad._lanes import Key, Lane, area_of
from planners.commonroad._route import centre_line, find_route

# In m/s. An ego that starts slower than this still wants to get somewhere.
_LEAST_CRUISE = 8.0
_MOST_STEPS = 100_000


class Way(NamedTuple):
    """How one goal state would be met."""

    lanes: dict[Key, Lane]  # those that count as road
    road: Any
    path: Path
    goal: Goal
    approach: Approach

    @property
    def barred_lanes(self) -> list[Lane]:
        """Those that it takes although they are not for cars."""
        return [lane for lane in self.lanes.values() if not lane.is_for_cars]


def cruising_speed(start: np.ndarray) -> float:
    return max(start[SPEED], _LEAST_CRUISE)


def _way_to(
    wanted: GoalState, lanes: dict[Key, Lane], start: np.ndarray, dt: float, power: float
) -> Way:
    _, last_step = wanted.steps
    if not 0 < last_step <= _MOST_STEPS:
        raise ValueError(
            f"the goal must end from 1 to {_MOST_STEPS} steps after the start, not {last_step}"
        )
    route = find_route(lanes, start, wanted.area, wanted.headings)
    for_cars = {key: lane for key, lane in lanes.items() if lane.is_for_cars}
    usable = for_cars | {lane.key: lane for lane in route}
    road = area_of(usable.values())
    line = Path(centre_line(route, start, wanted.area))
    path = find_corridor(usable, road, route, line, start)
    goal = find_goal(path, start, wanted)
    place = Place.of(start, path)
    approach = best_approach(goal, 0, place, path, cruising_speed(start), dt, power)
    return Way(lanes=usable, road=road, path=path, goal=goal, approach=approach)


def easiest_way(
    goals: tuple[GoalState, ...], lanes: dict[Key, Lane], start: np.ndarray, dt: float, power: float
) -> Way:
    """The one with the fewest barred lanes, and among those the least strain."""
    ways = []
    refusals = []
    for wanted in goals:
        try:
            ways.append(_way_to(wanted, lanes, start, dt, power))
        except ValueError as error:
            refusals.append(error)
    if not ways:
        raise refusals[0]
    return min(ways, key=lambda way: (len(way.barred_lanes), way.approach.strain))


def road_notices(way: Way, start: np.ndarray) -> list[str]:
    barred = sorted({lane.key.lanelet for lane in way.barred_lanes})
    notices = [
        f"lanelet {number} is not for cars, but counts as road: there is no other way"
        for number in barred
    ]
    ego = corners(Vehicle(*EGO_SIZE), start)
    if not way.road.covers(shapely.Polygon(np.column_stack([ego.real, ego.imag]))):
        length, _, _ = EGO_SIZE
        progress, _ = way.path.locate(*start[POSITION])
        is_at_an_end = not length / 2 < progress < way.path.progress[-1] - length / 2
        where = "past the end of the map" if is_at_an_end else "off the lanes that a car may use"
        notices.append(f"the ego's body starts {where}, so no drive can count as on the road")
    return notices

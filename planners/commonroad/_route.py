"""The lanes that lead from the start to a goal, and a line along them."""

import itertools
from typing import Any

import networkx
import numpy as np
import shapely

from planners._mpc.dynamics import HEADING, POSITION, SPEED
from planners._mpc.path import arc_length, resample
from planners.commonroad._lanes import Key, Lane

# In metres of route: for a change of lane, and for a quarter turn.
_LANE_CHANGE_COST, _TURN_COST = 10.0, 25.0
# A lane change takes this many metres, or seconds if that is longer.
_LANE_CHANGE_LENGTH, _LANE_CHANGE_SECONDS = 30.0, 2.5
# How far a route goes on past the goal, in metres.
_ONWARD_LENGTH = 600.0
# A lane this near to the start or the goal will do, in metres, at this cost for each.
_OFF_LANE, _COST_OFF_LANE = 6.0, 300.0
# For each metre of a lane that is not for cars, and once for entering it. It is taken only if there is no other way.
_TRESPASS = 1e4
# A lane that shares this many m² with the goal leads into it, however large the two are.
_AMPLE_AREA = 15.0
_START, _GOAL = "start", "goal"


def _turn(lane: Lane) -> float:
    return 1 - np.cos(np.diff(lane.direction_at(lane.centre[[0, -1]]))[0])


def _goal_cost(lane: Lane, area: Any, headings: tuple[float, float] | None) -> float | None:
    if (gap := lane.area.distance(area)) > _OFF_LANE:
        return None
    shared = lane.area.intersection(area)
    fraction = shared.area / max(min(area.area, lane.area.area), 1e-9)
    cost = 4 * _LANE_CHANGE_COST * (1 - fraction) + _COST_OFF_LANE * (
        gap + 3 * (fraction < 0.1 and shared.area < _AMPLE_AREA)
    )
    if headings is not None:
        places = shapely.get_coordinates(area.centroid if shared.is_empty else shared)
        turns = np.angle(np.exp(1j * (lane.direction_at(places) - np.mean(headings))))
        cost += 10 * _COST_OFF_LANE * max(abs(turns).min() - np.ptp(headings) / 2 - 0.1, 0)
    return cost


def _graph(lanes: dict[Key, Lane], start: np.ndarray, area: Any, headings: Any) -> networkx.DiGraph:
    graph, point = networkx.DiGraph(), shapely.Point(start[POSITION])

    def link(before: Any, after: Key, cost: float) -> None:
        is_barred = not lanes[after].is_for_cars
        graph.add_edge(
            before, after, weight=cost + is_barred * _TRESPASS * (1 + lanes[after].length / 100)
        )

    for key, lane in lanes.items():
        for after in lane.successors:
            link(key, after, lane.length + _TURN_COST * _turn(lanes[after]))
        for beside in lane.neighbours:
            link(key, beside, _LANE_CHANGE_COST)
        if (gap := lane.area.distance(point)) < _OFF_LANE:
            agreement = np.cos(lane.direction_at(start[POSITION]) - start[HEADING])
            if agreement > 0.5:
                link(_START, key, _COST_OFF_LANE * gap + 50 * (1 - agreement))
        if area is not None and (cost := _goal_cost(lane, area, headings)) is not None:
            graph.add_edge(key, _GOAL, weight=cost)
    if _START not in graph:
        raise ValueError(
            f"the ego does not start on a lane that runs its way, or within {_OFF_LANE:g} m of one"
        )
    return graph


def find_route(lanes: dict[Key, Lane], start: np.ndarray, area: Any, headings: Any) -> list[Lane]:
    """The shortest way to the goal area, if there is one, and from there straight on."""
    graph = _graph(lanes, start, area, headings)
    if area is None:
        keys = [min(graph[_START], key=lambda key: graph[_START][key]["weight"])]
    elif _GOAL in graph and networkx.has_path(graph, _START, _GOAL):
        keys = networkx.shortest_path(graph, _START, _GOAL, weight="weight")[1:-1]
    else:
        raise ValueError("no lanes lead from the ego's start to the goal")

    onward = 0.0
    while onward < _ONWARD_LENGTH and (
        options := [
            key for key in lanes[keys[-1]].successors if lanes[key].is_for_cars and key not in keys
        ]
    ):
        keys.append(min(options, key=lambda key: _turn(lanes[key])))
        onward += lanes[keys[-1]].length
    return [lanes[key] for key in keys]


def centre_line(route: list[Lane], start: np.ndarray, area: Any) -> np.ndarray:
    """Lanes that lie side by side are blended into a lane change, after the start and before the goal."""
    stretches = [[route[0], route[0]]]
    for before, lane in itertools.pairwise(route):
        if lane.key in before.successors:
            stretches.append([lane, lane])
        else:
            stretches[-1][1] = lane
    pieces, change = [], max(_LANE_CHANGE_LENGTH, _LANE_CHANGE_SECONDS * start[SPEED])
    for index, pair in enumerate(stretches):
        length = pair[0].length
        fraction = np.linspace(0, 1, int(2 * length) + 2)
        leaving, joining = (
            resample(lane.centre, arc_length(lane.centre) / lane.length, fraction) for lane in pair
        )
        begins = (
            fraction[np.linalg.norm(leaving - start[POSITION], axis=1).argmin()]
            if index == 0
            else 0
        )
        inside = (
            fraction[shapely.contains_xy(area, *joining.T)] if area is not None else fraction[:0]
        )
        ends = min(begins + change / length, inside.max() if inside.size else 1)
        blend = (1 - np.cos(np.pi * np.clip((fraction - begins) / max(ends - begins, 1e-6), 0, 1)))[
            :, None
        ] / 2
        pieces.append(leaving + blend * (joining - leaving))
    return np.concatenate(pieces)

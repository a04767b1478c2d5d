"""The lanes that lead from the start to a goal, and a line along them."""

import itertools
from typing import Any, NamedTuple

import networkx
import numpy as np
import shapely

from planners._mpc.problem.dynamics import HEADING, POSITION, SPEED
from planners._mpc.problem.path import arc_length, resample
from planners.commonroad._lanes import JUST_BEHIND, Key, Lane

# Costs are in metres of route.
_LANE_CHANGE_COST = 10.0
_QUARTER_TURN_COST = 25.0
# For entering a lane that is not for cars, and again for each 100 m of it. It is taken only if
# there is no other way.
_TRESPASS_COST = 1e4

# A lane this near to the start or the goal will do, in metres, at this cost for each.
_OFF_LANE = 6.0
_COST_OFF_LANE = 300.0
# The ego can start on a lane if the cosine of the angle between them is above this.
_LEAST_START_COSINE = 0.5
# For each unit by which that cosine is less than 1.
_ASKEW_START_COST = 50

# For a lane that shares none of its area with the goal. It falls to zero as the share grows.
_UNSHARED_COST = 4 * _LANE_CHANGE_COST
# A lane leads into the goal if it shares this fraction of the smaller area with it, or these m².
_AMPLE_FRACTION = 0.1
_AMPLE_AREA = 15.0
# One that only grazes the goal counts as this many metres off it.
_GRAZING = 3
# For each radian by which a lane misses the goal's headings, beyond the tolerance.
_WRONG_HEADING_COST = 10 * _COST_OFF_LANE
_HEADING_TOLERANCE = 0.1

# A lane change takes this many metres, or these seconds if that is longer.
_LANE_CHANGE_LENGTH = 30.0
_LANE_CHANGE_SECONDS = 2.5
# How far a route goes on past the goal, in metres.
_ONWARD_LENGTH = 600.0

# The two nodes of the graph that are no lanes.
_START = "start"
_GOAL = "goal"


def _turn(lane: Lane) -> float:
    """0 for a straight lane, 1 for a quarter turn and 2 for a half turn."""
    at_start, at_end = lane.direction_at(lane.centre[[0, -1]])
    return 1 - np.cos(at_end - at_start)


def _start_cost(lane: Lane, start: np.ndarray) -> float | None:
    """For beginning the route on this lane, or None if it cannot begin there."""
    gap = lane.area.distance(shapely.Point(start[POSITION]))
    if not gap < _OFF_LANE:
        return None
    cosine = np.cos(lane.direction_at(start[POSITION]) - start[HEADING])
    if not cosine > _LEAST_START_COSINE:
        return None
    return _COST_OFF_LANE * gap + _ASKEW_START_COST * (1 - cosine)


def _goal_cost(lane: Lane, area: Any, headings: tuple[float, float] | None) -> float | None:
    """For ending the route on this lane, or None if it cannot end there."""
    gap = lane.area.distance(area)
    if gap > _OFF_LANE:
        return None
    shared = lane.area.intersection(area)
    fraction = shared.area / max(min(area.area, lane.area.area), 1e-9)
    if fraction < _AMPLE_FRACTION and shared.area < _AMPLE_AREA:
        gap += _GRAZING
    cost = _UNSHARED_COST * (1 - fraction) + _COST_OFF_LANE * gap
    if headings is not None:
        places = shapely.get_coordinates(area.centroid if shared.is_empty else shared)
        turns = np.angle(np.exp(1j * (lane.direction_at(places) - np.mean(headings))))
        miss = abs(turns).min() - np.ptp(headings) / 2
        cost += _WRONG_HEADING_COST * max(miss - _HEADING_TOLERANCE, 0)
    return cost


class _Node(NamedTuple):
    """A lane counts twice: beside the start, and once the route has left the start's stretch."""

    key: Key
    is_at_start: bool


def _lies_ahead(area: Any, lane: Lane, start: np.ndarray) -> bool:
    """Whether any of the area is level with the start or further along this lane."""
    line = shapely.LineString(lane.centre)
    shared = lane.area.intersection(area)
    outline = shapely.points(shapely.get_coordinates(area if shared.is_empty else shared))
    return line.project(outline).max() >= line.project(shapely.Point(start[POSITION])) - JUST_BEHIND


def _graph(lanes: dict[Key, Lane], start: np.ndarray, area: Any, headings: Any) -> networkx.DiGraph:
    """The lanes' nodes, the start and the goal, joined by edges whose weights are costs."""
    graph = networkx.DiGraph()

    def link(before: _Node | str, after: _Node, cost: float) -> None:
        lane = lanes[after.key]
        if not lane.is_for_cars:
            cost += _TRESPASS_COST * (1 + lane.length / 100)
        graph.add_edge(before, after, weight=cost)

    for key, lane in lanes.items():
        goal_cost = None if area is None else _goal_cost(lane, area, headings)
        for node in (_Node(key, is_at_start=True), _Node(key, is_at_start=False)):
            for after in lane.successors:
                cost = lane.length + _QUARTER_TURN_COST * _turn(lanes[after])
                link(node, _Node(after, is_at_start=False), cost)
            for beside in lane.neighbours:
                link(node, node._replace(key=beside), _LANE_CHANGE_COST)
            if goal_cost is not None and (not node.is_at_start or _lies_ahead(area, lane, start)):
                graph.add_edge(node, _GOAL, weight=goal_cost)
        start_cost = _start_cost(lane, start)
        if start_cost is not None:
            link(_START, _Node(key, is_at_start=True), start_cost)
    if _START not in graph:
        raise ValueError(
            f"the ego does not start on a lane that runs its way, or within {_OFF_LANE:g} m of one"
        )
    return graph


def _carried_on(keys: list[Key], lanes: dict[Key, Lane]) -> list[Key]:
    """A route, with the straightest lanes for cars that follow it. A ring is driven again."""
    keys = list(keys)
    onward = 0.0
    while onward < _ONWARD_LENGTH:
        successors = lanes[keys[-1]].successors
        options = [key for key in successors if lanes[key].is_for_cars]
        if not options:
            break
        straightest = min(options, key=lambda key: (key in keys, _turn(lanes[key])))
        keys.append(straightest)
        onward += lanes[straightest].length
    return keys


def find_route(lanes: dict[Key, Lane], start: np.ndarray, area: Any, headings: Any) -> list[Lane]:
    """The shortest way to the goal area, if there is one, and from there straight on."""
    graph = _graph(lanes, start, area, headings)
    if area is None:
        first_lanes = graph[_START]
        nodes = [min(first_lanes, key=lambda node: first_lanes[node]["weight"])]
    elif _GOAL in graph and networkx.has_path(graph, _START, _GOAL):
        _, *nodes, _ = networkx.shortest_path(graph, _START, _GOAL, weight="weight")
    else:
        raise ValueError("no lanes lead from the ego's start to the goal, or it does not lie ahead")
    return [lanes[key] for key in _carried_on([node.key for node in nodes], lanes)]


class _Stretch(NamedTuple):
    """A length of road. Its two lanes lie side by side, or are the same."""

    entered_on: Lane
    left_on: Lane


def _stretches(route: list[Lane]) -> list[_Stretch]:
    stretches = [_Stretch(route[0], route[0])]
    for before, lane in itertools.pairwise(route):
        if lane.key in before.successors:
            stretches.append(_Stretch(lane, lane))
        else:
            stretches[-1] = stretches[-1]._replace(left_on=lane)
    return stretches


def _centre_at(lane: Lane, fractions: np.ndarray) -> np.ndarray:
    """[fractions, 2] At fractions of the lane's length."""
    return resample(lane.centre, arc_length(lane.centre) / lane.length, fractions)


def _line_through(
    stretch: _Stretch, change_length: float, start: np.ndarray | None, area: Any
) -> np.ndarray:
    """[points, 2] It changes lanes after the position `start`, if given, and before the goal."""
    length = stretch.entered_on.length
    # About every half metre.
    fractions = np.linspace(0, 1, int(2 * length) + 2)
    old_lane = _centre_at(stretch.entered_on, fractions)
    new_lane = _centre_at(stretch.left_on, fractions)

    begins = 0
    if start is not None:
        begins = fractions[np.linalg.norm(old_lane - start, axis=1).argmin()]
    latest_end = 1
    if area is not None:
        is_in_goal = shapely.contains_xy(area, *new_lane.T) & (fractions >= begins)
        if is_in_goal.any():
            latest_end = fractions[is_in_goal].max()
    ends = min(begins + change_length / length, latest_end)

    phase = np.pi * np.clip((fractions - begins) / max(ends - begins, 1e-6), 0, 1)
    blend = (1 - np.cos(phase)) / 2
    return old_lane + blend[:, None] * (new_lane - old_lane)


def centre_line(route: list[Lane], start: np.ndarray, area: Any) -> np.ndarray:
    """[points, 2] Lanes that lie side by side are blended into a lane change."""
    change_length = max(_LANE_CHANGE_LENGTH, _LANE_CHANGE_SECONDS * start[SPEED])
    first, *later = _stretches(route)
    lines = [_line_through(first, change_length, start[POSITION], area)]
    lines += [_line_through(stretch, change_length, None, area) for stretch in later]
    return np.concatenate(lines)

"""From a CommonRoad lanelet network to a path with road edges, and from a goal region to a `Goal`."""

import itertools
from typing import Any

import networkx
import numpy as np
import shapely

from planners._mpc.dynamics import HEADING, POSE, POSITION
from planners._mpc.path import Path, resample
from planners._simulation.goal import Goal

_NOT_FOR_CARS = {"sidewalk", "crosswalk", "bicycleLane", "border", "restricted"}
# Recorded maps leave slivers between neighbouring lanes, up to about twice this wide.
_SLIVER = 0.1
_LANE_CHANGE_COST, _LANE_CHANGE_LENGTH = 10.0, 30.0
# How far a route goes on past the goal, in metres.
_ONWARD_LENGTH = 600.0
# Metres to the left of the path at which the road and the goal are sampled.
_GRID_OFFSETS = np.linspace(-8, 8, 161)


def drivable_lanelets(network: Any) -> dict[int, Any]:
    def is_for_cars(lanelet: Any) -> bool:
        kinds = {kind.value for kind in lanelet.lanelet_type}
        return not kinds or bool(kinds - _NOT_FOR_CARS)

    return {lanelet.lanelet_id: lanelet for lanelet in network.lanelets if is_for_cars(lanelet)}


def _area(lanelet: Any) -> Any:
    return shapely.make_valid(lanelet.polygon.shapely_object)


def road_area(lanelets: dict[int, Any]) -> Any:
    return shapely.union_all([_area(lanelet).buffer(_SLIVER) for lanelet in lanelets.values()]).buffer(-_SLIVER)


def _direction(lanelet: Any, point: np.ndarray) -> float:
    line = lanelet.center_vertices
    segment = np.linalg.norm((line[1:] + line[:-1]) / 2 - point, axis=1).argmin()
    return float(np.angle(complex(*(line[segment + 1] - line[segment]))))


def _graph(lanelets: dict[int, Any], start: np.ndarray, area: Any) -> networkx.DiGraph:
    graph, point = networkx.DiGraph(), shapely.Point(start[POSITION])
    for number, lanelet in lanelets.items():
        graph.add_weighted_edges_from(
            (number, after, lanelet.distance[-1]) for after in lanelet.successor if after in lanelets
        )
        for beside, same_way in (
            (lanelet.adj_left, lanelet.adj_left_same_direction),
            (lanelet.adj_right, lanelet.adj_right_same_direction),
        ):
            if same_way and beside in lanelets:
                graph.add_edge(number, beside, weight=_LANE_CHANGE_COST)
        if (gap := _area(lanelet).distance(point)) < 1 and (
            agreement := np.cos(_direction(lanelet, start[POSITION]) - start[HEADING])
        ) > 0.5:
            graph.add_edge("start", number, weight=100 * gap + 50 * (1 - agreement))
        if area is not None and (overlap := _area(lanelet).intersection(area).area) > 0.1 * min(
            area.area, _area(lanelet).area
        ):
            graph.add_edge(
                number, "goal", weight=4 * _LANE_CHANGE_COST * (1 - overlap / min(area.area, _area(lanelet).area))
            )
    if "start" not in graph:
        raise ValueError("the ego does not start on a lane that runs its way")
    return graph


def _route(lanelets: dict[int, Any], start: np.ndarray, area: Any) -> list[Any]:
    """The shortest way to the goal area, if there is one, and from there straight on."""
    graph = _graph(lanelets, start, area)
    if area is None:
        numbers = [min(graph["start"], key=lambda number: graph["start"][number]["weight"])]
    elif "goal" in graph and networkx.has_path(graph, "start", "goal"):
        numbers = networkx.shortest_path(graph, "start", "goal", weight="weight")[1:-1]
    else:
        raise ValueError("no lanes lead from the ego's start to the goal")

    def turn(number: int) -> float:
        ends = lanelets[number].center_vertices[[0, -1]]
        return 1 - np.cos(_direction(lanelets[number], ends[1]) - _direction(lanelets[number], ends[0]))

    onward = 0.0
    while onward < _ONWARD_LENGTH and (
        options := [n for n in lanelets[numbers[-1]].successor if n in lanelets and n not in numbers]
    ):
        numbers.append(min(options, key=turn))
        onward += lanelets[numbers[-1]].distance[-1]
    return [lanelets[number] for number in numbers]


def _centre_line(route: list[Any], start: np.ndarray, area: Any) -> np.ndarray:
    """Lanelets that lie side by side are blended into a lane change, after the start and before the goal."""
    stretches = [[route[0], route[0]]]
    for before, lanelet in itertools.pairwise(route):
        if lanelet.lanelet_id in before.successor:
            stretches.append([lanelet, lanelet])
        else:
            stretches[-1][1] = lanelet
    pieces = []
    for index, pair in enumerate(stretches):
        length = pair[0].distance[-1]
        fraction = np.linspace(0, 1, int(2 * length) + 2)
        leaving, joining = (
            resample(lanelet.center_vertices, lanelet.distance / lanelet.distance[-1], fraction) for lanelet in pair
        )
        begins = fraction[np.linalg.norm(leaving - start[POSITION], axis=1).argmin()] if index == 0 else 0
        inside = fraction[shapely.contains_xy(area, *joining.T)] if area is not None else fraction[:0]
        ends = min(begins + _LANE_CHANGE_LENGTH / length, inside.max() if inside.size else 1)
        blend = (1 - np.cos(np.pi * np.clip((fraction - begins) / max(ends - begins, 1e-6), 0, 1)))[:, None] / 2
        pieces.append(leaving + blend * (joining - leaving))
    return np.concatenate(pieces)


def _inside(area: Any, path: Path) -> np.ndarray:
    """[points, offsets] Whether each of a grid along the path lies in the area."""
    shapely.prepare(area)
    grid = (path.points @ [1, 1j])[:, None] + 1j * np.exp(1j * path.heading)[:, None] * _GRID_OFFSETS
    return shapely.contains_xy(area, grid.real, grid.imag)


def _run_around(inside: np.ndarray, index: int) -> tuple[int, int]:
    """The first and last index of the unbroken run of True that holds `index`."""
    gaps = np.flatnonzero(~inside)
    return gaps[gaps < index].max(initial=-1) + 1, gaps[gaps > index].min(initial=len(inside)) - 1


def find_path(lanelets: dict[int, Any], road: Any, start: np.ndarray, area: Any) -> Path:
    line = Path(_centre_line(_route(lanelets, start, area), start, area))
    spans = np.array([_GRID_OFFSETS[list(_run_around(row, len(row) // 2))] for row in _inside(road, line)])
    # At the map's ends the grid touches its rim, so those rows take their neighbours' widths.
    spans = np.pad(spans[2:-2], ((2, 2), (0, 0)), "edge") if len(spans) > 4 else spans
    # The body is checked at three points only, so each edge is the narrowest within a metre.
    narrowest = np.lib.stride_tricks.sliding_window_view(np.pad(abs(spans), ((2, 2), (0, 0)), "edge"), 5, axis=0).min(
        -1
    )
    right, left = np.maximum(narrowest, 0.1).T
    return Path(line.points, left, right)


def find_goal(path: Path, start: np.ndarray, area: Any, wanted: Any, steps: tuple[int, int]) -> Goal:
    """A box in the path's own coordinates that lies inside a CommonRoad goal state."""
    goal, row = Goal(steps, progress=(-1e9, path.progress[-1])), None
    if area is not None:
        inside = _inside(area, path) & (path.progress >= path.locate(*start[POSE])[0])[:, None]
        if not inside.any():
            raise ValueError("the goal does not lie ahead of the ego along any lane")
        # The column nearest to the path, then the middle of its first run, then the width there.
        column = int(np.where(inside.any(0), abs(_GRID_OFFSETS), np.inf).argmin())
        row = sum(_run_around(inside[:, column], int(inside[:, column].argmax()))) // 2
        right, left = _GRID_OFFSETS[list(_run_around(inside[row], column))]
        margin = min(0.5, (left - right) / 4)
        column = int(abs(_GRID_OFFSETS - np.clip(0, right + margin, left - margin)).argmin())
        first, last = _run_around(inside[:, column], row)
        # An area that lies askew is narrower along the whole run than at its middle.
        trim = min((last - first) // 4, 6)
        right, left = _GRID_OFFSETS[list(_run_around(inside[first + trim : last - trim + 1].all(0), column))]
        goal = goal._replace(progress=(path.progress[first], path.progress[last]), offset=(right, left))
    if wanted.has_value("velocity"):
        goal = goal._replace(speed=(wanted.velocity.start, wanted.velocity.end))
    if wanted.has_value("orientation") and row is not None:
        half = (wanted.orientation.end - wanted.orientation.start) / 2
        middle = np.angle(np.exp(1j * (wanted.orientation.start + half - path.heading[row])))
        goal = goal._replace(heading_error=(middle - half, middle + half))
    return goal

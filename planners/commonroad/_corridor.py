"""How much of the road the ego may use on either side of its line, and how much is oncoming.

Areas are sampled on a grid [samples, offsets], with a row across the line at each of its points.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import shapely

from planners._mpc.planner import EGO_SIZE
from planners._mpc.problem.dynamics import HEADING, POSE, SPEED
from planners._mpc.problem.path import Path, lower_envelope
from planners.commonroad._lanes import Key, Lane, area_of

_EGO_LENGTH, _EGO_WIDTH, _ = EGO_SIZE
# Metres to the left of the line at which the road and the goal are sampled.
GRID_OFFSETS = np.linspace(-8, 8, 161)
# The line's samples in about a metre.
_ROWS_IN_A_METRE = 2
# In metres, so that the corridor never closes.
_LEAST_REACH = 0.1
# A lane runs across the line if the cosine of the angle between them is no further from zero.
_CROSSING_COSINE = 0.7

# A lane that runs across within this many metres to the side makes a junction.
_BESIDE_LINE = 4.5
# The junction reaches this many metres further along the line.
_JUNCTION_REACH = 3.0
# In a junction the body may swing this far out of its lane, where no oncoming one is.
_SWING = 0.6
# Towards a junction, the road narrows by this much for each metre, so that a plan is led back in
# time.
_TAPER = 0.7
# The least that a body needs to each side of the line.
_HALF_LANE = _EGO_WIDTH / 2 + 0.3

# From a start outside the corridor, the ego has these metres, plus these seconds, to get into it.
_METRES_TO_GET_IN = 10.0
_SECONDS_TO_GET_IN = 1.5
# In metres, beside the body at the start.
_ROOM_AT_START = 0.2

# In metres. A lane's centre is drawn on past its ends, so that it leaves no gap to the next. One
# that is within the second number of the line is the line, which has only been rounded.
_LANE_OVERLAP = 1.0
_ON_THE_LINE = 0.3


def grid_along(path: Path) -> np.ndarray:
    """[samples, offsets, 2] The grid's points."""
    normal = np.column_stack([-np.sin(path.heading), np.cos(path.heading)])
    return path.points[:, None] + normal[:, None] * GRID_OFFSETS[:, None]


def is_inside(area: Any, grid: np.ndarray) -> np.ndarray:
    shapely.prepare(area)
    return shapely.contains_xy(area, grid[..., 0], grid[..., 1])


def _reaches(inside: np.ndarray) -> np.ndarray:
    """[left or right, samples] How far an area [samples, offsets] runs unbroken from the line."""
    middle = len(GRID_OFFSETS) // 2
    outwards = np.stack([inside[:, middle:], inside[:, middle::-1]])
    unbroken_cells = np.logical_and.accumulate(outwards, -1).sum(-1)
    reaches = GRID_OFFSETS[middle + np.maximum(unbroken_cells - 1, 0)]

    rows = _ROWS_IN_A_METRE
    at_both_ends = ((0, 0), (rows, rows))
    if len(inside) > 2 * rows:
        # At the map's ends the grid touches its rim, so those rows take their neighbours' widths.
        reaches = np.pad(reaches[:, rows:-rows], at_both_ends, "edge")
    return np.maximum(reaches, _LEAST_REACH)


def _with_neighbours(lanes: dict[Key, Lane], route: list[Lane]) -> dict[Key, Lane]:
    """The route's lanes, and all beside them that run the same way."""
    reached = {}
    waiting = list(route)
    while waiting:
        lane = waiting.pop()
        reached[lane.key] = lane
        waiting += [lanes[key] for key in lane.neighbours if key in lanes and key not in reached]
    return reached


def _other_traffic(
    lanes: list[Lane], line: Path, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """[samples, offsets] Where any of these lanes runs against the line, and where across it."""
    against = np.zeros(grid.shape[:2], bool)
    across = np.zeros(grid.shape[:2], bool)
    grid_rows = shapely.STRtree(shapely.linestrings(grid[:, [0, -1]]))
    for lane in lanes:
        rows = grid_rows.query(lane.area, "intersects")
        if not len(rows):
            continue
        inside = is_inside(lane.area, grid[rows])
        first_points_inside = grid[rows, inside.argmax(1)]
        turn = lane.direction_at(first_points_inside) - line.heading[rows]
        cosine = np.cos(turn)[:, None]
        against[rows] |= inside & (cosine < -_CROSSING_COSINE)
        across[rows] |= inside & (abs(cosine) <= _CROSSING_COSINE)
    return against, across


def _is_junction(route: list[Lane], line: Path, across: np.ndarray) -> np.ndarray:
    """[samples] Where a lane runs across nearby, or the map says so."""
    is_crossed = across[:, abs(GRID_OFFSETS) < _BESIDE_LINE].any(1)
    metres_to_crossing = lower_envelope(np.where(is_crossed, 0, np.inf), line.progress)
    mapped_junctions = area_of(lane for lane in route if lane.is_junction)
    return (metres_to_crossing < _JUNCTION_REACH) | is_inside(mapped_junctions, line.points)


def _limits_at_junctions(
    line: Path, is_junction: np.ndarray, own_reach: np.ndarray, until_oncoming: np.ndarray
) -> np.ndarray:
    """[left or right, samples] In a junction the ego keeps to its own lanes, or nearly."""
    in_junction = np.maximum(np.minimum(until_oncoming, own_reach + _SWING), _HALF_LANE)
    limits = np.where(is_junction, in_junction, GRID_OFFSETS[-1])
    return np.array([lower_envelope(side, _TAPER * line.progress) for side in limits])


def _way_in(line: Path, start: np.ndarray) -> np.ndarray:
    """[left or right, samples] Room for the body at the start, which closes gradually."""
    progress, offset = line.locate(*start[POSE])
    askew = np.sin(start[HEADING] - np.interp(progress, line.progress, line.heading))
    outwards = np.array([[offset], [-offset]])
    room = _EGO_WIDTH / 2 + _ROOM_AT_START + outwards + abs(askew) * _EGO_LENGTH / 2

    past_the_front = np.maximum(line.progress - progress - _EGO_LENGTH / 2, 0)
    way_in_length = _METRES_TO_GET_IN + _SECONDS_TO_GET_IN * start[SPEED]
    return room * np.maximum(1 - (past_the_front / way_in_length) ** 2, 0)


def _edges(line: Path, start: np.ndarray, road_reach: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """[left or right, samples] The road's reach within the limits, opened up to hold the start."""
    way_in = _way_in(line, start)
    progress, _ = line.locate(*start[POSE])
    road_at_start = np.array([np.interp(progress, line.progress, side) for side in road_reach])
    starts_off_road = way_in.max(1) - _ROOM_AT_START > road_at_start
    # An ego that starts on the road is given no room beside it.
    reach = np.where(starts_off_road[:, None], np.maximum(road_reach, way_in), road_reach)
    return np.minimum(reach, np.maximum(limits, way_in))


def _drawn_on(centre: np.ndarray) -> np.ndarray:
    outwards = centre[[0, -1]] - centre[[1, -2]]
    outwards *= _LANE_OVERLAP / np.linalg.norm(outwards, axis=1, keepdims=True)
    first, last = centre[[0, -1]] + outwards
    return np.vstack([first, centre, last])


def _middles(lanes: Iterable[Lane], line: Path, grid: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """[lanes, samples] Their offsets from the line, where they run along it within the edges."""
    grid_rows = shapely.linestrings(grid[:, [0, -1]])
    tree = shapely.STRtree(grid_rows)
    left, right = edges
    found = []
    for lane in lanes:
        centre = shapely.LineString(_drawn_on(lane.centre))
        rows = tree.query(centre, "intersects")
        crossings = shapely.intersection(grid_rows[rows], centre)
        points, places = shapely.get_coordinates(crossings, return_index=True)
        rows = rows[places]
        offsets = GRID_OFFSETS[0] + np.linalg.norm(points - grid[rows, 0], axis=1)
        runs_along = np.cos(lane.direction_at(points) - line.heading[rows]) > _CROSSING_COSINE
        to_edge = np.minimum(left[rows] - offsets, right[rows] + offsets)
        counts = runs_along & (to_edge > _LEAST_REACH)
        middle = np.full(len(grid), np.nan)
        middle[rows[counts]] = np.where(abs(offsets) < _ON_THE_LINE, 0, offsets)[counts]
        # Resampling needs a few in a row.
        if np.convolve(np.isfinite(middle), np.ones(4), "same").max() == 4:
            found.append(middle)
    return np.reshape(found, (-1, len(grid)))


def find_corridor(
    lanes: dict[Key, Lane], road: Any, route: list[Lane], line: Path, start: np.ndarray
) -> Path:
    """The line with its edges and lanes. `lanes` are those that make up the road."""
    grid = grid_along(line)
    own_lanes = _with_neighbours(lanes, route)
    own_lanelets = {key.lanelet for key in own_lanes}
    other_lanes = [lane for lane in lanes.values() if lane.key.lanelet not in own_lanelets]
    against, across = _other_traffic(other_lanes, line, grid)
    on_road = is_inside(road, grid)
    in_own_lanes = is_inside(area_of(own_lanes.values()), grid)

    road_reach = _reaches(on_road)
    until_oncoming = _reaches(on_road & (in_own_lanes | ~against))
    is_junction = _is_junction(route, line, across)
    limits = _limits_at_junctions(line, is_junction, _reaches(in_own_lanes), until_oncoming)
    edges = _edges(line, start, road_reach, limits)

    has_oncoming = against.any(1) & (until_oncoming < road_reach)
    oncoming = np.where(has_oncoming, np.maximum(edges - until_oncoming, 0), 0)
    left, right = edges
    middles = _middles(own_lanes.values(), line, grid, edges)
    return Path(line.points, left, right, oncoming=oncoming, lanes=middles)

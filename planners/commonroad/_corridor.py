"""How much of the road the ego may use on either side of its line, and how much of that is oncoming."""

from typing import Any

import numpy as np
import shapely

from planners._mpc.dynamics import HEADING, POSE, SPEED
from planners._mpc.path import Path, lower_envelope
from planners._mpc.planner import EGO_SIZE
from planners.commonroad._lanes import Key, Lane, area_of

# Metres to the left of the line at which the road and the goal are sampled.
GRID_OFFSETS = np.linspace(-8, 8, 161)
# A lane that runs across within the first many metres makes a junction, which reaches the second along the line.
_BESIDE_LINE, _JUNCTION_REACH = 4.5, 3.0
# In a junction the body may swing this far out of its lane, where no oncoming one is.
_SWING = 0.6
# Towards a junction, the road narrows by this much for each metre, so that a plan is led back in time.
_TAPER = 0.7
# The least that a body needs to each side of the line.
_HALF_LANE = EGO_SIZE[1] / 2 + 0.3
# From a start outside the corridor, the ego has this many metres and seconds to get into it.
_WAY_IN, _SECONDS_IN = 10.0, 1.5


def grid_along(path: Path) -> np.ndarray:
    """[samples, offsets, 2]"""
    normal = np.column_stack([-np.sin(path.heading), np.cos(path.heading)])
    return path.points[:, None] + normal[:, None] * GRID_OFFSETS[:, None]


def is_inside(area: Any, grid: np.ndarray) -> np.ndarray:
    shapely.prepare(area)
    return shapely.contains_xy(area, grid[..., 0], grid[..., 1])


def run_around(inside: np.ndarray, index: int) -> tuple[int, int]:
    """The first and last index of the unbroken run of True that holds `index`."""
    gaps = np.flatnonzero(~inside)
    return gaps[gaps < index].max(initial=-1) + 1, gaps[gaps > index].min(initial=len(inside)) - 1


def _reaches(inside: np.ndarray) -> np.ndarray:
    """[left or right, samples] How far the area runs unbroken from the line."""
    middle = len(GRID_OFFSETS) // 2
    sides = np.stack([inside[:, middle:], inside[:, middle::-1]])
    reaches = GRID_OFFSETS[middle + np.maximum(np.cumprod(sides, -1).sum(-1) - 1, 0)]
    # At the map's ends the grid touches its rim, so those rows take their neighbours' widths.
    reaches = (
        np.pad(reaches[:, 2:-2], ((0, 0), (2, 2)), "edge") if reaches.shape[1] > 4 else reaches
    )
    # The body is checked at three points only, so each edge is the narrowest within a metre.
    padded = np.pad(reaches, ((0, 0), (2, 2)), "edge")
    return np.maximum(np.lib.stride_tricks.sliding_window_view(padded, 5, axis=1).min(-1), 0.1)


def _with_neighbours(lanes: dict[Key, Lane], route: list[Lane]) -> dict[Key, Lane]:
    own, waiting = {}, list(route)
    while waiting:
        lane = waiting.pop()
        own[lane.key] = lane
        waiting += [lanes[key] for key in lane.neighbours if key in lanes and key not in own]
    return own


def _other_traffic(
    lanes: list[Lane], line: Path, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """[samples, offsets] Where one of these lanes runs against the line, and where one runs across it."""
    against, across = np.zeros((2, *grid.shape[:2]), bool)
    tree = shapely.STRtree(shapely.linestrings(grid[:, [0, -1]]))
    for lane in lanes:
        if len(rows := tree.query(lane.area, "intersects")):
            inside = is_inside(lane.area, grid[rows])
            agreement = np.cos(
                lane.direction_at(grid[rows, inside.argmax(1)]) - line.heading[rows]
            )[:, None]
            against[rows] |= inside & (agreement < -0.7)
            across[rows] |= inside & (abs(agreement) <= 0.7)
    return against, across


def _is_junction(route: list[Lane], line: Path, across: np.ndarray) -> np.ndarray:
    crossed = across[:, abs(GRID_OFFSETS) < _BESIDE_LINE].any(1)
    near_crossing = lower_envelope(np.where(crossed, 0, np.inf), line.progress) < _JUNCTION_REACH
    return near_crossing | is_inside(
        area_of(lane for lane in route if lane.is_junction), line.points
    )


def _way_in(line: Path, start: np.ndarray) -> np.ndarray:
    """[left or right, samples] Room for the body at the start, which closes gradually."""
    (progress, offset), (length, width, _) = line.locate(*start[POSE]), EGO_SIZE
    askew = np.sin(start[HEADING] - np.interp(progress, line.progress, line.heading)) * np.array(
        [[1], [-1]]
    )
    held = width / 2 + 0.2 + np.array([[offset], [-offset]]) + abs(askew) * length / 2
    beyond = np.maximum(line.progress - progress - length / 2, 0) / (
        _WAY_IN + _SECONDS_IN * start[SPEED]
    )
    return held * np.maximum(1 - beyond**2, 0)


def find_corridor(
    lanes: dict[Key, Lane], road: Any, route: list[Lane], line: Path, start: np.ndarray
) -> Path:
    """The line with its edges. `lanes` are those that make up the road."""
    grid, own_lanes = grid_along(line), _with_neighbours(lanes, route)
    own_ids = {number for number, _ in own_lanes}
    against, across = _other_traffic(
        [lane for lane in lanes.values() if lane.key[0] not in own_ids], line, grid
    )
    on_road, own = is_inside(road, grid), is_inside(area_of(own_lanes.values()), grid)
    edges, until_oncoming = _reaches(on_road), _reaches(on_road & (own | ~against))
    in_junction = np.maximum(np.minimum(until_oncoming, _reaches(own) + _SWING), _HALF_LANE)
    allowed = np.where(_is_junction(route, line, across), in_junction, GRID_OFFSETS[-1])
    allowed = np.array([lower_envelope(side, _TAPER * line.progress) for side in allowed])
    way_in = _way_in(line, start)
    # An ego that starts on the road is given no room beside it.
    starts_off = way_in.max(1) - 0.2 > [
        np.interp(line.locate(*start[POSE])[0], line.progress, side) for side in edges
    ]
    edges = np.minimum(np.maximum(edges, starts_off[:, None] * way_in), np.maximum(allowed, way_in))
    oncoming = np.where(against.any(1), np.maximum(edges - until_oncoming, 0), 0) * (
        until_oncoming < _reaches(on_road)
    )
    return Path(line.points, *edges, oncoming=oncoming)

"""CommonRoad's goal states: whether one is met, and a `Goal` that lies inside one."""

from typing import Any, NamedTuple, Self

import numpy as np
import shapely

from planners._mpc.planner import EGO_SIZE
from planners._mpc.problem.dynamics import HEADING, POSE, POSITION, SPEED
from planners._mpc.problem.path import Path
from planners._simulation.goal import Goal
from planners.commonroad._corridor import GRID_OFFSETS, grid_along, is_inside
from planners.commonroad._lanes import JUST_BEHIND
from planners.commonroad._shapes import outline

Interval = tuple[float, float]

# In metres. A box's length is taken this far inside the area's sides, or in its middle half.
_SIDE_MARGIN = 0.5
# A box's width leaves out this many rows at each end, or a quarter of them.
_END_ROWS = 6


def _turn_from_middle(headings: Interval, heading: Any) -> Any:
    return np.angle(np.exp(1j * (heading - np.mean(headings))))


def _is_among(headings: Interval, heading: Any) -> Any:
    return abs(_turn_from_middle(headings, heading)) <= np.ptp(headings) / 2


def _interval(state: Any, name: str) -> Any:
    """The lowest and the highest value that a field of a goal state allows, or None for any."""
    value = getattr(state, name) if state.has_value(name) else None
    if value is None:
        return None
    return getattr(value, "start", value), getattr(value, "end", value)


class GoalState(NamedTuple):
    """One way to meet a planning problem. A field that is None allows any value.

    commonroad-io's own check fails on headings that span over half a turn, and halves a circle.
    """

    steps: tuple[int, int]  # counted from the start
    area: Any
    speeds: Interval | None
    headings: Interval | None

    @classmethod
    def of(cls, state: Any, first_step: int) -> Self:
        first, last = _interval(state, "time_step")
        return cls(
            steps=(int(first) - first_step, int(last) - first_step),
            area=outline(state.position) if state.has_value("position") else None,
            speeds=_interval(state, "velocity"),
            headings=_interval(state, "orientation"),
        )

    def is_met(self, step: int, state: np.ndarray) -> bool:
        """By a state in the scenario's own coordinates."""
        return bool(
            self.steps[0] <= step <= self.steps[1]
            and (self.area is None or self.area.covers(shapely.Point(state[POSITION])))
            and (self.speeds is None or self.speeds[0] <= max(state[SPEED], 0) <= self.speeds[1])
            and (self.headings is None or _is_among(self.headings, state[HEADING]))
        )


class _Box(NamedTuple):
    """Cells of the grid along a path."""

    first_row: int
    last_row: int
    offsets: Interval


def _run_around(inside: np.ndarray, index: int) -> tuple[int, int]:
    """The first and last index of the unbroken run of True that holds `index`."""
    gaps = np.flatnonzero(~inside)
    gap_before = gaps[gaps < index].max(initial=-1)
    gap_after = gaps[gaps > index].min(initial=len(inside))
    return gap_before + 1, gap_after - 1


def _offsets_around(row: np.ndarray, column: int) -> Interval:
    """The right and the left end of the unbroken run of True that holds `column`."""
    first, last = _run_around(row, column)
    return GRID_OFFSETS[first], GRID_OFFSETS[last]


def _box_inside(inside: np.ndarray) -> _Box:
    """A box near the path that lies in an area [samples, offsets]."""
    # The column nearest to the path, then the middle of its first run, then the width there.
    column = int(np.where(inside.any(0), abs(GRID_OFFSETS), np.inf).argmin())
    first, last = _run_around(inside[:, column], int(inside[:, column].argmax()))
    middle_row = (first + last) // 2
    right, left = _offsets_around(inside[middle_row], column)

    # The length is that of the column nearest to the path among those well inside that width.
    margin = min(_SIDE_MARGIN, (left - right) / 4)
    offset = np.clip(0, right + margin, left - margin)
    column = int(abs(GRID_OFFSETS - offset).argmin())
    first, last = _run_around(inside[:, column], middle_row)

    # An area that lies askew is narrower along the whole run than at its middle.
    trim = min((last - first) // 4, _END_ROWS)
    in_every_row = np.all(inside[first + trim : last - trim + 1], axis=0)
    return _Box(first, last, _offsets_around(in_every_row, column))


def _narrowed(inside: np.ndarray, by: np.ndarray) -> np.ndarray:
    """The cells that are in both, unless there are none."""
    in_both = inside & by
    return in_both if in_both.any() else inside


def _cells_to_aim_at(path: Path, start: np.ndarray, wanted: GoalState) -> np.ndarray:
    """[samples, offsets] The goal's cells ahead of the ego, and the better of them if any are."""
    start_progress, _ = path.locate(*start[POSE])
    is_ahead = path.progress >= start_progress - JUST_BEHIND
    if wanted.area is None:
        is_in_area = np.ones(len(GRID_OFFSETS), bool)
    else:
        is_in_area = is_inside(wanted.area, grid_along(path))
    inside = is_ahead[:, None] & is_in_area
    if not inside.any():
        raise ValueError("the goal does not lie ahead of the ego along any lane")

    length, width, _ = EGO_SIZE
    clears_left_edge = GRID_OFFSETS + width / 2 < path.left[:, None]
    clears_right_edge = width / 2 - GRID_OFFSETS < path.right[:, None]
    clears_the_end = path.progress < path.progress[-1] - length / 2
    inside = _narrowed(inside, clears_left_edge & clears_right_edge)
    inside = _narrowed(inside, clears_the_end[:, None])
    if wanted.headings is not None:
        inside = _narrowed(inside, _is_among(wanted.headings, path.heading)[:, None])
    return inside


def find_goal(path: Path, start: np.ndarray, wanted: GoalState) -> Goal:
    """A box in the path's own coordinates, inside a goal state and on the road where it can be."""
    first_step, last_step = wanted.steps
    # A goal that is only a time is met by driving to the end of it.
    first_step = last_step if wanted.area is None else max(first_step, 1)
    goal = Goal(steps=(first_step, last_step), progress=(-1e9, path.progress[-1]))
    if wanted.speeds is not None:
        goal = goal._replace(speed=wanted.speeds)
    if wanted.area is None and wanted.headings is None:
        return goal

    box = _box_inside(_cells_to_aim_at(path, start, wanted))
    progress = (path.progress[box.first_row], path.progress[box.last_row])
    goal = goal._replace(progress=progress, offset=box.offsets)
    if wanted.headings is None:
        return goal

    # The errors that will do at the box's middle.
    path_heading = path.heading[(box.first_row + box.last_row) // 2]
    best_error = -_turn_from_middle(wanted.headings, path_heading)
    tolerance = np.ptp(wanted.headings) / 2
    return goal._replace(heading_error=(best_error - tolerance, best_error + tolerance))

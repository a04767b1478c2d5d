"""CommonRoad's goal states: whether one is met, and a `Goal` that lies inside one."""

from typing import Any, NamedTuple, Self

import numpy as np
import shapely

from planners._mpc.dynamics import HEADING, POSE, POSITION, SPEED
from planners._mpc.path import Path
from planners._mpc.planner import EGO_SIZE
from planners._simulation.goal import Goal
from planners.commonroad._corridor import GRID_OFFSETS, grid_along, is_inside, run_around
from planners.commonroad._shapes import outline

Interval = tuple[float, float]


def _turn_from_middle(headings: Interval, heading: Any) -> Any:
    return np.angle(np.exp(1j * (heading - np.mean(headings))))


class GoalState(NamedTuple):
    """commonroad-io's own check fails on headings that span over half a turn, and halves a circle."""

    steps: tuple[int, int]  # counted from the start
    area: Any
    speeds: Interval | None
    headings: Interval | None

    @classmethod
    def of(cls, state: Any, first_step: int) -> Self:
        def interval(name: str) -> Any:
            value = getattr(state, name) if state.has_value(name) else None
            return (
                None
                if value is None
                else (getattr(value, "start", value), getattr(value, "end", value))
            )

        first, last = (int(step) - first_step for step in interval("time_step"))
        area = outline(state.position) if state.has_value("position") else None
        return cls((first, last), area, interval("velocity"), interval("orientation"))

    def is_met(self, step: int, state: np.ndarray) -> bool:
        """By a state in the scenario's own coordinates."""
        return bool(
            self.steps[0] <= step <= self.steps[1]
            and (self.area is None or self.area.covers(shapely.Point(state[POSITION])))
            and (self.speeds is None or self.speeds[0] <= max(state[SPEED], 0) <= self.speeds[1])
            and (self.headings is None or self._has_heading(state[HEADING]))
        )

    def _has_heading(self, heading: Any) -> Any:
        return abs(_turn_from_middle(self.headings, heading)) <= np.ptp(self.headings) / 2  # type: ignore[arg-type]


def _box_inside(inside: np.ndarray) -> tuple[int, int, Interval]:
    """The first and the last row, and the offsets."""
    # The column nearest to the path, then the middle of its first run, then the width there.
    column = int(np.where(inside.any(0), abs(GRID_OFFSETS), np.inf).argmin())
    row = sum(run_around(inside[:, column], int(inside[:, column].argmax()))) // 2
    right, left = GRID_OFFSETS[list(run_around(inside[row], column))]
    margin = min(0.5, (left - right) / 4)
    column = int(abs(GRID_OFFSETS - np.clip(0, right + margin, left - margin)).argmin())
    first, last = run_around(inside[:, column], row)
    # An area that lies askew is narrower along the whole run than at its middle.
    trim = min((last - first) // 4, 6)
    right, left = GRID_OFFSETS[
        list(run_around(np.all(inside[first + trim : last - trim + 1], axis=0), column))
    ]
    return first, last, (right, left)


def _narrowed(inside: np.ndarray, by: np.ndarray) -> np.ndarray:
    return inside & by if (inside & by).any() else inside


def find_goal(path: Path, start: np.ndarray, wanted: GoalState) -> Goal:
    """A box in the path's own coordinates that lies inside a goal state, and on the road where it can."""
    first_step, last_step = wanted.steps
    # A goal that is only a time is met by driving to the end of it.
    steps = (last_step if wanted.area is None else max(first_step, 1), last_step)
    goal = Goal(steps, progress=(-1e9, path.progress[-1]))
    goal = goal if wanted.speeds is None else goal._replace(speed=wanted.speeds)
    if wanted.area is None and wanted.headings is None:
        return goal
    is_ahead = path.progress >= path.locate(*start[POSE])[0] - 0.5
    inside = is_ahead[:, None] & (
        np.ones(len(GRID_OFFSETS), bool)
        if wanted.area is None
        else is_inside(wanted.area, grid_along(path))
    )
    if not inside.any():
        raise ValueError("the goal does not lie ahead of the ego along any lane")
    length, width, _ = EGO_SIZE
    fits = (GRID_OFFSETS + width / 2 < path.left[:, None]) & (
        width / 2 - GRID_OFFSETS < path.right[:, None]
    )
    inside = _narrowed(
        _narrowed(inside, fits), (path.progress < path.progress[-1] - length / 2)[:, None]
    )
    if wanted.headings is not None:
        inside = _narrowed(inside, wanted._has_heading(path.heading)[:, None])
    first, last, offset = _box_inside(inside)
    goal = goal._replace(progress=(path.progress[first], path.progress[last]), offset=offset)
    if wanted.headings is None:
        return goal
    # The errors that will do at the box's middle.
    half, middle = (
        np.ptp(wanted.headings) / 2,
        -_turn_from_middle(wanted.headings, path.heading[(first + last) // 2]),
    )
    return goal._replace(heading_error=(middle - half, middle + half))

"""A drive in CommonRoad's terms: its states, how it is judged, and its solution file."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import shapely
from commonroad.common import solution
from commonroad.scenario.state import KSState
from commonroad.scenario.trajectory import Trajectory

from planners._mpc.dynamics import HEADING, POSITION, SPEED, STEERING
from planners._simulation.closed_loop import Run, corners
from planners.commonroad._goals import GoalState
from planners.commonroad._shapes import solids


class Verdict(NamedTuple):
    """How a drive went, by the true shapes of the obstacles and the goal.

    Attributes:
        collided_with: The ids of the obstacles that the ego touched at any step.
        on_road: Whether the ego's whole body was on lanes that a car may use at every step.
        goal_reached: Whether any of the ego's states met any of the planning problem's goal states.
    """

    collided_with: tuple[int, ...]
    on_road: bool
    goal_reached: bool


def in_scenario(states: np.ndarray, origin: np.ndarray) -> np.ndarray:
    return states + np.pad(origin, (0, states.shape[-1] - 2))


def _commonroad_state(step: int, state: np.ndarray) -> Any:
    return KSState(
        time_step=step,
        position=state[POSITION],
        # CommonRoad allows a full turn to either side, and its checker compares the first heading unwrapped.
        orientation=math.fmod(state[HEADING], 2 * math.pi),
        velocity=max(float(state[SPEED]), 0.0),
        steering_angle=float(state[STEERING]),
    )


def _occupancies(obstacle: Any, first_step: int, steps: int) -> Iterator[tuple[int | slice, Any]]:
    """Where an obstacle is, with the drive's rows at which it is there."""
    if not hasattr(obstacle, "prediction"):
        yield slice(None), obstacle.occupancy_at_time(first_step)
        return
    # By each state's own time, since a trajectory may skip steps or repeat its initial state.
    for state in (
        obstacle.initial_state,
        *(obstacle.prediction.trajectory.state_list if obstacle.prediction else ()),
    ):
        if 0 <= (row := state.time_step - first_step) < steps:
            yield row, obstacle.obstacle_shape.compute_occupancy(state)


def judge_run(
    run: Run,
    first_step: int,
    origin: np.ndarray,
    obstacles: Iterable[Any],
    road: Any,
    goals: Iterable[GoalState],
) -> Verdict:
    outlines = corners(run.planner.ego, run.states) + complex(*origin)
    bodies = shapely.polygons(np.stack([outlines.real, outlines.imag], -1))

    def is_hit(obstacle: Any) -> bool:
        return any(
            np.any(shapely.distance(core, bodies[rows]) <= radius)
            for rows, occupancy in _occupancies(obstacle, first_step, len(bodies))
            for core, radius in solids(occupancy)
        )

    return Verdict(
        collided_with=tuple(obstacle.obstacle_id for obstacle in obstacles if is_hit(obstacle)),
        on_road=bool(shapely.covers(road, bodies).all()),
        goal_reached=any(
            goal.is_met(*each)
            for goal in goals
            for each in enumerate(in_scenario(run.states, origin))
        ),
    )


def format_solution(
    run: Run, first_step: int, origin: np.ndarray, scenario_id: Any, problem_id: int
) -> str:
    states = enumerate(in_scenario(run.states, origin), first_step)
    trajectory = Trajectory(first_step, [_commonroad_state(*each) for each in states])
    kinds = solution.VehicleModel.KS, solution.VehicleType.BMW_320i, solution.CostFunction.SM1
    solved = solution.PlanningProblemSolution(problem_id, *kinds, trajectory)
    return solution.CommonRoadSolutionWriter(solution.Solution(scenario_id, [solved])).dump()

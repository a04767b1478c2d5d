"""A drive in CommonRoad's terms: its states, how it is judged, and its solution file."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import shapely
from commonroad.common import solution
from commonroad.scenario.state import KSState
from commonroad.scenario.trajectory import Trajectory

from planners._mpc.problem.dynamics import HEADING, POSITION, SPEED, STEERING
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
    """States [..., size] of a scene, in the scenario's own coordinates."""
    return states + np.pad(origin, (0, states.shape[-1] - 2))


def _commonroad_state(step: int, state: np.ndarray) -> Any:
    return KSState(
        time_step=step,
        position=state[POSITION],
        # CommonRoad allows a full turn to either side, and its checker compares the first heading
        # unwrapped.
        orientation=math.fmod(state[HEADING], 2 * math.pi),
        velocity=max(float(state[SPEED]), 0.0),
        steering_angle=float(state[STEERING]),
    )


def _occupancies(obstacle: Any, first_step: int, steps: int) -> Iterator[tuple[int | slice, Any]]:
    """Where an obstacle is, with the drive's rows at which it is there."""
    if not hasattr(obstacle, "prediction"):
        yield slice(None), obstacle.occupancy_at_time(first_step)
        return
    states = [obstacle.initial_state]
    if obstacle.prediction:
        states += obstacle.prediction.trajectory.state_list
    # By each state's own time, since a trajectory may skip steps or repeat its initial state.
    for state in states:
        row = state.time_step - first_step
        if 0 <= row < steps:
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
        for rows, occupancy in _occupancies(obstacle, first_step, len(bodies)):
            for core, radius in solids(occupancy):
                if np.any(shapely.distance(core, bodies[rows]) <= radius):
                    return True
        return False

    states = in_scenario(run.states, origin)

    def is_reached(goal: GoalState) -> bool:
        return any(goal.is_met(step, state) for step, state in enumerate(states))

    return Verdict(
        collided_with=tuple(obstacle.obstacle_id for obstacle in obstacles if is_hit(obstacle)),
        on_road=bool(shapely.covers(road, bodies).all()),
        goal_reached=any(is_reached(goal) for goal in goals),
    )


def format_solution(
    run: Run, first_step: int, origin: np.ndarray, scenario_id: Any, problem_id: int
) -> str:
    states = [
        _commonroad_state(step, state)
        for step, state in enumerate(in_scenario(run.states, origin), first_step)
    ]
    solved = solution.PlanningProblemSolution(
        problem_id,
        solution.VehicleModel.KS,
        solution.VehicleType.BMW_320i,
        solution.CostFunction.SM1,
        Trajectory(first_step, states),
    )
    writer = solution.CommonRoadSolutionWriter(solution.Solution(scenario_id, [solved]))
    return writer.dump()

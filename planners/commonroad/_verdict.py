"""A drive in CommonRoad's terms: its states, how it is judged, and its solution file."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import shapely
from commonroad.common import solution
from commonroad.scenario.state import KSState
from commonroad.scenario.trajectory import Trajectory

from planners._mpc.dynamics import HEADING, POSITION, SPEED, STEERING
from planners._simulation.closed_loop import Run, corners


class Verdict(NamedTuple):
    """How a drive went, by the obstacles' true shapes and commonroad-io's own goal check.

    Attributes:
        collided_with: The ids of the obstacles that the ego touched at any step.
        on_road: Whether the ego's whole body was on the lanelets at every step.
        goal_reached: Whether any of the ego's states met the planning problem's goal.
    """

    collided_with: tuple[int, ...]
    on_road: bool
    goal_reached: bool


def commonroad_state(step: int, state: np.ndarray, origin: np.ndarray) -> Any:
    """A state of the kinematic bicycle, in the scenario's own coordinates."""
    return KSState(
        time_step=step,
        position=state[POSITION] + origin,
        orientation=float(np.angle(np.exp(1j * state[HEADING]))),
        velocity=max(float(state[SPEED]), 0.0),
        steering_angle=float(state[STEERING]),
    )


def _commonroad_states(run: Run, first_step: int, origin: np.ndarray) -> list[Any]:
    return [commonroad_state(step, state, origin) for step, state in enumerate(run.states, first_step)]


def solids(occupancy: Any) -> list[tuple[Any, float]]:
    """Each part as a geometry and a radius round it. commonroad-io's own polygon for a circle has half its radius."""
    if hasattr(occupancy, "occupancies"):
        return [solid for part in occupancy.occupancies for solid in solids(part)]
    if hasattr(occupancy, "radius"):
        return [(occupancy.circle_center, occupancy.radius)]
    return [(shapely.make_valid(occupancy.shapely_object), 0.0)]


def _occupancies(obstacle: Any, first_step: int, steps: int) -> Iterator[tuple[int | slice, Any]]:
    """Where an obstacle is, with the drive's rows at which it is there."""
    if not hasattr(obstacle, "prediction"):
        yield slice(None), obstacle.occupancy_at_time(first_step)
        return
    # By each state's own time, since a trajectory may skip steps or repeat its initial state.
    for state in (obstacle.initial_state, *(obstacle.prediction.trajectory.state_list if obstacle.prediction else ())):
        if 0 <= (row := state.time_step - first_step) < steps:
            yield row, obstacle.obstacle_shape.compute_occupancy(state)


def judge_run(run: Run, first_step: int, origin: np.ndarray, obstacles: Iterable[Any], road: Any, goal: Any) -> Verdict:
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
        goal_reached=any(goal.is_reached(state) for state in _commonroad_states(run, first_step, origin)),
    )


def format_solution(run: Run, first_step: int, origin: np.ndarray, scenario_id: Any, problem_id: int) -> str:
    trajectory = Trajectory(first_step, _commonroad_states(run, first_step, origin))
    kinds = solution.VehicleModel.KS, solution.VehicleType.BMW_320i, solution.CostFunction.SM1
    solved = solution.PlanningProblemSolution(problem_id, *kinds, trajectory)
    return solution.CommonRoadSolutionWriter(solution.Solution(scenario_id, [solved])).dump()

"""Motion planning within a budget of collision risk."""

from planners._driving.driver import Driver
from planners._mpc.plan import Plan, Status
from planners._mpc.planner import Planner
from planners._mpc.problem.costs import Bounds, Budget, Ride, Rollout, Weights
from planners._mpc.problem.dynamics import Dynamics, KinematicBicycle
from planners._mpc.problem.forecast import Forecast
from planners._mpc.problem.path import Path
from planners._mpc.problem.problem import Problem, Solution
from planners._simulation.actors import Actor
from planners._simulation.closed_loop import Run, Scene, simulate
from planners._simulation.goal import Goal
from planners._simulation.scenes import SCENES, built_in_scene

__all__ = [
    "SCENES",
    "Actor",
    "Bounds",
    "Budget",
    "Driver",
    "Dynamics",
    "Forecast",
    "Goal",
    "KinematicBicycle",
    "Path",
    "Plan",
    "Planner",
    "Problem",
    "Ride",
    "Rollout",
    "Run",
    "Scene",
    "Solution",
    "Status",
    "Weights",
    "built_in_scene",
    "simulate",
]

"""Motion planning within a budget of collision risk."""

from planners._mpc.costs import Bounds, Rollout, Weights
from planners._mpc.dynamics import Dynamics, KinematicBicycle
from planners._mpc.path import Path
from planners._mpc.planner import Plan, Planner, Status
from planners._mpc.traffic import Forecast
from planners._simulation.actors import Actor
from planners._simulation.closed_loop import Run, Scene, simulate
from planners._simulation.goal import Goal
from planners._simulation.scenes import SCENES, built_in_scene

__all__ = [
    "SCENES",
    "Actor",
    "Bounds",
    "Dynamics",
    "Forecast",
    "Goal",
    "KinematicBicycle",
    "Path",
    "Plan",
    "Planner",
    "Rollout",
    "Run",
    "Scene",
    "Status",
    "Weights",
    "built_in_scene",
    "simulate",
]

"""Motion planning within a budget of collision risk."""

from planners._actors import Actor
from planners._costs import Bounds, Rollout, Weights
from planners._dynamics import Dynamics, KinematicBicycle
from planners._goal import Goal
from planners._path import Path
from planners._planner import Plan, Planner, Status
from planners._scenes import SCENES, built_in_scene
from planners._simulate import Run, Scene, simulate
from planners._traffic import Forecast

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

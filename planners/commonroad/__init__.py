"""Driving the planning problem of a CommonRoad scenario. Needs the `commonroad` extra."""

# First, because it names the extra if that is missing.
import jaxrisk.commonroad  # noqa: F401
from planners.commonroad._task import Task, read_task
from planners.commonroad._verdict import Verdict

__all__ = ["Task", "Verdict", "read_task"]

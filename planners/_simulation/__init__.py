"""Driving a planner through a scene in closed loop."""

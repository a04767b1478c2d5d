"""Drives to goals of every kind, within a budget."""

import re

import numpy as np
import pytest

import planners
from planners.commonroad import read_task
from tests.planners.commonroad.made_up import (
    circle,
    goal,
    lanelet,
    moving,
    rectangle,
    state,
    written,
)

BOX = rectangle(10, 3, 35)
GOALS = {
    "a circle beside the lane": goal((30, 40), circle(6, 35, 6)),
    "the second of two": goal((30, 40), rectangle(10, 3, 35, 50)) + goal((30, 40), BOX),
    "the one that is in time": goal((5, 6), rectangle(10, 3, 90)) + goal((30, 40), BOX),
    "any heading ahead": goal((30, 40), BOX, orientation=(-2, 2)),
    "far, and soon": goal((38, 40), rectangle(6, 3, 80)),
    "near, and late, at speed": goal((68, 70), rectangle(4, 3, 45), velocity=(12, 14)),
    "at rest": goal((40, 50), rectangle(3, 3, 30), velocity=(0, 0.5)),
    "only a speed": goal((30, 31), velocity=(15, 16)),
}


def driven(path):
    task = read_task(path)
    return task, planners.simulate(task.planner(budget=planners.Budget(1e-3)), task.scene)


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("name", GOALS)
def test_the_goal_is_met(tmp_path, name):
    task, run = driven(written(tmp_path, goals=GOALS[name]))
    assert task.judge(run) == ((), True, True)
    # Vehicle 2's grip, and its power above 7.319 m/s.
    speed, along = run.states[1:, 3], np.diff(run.states[:, 3]) / 0.1
    assert np.hypot(along, speed**2 * np.tan(run.states[1:, 4]) / 2.579).max() <= 11.5
    assert (along * speed).max() <= 11.5 * 7.319


@pytest.mark.slow
@pytest.mark.optimized
def test_the_end_of_a_recording_does_not_cost_the_goal(tmp_path):
    # Carried straight on, the car behind would run into an ego that slows for its goal.
    behind = moving(
        *(state(step, (step - 22, 0), orientation=0, velocity=10) for step in range(41))
    )
    task, run = driven(
        written(tmp_path, behind, goals=goal((39, 40), rectangle(6, 3, 30), velocity=(0, 4)))
    )
    assert task.judge(run) == ((), True, True)
    assert max(plan.usage for plan in run.plans) <= 1


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("heading", [4.0, -4.6])
def test_the_solution_begins_at_the_heading_that_was_given(tmp_path, heading):
    ends = np.outer([-10, 100], [np.cos(heading), np.sin(heading)])
    task, run = driven(
        written(tmp_path, lanes=lanelet(1, ends), goals=goal((2, 3)), heading=heading)
    )
    written_headings = re.findall(r"<orientation>(.*?)<", task.solution_xml(run))
    assert list(map(float, written_headings)) == pytest.approx(4 * [heading], abs=1e-3)


def test_without_a_budget_the_limits_rise_only_for_the_goal(tmp_path):
    names = "any heading ahead", "far, and soon"
    easy, hard = (read_task(written(tmp_path, goals=GOALS[name])).planner() for name in names)
    assert (easy.dynamics.max_acceleration, easy.dynamics.max_lateral_acceleration) == (3, 4)
    assert hard.dynamics.max_acceleration > 5

"""Drives through the built-in scenes."""

import dataclasses
import math

import numpy as np
import pytest

import planners
from tests.planners.simulation.rectangles import clearance


def drive(name, steps=None, uncertainty=1.0, **settings):
    scene = planners.built_in_scene(name, uncertainty=uncertainty)
    return planners.simulate(
        planners.Planner(**settings), dataclasses.replace(scene, steps=steps or scene.steps)
    )


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("budget", [None, planners.Budget(1e-3)], ids=["bounds", "budget"])
@pytest.mark.parametrize("name", planners.SCENES)
def test_scene_is_driven_without_contact_within_limits_and_with_progress(name, budget):
    run = drive(name, budget=budget)
    assert clearance(run) > 0.2
    assert run.clearance.min() == pytest.approx(clearance(run), abs=1e-6)
    assert run.on_road
    assert all(plan.status is planners.Status.WITHIN_BOUNDS for plan in run.plans)

    limits, (speed, steering), slack = run.planner.dynamics, run.states[:, 3:].T, 1 + 1e-4
    assert -1e-6 <= speed.min() <= speed.max() <= limits.max_speed
    assert -limits.max_braking * slack <= np.diff(speed).min() / 0.1
    assert np.diff(speed).max() / 0.1 <= limits.max_acceleration * slack
    assert abs(steering).max() <= limits.max_steering * slack
    assert abs(np.diff(steering)).max() / 0.1 <= limits.max_steering_rate * slack
    assert (
        abs(speed**2 * np.tan(steering)).max() / limits.wheelbase
        <= limits.max_lateral_acceleration * slack
    )

    if name == "blocked":
        assert run.states[-1, 0] > 35
        assert speed[-1] < 1
    else:
        assert run.states[-1, 0] > 0.7 * 9 * run.scene.target_speed


def test_it_does_not_chatter_when_the_budget_cannot_be_kept():
    scene = dataclasses.replace(
        planners.built_in_scene("blocked"), start=(22, 0, 0, 20, 0), steps=14
    )
    run = planners.simulate(planners.Planner(budget=planners.Budget(1e-3)), scene)
    assert (len(run.plans), len(run.states)) == (14, 15)
    assert all(plan.status is planners.Status.BOUNDS_EXCEEDED for plan in run.plans)
    np.testing.assert_allclose(np.diff(run.states[:, 3]), -0.7, rtol=0.1)
    assert abs(np.diff(run.states[:, 4], 2)).sum() < 0.1


def test_without_risk_the_demo_hits_the_parked_car():
    run = drive(
        "passing", 55, weights=planners.Weights(risk=0), bounds=planners.Bounds(math.inf, math.inf)
    )
    assert clearance(run) == 0
    assert run.collided


@pytest.mark.slow
@pytest.mark.optimized
def test_more_uncertainty_or_a_tighter_bound_gives_more_clearance():
    usual = clearance(drive("overtaking", 55))
    assert clearance(drive("overtaking", 55, uncertainty=2)) > usual + 0.15
    assert clearance(drive("overtaking", 55, bounds=planners.Bounds(risk=50))) > usual + 0.1


REFUSED = {
    "name must be one of": lambda: planners.built_in_scene("roundabout"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()

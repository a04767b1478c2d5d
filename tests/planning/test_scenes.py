import dataclasses
import math

import numpy as np
import pytest
import shapely
from shapely.affinity import rotate, translate

import jaxrisk
import planners
from planners._simulate import corners, rectangle_gap


def rectangle(vehicle, pose):
    half = float(vehicle.length) / 2, float(vehicle.width) / 2
    return translate(rotate(shapely.box(-half[0], -half[1], *half), pose[2], (0, 0), use_radians=True), *pose[:2])


def clearance(run):
    """By shapely, independently of the simulator."""
    pairs = ((actor, step) for actor in run.scene.actors for step in range(len(run.states)))
    return min(rectangle(run.planner.ego, run.states[k]).distance(rectangle(a.vehicle, a.track[k])) for a, k in pairs)


def drive(name, steps=None, uncertainty=1.0, **settings):
    scene = planners.built_in_scene(name, uncertainty=uncertainty)
    return planners.simulate(planners.Planner(**settings), dataclasses.replace(scene, steps=steps or scene.steps))


@pytest.mark.parametrize("name", planners.SCENES)
def test_scene_is_driven_without_contact_within_limits_and_with_progress(name):
    run = drive(name)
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
    assert abs(speed**2 * np.tan(steering)).max() / limits.wheelbase <= limits.max_lateral_acceleration * slack

    if name == "blocked":
        assert run.states[-1, 0] > 35
        assert speed[-1] < 1
    else:
        assert run.states[-1, 0] > 0.7 * 9 * run.scene.target_speed


def test_without_risk_the_demo_hits_the_parked_car():
    run = drive("passing", 55, weights=planners.Weights(risk=0), bounds=planners.Bounds(math.inf, math.inf))
    assert clearance(run) == 0
    assert run.collided


def test_more_uncertainty_or_a_tighter_bound_gives_more_clearance():
    usual = clearance(drive("overtaking", 55))
    assert clearance(drive("overtaking", 55, uncertainty=2)) > usual + 0.15
    assert clearance(drive("overtaking", 55, bounds=planners.Bounds(risk=50))) > usual + 0.1


def test_rectangle_gaps_against_shapely():
    first, second = jaxrisk.Vehicle(4, 2), jaxrisk.Vehicle(9, 0.5)
    poses = np.random.default_rng(0).uniform(-4, 4, (2, 300, 3))
    true = [rectangle(first, a).distance(rectangle(second, b)) for a, b in zip(*poses, strict=True)]
    np.testing.assert_allclose(rectangle_gap(corners(first, poses[0]), corners(second, poses[1])), true, atol=1e-9)


def test_leaving_the_road_is_noticed():
    scene = dataclasses.replace(planners.built_in_scene("crossing"), start=(0, 0.8, 0.3, 15, 0), steps=5, actors=())
    run = planners.simulate(planners.Planner(), scene)
    assert run.plans[0].status is planners.Status.LEAVES_ROAD
    assert not run.on_road

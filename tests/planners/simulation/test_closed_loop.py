"""The simulator: stepping, contact and leaving the road."""

import dataclasses

import numpy as np
import pytest

import jaxrisk
import planners
from planners._simulation.closed_loop import corners, rectangle_gap
from planners._simulation.goal import is_reached
from planners._simulation.place import Place
from tests.planners.road import CAR, LANE, parked
from tests.planners.simulation.rectangles import rectangle


def test_rectangle_gaps_against_shapely():
    first, second = jaxrisk.Vehicle(4, 2), jaxrisk.Vehicle(9, 0.5)
    poses = np.random.default_rng(0).uniform(-4, 4, (2, 300, 3))
    true = [rectangle(first, a).distance(rectangle(second, b)) for a, b in zip(*poses, strict=True)]
    np.testing.assert_allclose(
        rectangle_gap(corners(first, poses[0]), corners(second, poses[1])), true, atol=1e-9
    )


def test_leaving_the_road_is_noticed():
    scene = dataclasses.replace(
        planners.built_in_scene("crossing"), start=(0, 0.8, 0.3, 15, 0), steps=5, actors=()
    )
    run = planners.simulate(planners.Planner(), scene)
    assert run.plans[0].status is planners.Status.LEAVES_ROAD
    assert not run.on_road


def test_a_car_cannot_pass_through_between_two_steps():
    track = np.array([[0, 20 * step - 10, np.pi / 2, 200] for step in range(31)])
    forecast = planners.Forecast(CAR, jaxrisk.ObjectState.from_std(track[1:], [0.1, 0.1, 0.01, 0]))
    actors = [planners.Actor(CAR, track, lambda *_: forecast)]
    scene = planners.Scene(
        name="dart", path=LANE, start=np.zeros(5), target_speed=0, steps=1, actors=actors
    )
    run = planners.simulate(planners.Planner(), scene)
    assert run.plans[0].probability[0] > 0.99
    assert run.plans[0].status is planners.Status.BOUNDS_EXCEEDED
    assert run.collided


@pytest.mark.slow
@pytest.mark.optimized
def test_a_bend_is_followed_at_a_speed_that_suits_it():
    angles = np.linspace(-0.3, 4, 200)
    scene = planners.Scene(
        name="bend",
        path=planners.Path(15 * np.c_[np.sin(angles), 1 - np.cos(angles)]),
        start=(0, 0, 0, 5, 0),
        target_speed=15,
        steps=50,
    )
    run = planners.simulate(planners.Planner(), scene)
    assert abs(np.hypot(run.states[:, 0], run.states[:, 1] - 15) - 15).max() < 0.5
    # The steady speed trades the lowered target against the cost of lateral acceleration.
    speeds, weights = np.linspace(0, 15, 1501), planners.Weights()
    cost = (
        weights.speed * (speeds - np.sqrt(3 * 15)) ** 2
        + weights.lateral_acceleration * (speeds**2 / 15) ** 2
    )
    assert run.states[-1, 3] == pytest.approx(speeds[cost.argmin()], abs=0.1)


def scene_with(forecast):
    actor = planners.Actor(CAR, np.zeros((2, 4)), lambda *_: forecast)
    return planners.Scene(
        name="", path=LANE, start=[0, 0, 0, 1, 0], target_speed=1, steps=1, actors=[actor]
    )


REFUSED = {
    "all finite, or all NaN": lambda: planners.Actor(CAR, [[0, np.nan, 0, 0]], lambda *_: None),
    "planner must be a Planner, not Scene": lambda: planners.simulate(
        scene_with(None), planners.Planner()
    ),
    "path must be a Path, not list": lambda: dataclasses.replace(
        scene_with(None), path=[[0, 0], [9, 0]]
    ),
    "goal must be a Goal": lambda: dataclasses.replace(scene_with(None), goal=(9, 0)),
    "forecast must be a function": lambda: planners.Actor(CAR, np.zeros((2, 4)), parked(9)),
    "what actor 0 forecasts at step 0 must be a Forecast": lambda: planners.simulate(
        planners.Planner(), scene_with(parked(9).states)
    ),
    "must equal the scene's": lambda: planners.simulate(
        planners.Planner(dt=0.2), planners.built_in_scene("blocked")
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


def test_a_goal_with_time_to_spare_is_no_reason_to_slow_down():
    road, goal = planners.Path([[0, 0], [200, 0]]), planners.Goal((0, 3000), progress=(60, 66))
    scene = planners.Scene(
        name="empty", path=road, start=[0, 0, 0, 10, 0], target_speed=10, steps=80, goal=goal
    )
    run = planners.simulate(planners.Planner(budget=planners.Budget(1e-3)), scene)
    assert run.states[-1, 0] > 59
    np.testing.assert_allclose(run.states[:, 3], 10, atol=0.5)


@pytest.mark.parametrize("budget", [None, planners.Budget(1e-3)], ids=["bounds", "budget"])
def test_a_goal_may_need_waiting_and_then_haste_through_a_tight_turn(budget):
    angles = np.linspace(0, np.pi / 2, 20)
    road = planners.Path(
        [[-10, 0], *np.c_[6 + 7 * np.sin(angles), 7 - 7 * np.cos(angles)], [13, 80]]
    )
    goal = planners.Goal((88, 92), progress=(36, 41), speed=(6, 9), heading_error=(-0.2, 0.2))
    scene = planners.Scene(
        name="turn", path=road, start=[0, 0, 0, 2, 0], target_speed=8, steps=92, goal=goal
    )
    run = planners.simulate(planners.Planner(budget=budget), scene)
    assert run.on_road
    # The last straight begins 27 m along the road, at y = 7, and runs north.
    _, y, heading, speed, _ = run.states[88:93].T
    is_there = (abs(y + 20 - 38.5) <= 2.5) & (abs(speed - 7.5) <= 1.5)
    assert (is_there & (abs(heading - np.pi / 2) <= 0.2)).any()
    assert any(is_reached(goal, step, Place.of(run.states[step], road)) for step in range(88, 93))

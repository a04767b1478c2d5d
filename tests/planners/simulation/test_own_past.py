"""Drives on what a car can know: each road user is forecast from its past alone."""

import numpy as np
import pytest

import planners
from planners._simulation.actors import StatedUncertainty, from_its_past
from tests.planners.road import CAR, NO_GOAL

STEPS = 50
TIMES = 0.1 * np.arange(STEPS + 1)
ROAD = planners.Path([[-50, 0], [300, 0]], left=5.25, oncoming=(3.5, 0))


def seen(track):
    exact = StatedUncertainty(
        np.zeros((len(track), 2, 2)), np.zeros(len(track)), np.zeros(len(track))
    )
    return from_its_past(CAR, "vehicle", track, np.zeros((0, 4)), 0.1, 1.0, exact)


def turning_left(x, radius=8):
    """An oncoming car that slows to 4 m/s, and at 1.5 s turns across the ego's lane."""
    speed = np.maximum(4 + 1.5 * (1.5 - TIMES), 4)
    way = 0.1 * (np.cumsum(speed) - speed[:16].sum())
    angle = np.clip(way / radius, 0, np.pi / 2)
    y = 3.5 - radius * (1 - np.cos(angle)) - np.maximum(way - radius * np.pi / 2, 0)
    return np.column_stack(
        [x - np.minimum(way, 0) - radius * np.sin(angle), y, np.pi + angle, speed]
    )


def test_a_forecast_does_not_know_the_future():
    track = turning_left(40)
    other = np.where((TIMES > 1.05)[:, None], 0, track)
    first, second = (
        seen(each).forecast(10, TIMES[1:31]).states.modes.mean for each in (track, other)
    )
    np.testing.assert_array_equal(first, second)
    moved = seen(turning_left(45)).forecast(10, TIMES[1:31]).states.modes.mean
    np.testing.assert_allclose((moved - first)[..., 0], 5, atol=0.01)


@pytest.mark.parametrize("x", [44, 50])
def test_a_car_that_turns_across_is_not_hit_though_a_follower_makes_braking_look_bad(x):
    speed = np.clip(12 - 4 * (TIMES - 2.6), 0, 12)
    follower = np.column_stack([0.1 * np.cumsum(speed) - 24, 0 * TIMES, 0 * TIMES, speed])
    actors = [seen(turning_left(x)), seen(follower)]
    scene = planners.Scene(
        name="", path=ROAD, start=[0, 0, 0, 12, 0], target_speed=12, steps=STEPS, actors=actors
    )
    run = planners.simulate(
        planners.Planner(budget=planners.Budget(0.05), emergency_braking=5), scene
    )
    assert run.clearance.min() > 0.2
    assert run.on_road
    assert run.states[-1, 3] > 3


def test_a_simulation_drives_as_a_driver_does_that_sees_the_same():
    actor = seen(turning_left(44))
    scene = planners.Scene(
        name="", path=ROAD, start=[0, 0, 0, 12, 0], target_speed=12, steps=12, actors=[actor]
    )
    settings = {"budget": planners.Budget(0.05), "emergency_braking": 5}
    run = planners.simulate(planners.Planner(**settings), scene)
    driver = planners.Driver(ROAD, 12, ride=None, _least_rows=0, **settings)
    for step, state in enumerate(run.states[:-1]):
        plan = driver.step(state, {"turning": actor.forecast.at(step)}, costs=NO_GOAL)
        np.testing.assert_allclose(plan.states, run.plans[step].states, atol=1e-4)
    own = actor.forecast(11, TIMES[1:31]).states
    np.testing.assert_array_equal(own.modes.mean, driver.forecasts["turning"].states.modes.mean)

"""What a driver remembers of the road users, and what it refuses."""

import numpy as np
import pytest

import jaxrisk
import planners
from planners._driving.traffic import Traffic
from tests.planners.road import CAR, LANE

TIMES = 0.1 * np.arange(1, 31)
WALKER = jaxrisk.Vehicle(0.5, 0.5, 75.0)
FORECASTER = jaxrisk.KinematicForecaster()


def braking(step):
    time = 0.1 * step
    return [20 + 12 * time - time**2, 3.5, 0.0, 12 - 2 * time]


def after(*steps):
    traffic = Traffic(0.1, {})
    for seen in steps:
        traffic = traffic.after(seen)
    return traffic


def test_each_is_forecast_from_its_own_last_second_with_its_gaps_and_kind():
    walking = [[9.0, 0.14 * step, np.pi / 2, 1.4] for step in range(3)]
    steps = [{} if step == 12 else {"car": (CAR, braking(step))} for step in range(15)]
    for seen, state in zip(steps[-3:], walking, strict=True):
        seen[7] = WALKER, state
    found = after(*steps).forecasts(FORECASTER, TIMES)

    history = np.array([braking(step) for step in range(4, 15)])
    history[8] = np.nan
    true = {
        "car": FORECASTER(history, 0.1, TIMES),
        7: FORECASTER(walking, 0.1, TIMES, kind="pedestrian"),
    }
    assert found.keys() == true.keys()
    for name, mixture in true.items():
        np.testing.assert_allclose(found[name].states.weights, mixture.weights, atol=1e-4)
        np.testing.assert_allclose(found[name].states.modes.mean, mixture.modes.mean, atol=2e-3)
        np.testing.assert_allclose(found[name].states.modes.cov, mixture.modes.cov, 1e-2, 1e-4)
    assert [found[name].kind for name in true] == ["vehicle", "pedestrian"]


@pytest.mark.parametrize("dt", [0.04, 0.1, 0.25])
def test_one_that_is_missed_goes_on_for_half_a_second(dt):
    traffic = Traffic(dt, {})
    for step in range(-10, 1):
        traffic = traffic.after({"car": (CAR, [10 * dt * step, 0, 0, 10])})
    missed = 0
    while (traffic := traffic.after({})).tracks:
        missed += 1
        mixture = traffic.forecasts(FORECASTER, TIMES)["car"].states
        x = mixture.weights[0] @ mixture.modes.mean[0, :, 0]
        assert x == pytest.approx(10 * (missed * dt + TIMES[0]), abs=0.1)
    assert 0.5 <= missed * dt < 0.5 + dt


def test_a_trackers_covariance_is_carried_along_and_a_state_that_is_not_valid_is_missed():
    def variance(state):
        forecast = after({0: (CAR, state)}).forecasts(FORECASTER, TIMES)[0]
        return forecast.states.modes.cov[0, 0, 1, 1]

    unsure = jaxrisk.ObjectState.from_std(braking(0), [0.1, 2.0, 0, 0])
    assert variance(unsure) - variance(braking(0)) == pytest.approx(4, rel=0.02)
    absent = jaxrisk.ObjectState.from_std([np.nan] * 4, [0.1] * 4, valid=False)
    assert not after({0: (CAR, absent)}).tracks
    assert after({0: (CAR, unsure)}, {0: (CAR, absent)}).tracks[0].missed == 1


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ([0, 0, 0, 10], "must be \\(vehicle"),
        (CAR, "must be \\(vehicle"),
        (([4.5, 1.8], [0, 0, 0, 10]), "vehicle must be a jaxrisk.Vehicle"),
        ((jaxrisk.Vehicle([4, 5], 2, circles=3), [0, 0, 0, 10]), "one size"),
        ((CAR, [0, 0, 10]), "shape \\[4\\]"),
        ((CAR, [0, np.nan, 0, 10]), "finite"),
        ((CAR, [np.nan] * 4), "finite"),
        ((CAR, "fast"), "numbers"),
        ((CAR, [1e39, 0, 0, 10]), "."),
        ((CAR, [0, 0, 0, 10], "ghost"), "kind"),
        ((CAR, jaxrisk.ObjectState.from_std(np.zeros((2, 4)), np.ones(4))), "single state"),
    ],
)
def test_a_bad_entry_is_refused_by_its_name(entry, cause):
    driver = planners.Driver(LANE, 10.0)
    with pytest.raises(ValueError, match=f"road user 'van 2': .*{cause}"):
        driver.step([0, 0, 0, 10, 0], {"good": (CAR, braking(0)), "van 2": entry})
    assert not driver._traffic.tracks


def test_headings_in_degrees_are_refused_by_the_road_users_name():
    steps = [{1: (CAR, braking(k)), "north": (CAR, [30, k, 90, 10])} for k in range(11)]
    with pytest.raises(ValueError, match=r"road user 'north': .*degrees"):
        after(*steps).forecasts(FORECASTER, TIMES)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: planners.Driver([[0, 0], [9, 0]], 10), "path must be a Path"),
        (lambda: planners.Driver(LANE, -1), "target_speed"),
        (lambda: planners.Driver(LANE, 10, "kinematic"), "forecaster"),
        (lambda: planners.Driver(LANE, 10, ride=planners.Ride(jerk=-1)), "ride's jerk"),
        (lambda: planners.Driver(LANE, 10, ride=planners.Ride(time_gap=np.nan)), "time_gap"),
        (lambda: planners.Driver(LANE, 10, ride=planners.Weights()), "ride must be a Ride"),
        (lambda: planners.Driver(LANE, 10).step([0] * 5, [(CAR, [9, 0, 0, 0])]), "seen must be"),
        (
            lambda: planners.Driver(LANE, 10, lambda history, *_, **__: history).step(
                [0] * 5, {1: (CAR, [9, 0, 0, 0])}
            ),
            "forecaster must give",
        ),
    ],
)
def test_bad_settings_are_refused(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_the_defaults_give_way_to_keywords():
    assert planners.Driver(LANE, 10).planner.budget == planners.Budget(0.05)
    bounded = planners.Driver(LANE, 10, bounds=planners.Bounds(100.0), ride=None).planner
    assert (bounded.budget, bounded.ride) == (None, None)
    assert planners.Planner().ride is None

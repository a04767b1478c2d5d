"""Drives by a `Driver`: its memory, and each cost of its `Ride`."""

import numpy as np
import pytest

import jaxrisk
import planners
from tests.planners.road import CAR

ONE_LANE = planners.Path([[-50, 0], [2000, 0]], lanes=[0])
THREE_LANES = planners.Path([[-50, 0], [2000, 0]], left=6, right=6, lanes=[-4, 0, 4])
EGO_LENGTH = 4.508
IMPACT = jaxrisk.ImpactEnergy()


def drive(path, start, target_speed, steps, traffic=lambda time: {}, **ride):
    """[steps + 1, 5] The states, and the plans."""
    driver = planners.Driver(path, target_speed, ride=planners.Ride(**ride))
    states = [np.array(start, float)]
    plans = []
    for step in range(steps):
        plans.append(driver.step(states[-1], traffic(0.1 * step)))
        states.append(plans[-1].states[1])
    return np.array(states), plans


def cruising(x, speed, y=0.0):
    return lambda time: {"ahead": (CAR, [x + speed * time, y, 0, speed])}


def accelerations(states):
    return np.diff(states[:, 3]) / 0.1


def test_it_is_the_loop_that_a_user_would_write():
    states, plans = drive(ONE_LANE, [0, 0, 0, 15, 0], 15, 4, cruising(22, 10))
    planner = planners.Driver(ONE_LANE, 15).planner
    forecaster = jaxrisk.KinematicForecaster()
    plan = None
    for step, state in enumerate(states[:-1]):
        history = [[22.0 + earlier, 0, 0, 10] for earlier in range(step + 1)]
        ahead = planners.Forecast(CAR, forecaster(history, 0.1, 0.1 * np.arange(1, 31)))
        plan = planner.plan(state, ONE_LANE, 15, [ahead], previous=plan)
        np.testing.assert_allclose(plans[step].states, plan.states, atol=0.02)


def test_road_users_paths_and_speeds_change_without_compiling(lowered):
    driver = planners.Driver(ONE_LANE, 10)
    plan = driver.step([0, 0, 0, 10, 0], {})
    lowered.clear()
    walker = jaxrisk.Vehicle(0.5, 0.5, 75.0)
    for count in (1, 0, 17, 3, 60):
        seen = {
            name: (CAR if name % 2 else walker, [10 + 8 * name, 12, 0, 1]) for name in range(count)
        }
        plan = driver.step(plan.states[1], seen)
        assert seen.keys() <= driver.forecasts.keys()
        assert len(plan.usage_by_forecast) == len(driver.forecasts)

    beside = planners.Path([[-50, 3], [300, 3]], left=2, right=6)
    plan = driver.step(plan.states[1], {}, path=beside, target_speed=6.0)
    for _ in range(50):
        plan = driver.step(plan.states[1], {})
    assert plan.states[0, [1, 3]] == pytest.approx([3, 6], abs=0.3)
    assert not driver.forecasts
    assert lowered == []


def test_a_step_that_fails_changes_nothing():
    driver = planners.Driver(ONE_LANE, 15)
    traffic = cruising(22, 10)
    states, plans = drive(ONE_LANE, [0, 0, 0, 15, 0], 15, 2, traffic)
    driver.step(states[0], traffic(0))
    with pytest.raises(ValueError, match="state"):
        driver.step([np.nan] * 5, traffic(0.1), path=THREE_LANES, target_speed=3)
    np.testing.assert_array_equal(driver.step(states[1], traffic(0.1)).states, plans[1].states)


def test_a_forecaster_of_ones_own_and_further_forecasts_are_obeyed():
    def standing(history, dt, times, kind):
        means = np.repeat(np.asarray(history.mean)[:, -1:] * [1, 1, 1, 0], len(times), 1)
        return jaxrisk.ObjectState.from_std(means, [0.2, 0.2, 0.01, 0])

    plan = planners.Driver(ONE_LANE, 10, standing).step([0, 0, 0, 10, 0], cruising(25, 10)(0))
    assert plan.states[-1, 0] < 25 - EGO_LENGTH
    wall = jaxrisk.ObjectState.from_std(np.tile([25.0, 0, 0, 0], (30, 1)), [0.2, 0.2, 0.01, 0])
    told = planners.Driver(ONE_LANE, 10).step(
        [0, 0, 0, 10, 0], {}, forecasts=[planners.Forecast(CAR, wall)]
    )
    np.testing.assert_allclose(told.states, plan.states, atol=0.02)


@pytest.mark.parametrize(("speed", "time_gap"), [(8, 1.0), (25, 1.0), (20, 1.6)])
def test_it_settles_at_the_time_gap(speed, time_gap):
    first = 1.2 * time_gap * speed + 8
    states, _ = drive(
        ONE_LANE, [0, 0, 0, speed, 0], speed + 4, 90, cruising(first, speed), time_gap=time_gap
    )
    gap = first + 9 * speed - states[-1, 0] - (EGO_LENGTH + 4.6) / 2
    assert gap / speed == pytest.approx(time_gap, abs=0.2)
    assert states[-1, 3] == pytest.approx(speed, abs=0.4)


def test_no_gap_is_kept_to_someone_in_the_next_lane_or_oncoming():
    def others(time):
        return {1: (CAR, [12 + 20 * time, 4, 0, 20]), 2: (CAR, [60 - 10 * time, -4, np.pi, 10])}

    def plan(**ride):
        driver = planners.Driver(
            THREE_LANES,
            20,
            ride=planners.Ride(**ride),
            budget=planners.Budget(1.0),
            weights=planners.Weights(risk=0),
        )
        return driver.step([0, 0, 0, 20, 0], others(0))

    np.testing.assert_allclose(plan().states, plan(following=0).states, atol=0.05)


@pytest.mark.parametrize(("offset", "middle"), [(0.9, 0), (3.1, 4), (-4.6, -4)])
def test_it_keeps_to_the_nearest_lanes_middle(offset, middle):
    states, _ = drive(THREE_LANES, [0, offset, 0, 20, 0], 20, 40)
    assert states[-1, 1] == pytest.approx(middle, abs=0.1)


def test_it_changes_lane_briskly_to_pass_a_slow_car():
    states, _ = drive(THREE_LANES, [0, 0, 0, 25, 0], 28, 90, cruising(50, 18))
    is_astride = abs(abs(states[:, 1]) - 2) < 1.2
    assert 0 < 0.1 * is_astride.sum() < 2
    assert states[-1, 3] > 26
    assert abs(states[-1, 1]) == pytest.approx(4, abs=0.3)


def test_it_leaves_a_lane_that_ends():
    x = np.arange(-50.0, 400, 5)
    left = np.interp(x, [60, 110], [6, 2])
    path = planners.Path(np.c_[x, 0 * x], left, 2, lanes=[0, np.where(x < 60, 4, np.nan)])
    states, plans = drive(path, [0, 4, 0, 15, 0], 15, 90)
    assert all(plan.status is planners.Status.WITHIN_BOUNDS for plan in plans)
    assert states[-1, [1, 3]] == pytest.approx([0, 15], abs=0.3)


def test_more_weight_on_jerk_gives_less_of_it():
    def jerk(weight):
        states, _ = drive(ONE_LANE, [0, 0, 0, 10, 0], 14, 30, jerk=weight)
        return np.linalg.norm(np.diff(accelerations(states), prepend=0))

    assert (np.diff([jerk(weight) for weight in (0, 0.1, 1, 5)]) < 0).all()


def test_more_weight_on_braking_makes_it_yield_earlier_and_more_gently():
    def hardest_braking(weight):
        states, _ = drive(ONE_LANE, [0, 0, 0, 14, 0], 14, 50, cruising(55, 0), braking=weight)
        assert states[-1, 0] < 55 - EGO_LENGTH
        return -accelerations(states).min()

    assert hardest_braking(10) < hardest_braking(0)


def test_it_has_slowed_down_before_a_bend():
    angle = np.linspace(0, np.pi, 60)
    bend = np.c_[60 + 15 * np.sin(angle), 15 - 15 * np.cos(angle)]
    states, _ = drive(planners.Path([[-10, 0], *bend, [0, 30]]), [0, 0, 0, 15, 0], 15, 80)
    assert states[-1, 2] > 1
    across = states[1:, 3] * np.diff(states[:, 2]) / 0.1
    assert 2 < across.max() < planners.Ride().cornering
    assert accelerations(states).min() > -3


def test_no_weight_of_the_ride_buys_a_contact_or_changes_the_verdict():
    stubborn = planners.Ride(jerk=30, lateral_jerk=30, braking=100, lane_keeping=100, following=0)
    driver = planners.Driver(ONE_LANE, 15, ride=stubborn)
    plan = driver.step([0, 0, 0, 15, 0], cruising(42, 0)(0))
    assert plan.status is planners.Status.WITHIN_BOUNDS

    model = jaxrisk.build_model(driver.planner.ego, CAR, shape="rectangles", severity=IMPACT)
    ego = jaxrisk.EgoState(plan.states[1:, :3], plan.states[1:, 3])
    true = jaxrisk.first_contact(model, ego, driver.forecasts["ahead"].states[None])
    assert plan.usage == pytest.approx(float(true.total_probability()) / 0.05, rel=0.1, abs=0.01)


TWO_WAY = planners.Path([[-50, 0], [600, 0]], left=5.25, oncoming=(3.5, 0))


def test_it_passes_a_parked_car_by_the_oncoming_lane():
    states, _ = drive(TWO_WAY, [0, 0, 0, 10, 0], 10, 110, cruising(45, 0, y=-0.8))
    assert states[-1, 0] > 65
    assert abs(states[-1, 1]) < 0.5


def test_it_waits_behind_a_queue():
    def queue(time):
        return {place: (CAR, [45 + 7 * place, 0, 0, 0]) for place in range(6)}

    states, _ = drive(TWO_WAY, [0, 0, 0, 10, 0], 10, 110, queue)
    assert states[:, 1].max() < 1.2
    assert states[-1, 0] < 45 - EGO_LENGTH


def test_it_does_not_pull_out_until_an_oncoming_car_has_gone_by():
    def traffic(time):
        return cruising(40, 0)(time) | {"oncoming": (CAR, [120 - 12 * time, 3.5, np.pi, 12])}

    states, _ = drive(TWO_WAY, [0, 0, 0, 10, 0], 10, 170, traffic)
    is_still_coming = 120 - 1.2 * np.arange(len(states)) > states[:, 0]
    assert states[is_still_coming, 1].max() < 1.3
    assert states[-1, 0] > 45

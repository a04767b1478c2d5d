"""Single plans within a budget, against contacts that are counted on exact rectangles."""

import dataclasses

import numpy as np
import pytest
from scipy.stats import norm

import jaxrisk
import planners
from benchmarks.sampled_contact import counted
from planners import Budget, Planner, Status
from tests.planners.road import CAR, LANE, NO_GOAL, TWO_LANES, compilations, moving, parked, plan

EGO = Planner().ego
TRUCK, WALKER = jaxrisk.Vehicle(16.0, 2.5, 20000.0), jaxrisk.Vehicle(0.5, 0.5, 75.0)


def leaning():
    """A car whose heading error carries it sideways, as a tracker's does."""
    cov = np.diag([0.04, 0.01, 0.05**2, 0.09])
    now = jaxrisk.ObjectState.from_cov([14.0, 0.0, 0.0, 5.0], cov)
    return planners.Forecast(CAR, jaxrisk.constant_velocity_forecast(now, 0.1 * np.arange(1, 31)))


# The ego's speed, the forecasts and the road. In each, driving on would exceed the budget.
BINDING = {
    "parked": lambda: (10, [parked(20, -0.9)], TWO_LANES),
    "following": lambda: (12, [moving(16, 0, 0, 7)], LANE),
    "crossing": lambda: (10, [moving(22, -31, np.pi / 2, 14)], LANE),
    "truck and walker": lambda: (
        9,
        [parked(20, 2.5, TRUCK), moving(18, -4.5, np.pi / 2, 1, WALKER)],
        LANE,
    ),
    "a row of cars": lambda: (10, [parked(x, -1.9) for x in range(12, 40, 5)], TWO_LANES),
    "correlated": lambda: (10, [leaning()], TWO_LANES),
}


@pytest.mark.parametrize("case", BINDING)
def test_a_plan_uses_much_of_its_budget_and_says_how_much(case):
    speed, forecasts, road = BINDING[case]()
    found = plan(speed, forecasts, road, budget=Budget(0.02), room=0)
    probability, risk = counted(EGO, found.states, forecasts, 40_000)
    assert found.status is Status.WITHIN_BOUNDS
    assert 0.3 * 0.02 < probability < 1.1 * 0.02
    assert found.probability.sum() == pytest.approx(probability, rel=0.15)
    assert found.risk.sum() == pytest.approx(risk, rel=0.25)
    assert found.usage == pytest.approx(found.probability.sum() / 0.02)


@pytest.mark.parametrize("budget", [1e-3, 1e-6])
def test_a_parked_car_is_passed_at_the_distance_that_the_budget_gives(budget):
    wall = parked(22, -2.2, jaxrisk.Vehicle(12.0, 2.5), std=(0, 0.25, 0, 0))
    found = plan(10, [wall], TWO_LANES, budget=Budget(budget), room=0)
    x, y, heading = (
        np.interp(np.linspace(0, 30, 601), np.arange(31), each) for each in found.states[:, :3].T
    )
    side = (x + 1j * y)[:, None] + np.exp(1j * heading)[:, None] * (
        np.linspace(-2.254, 2.254, 200) - 0.805j
    )
    true = norm.sf((side.imag[abs(side.real - 22) <= 6].min() + 0.95) / 0.25)
    assert found.states[-1, 0] > 28
    assert 0.3 * budget < true < 1.1 * budget


def test_every_road_user_is_seen_and_named_without_recompiling():
    plan(8, [], budget=Budget(1e-3))
    before = compilations()
    # The crowd is nearer than the one that matters, and too far to the side to be touched.
    crowd = [parked(x, -4.5, jaxrisk.Vehicle(1 + x / 3, 1.0)) for x in range(20)]
    found = plan(8, [*crowd, parked(26, -1.6, TRUCK)], TWO_LANES, budget=Budget(2e-3))
    assert compilations() == before
    assert found.status is Status.WITHIN_BOUNDS
    assert found.states[-1, 0] > 20
    np.testing.assert_allclose(found.usage_by_forecast, [*20 * [0], found.usage], atol=1e-3)
    assert found.usage_by_forecast[-1] > 10 * found.usage_by_forecast[:-1].max()


@pytest.mark.parametrize(("weight", "is_avoided"), [(5e-4, False), (0.1, True)])
def test_a_mode_counts_by_its_weight(weight, is_avoided):
    mean = np.stack([np.tile([20, y, 0, 0], (30, 1)) for y in (0, 30)])
    modes = jaxrisk.ObjectState.from_std(mean, [0.3, 0.2, 0.03, 0])
    found = plan(10, [planners.Forecast(CAR, modes, [weight, 1 - weight])], budget=Budget(2e-3))
    assert found.status is Status.WITHIN_BOUNDS
    assert (found.states[-1, 0] < 16) == is_avoided
    assert is_avoided or found.probability.sum() == pytest.approx(weight, rel=0.02)


def test_a_contact_between_the_present_and_the_first_step_counts():
    track = np.array([[0, 20 * step - 10, np.pi / 2, 200] for step in range(1, 31)])
    found = plan(
        0,
        [planners.Forecast(CAR, jaxrisk.ObjectState.from_std(track, [0.1, 0.1, 0.01, 0]))],
        budget=Budget(0.1),
    )
    assert found.status is Status.BOUNDS_EXCEEDED
    assert found.probability[0] == pytest.approx(1, abs=0.01)


def test_an_unavoidable_crash_is_as_soft_as_the_brakes_allow():
    found = plan(20, [parked(24)], budget=Budget(1e-3))
    assert found.status is Status.BOUNDS_EXCEEDED
    assert found.usage == pytest.approx(1000, rel=0.01)
    assert found.risk.sum() == pytest.approx(
        750 / 2 * (20**2 - 2 * 7 * (24 - 2.3 - 2.254)), rel=0.06
    )


def test_a_plan_leads_out_of_a_contact():
    found = plan(2, [parked(0, -1.5, TRUCK)], TWO_LANES, budget=Budget(1e-3))
    assert found.status is Status.BOUNDS_EXCEEDED
    assert counted(EGO, found.states[-4:], [parked(0, -1.5, TRUCK, steps=3)], 4000)[0] < 0.01


@pytest.mark.parametrize("distance", [85, 100])
def test_a_plan_ends_where_the_ego_can_still_stop(distance):
    x, _, _, speed, _ = plan(25, [parked(distance)], budget=Budget(1e-3)).states[-1]
    assert x + speed**2 / (2 * 7) < distance - 4.554
    assert x > 50


def test_a_plan_says_when_it_ends_too_fast_to_stop():
    trapped, free = (plan(40, [parked(x)], budget=Budget(1e-3)) for x in (108, 200))
    assert trapped.status is Status.WITHIN_BOUNDS
    assert (trapped.is_trapped, free.is_trapped) == (True, False)


def test_a_follower_that_is_forecast_to_drive_through_the_ego_does_not_trap_it():
    forecasts = [parked(22), moving(-15, 0, 0, 10)]
    assert not plan(10, forecasts, budget=Budget(1e-3)).is_trapped


def test_a_heavy_cost_does_not_outweigh_the_budget():
    forecasts = [parked(26), moving(-14, 0, 0, 4)]
    found = plan(10, forecasts, budget=Budget(1e-3), weights=planners.Weights(speed=50))
    assert found.status is Status.WITHIN_BOUNDS
    assert counted(EGO, found.states, forecasts, 40_000)[0] < 1.5e-3


def test_room_is_left_where_there_is_some_and_not_where_there_is_none():
    def gap(road, **settings):
        states = plan(
            10, [parked(20, -1.2, std=(0.2, 0.05, 0, 0))], road, budget=Budget(1e-3), **settings
        ).states
        assert states[-1, 0] > 27
        return states[abs(states[:, 0] - 20) < 4, 1].min() + 1.2 - (1.9 + 1.61) / 2

    assert gap(TWO_LANES, room=0) < 0.4
    assert gap(TWO_LANES) > 0.8
    assert 0.15 < gap(planners.Path([[-10, 0], [200, 0]], left=1.9)) < 0.5


def test_it_does_not_slam_the_brakes_before_a_follower_for_a_remote_risk():
    mean = np.stack([np.tile([22, y, 0, 0], (30, 1)) for y in (0, 30)])
    remote = planners.Forecast(
        CAR, jaxrisk.ObjectState.from_std(mean, [0.3, 0.2, 0.03, 0]), [0.003, 0.997]
    )
    others = [remote, moving(-16, 0, 0, 12)]
    traded = plan(12, others, budget=Budget(1e-3), emergency_braking=5)
    safest = plan(12, others, budget=Budget(1e-3))
    assert traded.status is safest.status is Status.BOUNDS_EXCEEDED
    assert max(traded.probability.sum(), safest.probability.sum()) < 0.01
    assert np.diff(traded.states[:, 3]).min() > -0.2
    # Unless it is asked for that trade, it does what it can to soften the remote crash.
    assert safest.risk.sum() < 0.7 * traded.risk.sum()
    assert safest.states[-1, 0] > 22


def test_an_emergency_stop_is_made_for_a_likely_crash_and_not_for_a_remote_one():
    def hardest_braking(weight, **settings):
        modes = jaxrisk.ObjectState.from_std(
            [np.tile([37, y, 0, 0], (30, 1)) for y in (0, 30)], [0.3, 0.2, 0.03, 0]
        )
        found = plan(
            20,
            [planners.Forecast(CAR, modes, [weight, 1 - weight])],
            budget=Budget(1e-3),
            **settings,
        )
        return -np.diff(found.states[:, 3]).min() / 0.1, found.status

    assert hardest_braking(0.003) == (pytest.approx(7, abs=0.1), Status.WITHIN_BOUNDS)
    assert hardest_braking(0.003, emergency_braking=5) == (
        pytest.approx(0, abs=1),
        Status.BOUNDS_EXCEEDED,
    )
    assert hardest_braking(0.9, emergency_braking=5)[0] == pytest.approx(7, abs=0.1)


@pytest.mark.parametrize("weight", np.linspace(0.48, 0.52, 9))
def test_the_search_does_not_stall_at_a_limit_of_the_controls(weight):
    found = plan(
        10,
        [moving(22, -31, np.pi / 2, 14)],
        budget=Budget(1e-3),
        weights=planners.Weights(speed=weight),
    )
    assert 0.3 < found.usage <= 1


def test_the_oncoming_lane_costs():
    def offset(**oncoming):
        road = planners.Path([[-10, 0], [200, 0]], left=5.25, **oncoming)
        return (
            Planner(budget=Budget(1e-3))
            .plan([0, 3.5, 0, 10, 0], road, 10, costs=NO_GOAL)
            .states[15, 1]
        )

    assert offset(oncoming=(3.5, 0)) < offset() - 0.1
    assert offset(oncoming=(0, 0.5)) == pytest.approx(offset(), abs=0.01)


@pytest.mark.slow
def test_a_budget_for_risk_alone():
    speed, forecasts, road = BINDING["parked"]()
    found = plan(speed, forecasts, road, budget=Budget(risk=500.0), room=0)
    assert found.status is Status.WITHIN_BOUNDS
    assert 150 < counted(EGO, found.states, forecasts, 40_000)[1] < 550


def test_the_default_severity_follows_the_budget():
    within = dataclasses.replace(Planner(), budget=Budget(1e-3))
    assert isinstance(within.severity, jaxrisk.ImpactEnergy)
    assert isinstance(dataclasses.replace(within, budget=None).severity, jaxrisk.KineticEnergy)
    own = Planner(severity=jaxrisk.KineticEnergy())
    assert dataclasses.replace(own, budget=Budget(1e-3)).severity is own.severity


REFUSED = {
    "must be a Budget": {"budget": 1e-3},
    "of positive numbers": {"budget": Budget(np.nan)},
    "needs a probability or a risk": {"budget": Budget()},
    "from 1e-08 to 1, not 5": {"budget": Budget(5)},
    "from 1e-08 to 1, not 1e-12": {"budget": Budget(1e-12)},
    "risk of injury must be at most 1": {
        "budget": Budget(risk=50),
        "severity": jaxrisk.InjuryProbability("cyclist"),
    },
    "bounds is for a planner without": {
        "budget": Budget(0.1),
        "bounds": planners.Bounds(probability=0.01),
    },
    "integrator is for a planner without": {"budget": Budget(0.1), "integrator": jaxrisk.Tables()},
    "room must not be negative": {"room": -1},
    "emergency_braking must be a positive": {"emergency_braking": 0},
    "integrator must be": {"integrator": "tables"},
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_settings_are_named(message):
    with pytest.raises(ValueError, match=message):
        Planner(**REFUSED[message])

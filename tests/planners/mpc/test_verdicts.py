"""What a plan claims is so, on roads that the search sees only roughly."""

import dataclasses

import jax
import numpy as np
import pytest
import shapely

import jaxrisk
import planners
from benchmarks.scene_oracle import outlines
from planners import Status
from tests.planners.mpc.test_path import circle, on_circle
from tests.planners.road import CAR, LANE, NO_GOAL, compilations, parked

PLANNER = planners.Planner(budget=planners.Budget(1e-3))


def plan_for(start, path, speed, forecasts=(), planner=PLANNER):
    return planner.plan(start, path, speed, forecasts, costs=NO_GOAL)


def swept(plan):
    times = np.linspace(0, 30, 901)
    poses = np.column_stack([np.interp(times, range(31), each) for each in plan.states[:, :3].T])
    return shapely.union_all(outlines(poses, (4.508, 1.61)))


def correlated(x, vehicle=CAR):
    cov = np.diag([0.3, 0.2, 0.03, 0.3]) ** 2
    cov[[0, 3], [3, 0]] = 0.05
    mean = np.tile([x, 0, 0, 0], (30, 1))
    return planners.Forecast(vehicle, jaxrisk.ObjectState.from_cov(mean, cov))


def standing_on_circle(radius, metres):
    mean = np.tile([*on_circle(radius, metres), metres / radius, 0], (30, 1))
    return planners.Forecast(CAR, jaxrisk.ObjectState.from_std(mean, [0.2, 0.2, 0.02, 0]))


@pytest.mark.parametrize("x", [4.0, 9.3, 50.1, 51.9, 70.6])
def test_a_short_narrowing_is_passed_if_there_is_time_and_is_never_stepped_over(x):
    points = [[-50, 0], [x - 0.1, 0], [x, 0], [x + 0.2, 0], [x + 0.3, 0], [400, 0]]
    plan = plan_for([0, 0, 0, 35, 0], planners.Path(points, [3, 3, 0.2, 0.2, 3, 3], 3), 35)
    assert plan.status is (Status.WITHIN_BOUNDS if x > 40 else Status.LEAVES_ROAD)
    assert swept(plan).intersects(shapely.box(x, 0.2, x + 0.2, 3)) == (x < 40)


@pytest.mark.slow
def test_a_brisk_car_leaves_a_lane_that_ends_far_ahead():
    brisk = dataclasses.replace(
        PLANNER,
        dynamics=planners.KinematicBicycle(max_acceleration=8.0),
        weights=planners.Weights(speed=5.0),
    )
    points = [[-10, 0], [82, 0], [86, 0], [300, 0]]
    road = planners.Path(points, left=5.25, right=[1.75, 1.75, -1.75, -1.75])
    plan = plan_for([0, 0, 0, 20, 0], road, 40, planner=brisk)
    assert plan.status is Status.WITHIN_BOUNDS
    assert plan.states[-1, 0] > 80
    assert not swept(plan).intersects(
        shapely.Polygon([(82, -1.75), (86, 1.75), (300, 1.75), (300, -1.75)])
    )


@pytest.mark.parametrize("before", [0.1, 8.0, 20.0])
def test_a_ring_is_followed_across_its_first_point_to_a_car_that_stands_there(before):
    start = [*on_circle(60, -before), -before / 60, 12, 2.579 / 60]
    plan = plan_for(start, planners.Path(circle(60)), 12, [standing_on_circle(60, 22)])
    assert plan.status is Status.WITHIN_BOUNDS
    assert not plan.is_trapped
    assert abs(np.hypot(plan.states[:, 0], plan.states[:, 1] - 60) - 60).max() < 0.9
    x, y, _, speed, _ = plan.states[-1]
    assert 60 * np.arctan2(x, 60 - y) + speed**2 / 14 < 22 - 4.5


def test_laps_of_a_small_ring_lead_to_a_goal_behind_the_start():
    ring = planners.Path(circle(8))
    start = [*on_circle(8, 30), 30 / 8, 4.5, 0.3]
    goal = planners.Goal(steps=(85, 100), progress=(20, 24))
    scene = planners.Scene(
        name="ring", path=ring, start=start, target_speed=4.5, steps=260, goal=goal
    )
    run = planners.simulate(PLANNER, scene)
    assert {plan.status for plan in run.plans} == {Status.WITHIN_BOUNDS}
    assert run.on_road
    assert abs(np.hypot(run.states[:, 0], run.states[:, 1] - 8) - 8).max() < 0.5
    assert run.states[-1, 2] - start[2] > 4 * np.pi
    progress = 8 * np.unwrap(np.arctan2(run.states[:, 0], 8 - run.states[:, 1])) % (16 * np.pi)
    assert (abs(progress[85:101] - 22) < 2).any()


@pytest.mark.parametrize("x", [70, 90])
def test_a_hairpins_legs_are_not_confused(x):
    angles = np.linspace(0, np.pi, 20)
    bend = np.column_stack([120 + 2 * np.sin(angles), 2 - 2 * np.cos(angles)])
    road = planners.Path([[-20, 0], *bend, [-20, 4]], left=3.5, right=1.75)
    plan = plan_for([x, 2.4, 0, 6, 0], road, 6)
    assert plan.status is Status.WITHIN_BOUNDS
    assert plan.states[-1, 0] > x + 12
    assert abs(plan.states[-1, 1]) < 1


def test_a_plan_is_trapped_by_a_car_far_round_a_bend():
    road = planners.Path(circle(500, count=2000)[:400])
    start = [0, 0, 0, 38, 2.579 / 500]
    near, far = (plan_for(start, road, 38, [standing_on_circle(500, at)]) for at in (95, 400))
    assert (near.is_trapped, far.is_trapped) == (True, False)


def test_a_measured_speed_just_below_zero_is_a_standing_car():
    measured, standing = (plan_for([0, 0, 0, speed, 0], LANE, 5) for speed in (-0.05, 0))
    assert measured.status is Status.WITHIN_BOUNDS
    np.testing.assert_array_equal(measured.states, standing.states)
    with pytest.raises(ValueError, match="speed must not be negative"):
        plan_for([0, 0, 0, -1, 0], LANE, 5)


def with_forecasts_replaced(planner, start, path, forecasts):
    made, empty = (
        planner.problem(start, path, start[3], each, costs=NO_GOAL) for each in (forecasts, [])
    )
    return made, dataclasses.replace(empty, forecasts=made.forecasts)


@pytest.mark.parametrize(
    ("planner", "start", "path", "forecasts"),
    [
        (PLANNER, [0, 0, 0, 25, 0.0086], planners.Path(circle(300)), [standing_on_circle(300, 85)]),
        pytest.param(
            planners.Planner(),
            [0, 0, 0, 10, 0],
            LANE,
            [parked(60), correlated(25, jaxrisk.Vehicle(0.5, 0.5, 75.0))],
            marks=pytest.mark.slow,
        ),
    ],
    ids=["budget", "bounds, with other circles and correlations"],
)
def test_replaced_forecasts_are_solved_as_if_given(planner, start, path, forecasts):
    made, replaced = map(planner.solve, with_forecasts_replaced(planner, start, path, forecasts))
    assert made.states[-1, 3] < 0.8 * start[3]
    jax.tree.map(np.testing.assert_array_equal, made, replaced)


@pytest.mark.parametrize(
    ("forecast", "can"),
    [
        (parked(20), True),
        (parked(20, vehicle=jaxrisk.Vehicle(0.5, 0.5)), False),
        (correlated(20), False),
    ],
    ids=["as compiled", "other circles", "correlated"],
)
def test_a_traced_problem_knows_what_it_was_not_compiled_for(forecast, can):
    _, replaced = with_forecasts_replaced(planners.Planner(), [0, 0, 0, 10, 0], LANE, [forecast])
    assert jax.jit(lambda problem: problem._limit.can_score(problem))(replaced) == can


@pytest.mark.parametrize("integrator", [jaxrisk.Tables(1.5, 0.5), jaxrisk.Polar(5, 5)], ids=repr)
def test_tables_say_why_they_cannot_take_a_forecast(integrator):
    forecasts = [parked(50, std=(2, 2, 1, 0)), correlated(20)]
    with pytest.raises(ValueError, match=r"forecasts\[1\].*correlated.*Leave out.*`integrator`"):
        planners.Planner(integrator=integrator).plan([0, 0, 0, 10, 0], LANE, 10, forecasts)


def test_a_crowd_compiles_nothing_and_hides_no_one():
    plan_for([0, 0, 0, 35, 0], LANE, 35)
    before = compilations()
    on_the_verge = [parked(5 + x / 5, 9) for x in range(200)]
    crowded, alone = (
        plan_for([0, 0, 0, 35, 0], LANE, 35, [*others, parked(84)]) for others in (on_the_verge, [])
    )
    assert compilations() == before
    assert crowded.is_trapped
    assert crowded.usage_by_forecast[-1] == pytest.approx(alone.usage, rel=0.1, abs=0.05)
    np.testing.assert_allclose(crowded.states, alone.states, atol=0.3)

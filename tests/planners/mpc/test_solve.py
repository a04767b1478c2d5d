"""The planner as a pure function."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.integrate import solve_ivp

import jaxrisk
import planners
from benchmarks.sampled_contact import counted
from planners import Budget, Planner
from tests.planners.road import CAR, LANE, NO_GOAL, TWO_LANES, moving, parked, plan

PLANNER = Planner(budget=Budget(1e-3))


def problem_of(forecasts, road=TWO_LANES):
    return PLANNER.problem([100, 0, 0, 10, 0], road, 10, forecasts, costs=NO_GOAL)


def driven_by(controls, start):
    """[steps, 5] The bicycle's states, by an ODE solver for its rear axle."""
    bicycle = PLANNER.dynamics

    def rates(_, state, acceleration, steering_rate):
        heading, speed, steering = state[2:]
        turning = speed * np.tan(steering) / bicycle.wheelbase
        way = speed * np.cos(heading), speed * np.sin(heading)
        return *way, turning, acceleration, steering_rate

    def to_centre(state):
        return bicycle.rear_axle * np.array([np.cos(state[2]), np.sin(state[2]), 0, 0, 0])

    rear, states = start - to_centre(start), []
    for control in np.asarray(controls, float):
        rear = solve_ivp(rates, (0, PLANNER.dt), rear, args=tuple(control), rtol=1e-9).y[:, -1]
        states.append(rear + to_centre(rear))
    return np.array(states)


def test_a_solution_and_its_plan_follow_their_controls_and_use_the_budget_that_they_say():
    planner, start = Planner(budget=Budget(0.02), room=0), np.array([100.0, 0, 0, 10, 0])
    forecasts = [parked(120, -0.9)]
    solution = planner.solve(planner.problem(start, TWO_LANES, 10, forecasts, costs=NO_GOAL))
    found = planner.plan(start, TWO_LANES, 10, forecasts, costs=NO_GOAL)
    np.testing.assert_allclose(solution.states, found.states, atol=1e-4)
    assert (solution.usage, solution.within_bounds) == (found.usage, True)

    true = np.vstack([start, driven_by(found.controls, start)])
    np.testing.assert_allclose(found.states, true, rtol=0, atol=2e-3)
    assert true[-1, 0] > 125
    probability = counted(planner.ego, true, forecasts, 40_000)[0]
    assert 0.3 * 0.02 < probability < 1.1 * 0.02
    assert found.usage == pytest.approx(probability / 0.02, rel=0.15)


def test_a_problem_can_be_changed_and_bad_numbers_give_nan():
    problem = problem_of([parked(120, -0.9)])
    keen = dataclasses.replace(problem, weights=problem.weights._replace(offset=np.float64(20)))
    assert PLANNER.solve(keen).states[:, 1].max() < PLANNER.solve(problem).states[:, 1].max() - 0.1
    for spoiled in (
        dataclasses.replace(problem, state=np.nan * problem.state),
        dataclasses.replace(problem, weights=problem.weights._replace(risk=np.float64(-1))),
        dataclasses.replace(problem, target_speed=-problem.target_speed),
        dataclasses.replace(
            problem, forecasts=problem.forecasts._replace(cov=-problem.forecasts.cov)
        ),
        dataclasses.replace(
            problem, forecasts=problem.forecasts._replace(weight=-problem.forecasts.weight)
        ),
    ):
        solution = PLANNER.solve(spoiled)
        assert np.isnan(solution.states).all()
        assert np.isnan(solution.usage)
        assert not solution.within_bounds


BOTH_PLANNERS = [
    pytest.param(PLANNER, id="budget"),
    pytest.param(Planner(), id="bounds", marks=[pytest.mark.slow, pytest.mark.optimized]),
]


def with_nan(problem, name, index):
    field = np.array(getattr(problem.forecasts, name))
    field[index] = np.nan
    return dataclasses.replace(problem, forecasts=problem.forecasts._replace(**{name: field}))


@pytest.mark.parametrize("planner", BOTH_PLANNERS)
def test_nan_anywhere_in_a_forecast_spoils_the_solution(planner):
    others = [parked(120, -0.9), parked(900)]
    problem = planner.problem([100, 0, 0, 10, 0], TWO_LANES, 10, others, costs=NO_GOAL)
    places = {"mean": (29, 0), "cov": (3, 3, 3)}
    places |= dict.fromkeys(("weight", "length", "width", "mass"), ())
    for row, name in itertools.product(range(2), places):
        solution = planner.solve(with_nan(problem, name, (row, *places[name])))
        for field in ("states", "controls", "risk", "probability", "cost", "usage"):
            assert np.isnan(getattr(solution, field)).all(), (row, name, field)
        assert not solution.within_bounds


@pytest.mark.parametrize("planner", BOTH_PLANNERS)
def test_nan_at_a_step_that_is_not_valid_changes_nothing(planner):
    valid = np.arange(30) < 25
    mean = np.where(valid[:, None], [120, -0.9, 0, 0], np.nan)
    states = jaxrisk.ObjectState.from_std(mean, [0.3, 0.2, 0.03, 0], valid=valid)
    leaves = planners.Forecast(CAR, states)
    problem = planner.problem([100, 0, 0, 10, 0], TWO_LANES, 10, [leaves], costs=NO_GOAL)
    true = planner.solve(problem)
    assert true.within_bounds
    for name in ("mean", "cov"):
        found = planner.solve(with_nan(problem, name, (0, 27)))
        np.testing.assert_array_equal(found.states, true.states)


@jax.jit
def made_under_jit(x, std, weight, length):
    mean = jnp.zeros((30, 2, 4)).at[-1, 0, 0].set(x)
    modes = jaxrisk.ObjectState.from_std(mean, std * jnp.ones(4))
    return jaxrisk.Vehicle(length, 1.8, circles=3), jaxrisk.Mixture(modes, jnp.stack([weight, 0.5]))


@pytest.mark.parametrize(
    ("bad", "part"),
    [
        ({"x": np.nan}, "states"),
        ({"x": 5e6}, "states"),
        ({"std": -1.0}, "states"),
        ({"weight": np.nan}, "weights"),
        ({"weight": -0.5}, "weights"),
        ({"length": np.nan}, "vehicle"),
    ],
    ids=str,
)
def test_a_plan_names_the_forecast_that_went_wrong_under_jit(bad, part):
    good = {"x": 900.0, "std": 0.3, "weight": 0.5, "length": 4.5}
    forecasts = [planners.Forecast(*made_under_jit(**each)) for each in (good, good | bad)]
    for planner in (PLANNER, Planner()):
        with pytest.raises(ValueError, match=rf"forecasts\[1\] .* {part}"):
            planner.plan([0, 0, 0, 10, 0], LANE, 10, forecasts)


def test_nan_is_refused_in_a_mode_of_no_weight_too():
    means = np.zeros((2, 30, 4))
    means[1] = np.nan
    states = jax.jit(jaxrisk.ObjectState.from_std)(means, np.ones(4))
    forecast = planners.Forecast(jaxrisk.Vehicle(4.5, 1.8), states, [1.0, 0.0])
    with pytest.raises(ValueError, match=r"forecasts\[0\] .* states"):
        PLANNER.problem([0, 0, 0, 10, 0], LANE, 10, [forecast])


@pytest.mark.parametrize(
    "call",
    [
        lambda value: PLANNER.plan([0, 0, 0, value, 0], LANE, 1),
        lambda value: PLANNER.plan([0, 0, 0, 1, 0], LANE, value),
        lambda value: Planner(weights=planners.Weights(offset=value)),
        lambda value: planners.Forecast(
            parked(0).vehicle, jax.tree.map(lambda leaf: value * leaf, parked(0).states)
        ),
    ],
)
def test_traced_values_are_sent_to_solve(call):
    with pytest.raises(ValueError, match=r"planner\.solve"):
        jax.eval_shape(call, 1.0)


@pytest.mark.slow
@pytest.mark.alone
def test_gradients_match_finite_differences():
    def outcome(changes, problem):
        weights = problem.weights._replace(speed=problem.weights.speed + changes[0])
        table = problem.forecasts
        table = table._replace(
            mean=table.mean + changes[1] * jnp.eye(4)[0], cov=table.cov * (1 + changes[2])
        )
        state = problem.state + changes[3] * jnp.eye(5)[3]
        changed = dataclasses.replace(problem, weights=weights, forecasts=table, state=state)
        states = PLANNER.solve(changed).states
        return states[10, 0] + states[-1, 3]

    value_and_gradient = jax.jit(jax.value_and_grad(outcome))
    steps = jnp.diag(jnp.array([0.05, 0.1, 0.015, 0.1]))
    # The budget binds behind the first and before the second. It has room to spare with the third.
    others = moving(16, -0.3, 0, 6), moving(22, -27, np.pi / 2, 12), parked(20, -9)
    for other, is_near in zip(others, (True, True, False), strict=True):
        problem = PLANNER.problem([0, 0, 0, 10, 0], LANE, 10 if is_near else 12, [other])
        ahead, behind = (
            [value_and_gradient(side * step, problem)[0] for step in steps] for side in (1, -1)
        )
        true = (np.array(ahead) - behind) / (2 * np.diag(steps))
        np.testing.assert_allclose(
            value_and_gradient(jnp.zeros(4), problem)[1], true, rtol=0.05, atol=0.02
        )
        assert (abs(true) > 0.05).tolist() == [True, is_near, is_near, True]


@pytest.mark.slow
@pytest.mark.alone
def test_a_vmap_gives_what_each_problem_does_alone():
    scenes = [[parked(120, -0.9)], [moving(116, 0, 0, 6), parked(130, 3.5)], []]
    # A sure crash, in one lane. With two, rounding decides between a swerve and a stop that tie.
    scenes.append([parked(109), parked(130, 3.5)])
    problems = [problem_of(each, LANE if len(each) == 2 else TWO_LANES) for each in scenes]
    problems.append(with_nan(problems[0], "mean", (0, 3, 0)))
    together = jax.vmap(PLANNER.solve)(jax.tree.map(lambda *leaves: np.stack(leaves), *problems))
    alone = [PLANNER.solve(each) for each in problems]
    assert together.within_bounds.tolist() == [True, True, True, False, False]
    np.testing.assert_allclose(together.cost, [each.cost for each in alone], rtol=0.01, atol=0.01)
    np.testing.assert_allclose(together.states, [each.states for each in alone], atol=0.1)


@pytest.mark.slow
def test_a_budget_is_kept_by_an_optax_optimiser():
    settings = {"budget": Budget(1e-3), "room": 0}
    found = plan(
        10, [parked(20, -0.9)], TWO_LANES, optimizer=optax.adam(0.3), iterations=60, **settings
    )
    assert found.status is planners.Status.WITHIN_BOUNDS
    assert found.cost < 1.25 * plan(10, [parked(20, -0.9)], TWO_LANES, **settings).cost

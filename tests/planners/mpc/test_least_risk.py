"""Sweeps of a setting over seeded scenes. The plans for other settings are the rivals."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import planners
from planners import Bounds, Budget, Planner, Weights
from tests.planners.mpc.random_scenes import KINDS, maybe, scene_of
from tests.planners.road import NO_GOAL, TWO_LANES, parked

CARS = [kind for kind in KINDS if kind != "crossing walker"]
WITH_BOUNDS = [pytest.mark.slow, pytest.mark.optimized]
LIMITS = ["budget", pytest.param("bounds", marks=WITH_BOUNDS)]


def planner_for(limit, probability, risk_weight=2e-4, **settings):
    if limit == "budget":
        settings["budget"] = Budget(probability)
    else:
        settings["bounds"] = Bounds(risk=np.inf, probability=probability)
    return Planner(weights=Weights(risk=risk_weight), **settings)


def limited(limit, by_step):
    """What the limit holds down."""
    return by_step.sum() if limit == "budget" else by_step.max()


def assert_near(costs, rivals):
    assert (costs <= 1.25 * rivals + 5).all(), (costs.round(), rivals.round())


@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize("seed", [10, 11])
@pytest.mark.parametrize("kind", CARS)
def test_no_plan_costs_much_more_than_one_for_other_settings(kind, seed, limit):
    scene = scene_of(kind, seed)
    allowed = np.array([0.3, 0.01, 1e-4, 1, 1, 1, 0.01])
    weights = np.array([2e-4, 2e-4, 2e-4, 2e-3, 0.05, 2, 0.5])
    plans = [
        scene.plan(planner_for(limit, *each, room=seed % 2))
        for each in zip(allowed, weights, strict=True)
    ]
    probability = np.array([limited(limit, plan.probability) for plan in plans])
    risk = np.array([plan.risk.sum() for plan in plans])
    cost = np.array([plan.cost for plan in plans])
    comfort = cost - weights * risk
    is_trapped = np.array([plan.is_trapped for plan in plans])
    is_allowed = (probability <= allowed[:, None]) & (is_trapped <= is_trapped[:, None])
    rivals = np.where(is_allowed, comfort + weights[:, None] * risk, np.inf)
    assert_near(cost, rivals.min(1))
    assert all(plan.status is not planners.Status.LEAVES_ROAD for plan in plans)
    # With a limit that cannot bind, the weight alone steers, until the risk hardly costs.
    assert risk[5] <= (1.05 if kind == "squeeze" else 0.1) * risk[3] + 0.02 * cost[5] / weights[5]


@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize("seed", [10, 11, 12])
@pytest.mark.parametrize("kind", ["crossing walker", "squeeze"])
def test_a_tighter_limit_never_gives_a_plainly_riskier_plan(kind, seed, limit):
    scene = scene_of(kind, seed)
    plans = [scene.plan(planner_for(limit, each)) for each in (0.2, 0.02, 3e-3, 3e-4, 1e-6)]
    found = np.array([[limited(limit, plan.probability), plan.risk.sum()] for plan in plans])
    for place, tighter in enumerate(found):
        is_riskier = (tighter > 1.5 * found[:place]).all(1) & (tighter[0] > 1e-6)
        assert not is_riskier.any(), found


@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize("seed", [10, 11])
@pytest.mark.parametrize("kind", ["crossing walker", "crossing car"])
def test_a_less_likely_danger_never_costs_more(kind, seed, limit):
    scene = scene_of(kind, seed)
    chances = (0.5, 0.03, 5e-3, 3e-3, 2e-3, 1.3e-3, 9e-4)
    doubtful = [scene._replace(forecasts=[maybe(*scene.forecasts, each)]) for each in chances]
    plans = [each.plan(planner_for(limit, 1e-3)) for each in doubtful]
    costs = np.array([plan.cost for plan in plans])
    assert all(plan.usage <= 1 for plan in plans)
    assert_near(costs, np.minimum.accumulate(costs))
    assert costs[-1] < 5 < costs[0]


@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize("y", [-1.3, -1.65])
def test_where_the_limit_binds_its_usage_does_not_depend_on_the_weights(y, limit):
    planner = planner_for(limit, 2e-3, room=0)
    car = parked(20, y, std=(0.3, 0.3, 0.02, 0))
    problem = planner.problem([0, 0.3, 0, 11, 0], TWO_LANES, 11, [car], costs=NO_GOAL)
    usage = []
    for factor in np.geomspace(1, 12, 9):
        weights = problem.weights._replace(offset=factor * problem.weights.offset)
        usage.append(planner.solve(dataclasses.replace(problem, weights=weights)).usage)
    assert 0.8 <= min(usage) <= max(usage) <= min(min(usage) + 0.05, 1)


def own_terms(line, slowest, root, rollout):
    """One function for all the tests of such terms, so that they share a program."""
    past_the_line = 1e3 * (jax.nn.relu(rollout.progress - line) ** 2).sum()
    too_slow = jnp.where(rollout.states[:, 3] < slowest, jnp.inf, 0).sum()
    # Below the root, its gradient is NaN.
    beyond = rollout.offset - root
    return past_the_line + too_slow + 1e-6 * jnp.where(beyond > 0, jnp.sqrt(beyond), 0).sum()


def costs_of(line=1e4, slowest=-1.0, root=-100.0):
    return [jax.tree_util.Partial(own_terms, line, slowest, root)]


@pytest.mark.slow
def test_a_car_that_stops_at_a_line_stops_straight():
    scene = planners.Scene(
        name="", path=TWO_LANES, start=[0, 0.02, 0, 10, 0], target_speed=10, steps=80
    )
    states = planners.simulate(Planner(budget=Budget(1e-3)), scene, costs=costs_of(42.0)).states
    assert 29 < states[-1, 0] < 32.1
    assert states[-1, 3] < 1
    assert abs(states[:, 1]).max() < 0.05
    assert abs(states[:, 2]).max() < 0.01


@pytest.mark.slow
def test_own_terms_that_are_infinite_or_have_no_gradient():
    def planned(**numbers):
        costs = [*NO_GOAL, *costs_of(**numbers)]
        planner = Planner(budget=Budget(1e-3))
        return planner.plan([0, 0, 0, 12, 0], TWO_LANES, 12, [parked(24, -1)], costs=costs)

    usual = planned()
    assert usual.is_converged
    assert planned(slowest=1.0).cost == pytest.approx(usual.cost, rel=0.02)
    assert not planned(root=9.0).is_converged

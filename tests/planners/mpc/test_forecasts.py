"""How the planner takes in forecasts."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk
import planners
from tests.planners.road import CAR, compilations, parked, plan


@pytest.mark.slow
@pytest.mark.optimized
def test_the_check_sees_every_object_and_mode_without_recompiling():
    plan(8, [])
    compiled = compilations()
    mean = np.stack([np.tile([12, y, 0, 0], (30, 1)) for y in (2.9, 9)])
    doubtful = planners.Forecast(
        CAR, jaxrisk.ObjectState.from_std(mean, [0.3, 0.2, 0.03, 0]), [0.25, 0.75]
    )
    crowd = [
        parked(x, side * 2.95, jaxrisk.Vehicle(4 + x / 30, 1.9, 1500.0))
        for x in range(3, 27, 2)
        for side in (1, -1)
    ]
    found = plan(8, [*crowd, doubtful])
    assert compilations() == compiled

    vehicles = jaxrisk.Vehicle(
        [forecast.vehicle.length for forecast in crowd] + [4.6] * 2, 1.9, 1500.0, 3
    )
    states = jax.tree.map(
        lambda *leaves: jnp.concatenate(leaves),
        *(each.states[None] for each in crowd),
        doubtful.states,
    )
    ego = jaxrisk.EgoState(found.states[1:, :3], found.states[1:, 3])
    scores = jaxrisk.score_trajectories(
        jaxrisk.build_model(planners.Planner().ego, vehicles), ego, states
    )
    assert found.probability.max() > 1e-3
    np.testing.assert_allclose(
        found.probability, np.r_[np.ones(24), 0.25, 0.75] @ scores.probability[:, 0], atol=2e-5
    )


@pytest.mark.slow
def test_the_check_of_the_bounds_keeps_a_forecasts_correlations():
    cov = np.array([[0.09, 0, 0, 0], [0, 0.09, -0.028, 0], [0, -0.028, 0.01, 0], [0, 0, 0, 0]])
    states = jaxrisk.ObjectState.from_cov(np.tile([3.5, -3.0, 0, 0], (30, 1)), cov)
    found = plan(0, [planners.Forecast(CAR, states)])
    model = jaxrisk.build_model(planners.Planner().ego, CAR)
    true = jaxrisk.monte_carlo(
        model, jaxrisk.EgoState(found.states[1, :3], 0.0), states[0], samples=10**6
    )
    assert true.probability > 20 * true.probability_error
    assert found.probability[0] == pytest.approx(float(true.probability), rel=0.15)


@pytest.mark.slow
@pytest.mark.optimized
def test_forecasts_may_come_from_a_generator():
    assert plan(20, (parked(x) for x in [24])).status is planners.Status.BOUNDS_EXCEEDED
    scene = planners.built_in_scene("blocked")
    assert dataclasses.replace(scene, actors=iter(scene.actors)).actors == scene.actors


@pytest.mark.slow
def test_each_object_is_scored_with_its_own_circles():
    walker = parked(12, vehicle=jaxrisk.Vehicle(0.5, 0.5, 75.0))
    found = plan(20, [walker], planners.Path([[-10, 0], [200, 0]], 1.2, 1.2))
    model = jaxrisk.build_model(planners.Planner().ego, walker.vehicle, integrator=jaxrisk.Slices())
    true = jaxrisk.monte_carlo(
        model, jaxrisk.EgoState(found.states[1:, :3], found.states[1:, 3]), walker.states
    )
    assert true.risk.max() > 1000
    assert found.risk.max() == pytest.approx(float(true.risk.max()), rel=0.02)


REFUSED = {
    "planner's 30 steps": lambda: plan(1, [parked(9, steps=20)]),
    "weights must be at least 0 and sum to 1": lambda: planners.Forecast(
        CAR, parked(0).states, [0.5]
    ),
    "forecasts must be a list of Forecast": lambda: plan(1, parked(9)),
    "one for each mode": lambda: planners.Forecast(CAR, parked(0).states[np.zeros((2, 30), int)]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


def test_a_mixture_plans_as_states_and_weights_do():
    mean = np.stack([np.tile([12, y, 0, 0], (30, 1)) for y in (2.9, 9)])
    modes, weights = jaxrisk.ObjectState.from_std(mean, [0.3, 0.2, 0.03, 0]), [0.25, 0.75]
    found = plan(8, [planners.Forecast(CAR, jaxrisk.Mixture(modes, weights, axis=0))])
    expected = plan(8, [planners.Forecast(CAR, modes, weights)])
    assert expected.risk.max() > 0
    for name in ("states", "probability", "risk"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))

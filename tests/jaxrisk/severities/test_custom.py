"""A severity given as a function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk
from benchmarks.regimes import draw, join
from tests.jaxrisk.examples import CAR


def by_angle(heading, ego_speed, object_speed):
    energy = ego_speed**2 + object_speed**2 - 2 * ego_speed * object_speed * jnp.cos(heading)
    return (1.2 + jnp.sin(2 * heading)) * (energy + 1) * jnp.arange(1.0, 10).reshape(3, 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("integrator", "regimes"),
    [(None, ("forecast", "tracked", "spinning")), (jaxrisk.Polar(70, 90), ("broad",))],
)
def test_heading_dependent_severity_against_monte_carlo(car, integrator, regimes):
    model = jaxrisk.build_model(
        car, car, severity=jaxrisk.CustomSeverity(by_angle), integrator=integrator
    )
    states = join(*(draw(regime, 5, car, car) for regime in regimes)).for_jaxrisk()
    sampled = jaxrisk.monte_carlo(model, *states, samples=400_000)
    assert sampled.risk.max() > 10
    np.testing.assert_array_less(
        abs(model.risk(*states) - sampled.risk), 4 * sampled.risk_error + 2e-3 * sampled.risk + 0.05
    )


@pytest.mark.slow
def test_heading_dependent_gradient_against_differences(table_model):
    model = table_model.with_severity(jaxrisk.CustomSeverity(by_angle))
    ego = jaxrisk.EgoState([0, 0, 0], 10)
    means = np.array([4.0, 2.0, 1.0, 5.0]) + 0.01 * np.vstack([np.zeros(4), np.eye(4), -np.eye(4)])
    risk, gradient = model.risk_and_grad(ego, jaxrisk.ObjectState.from_std(means, [1, 1, 0.3, 1]))
    assert abs(gradient.object_mean[0]).min() > 0
    np.testing.assert_allclose(gradient.object_mean[0], (risk[1:5] - risk[5:]) / 0.02, rtol=3e-3)


@pytest.mark.slow
def test_custom_severity_without_heading_equals_the_closed_form(table_model, car):
    custom = jax.tree_util.Partial(lambda mass, _, ego, obj: mass * (ego**2 + obj**2), 250.0)
    states = draw("broad", 3, car, car).for_jaxrisk()
    found = table_model.with_severity(jaxrisk.CustomSeverity(custom, uses_heading=False)).risk(
        *states
    )
    assert found.min() > 0
    np.testing.assert_allclose(
        found,
        table_model.with_severity(jaxrisk.KineticEnergy(1, "head_on")).risk(*states),
        rtol=1e-5,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda heading, ego, obj: ego - obj,
        lambda heading, ego, obj: heading**2,
        lambda heading, ego, obj: 1.0 + (abs(heading) > 1),
    ],
)
def test_a_negative_severity_or_a_false_promise_is_never_a_number(discs, function):
    model = discs.with_severity(jaxrisk.CustomSeverity(function, uses_heading=False))
    states = (
        jaxrisk.EgoState([0, 0, 0], 5),
        jaxrisk.ObjectState.from_std([1, 0, 0, 5], [1, 1, 1, 1]),
    )
    with pytest.raises(ValueError, match="severity function returned"):
        model.risk(*states)
    with pytest.raises(ValueError, match="severity function returned"):
        jaxrisk.monte_carlo(model, *states, samples=100)
    assert np.isnan(jax.jit(model.risk)(*states))


REFUSED = {
    "function must return a scalar": lambda: jaxrisk.build_model(
        CAR, CAR, severity=jaxrisk.CustomSeverity(lambda *_: jnp.ones(2))
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()

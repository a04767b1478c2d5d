import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import jaxrisk
from benchmarks.regimes import draw, join

SQUARED_SPEEDS = {
    "head_on": lambda ego, obj: ego**2 + obj**2,
    "ego_into_side": lambda ego, obj: ego**2,
    "object_into_side": lambda ego, obj: obj**2,
    "ego_into_rear": lambda ego, obj: max(ego**2 - obj**2, 0),
    "object_into_rear": lambda ego, obj: max(obj**2 - ego**2, 0),
}
# Ego speed, and the mean and std of the object's.
SPEEDS = np.array([[15, 5, 1.5], [5, 5, 2], [-4, 1, 3], [0, 9, 0.5], [3, -6, 1], [8, 2, 0], [8, 10, 0]])


def expected_severity(model, ego_speed, speed, speed_std, heading=0.0):
    ego = jaxrisk.EgoState([0, 0, 0], ego_speed)
    obj = jaxrisk.ObjectState(np.stack(np.broadcast_arrays(0, 0, heading, speed), -1), np.eye(2), 0, speed_std)
    return model.risk(ego, obj) / model.probability(ego, obj)


@pytest.fixture(scope="module")
def discs():
    return jaxrisk.build_model(jaxrisk.Vehicle(2, 2, 1500), jaxrisk.Vehicle(2, 2, 500), integrator=jaxrisk.Tables(1.0))


@pytest.mark.parametrize("speed_range", [None, (2, 10)])
@pytest.mark.parametrize("case", SQUARED_SPEEDS)
def test_kinetic_energy_against_quadrature(discs, case, speed_range):
    low, high = speed_range or (-60, 60)

    def true(ego, mean, std):
        if std == 0:
            return SQUARED_SPEEDS[case](ego, mean)
        kinks = np.clip([-ego, ego, mean], low, high)
        return quad(
            lambda v: SQUARED_SPEEDS[case](ego, v) * norm.pdf(v, mean, std), low, high, points=kinks, limit=200
        )[0]

    model = discs.with_severity(jaxrisk.KineticEnergy(3.0, case, speed_range))
    found = expected_severity(model, *SPEEDS.T) / (3 * 1500 * 500 / 2000 / 2)
    np.testing.assert_allclose(found, [true(*row) for row in SPEEDS], rtol=1e-5, atol=2e-5)


def test_default_tables_spread_over_circles_by_section():
    bus, car = jaxrisk.Vehicle(9, 2.4, circles=4), jaxrisk.Vehicle(4, 2, circles=2)
    model = jaxrisk.build_model(bus, car, integrator=jaxrisk.Tables(1.0))
    states = jaxrisk.EgoState([0, 0, 0], 3), jaxrisk.ObjectState.from_std([1, 3, 1, 4], [2, 2, 1, 0])
    joules = 250 * np.array([[5 * 25, 0], [20 * 16, 25], [20 * 16, 25], [7, 25]])
    assert model.risk(*states) == pytest.approx(float((model.shares(*states) * joules).sum()), rel=1e-5)


@pytest.mark.parametrize(
    ("party", "age", "kmh"), [("pedestrian", 46, 29), ("cyclist", 39, 44), ("car_driver", 39, 112)]
)
def test_injury_curves_cross_ten_percent_at_the_published_speed(discs, party, age, kmh):
    model, closing = discs.with_severity(jaxrisk.InjuryProbability(party, age)), (kmh + np.array([-1.5, 1.5])) / 3.6
    below, above = at_rest = expected_severity(model, closing, np.zeros(2), 0)
    assert below < 0.1 < above
    np.testing.assert_allclose(expected_severity(model, 0.6 * closing, 0.8 * closing, 0, np.pi / 2), at_rest, rtol=1e-4)


def by_angle(heading, ego_speed, object_speed):
    energy = ego_speed**2 + object_speed**2 - 2 * ego_speed * object_speed * jnp.cos(heading)
    return (1.2 + jnp.sin(2 * heading)) * (energy + 1) * jnp.arange(1.0, 10).reshape(3, 3)


@pytest.mark.parametrize(
    ("integrator", "regimes"), [(None, ("forecast", "tracked", "spinning")), (jaxrisk.Polar(70, 90), ("broad",))]
)
def test_heading_dependent_severity_against_monte_carlo(car, integrator, regimes):
    model = jaxrisk.build_model(car, car, severity=jaxrisk.CustomSeverity(by_angle), integrator=integrator)
    states = join(*(draw(regime, 5, car, car) for regime in regimes)).for_jaxrisk()
    sampled = jaxrisk.monte_carlo(model, *states, samples=400_000)
    np.testing.assert_array_less(
        abs(model.risk(*states) - sampled.risk), 4 * sampled.risk_error + 2e-3 * sampled.risk + 0.05
    )


def test_heading_dependent_gradient_against_differences(table_model):
    model, ego = table_model.with_severity(jaxrisk.CustomSeverity(by_angle)), jaxrisk.EgoState([0, 0, 0], 10)
    means = np.array([4.0, 2.0, 1.0, 5.0]) + 0.01 * np.vstack([np.zeros(4), np.eye(4), -np.eye(4)])
    risk, gradient = model.risk_and_grad(ego, jaxrisk.ObjectState.from_std(means, [1, 1, 0.3, 1]))
    np.testing.assert_allclose(gradient.object_mean[0], (risk[1:5] - risk[5:]) / 0.02, rtol=3e-3)


def test_custom_severity_without_heading_equals_the_closed_form(table_model, car):
    custom = jax.tree_util.Partial(lambda mass, _, ego, obj: mass * (ego**2 + obj**2), 250.0)
    states = draw("broad", 3, car, car).for_jaxrisk()
    found = table_model.with_severity(jaxrisk.CustomSeverity(custom, uses_heading=False)).risk(*states)
    np.testing.assert_allclose(
        found, table_model.with_severity(jaxrisk.KineticEnergy(1, "head_on")).risk(*states), rtol=1e-5
    )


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
    states = jaxrisk.EgoState([0, 0, 0], 5), jaxrisk.ObjectState.from_std([1, 0, 0, 5], [1, 1, 1, 1])
    with pytest.raises(ValueError, match="severity function returned"):
        model.risk(*states)
    with pytest.raises(ValueError, match="severity function returned"):
        jaxrisk.monte_carlo(model, *states, samples=100)
    assert np.isnan(jax.jit(model.risk)(*states))

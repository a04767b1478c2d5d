"""The paper's severity."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import jaxrisk
from tests.jaxrisk.examples import CAR
from tests.jaxrisk.severities.expected import expected_severity

SQUARED_SPEEDS = {
    "head_on": lambda ego, obj: ego**2 + obj**2,
    "ego_into_side": lambda ego, obj: ego**2,
    "object_into_side": lambda ego, obj: obj**2,
    "ego_into_rear": lambda ego, obj: max(ego**2 - obj**2, 0),
    "object_into_rear": lambda ego, obj: max(obj**2 - ego**2, 0),
}
# Ego speed, and the mean and std of the object's.
SPEEDS = np.array(
    [[15, 5, 1.5], [5, 5, 2], [-4, 1, 3], [0, 9, 0.5], [3, -6, 1], [8, 2, 0], [8, 10, 0]]
)


@pytest.mark.parametrize("speed_range", [None, pytest.param((2, 10), marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", SQUARED_SPEEDS)
def test_kinetic_energy_against_quadrature(discs, case, speed_range):
    low, high = speed_range or (-60, 60)

    def true(ego, mean, std):
        if std == 0:
            return SQUARED_SPEEDS[case](ego, mean)
        kinks = np.clip([-ego, ego, mean], low, high)
        return quad(
            lambda v: SQUARED_SPEEDS[case](ego, v) * norm.pdf(v, mean, std),
            low,
            high,
            points=kinks,
            limit=200,
        )[0]

    model = discs.with_severity(jaxrisk.KineticEnergy(3.0, case, speed_range))
    found = expected_severity(model, *SPEEDS.T) / (3 * 1500 * 500 / 2000 / 2)
    np.testing.assert_allclose(found, [true(*row) for row in SPEEDS], rtol=1e-5, atol=2e-5)


def test_default_tables_spread_over_circles_by_section():
    bus, car = jaxrisk.Vehicle(9, 2.4, circles=4), jaxrisk.Vehicle(4, 2, circles=2)
    model = jaxrisk.build_model(bus, car, integrator=jaxrisk.Tables(1.0))
    states = (
        jaxrisk.EgoState([0, 0, 0], 3),
        jaxrisk.ObjectState.from_std([1, 3, 1, 4], [2, 2, 1, 0]),
    )
    joules = 250 * np.array([[5 * 25, 0], [20 * 16, 25], [20 * 16, 25], [7, 25]])
    assert model.shares(*states).min() > 0
    assert model.risk(*states) == pytest.approx(
        float((model.shares(*states) * joules).sum()), rel=1e-5
    )


REFUSED = {
    r"weights must have shape \[3, 3\]": lambda: jaxrisk.build_model(
        CAR, CAR, severity=jaxrisk.KineticEnergy(np.ones((2, 2)))
    ),
    "cases must be one of": lambda: jaxrisk.KineticEnergy(cases="sideways"),
    "speed_range must be": lambda: jaxrisk.KineticEnergy(speed_range=(10, 0)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()

"""The energy of the relative motion."""

import numpy as np
import pytest

import jaxrisk
from benchmarks.regimes import States, draw
from tests.jaxrisk.tails import COUNT, filled, states_of, tail_states, true_risks

ENERGY = jaxrisk.ImpactEnergy()


def energy(heading, speed, ego_speed=10.0):
    """For a reduced mass of 500 kg."""
    return 250 * abs(ego_speed - speed * np.exp(1j * heading)) ** 2


@pytest.mark.parametrize("shape", ["rectangles", pytest.param("circles", marks=pytest.mark.slow)])
def test_one_motion_has_one_energy(shape):
    car = jaxrisk.Vehicle(4.5, 1.8, 1500.0, circles=3)
    model = jaxrisk.build_model(car, car, shape=shape, severity=ENERGY)
    obj = states_of(
        [[0, 1.7, 0, 30], [4.4, 0, 0, -5], [4.4, 0, np.pi, 5], [4.4, 0, 0, 0]], np.zeros(4)
    )
    found = model.risk(
        jaxrisk.EgoState(np.zeros((COUNT, 3)), filled([30, 0, 0, -5])), obj.for_jaxrisk()[1]
    )
    np.testing.assert_allclose(found[:4], [0, 9375, 9375, 9375], rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_the_default_stays_the_papers_kinetic_energy():
    car = jaxrisk.Vehicle(4.5, 1.8, 1500.0, circles=3)
    obj = states_of(
        [[0, 1.7, 0, 30], [4.4, 0, 0, -5], [4.4, 0, np.pi, 5]], np.zeros(4)
    ).for_jaxrisk()[1]
    model = jaxrisk.build_model(car, car, integrator=jaxrisk.Slices())
    found = model.risk(jaxrisk.EgoState([0, 0, 0], filled([30, 0, 0])), obj)
    np.testing.assert_allclose(found[:3], [2.8e6, 0, 47e3], rtol=0.02, atol=1e-3)


def test_a_sure_contact_has_the_mean_energy_over_heading_and_speed(rectangles):
    rng = np.random.default_rng(0)
    heading, speed, heading_std, speed_std = rng.uniform(
        [-4, -15, 0, 0], [4, 15, 3, 4], (COUNT, 4)
    ).T
    states = States(
        np.c_[np.zeros((COUNT, 2)), heading, speed],
        filled([1e-3 * np.eye(2)]),
        heading_std,
        speed_std,
    )
    expected = 250 * (
        100 + speed**2 + speed_std**2 - 20 * speed * np.cos(heading) * np.exp(-(heading_std**2) / 2)
    )
    np.testing.assert_allclose(
        rectangles.with_severity(ENERGY).risk(*states.for_jaxrisk()), expected, rtol=1e-3
    )


def test_rectangles_match_the_oracle_in_the_tail_too(rectangles):
    states = tail_states("rectangles")._replace(speed_std=np.linspace(0, 3, COUNT))
    found = rectangles.with_severity(ENERGY).risk(*states.for_jaxrisk())
    np.testing.assert_allclose(found, true_risks("rectangles", states, energy, power=15), rtol=0.02)


@pytest.mark.slow
def test_circles_match_the_oracle_in_the_tail_too(model):
    states = tail_states("circles")._replace(speed_std=np.linspace(0, 3, COUNT))
    found = model.with_severity(ENERGY).risk(*states.for_jaxrisk())
    np.testing.assert_allclose(found, true_risks("circles", states, energy, power=14), rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rectangles", "model", "table_model"])
def test_risk_and_gradient_match_the_oracle(request, car, name):
    model = request.getfixturevalue(name).with_severity(ENERGY)
    states = draw("broad" if name == "table_model" else "forecast", 4, car, car, seed=2)
    risk, gradient = model.risk_and_grad(*states.for_jaxrisk())

    def true(move):
        moved = states._replace(mean=states.mean + move[:4])
        return true_risks(model.shape, moved, lambda *each: energy(*each, 10 + move[4]), power=14)

    np.testing.assert_allclose(risk, true(np.zeros(5)), rtol=0.01)
    expected = np.transpose([(true(move) - true(-move)) / 0.04 for move in 0.02 * np.eye(5)])
    found = np.c_[gradient.object_mean, gradient.ego_speed]
    for part in (slice(3), slice(3, 5)):
        scale = abs(expected[:, part]).max(1, keepdims=True)
        np.testing.assert_allclose(found[:, part] / scale, expected[:, part] / scale, atol=0.02)

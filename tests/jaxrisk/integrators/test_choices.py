"""Tables, slices and the polar grid, when a user chooses one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk
from benchmarks.regimes import draw
from tests.jaxrisk.examples import CAR, EGO, MEAN
from tests.jaxrisk.oracle import true_shares


@pytest.mark.slow
def test_slices_converge_as_resolution_rises(car):
    states = draw("spinning", 24, car, car)
    true, worst = true_shares(states, power=20), []
    for resolution in (0.02, 0.2, 4):
        sliced = jaxrisk.build_model(car, car, integrator=jaxrisk.Slices(resolution))
        worst.append(abs(sliced.shares(*states.for_jaxrisk()) - true).max())
    assert worst[0] > 2 * worst[1] > 4 * worst[2]
    assert worst[2] < 3e-4


@pytest.mark.slow
def test_tables_and_polar_converge_to_the_oracle(car, table_model):
    states = draw("broad", 24, car, car)
    true = true_shares(states)
    polar = jaxrisk.build_model(car, car, integrator=jaxrisk.Polar(60, 90))
    np.testing.assert_allclose(table_model.shares(*states.for_jaxrisk()), true, atol=4e-4)
    np.testing.assert_allclose(polar.shares(*states.for_jaxrisk()), true, atol=3e-3)


@pytest.mark.slow
def test_polar_takes_other_laws(car):
    def laplace(offset, cov):
        scale = jnp.sqrt(jnp.diag(cov) / 2)
        return jnp.prod(jnp.exp(-abs(offset) / scale) / (2 * scale))

    polar = jaxrisk.Polar(120, 160, laplace, lambda deviation, std: jax.nn.sigmoid(deviation / std))
    model = jaxrisk.build_model(car, car, integrator=polar)
    ego = jaxrisk.EgoState([0, 0, 0.7], 0)
    obj = jaxrisk.ObjectState.from_std([4.0, 1.0, 2.0, 0], [2.0, 0.8, 0.3, 0])
    rng, offsets = np.random.default_rng(0), np.asarray(car.offsets)
    centre = rng.laplace([4, 1], np.array([2, 0.8]) / np.sqrt(2), (400_000, 2)) @ [1, 1j]
    circles = centre[:, None] + np.outer(np.exp(1j * rng.logistic(2, 0.3, len(centre))), offsets)
    gap = abs(circles[..., None] - offsets * np.exp(0.7j)).min((1, 2))
    assert model.probability(ego, obj) == pytest.approx(
        (gap <= 2 * float(car.radius)).mean(), abs=3e-3
    )
    with pytest.raises(ValueError, match="samples Gaussians"):
        jaxrisk.monte_carlo(model, ego, obj)


REFUSED = {
    "min_std must be positive": lambda: jaxrisk.Tables(0),
    "resolution must lie": lambda: jaxrisk.Slices(1000),
    "past the limit.*raise min_std": lambda: jaxrisk.build_model(
        CAR, CAR, integrator=jaxrisk.Tables(1e-4)
    ),
    "past the limit.*fewer nodes": lambda: jaxrisk.build_model(
        CAR, CAR, integrator=jaxrisk.Polar(10**6, 10**6)
    ),
    "Tables needs each length": lambda: jaxrisk.build_model(
        CAR, jaxrisk.Vehicle([4.5, 5], 2), integrator=jaxrisk.Tables()
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


def test_a_state_too_narrow_for_a_chosen_table_is_an_error(table_model):
    with pytest.raises(
        ValueError, match=r"principal std of 0\.1 m, below the table's min_std of 0\.7 m"
    ):
        table_model.risk(EGO, jaxrisk.ObjectState.from_std(MEAN, [2, 0.1, 1, 1]))
    with pytest.raises(
        ValueError, match=r"heading_std of 0\.01 rad is below.*lower min_heading_std"
    ):
        table_model.risk(EGO, jaxrisk.ObjectState.from_std([1, 3, 0, 0], [2, 1, 0.01, 1]))

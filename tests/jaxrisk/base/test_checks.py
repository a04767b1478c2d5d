"""Input that cannot be read is named, and under jit it gives NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk
from tests.jaxrisk.examples import CAR, COV, EGO, MEAN, STD

REFUSED = {
    r"mean must have shape \[..., 4\]": lambda: jaxrisk.ObjectState.from_std(MEAN[:3], STD),
    "mean must be finite": lambda: jaxrisk.ObjectState.from_std([0, np.nan, 0, 0], STD),
    "mean must hold real numbers": lambda: jaxrisk.ObjectState.from_std(["1", "2", "3", "4"], STD),
    "mean must be an array": lambda: jaxrisk.ObjectState.from_std([MEAN, [1]], STD),
    "valid must hold booleans": lambda: jaxrisk.ObjectState.from_std(MEAN, STD, valid=1),
    "valid must have no masked": lambda: jaxrisk.EgoState(
        [0, 0, 0], 0, valid=np.ma.array([True, True], mask=[False, True])
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


GOOD = {
    "mean": MEAN,
    "std": STD,
    "corr": 0.0,
    "ego_cov": 0 * COV,
    "speed": 5.0,
    "weights": [0.5, 0.5],
    "severity": 1.0,
}


@jax.jit
@jax.value_and_grad
def traced_risk(given, model):
    modes = jaxrisk.ObjectState.from_std(
        jnp.stack([given["mean"]] * 2), given["std"], given["corr"]
    )
    ego = jaxrisk.EgoState([0, 0, 0], given["speed"], given["ego_cov"])
    return model.with_severity(jaxrisk.KineticEnergy(given["severity"])).risk(
        ego, jaxrisk.Mixture(modes, given["weights"])
    )


@pytest.mark.parametrize(
    "fault",
    [
        {"mean": [np.nan, 0, 0, 0]},
        {"mean": [500, 0, 0, np.nan]},
        {"mean": [5e6, 0, 0, 0]},
        {"std": [-1, 1, 1, 1]},
        {"std": [1, 1, -1, 1]},
        {"std": [0.1, 1, 1, 1]},
        {"corr": 1.5},
        {"ego_cov": [[0.1, 0.3], [0.3, 0.1]]},
        {"ego_cov": [[0.3, 0.1], [0, 0.3]]},
        {"speed": np.inf},
        {"weights": [0.5, 0.6]},
        {"weights": [1.5, -0.5]},
        {"severity": -1},
    ],
    ids=str,
)
def test_bad_input_under_jit_is_nan(table_model, fault):
    good, bad = (
        {name: jnp.asarray(value, float) for name, value in given.items()}
        for given in (GOOD, GOOD | fault)
    )
    assert traced_risk(good, table_model)[0] > 0
    value, gradient = traced_risk(bad, table_model)
    assert np.isnan(value)
    assert np.isnan(gradient["mean"][:2]).all()


@pytest.mark.slow
def test_a_bad_state_spoils_only_itself():
    def probability(length, std):
        return jaxrisk.build_model(CAR, jaxrisk.Vehicle(length, 2.0, circles=1)).probability(
            EGO, jaxrisk.ObjectState.from_std(MEAN, std)
        )

    found = jax.jit(probability)(jnp.array([2.0, -2.0, 2.0]), jnp.array([STD, STD, [np.nan] * 4]))
    np.testing.assert_array_equal(np.isnan(found), [False, True, True])

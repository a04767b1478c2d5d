import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk import (
    CustomSeverity,
    EgoState,
    InjuryProbability,
    KineticEnergy,
    Mixture,
    ObjectState,
    Polar,
    Slices,
    Tables,
    Vehicle,
    build_model,
    constant_velocity_forecast,
    monte_carlo,
    score_trajectories,
)

MEAN, STD, COV = [4.0, 1.0, 0.3, 5.0], [1.0, 1.0, 0.5, 1.0], np.eye(2)
CAR, EGO, OBJ = Vehicle(5, 2.2), EgoState([0, 0, 0], 5), ObjectState.from_std(MEAN, STD)
TWO = ObjectState.from_std([MEAN, MEAN], STD)

REFUSED = {
    r"mean must have shape \[..., 4\]": lambda: ObjectState.from_std(MEAN[:3], STD),
    "mean must be finite": lambda: ObjectState.from_std([0, np.nan, 0, 0], STD),
    "mean must hold real numbers": lambda: ObjectState.from_std(["1", "2", "3", "4"], STD),
    "mean must be an array": lambda: ObjectState.from_std([MEAN, [1]], STD),
    r"std must not be negative.*index \[1\]": lambda: ObjectState.from_std(MEAN, [1, -1, 1, 1]),
    "corr must lie between": lambda: ObjectState.from_std(MEAN, STD, 1.2),
    "frame must be one of": lambda: ObjectState.from_std(MEAN, STD, frame="ego"),
    "valid must hold booleans": lambda: ObjectState.from_std(MEAN, STD, valid=1),
    "position_cov must be symmetric": lambda: ObjectState(MEAN, [[1, 0.5], [0.4, 1]], 0, 0),
    "position_cov must be positive semidefinite": lambda: ObjectState(MEAN, [[1, 1.01], [1.01, 1]], 0, 0),
    "heading_std must not be negative": lambda: ObjectState(MEAN, COV, -0.1, 0),
    "speed_std must be finite": lambda: ObjectState(MEAN, COV, 0, np.inf),
    r"broadcast: pose \[2\], speed \[3\]": lambda: EgoState(np.zeros((2, 3)), np.zeros(3)),
    "pose must stay within.*float64": lambda: EgoState(np.array([5e6, 0, 0], np.float32), 0),
    "mean must stay within": lambda: ObjectState.from_std([np.float32(5e6), 0.0, 0.0, 0.0], STD),
    "valid must have no masked": lambda: EgoState([0, 0, 0], 0, valid=np.ma.array([True, True], mask=[False, True])),
    r"different defaults, \[1, 3\]": lambda: Vehicle([0.5, 4.5], [0.5, 1.8]),
    "seed must be a whole number": lambda: monte_carlo(build_model(CAR, CAR), EGO, OBJ, seed=2**32),
    "length must be positive": lambda: Vehicle(0, 2),
    "mass must be positive": lambda: Vehicle(4, 2, -1),
    "circles must be a whole number": lambda: Vehicle(4, 2, circles=2.5),
    "weights must sum to 1": lambda: Mixture(TWO, [0.5, 0.6]),
    "weights must not be negative": lambda: Mixture(TWO, [1.5, -0.5]),
    "weights must be finite": lambda: Mixture(TWO, [1, np.nan]),
    r"weights must have shape \[3, 3\]": lambda: build_model(CAR, CAR, severity=KineticEnergy(np.ones((2, 2)))),
    "cases must be one of": lambda: KineticEnergy(cases="sideways"),
    "speed_range must be": lambda: KineticEnergy(speed_range=(10, 0)),
    "party must be one of": lambda: InjuryProbability("horse"),
    "function must return a scalar": lambda: build_model(CAR, CAR, severity=CustomSeverity(lambda *_: jnp.ones(2))),
    "severity must be of type": lambda: build_model(CAR, CAR, severity=lambda *_: 1),
    "integrator must be an instance, not the class": lambda: build_model(CAR, CAR, integrator=Tables),
    "min_std must be positive": lambda: Tables(0),
    "resolution must lie": lambda: Slices(1000),
    "past the limit.*raise min_std": lambda: build_model(CAR, CAR, integrator=Tables(1e-4)),
    "past the limit.*fewer nodes": lambda: build_model(CAR, CAR, integrator=Polar(10**6, 10**6)),
    "Tables needs each length": lambda: build_model(CAR, Vehicle([4.5, 5], 2), integrator=Tables()),
    "ego must be of type EgoState": lambda: build_model(CAR, CAR).risk(OBJ, EGO),
    r"broadcast: ego \[3\], obj \[2\]": lambda: build_model(CAR, CAR).risk(EgoState([0, 0, 0], [1, 2, 3]), TWO),
    "times must not be negative": lambda: constant_velocity_forecast(OBJ, [-1.0]),
    "shape must be one of": lambda: monte_carlo(build_model(CAR, CAR), EGO, OBJ, shape="box"),
    "ego must have shape": lambda: score_trajectories(build_model(CAR, CAR), EGO, TWO[None]),
    "weights must be given": lambda: score_trajectories(build_model(CAR, CAR), EGO[None], TWO[None, :, None]),
    "a list of 2": lambda: score_trajectories([build_model(CAR, CAR)], EGO[None], TWO[:, None]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


def test_rounding_in_a_singular_covariance_is_accepted():
    direction = np.float32([np.cos(0.3), np.sin(0.3)])
    assert ObjectState(MEAN, np.outer(direction, direction) - 1e-7 * COV, 0, 0).shape == ()


GOOD = {"mean": MEAN, "std": STD, "corr": 0.0, "ego_cov": 0 * COV, "speed": 5.0, "weights": [0.5, 0.5], "severity": 1.0}


@jax.jit
@jax.value_and_grad
def traced_risk(given, model):
    modes = ObjectState.from_std(jnp.stack([given["mean"]] * 2), given["std"], given["corr"])
    ego = EgoState([0, 0, 0], given["speed"], given["ego_cov"])
    return model.with_severity(KineticEnergy(given["severity"])).risk(ego, Mixture(modes, given["weights"]))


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
    good, bad = ({name: jnp.asarray(value, float) for name, value in given.items()} for given in (GOOD, GOOD | fault))
    assert traced_risk(good, table_model)[0] > 0
    value, gradient = traced_risk(bad, table_model)
    assert np.isnan(value)
    assert np.isnan(gradient["mean"][:2]).all()


def test_a_bad_state_spoils_only_itself():
    def probability(length, std):
        return build_model(CAR, Vehicle(length, 2.0, circles=1)).probability(EGO, ObjectState.from_std(MEAN, std))

    found = jax.jit(probability)(jnp.array([2.0, -2.0, 2.0]), jnp.array([STD, STD, [np.nan] * 4]))
    np.testing.assert_array_equal(np.isnan(found), [False, True, True])


def test_a_state_too_narrow_for_a_chosen_table_is_an_error(table_model):
    with pytest.raises(ValueError, match=r"principal std of 0\.1 m, below the table's min_std of 0\.7 m"):
        table_model.risk(EGO, ObjectState.from_std(MEAN, [2, 0.1, 1, 1]))
    with pytest.raises(ValueError, match=r"heading_std of 0\.01 rad is below.*lower min_heading_std"):
        table_model.risk(EGO, ObjectState.from_std([1, 3, 0, 0], [2, 1, 0.01, 1]))

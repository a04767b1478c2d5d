"""`dataclasses.replace` keeps what an object holds, or says why it cannot."""

import dataclasses
import functools
import importlib

import jax
import numpy as np
import pytest

import jaxrisk
import planners
from jaxrisk._base.pytree import assign
from jaxrisk.recordings import read
from planners.commonroad import read_task
from tests.conftest import ROOT
from tests.planners.road import CAR, parked

MODULES = "jaxrisk", "jaxrisk.recordings", "jaxrisk.commonroad", "planners", "planners.commonroad"
PUBLIC = {
    name: getattr(module, name)
    for module in map(importlib.import_module, MODULES)
    for name in module.__all__
    if dataclasses.is_dataclass(getattr(module, name))
}
SCENARIO = ROOT / "examples" / "two_lanes.xml"
ON_A_MAP = np.array([691_234.567, 5_334_567.891, 0.3, 5.0])
FACTOR = np.array([[0.5, 0, 0, 0], [0.1, 0.3, 0, 0], [0.02, 0.08, 0.05, 0], [0.5, 0.1, 0.2, 0.8]])
COV = FACTOR @ FACTOR.T


def correlated():
    return jaxrisk.ObjectState.from_cov(ON_A_MAP, COV)


def filtered():
    return jaxrisk.ObjectState.from_filter([20.0, 3.0, 0.1, 0.2], COV, order="x y vx vy")


def unsure_ego():
    return jaxrisk.EgoState(ON_A_MAP[:3], [1, 2], np.eye(2), heading_std=0.1, valid=[True, False])


def two_modes():
    modes = jaxrisk.ObjectState.from_cov([[ON_A_MAP] * 3] * 2, COV)
    return jaxrisk.Mixture(modes, [0.3, 0.7], axis=0)


def refitted():
    return jax.tree.map(lambda leaf: np.asarray(leaf) + 1, jaxrisk.KinematicForecaster())


def on_a_bridge():
    user = read(SCENARIO).road_users[0]
    return assign(user, _heights=np.linspace(5, 6, user.valid.sum()))


def result_of(kind):
    """A record that checks nothing, so each field can hold a number of its own."""
    return kind(**{field.name: index for index, field in enumerate(dataclasses.fields(kind))})


RESULTS = "Calibration FirstContact NearMiss Separation TrajectoryScores Plan Problem Run Solution"
EXAMPLES = {name: functools.partial(result_of, PUBLIC[name]) for name in RESULTS.split()} | {
    "Actor": lambda: planners.built_in_scene("crossing").actors[0],
    "CustomSeverity": lambda: jaxrisk.CustomSeverity(max, uses_heading=False, speed_nodes=9),
    "Edges": lambda: jaxrisk.Edges([[ON_A_MAP[:2], ON_A_MAP[:2] + 9]]),
    "EgoState": unsure_ego,
    "Forecast": lambda: parked(20),
    "ImpactEnergy": jaxrisk.ImpactEnergy,
    "InjuryProbability": lambda: jaxrisk.InjuryProbability("cyclist", 70),
    "IntervalTable": lambda: jaxrisk.interval_table(CAR, CAR),
    "KinematicBicycle": lambda: planners.KinematicBicycle(max_speed=20),
    "KinematicForecaster": refitted,
    "KineticEnergy": lambda: jaxrisk.KineticEnergy(2, "head_on", (0, 30)),
    "Mixture": two_modes,
    "ObjectState": lambda: jaxrisk.ObjectState.from_filter(ON_A_MAP, COV, order="x y vx vy"),
    "Planner": lambda: planners.Planner(budget=planners.Budget(1e-3), room=0.5),
    "Polar": lambda: jaxrisk.Polar(9, 11, heading_cdf=max),
    "Recording": lambda: read(SCENARIO),
    "Ride": lambda: planners.Ride(time_gap=2.0),
    "RoadUser": on_a_bridge,
    "Scene": lambda: planners.built_in_scene("crossing"),
    "Slices": lambda: jaxrisk.Slices(2),
    "Tables": lambda: jaxrisk.Tables(1, 0.2),
    "Task": lambda: read_task(SCENARIO),
    "Vehicle": lambda: jaxrisk.Vehicle(4, 2, 900, 5),
}


@pytest.mark.parametrize("name", sorted(set(PUBLIC) - {"Model"}))
def test_every_public_dataclass_keeps_all_that_it_holds(name):
    original = EXAMPLES[name]()
    assert type(original) is PUBLIC[name]
    found, layout = jax.tree.flatten(vars(dataclasses.replace(original)))
    true, true_layout = jax.tree.flatten(vars(original))
    assert layout == true_layout
    for leaf, true_leaf in zip(found, true, strict=True):
        if leaf is not true_leaf:
            np.testing.assert_array_equal(leaf, true_leaf)


def test_a_model_says_what_to_use_instead():
    with pytest.raises(TypeError, match="with_severity"):
        dataclasses.replace(jaxrisk.build_model(CAR, CAR, integrator=jaxrisk.Slices()))


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["eager", "jit"])
def test_new_stds_keep_the_correlations_and_the_place_on_a_map(transform):
    def changed(state, heading_std):
        return dataclasses.replace(state, heading_std=heading_std, speed_std=2.0)

    found = transform(changed)(correlated(), np.array([0.01, 0.5]))
    for cov, heading_std in zip(found.cov, (0.01, 0.5), strict=True):
        factors = np.array([1, 1, heading_std / COV[2, 2] ** 0.5, 2 / COV[3, 3] ** 0.5])
        np.testing.assert_allclose(cov, COV * np.outer(factors, factors), rtol=1e-5)
    exact = np.asarray(found.mean, float)[:, :3] + np.asarray(found._remainder, float)
    np.testing.assert_allclose(exact, [ON_A_MAP[:3]] * 2, rtol=0, atol=1e-6)


def test_a_new_pose_brings_its_own_remainder():
    ego = jaxrisk.EgoState(ON_A_MAP[:3], 10)
    assert ego._remainder.any()
    assert not dataclasses.replace(ego, pose=[1, 2, 0])._remainder.any()


def test_a_filters_state_can_be_moved_and_masked():
    mean = filtered().mean + np.eye(4)[0]
    moved = dataclasses.replace(filtered(), mean=mean, valid=[True, False])
    np.testing.assert_allclose(moved._velocity, [[0.1, 0.2]] * 2, rtol=1e-6)
    np.testing.assert_array_equal(moved.cov[0], filtered().cov)
    assert moved.mean[0, 0] == 21


def test_an_uncorrelated_position_takes_a_new_covariance():
    plain = jaxrisk.ObjectState.from_std([0, 3, 0, 5], np.ones(4))
    for state in (plain, jaxrisk.ObjectState.from_cov(plain.mean, np.eye(4))):
        found = dataclasses.replace(state, position_cov=4 * np.eye(2))
        np.testing.assert_array_equal(found.cov, np.diag([4, 4, 1, 1]))
    assert dataclasses.replace(plain, speed_std=2)._heading_speed_cov is None


@pytest.mark.parametrize(
    ("state", "change", "message"),
    [
        (correlated, {"position_cov": 1e-4 * np.eye(2)}, "from_cov"),
        (correlated, {"speed_std": -1.0}, "speed_std must not be negative"),
        (filtered, {"mean": np.array([20.0, 3.0, 0.0, 9.0])}, "filter's own velocity"),
        (filtered, {"speed_std": 3.0}, "filter's own velocity"),
    ],
)
def test_what_cannot_be_kept_is_refused_and_nan_under_jit(state, change, message):
    with pytest.raises(ValueError, match=message):
        dataclasses.replace(state(), **change)

    @jax.jit
    def forecast(state, change):
        return jaxrisk.constant_velocity_forecast(dataclasses.replace(state, **change), [1.0]).mean

    assert np.isnan(forecast(state(), change)).all()


def test_a_missing_state_cannot_be_declared_valid():
    missing = jaxrisk.EgoState([np.nan, 0, 0], 1, valid=False)
    with pytest.raises(ValueError, match="pose must be finite"):
        dataclasses.replace(missing, valid=True)


def test_a_road_user_keeps_the_heights_of_the_steps_that_are_left():
    user = on_a_bridge()
    mean = user.mean
    mean[user.valid.argmax()] = np.nan
    np.testing.assert_array_equal(dataclasses.replace(user, mean=mean)._heights, user._heights[1:])
    names = "mean", "position_cov", "heading_std", "speed_std"
    shorter = {name: getattr(user, name)[1:] for name in names}
    with pytest.raises(ValueError, match="heights"):
        dataclasses.replace(user, **shorter)

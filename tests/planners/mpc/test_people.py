"""Who would be hurt: kinds of road user, and the choice among contacts."""

import dataclasses

import numpy as np
import pytest
from scipy.special import expit

import jaxrisk
import planners
from benchmarks.sampled_contact import counted
from planners import Budget, Planner, Status, Weights
from planners._mpc.objective import harm
from tests.planners.mpc.random_scenes import TIMES, WALKER
from tests.planners.road import CAR, LANE, TWO_LANES, parked, plan

VAN = jaxrisk.Vehicle(5.0, 2.5, 2000.0)
BICYCLE = jaxrisk.Vehicle(1.8, 0.6, 90.0)
STD = (0.1, 0.1, 0.02, 0.05)
LIMITS = [
    pytest.param({"budget": Budget(1e-3)}, id="budget"),
    pytest.param({"budget": Budget(1e-3), "emergency_braking": 5}, id="trade"),
    pytest.param({}, id="bounds", marks=[pytest.mark.slow, pytest.mark.optimized]),
]


@pytest.mark.parametrize(
    ("size", "kind"),
    [
        ((0.5, 0.5), "pedestrian"),
        ((1.2, 1.2), "pedestrian"),
        ((1.8, 0.6), "cyclist"),
        ((2.5, 1.5), "vehicle"),
        ((4.5, 1.0), "vehicle"),
    ],
)
def test_a_kind_is_guessed_from_the_size(size, kind):
    assert parked(9, vehicle=jaxrisk.Vehicle(*size)).kind == kind
    assert (
        dataclasses.replace(parked(9, vehicle=BICYCLE), vehicle=jaxrisk.Vehicle(*size)).kind == kind
    )


@pytest.mark.parametrize(
    ("label", "kind"), [("pedestrian", "pedestrian"), ("bicycle", "cyclist"), ("bus", "vehicle")]
)
def test_a_kind_that_is_given_is_kept(label, kind):
    forecast = planners.Forecast(CAR, parked(9).states, kind=label)
    assert forecast.kind == dataclasses.replace(forecast, vehicle=WALKER).kind == kind


def test_a_scene_passes_its_kinds_on():
    times = 0.1 * np.arange(1, 31)
    for name, kind in (("pedestrian", "pedestrian"), ("head_on", "vehicle")):
        (actor,) = planners.built_in_scene(name).actors
        forecast = actor.forecast(0, times)
        assert dataclasses.replace(forecast, vehicle=BICYCLE).kind == kind


def test_harm_is_the_injury_of_both_parties_by_the_published_curves():
    others = [parked(9, vehicle=each, std=(0.1, 0.1, 0, 0)) for each in (CAR, BICYCLE, WALKER)]
    problem = Planner(budget=Budget(1e-3)).problem([0, 0, 0, 15, 0], LANE, 15, others)
    states = np.tile([0.0, 0, 0, 15], (31, 1))
    toll = harm.toll_of(problem, problem.forecasts, states, np.ones(()), np.full((256, 30), 7.0))
    rows = np.argsort(problem.forecasts.owner[:3])

    def driver(kmh):
        return expit(-7.654 + 0.041 * kmh + 0.021 * 39)

    injuries = np.array(
        [
            2 * driver(54),
            driver(108 * 90 / 1590) + expit(-7.467 + 0.079 * 54 + 0.047 * 39),
            driver(108 * 75 / 1575) + expit(-6.190 + 0.078 * 54 + 0.038 * 46),
        ]
    )
    np.testing.assert_allclose(toll.harm[rows, 0], injuries / (2 * driver(0)), rtol=3e-3)
    np.testing.assert_allclose(toll.risk[rows, 0], [7, *4.4e6 * injuries[1:]], rtol=1e-3)
    # At that rate, no crash of two cars counts for more than its injuries would.
    speeds = np.linspace(0, 60, 601)
    assert 0.98 < (375 * speeds**2 / (4.4e6 * 2 * driver(3.6 * speeds))).max() < 1.01


def test_someone_who_appears_later_is_no_follower():
    later = jaxrisk.ObjectState.from_std(np.tile([40, 0, 0, 0], (30, 1)), STD, valid=TIMES > 1)
    others = [planners.Forecast(WALKER, later), parked(-12)]
    problem = Planner(budget=Budget(1e-3)).problem([0, 0, 0, 30, 0], LANE, 30, others)
    follows = harm.is_following(problem, problem.forecasts)
    assert problem.forecasts.owner[np.asarray(follows)].tolist() == [1]


def van_and_others(x):
    """The ego cannot stop from 24 m/s for the van, and the other lane is full."""
    people = [parked(x - 2, y, WALKER, std=STD) for y in (2.1, 3.3, 4.5)]
    return [parked(x, 0, VAN, std=STD), *people]


def chance_of_hitting(found, others):
    return counted(Planner().ego, found.states, others, 2000)[0]


@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize("risk_weight", [0, 2e-4, 20])
@pytest.mark.parametrize("x", [33, 37])
def test_it_brakes_into_a_van_and_does_not_swerve_into_people(x, risk_weight, limit):
    van, *people = van_and_others(x)
    settings = {"weights": Weights(risk=risk_weight), **limit}
    # The bounds' search needs a group for pedestrians in any case.
    settings |= {} if limit else {"circles": (1, 3)}
    assert chance_of_hitting(plan(24, [van], TWO_LANES, **settings), [van]) < 0.1

    found = plan(24, [van, *people], TWO_LANES, **settings)
    assert found.status is Status.BOUNDS_EXCEEDED
    assert chance_of_hitting(found, people) < 0.01
    contact = np.argmax(found.states[:, 0] > x - (5.0 + 4.508) / 2)
    assert found.states[contact, 3] < np.sqrt(24**2 - 14 * (x - 4.754)) + 1
    assert np.diff(found.states[contact:, 3]).max() < 0.01


def test_people_are_spared_by_a_weight_on_risk_alone():
    van, *people = van_and_others(35)
    found = plan(24, [van, *people], TWO_LANES, budget=Budget(1), weights=Weights(risk=1))
    assert chance_of_hitting(found, people) < 0.01
    assert found.risk.sum() > 5e4
    assert np.diff(found.states[:, 3]).max() < 0.01


@pytest.mark.slow
def test_a_severity_for_each_kind_is_obeyed():
    def planned(pedestrian_age, driver_age):
        driver = jaxrisk.InjuryProbability("car_driver", age=driver_age)
        walker = jaxrisk.InjuryProbability("pedestrian", age=pedestrian_age)
        severity = {"vehicle": driver, "cyclist": walker, "pedestrian": walker}
        return plan(24, van_and_others(35), TWO_LANES, budget=Budget(1e-3), severity=severity)

    van, *people = van_and_others(35)
    found = planned(46, 39)
    assert chance_of_hitting(found, people) < 0.01
    speed = np.sqrt(24**2 - 14 * (35 - 4.754))
    assert found.risk.sum() == pytest.approx(expit(-7.654 + 0.1476 * speed + 0.819), rel=0.1)
    # By these curves a crash with the van is sure to injure, and one with a child is not.
    assert chance_of_hitting(planned(0, 600), [van]) < 0.05


INJURY = jaxrisk.InjuryProbability("pedestrian")
REFUSED = {
    "kind must be vehicle, cyclist, pedestrian": lambda: dataclasses.replace(parked(9), kind="elk"),
    "kind must be .* not 2": lambda: dataclasses.replace(parked(9), kind=2),
    "must have the keys vehicle, cyclist, pedestrian, not 'pedestrian'": lambda: Planner(
        budget=Budget(0.1), severity={"pedestrian": INJURY}
    ),
    "must be in one unit": lambda: Planner(
        budget=Budget(0.1),
        severity={"pedestrian": INJURY, "cyclist": INJURY, "vehicle": jaxrisk.ImpactEnergy()},
    ),
    "severity must be of type": lambda: Planner(
        budget=Budget(0.1), severity={"pedestrian": INJURY, "cyclist": INJURY, "vehicle": "energy"}
    ),
    "for each kind, must be a jaxrisk.Severity": lambda: Planner(
        budget=Budget(0.1), severity=dict.fromkeys(("pedestrian", "cyclist", "vehicle"))
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()

"""The search for near misses in a recording."""

import itertools

import numpy as np
import pytest
from scipy.stats import norm

import jaxrisk
from jaxrisk._analysis.near_misses.reach import pairs_within_reach
from jaxrisk.recordings import Recording, RoadUser

DT, STEPS, HORIZON = 0.5, 21, 3.0
CAR = jaxrisk.Vehicle(4.5, 1.8, 1500.0)


def user(name, start, heading, speed, present=slice(None), heading_std=0.0, body=CAR):
    place = complex(*start) + speed * np.exp(1j * heading) * DT * np.arange(STEPS)
    mean = np.full((STEPS, 4), np.nan)
    mean[present] = np.stack(np.broadcast_arrays(place.real, place.imag, heading, speed), -1)[
        present
    ]
    zeros = np.zeros(STEPS)
    return RoadUser(
        name, "car", False, body, mean, np.zeros((STEPS, 2, 2)), zeros + heading_std, zeros
    )


def recording(*users, **fields):
    return Recording("made up", DT, users, **fields)


@pytest.mark.slow
def test_a_car_that_closes_on_a_standing_one_has_the_closed_form():
    """With only the distance unsure, contact within the horizon is one normal tail."""
    scene = recording(
        user("fast", (5e6, 0), 0, 10, slice(5)), user(7, (5e6 + 60, 0), 0, 0), start_time=100.0
    )
    (found,) = jaxrisk.near_misses(scene, HORIZON, "straight", std=[0.5, 0, 0, 0])
    gap, std = 60 - 4.5 - 10 * (2 + HORIZON), np.sqrt(2 * (0.5**2 + (0.5 * HORIZON**2 / 2) ** 2))
    assert (found.first_id, found.second_id, found.step) == ("fast", 7, 4)
    # One step earlier the probability is 6e-4, and two steps earlier 1e-6.
    assert (found.start_time, found.end_time, found.time) == (101.5, 102.0, 102.0)
    assert found.margin == pytest.approx(gap / std, abs=0.03)
    assert found.probability == pytest.approx(norm.sf(gap / std), rel=0.05)
    assert 0.9 < found.risk / found.probability / (750 / 2 * 10**2) < 1.5


@pytest.mark.slow
def test_encounters_are_unordered_pairs_over_stretches_of_frames():
    twice = np.r_[0:3, 8:11]
    users = [
        user("a", (0, 0), 0, 10),
        user("b", (0, 2.4), 0, 10, twice),
        user("c", (50, -30), np.pi / 2, 6),
    ]
    found = jaxrisk.near_misses(
        recording(*users, user("far", (0, 500), 0, 10)), HORIZON, "straight"
    )
    assert [each.margin for each in found] == sorted(each.margin for each in found)
    assert (found[0].first_id, found[0].second_id, found[0].probability) == (
        "a",
        "c",
        pytest.approx(1, abs=1e-3),
    )
    assert sorted((each.start_time, each.end_time) for each in found if each.second_id == "b") == [
        (0, 1),
        (4, 5),
    ]
    assert "far" not in [each.second_id for each in found]
    backwards = jaxrisk.near_misses(recording(*users[::-1]), HORIZON, "straight")
    np.testing.assert_allclose(
        [each.margin for each in backwards], [each.margin for each in found], atol=1e-4
    )
    only = jaxrisk.near_misses(recording(*users), HORIZON, "straight", ego="c", every=1.0)
    assert {each.second_id for each in only} == {"c"}
    assert all(each.step % 2 == 0 for each in only)


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize(("future", "least"), [("straight", 1e-6), ("path", 1e-5)])
def test_no_pair_that_matters_is_passed_over(future, least, monkeypatch):
    rng = np.random.default_rng(0)
    bodies = CAR, jaxrisk.Vehicle(14.0, 2.5), jaxrisk.Vehicle(0.6, 0.6)
    users = [
        user(
            name,
            rng.uniform(-40, 40, 2),
            rng.uniform(-4, 4),
            speed,
            slice(2),
            doubt,
            bodies[name % 3],
        )
        for name, (speed, doubt) in enumerate(
            itertools.product([-3, 0, 1.5, 10, 25], 4 * [0, 0, 0.3, 2])
        )
    ]
    counts = []

    def every(spread, step, *rest):
        pairs = np.array(
            [
                pair
                for pair in itertools.combinations(range(len(step)), 2)
                if np.ptp(step[[*pair]]) == 0
            ]
        ).T
        counts.extend(
            [sum(each.shape[1] for each in pairs_within_reach(spread, step, *rest)), pairs.shape[1]]
        )
        return [pairs]

    def stretches():
        found = jaxrisk.near_misses(
            recording(*users), HORIZON, future, least_probability=least, keep_all=True
        )
        return {(each.first_id, each.second_id, each.start_time, each.end_time) for each in found}

    sparing = stretches()
    monkeypatch.setattr("jaxrisk._analysis.near_misses.search.pairs_within_reach", every)
    assert stretches() == sparing
    assert len(sparing) > 100
    assert counts[0] < 0.85 * counts[1]


def test_nobody_to_meet_gives_no_encounter():
    lone = user(1, (0, 0), 0, 10, slice(1, 2))
    for users in ((), (lone,), (lone, user(2, (0, 0), 0, 10, slice(3, 4)))):
        assert jaxrisk.near_misses(recording(*users), HORIZON) == []
        assert jaxrisk.near_misses(recording(*users), HORIZON, every=1.0) == []


REFUSED = {
    "horizon must be above 0": {"horizon": 0},
    "future must be one of": {"future": "bent"},
    "horizon must be at most 10 s": {"future": "forecast", "horizon": 12},
    "every must not be negative": {"every": -1},
    "std must not be negative": {"std": [1, 1, -1, 1]},
    "shape must be one of": {"shape": "boxes"},
    "least_probability must lie between": {"least_probability": 0},
    "ego 'nobody' is not the id": {"ego": "nobody"},
    "recording must be of type Recording": {"recording": "tracks.csv"},
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        jaxrisk.near_misses(
            **{"recording": recording(user(1, (0, 0), 0, 1)), "horizon": HORIZON} | REFUSED[message]
        )

"""Flipped headings, and headings in degrees."""

import jax
import numpy as np
import pytest

from jaxrisk._states.headings import find_flips, is_in_degrees
from tests.jaxrisk.forecasting.tracks import PAST, driven, flipped, placed

SEEN = np.ones(len(PAST), bool)
LONG = 0.1 * np.arange(600)


def assert_same_track(found, true):
    np.testing.assert_array_equal(found[..., [0, 1, 3]], true[..., [0, 1, 3]])
    assert np.nanmin(np.cos(found[..., 2] - true[..., 2])) > 1 - 1e-6


def along_x(velocity, times=PAST):
    """With the direction of travel as the heading."""
    x = np.cumsum(velocity) * (times[1] - times[0])
    return np.stack([x, 0 * x, np.pi * (velocity < 0), abs(velocity)], -1)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_long_track_with_bends_noise_and_gaps_is_mended_alike_when_traced(sign):
    rng = np.random.default_rng(0)
    clean = driven(8, 0, 0.05, LONG) + rng.normal(0, [0.1, 0.1, 0.03, 0.2], (600, 4))
    seen = rng.random(600) < 0.8
    seen[300:340] = False
    clean[~seen] = np.nan
    steps = [0, 1, 50, 52, 54, *range(120, 128), 299, 340, 598, 599]
    faulty = flipped(clean, steps, sign)
    flips = find_flips(faulty, LONG, seen)
    assert isinstance(flips.heading, np.ndarray)
    assert_same_track(flips.undone(faulty), clean)
    np.testing.assert_array_equal(jax.jit(find_flips)(faulty, LONG, seen), flips)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("count", "steps"), [(2, [1]), (2, [0]), (3, [1, 2]), (4, [2, 3])])
def test_on_a_short_track_the_way_of_travel_decides(count, steps, sign):
    clean = driven(10)[:count]
    faulty = flipped(clean, steps, sign)
    assert_same_track(find_flips(faulty, PAST[:count], SEEN[:count]).undone(faulty), clean)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_flip_while_moving_off_gets_the_sign_that_the_positions_show(sign):
    clean = driven(0, 3, times=np.maximum(PAST + 0.2, 0))
    faulty = flipped(clean, [9, 10], sign)
    assert_same_track(find_flips(faulty, PAST, SEEN).undone(faulty), clean)


TRUE_TRACKS = {
    "reverses": (driven(-3), False),
    "stops and reverses": (driven(-0.6, -2), False),
    "reverses, headed as it travels": (along_x(-0.5 - 3 * PAST), False),
    "turns round in the last step": (along_x(np.where(PAST < -0.05, 1.4, -1.4)), True),
    "turned round in the second": (along_x(np.where(PAST < -0.85, 1.4, -1.4)), True),
    "turns round and back": (along_x(np.where(abs(PAST + 0.5) < 0.15, -1.4, 1.4)), True),
    "turns round while standing": (flipped(driven(0), [8, 9, 10], 1), True),
    "slows down and turns round": (along_x(-0.1 - 2 * PAST), True),
}


@pytest.mark.parametrize("name", TRUE_TRACKS)
def test_a_true_track_stays_as_it_is(name):
    track, is_pedestrian = TRUE_TRACKS[name]
    np.testing.assert_array_equal(find_flips(track, PAST, SEEN, is_pedestrian).undone(track), track)


def test_a_vehicle_may_turn_round_while_it_is_hidden():
    times = 0.1 * np.arange(100)
    u_turn = driven(4, 0, 0.125, np.clip(times - 3, 0, 2 * np.pi))
    u_turn[:, 0] += 4 * (np.minimum(times - 3, 0) - np.maximum(times - 3 - 2 * np.pi, 0))
    assert not find_flips(u_turn, times, (times < 3) | (times > 9.75)).heading.any()


@pytest.mark.parametrize("count", [0, 1])
def test_too_few_states_show_nothing(count):
    seen = np.arange(len(PAST)) < count
    faulty = flipped(driven(5), [0], 1)
    in_degrees = placed(driven(5), 0, 0, np.pi / 2) * [1, 1, 180 / np.pi, 1]
    assert find_flips(faulty, PAST, SEEN).heading[0]
    assert not find_flips(faulty, PAST, seen).heading.any()
    assert is_in_degrees(in_degrees, PAST, SEEN)
    assert not is_in_degrees(in_degrees, PAST, seen)


def test_degrees_are_recognised_with_noise_gaps_flips_and_on_a_long_track():
    rng = np.random.default_rng(0)
    to_degrees = [1, 1, 180 / np.pi, 1]
    courses = np.radians([90, 180, -130])
    tracks = [placed(driven(speed), 0, 0, course) for speed in (12, -3, 1.4) for course in courses]
    tracks += [driven(10, 0, 0.006), flipped(tracks[0], [5], 1)]
    tracks = (np.array(tracks) + rng.normal(0, [0.01, 0.01, 0.001, 0.1], (11, 11, 4))) * to_degrees
    seen = np.tile(np.arange(11) != 2, (11, 1))
    assert is_in_degrees(tracks, PAST, seen).all()
    assert jax.jit(is_in_degrees)(tracks, PAST, seen).all()
    assert is_in_degrees(driven(8, 0, 0.01, LONG) * to_degrees, LONG, LONG >= 0)


def test_whole_turns_noise_and_sidesteps_are_no_degrees():
    rng = np.random.default_rng(0)
    count = 5000
    speed = rng.choice([0, 1.4, 5, 30, -3], count)
    # Along the x axis, any heading in radians is nearly right as degrees.
    course = rng.uniform(-np.pi, np.pi, count) * rng.choice([0, 0.01, 1], count)
    pairs = zip(speed, course, strict=True)
    tracks = np.stack([placed(driven(each), 0, 0, angle) for each, angle in pairs])
    tracks += rng.normal(0, [0.15, 0.15, 0.3, 0.4], tracks.shape) * rng.random((count, 1, 1))
    seen = np.ones((count, 11), bool)
    turns = 2 * np.pi * rng.integers(-20, 20, (count, 1, 1)) * np.eye(4)[2]
    assert not is_in_degrees(tracks + turns, PAST, seen).any()
    assert not is_in_degrees(tracks, PAST, seen).any()
    sidestep = placed(driven(1.4), 0, 0, np.radians(1.5))
    sidestep[:, 2] = 1.5
    assert not is_in_degrees(sidestep, PAST, SEEN)

"""Tables read by a mapping of their columns, and what is worked out from the motion."""

import re

import numpy as np
import pandas as pd
import pytest

from jaxrisk.recordings import read
from tests.jaxrisk.recordings import layouts

TIME = np.arange(100) / 10


def named(*names):
    return {name: name for name in ("id", "x", "y", *names)}


def users_of(**columns):
    table = pd.DataFrame({"id": 1, "time": TIME, "y": 0.0} | columns)
    return read(table, columns=named(*table)).road_users


def test_a_shuffled_frame_or_file_gives_the_scene_and_is_left_alone(tmp_path):
    table = layouts.scene().sample(frac=1, random_state=0)
    table["ms"], before = table.time * 1000, table.copy()
    table.to_csv(tmp_path / "t.csv")
    for source in (table, table.set_index(["id", "ms"]), tmp_path / "t.csv"):
        recording = read(source, columns=named("vx", "vy") | {"time_ms": "ms"})
        for user, (_, rows) in zip(
            recording.road_users, layouts.scene().groupby("id"), strict=True
        ):
            np.testing.assert_allclose(
                user.mean[user.valid], rows[["x", "y", "heading", "speed"]], atol=1e-9
            )
    pd.testing.assert_frame_equal(table.drop(columns="ms"), before)
    np.testing.assert_array_equal(table.ms, table.time * 1000)


def test_a_heading_is_held_at_a_stand_with_a_larger_std():
    noise = np.random.default_rng(0).normal(0, 0.01, (2, 100))
    (car,) = users_of(x=noise[0], y=10 * TIME.clip(2, 6) + noise[1])
    np.testing.assert_allclose(car.mean[:, 2], np.pi / 2, atol=0.04)
    assert car.heading_std[40] < 0.003
    np.testing.assert_allclose(car.heading_std[[0, -1]], 0.1, atol=0.001)


@pytest.mark.parametrize("std", [0.01, 0.5])
def test_one_that_never_moves_has_an_unknown_heading(std):
    noise = np.random.default_rng(0).normal(0, std, (2, 100))
    (car,) = users_of(x=200 + noise[0], y=noise[1])
    assert (car.heading_std > 1.8).all()


def test_the_heading_std_follows_the_noise_in_the_positions():
    noise = np.random.default_rng(0).normal(0, 0.2, (2, 100))
    (car,) = users_of(x=5 * TIME + noise[0], y=noise[1])
    assert 0.7 < np.std(car.mean[4:-4, 2] / car.heading_std[4:-4]) < 1.4


def test_a_crawling_u_turn_is_not_reversing():
    time = np.arange(500) / 10
    way = np.interp(time, [0, 10, 40, 50], [-30, 0, 5 * np.pi, 5 * np.pi + 20])
    turn = way.clip(0, 5 * np.pi) / 5
    (car,) = users_of(time=time, x=5 * np.sin(turn) - np.abs(way - 5 * turn), y=-5 * np.cos(turn))
    np.testing.assert_allclose(np.abs(car.mean[[50, 450], 2]), [0, np.pi], atol=1e-9)
    np.testing.assert_allclose(car.mean[[50, 450], 3], [3, 2])
    assert car.heading_std[300] > 1


def test_the_heading_in_a_bend():
    (car,) = users_of(x=20 * np.sin(TIME / 2), y=-20 * np.cos(TIME / 2))
    error = np.abs(np.angle(np.exp(1j * (car.mean[:, 2] - TIME / 2))))
    assert error[5:-5].max() < 1e-9
    assert error.max() < 0.001


@pytest.mark.parametrize(
    "given", [(), ("heading",), ("speed",), ("vx", "vy"), ("heading", "speed")]
)
def test_reversing_keeps_the_heading_and_makes_the_speed_negative(given):
    known = {"heading": 0.0, "speed": np.abs(7 - TIME), "vx": 7 - TIME, "vy": 0.0}
    (car,) = users_of(x=7 * TIME - TIME**2 / 2, **{name: known[name] for name in given})
    np.testing.assert_allclose(car.mean[:, 2], 0, atol=1e-9)
    np.testing.assert_allclose(car.mean[:, 3], 7 - TIME, atol=0.21)


def test_a_pedestrian_turns_round():
    (walker,) = users_of(x=np.abs(TIME - 3), kind="Person")
    np.testing.assert_allclose(walker.mean[[5, 90], 2:], [[np.pi, 1], [0, 1]])


def test_a_gap_is_left_empty():
    time = np.delete(TIME, np.r_[20:23, 40:70])
    (car,) = users_of(time=time, x=10 * time)
    np.testing.assert_array_equal(np.flatnonzero(~car.valid), np.r_[20:23, 40:70])
    np.testing.assert_allclose(car.mean[car.valid, 3], 10)


@pytest.mark.parametrize(("pause", "restart", "length"), [(0, 0, 4), (60, 0, 4), (1, 60, 12)])
def test_a_reused_id_is_a_new_road_user(pause, restart, length):
    time, x = np.r_[TIME[:50], TIME[50:] + pause], np.r_[10 * TIME[:50], 10 * TIME[:50] + restart]
    first, second = users_of(time=time, x=x, length=np.repeat([4, length], 50))
    assert (first.id, second.id, second.vehicle.length) == ("1", "1#2", length)
    np.testing.assert_allclose(second.mean[second.valid, 2:], [[0, 10]] * 50)


@pytest.mark.parametrize(
    ("ids", "expected"),
    [(["007", "7"], ["007", "7"]), ([2.0, 10.0], [2, 10]), (["1.0", "1.1"], ["1.0", "1.1"])],
)
def test_ids(ids, expected):
    assert [user.id for user in users_of(id=np.repeat(ids, 50), x=TIME)] == expected


@pytest.mark.parametrize(
    ("time", "dt"),
    [
        (np.round(np.arange(100) / 30, 3), 1 / 30),
        (1.7e9 + TIME, 0.1),
        (pd.date_range("2024-01-01", periods=100, freq="40ms"), 0.04),
        (pd.date_range("2024-01-01", periods=100, freq="40ms").astype(str), 0.04),
    ],
)
def test_clocks(time, dt):
    recording = read(
        pd.DataFrame({"id": 1, "time": time, "x": TIME, "y": 0}), columns=named("time")
    )
    assert recording.dt == pytest.approx(dt, rel=1e-4)
    assert recording.road_users[0].valid.sum() == len(recording.road_users[0].valid) == 100


def test_every_fifth_frame():
    recording = read(
        layouts.scene().query("step % 5 == 1"), columns=named() | {"frame": "step"}, dt=0.1
    )
    assert (recording.dt, recording.start_time) == (0.5, 0.1)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"x": 13.4 + TIME * 1e-4, "y": 52.5}, "degrees of latitude"),
        (
            {"x": 13.4 + TIME * 1e-2, "y": 52.5, "time": TIME * 1000, "speed": 7},
            "degrees of latitude",
        ),
        ({"lat": 52.5}, "degrees of latitude"),
        ({"speed": 36}, "0.278 times as fast"),
        ({"heading": 90}, "too large for radians"),
        ({"heading": np.pi / 2}, "headings do not follow"),
        ({"vx": 0, "vy": 10}, "90 degrees off"),
        ({"x": 10_000 * TIME}, "row 1: tracks leap"),
        ({"x": np.float32(5.4e6 + TIME)}, "x is float32"),
        ({"length": -4}, "row 0: the length is negative"),
        ({"vx": 10}, "both vx and vy"),
        ({"yaw": 0}, "unknown keys ['yaw']"),
        ({"frame": 0}, "exactly one of"),
    ],
)
def test_what_is_refused(columns, cause):
    with pytest.raises(ValueError, match=re.escape(cause)):
        users_of(**{"x": 10 * TIME} | columns)

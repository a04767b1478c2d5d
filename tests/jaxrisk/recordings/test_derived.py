"""What is derived from the positions is near the truth, and its std covers the error."""

import re

import numpy as np
import pandas as pd
import pytest

from jaxrisk.recordings import read
from tests.jaxrisk.recordings import layouts

FOOT = layouts.FOOT


def read_table(*tracks):
    table = pd.concat(pd.DataFrame({"id": index} | track) for index, track in enumerate(tracks))
    return read(table, columns={name: name for name in table})


def errors_in_stds(user, heading, speed):
    return np.angle(np.exp(1j * (user.mean[:, 2] - heading))) / user.heading_std, (
        user.mean[:, 3] - speed
    ) / user.speed_std


@pytest.mark.parametrize(
    ("rate", "noise"), [(30, 0.02), (30, 0.2), (10, 0.05), (25, 0.005), (2, 0.1)]
)
def test_the_stds_cover_the_errors_in_the_middle_and_at_the_ends(rate, noise):
    rng, time = np.random.default_rng(rate), np.arange(10 * rate) / rate
    way, speed = 10 * time + 2 * np.sin(0.8 * time), 10 + 1.6 * np.cos(0.8 * time)
    places = 40 * np.exp(1j * way / 40) + noise * (rng.normal(size=(40, len(time), 2)) @ [1, 1j])
    users = read_table(
        *({"time": time, "x": each.real, "y": each.imag} for each in places)
    ).road_users
    errors = np.array([errors_in_stds(user, way / 40 + np.pi / 2, speed) for user in users])
    for part in (errors[..., [0, -1]], errors[..., rate:-rate]):
        assert (
            0.25
            < np.sqrt((part**2).mean((0, 2))).min()
            <= np.sqrt((part**2).mean((0, 2))).max()
            < 1.25
        )
    assert abs(errors).max() < 5
    assert np.median(users[0].speed_std) < 0.25
    assert users[0].speed_std[0] > users[0].speed_std[len(time) // 2]


def test_noise_that_lasts_for_some_frames_is_seen():
    rng, time = np.random.default_rng(0), np.arange(600) / 30
    x, y = (np.convolve(rng.normal(0, 0.1, 604), np.ones(5) / 5, "valid") for _ in range(2))
    (car,) = read_table({"time": time, "x": 8 * time + x, "y": y}).road_users
    assert np.sqrt(np.mean(np.square(errors_in_stds(car, 0, 8)))) < 1.5


def ngsim(time, front, length, speed, **more):
    frames = np.arange(len(time))
    columns = {
        "Vehicle_ID": 1,
        "Frame_ID": frames,
        "Global_Time": 100 * frames,
        "v_Length": length / FOOT,
    }
    places = {
        "Local_X": -np.imag(front) / FOOT,
        "Local_Y": np.real(front) / FOOT,
        "v_Vel": speed / FOOT,
    }
    return read(pd.DataFrame(columns | places | {"v_Width": 6, "v_Class": 2} | more)).road_users[0]


def test_a_stray_first_point_does_not_turn_the_vehicle():
    time = np.arange(30) / 10
    car = ngsim(time, 9 * time + 0.2j * (time == 0), 4.5, 9)
    assert abs(car.mean[0, 2]) < min(np.radians(0.5), car.heading_std[0])
    assert car.heading_std[0] > 3 * car.heading_std[15]


@pytest.mark.parametrize(
    ("length", "radius", "straight"), [(4.5, 8, 0), (12, 11, 0), (4.5, 6, 15), (12, 11, 15)]
)
def test_the_body_trails_its_front_through_a_turn_and_at_rest(length, radius, straight):
    """It stops within the bend.

    The rear axle is 0.8 of a car's length behind its front, and 0.74 of a bus's.
    """
    time, reach = np.arange(120) / 10, length * (0.8 if length < 7 else 0.74)
    speed = np.clip(2 * ((straight + 1.2 * radius) / 4 + 1 - time), 0, 4)
    way = np.cumsum(speed) / 10
    heading = np.cumsum(np.clip((way - straight) / 4 + (straight == 0), 0, 1) * speed) / 10 / radius
    rear = np.cumsum(speed * np.exp(1j * (heading - np.diff(heading, prepend=0) / 2))) / 10
    front, centre = (rear + ahead * np.exp(1j * heading) for ahead in (reach, reach - length / 2))
    car = ngsim(time, front, length, abs(np.gradient(front, time)))
    assert abs(car.mean[:, :2] @ [1, 1j] - centre).max() < 0.06 * length
    assert (abs(car.mean[:, 2] - heading) < 2 * car.heading_std + 0.01).all()
    np.testing.assert_allclose(car.mean[5:, 3], speed[5:], atol=0.35)


@pytest.mark.parametrize(
    ("direction", "heading"), [(1, -np.pi / 2), (2, 0), (3, np.pi / 2), (4, np.pi), (np.nan, 0)]
)
def test_a_standing_ngsim_car_faces_its_direction(direction, heading):
    car = ngsim(np.arange(20) / 10, np.full(20, 400 + 5j), 4.5, 0, Direction=direction)
    centre = 400 + 5j - 2.25 * np.exp(1j * heading)
    np.testing.assert_allclose(car.mean[10, :3], [centre.real, centre.imag, heading], atol=1e-6)


def test_a_vehicle_that_never_moves_lies_along_the_traffic_near_it():
    time = np.arange(60) / 10
    bus, far = ({"time": time, "x": x, "y": 0.0, "kind": "bus"} for x in (0.0, 500.0))
    passing = {"time": time, "x": 3.5, "y": 10 * time - 30, "kind": "car"}
    recording = read_table(bus, far, passing)
    np.testing.assert_allclose(recording.road_users[0].mean[:, 2], np.pi / 2, atol=1e-6)
    assert 0.05 < recording.road_users[0].heading_std[0] < 0.15
    assert recording.road_users[1].heading_std[0] > 1.8
    assert any("axes of 1 of 3" in notice for notice in recording.notices)
    crossing = {"time": time, "x": 10 * time - 30, "y": 3.5, "kind": "car"}
    assert read_table(bus, passing, crossing).road_users[0].heading_std[0] > 0.7


@pytest.mark.parametrize("layout", ["commonroad", "interaction"])
def test_positions_are_believed_over_speeds_that_they_belie(layout, tmp_path, monkeypatch):
    scene = layouts.scene()
    scene.loc[scene.id == 3, ["speed", "vx"]] = 11.0
    monkeypatch.setattr(layouts, "scene", lambda: scene)
    recording = read(layouts.WRITERS[layout](tmp_path))
    np.testing.assert_allclose(recording.road_users[2].mean[:, 3], 16, atol=1e-3)
    (notice,) = (notice for notice in recording.notices if "disagree" in notice)
    assert re.findall(r"\d+", notice) == ["3"]

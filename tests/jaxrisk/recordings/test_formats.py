"""Each format gives the scene that was written, and its own traps are avoided."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest

from jaxrisk.recordings import read
from tests.jaxrisk.recordings import layouts


@pytest.mark.parametrize("layout", layouts.WRITERS)
def test_every_layout_gives_the_scene(layout, tmp_path):
    recording = read(layouts.WRITERS[layout](tmp_path))
    assert (recording.dt, recording.start_time) == (0.1, 0)
    assert [user.id for user in recording.road_users] == [1, 2, 3, 4]
    assert not any(notice.startswith(("Its", "No ")) for notice in recording.notices)
    for user, (_, rows) in zip(recording.road_users, layouts.scene().groupby("id"), strict=True):
        np.testing.assert_array_equal(np.flatnonzero(user.valid), rows.step)
        np.testing.assert_allclose(
            user.mean[user.valid], rows[["x", "y", "heading", "speed"]], atol=1e-5
        )
        size = user.vehicle.length, user.vehicle.width
        np.testing.assert_allclose(size, rows[["length", "width"]].iloc[0], atol=1e-5)
        assert user.vehicle.mass == (
            1500 if user.id != 3 else 13_000 if layout == "argoverse" else 12_000
        )
        assert np.nanmax(user.heading_std) < 0.0011


def saved(table, path):
    table.to_csv(path, index=False)
    return path


def test_ngsim_periods_and_locations_never_meet(tmp_path):
    # The second period starts while the first still runs, as the real ones do.
    parts = [("us-101", 1118846979700), ("US-101", 1118846982700), ("i-80", 1118846979700)]
    table = pd.concat(layouts.ngsim_table(clock).assign(Location=place) for place, clock in parts)
    recording = read(saved(table.sample(frac=1, random_state=0), tmp_path / "all.csv"))
    firsts = recording.road_users[::4]
    assert [user.id for user in firsts] == ["i-80/1", "us-101/period1/1", "us-101/period2/1"]
    assert sum(user.valid.astype(int) for user in firsts).max() == 1
    np.testing.assert_allclose(firsts[0].mean[firsts[0].valid], firsts[2].mean[firsts[2].valid])
    assert recording.start_time == pytest.approx(1118846979.7, abs=1e-3)
    assert "3 separate scenes" in recording.notices[0]


def test_ngsim_with_a_clock_that_a_spreadsheet_rounded(tmp_path):
    with pytest.raises(ValueError, match="Global_Time does not rise"):
        read(saved(layouts.ngsim_table().assign(Global_Time="1.11885E+12"), tmp_path / "n.csv"))


def test_ngsim_with_thousands_separators(tmp_path):
    table = layouts.ngsim_table(1118846979700)
    table["Global_Time"] = table.Global_Time.map("{:,}".format)
    table["Local_Y"] = (table.Local_Y + 1000).map("{:,.3f}".format)
    assert read(saved(table, tmp_path / "n.csv")).road_users[0].mean[0, 0] == pytest.approx(
        324.8, abs=1e-3
    )


def test_other_numbers_in_18_columns_are_not_ngsim(tmp_path):
    np.savetxt(tmp_path / "n.txt", np.random.default_rng(0).integers(1, 10**6, (60, 18)), fmt="%d")
    with pytest.raises(ValueError, match="NGSIM's columns, but"):
        read(tmp_path / "n.txt")


def test_a_stopped_ngsim_car_that_wobbles_points_along_the_road(tmp_path):
    table = layouts.ngsim_table().query("Vehicle_ID == 1").assign(Local_Y=100, v_Vel=0.1)
    table["Local_X"] += np.random.default_rng(0).normal(0, 0.7, len(table))
    (car,) = read(saved(table, tmp_path / "n.csv")).road_users
    np.testing.assert_array_equal(car.mean[:, 2], 0)
    np.testing.assert_allclose(car.mean[:, 0], 30.48 - 2.25)


def test_highd_without_its_meta_files_says_so(tmp_path):
    recording = read(layouts.highd(tmp_path).rename(tmp_path / "09_tracks.csv"))
    assert recording.dt == 0.04
    assert "25 frames a second" in recording.notices[0]
    assert any("2.5 times as fast" in notice for notice in recording.notices)
    with pytest.raises(ValueError, match="meta file"):
        read(tmp_path / "01_recordingMeta.csv")


def test_a_standing_highd_car_points_in_its_driving_direction(tmp_path):
    path = layouts.highd(tmp_path)
    table = pd.read_csv(path)
    table.loc[table.id == 4, ["x", "y", "xVelocity", "yVelocity"]] = 50, -3, 0, 0
    assert read(saved(table, path)).road_users[3].mean[20, 2] == np.pi


def test_ind_sizes_of_zero_come_from_the_class(tmp_path):
    path = layouts.ind(tmp_path)
    meta = tmp_path / "02_tracksMeta.csv"
    meta.write_text(meta.read_text().replace("2,car", "2,bicycle"))
    table = pd.read_csv(path)
    table.loc[table.trackId == 2, ["length", "width"]] = 0
    recording = read(saved(table, path))
    assert recording.road_users[1].vehicle.length == pytest.approx(1.8)
    assert "bicycle 1.8 by 0.6 m" in recording.notices[0]
    meta.write_text(meta.read_text().replace("2,bicycle", "9,bicycle"))
    with pytest.raises(ValueError, match="line 53: track 2 is not in the tracksMeta"):
        read(path)


def test_ind_without_classes_takes_a_size_of_zero_for_a_pedestrian(tmp_path):
    table = pd.read_csv(layouts.ind(tmp_path))
    table.loc[table.trackId == 2, ["length", "width"]] = 0
    assert [user.vehicle.mass for user in read(table).road_users] == [1500, 75, 12_000, 1500]


def test_a_sumo_teleport_is_not_reversing(tmp_path):
    path = layouts.sumo(tmp_path)
    path.write_text(path.read_text().replace('id="2" x="94.250000"', 'id="2" x="-300"'))
    car = read(path).road_users[1]
    assert car.mean[-1, 0] == -302.25
    np.testing.assert_allclose(car.mean[:, 3], 10)


def test_sind_pedestrians(tmp_path):
    time = np.arange(300, 400) * 100.1001001
    table = {
        "track_id": "P0",
        "timestamp_ms": time,
        "agent_type": "pedestrian",
        "x": 1,
        "y": time / 1e3,
    }
    recording = read(saved(pd.DataFrame(table).assign(vx=0, vy=1), tmp_path / "Ped.csv"))
    (walker,) = recording.road_users
    assert (walker.id, walker.vehicle.mass, walker.valid.all()) == ("P0", 75, True)
    np.testing.assert_allclose([recording.dt, recording.start_time], [0.1001001, 30.03003])
    np.testing.assert_allclose(walker.mean[5, 2:], [np.pi / 2, 1])


def test_interaction_cases_never_meet(tmp_path):
    table = pd.read_csv(layouts.interaction(tmp_path))
    users = read(
        saved(pd.concat(table.assign(case_id=case) for case in (1.0, 2.0)), tmp_path / "c.csv")
    ).road_users
    assert (users[0].id, users[4].id) == ("1/1", "2/1")
    assert not (users[0].valid & users[4].valid).any()


def fcd(folder, body, options=""):
    steps = "".join(f'<timestep time="00:01:0{second}">\n{body}\n</timestep>' for second in (0, 1))
    (folder / "out.xml").write_text(f"<!-- {options} -->\n<fcd-export>{steps}</fcd-export>")
    return folder / "out.xml"


BUS = '<vehicle id="a" x="20" y="30" angle="0" type="long" speed="0"'


def test_sumo_riders_are_left_out_and_walkers_kept(tmp_path):
    people = [
        f'<person id="{id}" x="{x}" y="30" angle="0" speed="0"/>'
        for id, x in (("in", 21), ("by", 20), ("a", 9))
    ]
    recording = read(fcd(tmp_path, f"{BUS}>{people[0]}</vehicle>{people[1]}{people[2]}"))
    assert [(user.id, user.kind) for user in recording.road_users] == [
        ("a", "car"),
        ("person:a", "pedestrian"),
    ]
    assert (recording.start_time, recording.dt) == (60, 1)
    assert "No vType was found for long" in recording.notices[0]


def test_sumo_types_come_from_the_file_that_its_header_names(tmp_path):
    (tmp_path / "types.xml").write_text(
        '<routes><vType id="long" vClass="coach" mass="9000"/></routes>'
    )
    (tmp_path / "other.rou.xml").write_text('<routes><vType id="long" length="8"/></routes>')
    path = fcd(tmp_path, f"{BUS}/>", '<route-files value="moved/types.xml"/>')
    (bus,) = read(path).road_users
    assert (bus.kind, bus.vehicle.mass) == ("bus", 9000)
    np.testing.assert_allclose(bus.mean[0], [20, 23, np.pi / 2, 0])
    assert read(path, routes=tmp_path / "other.rou.xml").road_users[0].mean[0, 1] == 26


@pytest.mark.parametrize(
    ("body", "options", "cause"),
    [
        (f"{BUS}/>", '<fcd-output.geo value="true"/>', "degrees of longitude"),
        (
            '<vehicle id="a" x="13.41" y="52.5"/><vehicle id="b" x="13.4" y="52.5"/>',
            "",
            "degrees of latitude",
        ),
        ('<vehicle id="a" x="1,5" y="2"/>', "", "line 3: x is '1,5'"),
        ('<vehicle id="a" x="1"/>', "", "line 3: the attribute y is missing"),
        (BUS, "", "not well-formed XML"),
        ("", "", "no vehicles"),
    ],
)
def test_bad_sumo_output(body, options, cause, tmp_path):
    with pytest.raises(ValueError, match=re.escape(cause)):
        read(fcd(tmp_path, body, options))


@pytest.mark.parametrize("layout", ["sumo", "highd", "commonroad"])
def test_gzip(layout, tmp_path):
    path = layouts.WRITERS[layout](tmp_path)
    zipped = path.with_name(path.name + ".gz")
    zipped.write_bytes(gzip.compress(path.read_bytes()))
    np.testing.assert_array_equal(read(zipped).road_users[2].mean, read(path).road_users[2].mean)
    zipped.write_bytes(zipped.read_bytes()[:-50])
    with pytest.raises(ValueError, match="gzip data is damaged"):
        read(zipped)


def test_a_cut_parquet_file(tmp_path):
    path = layouts.argoverse(tmp_path)
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(ValueError, match="damaged Parquet"):
        read(path)

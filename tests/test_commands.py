import copy
import importlib.util
import json
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from commonroad.common.solution import CommonRoadSolutionReader

import jaxrisk
from jaxrisk.__main__ import main as score
from jaxrisk.commonroad import read_scenario
from planners.__main__ import main as drive
from planners.commonroad import read_task

EXAMPLE = Path(__file__).parents[1] / "examples" / "two_lanes.xml"
TEXT = EXAMPLE.read_text()
COMMANDS = pytest.mark.parametrize("command", [score, drive], ids=["score", "drive"])


def edited(folder, change):
    root = ElementTree.fromstring(TEXT)
    change(root)
    ElementTree.ElementTree(root).write(folder / "edited.xml")
    return str(folder / "edited.xml")


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def test_scoring_gives_what_the_library_gives(tmp_path, capsys):
    assert score([str(EXAMPLE), "--out", str(tmp_path), "--across-std", "0.4"]) == 0
    rows = table(tmp_path / "risk.csv")
    assert rows.dtype.names == ("time_step", "ego_id", "object_id", "probability", "risk")
    assert len(rows) == 4 * 61
    car = jaxrisk.Vehicle(4.6, 1.9, 1500.0)
    ego = jaxrisk.EgoState([12 + 1.1 * 16, 2.6, 0], 11)
    true = jaxrisk.monte_carlo(
        jaxrisk.build_model(car, car), ego, jaxrisk.ObjectState.from_std([30, -0.6, 0, 0], [0.5, 0.4, 0.1, 0.5])
    )
    (row,) = rows[(rows["time_step"] == 16) & (rows["ego_id"] == 11) & (rows["object_id"] == 10)]
    assert abs(row["probability"] - true.probability) < 4 * true.probability_error < row["probability"] / 5
    assert capsys.readouterr().out.splitlines()[1].split()[:2] == ["11", "10"]

    assert (
        score([str(EXAMPLE), "--out", str(tmp_path), "--across-std", "0.4", "--ego", "11", "--integrator", "tables"])
        == 0
    )
    np.testing.assert_allclose(
        table(tmp_path / "risk.csv")["probability"], rows[rows["ego_id"] == 11]["probability"], atol=1e-3
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["risk.csv", "risk.png"]


def far_away_with_the_egos_own_recording(root):
    twin = copy.deepcopy(root.find("dynamicObstacle"))
    twin.set("id", "13")
    twin.find("initialState/position/point/x").text = twin.find("initialState/position/point/y").text = "0"
    root.insert(len(root) - 1, twin)
    for y in root.iter("y"):
        y.text = str(float(y.text) + 5_400_000)


def test_driving_a_scenario_at_map_coordinates(tmp_path, capsys):
    assert drive([edited(tmp_path, far_away_with_the_egos_own_recording), "--out", str(tmp_path)]) == 0
    assert "obstacle 13 is left out" in capsys.readouterr().err
    summary, rows = json.loads((tmp_path / "summary.json").read_text()), table(tmp_path / "trajectory.csv")
    assert (summary["success"], summary["forecast"], summary["ego_length"]) == (True, "recorded", 4.508)
    assert rows[0].tolist() == (0, 0, 5_400_000, 0, 10)
    step, x, y, heading, speed = rows[-1]
    assert all([50 <= step <= 60, 51 < x < 61, 2 < y - 5_400_000 < 5, abs(heading) < 0.2, 5 < speed < 12])
    solved = CommonRoadSolutionReader.open(str(tmp_path / "solution.xml")).planning_problem_solutions[0]
    np.testing.assert_allclose(solved.trajectory.final_state.position, [x, y], rtol=0, atol=1e-4)


def test_a_failed_drive_has_status_one_and_still_gives_its_files(tmp_path):
    def short_and_blocked(root):
        root.find("staticObstacle/initialState/position/point/x").text = "6"
        root.find(".//goalState/time/intervalStart").text, root.find(".//goalState/time/intervalEnd").text = "5", "6"

    (tmp_path / "notes.txt").write_text("mine")
    assert (
        drive(
            [
                edited(tmp_path, short_and_blocked),
                "--out",
                str(tmp_path),
                "--animate",
                "--forecast",
                "constant_velocity",
            ]
        )
        == 1
    )
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["collided_with"], summary["goal_reached"], summary["forecast"]) == (
        [10],
        False,
        "constant_velocity",
    )
    assert (tmp_path / "run.gif").read_bytes().startswith(b"GIF")
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        b"\xfe\xff" + TEXT.replace("UTF-8", "UTF-16").encode("utf-16-be"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("UTF-8", "ISO-8859-1").replace("generated", "généré").encode("latin-1"),
    ],
    ids=["bom", "utf16", "utf16be", "crlf", "latin1"],
)
def test_files_as_people_save_them_read_alike(tmp_path, data):
    (path := tmp_path / "scénario 1.XML").write_bytes(data)
    for found, expected in zip(read_scenario(path).road_users, read_scenario(EXAMPLE).road_users, strict=True):
        np.testing.assert_array_equal(found.mean, expected.mean)
    assert read_task(path).scene.goal == read_task(EXAMPLE).scene.goal


def test_regions_and_intervals_become_stds(tmp_path):
    def uncertain(root):
        state = root.find("dynamicObstacle/initialState")
        rectangle = (
            "<length>1.2</length><width>0.6</width><orientation>0</orientation><center><x>12</x><y>3</y></center>"
        )
        state.find("position")[:] = [ElementTree.fromstring(f"<rectangle>{rectangle}</rectangle>")]
        state.find("velocity")[:] = ElementTree.fromstring(
            "<a><intervalStart>9</intervalStart><intervalEnd>12</intervalEnd></a>"
        )

    user = read_scenario(edited(tmp_path, uncertain)).road_users[0]
    np.testing.assert_allclose(user.mean[0], [12, 3, 0, 10.5])
    np.testing.assert_allclose(user.position_cov[0], np.diag([0.12, 0.03]), atol=1e-12)
    np.testing.assert_allclose(user.speed_std[:2], [np.sqrt(0.75), 0])


@pytest.mark.parametrize(("field", "text"), [("type", "pedestrian"), ("initialState/velocity/exact", "3")])
def test_only_a_twin_counts_as_the_egos_own_recording(tmp_path, field, text):
    def unlike_the_ego(root):
        far_away_with_the_egos_own_recording(root)
        root.find(f"dynamicObstacle[@id='13']/{field}").text = text

    task = read_task(edited(tmp_path, unlike_the_ego))
    assert (len(task.scene.actors), task.notices) == (4, ())


def test_a_missing_velocity_is_not_taken_as_zero(tmp_path):
    def without_initial_velocities(root):
        for state in root.iterfind("*/initialState[velocity]"):
            state.remove(state.find("velocity"))

    path = edited(tmp_path, without_initial_velocities)
    assert read_scenario(path).road_users[0].mean[0, 3] == pytest.approx(11)
    with pytest.raises(ValueError, match="the ego's initial state must be exact"):
        read_task(path)


CIRCLE = "<shape><circle><radius>3</radius></circle></shape>"
OCCUPANCY = f"<occupancySet><occupancy>{CIRCLE}<time><exact>1</exact></time></occupancy></occupancySet>"
BAD_FILES = {
    "No such file": None,
    "it is empty": "",
    "not well-formed XML": TEXT[:3000],
    "root element is <svg>": "<svg/>",
    "version is '2017a'": TEXT.replace("2020a", "2017a"),
    "missing or malformed": TEXT.replace("leftBound", "left"),
    "lacks a finite position": TEXT.replace("<x>13.1</x>", "<x>nan</x>"),
    "has no orientation": TEXT.replace("orientation>", "bearing>"),
    "repeat or run backwards": TEXT.replace("<time><exact>2</exact>", "<time><exact>1</exact>"),
    "obstacle 11 has occupancy sets": TEXT[: TEXT.index("<trajectory>")]
    + OCCUPANCY
    + TEXT[TEXT.index("</dynamicObstacle>") :],
}


@COMMANDS
@pytest.mark.parametrize("cause", BAD_FILES)
def test_a_bad_file_gets_one_line_and_no_result(command, cause, tmp_path, capsys):
    if BAD_FILES[cause] is not None:
        (tmp_path / "bad.xml").write_text(BAD_FILES[cause])
    assert command([str(tmp_path / "bad.xml"), "--out", str(tmp_path / "out")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert "bad.xml" in line
    assert not (tmp_path / "out").exists()


@COMMANDS
def test_a_huge_file_is_refused_unread(command, tmp_path, capsys):
    with (tmp_path / "huge.xml").open("wb") as file:
        file.truncate(2**28 + 1)
    assert command([str(tmp_path / "huge.xml"), "--out", str(tmp_path)]) == 2
    assert "limit of 256 MiB" in capsys.readouterr().err


@pytest.mark.parametrize(("command", "name"), [(score, "risk.csv"), (drive, "solution.xml")])
def test_the_input_is_never_overwritten(command, name, tmp_path, capsys):
    (tmp_path / name).write_text(TEXT)
    assert command([str(tmp_path / name), "--out", str(tmp_path)]) == 2
    assert "would overwrite the input" in capsys.readouterr().err
    assert (tmp_path / name).read_text() == TEXT


def test_a_failed_write_keeps_the_earlier_result(tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError("No space left on device")

    (tmp_path / "risk.csv").write_text("earlier")
    monkeypatch.setattr("jaxrisk.__main__._draw", full_disk)
    assert score([str(EXAMPLE), "--out", str(tmp_path)]) == 2
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("risk.csv", "earlier")]


def test_no_planning_problem_and_an_unknown_ego(tmp_path, capsys):
    path = edited(tmp_path, lambda root: root.remove(root.find("planningProblem")))
    assert (drive([path, "--out", str(tmp_path)]), score([path, "--out", str(tmp_path), "--ego", "7"])) == (2, 2)
    first, second = capsys.readouterr().err.splitlines()
    assert "no planning problem" in first
    assert "[11, 12, 10]" in second


def test_a_missing_extra_gives_the_install_command(monkeypatch, tmp_path, capsys):
    monkeypatch.delitem(sys.modules, "jaxrisk.commonroad")
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    assert score([str(EXAMPLE), "--out", str(tmp_path)]) == 2
    assert f"{EXAMPLE.parents[1]}[commonroad]" in capsys.readouterr().err


@pytest.mark.parametrize("script", ["jaxrisk", "jaxrisk-plan"])
def test_console_scripts_show_an_example(script):
    shown = subprocess.run(
        [Path(sys.executable).with_name(script), "--help"], capture_output=True, text=True, check=True
    )
    assert f"example: {script} " in shown.stdout

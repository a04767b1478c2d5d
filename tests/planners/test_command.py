"""The command that drives a scenario."""

import json

import numpy as np
import pytest
from commonroad.common.solution import CommonRoadSolutionReader

from planners.__main__ import main as drive
from tests.planners.commonroad.made_up import CAR, goal, standing, state, written
from tests.scenario_files import edited, far_away_with_the_egos_own_recording, table

BUDGET = "--budget", "1e-3"


@pytest.mark.slow
@pytest.mark.optimized
def test_driving_a_scenario_at_map_coordinates(tmp_path, capsys):
    assert (
        drive(
            [
                edited(tmp_path, far_away_with_the_egos_own_recording),
                "--out",
                str(tmp_path),
                *BUDGET,
            ]
        )
        == 0
    )
    assert "obstacle 13 is left out" in capsys.readouterr().err
    summary = json.loads((tmp_path / "summary.json").read_text())
    rows = table(tmp_path / "trajectory.csv")
    assert (summary["success"], summary["forecast"], summary["ego_length"]) == (
        True,
        "recorded",
        4.508,
    )
    assert rows[0].tolist() == (0, 0, 5_400_000, 0, 10)
    step, x, y, heading, speed = rows[-1]
    assert all(
        [50 <= step <= 60, 51 < x < 61, 2 < y - 5_400_000 < 5, abs(heading) < 0.2, 5 < speed < 12]
    )
    solved = CommonRoadSolutionReader.open(
        str(tmp_path / "solution.xml")
    ).planning_problem_solutions[0]
    np.testing.assert_allclose(solved.trajectory.final_state.position, [x, y], rtol=0, atol=1e-4)


@pytest.mark.slow
@pytest.mark.optimized
def test_a_failed_drive_has_status_one_and_still_gives_its_files(tmp_path):
    def short_and_blocked(root):
        root.find("staticObstacle/initialState/position/point/x").text = "6"
        root.find(".//goalState/time/intervalStart").text = "5"
        root.find(".//goalState/time/intervalEnd").text = "6"

    (tmp_path / "notes.txt").write_text("mine")
    assert (
        drive(
            [
                edited(tmp_path, short_and_blocked),
                "--out",
                str(tmp_path),
                "--animate",
                *BUDGET,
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


@pytest.mark.slow
@pytest.mark.optimized
def test_a_drive_over_its_budget_is_not_called_good(tmp_path, capsys):
    # The ego starts 0.1 m beside a parked car.
    path = written(
        tmp_path, standing(CAR, state(0, (0, -1.905), orientation=0)), goals=goal((9, 10))
    )
    assert drive([str(path), "--out", str(tmp_path), *BUDGET]) == 0
    summary, printed = json.loads((tmp_path / "summary.json").read_text()), capsys.readouterr().out
    assert summary["success"]
    assert 0 < summary["plans_exceeding"] == summary["statuses"]["bounds_exceeded"] < 10
    assert 100 < summary["peak_usage"] < 400
    assert "completed, but over the budget" in printed.splitlines()[0]
    assert "good" not in printed.splitlines()[0]
    assert f"{summary['plans_exceeding']} exceeded the budget, by a factor of up to" in printed


def test_a_budget_excludes_the_bounds(tmp_path, capsys):
    assert drive(["--out", str(tmp_path), *BUDGET, "--max-risk", "10"]) == 2
    assert "--budget cannot be given with" in capsys.readouterr().err

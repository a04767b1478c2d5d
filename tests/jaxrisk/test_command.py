"""The command that scores a recording."""

import numpy as np
import pytest

import jaxrisk
from jaxrisk.__main__ import main as score
from tests.scenario_files import EXAMPLE, table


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


@pytest.mark.slow
def test_a_failed_write_keeps_the_earlier_result(tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError("No space left on device")

    (tmp_path / "risk.csv").write_text("earlier")
    monkeypatch.setattr("jaxrisk.__main__._draw", full_disk)
    assert score([str(EXAMPLE), "--out", str(tmp_path)]) == 2
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("risk.csv", "earlier")]

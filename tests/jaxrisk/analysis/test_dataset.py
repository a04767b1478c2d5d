"""Data sets, in chunks and across devices."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import jaxrisk
from benchmarks.regimes import draw
from jaxrisk._analysis.dataset import _scorer
from tests.jaxrisk import sampled
from tests.jaxrisk.tails import tail_states

EGO = {"pose": [0.0, 0.0, 0.0], "speed": 10.0}
WORKER = Path(__file__).with_name("dataset_worker.py")


@pytest.fixture(scope="module")
def rows(car):
    return draw("broad", 250, car, car)._asdict()


def test_chunks_give_the_direct_risk(table_model, rows):
    found = jaxrisk.score_dataset(table_model, EGO, rows, chunk_size=64)
    risk = table_model.risk(jaxrisk.EgoState(**EGO), jaxrisk.ObjectState(**rows))
    assert risk.max() > 1000
    np.testing.assert_allclose(found["risk"], risk, rtol=1e-4, atol=0.1)


@pytest.mark.slow
def test_chunks_of_rectangles_give_the_direct_result_in_the_tail_too(rectangles):
    model, states = rectangles.with_severity(jaxrisk.ImpactEnergy()), tail_states("rectangles")
    found = jaxrisk.score_dataset(model, EGO, states._asdict(), gradients=True, chunk_size=24)
    np.testing.assert_allclose(found["risk"], model.risk(*states.for_jaxrisk()), rtol=2e-3)
    np.testing.assert_allclose(
        found["probability"], rectangles.probability(*states.for_jaxrisk()), rtol=2e-3
    )
    assert np.isfinite(found["object_mean"]).all()
    assert found["object_mean"].any(1).all()


@pytest.mark.slow
def test_chunks_of_mapped_files_give_the_direct_result(
    table_model, rows, tmp_path, capsys, lowered
):
    for name, array in rows.items():
        np.save(tmp_path / name, array)
    mapped = {name: np.load(tmp_path / f"{name}.npy", mmap_mode="r") for name in rows}
    out = {"risk": np.lib.format.open_memmap(tmp_path / "risk.npy", "w+", np.float32, (250,))}
    _scorer.cache_clear()
    found = jaxrisk.score_dataset(
        table_model, EGO, mapped, gradients=True, chunk_size=64, progress=True, out=out
    )
    states = jaxrisk.EgoState(**EGO), jaxrisk.ObjectState(**rows)
    risk, gradient = table_model.risk_and_grad(*states)
    assert risk.max() > 1000
    assert abs(gradient.object_mean).max() > 1000
    np.testing.assert_allclose(np.load(tmp_path / "risk.npy"), risk, rtol=1e-4, atol=0.1)
    np.testing.assert_allclose(found["object_mean"], gradient.object_mean, rtol=1e-4, atol=1)
    np.testing.assert_allclose(found["probability"], table_model.probability(*states), atol=1e-6)
    assert "4/4" in capsys.readouterr().err
    assert lowered.count("jit(score)") == 1


@pytest.mark.slow
def test_a_row_too_narrow_for_the_table_is_placed(table_model, rows):
    narrow = rows | {"position_cov": rows["position_cov"] * (np.arange(250) != 130)[:, None, None]}
    with pytest.raises(ValueError, match=r"rows from 128 on: .*below the table's min_std"):
        jaxrisk.score_dataset(table_model, EGO, narrow, gradients=True, chunk_size=64)


@pytest.mark.slow
def test_a_bad_row_is_placed_and_earlier_results_are_kept(table_model, rows):
    out = {"risk": np.full(250, -1.0)}
    broken = rows | {"heading_std": np.where(np.arange(250) == 130, -1, rows["heading_std"])}
    with pytest.raises(
        ValueError, match=r"rows from 128 on: heading_std must not be negative.*index \[2\]"
    ):
        jaxrisk.score_dataset(table_model, EGO, broken, gradients=True, chunk_size=64, out=out)
    np.testing.assert_array_equal(out["risk"] >= 0, np.arange(250) < 128)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"speed_std": np.ones(3)}, "same number of rows"),
        ({"colour": 1}, "colour"),
        ({"speed_std": np.ones((250, 2))}, "one axis"),
    ],
)
def test_fields_that_do_not_fit_are_named(table_model, rows, change, message):
    with pytest.raises(ValueError, match=message):
        jaxrisk.score_dataset(table_model, EGO, rows | change)


@pytest.mark.slow
def test_rows_with_full_covariances_give_the_direct_risk(rectangles):
    model, rng = rectangles.with_severity(jaxrisk.ImpactEnergy()), np.random.default_rng(0)
    means = rng.normal([4, 2.5, 0, 5], 0.5, (5, 4))
    covs = np.array(
        [sampled.covariance([1, 0.5, 0.2, 2], sampled.random_correlations(rng)) for _ in means]
    )
    for cov in (covs, covs[0]):
        found = jaxrisk.score_dataset(model, EGO, {"mean": means, "cov": cov}, chunk_size=3)
        risk = model.risk(jaxrisk.EgoState(**EGO), jaxrisk.ObjectState.from_cov(means, cov))
        assert risk.max() > 100
        np.testing.assert_allclose(found["risk"], risk, rtol=2e-3)


@pytest.mark.slow
def test_each_row_gets_its_own_sizes_from_one_compilation(lowered):
    rng = np.random.default_rng(0)
    own_length, length, width = rng.uniform([4, 1, 0.5], [6, 12, 2.6], (50, 3)).T
    model = jaxrisk.build_model(
        jaxrisk.Vehicle(own_length, 2.0, circles=1),
        jaxrisk.Vehicle(length, width, rng.uniform(80, 9000, 50), circles=1),
        shape="rectangles",
        severity=jaxrisk.ImpactEnergy(),
    )
    _scorer.cache_clear()
    found = jaxrisk.score_dataset(
        model, EGO, {"mean": [5, 3, 0, 4], "std": [1, 0.5, 0, 0]}, chunk_size=16
    )
    along, across = (own_length + length) / 2, (2 + width) / 2
    true = (norm.cdf(along, 5) - norm.cdf(-along, 5)) * norm.cdf(across, 3, 0.5)
    np.testing.assert_allclose(found["probability"], true, rtol=5e-3)
    reduced_mass = 1 / (1 / 1000 + 1 / np.asarray(model.obj.mass))
    np.testing.assert_allclose(found["risk"], true * reduced_mass * (10 - 4) ** 2 / 2, rtol=5e-3)
    assert lowered.count("jit(score)") == 1


@pytest.mark.parametrize(
    ("shape", "message"), [((7,), r"model\.obj\.mass has 7"), ((250, 1), r"shape \[rows\]")]
)
def test_sizes_that_do_not_fit_the_rows_are_named(car, rows, shape, message):
    model = jaxrisk.build_model(car, jaxrisk.Vehicle(4.0, 2.0, np.ones(shape)), shape="rectangles")
    with pytest.raises(ValueError, match=message):
        jaxrisk.score_dataset(model, EGO, rows)


@pytest.mark.parametrize("count", [3, 5])
def test_chunks_of_a_frame_keep_the_guard_on_map_coordinates(table_model, count):
    frame = pytest.importorskip("pandas").DataFrame(
        {"x": np.full(count, 5e6, "f4"), "y": 0.0, "yaw": 0.0, "v": 1.0}
    )
    with pytest.raises(ValueError, match="stay within 16384 m"):
        jaxrisk.score_dataset(table_model, EGO, {"mean": frame, "std": np.ones(4)}, chunk_size=3)


def test_no_rows(table_model):
    assert jaxrisk.score_dataset(table_model, EGO, {"mean": np.zeros((0, 4)), "std": np.ones(4)})[
        "risk"
    ].shape == (0,)


def assert_two_devices_agreed(path):
    found = np.load(path)
    assert found["devices"] == 2
    assert found["single"].max() > 1000
    np.testing.assert_allclose(found["spread"], found["single"], rtol=1e-4, atol=0.1)


@pytest.mark.slow
def test_two_devices_give_the_single_device_result(tmp_path):
    subprocess.run([sys.executable, WORKER, tmp_path, "devices"], check=True, timeout=200)
    assert_two_devices_agreed(tmp_path / "devices.npz")


@pytest.mark.slow
def test_two_processes_give_the_single_device_result(tmp_path):
    # Gloo listens on whatever the host name resolves to, so the processes get a network with
    # loopback alone.
    set_up = 'PATH=$PATH:/usr/sbin; ip link set lo up && hostname localhost && exec "$@"'
    isolated = ["unshare", "--map-root-user", "--net", "--uts", "sh", "-c", set_up, "sh"]
    if (
        not shutil.which("unshare")
        or subprocess.run([*isolated, "true"], capture_output=True, check=False).returncode
    ):
        pytest.skip("needs unshare and ip, to keep the processes on loopback")
    subprocess.run(
        [*isolated, sys.executable, WORKER, tmp_path, "processes"], check=True, timeout=300
    )
    for rank in (0, 1):
        assert_two_devices_agreed(tmp_path / f"{rank}.npz")
    # A second run would hang on such an entry.
    cached = {entry.name.partition("-")[0] for entry in (tmp_path / "cache").iterdir()}
    assert "jit__compiled" in cached
    assert "jit_score" not in cached

"""A stored program spares the tracing, and a stale one is never used."""

import dataclasses
import errno
import functools
import os
import shutil
import signal
import subprocess
import sys
import tempfile

import jax
import numpy as np
import pytest

import jaxrisk
import planners
from jaxrisk._base.cache import enabling, keys
from jaxrisk._base.cache.programs import IN_USE
from jaxrisk._base.compiling import _slots, wide_jit
from jaxrisk._base.internals import cache_settings
from jaxrisk._base.normal import cdf
from jaxrisk._base.padding import roomy_length
from jaxrisk._states.vehicle import circle_slots
from planners._mpc.solve import solve
from tests.conftest import ROOT
from tests.planners.road import LANE, NO_GOAL

CAR = jaxrisk.Vehicle(4.5, 1.8)
# A box passes another, at this gap.
GAP = 0.7
PROGRAM = """
import sys, jaxrisk
from jaxrisk._base.cache.enabling import saying_when_it_compiles
jaxrisk.enable_cache(sys.argv[1])
{}
with saying_when_it_compiles("traced"):
    print(jaxrisk.clearance([[0, 0, 0]], [4.5, 1.8], [[0, 2.5, 0]], [4.5, 1.8], swept=False)[0])
"""


@pytest.fixture
def folder(tmp_path):
    with cache_settings(jax_compilation_cache_dir=None):
        yield tmp_path / "jaxrisk"
        enabling._for_good.close()


def gap_and_tracing(folder, swept=False):
    """As in a new process, but for JAX's memory of what it has traced."""
    jaxrisk.enable_cache(folder.parent)
    _slots().cache_clear()
    loaded = []
    load = IN_USE.store.load
    IN_USE.store.load = lambda *arguments: loaded.append(load(*arguments)) or loaded[-1]
    poses = [[0, 0, 0], [10, 0, 0]]
    gaps = jaxrisk.clearance(poses, [4.5, 1.8], [[5, 2.5, 0]], [4.5, 1.8], swept=swept)
    return gaps[1], not any(loaded)


def started(folder, before="", cwd=ROOT):
    command = [sys.executable, "-c", PROGRAM.format(before), folder]
    return subprocess.Popen(
        command, cwd=cwd, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def finished(process):
    printed, notices = process.communicate()
    assert process.returncode == 0, notices
    return pytest.approx(float(printed), abs=1e-5), "traced" in notices


def test_a_static_argument_and_the_precision_each_have_their_own_entry(folder):
    def results():
        found = [gap_and_tracing(folder), gap_and_tracing(folder, swept=True)]
        with jax.enable_x64():
            return [*found, gap_and_tracing(folder)]

    for is_first in (True, False):
        gaps, traced = zip(*results(), strict=True)
        assert traced == (is_first,) * 3
        np.testing.assert_allclose(gaps, [np.hypot(0.5, GAP), GAP, np.hypot(0.5, GAP)], rtol=1e-5)
        assert [gap.dtype for gap in gaps] == [np.float32, np.float32, np.float64]


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(jax, "__version__", "0.99.0"),
        lambda patch: patch.setattr(keys, "_versions", lambda: ("another jaxlib",)),
        lambda patch: patch.setattr(keys, "machine_fingerprint", lambda: "another processor"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    ],
    ids=["jax", "another library", "processor", "flags"],
)
def test_other_surroundings_do_not_use_an_entry(folder, change, monkeypatch):
    assert [gap_and_tracing(folder)[1] for _ in range(2)] == [True, False]
    change(monkeypatch)
    assert gap_and_tracing(folder)[1]


def test_a_setting_of_jaxs_is_part_of_the_key(folder):
    gap_and_tracing(folder)
    with jax.default_matmul_precision("bfloat16"):
        assert gap_and_tracing(folder)[1]


@pytest.mark.parametrize("damage", ["empty", "cut", "one bit", "another's", "writable by all"])
def test_a_damaged_entry_is_made_anew(folder, damage):
    gap_and_tracing(folder, swept=True)
    (other,) = folder.glob("*.program")
    true, _ = gap_and_tracing(folder)
    (entry,) = set(folder.glob("*.program")) - {other}
    whole = entry.read_bytes()
    middle = len(whole) // 2
    flipped = whole[:middle] + bytes([whole[middle] ^ 4]) + whole[middle + 1 :]
    damaged = {"empty": b"", "cut": whole[:-3], "one bit": flipped, "another's": other.read_bytes()}
    entry.write_bytes(damaged.get(damage, whole))
    entry.chmod(0o600 if damage in damaged else 0o666)
    assert [gap_and_tracing(folder) for _ in range(2)] == [(true, True), (true, False)]


def test_a_folder_that_cannot_be_written_says_so_and_costs_no_result(folder, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    monkeypatch.setattr(tempfile, "mkstemp", refuse)
    with pytest.warns(RuntimeWarning, match="cannot be kept in the cache .* Read-only"):
        gap, _ = gap_and_tracing(folder, swept=True)
    assert gap == pytest.approx(GAP)


def test_a_jax_without_its_private_memo_costs_only_the_stored_programs(folder, monkeypatch):
    jaxrisk.enable_cache(folder.parent)
    _slots.cache_clear()
    monkeypatch.delattr("jax._src.util.cache")
    with pytest.warns(RuntimeWarning, match="only JAX's own cache is in use"):
        gap = jaxrisk.clearance([[0, 0, 0]], [4.5, 1.8], [[0, 2.5, 0]], [4.5, 1.8], swept=False)
    assert gap[0] == pytest.approx(GAP)


def test_two_processes_at_once_leave_an_entry_that_a_third_uses(tmp_path):
    both = [started(tmp_path), started(tmp_path)]
    assert [finished(process)[0] for process in both] == [GAP, GAP]
    assert len(list(tmp_path.rglob("*.program"))) == 1
    assert finished(started(tmp_path)) == (GAP, False)


def test_a_writer_that_is_killed_leaves_no_entry(tmp_path):
    killed = started(tmp_path, "import os; os.replace = lambda *_: os.kill(os.getpid(), 9)")
    killed.communicate()
    assert killed.returncode == -signal.SIGKILL
    assert [file.suffix for file in tmp_path.rglob("*.*") if file.is_file()] == [".unfinished"]
    assert [finished(started(tmp_path)) for _ in range(2)] == [(GAP, True), (GAP, False)]


def test_a_program_that_jaxs_own_cache_has_is_stored_whole(tmp_path):
    """XLA leaves out the machine code when it serialises a program that it has loaded."""
    without_store = """
from jaxrisk._base.cache.programs import IN_USE
store, IN_USE.store = IN_USE.store, None
jaxrisk.clearance([[0, 0, 0]], [1, 1], [[0, 2.5, 0]], [1, 1], swept=False)
"""
    finished(started(tmp_path, without_store))
    assert not list(tmp_path.rglob("*.program"))
    assert finished(started(tmp_path, without_store + "IN_USE.store = store"))[0] == GAP
    assert finished(started(tmp_path)) == (GAP, False)


def test_a_stored_program_may_be_the_first_to_call_lapack(tmp_path):
    with_qr = """
import planners
problem = planners.Planner(steps=3).problem([0, 0, 0, 5, 0], planners.Path([[0, 0], [9, 0]]), 5)
problem._scaling.basis.block_until_ready()
"""
    assert [finished(started(tmp_path, with_qr))[0] for _ in range(2)] == [GAP, GAP]
    assert len(list(tmp_path.rglob("*.program"))) == 2


@pytest.mark.slow
def test_changed_source_is_traced_anew_even_if_it_changes_after_the_import(tmp_path):
    shutil.copytree(ROOT / "jaxrisk", tmp_path / "copy" / "jaxrisk")
    file = tmp_path / "copy/jaxrisk/_trajectories/scenes/boxes.py"
    edit = (
        f"import pathlib; file = pathlib.Path({str(file)!r}); "
        "file.write_text(file.read_text().replace('half_width=width / 2', 'half_width=width / 4'))"
    )
    run = functools.partial(started, tmp_path, cwd=tmp_path / "copy")
    assert [finished(run()), finished(run())] == [(GAP, True), (GAP, False)]
    printed, notices = run(edit).communicate()
    assert float(printed) == pytest.approx(GAP)
    assert "has changed since it was imported" in notices
    assert [finished(run()), finished(run())] == [(GAP + 0.9, True), (GAP + 0.9, False)]


def test_a_users_function_is_traced_each_time(folder):
    from jaxrisk._model import _compiled

    jaxrisk.enable_cache(folder.parent)

    def scaled_by(factor):
        @functools.wraps(cdf)
        def quantity(_, value, __):
            return factor * value

        return _compiled(quantity, None, np.float32(1), None)

    assert [scaled_by(2), scaled_by(3)] == [2, 3]
    assert not list(folder.glob("*.program"))


@dataclasses.dataclass
class OwnSeverity(jaxrisk.Severity):
    def __call__(self, impact):
        return impact.ego_speed


class OwnEnergy(jaxrisk.ImpactEnergy):
    pass


class OwnBicycle(planners.KinematicBicycle):
    pass


def key_for(value):
    leaves, tree = jax.tree.flatten(value)
    return keys.key_of(solve._packages, tree, list(map(jax.typeof, leaves)))


def problem_with(costs=NO_GOAL, **settings):
    planner = planners.Planner(budget=planners.Budget(1e-3), **settings)
    return planner.problem([0, 0, 0, 5, 0], LANE, 5, costs=costs)


@pytest.mark.parametrize(
    "make",
    [
        OwnSeverity,
        OwnEnergy,
        lambda: jaxrisk.CustomSeverity(lambda *_: 1.0),
        lambda: jaxrisk.CustomSeverity(functools.partial(roomy_length, lambda: 1)),
        lambda: jaxrisk.build_model(CAR, CAR, integrator=jaxrisk.Polar(3, 3, heading_cdf=max)),
        lambda: problem_with(costs=[lambda rollout: 0.0]),
        lambda: problem_with(dynamics=OwnBicycle()),
    ],
)
def test_nothing_of_a_users_has_a_key(make):
    with pytest.raises(keys.NoKeyError):
        key_for(make())


def test_all_that_is_ours_has_a_key_of_its_own():
    def values():
        slices = {"integrator": jaxrisk.Slices()}
        return [
            jaxrisk.build_model(CAR, CAR, **slices),
            jaxrisk.build_model(CAR, CAR, integrator=jaxrisk.Slices(2)),
            jaxrisk.build_model(CAR, CAR, integrator=jaxrisk.Polar(3, 3)),
            jaxrisk.build_model(CAR, CAR, integrator=jaxrisk.Tables(2, 1)),
            jaxrisk.build_model(CAR, jaxrisk.Vehicle(4.5, 1.8, circles=2), **slices),
            jaxrisk.build_model(CAR, CAR, shape="rectangles"),
            jaxrisk.build_model(CAR, CAR, severity=jaxrisk.ImpactEnergy(), **slices),
            jaxrisk.InjuryProbability("cyclist"),
            jaxrisk.CustomSeverity(circle_slots),
            jaxrisk.CustomSeverity(circle_slots, speed_nodes=9),
            problem_with(),
            problem_with(costs=[]),
            problem_with(dt=0.2),
            problem_with(dynamics=planners.KinematicBicycle(max_speed=30.0)),
        ]

    found = list(map(key_for, values()))
    assert len(set(found)) == len(found)
    assert list(map(key_for, values())) == found


def test_closures_differ_by_what_they_hold():
    from jaxrisk._trajectories.contact.first_contact import _scorer

    assert key_for(_scorer(1)) != key_for(_scorer(2))


def test_it_says_once_that_it_compiles(capsys):
    tripled = wide_jit(lambda value: 3 * value)
    tripled(1.0)
    with enabling.saying_when_it_compiles("compiling"):
        tripled(2.0)
        assert not capsys.readouterr().err
        tripled(np.ones(2))
        tripled(np.ones(3))
    assert capsys.readouterr().err == "compiling\n"

"""The caches' folders and settings. `test_stored_programs.py` has what makes an entry stale."""

import os
import warnings

import jax
import numpy as np
import pytest

import jaxrisk
from jaxrisk.__main__ import main as score
from jaxrisk._base.cache import enabling, folders
from jaxrisk._base.cache.programs import IN_USE
from jaxrisk._base.internals import cache_settings
from jaxrisk.commandline import compilation_cache
from planners.__main__ import main as drive


@pytest.fixture(params=["the user's cache", "a folder that JAX was given"])
def within(request, tmp_path, monkeypatch):
    """Where our own folder is made."""
    within = tmp_path / "within"
    is_given = request.param != "the user's cache"
    monkeypatch.setattr(folders, "users_cache", lambda: tmp_path / "unused" if is_given else within)
    with (
        cache_settings(jax_compilation_cache_dir=str(within) if is_given else None),
        warnings.catch_warnings(action="error", category=UserWarning),
    ):
        yield within
        enabling._for_good.close()


def is_a_hit():
    events = []

    def listen(event, **_):
        events.append(event)

    def doubled(x):
        return 2 * x

    jax.monitoring.register_event_listener(listen)
    try:
        assert float(jax.jit(doubled)(np.float32(21))) == 42
    finally:
        jax.monitoring.unregister_event_listener(listen)
    return "/jax/compilation_cache/cache_hits" in events


def compile_anew(enabled=True):
    """Whether the cache had the program."""
    with compilation_cache(enabled):
        return is_a_hit()


def entries(within):
    return list(within.rglob("*-cache"))


def test_a_second_run_reads_what_the_first_wrote_and_settings_are_put_back(within, capsys):
    before = dict(jax.config.values)
    assert [compile_anew(), compile_anew(), compile_anew(enabled=False)] == [False, True, False]
    assert len(entries(within)) == 1
    assert jax.config.values == before
    assert IN_USE.store is None
    assert not capsys.readouterr().err


def test_enable_cache_holds_from_then_on_and_can_be_moved(within, tmp_path):
    jaxrisk.enable_cache()
    assert [is_a_hit(), is_a_hit()] == [False, True]
    jaxrisk.enable_cache(tmp_path / "another")
    assert [is_a_hit(), is_a_hit()] == [False, True]
    assert len(entries(within)) == len(entries(tmp_path / "another" / "jaxrisk")) == 1
    assert not compile_anew(enabled=False)
    assert is_a_hit()
    assert compile_anew()


@pytest.mark.parametrize("folder", [3, "", "gs://bucket"])
def test_what_is_no_local_folder_is_refused(folder):
    with pytest.raises(ValueError, match="folder must be the path of a local folder"):
        jaxrisk.enable_cache(folder)


@pytest.mark.parametrize("kept", [0, 100])
def test_a_damaged_entry_is_written_anew_and_its_namesakes_stay(within, kept):
    compile_anew()
    (entry,) = entries(within)
    namesake = entry.with_name("jit_doubled-another-cache")
    namesake.write_bytes(entry.read_bytes())
    entry.write_bytes(entry.read_bytes()[:kept])
    assert [compile_anew(), compile_anew()] == [False, True]
    assert namesake.exists()


def test_an_entry_that_cannot_be_read_or_replaced_is_no_error(within):
    compile_anew()
    (entry,) = entries(within)
    entry.unlink()
    entry.mkdir()
    assert not compile_anew()


def test_a_folder_that_cannot_be_made_says_so(within, capsys):
    within.write_text("in the way")
    assert [compile_anew(), compile_anew()] == [False, False]
    assert within.read_text() == "in the way"
    assert (
        f"notice: no cache is in use: [Errno 17] File exists: '{within}'" in capsys.readouterr().err
    )
    with pytest.warns(RuntimeWarning, match="no cache is in use.*File exists") as shown:
        jaxrisk.enable_cache()
    assert shown[0].filename == __file__


def test_our_folder_is_not_used_if_others_can_write_to_it(within, capsys):
    (within / "jaxrisk").mkdir(parents=True)
    (within / "jaxrisk").chmod(0o777)
    compile_anew()
    assert not entries(within)
    assert "may write to it" in capsys.readouterr().err


@pytest.mark.parametrize("is_own_group", [True, False])
def test_a_folder_that_was_made_under_a_umask_of_002_serves(within, is_own_group, monkeypatch):
    monkeypatch.setattr(folders, "_is_users_own_group", lambda _: is_own_group)
    within.mkdir()
    within.chmod(0o775)
    assert [compile_anew(), compile_anew()] == [False, True]
    (entry,) = entries(within)
    assert is_own_group or entry.parent.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize("has_filelock", [True, False])
def test_a_limit_on_the_size_leaves_it_working(within, has_filelock, monkeypatch):
    if has_filelock:
        pytest.importorskip("filelock")
    else:
        monkeypatch.setattr(enabling, "_has_filelock", lambda: False)
        monkeypatch.setattr("jax._src.lru_cache.filelock", None)
    with cache_settings(jax_compilation_cache_max_size=10**6):
        assert [compile_anew(), compile_anew()] == [False, True]


@pytest.mark.parametrize(
    "setting", [{"jax_compilation_cache_max_size": 0}, {"jax_enable_compilation_cache": False}]
)
def test_a_cache_that_jax_has_off_says_so(within, setting, capsys):
    with cache_settings(**setting):
        assert not compile_anew()
    assert "JAX's settings have turned its own off" in capsys.readouterr().err
    assert not entries(within)


def test_the_oldest_entries_go_and_only_ours(within):
    (ours := within / "jaxrisk").mkdir(mode=0o700, parents=True)
    names = [
        "new-cache",
        "old.program",
        "older-cache",
        "oldest.program",
        "lost.unfinished",
        "notes",
    ]
    for folder in (ours, within):
        for age, name in enumerate(names):
            (folder / name).write_bytes(bytes(10))
            os.utime(folder / name, (1e9 - age, 1e9 - age))
    (ours / "being written.unfinished").touch()
    with cache_settings(jax_compilation_cache_max_size=25), compilation_cache():
        left = {entry.name for entry in ours.iterdir()}
    assert left == {"new-cache", "old.program", "notes", "being written.unfinished"}
    assert {entry.name for entry in within.iterdir()} >= set(names)


@pytest.mark.parametrize("command", [score, drive], ids=["score", "drive"])
def test_both_commands_use_it_unless_told_not_to(command, within):
    arguments = [str(within.with_name("missing.xml")), "--out", str(within.with_name("out"))]
    command([*arguments, "--no-cache"])
    assert not within.exists()
    command(arguments)
    assert (within / "jaxrisk").is_dir()

import os
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxrisk.__main__ import main as score
from jaxrisk._base import cache
from jaxrisk.commandline import compilation_cache
from planners.__main__ import main as drive


@pytest.fixture(params=["our own folder", "a folder that JAX was given"])
def folder(request, tmp_path, monkeypatch):
    given = None if request.param == "our own folder" else str(tmp_path / "given")
    monkeypatch.setattr(cache, "_users_cache", lambda: tmp_path)
    with (
        cache.cache_settings(jax_compilation_cache_dir=given),
        warnings.catch_warnings(action="error"),
    ):
        yield Path(given or tmp_path / "jaxrisk")


def compile_anew(enabled=True):
    """Whether the cache had the program."""
    events = []

    def listen(event, **_):
        events.append(event)

    def doubled(x):
        return 2 * x

    jax.monitoring.register_event_listener(listen)
    try:
        with compilation_cache(enabled):
            assert float(jax.jit(doubled)(np.float32(21))) == 42
    finally:
        jax.monitoring.unregister_event_listener(listen)
    return "/jax/compilation_cache/cache_hits" in events


def test_a_second_run_reads_what_the_first_wrote_and_settings_are_put_back(folder):
    before = jax.config.jax_compilation_cache_dir
    assert [compile_anew(), compile_anew(), compile_anew(enabled=False)] == [False, True, False]
    assert len(list(folder.iterdir())) == 1
    assert (jax.config.jax_compilation_cache_dir, jax.config.jax_enable_compilation_cache) == (
        before,
        True,
    )


@pytest.mark.parametrize("kept", [0, 100])
def test_a_damaged_entry_is_written_anew(folder, kept):
    compile_anew()
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:kept])
    assert [compile_anew(), compile_anew()] == [False, True]


def test_an_entry_that_cannot_be_read_or_replaced_is_no_error(folder):
    compile_anew()
    (entry,) = folder.iterdir()
    entry.unlink()
    entry.mkdir()
    assert not compile_anew()


def test_a_folder_that_cannot_be_made_is_no_error(folder):
    folder.write_text("in the way")
    assert [compile_anew(), compile_anew()] == [False, False]
    assert folder.read_text() == "in the way"


def test_a_folder_that_others_can_write_to_is_not_used(folder):
    folder.mkdir()
    folder.chmod(0o777)
    compile_anew()
    assert not any(folder.iterdir())


def test_the_oldest_entries_go(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 25)
    folder.mkdir(mode=0o700)
    for age, name in enumerate(["new-cache", "old-cache", "oldest-cache", "notes"]):
        (folder / name).write_bytes(bytes(10))
        os.utime(folder / name, (1e9 - age, 1e9 - age))
    with compilation_cache():
        assert sorted(entry.name for entry in folder.iterdir()) == [
            "new-cache",
            "notes",
            "old-cache",
        ]


@pytest.mark.parametrize("command", [score, drive], ids=["score", "drive"])
def test_both_commands_use_it_unless_told_not_to(command, folder):
    arguments = [str(folder.with_name("missing.xml")), "--out", str(folder.with_name("out"))]
    command([*arguments, "--no-cache"])
    assert not folder.exists()
    command(arguments)
    assert folder.is_dir()

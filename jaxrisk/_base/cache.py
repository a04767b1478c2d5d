"""JAX's persistent compilation cache: set up for a command's run, and kept from where it hangs."""

import contextlib
import functools
import glob
import math
import os
import stat
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from jaxrisk._base.internals import CACHE_ENTRY_ENDING, cache_settings, catching_cache_failures

_MOST_BYTES = 2**29
_WRITABLE_BY_OTHERS = stat.S_IWGRP | stat.S_IWOTH
# JAX's value for a cache whose size has no limit.
_NO_LIMIT = -1


def _users_cache() -> Path:
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    named = Path(os.environ.get(variable, ""))
    if named.is_absolute():
        return named
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _drop_oldest(folder: Path) -> None:
    newest_first = sorted(folder.glob(f"*{CACHE_ENTRY_ENDING}"), key=os.path.getmtime, reverse=True)
    total_bytes = 0
    for entry in newest_first:
        total_bytes += entry.stat().st_size
        if total_bytes > _MOST_BYTES:
            entry.unlink()


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":
        return True
    return status.st_uid == os.getuid() and not status.st_mode & _WRITABLE_BY_OTHERS


def _safe_folder(given: str | None) -> Path | None:
    """The cache's folder, or None if there can be none.

    Its entries are machine code, so nobody else may be able to write there.
    """
    try:
        folder = Path(given) if given else _users_cache() / "jaxrisk"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    if not _is_private(status):
        return None
    # A limit that JAX has been given is kept by JAX.
    if jax.config.values["jax_compilation_cache_max_size"] == _NO_LIMIT:
        with contextlib.suppress(OSError):
            _drop_oldest(folder)
    return folder


def unwritten_across_processes() -> contextlib.AbstractContextManager[None]:
    """Keep a program that spans processes out of the cache.

    Only the first process writes an entry, and only it finds that again. On JAX 0.12, a program
    that one process has loaded and another has compiled hangs in its first exchange.
    """
    if jax.process_count() == 1:
        return contextlib.nullcontext()
    return cache_settings(jax_persistent_cache_min_compile_time_secs=math.inf)


def _remove_entries(folder: Path | None, program: str) -> None:
    """JAX never overwrites an entry, so one that it cannot read is removed, to be written anew."""
    if folder is None:
        return
    with contextlib.suppress(OSError):
        for entry in folder.glob(f"{glob.escape(program)}-*{CACHE_ENTRY_ENDING}"):
            entry.unlink()


@contextlib.contextmanager
def compilation_cache(enabled: bool = True) -> Iterator[None]:
    """Keep what JAX compiles in the user's cache folder, so that a later run need not compile it.

    A folder that JAX has been given already is used instead, with the same care: it is passed over
    if others can write to it, and its oldest entries go once it passes 512 MiB. One that is
    unwritable or damaged is no error. An address such as `gs://` is left to JAX. JAX's settings are
    put back afterwards.

    Args:
        enabled: With False, no cache is read or written.
    """
    given = jax.config.values["jax_compilation_cache_dir"]
    is_turned_off = not jax.config.values["jax_enable_compilation_cache"] or given == ""
    is_address = "://" in (given or "")

    folder = None
    settings: dict[str, Any] = {}
    if not enabled:
        settings = {"jax_enable_compilation_cache": False}
    elif not is_turned_off and not is_address:
        folder = _safe_folder(given)
        settings = {
            "jax_compilation_cache_dir": None if folder is None else str(folder),
            "jax_persistent_cache_min_compile_time_secs": 0,
        }
    remove_entries = functools.partial(_remove_entries, folder)
    with cache_settings(**settings), catching_cache_failures(remove_entries):
        yield

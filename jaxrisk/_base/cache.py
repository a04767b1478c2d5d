"""JAX's persistent compilation cache, set up for one run of a command, and kept from where it hangs."""

import contextlib
import glob
import math
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

_MOST_BYTES = 2**29
# JAX warns in these words, and then compiles. It names an entry's file after the program.
_FAILURE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


def _users_cache() -> Path:
    named = Path(
        os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    )
    return (
        named
        if named.is_absolute()
        else Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    )


def _drop_oldest(folder: Path) -> None:
    room = _MOST_BYTES
    for entry in sorted(folder.glob("*-cache"), key=os.path.getmtime, reverse=True):
        if (room := room - entry.stat().st_size) < 0:
            entry.unlink()


def _safe_folder(given: str | None) -> Path | None:
    """None if there can be none. Its entries are machine code, so nobody else may be able to write there."""
    try:
        folder = Path(given) if given else _users_cache() / "jaxrisk"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.stat()
    except (OSError, RuntimeError):
        return None
    if sys.platform != "win32" and (found.st_uid != os.getuid() or found.st_mode & 0o022):
        return None
    # A limit that JAX has been given is kept by JAX.
    if jax.config.values["jax_compilation_cache_max_size"] == -1:
        with contextlib.suppress(OSError):
            _drop_oldest(folder)
    return folder


@contextlib.contextmanager
def _settings(**values: Any) -> Iterator[None]:
    def apply(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        reset_cache()

    before = {name: jax.config.values[name] for name in values}
    apply(values)
    try:
        yield
    finally:
        apply(before)


def unwritten_across_processes() -> contextlib.AbstractContextManager[None]:
    """Keeps a program that spans processes out of the cache.

    Only the first process writes an entry, and only it finds that again. On JAX 0.12, a program that one process has
    loaded and another has compiled hangs in its first exchange.
    """
    if jax.process_count() == 1:
        return contextlib.nullcontext()
    return _settings(jax_persistent_cache_min_compile_time_secs=math.inf)


@contextlib.contextmanager
def _mending(folder: Path | None) -> Iterator[None]:
    """JAX never overwrites an entry, so one that it cannot read is removed, to be written anew."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def mend(message: Warning | str, *details: Any, **named: Any) -> None:
            if not (failure := _FAILURE.match(str(message))):
                show(message, *details, **named)
            elif folder and failure[1] == "reading":
                with contextlib.suppress(OSError):
                    for entry in folder.glob(f"{glob.escape(failure[2])}-*-cache"):
                        entry.unlink()

        warnings.filterwarnings("always", _FAILURE.pattern)
        warnings.showwarning = mend
        yield


@contextlib.contextmanager
def compilation_cache(enabled: bool = True) -> Iterator[None]:
    """Keep what JAX compiles in the user's cache folder, so that a later run need not compile it again.

    A folder that JAX has been given already is used instead, with the same care: it is passed over if others can write
    to it, and its oldest entries go once it passes 512 MiB. One that is unwritable or damaged is no error. An address
    such as `gs://` is left to JAX. JAX's settings are put back afterwards.

    Args:
        enabled: With False, no cache is read or written.
    """
    folder, settings, given = None, dict[str, Any](), jax.config.values["jax_compilation_cache_dir"]
    if not enabled:
        settings = {"jax_enable_compilation_cache": False}
    elif (
        jax.config.values["jax_enable_compilation_cache"]
        and given != ""
        and "://" not in (given or "")
    ):
        folder = _safe_folder(given)
        settings = {
            "jax_compilation_cache_dir": folder and str(folder),
            "jax_persistent_cache_min_compile_time_secs": 0,
        }
    with _settings(**settings), _mending(folder):
        yield

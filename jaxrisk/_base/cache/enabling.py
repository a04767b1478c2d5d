"""Turning the caches on: for good, or for a command's run."""

import contextlib
import functools
import glob
import importlib.util
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import jax

from jaxrisk._base.cache import folders
from jaxrisk._base.cache.programs import IN_USE, Store
from jaxrisk._base.internals import (
    CACHE_ENTRY_ENDING,
    cache_settings,
    catching_cache_failures,
    is_sound_entry,
)

_MOST_BYTES = 2**29
# JAX's value for a cache whose size has no limit.
_NO_LIMIT = -1
# What `enable_cache` has set up, until it is called again.
_for_good = contextlib.ExitStack()


def _mend_entries(folder: Path, program: str) -> None:
    """JAX never overwrites an entry, so one that is damaged is removed, to be written anew."""
    for entry in folder.glob(f"{glob.escape(program)}-*{CACHE_ENTRY_ENDING}"):
        with contextlib.suppress(OSError):
            if not is_sound_entry(entry.read_bytes()):
                entry.unlink()


def _has_filelock() -> bool:
    """Without that package, JAX's cache fails if it has a limit."""
    return importlib.util.find_spec("filelock") is not None


def _can_stay_with_jax(given: str) -> bool:
    """Whether JAX's own entries may go where the user has told it."""
    if "://" in given:
        return True
    has_limit = jax.config.values["jax_compilation_cache_max_size"] != _NO_LIMIT
    if has_limit and not _has_filelock():
        return False
    return os.access(given, os.W_OK) and folders.is_private(os.stat(given))


def _own_folder(within: Path | None, given: str | None) -> Path:
    """Made and checked. It is a folder of ours even in the user's, so all in it is ours to trim."""
    if within is None:
        within = Path(given) if given and "://" not in given else folders.users_cache()
    folder = within.absolute() / "jaxrisk"
    within.mkdir(mode=0o700, parents=True, exist_ok=True)
    folders.make_private(folder)
    return folder


@contextlib.contextmanager
def _using(store: Store | None) -> Iterator[None]:
    before = IN_USE.store
    IN_USE.store = store
    try:
        yield
    finally:
        IN_USE.store = before


@contextlib.contextmanager
def _turned_off() -> Iterator[None]:
    with cache_settings(jax_enable_compilation_cache=False), _using(None):
        yield


def _turn_on(
    stack: contextlib.ExitStack, within: Path | None, notify: Callable[[str], None]
) -> None:
    """Until the stack is closed."""
    given = jax.config.values["jax_compilation_cache_dir"]
    limit = jax.config.values["jax_compilation_cache_max_size"]
    if not jax.config.values["jax_enable_compilation_cache"] or given == "" or limit == 0:
        stack.enter_context(_turned_off())
        notify("no cache is in use, since JAX's settings have turned its own off")
        return
    most_bytes = _MOST_BYTES if limit == _NO_LIMIT else limit
    try:
        folder = _own_folder(within, given)
        folders.trim(folder, most_bytes)
        stays_with_jax = within is None and bool(given) and _can_stay_with_jax(given)
    except (OSError, RuntimeError) as error:
        # JAX would otherwise go on with a folder that it was given, and warn at each program.
        stack.enter_context(_turned_off())
        notify(f"no cache is in use: {error}")
        return

    store = Store(folder, most_bytes, notify)
    if not os.access(folder, os.W_OK):
        store.say_once(f"programs cannot be kept in the cache {folder}: it is read-only")
    settings: dict[str, object] = {"jax_persistent_cache_min_compile_time_secs": 0}
    if not stays_with_jax:
        settings["jax_compilation_cache_dir"] = str(folder)
        settings["jax_compilation_cache_max_size"] = _NO_LIMIT
    mend = functools.partial(_mend_entries, Path(given) if stays_with_jax else folder)
    stack.enter_context(cache_settings(**settings))
    stack.enter_context(catching_cache_failures(mend))
    stack.enter_context(_using(store))


def enable_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled programs on disk, so that later runs need neither trace nor compile them.

    Call it once, at the top of a program or a notebook. It turns on JAX's own cache too, which
    serves your own `jit` and any call with a function or class of yours; those are still traced.
    An entry is never used after a change of jaxrisk, JAX, its settings or the processor. One that
    is damaged is made anew. If no cache can be used, a `RuntimeWarning` says why.

    Args:
        folder: Where to make the cache's own folder, `jaxrisk`. By default that is in
            `JAX_COMPILATION_CACHE_DIR`, or else in your user's cache, such as `~/.cache`. Its
            oldest entries go once it passes 512 MiB, or `JAX_COMPILATION_CACHE_MAX_SIZE` bytes.
    """
    if not isinstance(folder, str | os.PathLike | None) or folder == "" or "://" in str(folder):
        raise ValueError(f"folder must be the path of a local folder, or None, not {folder!r}")

    def warn(notice: str) -> None:
        warnings.warn(f"jaxrisk: {notice}", RuntimeWarning, stacklevel=4)

    _for_good.close()
    _turn_on(_for_good, None if folder is None else Path(folder).expanduser(), warn)


@contextlib.contextmanager
def compilation_cache(enabled: bool = True) -> Iterator[None]:
    """`jaxrisk.enable_cache()` for a while, with its notices on standard error.

    JAX's settings are put back afterwards.

    Args:
        enabled: With False, no cache is read or written.
    """
    with contextlib.ExitStack() as stack:
        if not enabled:
            stack.enter_context(_turned_off())
        elif IN_USE.store is None:
            _turn_on(stack, None, lambda notice: print("notice:", notice, file=sys.stderr))
        yield


@contextlib.contextmanager
def saying_when_it_compiles(message: str) -> Iterator[None]:
    """On standard error, before the first large program that the cache does not have."""

    def say() -> None:
        IN_USE.on_tracing = None
        print(message, file=sys.stderr, flush=True)

    IN_USE.on_tracing = say
    try:
        yield
    finally:
        IN_USE.on_tracing = None


def unwritten_across_processes() -> contextlib.AbstractContextManager[None]:
    """Keep a program that spans processes out of the cache.

    Only the first process writes an entry, and only it finds that again. On JAX 0.12, a program
    that one process has loaded and another has compiled hangs in its first exchange.
    """
    if jax.process_count() == 1:
        return contextlib.nullcontext()
    return cache_settings(jax_persistent_cache_min_compile_time_secs=math.inf)

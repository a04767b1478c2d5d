"""Where the cache lies. Its entries are machine code, so nobody else may be able to write there."""

import contextlib
import os
import stat
import sys
import time
from pathlib import Path

from jaxrisk._base.internals import CACHE_ENTRY_ENDING

PROGRAM_ENDING = ".program"
UNFINISHED_ENDING = ".unfinished"
# In seconds. An unfinished file of this age has lost its writer.
_ABANDONED = 3600


def users_cache() -> Path:
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    named = Path(os.environ.get(variable, ""))
    if named.is_absolute():
        return named
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _is_users_own_group(group_id: int) -> bool:
    """Systems whose umask is 002 give each user a group with no one else in it."""
    import grp
    import pwd

    try:
        user = pwd.getpwuid(os.getuid())
        group = grp.getgrgid(group_id)
    except KeyError:
        return False
    has_no_others = set(group.gr_mem) <= {user.pw_name}
    return group_id == user.pw_gid and group.gr_name == user.pw_name and has_no_others


def is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":
        return True
    if status.st_uid != os.getuid() or status.st_mode & stat.S_IWOTH:
        return False
    return not status.st_mode & stat.S_IWGRP or _is_users_own_group(status.st_gid)


def make_private(folder: Path) -> None:
    """Make it if need be, and raise an OSError unless it is the user's alone."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not is_private(folder.stat()):
        raise PermissionError(
            f"others own {folder} or may write to it, and it would hold machine code; "
            "remove it, or choose another"
        )


def trim(folder: Path, most_bytes: int) -> None:
    """In our own folder, drop the entries that are longest unused, and what writers have left."""
    entries = []
    abandoned_before = time.time() - _ABANDONED
    for file in folder.iterdir():
        # Another process may be trimming too.
        with contextlib.suppress(OSError):
            status = file.stat()
            if file.name.endswith((PROGRAM_ENDING, CACHE_ENTRY_ENDING)):
                entries.append((status.st_mtime, status.st_size, file))
            elif file.name.endswith(UNFINISHED_ENDING) and status.st_mtime < abandoned_before:
                file.unlink()

    total_bytes = 0
    for _, size, file in sorted(entries, reverse=True):
        total_bytes += size
        if total_bytes > most_bytes:
            with contextlib.suppress(OSError):
                file.unlink()

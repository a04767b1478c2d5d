"""What the two commands share.

That is errors in one line, results that are written whole or not at all, and a cache.
"""

import contextlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from jaxrisk._base.cache.enabling import compilation_cache

__all__ = ["compilation_cache", "exit_status", "result_folder"]


def exit_status(command: Callable[[], int]) -> int:
    """Run a command, and give its exit status.

    Bad input, a missing extra or a failed write becomes one line on stderr and status 2.
    """
    try:
        return command()
    except (ValueError, OSError, ModuleNotFoundError) as error:
        print("error:", _in_one_line(error), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("\ninterrupted; nothing was written", file=sys.stderr)
        return 130


def _in_one_line(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        cause = f"{error.filename}: {error.strerror}"
    else:
        cause = str(error)
    return "".join(letter if letter.isprintable() else " " for letter in cause)


@contextlib.contextmanager
def result_folder(out: Path, names: tuple[str, ...], source: Path | None) -> Iterator[Path]:
    """Give a folder to write in. If all goes well, its files replace those of `names` in `out`.

    One of `names` that is not written is removed, as it would belong to an earlier run. `source`
    is never touched.
    """
    if out.exists() and not out.is_dir():
        raise ValueError(f"--out must be a folder, but {out} is a file")
    for name in names:
        target = out / name
        if target.is_dir():
            raise ValueError(f"{target} is a folder, so the result cannot be written there")
        if source is not None and target.exists() and target.samefile(source):
            raise ValueError(f"the result {target} would overwrite the input: choose another --out")
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".unfinished-", dir=out) as staging:
        yield Path(staging)
        for name in names:
            written = Path(staging, name)
            if written.exists():
                os.replace(written, out / name)
            else:
                (out / name).unlink(missing_ok=True)

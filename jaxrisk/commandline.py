"""What the two commands share: errors in one line, results that are written whole or not at all, and a cache."""

import contextlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from jaxrisk._base.cache import compilation_cache

__all__ = ["compilation_cache", "exit_status", "result_folder"]


def exit_status(command: Callable[[], int]) -> int:
    """Run a command. Bad input, a missing extra or a failed write becomes one line on stderr and status 2."""
    try:
        return command()
    except (ValueError, OSError, ModuleNotFoundError) as error:
        cause = (
            f"{error.filename}: {error.strerror}"
            if isinstance(error, OSError) and error.filename
            else str(error)
        )
        print(
            "error:",
            "".join(letter if letter.isprintable() else " " for letter in cause),
            file=sys.stderr,
        )
        return 2
    except KeyboardInterrupt:
        print("\ninterrupted; nothing was written", file=sys.stderr)
        return 130


@contextlib.contextmanager
def result_folder(out: Path, names: tuple[str, ...], source: Path | None) -> Iterator[Path]:
    """Give a folder to write in. If all goes well, its files replace those of `names` in `out`.

    One of `names` that is not written is removed, as it would belong to an earlier run. `source` is never touched.
    """
    if out.exists() and not out.is_dir():
        raise ValueError(f"--out must be a folder, but {out} is a file")
    for target in (out / name for name in names):
        if target.is_dir():
            raise ValueError(f"{target} is a folder, so the result cannot be written there")
        if source is not None and target.exists() and target.samefile(source):
            raise ValueError(f"the result {target} would overwrite the input: choose another --out")
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".unfinished-", dir=out) as staging:
        yield Path(staging)
        for name in names:
            if (written := Path(staging, name)).exists():
                os.replace(written, out / name)
            else:
                (out / name).unlink(missing_ok=True)

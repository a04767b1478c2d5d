"""Opening a file, whatever its compression and encoding."""

import codecs
import gzip
import io
import re
from pathlib import Path
from typing import IO, cast

LARGEST_FILE = 4 * 2**30
MOST_ROWS = 30_000_000
_HEAD = 2**16
# UTF-32 comes first, since its mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def check_rows(count: int) -> None:
    if count > MOST_ROWS:
        raise ValueError(f"it has more than the limit of {MOST_ROWS:,} rows; split it by time")


def open_bytes(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], gzip.open(path)) if zipped else path.open("rb")


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if len(head) > 3 and (head[0] == 0) != (head[1] == 0) and (head[2] == 0) != (head[3] == 0):
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    if declared := re.match(rb"""\s*<\?xml[^>]*encoding=["']((?:iso|windows|cp|latin)[\w-]+)""", head, re.IGNORECASE):
        return declared[1].decode()
    return "utf-8"


def open_text(path: Path) -> IO[str]:
    """Bytes of an unknown code page become escapes such as \\xe9, so that distinct ids stay distinct."""
    with open_bytes(path) as file:
        encoding = _encoding(file.read(200))
    try:
        codecs.lookup(encoding)
    except LookupError:
        raise ValueError(f"it is not well-formed XML (unknown encoding: {encoding})") from None
    return io.TextIOWrapper(open_bytes(path), encoding, errors="backslashreplace")


def head_of(path: Path) -> str:
    with open_text(path) as file:
        return file.read(_HEAD)

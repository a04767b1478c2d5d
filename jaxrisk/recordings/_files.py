"""Opening a file, whatever its compression and encoding."""

import codecs
import gzip
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

LARGEST_FILE = 4 * 2**30
MOST_ROWS = 30_000_000
# A row is held whole in memory while it is split.
LONGEST_LINE = 2**20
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


def check_size(path: Path) -> None:
    """A gzip file counts by what it unpacks to, which only unpacking tells."""
    size, lines = path.stat().st_size, 0
    with open_bytes(path) as file:
        if isinstance(file, gzip.GzipFile):
            size = 0
            while size <= LARGEST_FILE and (chunk := file.read(2**22)):
                size, lines = size + len(chunk), lines + chunk.count(b"\n")
                # XML spends up to three lines on a row.
                check_rows(lines // 3)
    if size > LARGEST_FILE:
        raise ValueError(
            f"it is larger than the limit of {LARGEST_FILE >> 30} GiB{', unpacked' * (size != path.stat().st_size)}"
        )


def refuse_protobuf(path: Path, head: bytes) -> None:
    """CommonRoad's binary format opens with a message that holds the map's country, or in older files the version."""
    opening = re.match(rb"\n.{1,16}\n(\x03[A-Z]{3}|\x0520\d\d[a-z])\x12", head, re.DOTALL)
    if opening or path.name.lower().endswith((".pb", ".pb.gz")):
        raise ValueError(
            "it is a CommonRoad protobuf file, which is not read; write it as XML with commonroad-io"
        )


def lines_of(file: IO[str]) -> Iterator[str]:
    while line := file.readline(LONGEST_LINE):
        if len(line) == LONGEST_LINE:
            raise ValueError(f"it has a line of more than the limit of {LONGEST_LINE:,} characters")
        yield line


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if len(head) > 3 and (head[0] == 0) != (head[1] == 0) and (head[2] == 0) != (head[3] == 0):
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    if declared := re.match(
        rb"""\s*<\?xml[^>]*encoding=["']((?:iso|windows|cp|latin)[\w-]+)""", head, re.IGNORECASE
    ):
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

"""Splitting a text table into cells, as people and spreadsheets save it."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxrisk.recordings._files import head_of, lines_of, open_text
from jaxrisk.recordings._tracks import key_of

_SEPARATORS = (",", ";", "\t", "|", " ")
# The header is sought in so many lines that are not blank.
_TITLE_LINES = 30
_ROWS_AT_A_TIME = 5000
_ZIP_MARK = "PK\x03"
_DOS_END_OF_FILE = "\x1a"
_NUMBER = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?")
_DECIMAL_COMMA = re.compile(r"[^,]*,[^,.]+")
_DECIMAL_POINT = re.compile(r"[^.]*\.[^,.]+")
# As in 1,234 and 1,234,567.8.
GROUPED_BY_COMMAS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")


class _Header(NamedTuple):
    line: int  # counted from 1; the rows begin after it
    separator: str
    names: list[str]


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return line.split()
    try:
        return next(csv.reader([line], delimiter=separator), [])
    except csv.Error:
        return []


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1].strip():
        cells = cells[:-1]
    return [cell.strip() for cell in cells]


def _find_header(
    lines: list[str], wanted: Sequence[Sequence[str]], headerless: dict[int, Sequence[str]]
) -> _Header:
    filled = [(number, line) for number, line in enumerate(lines, 1) if line.strip()]
    candidates = [
        _Header(number, separator, _trimmed(_cells(line, separator)))
        for number, line in filled[:_TITLE_LINES]
        for separator in _SEPARATORS
    ]
    wanted_keys = [set(map(key_of, names)) for names in wanted]

    def matches(header: _Header) -> int:
        present = set(map(key_of, header.names))
        return max(len(keys & present) for keys in wanted_keys)

    best = max(candidates, key=matches, default=_Header(0, ",", []))
    if matches(best) >= 2:
        return best
    for number, separator, cells in candidates:
        if len(cells) in headerless and all(map(_NUMBER.fullmatch, cells)):
            return _Header(number - 1, separator, list(headerless[len(cells)]))
    # Or else the widest line. Spaces do not count, since they split any title.
    separated = [header for header in candidates if header.separator != " "]
    return max(separated, key=lambda header: len(header.names), default=best)


def _decimal_mark(lines: list[str], separator: str) -> str | None:
    """The mark that most numbers in these lines have, or None if they do not show one."""
    cells = [cell.strip() for line in lines for cell in _cells(line, separator)]
    numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
    # "1,234" alone could be either, so it is evidence of neither.
    with_comma = [
        number
        for number in numbers
        if _DECIMAL_COMMA.fullmatch(number) and not GROUPED_BY_COMMAS.fullmatch(number)
    ]
    with_point = [number for number in numbers if _DECIMAL_POINT.fullmatch(number)]
    if len(with_comma) > len(with_point):
        return ","
    return "." if with_point else None


class Delimited:
    """The header is the first line that has the most of one of the `wanted` sets of names.

    Without one, `headerless` gives the names for a table of numbers by its width.
    """

    def __init__(
        self, path: Path, wanted: Sequence[Sequence[str]], headerless: dict[int, Sequence[str]]
    ) -> None:
        lines = head_of(path).split("\n")
        if "\0" in lines[0] or lines[0].startswith(_ZIP_MARK):
            raise ValueError(
                "it is not text or Parquet; unpack an archive, and save a workbook as CSV"
            )
        self.path = path
        self.skipped, self.separator, self.names = _find_header(lines, wanted, headerless)
        # The head may end in the middle of its last line.
        self.decimal = _decimal_mark(lines[self.skipped : -1], self.separator)

    def _rows(self, file: Iterable[str]) -> Iterator[tuple[int, list[str]]]:
        """The line on which each row begins, and its cells."""
        lines = itertools.islice(file, self.skipped, None)
        if self.separator == " ":
            yield from enumerate(map(str.split, lines), self.skipped + 1)
            return
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        first_line = self.skipped + 1
        try:
            for cells in reader:
                last_line = self.skipped + reader.line_num
                if last_line > first_line + 1 and any(map(self._holds_a_row, cells)):
                    raise csv.Error("a quote is not closed")
                yield first_line, cells
                first_line = last_line + 1
        except csv.Error as error:
            raise ValueError(
                f"line {first_line} cannot be split into cells ({error}); check its quotes"
            ) from None

    def _holds_a_row(self, cell: str) -> bool:
        return cell.count(self.separator) >= len(self.names) - 1

    def chunks(self) -> Iterator[tuple[list[int], list[list[str]]]]:
        """Line numbers and rows, but for blank lines and repeats of the header.

        Table libraries pad a short row, or lose count of the lines, so they do not split.
        """
        width = len(self.names)
        lines = []
        rows = []
        with open_text(self.path) as file:
            for line, cells in self._rows(lines_of(file)):
                # Most rows pass this quick test, and need no trimming.
                if len(cells) != width or not cells[0].strip() or cells[0] == self.names[0]:
                    filled = _trimmed(cells)
                    if filled in ([], [_DOS_END_OF_FILE], self.names):
                        continue
                    if len(cells) < width or len(filled) > width:
                        raise ValueError(
                            f"line {line} has {len(cells)} cells, but the table has {width} columns"
                        )
                lines.append(line)
                rows.append(cells)
                if len(rows) == _ROWS_AT_A_TIME:
                    yield lines, rows
                    lines = []
                    rows = []
        if rows:
            yield lines, rows

"""Splitting a text table into cells, as people and spreadsheets save it."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from jaxrisk.recordings._files import head_of, lines_of, open_text
from jaxrisk.recordings._tracks import key_of

_SEPARATORS = (",", ";", "\t", "|", " ")
_TITLE_LINES = 30
_CHUNK = 5000
_NUMBER = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?")
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")


def _cells(line: str, separator: str) -> list[str]:
    try:
        return (
            line.split() if separator == " " else next(csv.reader([line], delimiter=separator), [])
        )
    except csv.Error:
        return []


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1].strip():
        cells = cells[:-1]
    return [cell.strip() for cell in cells]


class Delimited:
    """The header is the first line that has the most of one of the `wanted` sets of names.

    Without one, `headerless` gives the names for a table of numbers by its width.
    """

    def __init__(
        self, path: Path, wanted: Sequence[Sequence[str]], headerless: dict[int, Sequence[str]]
    ) -> None:
        self.path, lines = path, head_of(path).split("\n")
        if "\0" in lines[0] or lines[0].startswith("PK\x03"):
            raise ValueError(
                "it is not text or Parquet; unpack an archive, and save a workbook as CSV"
            )
        keys = [set(map(key_of, names)) for names in wanted]
        filled = itertools.islice(
            (each for each in enumerate(lines, 1) if each[1].strip()), _TITLE_LINES
        )
        options = [
            (number, mark, _trimmed(_cells(line, mark)))
            for number, line in filled
            for mark in _SEPARATORS
        ]

        def matches(option: tuple[int, str, list[str]]) -> int:
            return max(len(each & set(map(key_of, option[2]))) for each in keys)

        best = max(options, key=matches, default=(0, ",", []))
        if matches(best) < 2:
            for number, mark, cells in options:
                if len(cells) in headerless and all(map(_NUMBER.fullmatch, cells)):
                    best = number - 1, mark, list(headerless[len(cells)])
                    break
            else:
                best = max(
                    (each for each in options if each[1] != " "),
                    key=lambda each: len(each[2]),
                    default=best,
                )
        self.skipped, self.separator, self.names = best
        sample = [
            cell.strip()
            for line in lines[self.skipped : -1]
            for cell in _cells(line, self.separator)
        ]
        numbers = list(filter(_NUMBER.fullmatch, sample))
        # "1,234" alone could be either, so it is evidence of neither.
        commas = sum(
            bool(re.fullmatch(r"[^,]*,[^,.]+", cell)) and not GROUPED.fullmatch(cell)
            for cell in numbers
        )
        points = sum(bool(re.fullmatch(r"[^.]*\.[^,.]+", cell)) for cell in numbers)
        self.decimal = "," if commas > points else "." if points else None

    def _rows(self, file: Iterable[str]) -> Iterator[tuple[int, list[str]]]:
        lines = itertools.islice(file, self.skipped, None)
        if self.separator == " ":
            yield from enumerate(map(str.split, lines), self.skipped + 1)
            return
        reader, line = (
            csv.reader(lines, delimiter=self.separator, skipinitialspace=True),
            self.skipped + 1,
        )
        try:
            for cells in reader:
                if self.skipped + reader.line_num > line + 1 and any(
                    cell.count(self.separator) >= len(self.names) - 1 for cell in cells
                ):
                    raise csv.Error("a quote is not closed")
                yield line, cells
                line = self.skipped + reader.line_num + 1
        except csv.Error as error:
            raise ValueError(
                f"line {line} cannot be split into cells ({error}); check its quotes"
            ) from None

    def chunks(self) -> Iterator[tuple[list[int], list[list[str]]]]:
        """Line numbers and rows. Table libraries pad a short row, or lose count of the lines, so they do not split."""
        width, lines, rows = len(self.names), [], []
        with open_text(self.path) as file:
            for line, cells in self._rows(lines_of(file)):
                if len(cells) != width or not cells[0].strip() or cells[0] == self.names[0]:
                    filled = _trimmed(cells)
                    if not filled or filled == ["\x1a"] or filled == self.names:
                        continue
                    if len(cells) < width or len(filled) > width:
                        raise ValueError(
                            f"line {line} has {len(cells)} cells, but the table has {width} columns"
                        )
                lines.append(line)
                rows.append(cells)
                if len(rows) == _CHUNK:
                    yield lines, rows
                    lines, rows = [], []
        if rows:
            yield lines, rows

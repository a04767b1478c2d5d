"""Tables and printed lines, in which a user's text stays text."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from jaxrisk._scoring.pairs import Measure

SHOWN = 5
# What a spreadsheet would take for a formula, a number, a date or a truth value.
_NOT_TEXT = re.compile(r"\s*([=+\-@\t\r].*|[\d.,][\d\s.,/:%e+-]*|true|false)\s*", re.IGNORECASE | re.DOTALL)


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return f"'{value}" if _NOT_TEXT.fullmatch(value) else value
    return value


def rounded(value: float) -> float:
    return float(f"{value:.6g}")


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Text that a spreadsheet would read as something else gets an apostrophe before it."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(
            [format(cell, ".12g") if isinstance(cell, float) else _cell(cell) for cell in row] for row in rows
        )


def printable(text: object) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in str(text))


def described(measure: Measure) -> str:
    return f"shape {measure.shape}, severity {measure.severity}"

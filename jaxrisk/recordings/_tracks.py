"""What each format's reader hands on: columns of rows, in any order."""

import dataclasses
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


def key_of(name: object) -> str:
    """A column's name without the letter case, spaces and underscores that vary between copies."""
    return re.sub(r"""[\s_\-"'#\ufeff\u200b]""", "", str(name)).casefold()


def look_alike(layout: str, difference: str) -> str:
    return f"it has {layout}'s columns, but {difference}; read it with columns=..., or --columns"


class Labels(NamedTuple):
    """A column of text. Each distinct value is held once, and a blank is ""."""

    codes: np.ndarray
    names: list[str]

    def renamed(self, rename: Callable[[str], str]) -> "Labels":
        merged: dict[str, int] = {}
        codes = np.array(
            [merged.setdefault(rename(name), len(merged)) for name in self.names], np.int32
        )
        return Labels(codes[self.codes], list(merged))


@dataclasses.dataclass
class Tracks:
    """Rows in SI units and a right-handed frame.

    Attributes:
        lines: Where each row is in the file.
        values: `x`, `y`, and `time` or `frame`. Any of `heading`, `vx`, `vy`, `speed`, `z`, `length`, `width`,
            `mass`, `road`, the heading of one that never moves, and `category`, which is 0 for a fragment; these are
            NaN where unknown.
        frame_time: The seconds per `frame`.
        scenes: Rows of different scenes never meet.
        place: What `lines` counts.
        at_front: Whether x and y are the middle of the front, not the centre.
        ids_recur: Whether one id may stand for several road users.
        is_mapped: Whether the units rest on the caller's word, not on a format.
    """

    lines: np.ndarray
    ids: Labels
    values: dict[str, np.ndarray]
    kinds: Labels | None = None
    frame_time: float | None = None
    scenes: Labels | None = None
    place: str = "line"
    at_front: bool = False
    ids_recur: bool = True
    is_mapped: bool = False
    notices: list[str] = dataclasses.field(default_factory=list)

    def at(self, row: int | np.integer) -> str:
        return f"{self.place} {self.lines[row]}"

    def keep(self, rows: np.ndarray) -> None:
        """In place and a column at a time, which halves the peak memory."""
        self.lines = self.lines[rows]
        for name in self.values:
            self.values[name] = self.values[name][rows]
        for name in ("ids", "kinds", "scenes"):
            if (labels := getattr(self, name)) is not None:
                setattr(self, name, Labels(labels.codes[rows], labels.names))

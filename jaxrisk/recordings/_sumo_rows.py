"""The rows of SUMO's floating car data, from XML or from a table."""

import array
import math
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxrisk.recordings._files import check_rows
from jaxrisk.recordings._tracks import Labels
from jaxrisk.recordings._xml import number, stream

if TYPE_CHECKING:
    from jaxrisk.recordings._table import Table

_FIELDS = ("x", "y", "z", "angle", "speed")
# With --output.column-header tag, the default; and with plain or auto, where pos tells it from other tables.
HEADERS = (
    ("timestep_time", "vehicle_id", "vehicle_x", "vehicle_y"),
    ("timestep_time", "person_id", "person_x", "person_y"),
    ("time", "id", "x", "y", "angle", "type", "speed", "pos"),
)


class FcdRows(NamedTuple):
    lines: np.ndarray
    ids: Labels
    types: Labels
    is_person: np.ndarray  # as far as the file says
    values: dict[str, np.ndarray]  # the time and `_FIELDS`


def _seconds(text: str, line: int) -> float:
    """With --human-readable-time it is [days:]hours:minutes:seconds."""
    units = zip(text.split(":")[::-1], (1, 60, 3600, 86400), strict=False)
    return sum(number({"time": part}, "time", line) * unit for part, unit in units)


class _Collector:
    def __init__(self) -> None:
        self.numbers = {name: array.array("d") for name in ("time", *_FIELDS)}
        self.lines, self.is_person = array.array("q"), array.array("b")
        self.id_codes, self.type_codes = array.array("i"), array.array("i")
        self.ids: dict[str, int] = {}
        self.types: dict[str, int] = {}
        self.time = math.nan

    def start(self, tag: str, attributes: dict[str, str], depth: int, line: int) -> None:
        if tag == "timestep":
            check_rows(len(self.lines))
            self.time = _seconds(attributes.get("time", ""), line)
        # A rider may be written inside its vehicle, or name it.
        elif depth == 2 and tag in ("vehicle", "person") and not attributes.get("vehicle"):
            place = number(attributes, "x", line), number(attributes, "y", line)
            if not attributes.get("id") or math.isnan(self.time):
                raise ValueError(f"line {line}: a {tag} needs an id, and a timestep round it")
            rest = [number(attributes, name, line, math.nan) for name in _FIELDS[2:]]
            for column, value in zip(
                self.numbers.values(), (self.time, *place, *rest), strict=True
            ):
                column.append(value)
            self.lines.append(line)
            self.is_person.append(tag == "person")
            self.id_codes.append(self.ids.setdefault(attributes["id"], len(self.ids)))
            self.type_codes.append(
                self.types.setdefault(attributes.get("type", ""), len(self.types))
            )


def from_xml(path: Path) -> FcdRows:
    rows = _Collector()
    stream(path, rows.start)
    if not rows.lines:
        raise ValueError("it has no vehicles or persons")
    ids, types = (
        Labels(np.asarray(rows.id_codes), list(rows.ids)),
        Labels(np.asarray(rows.type_codes), list(rows.types)),
    )
    values = {name: np.asarray(column) for name, column in rows.numbers.items()}
    return FcdRows(np.asarray(rows.lines), ids, types, np.asarray(rows.is_person, bool), values)


def _of_one_tag(table: "Table", prefix: str) -> FcdRows:
    texts = {"id": "id", "kind": "type", "lane": "lane", "edge": "edge", "carrier": "vehicle"}
    named = {
        ours: prefix + name for ours, name in (texts | {name: name for name in _FIELDS}).items()
    }
    columns = {ours: name for ours, name in named.items() if table.has(name)}
    lines, loaded = table.load(
        columns | {"stamp": "timestep_time" if prefix else "time"}, only_with="id"
    )

    def is_filled(name: str) -> np.ndarray:
        labels = loaded.get(name, Labels(np.zeros(len(lines), int), [""]))
        return np.array(labels.names, bool)[labels.codes]

    # All columns take their prefix from the first row. A person has an edge and no lane, as a mesoscopic vehicle has.
    is_person = (
        is_filled("edge") & ~is_filled("lane")
        if is_filled("lane").any()
        else np.full(len(lines), prefix == "person_")
    )
    kept, (codes, stamps) = ~is_filled("carrier"), loaded["stamp"]
    used, first = np.unique(codes, return_index=True)
    times = np.zeros(len(stamps))
    times[used] = [
        _seconds(stamps[code].replace(",", "."), lines[row])
        for code, row in zip(used, first, strict=True)
    ]
    values = {"time": times[codes]} | {
        name: loaded.get(name, np.full(len(lines), np.nan)) for name in _FIELDS
    }
    ids, types = loaded["id"], loaded.get("kind", Labels(np.zeros(len(lines), int), [""]))
    ids, types = (each._replace(codes=each.codes[kept]) for each in (ids, types))
    return FcdRows(
        lines[kept],
        ids,
        types,
        is_person[kept],
        {name: each[kept] for name, each in values.items()},
    )


def _joined(first: Labels, second: Labels) -> Labels:
    return Labels(
        np.r_[first.codes, second.codes + len(first.names)], first.names + second.names
    ).renamed(str)


def from_table(table: "Table") -> FcdRows:
    """SUMO's xml2csv gives vehicles and persons columns of their own."""
    prefixes = [header[1].removesuffix("id") for header in HEADERS if table.has(*header)]
    first, *others = (_of_one_tag(table, prefix) for prefix in prefixes[:2])
    for other in others:
        first = FcdRows(
            np.r_[first.lines, other.lines],
            _joined(first.ids, other.ids),
            _joined(first.types, other.types),
            np.r_[first.is_person, other.is_person],
            {name: np.r_[each, other.values[name]] for name, each in first.values.items()},
        )
    if not len(first.lines):
        raise ValueError("it has no vehicles or persons")
    return first

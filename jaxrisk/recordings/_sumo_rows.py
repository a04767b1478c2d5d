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
# In seconds: a second, a minute, an hour and a day.
_TIME_UNITS = (1, 60, 3600, 86400)
# The first two with --output.column-header tag, the default. The last with plain or auto, where pos
# tells it from other tables.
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
    parts = zip(reversed(text.split(":")), _TIME_UNITS, strict=False)
    return sum(number({"time": part}, "time", line) * unit for part, unit in parts)


class _Collector:
    """Gathers the rows of the XML as it streams by, in compact arrays."""

    def __init__(self) -> None:
        self.numbers = {name: array.array("d") for name in ("time", *_FIELDS)}
        self.lines = array.array("q")
        self.is_person = array.array("b")
        self.id_codes = array.array("i")
        self.type_codes = array.array("i")
        self.code_of_id: dict[str, int] = {}
        self.code_of_type: dict[str, int] = {}
        self.time = math.nan

    def start(self, tag: str, attributes: dict[str, str], depth: int, line: int) -> None:
        if tag == "timestep":
            check_rows(len(self.lines))
            self.time = _seconds(attributes.get("time", ""), line)
        # A rider may be written inside its vehicle, or name it.
        elif depth == 2 and tag in ("vehicle", "person") and not attributes.get("vehicle"):
            self._add_row(tag, attributes, line)

    def _add_row(self, tag: str, attributes: dict[str, str], line: int) -> None:
        self.numbers["time"].append(self.time)
        self.numbers["x"].append(number(attributes, "x", line))
        self.numbers["y"].append(number(attributes, "y", line))
        if not attributes.get("id") or math.isnan(self.time):
            raise ValueError(f"line {line}: a {tag} needs an id, and a timestep round it")
        for name in ("z", "angle", "speed"):
            self.numbers[name].append(number(attributes, name, line, math.nan))
        self.lines.append(line)
        self.is_person.append(tag == "person")
        self.id_codes.append(self.code_of_id.setdefault(attributes["id"], len(self.code_of_id)))
        type_name = attributes.get("type", "")
        self.type_codes.append(self.code_of_type.setdefault(type_name, len(self.code_of_type)))


def from_xml(path: Path) -> FcdRows:
    rows = _Collector()
    stream(path, rows.start)
    if not rows.lines:
        raise ValueError("it has no vehicles or persons")
    return FcdRows(
        lines=np.asarray(rows.lines),
        ids=Labels(np.asarray(rows.id_codes), list(rows.code_of_id)),
        types=Labels(np.asarray(rows.type_codes), list(rows.code_of_type)),
        is_person=np.asarray(rows.is_person, bool),
        values={name: np.asarray(column) for name, column in rows.numbers.items()},
    )


def _times(stamps: Labels, lines: np.ndarray) -> np.ndarray:
    """Each row's time in seconds. Each distinct stamp is parsed once."""
    used, first_rows = np.unique(stamps.codes, return_index=True)
    seconds = np.zeros(len(stamps.names))
    for code, row in zip(used, first_rows, strict=True):
        seconds[code] = _seconds(stamps.names[code].replace(",", "."), lines[row])
    return seconds[stamps.codes]


def _of_one_tag(table: "Table", prefix: str) -> FcdRows:
    """The rows in the columns that begin with `prefix`: "vehicle_", "person_" or nothing."""
    texts = {"id": "id", "kind": "type", "lane": "lane", "edge": "edge", "carrier": "vehicle"}
    attributes = texts | {name: name for name in _FIELDS}
    columns = table.present({ours: prefix + name for ours, name in attributes.items()})
    columns["stamp"] = "timestep_time" if prefix else "time"
    lines, loaded = table.load(columns, only_with="id")
    blank = Labels.blank(len(lines))

    def is_filled(name: str) -> np.ndarray:
        labels = loaded.get(name, blank)
        return np.array(labels.names, bool)[labels.codes]

    # All columns take their prefix from the first row. A person has an edge and no lane, as a
    # mesoscopic vehicle has.
    if is_filled("lane").any():
        is_person = is_filled("edge") & ~is_filled("lane")
    else:
        is_person = np.full(len(lines), prefix == "person_")

    values = {"time": _times(loaded["stamp"], lines)}
    for name in _FIELDS:
        values[name] = loaded.get(name, np.full(len(lines), np.nan))
    # A rider names its vehicle.
    kept = ~is_filled("carrier")
    return FcdRows(
        lines=lines[kept],
        ids=loaded["id"].taken(kept),
        types=loaded.get("kind", blank).taken(kept),
        is_person=is_person[kept],
        values={name: column[kept] for name, column in values.items()},
    )


def _joined_labels(first: Labels, second: Labels) -> Labels:
    codes = np.r_[first.codes, second.codes + len(first.names)]
    # Renaming merges the names that both have.
    return Labels(codes, first.names + second.names).renamed(str)


def _joined(first: FcdRows, second: FcdRows) -> FcdRows:
    return FcdRows(
        lines=np.r_[first.lines, second.lines],
        ids=_joined_labels(first.ids, second.ids),
        types=_joined_labels(first.types, second.types),
        is_person=np.r_[first.is_person, second.is_person],
        values={name: np.r_[first.values[name], second.values[name]] for name in first.values},
    )


def from_table(table: "Table") -> FcdRows:
    """SUMO's xml2csv gives vehicles and persons columns of their own."""
    prefixes = [header[1].removesuffix("id") for header in HEADERS if table.has(*header)]
    rows = _of_one_tag(table, prefixes[0])
    if len(prefixes) > 1:
        rows = _joined(rows, _of_one_tag(table, prefixes[1]))
    if not len(rows.lines):
        raise ValueError("it has no vehicles or persons")
    return rows

"""SUMO's floating car data, which gives the middle of each front, and angles clockwise from north."""

import array
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from xml.parsers import expat

import numpy as np

from jaxrisk.recordings._files import check_rows, open_text
from jaxrisk.recordings._tracks import Labels, Tracks


class _Type(NamedTuple):
    kind: str
    length: float
    width: float
    mass: float = math.nan


# SUMO's default sizes by vClass. Every other class has a passenger car's.
_CLASSES = {
    "passenger": _Type("car", 5.0, 1.8),
    "pedestrian": _Type("pedestrian", 0.215, 0.478),
    "wheelchair": _Type("pedestrian", 1.2, 0.72),
    "bicycle": _Type("bicycle", 1.6, 0.65),
    "scooter": _Type("bicycle", 1.2, 0.5),
    "moped": _Type("motorcycle", 2.1, 0.78),
    "motorcycle": _Type("motorcycle", 2.2, 0.9),
    "delivery": _Type("van", 6.5, 2.16),
    "emergency": _Type("van", 6.5, 2.16),
    "truck": _Type("truck", 7.1, 2.4),
    "trailer": _Type("truck", 16.5, 2.55),
    "bus": _Type("bus", 12.0, 2.5),
    "coach": _Type("bus", 14.0, 2.6),
    "tram": _Type("train", 22.0, 2.4),
    "rail_urban": _Type("train", 109.5, 3.0),
    "subway": _Type("train", 109.5, 3.0),
    "rail": _Type("train", 135.0, 2.84),
    "rail_electric": _Type("train", 200.0, 2.95),
    "rail_fast": _Type("train", 200.0, 2.95),
    "ship": _Type("ship", 17.0, 4.0),
    "container": _Type("container", 6.096, 2.438),
    "aircraft": _Type("aircraft", 72.7, 79.8),
    "drone": _Type("drone", 0.5, 0.5),
}
_BUILT_IN = {
    "DEFAULT_VEHTYPE": "passenger",
    "DEFAULT_TAXITYPE": "passenger",
    "DEFAULT_PEDTYPE": "pedestrian",
    "DEFAULT_BIKETYPE": "bicycle",
    "DEFAULT_RAILTYPE": "rail",
}
_FIELDS = ("x", "y", "angle", "speed")


def _stream(path: Path, start: Callable[[str, dict[str, str], int, int], None]) -> None:
    """Calls `start` with each element's tag, attributes, depth and line."""
    parser, depth, blank_lines = expat.ParserCreate(), 0, 0

    def enter(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        start(tag, attributes, depth, parser.CurrentLineNumber + blank_lines)
        depth += 1

    def leave(_: str) -> None:
        nonlocal depth
        depth -= 1

    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    try:
        with open_text(path) as file:
            first = file.read(2**16)
            text = first.lstrip()
            blank_lines = first[: len(first) - len(text)].count("\n")
            while text:
                parser.Parse(text)
                text = file.read(2**20)
            parser.Parse("", True)
    except expat.ExpatError as error:
        raise ValueError(f"it is not well-formed XML ({error})") from None


def _number(attributes: dict[str, str], name: str, line: int, default: float | None = None) -> float:
    if name not in attributes:
        if default is None:
            raise ValueError(f"line {line}: the attribute {name} is missing")
        return default
    try:
        if math.isfinite(value := float(attributes[name])):
            return value
    except ValueError:
        pass
    raise ValueError(f"line {line}: {name} is {attributes[name][:40]!r}, not a finite number")


def _time(attributes: dict[str, str], line: int) -> float:
    """With --human-readable-time it is [days:]hours:minutes:seconds."""
    parts = attributes.get("time", "").split(":")[::-1]
    units = zip(parts, (1, 60, 3600, 86400), strict=False)
    return sum(_number({"time": part}, "time", line) * unit for part, unit in units)


def _type_files(path: Path, head: str) -> list[Path]:
    """SUMO copies its options into a comment. Their paths may be stale, so each is also sought beside the output."""
    found = []
    for listed in re.findall(r'<(?:route|additional)-files value="([^"]*)"', head):
        for name in listed.replace("\\", "/").split(","):
            options = path.parent / name.strip(), path.parent / Path(name.strip()).name
            found += [each for each in options if each.is_file()][:1]
    return found or sorted(each for end in ("rou", "add") for each in path.parent.glob(f"*.{end}.xml*"))


def _types(files: list[Path], used: set[str]) -> dict[str, _Type]:
    types: dict[str, _Type] = {}

    def start(tag: str, attributes: dict[str, str], _: int, line: int) -> None:
        if tag != "vType" or (name := attributes.get("id", "")) not in used:
            return
        usual = _CLASSES.get(attributes.get("vClass", _BUILT_IN.get(name, "")), _CLASSES["passenger"])
        sizes = (_number(attributes, field, line, getattr(usual, field)) for field in _Type._fields[1:])
        new = _Type(usual.kind, *sizes)
        if types.setdefault(name, new)[:3] != new[:3]:
            raise ValueError(f"line {line}: vType {name} is also defined with another size; keep one, or give routes=")

    for file in files:
        try:
            _stream(file, start)
        except ValueError as error:
            raise ValueError(f"its route file {file.name}: {error}") from None
    return types


class _Collector:
    def __init__(self) -> None:
        self.numbers = {name: array.array("d") for name in ("time", *_FIELDS)}
        self.lines, self.id_codes, self.type_codes = array.array("q"), array.array("i"), array.array("i")
        self.ids: dict[tuple[str, str], int] = {}
        self.types: dict[tuple[str, str], int] = {}
        self.time = math.nan
        self.vehicles_at: set[tuple[float, float]] = set()

    def start(self, tag: str, attributes: dict[str, str], depth: int, line: int) -> None:
        if tag == "timestep":
            check_rows(len(self.lines))
            self.time = _time(attributes, line)
            self.vehicles_at.clear()
        elif depth == 2 and tag in ("vehicle", "person"):
            x, y = _number(attributes, "x", line), _number(attributes, "y", line)
            if tag == "vehicle":
                self.vehicles_at.add((x, y))
            elif attributes.get("vehicle") or (x, y) in self.vehicles_at:
                return  # A rider is written inside its vehicle, or after it at the very same point.
            if not attributes.get("id") or math.isnan(self.time):
                raise ValueError(f"line {line}: a {tag} needs an id, and a timestep round it")
            angle, speed = _number(attributes, "angle", line, math.nan), _number(attributes, "speed", line, math.nan)
            for column, value in zip(self.numbers.values(), (self.time, x, y, angle, speed), strict=True):
                column.append(value)
            self.lines.append(line)
            self.id_codes.append(self.ids.setdefault((tag, attributes["id"]), len(self.ids)))
            # A type that was changed for one vehicle is named type@vehicle.
            type_name = attributes.get("type", "").removesuffix(f"@{attributes['id']}")
            self.type_codes.append(self.types.setdefault((tag, type_name), len(self.types)))


def tracks(path: Path, head: str, routes: list[Path]) -> Tracks:
    rows = _Collector()
    _stream(path, rows.start)
    if not rows.lines:
        raise ValueError("it has no vehicles or persons")
    values = {name: np.asarray(column) for name, column in rows.numbers.items()}
    is_geo = re.search(r'<fcd-output.geo value="true"', head)
    if is_geo and np.abs(values["x"]).max() <= 180 and np.abs(values["y"]).max() <= 90:
        raise ValueError("its x and y are degrees of longitude and latitude; run SUMO without --fcd-output.geo")
    values["heading"] = np.radians(90 - values.pop("angle"))
    # As a velocity, so that a teleport is not taken for reversing.
    values["vx"], values["vy"] = (values["speed"] * part(values["heading"]) for part in (np.cos, np.sin))

    files = routes or _type_files(path, head)
    defined = _types(files, {name for _, name in rows.types})
    types, unknown = [], []
    for tag, name in rows.types:
        usual = _BUILT_IN.get(name, "pedestrian" if tag == "person" else "passenger")
        types.append(defined.get(name, _CLASSES[usual]))
        if name not in defined and name not in _BUILT_IN:
            unknown.append(name or f"{tag}s without a type")
    notices = [f"Sizes are from {', '.join(file.name for file in files)}, or else SUMO's defaults."] if defined else []
    if unknown:
        notices.append(
            f"No vType was found for {', '.join(unknown[:10])}{', ...' * (len(unknown) > 10)}, so SUMO's default sizes "
            "are assumed, which also place the centres. Put the route file beside it."
        )
    elif not defined:
        notices.append("Sizes are SUMO's defaults.")
    codes = np.asarray(rows.type_codes)
    for field in _Type._fields[1:]:
        values[field] = np.array([getattr(each, field) for each in types])[codes]
    # Persons and vehicles have separate ids.
    ids = [f"person:{name}" if tag == "person" and ("vehicle", name) in rows.ids else name for tag, name in rows.ids]
    return Tracks(
        np.asarray(rows.lines),
        Labels(np.asarray(rows.id_codes), ids),
        values,
        Labels(codes, [each.kind for each in types]),
        at_front=True,
        ids_recur=False,
        notices=notices,
    )

"""SUMO's vehicle types, from its route and additional files."""

import math
import re
from pathlib import Path
from typing import NamedTuple

from jaxrisk.recordings._xml import number, stream


class VehicleType(NamedTuple):
    kind: str
    length: float
    width: float
    mass: float = math.nan
    walking_speed: float = 1.39  # for persons; each one's own is up to twice this


# SUMO's default sizes by vClass. Every other class has a passenger car's.
_CLASSES = {
    "passenger": VehicleType("car", 5.0, 1.8),
    "pedestrian": VehicleType("pedestrian", 0.215, 0.478),
    "wheelchair": VehicleType("pedestrian", 1.2, 0.72),
    "bicycle": VehicleType("bicycle", 1.6, 0.65),
    "scooter": VehicleType("bicycle", 1.2, 0.5),
    "moped": VehicleType("motorcycle", 2.1, 0.78),
    "motorcycle": VehicleType("motorcycle", 2.2, 0.9),
    "delivery": VehicleType("van", 6.5, 2.16),
    "emergency": VehicleType("van", 6.5, 2.16),
    "truck": VehicleType("truck", 7.1, 2.4),
    "trailer": VehicleType("truck", 16.5, 2.55),
    "bus": VehicleType("bus", 12.0, 2.5),
    "coach": VehicleType("bus", 14.0, 2.6),
    "tram": VehicleType("train", 22.0, 2.4),
    "rail_urban": VehicleType("train", 109.5, 3.0),
    "subway": VehicleType("train", 109.5, 3.0),
    "rail": VehicleType("train", 135.0, 2.84),
    "rail_electric": VehicleType("train", 200.0, 2.95),
    "rail_fast": VehicleType("train", 200.0, 2.95),
    "ship": VehicleType("ship", 17.0, 4.0),
    "container": VehicleType("container", 6.096, 2.438),
    "aircraft": VehicleType("aircraft", 72.7, 79.8),
    "drone": VehicleType("drone", 0.5, 0.5),
}
_BUILT_IN = {
    "DEFAULT_VEHTYPE": "passenger",
    "DEFAULT_TAXITYPE": "passenger",
    "DEFAULT_PEDTYPE": "pedestrian",
    "DEFAULT_BIKETYPE": "bicycle",
    "DEFAULT_RAILTYPE": "rail",
}
# Older names, which SUMO still takes.
_RENAMED = {
    "public_transport": "bus",
    "public_emergency": "emergency",
    "transport": "truck",
    "lightrail": "tram",
    "cityrail": "rail_urban",
    "rail_slow": "rail",
}
BUILT_IN = {name: _CLASSES[each] for name, each in _BUILT_IN.items()}


def type_files(path: Path, head: str) -> list[Path]:
    """SUMO copies its options into a comment. Their paths may be stale, so each is also sought beside the output."""
    found = []
    for listed in re.findall(r'<(?:route|additional)-files value="([^"]*)"', head):
        for name in listed.replace("\\", "/").split(","):
            options = path.parent / name.strip(), path.parent / Path(name.strip()).name
            found += [each for each in options if each.is_file()][:1]
    return found or sorted(
        each for end in ("rou", "add") for each in path.parent.glob(f"*.{end}.xml*")
    )


def read_types(files: list[Path], used: set[str]) -> dict[str, VehicleType]:
    """Those that are `used`. A type with a `refId` begins as a copy of that one, and then a vClass sets no sizes."""
    written: dict[str, list[tuple[dict[str, str], int, Path]]] = {}
    for file in files:

        def start(
            tag: str, attributes: dict[str, str], _: int, line: int, file: Path = file
        ) -> None:
            if tag == "vType":
                written.setdefault(attributes.get("id", ""), []).append((attributes, line, file))

        try:
            stream(file, start)
        except ValueError as error:
            raise ValueError(f"its route file {file.name}: {error}") from None

    def resolved(name: str, heirs: tuple[str, ...]) -> VehicleType:
        found = []
        for attributes, line, file in written[name]:
            where, parent = (
                f"its route file {file.name}: line {line}: vType {name}",
                attributes.get("refId"),
            )
            own = _CLASSES.get(
                _RENAMED.get(given := attributes.get("vClass", ""), given), _CLASSES["passenger"]
            )
            usual = own if given else BUILT_IN.get(name, own)
            if parent in (*heirs, name) or len(heirs) > 100:
                raise ValueError(f"{where} inherits from itself")
            if parent is not None:
                if parent not in written and parent not in BUILT_IN:
                    raise ValueError(
                        f"{where} inherits from {parent}, which is not defined; give its file in routes="
                    )
                usual = resolved(parent, (*heirs, name)) if parent in written else BUILT_IN[parent]
            fields = (
                "length",
                "width",
                "mass",
                "desiredMaxSpeed" if "desiredMaxSpeed" in attributes else "maxSpeed",
            )
            try:
                sizes = [
                    number(attributes, field, line, each)
                    for field, each in zip(fields, usual[1:], strict=True)
                ]
            except ValueError as error:
                raise ValueError(f"its route file {file.name}: {error}") from None
            found.append(VehicleType(own.kind if given else usual.kind, *sizes))
            if found[0][:3] != found[-1][:3]:
                raise ValueError(
                    f"{where} is also defined with another size; keep one, or give routes="
                )
        return found[0]

    return {name: resolved(name, ()) for name in used & written.keys()}

"""SUMO's floating car data, which gives the middle of each front, and angles clockwise from north."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.recordings._sumo_rows import FcdRows, from_table, from_xml
from jaxrisk.recordings._sumo_types import BUILT_IN, VehicleType, read_types, type_files
from jaxrisk.recordings._tracks import Labels, Tracks

if TYPE_CHECKING:
    from jaxrisk.recordings._table import Table

# A person's own speed is at most this many times that of its type.
_MOST_HASTE = 2.1
# In metres. Getting in or out moves a person further than this from where its speed would take it.
_BOARDING_LEAP = 0.5


def _riders(rows: FcdRows, is_person: np.ndarray, walking_speed: np.ndarray) -> np.ndarray:
    """The rows of persons who are at a vehicle's very point, or between two leaps go faster than they can walk."""
    time, speed, place = (
        rows.values["time"],
        rows.values["speed"],
        rows.values["x"] + 1j * rows.values["y"],
    )
    order = np.lexsort((is_person, place.imag, place.real, time))
    spot = np.r_[0, np.cumsum((np.diff(place[order]) != 0) | (np.diff(time[order]) != 0))]
    rides = np.zeros(len(time), bool)
    rides[order] = is_person[order] & (np.bincount(spot, ~is_person[order]) > 0)[spot]

    order = np.flatnonzero(is_person & ~rides)
    order = order[np.lexsort((time[order], rows.ids.codes[order]))]
    leaps = (
        abs(abs(np.diff(place[order])) - speed[order][1:] * np.diff(time[order])) > _BOARDING_LEAP
    )
    stretch = np.r_[0, np.cumsum(leaps | (np.diff(rows.ids.codes[order]) != 0))][: len(order)]
    rides[order] = (np.bincount(stretch, speed[order] > _MOST_HASTE * walking_speed[order]) > 0)[
        stretch
    ]
    return rides


def _types(rows: FcdRows, files: list[Path]) -> tuple[np.ndarray, list[VehicleType], list[str]]:
    """Each row's place in a list of types; and notices."""
    pairs, codes = np.unique(2 * rows.types.codes + rows.is_person, return_inverse=True)
    # A type that was changed for one vehicle is named type@vehicle.
    ids, names = set(rows.ids.names), [rows.types.names[pair // 2] for pair in pairs]
    names = [
        name.rpartition("@")[0] if "@" in name and name.rpartition("@")[2] in ids else name
        for name in names
    ]
    defined, types, unknown = read_types(files, set(names)), [], []
    for name, is_person in zip(names, pairs % 2, strict=True):
        known = defined.get(name, BUILT_IN.get(name))
        types.append(known or BUILT_IN["DEFAULT_PEDTYPE" if is_person else "DEFAULT_VEHTYPE"])
        if not known:
            unknown.append(name or f"{'person' if is_person else 'vehicle'}s without a type")
    notices = (
        [f"Sizes are from {', '.join(file.name for file in files)}, or else SUMO's defaults."]
        if defined
        else []
    )
    if unknown := list(dict.fromkeys(unknown)):
        notices.append(
            f"No vType was found for {', '.join(unknown[:10])}{', ...' * (len(unknown) > 10)}, so SUMO's default sizes "
            "are assumed, which also place the centres. Put the route file beside it."
        )
    return codes, types, notices or ["Sizes are SUMO's defaults."]


def _tracks(rows: FcdRows, files: list[Path]) -> Tracks:
    (codes, types, notices), values = _types(rows, files), rows.values
    kinds, *columns = zip(*types, strict=True)
    is_person = rows.is_person | (np.array(kinds) == "pedestrian")[codes]
    rides = _riders(rows, is_person, np.array(columns[3])[codes]) if is_person.any() else is_person
    values["heading"] = np.radians(90 - values.pop("angle"))
    # As a velocity, so that a teleport is not taken for reversing.
    values["vx"], values["vy"] = (
        values["speed"] * part(values["heading"]) for part in (np.cos, np.sin)
    )
    values |= {
        name: np.array(column)[codes]
        for name, column in zip(("length", "width", "mass"), columns, strict=False)
    }
    # Persons and vehicles have separate ids.
    pairs, id_codes = np.unique(2 * rows.ids.codes + is_person, return_inverse=True)
    is_shared = np.isin(pairs - 1, pairs) & (pairs % 2 == 1)
    names = [
        "person:" * shared + rows.ids.names[pair // 2]
        for pair, shared in zip(pairs, is_shared.tolist(), strict=True)
    ]
    found = Tracks(
        rows.lines, Labels(id_codes, names), values, Labels(codes, list(kinds)), notices=notices
    )
    found.at_front, found.ids_recur = True, False
    if rides.any():
        notices.append(
            f"{len(np.unique(id_codes[rides]))} persons are left out while they ride in a vehicle."
        )
        found.keep(np.flatnonzero(~rides))
    return found


def xml_tracks(path: Path, head: str, routes: list[Path]) -> Tracks:
    rows = from_xml(path)
    is_geo = re.search(r'<fcd-output.geo value="true"', head)
    if is_geo and np.abs(rows.values["x"]).max() <= 180 and np.abs(rows.values["y"]).max() <= 90:
        raise ValueError(
            "its x and y are degrees of longitude and latitude; run SUMO without --fcd-output.geo"
        )
    return _tracks(rows, routes or type_files(path, head))


def table_tracks(table: "Table", routes: list[Path]) -> Tracks:
    found = _tracks(from_table(table), routes or (type_files(table.path, "") if table.path else []))
    found.place = table.place
    return found

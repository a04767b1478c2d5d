"""Any other table, by the caller's names for its columns."""

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.recordings._tracks import Tracks, key_of

if TYPE_CHECKING:
    from jaxrisk.recordings._table import Table

_TICKS_IN_A_SECOND = {"time": 1, "time_ms": 1e3, "time_us": 1e6, "time_ns": 1e9}
_CLOCKS = (*_TICKS_IN_A_SECOND, "frame")
_OPTIONAL = (
    "heading",
    "heading_deg",
    "vx",
    "vy",
    "speed",
    "z",
    "length",
    "width",
    "mass",
    "kind",
    "scene",
)
_NAMES = ("id", "x", "y", *_CLOCKS, *_OPTIONAL)

_GEOGRAPHIC = re.compile(
    r"(gps|geo|wgs84)?(lat|latitude|lon|long|lng|longitude)\W*(deg|degrees)?\W*"
)
# One word of a name in snake case or camel case.
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Za-z][a-z]*")
_AXIS_WORDS = {"x", "y", "posx", "posy", "east", "north", "easting", "northing", "utm"}
_RATE_WORDS = {"v", "a", "vel", "velocity", "speed", "acc", "accel", "acceleration", "gyro"}


def is_geographic(name: object) -> bool:
    return bool(_GEOGRAPHIC.fullmatch(key_of(name)))


def is_metric(name: object) -> bool:
    """Whether a column is named like x or y in metres: `x`, `Local_Y`, `xCenter`, `easting [m]`."""
    words = {word.lower() for word in _WORD.findall(str(name))}
    return bool(words & _AXIS_WORDS) and not words & _RATE_WORDS


def in_degrees(names: Sequence[object]) -> str:
    return (
        f"its positions ({', '.join(map(str, names))}) are degrees of latitude and longitude; "
        "project them to metres, such as UTM, and name those in columns"
    )


def check(columns: Mapping[str, str], dt: float | None) -> None:
    if not isinstance(columns, Mapping):
        raise ValueError(
            "columns must map our names to the table's, such as {'id': 'track', 'x': 'east', ...}"
        )
    names = (*columns, columns.get("x"), columns.get("y"))
    if degrees := [name for name in names if is_geographic(name)]:
        raise ValueError(in_degrees(list(dict.fromkeys(degrees))))
    if unknown := [name for name in columns if name not in _NAMES]:
        raise ValueError(
            f"columns has the unknown keys {unknown}; its keys are our names: {', '.join(_NAMES)}"
        )
    if lacking := [name for name in ("id", "x", "y") if name not in columns]:
        raise ValueError(f"columns must include {' and '.join(lacking)}")
    if sum(name in columns for name in _CLOCKS) != 1:
        raise ValueError(f"columns must include exactly one of {', '.join(_CLOCKS)}")
    if ("frame" in columns) != (dt is not None):
        raise ValueError(
            "dt, the seconds per frame, must be given with a frame column, and only with one"
        )
    if dt is not None and not (isinstance(dt, numbers.Real) and 0 < dt < math.inf):
        raise ValueError(f"dt must be a positive number, not {dt!r}")
    if ("vx" in columns) != ("vy" in columns):
        raise ValueError("columns must include both vx and vy, or neither")
    if "heading" in columns and "heading_deg" in columns:
        raise ValueError("columns must include only one of heading and heading_deg")
    if len(set(columns.values())) < len(columns):
        raise ValueError("columns names one of the table's columns twice")


def read_tracks(table: "Table", columns: Mapping[str, str], dt: float | None) -> Tracks:
    renamed = {
        "time" if ours in _TICKS_IN_A_SECOND else ours: name for ours, name in columns.items()
    }
    tracks = table.tracks(renamed, dates="time" in columns)
    # There is at most one.
    for clock in columns.keys() & _TICKS_IN_A_SECOND.keys():
        tracks.values["time"] /= _TICKS_IN_A_SECOND[clock]
        if "frame" in key_of(columns[clock]) and (tracks.values["time"] % 1 == 0).all():
            tracks.notices.append(
                f"Its {columns[clock]} is taken as seconds; if it counts frames, name it as frame."
            )
    if "heading_deg" in columns:
        tracks.values["heading"] = np.radians(tracks.values.pop("heading_deg"))
    tracks.frame_time = dt
    tracks.is_mapped = True
    return tracks

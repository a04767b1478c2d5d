"""NGSIM, which gives the middle of each vehicle's front, in feet."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.recordings._tracks import Labels, Tracks, look_alike

if TYPE_CHECKING:
    from jaxrisk.recordings._table import Table

_FOOT = 0.3048
_FRAME_MS = 100
_MOST_PERIODS = 12  # No location has more than three.
_KINDS = {"1": "motorcycle", "2": "car", "3": "truck"}
_COLUMNS = {
    "id": "Vehicle_ID",
    "frame": "Frame_ID",
    "clock": "Global_Time",
    "x": "Local_Y",
    "y": "Local_X",
}
NEEDED = tuple(_COLUMNS.values())
_FIRST = (
    *(
        "Vehicle_ID",
        "Frame_ID",
        "Total_Frames",
        "Global_Time",
        "Local_X",
        "Local_Y",
        "Global_X",
        "Global_Y",
    ),
    *("v_Length", "v_Width", "v_Class", "v_Vel", "v_Acc", "Lane_ID"),
)
_STREETS = ("O_Zone", "D_Zone", "Int_ID", "Section_ID", "Direction", "Movement")
_LAST = ("Preceding", "Following", "Space_Headway", "Time_Headway")
HEADERLESS: dict[int, Sequence[str]] = {18: _FIRST + _LAST, 24: _FIRST + _STREETS + _LAST}


def tracks(table: "Table") -> Tracks:
    found = table.tracks(
        _COLUMNS,
        length="v_Length",
        width="v_Width",
        kind="v_Class",
        speed="v_Vel",
        scene="Location",
        road="Direction",
    )
    values = found.values
    # Even a motorcycle is longer than this in feet, and a car is shorter in metres.
    if "length" in values and 0 < np.median(values["length"]) < 5.9:
        raise ValueError(look_alike("NGSIM", "its lengths are in metres, not feet"))
    for name in values.keys() & {"x", "y", "length", "width", "speed"}:
        values[name] *= -_FOOT if name == "y" else _FOOT
    # On the streets, 1 to 4 stand for east, north, west and south. North is along Local_Y, as the freeways are.
    direction = values.get("road", np.zeros(len(found.lines)))
    values["road"] = np.where(np.isin(direction, (1, 3, 4)), (direction - 2) * np.pi / 2, 0.0)
    if found.kinds is not None:
        found.kinds = found.kinds.renamed(lambda name: _KINDS.get(name, name))
    _split_periods(found)
    found.at_front = True
    return found


def _split_periods(found: Tracks) -> None:
    """Periods overlap on the clock and share ids, but each counts its frames from a moment of its own."""
    frames, clock = found.values.pop("frame"), found.values.pop("clock")
    origin = clock - _FRAME_MS * frames
    places = (found.scenes or Labels(np.zeros(len(frames), int), [""])).renamed(str.lower)
    codes, names = np.zeros(len(frames), np.int32), list[str]()
    for place in np.unique(places.codes):
        rows = np.flatnonzero(places.codes == place)
        rows = rows[np.argsort(origin[rows], kind="stable")]
        periods = np.split(rows, np.flatnonzero(np.diff(origin[rows]) > 10 * _FRAME_MS) + 1)
        if len(periods) > _MOST_PERIODS:
            raise ValueError(
                f"it has NGSIM's columns, but Global_Time and Frame_ID split it into {len(periods)} periods"
            )
        for number, period in enumerate(periods, 1):
            if np.ptp(origin[period]) >= _FRAME_MS:
                raise ValueError(
                    f"{found.at(period[0])}: Global_Time does not rise by {_FRAME_MS} ms a frame, so the periods "
                    "cannot be told apart; a spreadsheet may have rounded it"
                )
            codes[period], origin[period] = len(names), origin[period[0]]
            parts = [places.names[place], f"period{number}" if len(periods) > 1 else ""]
            names.append("/".join(filter(None, parts)))
    found.scenes = Labels(codes, names)
    found.values["frame"], found.values["origin"], found.frame_time = (
        frames,
        origin / 1000,
        _FRAME_MS / 1000,
    )

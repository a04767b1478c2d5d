"""NGSIM, which gives the middle of each vehicle's front, in feet."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.recordings._tracks import Labels, Tracks, look_alike

if TYPE_CHECKING:
    from jaxrisk.recordings._table import Table

_FOOT = 0.3048
# Even a motorcycle is longer than this in feet, and a car is shorter in metres.
_LEAST_MEDIAN_LENGTH = 5.9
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
# The original text files have no header. These are their columns, by how many there are.
_FIRST = (
    "Vehicle_ID",
    "Frame_ID",
    "Total_Frames",
    "Global_Time",
    "Local_X",
    "Local_Y",
    "Global_X",
    "Global_Y",
    "v_Length",
    "v_Width",
    "v_Class",
    "v_Vel",
    "v_Acc",
    "Lane_ID",
)
_STREETS = ("O_Zone", "D_Zone", "Int_ID", "Section_ID", "Direction", "Movement")
_LAST = ("Preceding", "Following", "Space_Headway", "Time_Headway")
HEADERLESS: dict[int, Sequence[str]] = {18: _FIRST + _LAST, 24: _FIRST + _STREETS + _LAST}


def read_tracks(table: "Table") -> Tracks:
    tracks = table.tracks(
        _COLUMNS,
        length="v_Length",
        width="v_Width",
        kind="v_Class",
        speed="v_Vel",
        scene="Location",
        road="Direction",
    )
    values = tracks.values
    if "length" in values and 0 < np.median(values["length"]) < _LEAST_MEDIAN_LENGTH:
        raise ValueError(look_alike("NGSIM", "its lengths are in metres, not feet"))
    for name in values.keys() & {"x", "y", "length", "width", "speed"}:
        values[name] *= _FOOT
    # Local_X points to the right.
    values["y"] *= -1

    # On the streets, 1 to 4 stand for east, north, west and south. North is along Local_Y, as the
    # freeways are.
    direction = values.get("road", np.zeros(len(tracks.lines)))
    values["road"] = np.where(np.isin(direction, (1, 3, 4)), (direction - 2) * np.pi / 2, 0.0)
    if tracks.kinds is not None:
        tracks.kinds = tracks.kinds.renamed(lambda name: _KINDS.get(name, name))
    _split_periods(tracks)
    tracks.at_front = True
    return tracks


def _split_periods(tracks: Tracks) -> None:
    """Makes a scene of each period at each location.

    Periods overlap on the clock and share ids, but each counts its frames from a moment of its own.
    """
    frames = tracks.values.pop("frame")
    origin_ms = tracks.values.pop("clock") - _FRAME_MS * frames
    locations = (tracks.scenes or Labels.blank(len(frames))).renamed(str.lower)

    scene_codes = np.zeros(len(frames), np.int32)
    scene_names: list[str] = []
    for location in np.unique(locations.codes):
        periods = _periods(np.flatnonzero(locations.codes == location), origin_ms)
        for number, rows in enumerate(periods, 1):
            if np.ptp(origin_ms[rows]) >= _FRAME_MS:
                raise ValueError(
                    f"{tracks.at(rows[0])}: Global_Time does not rise by {_FRAME_MS} ms a frame, "
                    "so the periods cannot be told apart; a spreadsheet may have rounded it"
                )
            origin_ms[rows] = origin_ms[rows[0]]
            scene_codes[rows] = len(scene_names)
            parts = [locations.names[location], f"period{number}" if len(periods) > 1 else ""]
            scene_names.append("/".join(part for part in parts if part))

    tracks.scenes = Labels(scene_codes, scene_names)
    tracks.values["frame"] = frames
    tracks.values["origin"] = origin_ms / 1000
    tracks.frame_time = _FRAME_MS / 1000


def _periods(rows: np.ndarray, origin_ms: np.ndarray) -> list[np.ndarray]:
    """One location's rows, grouped by the time of their frame 0."""
    rows = rows[np.argsort(origin_ms[rows], kind="stable")]
    cuts = np.flatnonzero(np.diff(origin_ms[rows]) > 10 * _FRAME_MS) + 1
    periods = np.split(rows, cuts)
    if len(periods) > _MOST_PERIODS:
        raise ValueError(
            "it has NGSIM's columns, "
            f"but Global_Time and Frame_ID split it into {len(periods)} periods"
        )
    return periods

"""inD, rounD, exiD and uniD."""

from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.recordings._levelx import add_meta
from jaxrisk.recordings._tracks import Labels, Tracks, look_alike

if TYPE_CHECKING:
    from jaxrisk.recordings._table import Table

_COLUMNS = {"id": "trackId", "frame": "frame", "x": "xCenter", "y": "yCenter", "heading": "heading"}
NEEDED = tuple(_COLUMNS.values())
# In radians, rounded up.
_FULL_TURN = 6.3


def _has_radians(values: dict[str, np.ndarray]) -> bool:
    """Whether the headings follow the velocities clearly better as radians than as degrees."""
    heading = values["heading"]
    if "vx" not in values or "vy" not in values or (abs(heading) > _FULL_TURN).any():
        return False
    velocity = values["vx"] + 1j * values["vy"]

    def speed_along(angle: np.ndarray) -> float:
        return np.nansum((velocity * np.exp(-1j * angle)).real)

    clear_lead = 0.02 * np.nansum(abs(velocity))
    return speed_along(heading) > speed_along(np.radians(heading)) + clear_lead


def read_tracks(table: "Table") -> Tracks:
    tracks = table.tracks(
        _COLUMNS,
        length="length",
        width="width",
        vx="xVelocity",
        vy="yVelocity",
        kind="class",
        scene="recordingId",
    )
    values = tracks.values
    if _has_radians(values):
        raise ValueError(look_alike("inD", "its headings are in radians"))
    values["heading"] = np.radians(values["heading"])
    add_meta(tracks, table, "trackId")
    if tracks.kinds is None and "length" in values:
        # Only those on foot or on two wheels have no size.
        tracks.kinds = Labels((values["length"] == 0).astype(int), ["", "pedestrian"])
    return tracks

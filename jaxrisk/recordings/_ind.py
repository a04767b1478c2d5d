"""inD, rounD, exiD and uniD."""

from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.recordings._levelx import add_meta
from jaxrisk.recordings._tracks import Labels, Tracks, look_alike

if TYPE_CHECKING:
    from jaxrisk.recordings._table import Table

_COLUMNS = {"id": "trackId", "frame": "frame", "x": "xCenter", "y": "yCenter", "heading": "heading"}
NEEDED = tuple(_COLUMNS.values())


def tracks(table: "Table") -> Tracks:
    found = table.tracks(
        _COLUMNS,
        length="length",
        width="width",
        vx="xVelocity",
        vy="yVelocity",
        kind="class",
        scene="recordingId",
    )
    values = found.values
    if "vx" in values and "vy" in values and not (abs(values["heading"]) > 6.3).any():
        course, heading = values["vx"] + 1j * values["vy"], values["heading"]
        in_radians, in_degrees = (
            np.nansum((course * np.exp(-1j * each)).real) for each in (heading, np.radians(heading))
        )
        if in_radians > in_degrees + 0.02 * np.nansum(abs(course)):
            raise ValueError(look_alike("inD", "its headings are in radians"))
    values["heading"] = np.radians(values["heading"])
    add_meta(found, table, "trackId")
    if found.kinds is None and "length" in found.values:
        # Only those on foot or on two wheels have no size.
        found.kinds = Labels((found.values["length"] == 0).astype(int), ["", "pedestrian"])
    return found

"""inD, rounD, exiD and uniD."""

from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.recordings._levelx import add_meta
from jaxrisk.recordings._tracks import Labels, Tracks

if TYPE_CHECKING:
    from jaxrisk.recordings._table import Table

_COLUMNS = {"id": "trackId", "frame": "frame", "x": "xCenter", "y": "yCenter", "heading": "heading"}
NEEDED = tuple(_COLUMNS.values())


def tracks(table: "Table") -> Tracks:
    found = table.tracks(
        _COLUMNS, length="length", width="width", vx="xVelocity", vy="yVelocity", kind="class", scene="recordingId"
    )
    found.values["heading"] = np.radians(found.values["heading"])
    add_meta(found, table, "trackId")
    if found.kinds is None and "length" in found.values:
        # Only those on foot or on two wheels have no size.
        found.kinds = Labels((found.values["length"] == 0).astype(int), ["", "pedestrian"])
    return found

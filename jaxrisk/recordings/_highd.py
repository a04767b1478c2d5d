"""highD, whose x and y are the upper left corner of an upright box in a picture."""

from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.recordings._levelx import add_meta
from jaxrisk.recordings._tracks import Tracks, look_alike

if TYPE_CHECKING:
    from jaxrisk.recordings._table import Table

COLUMNS = {
    "id": "id",
    "frame": "frame",
    "x": "x",
    "y": "y",
    "length": "width",
    "width": "height",
    "vx": "xVelocity",
    "vy": "yVelocity",
}
NEEDED = tuple(COLUMNS.values())
_ANGLES = ("angle", "heading", "yaw", "psi", "theta", "rotation")


def read_tracks(table: "Table") -> Tracks:
    if turned := [name for name in _ANGLES if table.has(name)]:
        raise ValueError(look_alike("highD", f"also {turned[0]}, so its x and y may be centres"))
    tracks = table.tracks(COLUMNS, kind="class")
    values = tracks.values
    lacks_size = np.isnan(values["length"] + values["width"])
    if lacks_size.any():
        where = tracks.at(lacks_size.argmax())
        raise ValueError(f"{where}: width or height has no value, so the centre is unknown")
    goes_across = abs(values["vy"]) > np.maximum(abs(values["vx"]) / 2, 2)
    if np.mean(goes_across) > 0.1:
        raise ValueError(
            look_alike("highD", "its traffic does not run along x, so its boxes cannot be upright")
        )

    # From the corner to the centre. A picture's y points down.
    values["x"] += values["length"] / 2
    values["y"] = -(values["y"] + values["width"] / 2)
    values["vy"] *= -1
    values["road"] = np.zeros(len(tracks.lines))
    add_meta(tracks, table, "id")
    return tracks

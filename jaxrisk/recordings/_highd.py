"""highD, whose x and y are the upper left corner of an upright box in a picture."""

from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.recordings._levelx import add_meta
from jaxrisk.recordings._tracks import Tracks

if TYPE_CHECKING:
    from jaxrisk.recordings._table import Table

_COLUMNS = {
    "id": "id",
    "frame": "frame",
    "x": "x",
    "y": "y",
    "length": "width",
    "width": "height",
    "vx": "xVelocity",
    "vy": "yVelocity",
}
NEEDED = tuple(_COLUMNS.values())


def tracks(table: "Table") -> Tracks:
    found = table.tracks(_COLUMNS, kind="class")
    values = found.values
    if (lacking := np.isnan(values["length"] + values["width"])).any():
        raise ValueError(f"{found.at(lacking.argmax())}: width or height has no value, so the centre is unknown")
    values["x"] += values["length"] / 2
    values["y"] = -(values["y"] + values["width"] / 2)
    values["vy"] *= -1
    values["road"] = np.zeros(len(found.lines))
    add_meta(found, table, "id")
    return found

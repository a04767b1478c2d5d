"""AD4CHE, which has highD's columns. But x and y are the centre of a box in a picture, which `orientation` turns."""

from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.recordings import _highd
from jaxrisk.recordings._levelx import add_meta
from jaxrisk.recordings._tracks import Tracks

if TYPE_CHECKING:
    from jaxrisk.recordings._table import Table

NEEDED = (*_highd.NEEDED, "orientation")
_USUAL_RATE = 30


def tracks(table: "Table") -> Tracks:
    found = table.tracks(_highd.COLUMNS, kind="class", heading="orientation")
    values = found.values
    for name in ("y", "vy", "heading"):
        values[name] *= -1
    # The orientation is the box's axis. A track faces the way that it mostly goes along that.
    along = np.nan_to_num(
        values["vx"] * np.cos(values["heading"]) + values["vy"] * np.sin(values["heading"])
    )
    values["heading"] += np.pi * (np.bincount(found.ids.codes, along) < 0)[found.ids.codes]
    add_meta(found, table, "id", _USUAL_RATE)
    return found

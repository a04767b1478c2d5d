"""AD4CHE, which has highD's columns.

But x and y are the centre of a box in a picture, which `orientation` turns.
"""

from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.recordings import _highd
from jaxrisk.recordings._levelx import add_meta
from jaxrisk.recordings._tracks import Tracks

if TYPE_CHECKING:
    from jaxrisk.recordings._table import Table

NEEDED = (*_highd.NEEDED, "orientation")
_USUAL_RATE = 30  # frames a second


def read_tracks(table: "Table") -> Tracks:
    tracks = table.tracks(_highd.COLUMNS, kind="class", heading="orientation")
    values = tracks.values
    # A picture's y points down.
    for name in ("y", "vy", "heading"):
        values[name] *= -1

    # The orientation is the box's axis. A track faces the way that it mostly goes along that.
    axis = values["heading"]
    speed_along = np.nan_to_num(values["vx"] * np.cos(axis) + values["vy"] * np.sin(axis))
    goes_backwards = np.bincount(tracks.ids.codes, speed_along) < 0
    values["heading"] += np.where(goes_backwards[tracks.ids.codes], np.pi, 0.0)
    add_meta(tracks, table, "id", _USUAL_RATE)
    return tracks

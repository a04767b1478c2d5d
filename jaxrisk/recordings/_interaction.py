"""The INTERACTION data set's vehicle and pedestrian files."""

from typing import TYPE_CHECKING

from jaxrisk.recordings._tracks import Tracks

if TYPE_CHECKING:
    from jaxrisk.recordings._table import Table

_COLUMNS = {"id": "track_id", "time": "timestamp_ms", "x": "x", "y": "y", "vx": "vx", "vy": "vy"}
NEEDED = tuple(_COLUMNS.values())


def read_tracks(table: "Table", heading: str = "psi_rad") -> Tracks:
    tracks = table.tracks(
        _COLUMNS,
        kind="agent_type",
        heading=heading,
        length="length",
        width="width",
        scene="case_id",
    )
    tracks.values["time"] /= 1000
    return tracks

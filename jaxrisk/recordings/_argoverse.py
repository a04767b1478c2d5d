"""Argoverse 2's motion forecasting scenarios."""

from typing import TYPE_CHECKING

from jaxrisk.recordings._tracks import Tracks

if TYPE_CHECKING:
    from jaxrisk.recordings._table import Table

_COLUMNS = {
    "id": "track_id",
    "frame": "timestep",
    "x": "position_x",
    "y": "position_y",
    "heading": "heading",
}
NEEDED = tuple(_COLUMNS.values())


def read_tracks(table: "Table") -> Tracks:
    tracks = table.tracks(
        _COLUMNS,
        kind="object_type",
        vx="velocity_x",
        vy="velocity_y",
        scene="scenario_id",
        category="object_category",
    )
    tracks.frame_time = 0.1
    return tracks

"""SinD's vehicle files. Its pedestrian files have INTERACTION's layout."""

from typing import TYPE_CHECKING

from jaxrisk.recordings import _interaction
from jaxrisk.recordings._tracks import Tracks

if TYPE_CHECKING:
    from jaxrisk.recordings._table import Table

NEEDED = (*_interaction.NEEDED, "yaw_rad")


def read_tracks(table: "Table") -> Tracks:
    # Its heading_rad is the direction of motion, not the body's axis.
    return _interaction.read_tracks(table, heading="yaw_rad")

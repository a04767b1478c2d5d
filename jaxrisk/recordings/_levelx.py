"""The two meta files that highD and the inD family share."""

from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.recordings._tracks import Tracks

if TYPE_CHECKING:
    from jaxrisk.recordings._table import Table


def _meta(table: "Table", ending: str, needed: dict[str, str], **optional: str) -> dict | None:
    """The columns of the file NN_`ending` under our names, or None if there is no such file."""
    try:
        meta = table.beside(ending, list(needed.values()))
        if meta is None:
            return None
        _, columns = meta.load(needed | meta.present(optional))
    except ValueError as error:
        raise ValueError(f"the {ending} file beside it: {error}") from None
    return columns


def add_meta(tracks: Tracks, table: "Table", id_column: str, usual_rate: int = 25) -> None:
    """Sets the frame's time, the types and, for highD, each track's driving direction."""
    _add_frame_time(tracks, table, usual_rate)
    _add_kinds_and_directions(tracks, table, id_column)


def _add_frame_time(tracks: Tracks, table: "Table", usual_rate: int) -> None:
    meta = _meta(table, "recordingMeta", {"rate": "frameRate"})
    if meta is None:
        tracks.notices.append(
            f"No recordingMeta file lies beside it, so {usual_rate} frames a second are assumed."
        )
    rate = usual_rate if meta is None else meta["rate"][0]
    if not rate > 0:
        raise ValueError(f"the recordingMeta file beside it has a frameRate of {rate:g}")
    tracks.frame_time = 1 / float(rate)


def _add_kinds_and_directions(tracks: Tracks, table: "Table", id_column: str) -> None:
    needed = {"id": id_column, "kind": "class"}
    meta = _meta(table, "tracksMeta", needed, direction="drivingDirection")
    if meta is None:
        if tracks.kinds is None:
            tracks.notices.append("No tracksMeta file lies beside it, so the types are unknown.")
        return

    meta_row_of = {meta["id"].names[code]: row for row, code in enumerate(meta["id"].codes)}
    meta_rows = np.array([meta_row_of.get(name, -1) for name in tracks.ids.names])[tracks.ids.codes]
    if (meta_rows < 0).any():
        row = np.argmax(meta_rows < 0)
        name = tracks.ids.name_at(row)
        raise ValueError(f"{tracks.at(row)}: track {name} is not in the tracksMeta file beside it")

    tracks.kinds = meta["kind"].taken(meta_rows)
    if "direction" in meta:
        # 1 is against x, and 2 along it.
        heading = np.select([meta["direction"] == 1, meta["direction"] == 2], [np.pi, 0.0], np.nan)
        tracks.values["road"] = heading[meta_rows]

"""The two meta files that highD and the inD family share."""

from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.recordings._tracks import Labels, Tracks

if TYPE_CHECKING:
    from jaxrisk.recordings._table import Table


def _meta(table: "Table", ending: str, columns: dict[str, str], **optional: str) -> dict | None:
    try:
        if (meta := table.beside(ending, list(columns.values()))) is None:
            return None
        return meta.load(
            columns | {ours: name for ours, name in optional.items() if meta.has(name)}
        )[1]
    except ValueError as error:
        raise ValueError(f"the {ending} file beside it: {error}") from None


def add_meta(found: Tracks, table: "Table", id_column: str, usual_rate: int = 25) -> None:
    """Sets the frame's time, the types and, for highD, each track's driving direction."""
    if (recording := _meta(table, "recordingMeta", {"rate": "frameRate"})) is None:
        found.notices.append(
            f"No recordingMeta file lies beside it, so {usual_rate} frames a second are assumed."
        )
    rate = usual_rate if recording is None else recording["rate"][0]
    if not rate > 0:
        raise ValueError(f"the recordingMeta file beside it has a frameRate of {rate:g}")
    found.frame_time = 1 / float(rate)

    if (
        meta := _meta(
            table, "tracksMeta", {"id": id_column, "kind": "class"}, way="drivingDirection"
        )
    ) is None:
        if found.kinds is None:
            found.notices.append("No tracksMeta file lies beside it, so the types are unknown.")
        return
    row_of = {meta["id"].names[code]: row for row, code in enumerate(meta["id"].codes)}
    rows = np.array([row_of.get(name, -1) for name in found.ids.names])[found.ids.codes]
    if (rows < 0).any():
        first = np.argmax(rows < 0)
        name = found.ids.names[found.ids.codes[first]]
        raise ValueError(f"{found.at(first)}: track {name} is not in the tracksMeta file beside it")
    found.kinds = Labels(meta["kind"].codes[rows], meta["kind"].names)
    if "way" in meta:
        found.values["road"] = np.select(
            [meta["way"] == 1, meta["way"] == 2], [np.pi, 0.0], np.nan
        )[rows]

"""With a horizon: the near misses, in encounters.csv."""

import collections
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from jaxrisk._analysis.near_misses.companions import REASONS
from jaxrisk._analysis.near_misses.encounters import NearMiss
from jaxrisk._command.output import SHOWN, printable, rounded, write_table
from jaxrisk.recordings import Recording

FILES = ("encounters.csv", "encounters.png")
_DRAWN = 6


def _draw(
    path: Path, recording: Recording, found: list[NearMiss], horizon: float, title: str
) -> None:
    from matplotlib.figure import Figure

    from jaxrisk.plot._encounters import near_miss, site

    worst = found[:_DRAWN]
    panels = ["123", "456"][: -(-len(worst) // 3)]
    starts = np.array([user._rows.mean[0, :2] for user in recording.road_users] or [np.zeros(2)])
    is_tall = bool(worst) and np.ptp(starts[:, 1]) > np.ptp(starts[:, 0])
    layout = [["site", *row] for row in panels] if is_tall else [3 * ["site"], *map(list, panels)]
    figure = Figure(figsize=(4.6 * len(layout[0]), 4.2 * len(layout) + 0.6), layout="constrained")
    axes = figure.subplot_mosaic(layout)  # type: ignore[arg-type]
    figure.suptitle(title, parse_math=False)
    site(recording, found, len(worst), axes.pop("site"))
    for number, ax in axes.items():
        if int(number) > len(worst):
            ax.set_axis_off()
        else:
            near_miss(recording, worst[int(number) - 1], horizon=horizon, ax=ax)
            ax.set_title(f"{number}. {ax.get_title()}", fontsize="medium")
    figure.savefig(path, dpi=110)


def _cells(encounter: NearMiss) -> list[Any]:
    """Times and places may be large, and keep their decimals."""
    exact = {"start_time": 6, "end_time": 6, "time": 6, "x": 2, "y": 2}
    return [
        (round(value, exact[name]) if name in exact else rounded(value))
        if isinstance(value, float)
        else value
        for name, value in vars(encounter).items()
    ]


def _printed(found: list[NearMiss]) -> list[str]:
    if not found:
        return ["no pair comes near a contact"]
    width = max(
        10,
        *(
            len(printable(name))
            for each in found[:SHOWN]
            for name in (each.first_id, each.second_id)
        ),
    )
    names = f"{'first':>{width}} {'second':>{width}} {'time (s)':>9} {'margin':>8} {'probability':>12} {'risk (J)':>10}"
    lines = [f"{names} {'TTC (s)':>8} {'PET (s)':>8}  conflict"]
    for each in found[:SHOWN]:
        who = f"{printable(each.first_id):>{width}} {printable(each.second_id):>{width}}"
        scores = f"{each.time:9.2f} {each.margin:8.2f} {each.probability:12.3g} {each.risk:10.0f}"
        lines.append(
            f"{who} {scores} {each.time_to_collision:8.2f} {each.post_encroachment_time:8.2f}  {each.conflict}"
        )
    return lines + [f"and {len(found) - SHOWN} more"] * (len(found) > SHOWN)


def report_encounters(
    folder: Path,
    recording: Recording,
    found: list[NearMiss],
    horizon: float,
    settings: str,
    keep_all: bool,
) -> list[str]:
    """Write `FILES`, and give the lines to print. `found` holds those that are set aside too."""
    listed = [each for each in found if keep_all or not each.set_aside]
    write_table(
        folder / FILES[0],
        [field.name for field in dataclasses.fields(NearMiss)],
        map(_cells, listed),
    )
    _draw(
        folder / FILES[1],
        recording,
        listed,
        horizon,
        f"{recording.name}: {horizon:g} s ahead, {settings}",
    )
    counts = collections.Counter(
        REASONS[each.set_aside] for each in found if each.set_aside and not keep_all
    )
    reasons = ", ".join(f"{reason}: {count}" for reason, count in counts.most_common())
    return _printed(listed) + [
        f"{counts.total()} set aside ({reasons}); --keep-all lists them"
    ] * bool(counts)

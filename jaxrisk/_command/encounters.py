"""With a horizon: the near misses, in encounters.csv."""

import dataclasses
from pathlib import Path

from jaxrisk._command.output import SHOWN, described, printable, rounded, write_table
from jaxrisk._scoring.near_misses.search import NearMiss
from jaxrisk._scoring.pairs import Measure
from jaxrisk.recordings import Recording

FILES = ("encounters.csv", "encounters.png")


def _draw(path: Path, recording: Recording, found: list[NearMiss], horizon: float, measure: Measure) -> None:
    from matplotlib.figure import Figure

    from jaxrisk import plot

    figure = Figure(figsize=(11, 4.6), layout="constrained")
    street, overview = figure.subplots(1, 2)
    figure.suptitle(f"{recording.name}: {horizon:g} s ahead, {described(measure)}", parse_math=False)
    times, margins = [each.time for each in found], [each.margin for each in found]
    overview.scatter(times, margins, s=12, color="0.3", label="an encounter")
    overview.set(xlabel="time (s)", ylabel="least margin (stds)", title=f"encounters: {len(found)}")
    if found:
        overview.scatter(times[0], margins[0], s=90, facecolor="none", edgecolor="0.3", label="the worst, at left")
        overview.legend()
        plot.near_miss(recording, found[0], horizon=horizon, ax=street)
    else:
        street.set_axis_off()
    figure.savefig(path, dpi=130)


def report_encounters(
    folder: Path, recording: Recording, found: list[NearMiss], horizon: float, measure: Measure
) -> list[str]:
    """Write `FILES`, and give the lines to print."""
    short = (
        dataclasses.replace(
            each, margin=rounded(each.margin), probability=rounded(each.probability), risk=rounded(each.risk)
        )
        for each in found
    )
    write_table(
        folder / FILES[0], [field.name for field in dataclasses.fields(NearMiss)], map(dataclasses.astuple, short)
    )
    _draw(folder / FILES[1], recording, found, horizon, measure)
    if not found:
        return ["no pair comes near a contact"]
    lines = [f"{'first':>10} {'second':>10} {'time (s)':>9} {'margin':>8} {'probability':>12} {'risk (J)':>10}"]
    for each in found[:SHOWN]:
        who = f"{printable(each.first_id):>10} {printable(each.second_id):>10}"
        lines.append(f"{who} {each.time:9.2f} {each.margin:8.2f} {each.probability:12.3g} {each.risk:10.0f}")
    return lines + [f"and {len(found) - SHOWN} more"] * (len(found) > SHOWN)

"""Without a horizon: every pair at every step, in risk.csv."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxrisk._analysis.pairs import Measure, PairScores, score_pairs
from jaxrisk._command.output import SHOWN, described, printable, rounded, write_table
from jaxrisk._states.base import POSE, POSITION
from jaxrisk._states.ego import EgoState
from jaxrisk._states.object import ObjectState
from jaxrisk.recordings import Recording, RoadUser

FILES = ("risk.csv", "risk.png")


def _write(path: Path, scores: list[PairScores]) -> None:
    rows = [
        (step, pair.ego.id, pair.obj.id, rounded(probability), rounded(risk))
        for pair in scores
        for step, probability, risk in zip(
            pair.steps.tolist(), pair.probability, pair.risk, strict=True
        )
    ]
    rows.sort(key=lambda row: (row[0], *((isinstance(name, str), name) for name in row[1:3])))
    write_table(path, ("time_step", "ego_id", "object_id", "probability", "risk"), rows)


def _draw(
    path: Path,
    recording: Recording,
    riskiest: list[PairScores],
    std: Sequence[float],
    measure: Measure,
) -> None:
    from matplotlib.figure import Figure

    from jaxrisk import plot
    from jaxrisk.plot import _encounters

    figure = Figure(figsize=(11, 4.6), layout="constrained")
    street, curves = figure.subplots(1, 2)
    figure.suptitle(f"{recording.name}: {described(measure)}", parse_math=False)
    curves.set(
        xlabel="time (s)",
        ylabel="risk (J)",
        title="the riskiest encounters" if riskiest else "no risk",
    )
    for pair in riskiest:
        label = f"ego {pair.ego.id}, object {pair.obj.id}"
        plot.risk_over_time(
            recording.start_time + pair.steps * recording.dt, pair.risk, label=label, ax=curves
        )
    if riskiest:
        (ego, obj, *_), circles = riskiest[0], measure.shape == "circles"
        step = riskiest[0].steps[riskiest[0].risk.argmax()]
        plot.vehicle(ego.vehicle, EgoState(ego._at(step)[POSE], 0), circles=circles, ax=street)
        plot.vehicle(
            obj.vehicle,
            ObjectState.from_std(obj._at(step), std, frame="object"),
            circles=circles,
            ax=street,
        )
        _encounters.street(street, recording, step, ego._at(step)[POSITION], 20, (ego, obj))
        street.set_title(
            f"ego {ego.id} (blue) at {recording.start_time + step * recording.dt:.1f} s",
            parse_math=False,
        )
    else:
        street.set_axis_off()
    figure.savefig(path, dpi=130)


def report_steps(
    folder: Path,
    recording: Recording,
    egos: Sequence[RoadUser],
    std: Sequence[float],
    measure: Measure,
) -> list[str]:
    """Write `FILES`, and give the lines to print."""
    scores = list(score_pairs(egos, recording.road_users, std, measure))
    riskiest = sorted(
        (pair for pair in scores if pair.risk.max() >= 0.5), key=lambda pair: -pair.risk.max()
    )[:SHOWN]
    _write(folder / FILES[0], scores)
    _draw(folder / FILES[1], recording, riskiest, std, measure)
    if not riskiest:
        return [
            "no encounter has a risk of 1 J" if scores else "no two road users are present together"
        ]
    lines = [f"{'ego':>8} {'object':>8} {'step':>6} {'probability':>12} {'risk (J)':>10}"]
    for pair in riskiest:
        at, who = np.argmax(pair.risk), f"{printable(pair.ego.id):>8} {printable(pair.obj.id):>8}"
        lines.append(f"{who} {pair.steps[at]:6} {pair.probability[at]:12.4f} {pair.risk[at]:10.0f}")
    return lines

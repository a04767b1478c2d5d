"""Score the collision risk between the road users of a CommonRoad scenario."""

import argparse
import csv
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxrisk._base import checks
from jaxrisk._geometry.shapes import SHAPES
from jaxrisk._integrators.choices import Tables
from jaxrisk._scoring.pairs import SEVERITIES, Measure, PairScores, score_pairs
from jaxrisk._states.ego import EgoState
from jaxrisk._states.object import ObjectState
from jaxrisk.commandline import exit_status, result_folder
from jaxrisk.recordings import Recording

_SHOWN = 5
_STD_FLAGS = {
    "along": (0.5, "the object's position along its heading, in m"),
    "across": (0.3, "its position across its heading, in m"),
    "heading": (0.1, "its heading, in rad"),
    "speed": (0.5, "its speed, in m/s"),
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxrisk",
        description=f"{__doc__} Writes risk.csv and risk.png, and prints the riskiest encounters.",
        epilog="example: jaxrisk USA_US101-3_3_T-1.xml --out results --along-std 1.0",
    )
    parser.add_argument("scenario", type=Path, help="a CommonRoad XML file")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="folder for the results")
    parser.add_argument("--ego", type=int, metavar="ID", help="the obstacle to take as the ego (default: each in turn)")
    for name, (default, meaning) in _STD_FLAGS.items():
        parser.add_argument(
            f"--{name}-std", type=float, default=default, metavar="STD", help=f"of {meaning} (default: {default})"
        )
    parser.add_argument(
        "--shape", choices=SHAPES, default="circles", help="the paper's cover, or the true outlines (default: circles)"
    )
    parser.add_argument(
        "--severity",
        choices=SEVERITIES,
        default="kinetic-energy",
        help="the paper's, or the energy of the relative motion (default: kinetic-energy)",
    )
    parser.add_argument(
        "--integrator",
        choices=("slices", "tables"),
        default="slices",
        help="tables builds one for each pair of vehicles, and needs broad stds (default: slices)",
    )
    return parser


def _write_table(path: Path, scores: list[PairScores]) -> None:
    rows = [
        (step, pair.ego.id, pair.obj.id, f"{probability:.6g}", f"{risk:.6g}")
        for pair in scores
        for step, probability, risk in zip(pair.steps.tolist(), pair.probability, pair.risk, strict=True)
    ]
    with path.open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(
            [("time_step", "ego_id", "object_id", "probability", "risk"), *sorted(rows)]
        )


def _described(measure: Measure) -> str:
    return f"shape {measure.shape}, severity {measure.severity}"


def _draw(path: Path, recording: Recording, riskiest: list[PairScores], std: Sequence[float], measure: Measure) -> None:
    from matplotlib.figure import Figure

    from jaxrisk import plot

    figure = Figure(figsize=(11, 4.6), layout="constrained")
    street, curves = figure.subplots(1, 2)
    figure.suptitle(f"{recording.name}: {_described(measure)}", parse_math=False)
    for lanelet in recording.scenario.lanelet_network.lanelets:
        street.plot(*lanelet.polygon.shapely_object.exterior.xy, color="0.8", linewidth=0.7)
    street.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
    curves.set(xlabel="time (s)", ylabel="risk (J)", title="the riskiest encounters" if riskiest else "no risk")
    for pair in riskiest:
        plot.risk_over_time(
            pair.steps * recording.dt, pair.risk, label=f"ego {pair.ego.id}, object {pair.obj.id}", ax=curves
        )
    for pair in riskiest[:1]:
        step, circles = pair.steps[pair.risk.argmax()], measure.shape == "circles"
        for user in recording.road_users:
            if user is pair.obj:
                plot.vehicle(
                    user.vehicle, ObjectState.from_std(user.mean[step], std, frame="object"), circles=circles, ax=street
                )
            elif user.valid[step]:
                color = None if user is pair.ego else "0.5"
                plot.vehicle(
                    user.vehicle,
                    EgoState(user.mean[step, :3], 0),
                    circles=circles and user is pair.ego,
                    color=color,
                    ax=street,
                )
        x, y = pair.ego.mean[step, :2]
        street.set(
            xlim=(x - 20, x + 20),
            ylim=(y - 16, y + 16),
            title=f"ego {pair.ego.id} (blue) at {step * recording.dt:.1f} s",
        )
    figure.savefig(path, dpi=130)


def _score(arguments: argparse.Namespace) -> int:
    from jaxrisk.commonroad import read_scenario

    std = [
        checks.setting(f"--{name}-std", getattr(arguments, f"{name}_std"), checks.NON_NEGATIVE) for name in _STD_FLAGS
    ]
    if arguments.integrator == "tables" and min(std[:3]) == 0:
        raise ValueError("--integrator tables needs --along-std, --across-std and --heading-std above zero")
    tables = Tables(min(std[:2]), std[2]) if arguments.integrator == "tables" else None
    if tables and arguments.shape != "circles":
        raise ValueError(f"--integrator tables serves only circles, not --shape {arguments.shape}")
    measure = Measure(arguments.shape, arguments.severity, tables)
    recording = read_scenario(arguments.scenario)
    users = recording.road_users
    egos = [user for user in users if (not user.is_static if arguments.ego is None else user.id == arguments.ego)]
    if arguments.ego is not None and not egos:
        raise ValueError(
            f"--ego {arguments.ego} is not an obstacle of the scenario, which has {[user.id for user in users]}"
        )
    with result_folder(arguments.out, ("risk.csv", "risk.png"), arguments.scenario) as folder:
        print(f"scoring {len(users)} road users; compiling takes some seconds", file=sys.stderr)
        scores = list(score_pairs(egos, users, std, measure))
        riskiest = sorted((pair for pair in scores if pair.risk.max() >= 0.5), key=lambda pair: -pair.risk.max())[
            :_SHOWN
        ]
        _write_table(folder / "risk.csv", scores)
        _draw(folder / "risk.png", recording, riskiest, std, measure)
    if not riskiest:
        print("no encounter has a risk of 1 J" if scores else "no two road users are present together")
    else:
        print(f"{'ego':>8} {'object':>8} {'step':>6} {'probability':>12} {'risk (J)':>10}")
    for pair in riskiest:
        at = np.argmax(pair.risk)
        print(f"{pair.ego.id:8} {pair.obj.id:8} {pair.steps[at]:6} {pair.probability[at]:12.4f} {pair.risk[at]:10.0f}")
    print(f"wrote risk.csv and risk.png in {arguments.out}, with {_described(measure)}")
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    return exit_status(lambda: _score(arguments))


if __name__ == "__main__":
    sys.exit(main())

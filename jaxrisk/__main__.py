"""Score the collision risk between the road users of a recording, or find its near misses."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxrisk import __version__, recordings
from jaxrisk._analysis.near_misses.search import FUTURES, TRACKER_STD, near_misses
from jaxrisk._analysis.pairs import SEVERITIES, Measure
from jaxrisk._base import checks
from jaxrisk._base.extras import require_extra
from jaxrisk._command import encounters, steps
from jaxrisk._command.output import described, printable
from jaxrisk._forecasting.forecaster import KinematicForecaster
from jaxrisk._geometry.shapes import SHAPES
from jaxrisk._integrators.choices import Tables
from jaxrisk.commandline import compilation_cache, exit_status, result_folder

_STD_FLAGS = {
    "along": (0.5, "the position along the heading, in m"),
    "across": (0.3, "the position across the heading, in m"),
    "heading": (0.1, "the heading, in rad"),
    "speed": (0.5, "the speed, in m/s"),
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxrisk",
        description=f"{__doc__} Writes risk.csv and risk.png, or with --horizon encounters.csv and encounters.png.",
        epilog="example: jaxrisk 01_tracks.csv --out results --horizon 3 --every 0.2",
    )
    add = parser.add_argument
    add(
        "scenario",
        type=Path,
        metavar="FILE",
        help="CommonRoad, Argoverse 2, highD, AD4CHE, inD, INTERACTION, SinD, NGSIM, SUMO, or any table by --columns",
    )
    add("--out", type=Path, required=True, metavar="DIR", help="folder for the results")
    add(
        "--horizon",
        type=float,
        metavar="SECONDS",
        help="find the pairs that might meet so soon",
    )
    add(
        "--future",
        choices=FUTURES,
        help="with --horizon, each follows the path that it drove, keeps its velocity, or is forecast (default: path)",
    )
    add(
        "--forecaster",
        type=Path,
        metavar="FILE",
        help="a saved KinematicForecaster, for --future forecast",
    )
    add(
        "--keep-all",
        action="store_true",
        default=None,
        help="with --horizon, also list what is set aside",
    )
    add(
        "--every",
        type=float,
        metavar="SECONDS",
        help="with --horizon, between the frames to score (default: all)",
    )
    add(
        "--columns",
        nargs="+",
        metavar="NAME[=COLUMN]",
        help="for any other table, its column for each of our names, as in: id=track time x y heading=yaw speed",
    )
    add(
        "--dt",
        type=float,
        metavar="SECONDS",
        help="the length of a frame, where --columns has frame",
    )
    add("--ego", metavar="ID", help="the road user to take as the ego (default: each in turn)")
    for (name, (default, meaning)), tracked in zip(_STD_FLAGS.items(), TRACKER_STD, strict=True):
        defaults = f"default: {default} for the object, or with --horizon {tracked} for both"
        add(f"--{name}-std", type=float, metavar="STD", help=f"of {meaning} ({defaults})")
    add(
        "--shape",
        choices=SHAPES,
        help="the paper's cover, or the true outlines (default: circles, or with --horizon rectangles)",
    )
    add(
        "--severity",
        choices=SEVERITIES,
        help="the paper's, or the energy of the relative motion (default: the first, or with --horizon the second)",
    )
    add(
        "--integrator",
        choices=("slices", "tables"),
        default="slices",
        help="tables builds one for each pair of vehicles, and needs broad stds (default: slices)",
    )
    add(
        "--no-cache",
        action="store_true",
        help="neither read nor write compiled programs in the user's cache folder",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    return parser


def _stds(arguments: argparse.Namespace) -> list[float]:
    defaults = (
        [default for default, _ in _STD_FLAGS.values()]
        if arguments.horizon is None
        else TRACKER_STD
    )
    given = {name: getattr(arguments, f"{name}_std") for name in _STD_FLAGS}
    return [
        checks.setting(f"--{name}-std", default if value is None else value, checks.NON_NEGATIVE)
        for (name, value), default in zip(given.items(), defaults, strict=True)
    ]


def _measure(arguments: argparse.Namespace, std: Sequence[float]) -> Measure:
    usual = (
        Measure("circles", "kinetic-energy")
        if arguments.horizon is None
        else Measure("rectangles", "impact-energy")
    )
    measure = Measure(arguments.shape or usual.shape, arguments.severity or usual.severity)
    for flag in ("every", "future", "forecaster", "keep_all"):
        if arguments.horizon is None and getattr(arguments, flag) is not None:
            raise ValueError(f"--{flag.replace('_', '-')} needs --horizon")
    if arguments.forecaster and arguments.future not in (None, "forecast"):
        raise ValueError(f"--forecaster plays no part with --future {arguments.future}")
    if arguments.integrator != "tables":
        return measure
    along, across, heading, _ = std
    if arguments.horizon is not None:
        raise ValueError("--integrator tables plays no part with --horizon: leave it out")
    if min(along, across, heading) == 0:
        raise ValueError(
            "--integrator tables needs --along-std, --across-std and --heading-std above zero"
        )
    if measure.shape != "circles":
        raise ValueError(f"--integrator tables serves only circles, not --shape {measure.shape}")
    return measure._replace(tables=Tables(min(along, across), heading))


def _columns(entries: list[str] | None) -> dict[str, str] | None:
    if entries is None:
        return None
    columns = {
        name: column or name for name, _, column in (entry.partition("=") for entry in entries)
    }
    if len(columns) < len(entries):
        raise ValueError("--columns gives one of our names twice")
    return columns


def _egos(recording: recordings.Recording, wanted: str | None) -> list[recordings.RoadUser]:
    users = recording.road_users
    if wanted is None:
        return [user for user in users if not user.is_static]
    number = int(wanted) if wanted.strip().removeprefix("-").isdecimal() else None
    if found := [user for user in users if user.id == wanted] or [
        user for user in users if user.id == number
    ]:
        return found
    some = f"{[user.id for user in users[:50]]}{' and more' * (len(users) > 50)}"
    raise ValueError(f"--ego {wanted} is not an obstacle of the scenario, which has {some}")


def _score(arguments: argparse.Namespace) -> int:
    std, horizon = _stds(arguments), arguments.horizon
    measure, files = _measure(arguments, std), steps.FILES if horizon is None else encounters.FILES
    recording = recordings.read(
        arguments.scenario, columns=_columns(arguments.columns), dt=arguments.dt
    )
    require_extra("plot", "matplotlib")
    egos = _egos(recording, arguments.ego)
    for notice in recording.notices:
        print("notice:", printable(notice), file=sys.stderr)
    with result_folder(arguments.out, files, arguments.scenario) as folder:
        print(
            f"scoring {len(recording.road_users)} road users; a first run compiles for some seconds",
            file=sys.stderr,
        )
        if horizon is None:
            lines = steps.report_steps(folder, recording, egos, std, measure)
        else:
            future: Any = "forecast" if arguments.forecaster else arguments.future or "path"
            found = near_misses(
                recording,
                horizon,
                KinematicForecaster.load(arguments.forecaster) if arguments.forecaster else future,
                every=arguments.every or 0.0,
                std=std,
                shape=measure.shape,
                severity=SEVERITIES[measure.severity](),
                ego=None if arguments.ego is None else egos[0].id,
                keep_all=True,
                progress=True,
            )
            settings, keep_all = (
                f"future {future}, {described(measure)}",
                arguments.keep_all or future == "straight",
            )
            lines = encounters.report_encounters(
                folder, recording, found, horizon, settings, keep_all
            )
    print(
        *lines,
        f"wrote {' and '.join(files)} in {arguments.out}, with {described(measure)}",
        sep="\n",
    )
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    with compilation_cache(not arguments.no_cache):
        return exit_status(lambda: _score(arguments))


if __name__ == "__main__":
    sys.exit(main())

"""Drive a CommonRoad scenario, or a built-in scene, within a budget of collision risk."""

import argparse
import collections
import functools
import importlib
import json
import math
import pathlib
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrisk import __version__
from jaxrisk.commandline import compilation_cache, exit_status, result_folder
from planners import SCENES, Bounds, Budget, Plan, Planner, Run, Weights, built_in_scene, simulate
from planners._mpc.dynamics import HEADING, POSITION, SPEED, X, Y

if TYPE_CHECKING:
    from planners.commonroad import Task

_RESULTS = "trajectory.csv", "summary.json", "run.png", "run.gif", "solution.xml"


def _positive(text: str) -> float:
    try:
        if float(text) > 0:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxrisk-plan",
        description=f"{__doc__} Writes trajectory.csv, summary.json, run.png and, for a scenario, solution.xml. "
        "The exit status is 0 for a drive with no collision, on the road and to its goal, "
        "1 for a failed one and 2 for bad input.",
        epilog="example: jaxrisk-plan USA_Lanker-1_1_T-1.xml --budget 1e-3 --out results --animate",
    )
    source, bounds = parser.add_mutually_exclusive_group(), Bounds()
    source.add_argument("scenario", type=pathlib.Path, nargs="?", help="a CommonRoad XML file")
    source.add_argument("--scene", choices=SCENES, help="a built-in scene (default: passing)")
    add = parser.add_argument
    add("--out", type=pathlib.Path, required=True, metavar="DIR", help="folder for the results")
    add(
        "--forecast",
        choices=("recorded", "constant_velocity", "kinematic"),
        help="of a scenario's traffic (default: recorded)",
    )
    add(
        "--uncertainty",
        type=_positive,
        default=1.0,
        metavar="FACTOR",
        help="multiplies every assumed std (default: 1)",
    )
    add(
        "--budget",
        type=_positive,
        metavar="P",
        help="the most probability of any contact within a plan: 1e-8 to 1",
    )
    without = "for each step, without --budget (default: {:g})"
    add("--max-risk", type=_positive, metavar="JOULES", help=without.format(bounds.risk))
    add("--max-probability", type=_positive, metavar="P", help=without.format(bounds.probability))
    add(
        "--ignore-risk",
        action="store_true",
        help="plan with no risk cost and no bounds, for comparison",
    )
    add("--animate", action="store_true", help="also write run.gif")
    add(
        "--no-cache",
        action="store_true",
        help="neither read nor write compiled programs in the user's cache folder",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    return parser


def _settings(arguments: argparse.Namespace) -> dict[str, Any]:
    given = {"risk": arguments.max_risk, "probability": arguments.max_probability}
    bounds = {name: value for name, value in given.items() if value is not None}
    if arguments.budget is not None:
        if bounds or arguments.ignore_risk:
            raise ValueError(
                "--budget cannot be given with --max-risk, --max-probability or --ignore-risk"
            )
        return {"budget": Budget(arguments.budget)}
    if arguments.ignore_risk:
        return {"weights": Weights(risk=0), "bounds": Bounds(math.inf, math.inf)}
    return {"bounds": Bounds(**bounds)}


def _report_progress(steps: int, step: int, plan: Plan) -> None:
    line = f"step {step + 1} of at most {steps}  {plan.states[1, SPEED]:5.1f} m/s  {plan.status:16}"
    if sys.stderr.isatty():
        print(f"\r{line}", end="", file=sys.stderr, flush=True)
    elif (step + 1) % max(steps // 5, 1) == 0:
        print(line.rstrip(), file=sys.stderr)


def _summary(run: Run, task: "Task | None", forecast: str) -> dict[str, Any]:
    if task:
        collided_with, on_road, goal_reached = task.judge(run)
        outcome = {
            "collision": bool(collided_with),
            "collided_with": collided_with,
            "on_road": on_road,
            "goal_reached": goal_reached,
        }
    else:
        outcome = {"collision": run.collided, "on_road": run.on_road}
    milliseconds = 1000 * run.replan_seconds[min(1, len(run.plans) - 1) :]
    return {
        "scenario": run.scene.name,
        "success": not outcome["collision"]
        and outcome["on_road"]
        and outcome.get("goal_reached", True),
        **outcome,
        "forecast": forecast,
        "ego_length": round(float(run.planner.ego.length), 6),
        "ego_width": round(float(run.planner.ego.width), 6),
        "dt": run.scene.dt,
        "steps": len(run.plans),
        "least_clearance": round(float(run.clearance.min()), 3)
        if np.isfinite(run.clearance.min())
        else None,
        "peak_risk": float(max(plan.risk[0] for plan in run.plans)),
        "peak_probability": float(max(plan.probability[0] for plan in run.plans)),
        "statuses": collections.Counter(str(plan.status) for plan in run.plans),
        "budget": run.planner.budget and run.planner.budget.probability,
        "plans_exceeding": sum(plan.usage > 1 for plan in run.plans),
        "peak_usage": max(plan.usage for plan in run.plans),
        "first_replan_seconds": round(run.replan_seconds[0], 2),
        "median_replan_ms": round(np.median(milliseconds), 1),
        "notices": task.notices if task else (),
    }


def _write(
    folder: pathlib.Path, run: Run, task: "Task | None", summary: dict[str, Any], animate: bool
) -> None:
    from planners import plot

    first_step, origin = (task.first_step, task.origin) if task else (0, np.zeros(2))
    time_steps, positions = (
        first_step + np.arange(len(run.states)),
        run.states[:, POSITION] + origin,
    )
    table = np.column_stack([time_steps, positions, run.states[:, HEADING], run.states[:, SPEED]])
    np.savetxt(
        folder / "trajectory.csv",
        table,
        ["%d", *4 * ["%.6f"]],
        ",",
        header="time_step,x,y,heading,speed",
        comments="",
    )
    (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")
    outlines = {"lanes": task.lanes, "goal_areas": task.goal_areas} if task else {}
    figure = plot.overview(run, **outlines)
    if task and task.origin.any():
        figure.suptitle(
            f"Positions are from x = {task.origin[X]:.0f} m, y = {task.origin[Y]:.0f} m",
            size="small",
        )
    figure.savefig(folder / "run.png", dpi=110)
    if animate:
        plot.animation(run, **outlines).save(folder / "run.gif", writer="pillow", dpi=80)
    plot.plt.close("all")
    if task:
        (folder / "solution.xml").write_text(task.solution_xml(run), encoding="utf-8")


def _outcome(summary: dict[str, Any]) -> str:
    faults = {
        "collision": summary["collision"],
        "left the road": not summary["on_road"],
        "missed the goal": not summary.get("goal_reached", True),
    }
    limit, plans, over = (
        "budget" if summary["budget"] else "bounds",
        summary["steps"],
        summary["plans_exceeding"],
    )
    if not summary["success"]:
        verdict = "failed drive: " + ", ".join(name for name, found in faults.items() if found)
    else:
        verdict = f"completed, but over the {limit}" if over else "good drive"
    clearance = (
        ""
        if summary["least_clearance"] is None
        else f"; least clearance {summary['least_clearance']:.2f} m"
    )
    kept = f"{summary['statuses']['within_bounds']} of {plans} plans within {limit}"
    excess = (
        f"; {over} exceeded the {limit}, by a factor of up to {summary['peak_usage']:.3g}"
        if over
        else ""
    )
    return f"{verdict}{clearance}; {kept}{excess}"


def _drive(arguments: argparse.Namespace) -> int:
    settings = _settings(arguments)
    task, forecast = None, arguments.forecast or ("recorded" if arguments.scenario else "built_in")
    if arguments.scenario:
        from planners.commonroad import read_task

        task = read_task(
            arguments.scenario,
            forecast=arguments.forecast or "recorded",
            uncertainty=arguments.uncertainty,
        )
        for notice in task.notices:
            print("notice:", notice, file=sys.stderr)
    elif arguments.forecast:
        raise ValueError("--forecast needs a scenario file; a built-in scene has its own forecasts")
    # A missing extra should be named before the drive, not after it.
    importlib.import_module("planners.plot")
    scene = (
        task.scene
        if task
        else built_in_scene(arguments.scene or "passing", uncertainty=arguments.uncertainty)
    )
    planner = task.planner(**settings) if task else Planner(**settings)
    with result_folder(arguments.out, _RESULTS, arguments.scenario) as folder:
        print(
            "starting the planner; a first run compiles it, which can take a minute",
            file=sys.stderr,
        )
        run = simulate(planner, scene, on_step=functools.partial(_report_progress, scene.steps))
        print(end="\n" * sys.stderr.isatty(), file=sys.stderr)
        summary = _summary(run, task, forecast)
        _write(folder, run, task, summary, arguments.animate)
    print(_outcome(summary))
    print(f"see {arguments.out / 'run.png'} and the files beside it")
    return 0 if summary["success"] else 1


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    with compilation_cache(not arguments.no_cache):
        return exit_status(lambda: _drive(arguments))


if __name__ == "__main__":
    sys.exit(main())

"""The time to a first result, with compiling, and that of a command's first and second run."""

import functools
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import jaxrisk
from benchmarks.regimes import draw
from benchmarks.separation import dense_traffic
from benchmarks.speed import BATCH, build_baseline, car
from benchmarks.timing import figure, from_cold, once, ratio_header, ratio_row
from benchmarks.traffic import draw_traffic

_SCENARIO = str(Path(__file__).parents[1] / "examples" / "two_lanes.xml")
_COMMANDS = {
    "`jaxrisk --horizon 3`": ["jaxrisk", _SCENARIO, "--horizon", "3"],
    "`jaxrisk-plan --budget 1e-3`": ["planners", _SCENARIO, "--budget", "1e-3"],
}


def table(rounds: int = 3) -> list[list[str]]:
    rectangles, states = draw_traffic("rectangles", BATCH)
    forecasts = draw("forecast", BATCH, car(), car())
    models = {
        "Rectangles, `ImpactEnergy`": (rectangles.with_severity(jaxrisk.ImpactEnergy()), states),
        "Rectangles, `KineticEnergy`": (rectangles, states),
        "Circles, on traffic": (jaxrisk.build_model(rectangles.ego, rectangles.obj), states),
        "Circles of one size, with tables": (jaxrisk.build_model(car(), car()), forecasts),
    }
    calls = {
        name: functools.partial(model.risk_and_grad, *at.for_jaxrisk())
        for name, (model, at) in models.items()
    }
    turns = [lambda: build_baseline(states)(), *calls.values()]
    theirs, *ours = np.transpose([[from_cold(call) for call in turns] for _ in range(rounds)])
    rows = [
        ratio_row(name, seconds, theirs, "s") for name, seconds in zip(calls, ours, strict=True)
    ]
    return [ratio_header("First result, with compiling"), *rows]


def _of_states(model: jaxrisk.Model, count: int) -> Callable[[], object]:
    return functools.partial(
        model.risk_and_grad, *draw("forecast", count, car(), car()).for_jaxrisk()
    )


def _of_paths(score: Callable[..., object], count: int) -> Callable[[], object]:
    model, ego, objects = dense_traffic(count, np.random.default_rng(0))
    first = jaxrisk.Mixture(objects.modes[:1, :, :1], [1.0])
    return lambda: jax.value_and_grad(lambda ego: score(model, ego, first).margin().sum())(ego)


def batches(sizes: tuple[int, ...] = (100, 37, 250, 1001)) -> list[list[str]]:
    """Outside any `jit`, with the gradient.

    A later size is timed on its first call, and includes its own work.
    """
    rectangles = jaxrisk.build_model(
        car(), car(), shape="rectangles", severity=jaxrisk.ImpactEnergy()
    )
    rows = [
        [
            "A batch of a new size",
            "The first call",
            "Later sizes: median",
            "Worst",
            "Worst, of the first call",
        ]
    ]
    for name, call_for in {
        "Rectangles": functools.partial(_of_states, rectangles),
        "Circles": functools.partial(_of_states, jaxrisk.build_model(car(), car())),
        "`first_contact`": functools.partial(_of_paths, jaxrisk.first_contact),
        "`separation`": functools.partial(_of_paths, jaxrisk.separation),
    }.items():
        first, later = from_cold(call_for(sizes[0])), [once(call_for(size)) for size in sizes[1:]]
        times = (f"{figure(seconds)} s" for seconds in (first, np.median(later), max(later)))
        rows.append([name, *times, f"{max(later) / first:.1%}"])
    return rows


def _seconds_in_a_process(program: str, cache: str) -> tuple[float, str]:
    """And what it printed."""
    began = time.perf_counter()
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    return time.perf_counter() - began, printed


def waiting() -> list[list[str]]:
    """The README's first program, and then its edits in a notebook. Each is timed once."""
    readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
    program = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0]
    edits = {
        "Two road users": ("([track], 0.1", "([track, track], 0.1"),
        "A shorter past": ("range(-10, 1)", "range(-6, 1)"),
    }
    with tempfile.TemporaryDirectory() as cache:
        first, again = (_seconds_in_a_process(program, cache)[0] for _ in range(2))
        rows = [["The first run ever", first], ["The same in a new process", again]]
        cells = {name: program.replace(*edit) for name, edit in edits.items()}
        cells["A shorter horizon, without the plan"] = program.replace("1, 31)", "1, 26)").split(
            "planner ="
        )[0]
        assert program not in cells.values()
        for name, cell in cells.items():
            timed = f"import time\nbegan = time.time()\n{cell}\nprint(time.time() - began)"
            _, printed = _seconds_in_a_process(f"{program}\n{timed}", cache)
            rows.append([f"Then: {name.lower()}", float(printed.split()[-1])])
    body = [[name, f"{figure(seconds)} s", f"{seconds / first:.1%}"] for name, seconds in rows]
    return [["The README's first program", "Time", "Of the first run"], *body]


def _two_runs(arguments: list[str]) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", *arguments, "--out", str(Path(folder, "out"))]
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(Path(folder, "cache"))}
        run = functools.partial(
            subprocess.run, command, env=environment, capture_output=True, check=True
        )
        return [once(lambda: run().returncode) for _ in range(2)]


def commands(rounds: int = 3) -> list[list[str]]:
    rows = [["The whole command", "First run", "Worst", "Second run", "Worst"]]
    for name, arguments in _COMMANDS.items():
        runs = np.transpose([_two_runs(arguments) for _ in range(rounds)])
        rows.append(
            [
                name,
                *(
                    f"{figure(summary(seconds))} s"
                    for seconds in runs
                    for summary in (np.median, np.max)
                ),
            ]
        )
    return rows

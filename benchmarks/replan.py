"""The time of a replan, in closed loops among eight cars on three lanes."""

import functools
import time

import jax
import numpy as np

import jaxrisk
import planners
from benchmarks.speed import BASELINE_BATCH, build_baseline
from benchmarks.timing import by_round, figure, once, side_by_side
from benchmarks.traffic import draw_traffic
from planners._simulation.actors import growing_std, straight_on, uncertain

SPEED, LEFT, RIGHT = 12.0, 8.75, 1.75
TRAFFIC = np.array(
    [
        [24, -0.8, 0, 6],
        [14, 7, 0, 11],
        [90, 7, np.pi, 9],
        [-18, 3.5, 0, 11],
        [48, 0, 0, 9],
        [-20, 0, 0, 10],
        [40, 3.5, 0, 13],
        [-8, 7, 0, 12],
    ]
)
# All within 45 m of an ego in the middle lane, which wants to go faster than the car ahead.
CROWD = np.array(
    [
        [22, 3.5, 0, 10],
        [-25, 3.5, 0, 10],
        [10, 0, 0, 10],
        [36, 0, 0, 10],
        [-15, 0, 0, 10],
        [-20, 7, 0, 12],
        [8, 7, 0, 12],
        [40, 7, 0, 13],
    ]
)
WANTED_SPEED = 15.0
CAR, ROAD = jaxrisk.Vehicle(4.6, 1.9, 1500.0), planners.Path([[-50, 0], [300, 0]], LEFT, RIGHT)
START = 0, 3.5, 0, SPEED, 0


def _forecasts(
    planner: planners.Planner, seed: int, now: float, with_modes: bool
) -> list[planners.Forecast]:
    """With the stds of the built-in scenes, or by the forecaster. The seed shakes the starts."""
    starts = CROWD + np.random.default_rng(seed).uniform(-1, 1, CROWD.shape) * [3, 0.2, 0, 0.5]
    times, forecaster = planner.dt * np.arange(1, planner.steps + 1), jaxrisk.KinematicForecaster()
    if with_modes:
        states = [
            forecaster(straight_on(start, now + np.linspace(-1, 0, 11)), 0.1, times)
            for start in starts
        ]
    else:
        states = [
            uncertain(straight_on(start, now + times), growing_std(times, 1)) for start in starts
        ]
    return [planners.Forecast(CAR, each) for each in states]


def _closed_loop(planner: planners.Planner, steps: int, seed: int, with_modes: bool) -> np.ndarray:
    """[steps, seconds or usage]"""
    plan, found = None, []
    for step in range(steps):
        forecasts = _forecasts(planner, seed, step * planner.dt, with_modes)
        began = time.perf_counter()
        plan = planner.plan(
            plan.states[1] if plan else START, ROAD, WANTED_SPEED, forecasts, previous=plan
        )
        found.append([time.perf_counter() - began, plan.usage])
    return np.array(found)


def table(drives: int = 3, steps: int = 60, batch: int = 32) -> list[list[str]]:
    baseline = build_baseline(draw_traffic("rectangles", BASELINE_BATCH).states)
    rows = [
        [
            "30 steps, among 8 cars",
            "Count",
            "Median",
            "95th percentile",
            "Worst",
            "Median and 95th, in states",
        ]
    ]

    def add(name: str, seconds: np.ndarray) -> None:
        state = side_by_side(baseline, rounds=3)[0] / BASELINE_BATCH
        quantiles = np.quantile(seconds, [0.5, 0.95, 1])
        in_states = " and ".join(figure(each / state) for each in quantiles[:2])
        rows.append(
            [
                name,
                str(len(seconds)),
                *(f"{figure(1000 * each)} ms" for each in quantiles),
                in_states,
            ]
        )

    strict = planners.Planner(budget=planners.Budget(1e-3))
    for name, planner in (("a budget", strict), ("bounds", planners.Planner())):
        seconds = _closed_loop(planner, 1, 0, False)[0, 0]
        rows.append(
            [f"The first plan with {name}, compiling", "1", f"{figure(seconds)} s", *[""] * 3]
        )
    for name, planner, with_modes in (
        ("A budget of 1e-3", strict, False),
        (
            "The forecaster's modes, a budget of 0.05",
            planners.Planner(budget=planners.Budget(0.05)),
            True,
        ),
        (
            "The same with a `Driver`'s planner",
            planners.Driver(ROAD, WANTED_SPEED).planner,
            True,
        ),
        ("The forecaster's modes, a budget of 1e-3", strict, True),
        ("The default bounds", planners.Planner(), False),
    ):
        _closed_loop(planner, 1, 0, with_modes)
        seconds, usage = np.concatenate(
            [_closed_loop(planner, steps, seed, with_modes) for seed in range(drives)]
        ).T
        for label, own in ((name, seconds[usage <= 1]), (f"{name}: over it", seconds[usage > 1])):
            if len(own):
                add(label, own)

    scenes = (_forecasts(strict, seed, 0, False) for seed in range(batch))
    problems = [strict.problem(START, ROAD, WANTED_SPEED, forecasts) for forecasts in scenes]
    add(
        "With no plan before it, alone",
        np.array([once(functools.partial(strict.solve, each)) for each in problems]),
    )
    together = functools.partial(
        jax.vmap(strict.solve), jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    )
    add(f"The same, for each of {batch} in a `vmap`", by_round(together, rounds=1).ravel() / batch)
    return rows

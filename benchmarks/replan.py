"""The time of a replan, in closed loops among eight cars on three lanes."""

import time

import numpy as np

import jaxrisk
import planners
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


def closed_loop_seconds(planner: planners.Planner, steps: int, seed: int = 0) -> list[float]:
    """With the stds of the built-in scenes. The seed shakes the cars' starts."""
    car, path = jaxrisk.Vehicle(4.6, 1.9, 1500.0), planners.Path([[-50, 0], [300, 0]], LEFT, RIGHT)
    starts = TRAFFIC + np.random.default_rng(seed).uniform(-1, 1, TRAFFIC.shape) * [3, 0.2, 0, 0.5]
    times, plan, seconds = planner.dt * np.arange(1, planner.steps + 1), None, []
    for step in range(steps):
        states = (uncertain(straight_on(start, step * planner.dt + times), growing_std(times, 1)) for start in starts)
        forecasts, began = [planners.Forecast(car, each) for each in states], time.perf_counter()
        plan = planner.plan(plan.states[1] if plan else [0, 0, 0, SPEED, 0], path, SPEED, forecasts, previous=plan)
        seconds.append(time.perf_counter() - began)
    return seconds


def table(drives: int = 3, steps: int = 100) -> list[list[str]]:
    rows = [["A replan of 30 steps, with 8 objects", "Median", "95th percentile", "Worst"]]
    for name, budget in (("With a budget of 1e-3", planners.Budget(1e-3)), ("With the default bounds", None)):
        planner = planners.Planner(budget=budget)
        closed_loop_seconds(planner, 2)
        seconds = [closed_loop_seconds(planner, steps, seed) for seed in range(drives)]
        rows.append([name, *(f"{1000 * each:.0f} ms" for each in np.quantile(seconds, [0.5, 0.95, 1]))])
    return rows

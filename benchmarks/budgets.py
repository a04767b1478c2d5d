"""Whether a budget means what it says, in closed loops among cars drawn from their forecasts.

Cars cross the ego's lane at two places. Each one's pose is off its timetable by STD · ξ, for a
standard normal ξ that is drawn once. The ego measures ξ with noise at each step, and its forecast
is the exact posterior.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

import jaxrisk
import planners
from benchmarks.sampled_contact import counted

DT, HORIZON, STEPS, SPEED, FINISH = 0.2, 15, 90, 8.0, 58.0
CROSSINGS, CARS_AT_EACH, CROSSING_SPEED, HEADWAYS = (28.0, 48.0), 4, 8.0, (1.7, 3.2)
# Along, across, of the heading and of the speed.
STD = np.array([3.0, 0.3, 0.03, 0.0])
# Of one measurement of ξ. Thirty of them halve the std.
NOISE = 3.2
BUDGETS, DISTANCES = (0.3, 0.1, 0.03, 0.01, 0.001), (1.0, 2.5, 4.0)
_CAR = 4.6, 1.9, 1500.0
_PLAN_STRIDE, _DRAWS = 8, 1000


def _actor(start: np.ndarray, distance: float | None, rng: np.random.Generator) -> planners.Actor:
    """With a `distance`, the planner is told only the likeliest track.

    It is then told of a car that is so much larger all round.
    """
    cos, sin, error = np.cos(start[2]), np.sin(start[2]), rng.normal(size=4)
    to_world = (
        np.block(
            [[np.array([[cos, -sin], [sin, cos]]), np.zeros((2, 2))], [np.zeros((2, 2)), np.eye(2)]]
        )
        * STD
    )
    measured = np.cumsum(error + NOISE * rng.normal(size=(STEPS, 4)), 0)
    car = jaxrisk.Vehicle(*_CAR)
    shown = (
        car
        if distance is None
        else jaxrisk.Vehicle(_CAR[0] + 2 * distance, _CAR[1] + 2 * distance, circles=3)
    )

    def track(times: np.ndarray, error: np.ndarray) -> np.ndarray:
        return start + np.outer(start[3] * times, [cos, sin, 0, 0]) + to_world @ error

    def forecast(step: int, times: np.ndarray) -> planners.Forecast:
        variance = 1 / (1 + (step + 1) / NOISE**2)
        mean = track(step * DT + times, measured[step] * variance / NOISE**2)
        std = STD * np.sqrt(variance) * (distance is None)
        return planners.Forecast(shown, jaxrisk.ObjectState.from_std(mean, std, frame="object"))

    return planners.Actor(car, track(DT * np.arange(STEPS + 1), error), forecast)


def draw_scene(seed: int, distance: float | None = None) -> planners.Scene:
    rng, actors = np.random.default_rng(seed), []
    for x, side in zip(CROSSINGS, (1, -1), strict=True):
        arrivals = x / SPEED - 3.5 + np.cumsum(rng.uniform(*HEADWAYS, CARS_AT_EACH))
        starts = [
            [x, -side * CROSSING_SPEED * arrival, side * np.pi / 2, CROSSING_SPEED]
            for arrival in arrivals
        ]
        actors += [_actor(np.array(start), distance, rng) for start in starts]
    return planners.Scene(
        name=f"crossings {seed}",
        path=planners.Path([[-20, 0], [200, 0]]),
        start=[0, 0, 0, SPEED, 0],
        target_speed=SPEED,
        steps=STEPS,
        dt=DT,
        actors=actors,
        is_done=lambda _, state: state[0] > FINISH,
    )


def _claimed_and_counted(run: planners.Run, budget: float, seed: int) -> list[tuple[float, float]]:
    """For some of the plans that are within the budget and use a tenth of it."""
    pairs, times = [], DT * np.arange(1, HORIZON + 1)
    for step in range(seed % _PLAN_STRIDE, len(run.plans), _PLAN_STRIDE):
        if 0.1 < (plan := run.plans[step]).usage <= 1:
            forecasts = [actor.forecast(step, times) for actor in run.scene.actors]
            draws = int(max(_DRAWS, 10 / budget))
            pairs.append(
                (
                    plan.probability.sum(),
                    counted(run.planner.ego, plan.states, forecasts, draws, seed + step)[0],
                )
            )
    return pairs


def _row(
    name: str, planner: planners.Planner, scene: Callable[[int], planners.Scene], drives: int
) -> list[str]:
    runs = [planners.simulate(planner, scene(seed)) for seed in range(drives)]
    within = np.mean([plan.usage <= 1 for run in runs for plan in run.plans])
    seconds = np.mean([DT * len(run.plans) for run in runs])
    return [
        name,
        f"{sum(run.collided for run in runs)} of {drives}",
        f"{seconds:.1f} s",
        f"{within:.0%}",
        *_plans(runs),
    ]


def _plans(runs: list[planners.Run]) -> list[str]:
    budget, shown = runs[0].planner.budget, runs[0].scene.actors[0]
    if budget is None or shown.forecast(0, np.ones(1)).vehicle is not shown.vehicle:
        return 3 * [""]
    pairs = [
        pair
        for seed, run in enumerate(runs)
        for pair in _claimed_and_counted(run, budget.probability, seed)
    ]
    return (
        [str(len(pairs)), *(f"{mean:.3g}" for mean in np.mean(pairs, 0))]
        if pairs
        else ["0", "", ""]
    )


def table(drives: int = 50, budgets: tuple[float, ...] = BUDGETS) -> list[list[str]]:
    bounded = planners.Planner(dt=DT, steps=HORIZON)

    def within(budget: float) -> planners.Planner:
        return dataclasses.replace(bounded, budget=planners.Budget(budget))

    return [
        [
            "Planner",
            "Drives with a contact",
            "Travel time",
            "Plans within",
            "Plans sampled",
            "Claimed",
            "Counted",
        ],
        *(_row(f"Budget of {budget:g}", within(budget), draw_scene, drives) for budget in budgets),
        _row("Default bounds", bounded, draw_scene, drives),
        *(
            _row(
                f"Fixed distance of {gap:g} m",
                within(0.5),
                lambda seed, gap=gap: draw_scene(seed, gap),
                drives,
            )
            for gap in DISTANCES
        ),
    ]

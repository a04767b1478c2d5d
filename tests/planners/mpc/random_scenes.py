"""Seeded scenes for the planner's sweeps."""

from typing import NamedTuple

import numpy as np

import jaxrisk
import planners
from tests.planners.road import CAR, LANE, NO_GOAL, TWO_LANES, moving, parked

TIMES = 0.1 * np.arange(1, 31)
WALKER = jaxrisk.Vehicle(0.5, 0.5, 75.0)


class Scene(NamedTuple):
    speed: float
    road: planners.Path
    forecasts: list

    def plan(self, planner):
        start = [0, 0, 0, self.speed, 0]
        return planner.plan(start, self.road, self.speed, self.forecasts, costs=NO_GOAL)


def maybe(forecast, chance):
    """Someone who is there only with this chance."""
    mean = np.asarray(forecast.states.mean)
    cov = np.asarray(forecast.states.cov)
    is_there = np.array([[True], [False]]) & (TIMES > 0)
    modes = jaxrisk.ObjectState.from_cov([mean, mean], [cov, cov], valid=is_there)
    return planners.Forecast(forecast.vehicle, modes, [chance, 1 - chance])


def _parked_car(rng, speed):
    std = (0.3, rng.uniform(0.1, 0.4), 0.03, 0)
    car = parked(speed * rng.uniform(1.7, 2.5), rng.uniform(-1.8, -0.5), std=std)
    return Scene(speed, TWO_LANES, [car])


def _slow_car(rng, speed):
    car = moving(
        speed * rng.uniform(1.2, 1.8), rng.uniform(-0.5, 0.2), 0, speed * rng.uniform(0.3, 0.6)
    )
    return Scene(speed, TWO_LANES if rng.random() < 0.6 else LANE, [car])


def _crossing_car(rng, speed):
    seconds = rng.uniform(1.9, 2.6)
    own_speed = rng.uniform(7, 13)
    car = moving(speed * seconds, -own_speed * seconds + rng.uniform(-3, 3), np.pi / 2, own_speed)
    return Scene(speed, LANE, [car])


def _crossing_walker(rng, speed):
    seconds = rng.uniform(1.9, 2.6)
    pace = rng.uniform(1.0, 1.8)
    y = pace * (TIMES - seconds) + rng.uniform(-0.7, 0.7)
    mean = np.column_stack([speed * seconds + 0 * y, y, np.pi / 2 + 0 * y, pace + 0 * y])
    states = jaxrisk.ObjectState.from_std(mean, [0.3, rng.uniform(0.2, 0.5), 0.2, 0.3])
    return Scene(
        speed, LANE if rng.random() < 0.6 else TWO_LANES, [planners.Forecast(WALKER, states)]
    )


def _squeeze(rng, speed):
    """A parked car, an oncoming one, and a follower."""
    x = speed * rng.uniform(1.9, 2.5)
    others = [
        parked(x, rng.uniform(-1.8, -1.0)),
        moving(x * rng.uniform(1.5, 2.2), rng.uniform(3.2, 3.8), np.pi, 9),
        moving(-speed * rng.uniform(1.5, 3), 0, 0, speed, CAR),
    ]
    return Scene(speed, TWO_LANES, others)


KINDS = {
    "parked car": _parked_car,
    "slow car": _slow_car,
    "crossing car": _crossing_car,
    "crossing walker": _crossing_walker,
    "squeeze": _squeeze,
}


def scene_of(kind, seed):
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    return KINDS[kind](rng, rng.uniform(8, 16))

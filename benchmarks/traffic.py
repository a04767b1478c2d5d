"""Speed on states like those of recorded traffic.

The cars are of many sizes and well tracked, and contact is mostly unlikely.
"""

import functools
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk
from benchmarks.regimes import States, at_margins, rotation
from benchmarks.speed import BASELINE_BATCH, BATCH, build_baseline
from benchmarks.timing import by_round, ratio_header, ratio_row

# Medians of the stds along the heading, across it and of it: for a tracked car, and for a forecast
# of one.
MEDIAN_STDS = np.array([[0.6, 0.18, 0.034], [1.3, 0.49, 0.087]])
# The stds of their logarithms, and the correlation between any two of those.
LOG_SPREADS, LOG_CORRELATION = np.array([[0.58, 0.39, 0.36], [0.68, 0.63, 0.52]]), 0.6
PROBABILITIES = 1e-6, 0.9


class Traffic(NamedTuple):
    model: jaxrisk.Model
    states: States


def draw_car_sizes(rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    return rng.normal(4.9, 0.65, count).clip(3.2, 6.7), rng.normal(2.0, 0.22, count).clip(1.5, 2.6)


def _cars(rng: np.random.Generator, count: int) -> jaxrisk.Vehicle:
    return jaxrisk.Vehicle(*draw_car_sizes(rng, count), mass=1500.0, circles=3)


def draw_traffic(shape: str, count: int, seed: int = 0) -> Traffic:
    """Tracked and forecast cars in equal parts, at log-uniform probabilities for `shape`.

    Each has its own sizes.
    """
    rng = np.random.default_rng(seed)
    model = jaxrisk.build_model(_cars(rng, count), _cars(rng, count), shape=shape)
    kind = np.arange(count) % 2
    common, own = rng.normal(size=(count, 1)), rng.normal(size=(count, 3))
    scores = (np.sqrt(LOG_CORRELATION) * common + np.sqrt(1 - LOG_CORRELATION) * own).clip(
        -2.5, 2.5
    )
    std = MEDIAN_STDS[kind] * np.exp(LOG_SPREADS[kind] * scores)

    # Most drive the ego's way; a few come towards it, cross or turn.
    along = np.pi * (rng.random(count) < 0.05) + rng.laplace(0, 0.03, count)
    heading = np.where(rng.random(count) < 0.85, along, rng.uniform(-np.pi, np.pi, count))
    cov = rotation(heading) * std[:, None, :2] ** 2 @ rotation(heading).mT
    bearing = rng.normal(size=(count, 2)) * [2, 1]
    states = States(
        np.c_[bearing, heading, rng.uniform(0, 15, count)], cov, std[:, 2], np.ones(count)
    )
    probabilities = np.exp(rng.uniform(*np.log(PROBABILITIES), count))
    return Traffic(
        model, at_margins(model, states, -np.vectorize(NormalDist().inv_cdf)(probabilities))
    )


@jax.jit
def _margin_and_grad(
    model: jaxrisk.Model, ego: jaxrisk.EgoState, obj: jaxrisk.ObjectState
) -> object:
    def margin(mean: jax.Array, pose: jax.Array) -> jax.Array:
        moved = jaxrisk.ObjectState(mean, obj.position_cov, obj.heading_std, obj.speed_std)
        return model.margin(jaxrisk.EgoState(pose, ego.speed), moved)

    value, pull_back = jax.vjp(margin, obj.mean, ego.pose)
    return value, pull_back(jnp.ones_like(value))


def table(count: int = BATCH, rounds: int = 9) -> list[list[str]]:
    rectangles, circles = draw_traffic("rectangles", count), draw_traffic("circles", count)
    impact = rectangles._replace(model=rectangles.model.with_severity(jaxrisk.ImpactEnergy()))
    few, theirs = min(count, BASELINE_BATCH), build_baseline(circles.states)
    rows = [ratio_header("Value and gradient, on traffic")]
    for name, method, (model, states) in (
        ("Rectangles, `ImpactEnergy`", jaxrisk.Model.risk_and_grad, impact),
        ("Rectangles, `KineticEnergy`", jaxrisk.Model.risk_and_grad, rectangles),
        ("Circles, `KineticEnergy`", jaxrisk.Model.risk_and_grad, circles),
        ("Rectangles, `margin`", _margin_and_grad, rectangles),
        (
            "Rectangles, `ImpactEnergy`, inside your own `jit`",
            jax.jit(jaxrisk.Model.risk_and_grad),
            impact,
        ),
        (
            "Circles, `KineticEnergy`, inside your own `jit`",
            jax.jit(jaxrisk.Model.risk_and_grad),
            circles,
        ),
    ):
        seconds = by_round(
            functools.partial(method, model, *states.for_jaxrisk()), theirs, rounds=rounds
        )
        rows.append(ratio_row(name, *(np.median(seconds, 2) / [count, few]).T, "µs"))
    return rows

"""The library against `path_oracle`, on pairs from `wild`."""

import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

import jaxrisk
from benchmarks import path_oracle, wild
from benchmarks.path_oracle import CIRCLES, MASS, Case, Estimate

SHAPES = ("rectangles", "circles")
# The seeds, the number of steps, and whether the severity is the paper's.
DRAWS = {
    "one moment": (range(1000, 1800), 1, False),
    "7 steps": (range(1000, 1700), 7, False),
    "31 steps": (range(1000, 1060), 31, False),
    "7 steps, `KineticEnergy`": (range(2000, 2100), 7, True),
}
# A ratio is taken only where the oracle's own relative error is below this.
_SURE = 0.05


class Promise(NamedTuple):
    """From `least` on, a result lies between these multiples of the truth."""

    low: float
    high: float
    least: float

    def is_kept(self, found: float, true: float, error: float, unit: float = 1.0) -> bool:
        """The oracle is allowed three of its standard errors.

        `unit` is the result's size for a sure contact.
        """
        floor = self.least * unit
        lowest = self.low * true - 3 * error if true >= floor else 0
        return lowest <= found <= self.high * max(true, floor) + 3 * error


AT_ONE_MOMENT = Promise(0.9, 1.1, 1e-6)
FIRST_CONTACT = Promise(0.85, 1.25, 1e-5)


def for_jaxrisk(case: Case) -> tuple[jaxrisk.Model, jaxrisk.EgoState, jaxrisk.ObjectState]:
    """With the shapes [steps] and [1, steps].

    An ego with no error is given none, which takes another program.
    """
    ego, obj = case.ego, case.obj
    # Sizes as arrays have no tables, which correlated states cannot use anyway.
    vehicles = (
        jaxrisk.Vehicle(*ego.size, MASS, CIRCLES),
        jaxrisk.Vehicle(*obj.size[:, None], MASS, CIRCLES),
    )
    severity = jaxrisk.KineticEnergy() if case.is_kinetic else jaxrisk.ImpactEnergy()
    model = jaxrisk.build_model(*vehicles, shape=case.shape, severity=severity)
    errors = (
        {"position_cov": ego.cov[:, :2, :2], "heading_std": np.sqrt(ego.cov[:, 2, 2])}
        if ego.cov.any()
        else {}
    )
    own = jaxrisk.EgoState(ego.mean[:, :3], ego.mean[:, 3], valid=ego.valid, **errors)
    return (
        model,
        own,
        jaxrisk.ObjectState.from_cov(obj.mean[None], obj.cov[None], valid=obj.valid[None]),
    )


def scored(case: Case) -> tuple[float, float]:
    """The probability and the risk. For a single step, a model's probability and NaN."""
    model, ego, obj = for_jaxrisk(case)
    if len(case.ego.mean) == 1:
        return float(np.sum(model.probability(ego, obj))), np.nan
    contact = jaxrisk.first_contact(model, ego, obj)
    return float(np.sum(contact.probability)), float(np.sum(contact.risk))


def drawn(seed: int, shape: str, steps: int, is_kinetic: bool = False) -> tuple[Case, Estimate]:
    case = wild.draw_case(seed, shape, steps)._replace(is_kinetic=is_kinetic)
    return case, path_oracle.first_contact(case)


def rows_for(name: str, cases: list[tuple[Case, Estimate]]) -> list[list[str]]:
    found = np.array([scored(case) for case, _ in cases])
    true = np.array([estimate for _, estimate in cases])
    promise = AT_ONE_MOMENT if np.isnan(found[0, 1]) else FIRST_CONTACT
    rows = []
    for column, quantity in enumerate(
        ["probability"] if promise is AT_ONE_MOMENT else ["probability", "risk"]
    ):
        value, error = true[:, 2 * column], true[:, 2 * column + 1]
        counts = (true[:, 0] >= promise.least) & (error < _SURE * value)
        ratios = np.quantile(found[counts, column] / value[counts], [0, 0.01, 0.5, 0.99, 1])
        units = value / np.maximum(true[:, 0], 1e-30) if column else np.ones(len(cases))
        broken = sum(
            not promise.is_kept(*each)
            for each in zip(found[:, column], value, error, units, strict=True)
        )
        rows.append(
            [
                f"{name}: {quantity}",
                f"{counts.sum()}",
                *(f"{ratio:.2f}" for ratio in ratios),
                f"{broken}",
            ]
        )
    return rows


def table() -> list[list[str]]:
    rows = [
        ["Over the truth", "Pairs", "Least", "1%", "Median", "99%", "Most", "Outside the promise"]
    ]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name, (seeds, steps, is_kinetic) in DRAWS.items():
            for shape in SHAPES:
                draw = functools.partial(drawn, shape=shape, steps=steps, is_kinetic=is_kinetic)
                rows += rows_for(f"{shape.capitalize()}, {name}", list(pool.map(draw, seeds)))
    return rows

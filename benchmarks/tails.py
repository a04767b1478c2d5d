"""Relative errors of the default integrator, for probabilities from 1e-6 to nearly 1."""

import numpy as np

import jaxrisk
from benchmarks import tail_oracle
from benchmarks.accuracy import SIZES, vehicles
from benchmarks.oracle import Size
from benchmarks.regimes import REGIMES, States, at_margins, draw, join, pose_covariances
from benchmarks.traffic import draw_traffic

SMALLEST = 1e-6


def spread_states(model: jaxrisk.Model, count: int, seed: int) -> States:
    """`count` for each regime, with margins evenly from −2 to that of the smallest probability."""
    states = join(*(draw(regime, count, model.ego, model.obj, seed) for regime in REGIMES))
    return at_margins(
        model, states, np.random.default_rng(seed).uniform(-2, 4.75, len(states.mean))
    )


def true_probabilities(
    shape: str, sizes: tuple[Size, Size], states: States, power: int = 16
) -> np.ndarray:
    poses = zip(states.mean, pose_covariances(states), strict=True)
    return np.array([tail_oracle.probability(shape, *sizes, *moments, power) for moments in poses])


def table(count: int = 40) -> list[list[str]]:
    rows = [["Shape", "Vehicles", *(f"`{regime}`" for regime in REGIMES)]]
    for shape in ("rectangles", "circles"):
        for name, sizes in SIZES.items():
            model = jaxrisk.build_model(*vehicles(*sizes), shape=shape)
            states = spread_states(model, count, seed=7)
            true = true_probabilities(shape, sizes, states)
            errors = np.where(
                true > SMALLEST, abs(model.probability(*states.for_jaxrisk()) / true - 1), 0
            )
            rows.append(
                [shape, name, *(f"{worst:.1%}" for worst in errors.reshape(-1, count).max(1))]
            )
    return rows


def shares(count: int = 50_000) -> list[list[str]]:
    """The largest error of any circle pair's share on rectangles, over the probability.

    Many more slices stand for the truth.
    """
    model, states = draw_traffic("rectangles", count, seed=12)
    fine = jaxrisk.build_model(
        model.ego, model.obj, shape="rectangles", integrator=jaxrisk.Slices(16)
    )
    found, true = (np.asarray(each.shares(*states.for_jaxrisk())) for each in (model, fine))
    errors = np.quantile(abs(found - true).max((1, 2)) / true.sum((1, 2)), [0.5, 0.99, 0.999, 1])
    return [
        ["States", "Median", "99%", "99.9%", "Worst"],
        [f"{count:,}", *(f"{error:.3f}" for error in errors)],
    ]

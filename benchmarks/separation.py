"""Speed and memory of the separation, beside the first contact's."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk
from benchmarks.paths import KINDS, Paths, draw_paths
from benchmarks.speed import BASELINE_BATCH, build_baseline
from benchmarks.timing import by_round, figure, from_cold, ratio_header, ratio_row
from benchmarks.traffic import MEDIAN_STDS, draw_traffic

CANDIDATES, OBJECTS, MODES = 1000, 10, 6
_TIMES = 0.1 * np.arange(1, 31)


def _margin_and_grad(score: Callable[..., object], paths: Paths) -> object:
    value, pull_back = jax.vjp(
        lambda ego, obj: score(paths.model, ego, obj).margin(), paths.ego, paths.obj
    )
    return value, pull_back(jnp.ones_like(value))


def _probability(score: Callable[..., object], paths: Paths) -> jax.Array:
    return score(*paths).total_probability()


def dense_traffic(candidates: int, rng: np.random.Generator) -> Paths:
    """Candidates that fan out over three lanes, among cars within 30 m.

    The cars' modes brake, speed up and drift.
    """
    car = jaxrisk.Vehicle(4.5, 1.8, 1500.0)
    model = jaxrisk.build_model(car, car, shape="rectangles", severity=jaxrisk.ImpactEnergy())

    def fan(*shape: int) -> np.ndarray:
        speed = 12 + rng.uniform(-2, 1.5, (*shape, 1)) * _TIMES
        heading = rng.uniform(-0.06, 0.06, (*shape, 1)) * _TIMES
        way = 0.1 * np.cumsum(speed * np.exp(1j * heading), -1)
        return np.stack([way.real, way.imag, heading, speed], -1)

    start = np.zeros((OBJECTS, 1, 1, 4))
    start[:, 0, 0, 0] = np.linspace(-30, 30, OBJECTS)
    start[:, 0, 0, 1] = 3.5 * np.resize([0, 1, -1], OBJECTS)
    std = np.array([0.3, 0.15, 0.02, 0.3]) + np.outer(_TIMES, [0.4, 0.1, 0.01, 0.3])
    modes = jaxrisk.ObjectState.from_std(start + fan(OBJECTS, MODES), std, frame="object")
    ego = fan(candidates)
    objects = jaxrisk.Mixture(modes, np.full(MODES, 1 / MODES), axis=1)
    return Paths(model, jaxrisk.EgoState(ego[..., :3], ego[..., 3]), objects)


def table(candidates: int = CANDIDATES, rounds: int = 9) -> list[list[str]]:
    rng, few = np.random.default_rng(0), min(candidates, BASELINE_BATCH)
    close = [draw_paths(kind, MEDIAN_STDS[1], candidates, rng)[0] for kind in KINDS.values()]
    states, dense = draw_traffic("rectangles", few).states, [dense_traffic(candidates, rng)]
    theirs, rows, starts = build_baseline(states), [], {}
    for name, quantity, scenes, pairs in (
        ("Margin and gradient, close pairs", _margin_and_grad, close, candidates),
        ("`total_probability`, dense traffic", _probability, dense, candidates * OBJECTS * MODES),
    ):
        for score in (jaxrisk.separation, jaxrisk.first_contact):
            calls = [
                functools.partial(jax.jit(functools.partial(quantity, score)), scene)
                for scene in scenes
            ]
            seconds = np.median(by_round(*calls, theirs, rounds=rounds), 2).T
            label = f"{name}: `{score.__name__}`"
            rows.append(ratio_row(label, seconds[:-1].mean(0) / pairs, seconds[-1] / few, "µs"))
            starts[f"{label}, the first call"] = calls[0]
    turns = [lambda: build_baseline(states)(), *starts.values()]
    building, *ours = np.transpose(
        [[from_cold(call) for call in turns] for _ in range(min(rounds, 3))]
    )
    rows += [
        ratio_row(name, seconds, building, "s") for name, seconds in zip(starts, ours, strict=True)
    ]
    return [ratio_header("A pair of trajectories", "Baseline, one state"), *rows]


def memory() -> list[list[str]]:
    """By XLA's own account of the compiled program."""
    rows = [
        ["Candidates", "The whole result", "Working memory for it", "For `total_probability` alone"]
    ]
    for candidates in (CANDIDATES, 10 * CANDIDATES):
        paths = dense_traffic(candidates, np.random.default_rng(0))
        whole, total = (
            jax.jit(function).lower(paths).compile().memory_analysis()
            for function in (
                lambda paths: jaxrisk.separation(*paths),
                functools.partial(_probability, jaxrisk.separation),
            )
        )
        sizes = whole.output_size_in_bytes, whole.temp_size_in_bytes, total.temp_size_in_bytes
        rows.append([f"{candidates:,}", *(f"{figure(size / 1e6)} MB" for size in sizes)])
    return rows

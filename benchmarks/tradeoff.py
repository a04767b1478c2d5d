"""Error against time, for every integrator."""

import functools
from collections.abc import Callable
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxrisk
from benchmarks import baseline
from benchmarks.oracle import shares_and_gradients
from benchmarks.regimes import States, draw, join
from benchmarks.speed import baseline_call, car
from benchmarks.timing import side_by_side
from jaxrisk.plot import COLORS

_COUNT = 100
_SETTINGS = {
    "default": [None],
    "Tables, min_std 0.7 to 0.1": [
        jaxrisk.Tables(std, 0.1 * std + 0.03) for std in (0.7, 0.4, 0.2, 0.1)
    ],
    "Slices, resolution 0.01 to 4": [
        jaxrisk.Slices(resolution) for resolution in (0.01, 0.25, 1, 4)
    ],
    "Polar, 20² to 80² nodes": [jaxrisk.Polar(nodes, nodes) for nodes in (20, 40, 80)],
}


def _point(call: Callable[[], object], true: np.ndarray) -> tuple[float, float]:
    """Microseconds for each state, and the worst error, which is NaN if a state is refused."""
    found = np.ravel(call())
    return 1e6 * side_by_side(call, rounds=3, repeats=1)[0] / len(found), abs(
        found[:_COUNT] - true
    ).max()


def _curves(states: States) -> dict[str, list[tuple[float, float]]]:
    size = (5.0, 2.2, 3)
    true = np.array(
        [
            shares_and_gradients(size, size, *state[:3], power=21)[0].sum()
            for state in zip(*states, strict=True)
        ]
    )
    probability = jax.jit(jaxrisk.Model.probability)
    batch = join(*[states] * 20).for_jaxrisk()
    curves = {}
    for name, settings in _SETTINGS.items():
        models = (
            jaxrisk.build_model(car(), car(), integrator=integrator) for integrator in settings
        )
        curves[name] = [
            _point(functools.partial(probability, model, *batch), true) for model in models
        ]
    sampled = functools.partial(
        jaxrisk.monte_carlo, jaxrisk.build_model(car(), car()), *states.for_jaxrisk()
    )
    curves["Monte Carlo, 10³ to 10⁵ samples"] = [
        _point(lambda n=n: sampled(samples=10**n).probability, true) for n in range(3, 6)
    ]
    graph = baseline_call(baseline.estimator(car(), car()), states)
    return curves | {"CasADi baseline": [_point(lambda: graph()[1].full(), true)]}


def save(path: Path) -> None:
    figure, panels = plt.subplots(
        1, 3, figsize=(11, 4.3), sharex=True, sharey=True, layout="constrained"
    )
    for ax, regime in zip(panels, ("broad", "forecast", "tracked"), strict=True):
        curves = _curves(draw(regime, _COUNT, car(), car()))
        for (name, points), color, marker in zip(
            curves.items(), COLORS[:5] + COLORS[6:], "*sodvX", strict=True
        ):
            ax.loglog(
                *np.transpose(points),
                marker=marker,
                color=color,
                label=name,
                markersize=13 if marker == "*" else 6,
            )
        ax.set(title=regime, xlabel="time for each state (µs)")
        ax.grid(color="0.9")
    panels[0].set_ylabel("worst error in probability")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)

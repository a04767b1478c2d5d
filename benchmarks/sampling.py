"""The probability on rectangles, against what a user would write instead: Monte Carlo in JAX."""

import functools
import math
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk
from benchmarks.accuracy import SIZES, vehicles
from benchmarks.regimes import States, at_margins, join
from benchmarks.speed import BATCH
from benchmarks.tails import true_probabilities
from benchmarks.timing import by_round, figure
from benchmarks.traffic import draw_traffic

PROBABILITIES, AIMED_ERROR = (1e-2, 1e-4), 0.03
_CARS, _STATES, _SAMPLES_AT_A_TIME = SIZES["car, car"], 80, 8192


@functools.partial(jax.jit, static_argnums=0)
def monte_carlo(rounds: int, mean: jax.Array, root: jax.Array, heading_std: jax.Array) -> jax.Array:
    """Four separating axes for each sample.

    All states share the random numbers, which spares drawing most.
    """
    (own_length, own_width, _), (length, width, _) = _CARS

    def contacts(
        normal: jax.Array, mean: jax.Array, root: jax.Array, heading_std: jax.Array
    ) -> jax.Array:
        x, y = (
            mean[axis] + root[axis, 0] * normal[0] + root[axis, 1] * normal[1] for axis in range(2)
        )
        cos, sin = (function(mean[2] + heading_std * normal[2]) for function in (jnp.cos, jnp.sin))
        overlaps = (
            (2 * abs(x) <= own_length + length * abs(cos) + width * abs(sin))
            & (2 * abs(y) <= own_width + length * abs(sin) + width * abs(cos))
            & (2 * abs(x * cos + y * sin) <= length + own_length * abs(cos) + own_width * abs(sin))
            & (2 * abs(y * cos - x * sin) <= width + own_length * abs(sin) + own_width * abs(cos))
        )
        return overlaps.mean()

    def one_round(key: jax.Array) -> jax.Array:
        normal = jax.random.normal(key, (3, _SAMPLES_AT_A_TIME))
        return jax.vmap(functools.partial(contacts, normal))(mean, root, heading_std)

    return jax.lax.map(one_round, jax.random.split(jax.random.key(0), rounds)).mean(0)


def _row(model: jaxrisk.Model, states: States, probability: float) -> list[str]:
    states = at_margins(model, states, np.full(_STATES, -NormalDist().inv_cdf(probability)))
    true = true_probabilities("rectangles", _CARS, states, power=18)
    batch = join(*BATCH // _STATES * [states])
    rounds = math.ceil(1 / (probability * AIMED_ERROR**2 * _SAMPLES_AT_A_TIME))
    moments = jax.device_put(
        (states.mean, np.linalg.cholesky(states.position_cov), states.heading_std)
    )
    calls = (
        functools.partial(model.probability, *batch.for_jaxrisk()),
        functools.partial(monte_carlo, rounds, *moments),
    )
    our_error, their_error = (
        np.sqrt(np.mean((call()[:_STATES] / true - 1) ** 2)) for call in calls
    )
    ours, theirs = (by_round(*calls, rounds=3, repeats=1)[..., 0] / [BATCH, _STATES]).T
    ratios = theirs / ours
    return [
        f"{probability:g}",
        f"{figure(1e6 * np.median(ours))} µs, {our_error:.3%}",
        f"{figure(1e6 * np.median(theirs))} µs, {their_error:.1%}",
        f"{figure(np.median(ratios))}×",
        f"{figure(ratios.min())}×",
        f"{np.median(ratios) * (their_error / our_error) ** 2:.0e}×",
    ]


def table() -> list[list[str]]:
    model = jaxrisk.build_model(*vehicles(*_CARS), shape="rectangles")
    states = draw_traffic("rectangles", _STATES).states
    header = [
        "Probability",
        "jaxrisk: time, error",
        "Monte Carlo",
        "Median ratio",
        "Worst ratio",
        "At equal error",
    ]
    return [header, *(_row(model, states, probability) for probability in PROBABILITIES)]

"""Errors of the default integrator against the oracle."""

from typing import NamedTuple

import jax
import numpy as np

import jaxrisk
from benchmarks.oracle import Size, principal_axes, shares_and_gradients
from benchmarks.regimes import REGIMES, States, draw, join

SIZES: dict[str, tuple[Size, Size]] = {
    "car, car": ((4.5, 1.8, 3), (4.9, 2.0, 3)),
    "car, pedestrian": ((4.5, 1.8, 4), (0.5, 0.5, 1)),
    "robot, bicycle": ((0.9, 0.7, 1), (1.8, 0.6, 2)),
    "small car, 18 m truck": ((3.0, 1.6, 2), (18.0, 2.55, 6)),
    "bus, van": ((12.0, 2.5, 5), (6.0, 2.1, 4)),
}


class Errors(NamedTuple):
    """For each state. The gradient's error is for each std of its variable, up to 1 m or 1 rad."""

    probability: np.ndarray
    share: np.ndarray
    gradient: np.ndarray


def vehicles(*sizes: Size) -> list[jaxrisk.Vehicle]:
    return [jaxrisk.Vehicle(length, width, circles=circles) for length, width, circles in sizes]


def errors(ego: Size, obj: Size, states: States, power: int = 18) -> Errors:
    model, (ego_state, _) = jaxrisk.build_model(*vehicles(ego, obj)), states.for_jaxrisk()
    # Uneven weights show a gradient that is credited to the wrong pair.
    weights = np.random.default_rng(0).uniform(0.2, 1, (ego[2], obj[2]))

    def weighted(mean: jax.Array) -> tuple[jax.Array, jax.Array]:
        shares = model.shares(ego_state, jaxrisk.ObjectState(mean, *states[1:]))
        return (shares * weights[None]).sum(), shares

    gradients, shares = map(np.asarray, jax.jit(jax.grad(weighted, has_aux=True))(states.mean))
    found = []
    for index, (mean, cov, heading_std, _) in enumerate(zip(*states, strict=True)):
        true_shares, true_gradients = shares_and_gradients(ego, obj, mean, cov, heading_std, power)
        axes, off = principal_axes(cov, heading_std), shares[index] - true_shares
        slope_off = gradients[index, :3] @ axes - np.tensordot(weights, true_gradients)
        found.append(
            (
                abs(off.sum()),
                abs(off).max(),
                abs(slope_off / np.maximum(np.linalg.norm(axes, axis=0), 1)).max(),
            )
        )
    return Errors(*np.transpose(found))


def table(count: int = 100) -> list[list[str]]:
    rows = [["Vehicles", *(f"`{regime}`" for regime in REGIMES)]]
    for name, sizes in SIZES.items():
        states = join(*(draw(regime, count, *vehicles(*sizes), seed=7) for regime in REGIMES))
        probability, share, gradient = np.reshape(
            errors(*sizes, states, power=20), (3, len(REGIMES), count)
        ).max(-1)
        rows.append(
            [
                name,
                *(
                    f"{a:.0e} / {b:.0e}"
                    for a, b in zip(np.maximum(probability, share), gradient, strict=True)
                ),
            ]
        )
    return rows

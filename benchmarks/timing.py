"""Timing on a machine whose speed drifts."""

import time
from collections.abc import Callable

import jax
import numpy as np


def once(call: Callable[[], object]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def from_cold(call: Callable[[], object]) -> float:
    jax.clear_caches()
    return once(call)


def by_round(*calls: Callable[[], object], rounds: int = 9, repeats: int = 3) -> np.ndarray:
    """Seconds [rounds, calls, repeats]. The calls take turns, so a drift affects them alike."""
    for call in calls:
        once(call)
    return np.array(
        [[[once(call) for _ in range(repeats)] for call in calls] for _ in range(rounds)]
    )


def side_by_side(*calls: Callable[[], object], rounds: int = 9, repeats: int = 3) -> np.ndarray:
    """Median seconds for each call."""
    return np.median(by_round(*calls, rounds=rounds, repeats=repeats), (0, 2))


def figure(value: float) -> str:
    """To three digits, with no exponent."""
    return f"{float(f'{value:.3g}'):,.12g}"


def ratio_row(name: str, ours: np.ndarray, theirs: np.ndarray, unit: str) -> list[str]:
    """From the seconds in each round. A ratio compares the two within one round."""
    scale, ratios = {"µs": 1e6, "ms": 1e3, "s": 1}[unit], theirs / ours
    times = (
        f"{figure(seconds * scale)} {unit}"
        for seconds in (np.median(ours), ours.max(), np.median(theirs))
    )
    return [name, *times, f"{figure(np.median(ratios))}×", f"{figure(ratios.min())}×"]


def ratio_header(title: str, baseline: str = "Baseline") -> list[str]:
    return [title, "Median", "Worst", baseline, "Median ratio", "Worst ratio"]

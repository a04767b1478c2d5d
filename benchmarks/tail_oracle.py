"""Small probabilities to about 0.3% of their size, from dense lines in float64.

It uses none of jaxrisk's code.

Lines cross the Gaussian at a fixed slant. Their offsets and headings fill a box of ±7 stds evenly,
so the tails get as many as the middle. Along a line the integral is exact.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr
from scipy.stats import norm, qmc

from benchmarks.oracle import Size, circle_cover

_BOX, _SLANT = 7.0, 0.6


class Lines(NamedTuple):
    """Positions are complex numbers: start + t · step, for a standard normal t."""

    start: np.ndarray
    step: complex
    heading: np.ndarray
    weight: np.ndarray


@functools.cache
def _box(power: int) -> np.ndarray:
    return _BOX * (2 * qmc.Sobol(2, seed=0).random_base2(power).T - 1)


def lines(mean: np.ndarray, cov: np.ndarray, power: int = 16) -> Lines:
    """For a mean [3 or more] and a covariance [3, 3] over x, y and heading."""
    across, turn = _box(power)
    heading_std = np.sqrt(cov[2, 2])
    regression = cov[:2, 2] / heading_std if heading_std else np.zeros(2)
    variances, axes = np.linalg.eigh(cov[:2, :2] - np.outer(regression, regression))
    minor, major = [1, 1j] @ axes * np.sqrt(np.maximum(variances, 1e-18))
    start = (
        complex(*mean[:2])
        + complex(*regression) * turn
        + (minor * np.cos(_SLANT) - major * np.sin(_SLANT)) * across
    )
    weight = norm.pdf(across) * norm.pdf(turn) * (2 * _BOX) ** 2 / len(turn)
    return Lines(
        start, major * np.cos(_SLANT) + minor * np.sin(_SLANT), mean[2] + heading_std * turn, weight
    )


def _overlap(ego: Size, obj: Size, at: Lines) -> tuple[np.ndarray, np.ndarray]:
    """The range of t in which the rectangles' projections overlap on all four axes."""
    ahead = np.exp(1j * at.heading)
    half_sides = [ego[0] / 2, 1j * ego[1] / 2, ahead * obj[0] / 2, 1j * ahead * obj[1] / 2]
    low, high = -np.inf, np.inf
    for axis in np.conj([ahead**0, 1j * ahead**0, ahead, 1j * ahead]):
        reach = sum(abs((side * axis).real) for side in half_sides)
        rate = (at.step * axis).real + 1e-30
        middle = -(at.start * axis).real / rate
        low = np.maximum(low, middle - reach / abs(rate))
        high = np.minimum(high, middle + reach / abs(rate))
    return low, np.maximum(low, high)


def _mass(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    side = np.where(low > 0, -1, 1)
    return side * (ndtr(side * high) - ndtr(side * low))


def rectangle_masses(ego: Size, obj: Size, at: Lines) -> np.ndarray:
    """[lines] They add up to the probability."""
    return at.weight * _mass(*_overlap(ego, obj, at))


def share_masses(shape: str, ego: Size, obj: Size, at: Lines) -> np.ndarray:
    """[lines, ego circles, object circles] They add up to the shares."""
    (ego_offsets, ego_radius), (arms, radius) = circle_cover(*ego), circle_cover(*obj)
    centres = (
        ego_offsets[:, None]
        - arms * np.exp(1j * at.heading)[:, None, None]
        - at.start[:, None, None]
    )
    centres = centres.reshape(len(centres), -1) / at.step
    half = np.sqrt(np.maximum(((ego_radius + radius) / abs(at.step)) ** 2 - centres.imag**2, 0))
    ends = np.sort(np.c_[centres.real - half, centres.real + half])
    if shape == "rectangles":
        ends = np.clip(ends, *(limit[:, None] for limit in _overlap(ego, obj, at)))
    masses = at.weight[:, None] * _mass(ends[:, :-1], ends[:, 1:])
    rows = masses.sum(1) > 1e-7 * masses.sum() / len(masses)
    middles = (ends[rows, :-1, None] + ends[rows, 1:, None]) / 2
    touching = abs(middles - centres.real[rows, None]) < half[rows, None]
    found = np.zeros(half.shape)
    found[rows] = np.einsum("lp,lpk->lk", masses[rows] / np.maximum(touching.sum(-1), 1), touching)
    return found.reshape(-1, ego[2], obj[2])


def probability(
    shape: str, ego: Size, obj: Size, mean: np.ndarray, cov: np.ndarray, power: int = 16
) -> float:
    at = lines(mean, cov, power)
    return (
        rectangle_masses(ego, obj, at)
        if shape == "rectangles"
        else share_masses(shape, ego, obj, at)
    ).sum()

"""Contacts and severities of sampled poses and paths, in NumPy, with none of the library's code."""

import functools

import numpy as np
from scipy.special import expit, ndtri
from scipy.stats import qmc

from benchmarks.oracle import circle_cover
from tests.jaxrisk.oracle import CAR


@functools.cache
def normals(count, power):
    """[count, samples]"""
    return np.ascontiguousarray(ndtri(qmc.Sobol(count, seed=0, bits=52).random_base2(power)).T)


def symmetric_root(cov):
    variances, axes = np.linalg.eigh(cov)
    return axes * np.sqrt(np.maximum(variances, 0)) @ axes.T


def covariance(stds, correlations):
    return np.asarray(correlations) * np.outer(stds, stds)


def random_correlations(rng):
    factors = rng.normal(size=(4, 5))
    factors /= np.linalg.norm(factors, axis=1, keepdims=True)
    return factors @ factors.T


def circle_pairs(position, heading):
    """[3, 3, samples] Which circles of two cars touch, at complex positions in the ego's frame."""
    offsets, radius = circle_cover(*CAR)
    return (
        abs(position + offsets[:, None] * np.exp(1j * heading) - offsets[:, None, None])
        < 2 * radius
    )


def touches(shape, position, heading):
    if shape == "circles":
        return circle_pairs(position, heading).any((0, 1))
    ahead, (length, width) = np.exp(1j * heading), np.divide(CAR[:2], 2)
    cos, sin, seen = abs(ahead.real), abs(ahead.imag), position / ahead
    along, across = length * (1 + cos) + width * sin, width * (1 + cos) + length * sin
    return (np.maximum(abs(position.real), abs(seen.real)) < along) & (
        np.maximum(abs(position.imag), abs(seen.imag)) < across
    )


def impact_energy(position, heading, ego_speed, speed):
    return 250 * abs(ego_speed - speed * np.exp(1j * heading)) ** 2


def driver_injury(position, heading, ego_speed, speed):
    return expit(-7.654 + 0.041 * 3.6 * abs(ego_speed - speed * np.exp(1j * heading)) + 0.021 * 39)


def kinetic_energy(position, heading, ego_speed, speed):
    own, other = np.broadcast_arrays(ego_speed**2, speed**2)
    both, faster = own + other, np.maximum(own - other, 0)
    table = np.array(
        [[5 * both, 20 * own, faster], [20 * other, both, both], [faster - own + other, both, both]]
    )
    pairs = circle_pairs(position, heading)
    return 250 * (table * pairs).sum((0, 1)) / pairs.sum((0, 1))


def _error_factors(mean, cov):
    """[4, 4] The matrix that takes the persisting standard normals to one step's errors."""
    factors, (cos, sin) = np.zeros((4, 4)), (np.cos(mean[2]), np.sin(mean[2]))
    factors[:3, 2] = cov[:3, 2] / np.sqrt(cov[2, 2])
    factors[:2, :2] = symmetric_root(cov[:2, :2] - np.outer(factors[:2, 2], factors[:2, 2])) @ [
        [cos, -sin],
        [sin, cos],
    ]
    factors[3, :3] = np.linalg.solve(factors[:3, :3], cov[:3, 3])
    factors[3, 3] = np.sqrt(cov[3, 3] - factors[3] @ factors[3])
    return factors


def first_contacts(shape, ego, means, covs, severity, power=13, substeps=24):
    """[2, steps] The probability and the risk.

    They are for the ego's poses and speeds [steps, 4], and a regular covariance.
    """
    normal = normals(4, power)
    paths = np.array(
        [
            mean[:, None] + _error_factors(mean, cov) @ normal
            for mean, cov in zip(means, covs, strict=True)
        ]
    )
    found, free = np.zeros((2, len(ego))), np.arange(normal.shape[1])

    def seen(step, fraction, samples):
        before = max(step - 1, 0)
        own = ego[before, :, None] * (1 - fraction) + ego[step, :, None] * fraction
        other = paths[before][:, samples] * (1 - fraction) + paths[step][:, samples] * fraction
        x, y, heading, _ = other - own
        return (x + 1j * y) * np.exp(-1j * own[2]), heading, own[3], other[3]

    for step in range(len(ego)):
        for fraction in np.arange(1, substeps + 1) / substeps if step else [1.0]:
            hit = touches(shape, *seen(step, fraction, free)[:2])
            new, free, moment = free[hit], free[~hit], np.full(hit.sum(), fraction)
            for level in range(1, 9):
                earlier = moment - 0.5**level / substeps
                moment = np.where(touches(shape, *seen(step, earlier, new)[:2]), earlier, moment)
            found[:, step] += len(new), severity(*seen(step, moment, new)).sum()
    return found / normal.shape[1]

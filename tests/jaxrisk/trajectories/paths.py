"""Scenes for the first contact. All fill one batch shape, so tests share their compilations."""

import functools

import numpy as np
import pytest

import jaxrisk
from tests.jaxrisk import sampled

OBJECTS, MODES, STEPS = 4, 2, 9
TIMES = np.linspace(0, 2, STEPS)
WEIGHTS = np.array([[0.7, 0.3], [0.5, 0.5], [0.1, 0.9], [1, 0]])
SHAPES = ["rectangles", pytest.param("circles", marks=pytest.mark.slow)]
# Each shape's severity, its NumPy formula, and the tolerance of its risk.
SEVERITIES = {
    "rectangles": (jaxrisk.ImpactEnergy(), sampled.impact_energy, 0.03),
    "circles": (jaxrisk.KineticEnergy(), sampled.kinetic_energy, 0.1),
}
CORRELATIONS = np.array(
    [[1, 0.3, 0.2, 0.7], [0.3, 1, 0.7, 0.4], [0.2, 0.7, 1, 0.5], [0.7, 0.4, 0.5, 1]]
)


def model_of(shape="rectangles", lengths=5.0, widths=2.2):
    others = jaxrisk.Vehicle(
        np.resize(lengths, OBJECTS), np.resize(widths, OBJECTS), 1000.0, circles=3
    )
    ego = jaxrisk.Vehicle(5.0, 2.2, 1000.0, circles=3)
    return jaxrisk.build_model(ego, others, shape=shape, severity=SEVERITIES[shape][0])


def path(x, y, heading, speed, yaw_rate=0.0, times=TIMES):
    """[steps, 4]"""
    travel = (
        speed
        * times
        * np.sinc(yaw_rate * times / 2 / np.pi)
        * np.exp(1j * (heading + yaw_rate * times / 2))
    )
    return np.stack(
        [x + travel.real, y + travel.imag, heading + yaw_rate * times, speed + 0 * times], -1
    )


def spread(stds, correlations=None, growth=0.5, times=TIMES):
    """[steps, 4, 4]"""
    cov = sampled.covariance(stds, np.eye(4) if correlations is None else correlations)
    return (1 + growth * times)[:, None, None] ** 2 * cov


EGOS, STANDING = np.array([path(0, 0, 0, 10), path(0, 0.3, 0, 9, 0.04)]), path(0, 0, 0, 0)
TRAFFIC = {
    "ahead": (path(11, 0.3, 0, 7), spread([0.8, 0.2, 0.03, 0.6])),
    "alongside": (path(1, 3.3, 0, 10), spread([0.5, 0.25, 0.03, 0.5])),
    "crossing": (path(12, -17, np.pi / 2, 9), spread([0.4, 1.2, 0.04, 0.8])),
    "oncoming": (path(30, 3.4, np.pi, 10), spread([0.8, 0.35, 0.02, 0.5])),
    "cutting in": (path(6, 4.6, -0.12, 8), spread([0.6, 0.3, 0.06, 1], CORRELATIONS)),
    "turning": (path(26, 7.5, 3.0, 6, 0.5), spread([0.7, 0.4, 0.08, 1], CORRELATIONS)),
    "from behind": (path(-13, -0.5, 0, 13), spread([0.9, 0.3, 0.04, 1], CORRELATIONS)),
    "parked": (path(12, -2.7, 0.3, 0), spread([0.5, 0.5, 0.1, 0.1], growth=0)),
}
MEANS, COVS = map(np.array, zip(*TRAFFIC.values(), strict=True))


def batch(egos=EGOS, means=MEANS, covs=COVS, valid=True):
    """The arrays of two egos and of up to eight tracks. The tracks left over are missing."""
    count = len(means)

    def padded(array, trailing, fill):
        full = np.full((OBJECTS * MODES, STEPS, *trailing), fill)
        full[:count] = array
        return full.reshape(OBJECTS, MODES, STEPS, *trailing)

    egos = np.broadcast_to(egos, (2, STEPS, 4))
    return egos, padded(means, (4,), np.nan), padded(covs, (4, 4), np.nan), padded(valid, (), False)


def states(egos, means, covs, valid):
    return jaxrisk.EgoState(egos[..., :3], egos[..., 3]), jaxrisk.ObjectState.from_cov(
        means, covs, valid=valid
    )


def contact(*arrays, model=None, **named):
    return jaxrisk.first_contact(model or model_of(), *states(*batch(*arrays, **named)), WEIGHTS)


def by_track(values):
    """[egos, tracks, steps]"""
    return np.asarray(values, float).reshape(2, -1, STEPS)


def totals(*arrays, **named):
    """[tracks] The probabilities for the first ego."""
    return by_track(contact(*arrays, **named).probability)[0].sum(-1)


def assert_same_course(found, true, rtol):
    """The sums up to each step agree, to a fraction of the whole."""
    np.testing.assert_allclose(
        (found - true).cumsum(-1) / true.sum(-1, keepdims=True), 0, atol=rtol
    )


@functools.cache
def sampled_traffic(shape):
    """[probability or risk, tracks, steps] For the second ego, which turns."""
    formula = SEVERITIES[shape][1]
    return np.stack(
        [sampled.first_contacts(shape, EGOS[1], *track, formula) for track in TRAFFIC.values()], 1
    )

"""The truth about small probabilities, and batches of one size, which share their compilations."""

import functools

import numpy as np

import jaxrisk
from benchmarks import tail_oracle
from benchmarks.regimes import REGIMES, States, at_margins, draw, join, pose_covariances
from benchmarks.tails import SMALLEST, true_probabilities
from tests.jaxrisk.oracle import CAR

COUNT = 8 * len(REGIMES)
# Past this heading std, the oracle is less accurate than the tests need.
_WIDEST_HEADING = 2.0


def filled(rows):
    return np.resize(np.asarray(rows, float), (COUNT, *np.shape(rows)[1:]))


def states_of(means, stds):
    """The rows of means and of stds, which broadcast, repeated to fill a batch."""
    means, stds = map(filled, np.broadcast_arrays(np.atleast_2d(means), stds))
    return States(means, stds[:, :2, None] ** 2 * np.eye(2), stds[:, 2], stds[:, 3])


def build(shape, sizes, **settings):
    vehicles = (jaxrisk.Vehicle(length, width, 1000.0, circles) for length, width, circles in sizes)
    return jaxrisk.build_model(*vehicles, shape=shape, **settings)


@functools.cache
def tail_states(shape, sizes=(CAR, CAR), seed=0):
    """States of every regime, with probabilities from nearly 1 down to 1e-6."""
    model = build(shape, sizes)
    states = join(*(draw(regime, 8, model.ego, model.obj, seed) for regime in REGIMES))
    states = states._replace(
        # Rounding visibly changes a needle's width, so the oracle gets the covariance that the
        # library gets.
        position_cov=states.position_cov.astype(np.float32).astype(float),
        heading_std=np.minimum(states.heading_std, _WIDEST_HEADING),
    )
    return at_margins(model, states, filled([-2, 0, 1.5, 2.5, 3.2, 3.8, 4.3, 4.7]))


def oracle_lines(states, power=16):
    return (
        tail_oracle.lines(*moments, power)
        for moments in zip(states.mean, pose_covariances(states), strict=True)
    )


def true_tail_shares(shape, states, sizes=(CAR, CAR), power=16):
    return np.array(
        [tail_oracle.share_masses(shape, *sizes, at).sum(0) for at in oracle_lines(states, power)]
    )


def true_risks(shape, states, severity, power=16):
    """For a NumPy function from headings and speeds [lines] to [lines] or [lines, 3, 3]."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    means, totals = [], []
    for at, mean, speed_std in zip(
        oracle_lines(states, power), states.mean, states.speed_std, strict=True
    ):
        if shape == "rectangles" and np.ndim(severity(np.zeros(1), np.zeros(1))) == 1:
            masses = tail_oracle.rectangle_masses(CAR, CAR, at)[:, None]
        else:
            masses = tail_oracle.share_masses(shape, CAR, CAR, at).reshape(len(at.heading), -1)
        kept = masses.sum(1) > 1e-9 * masses.sum()
        masses, heading = masses[kept], at.heading[kept]
        values = (
            severity(heading, np.full_like(heading, mean[3] + speed_std * node)) for node in nodes
        )
        by_speed = [(masses * value.reshape(len(heading), -1)).sum() for value in values]
        means.append(weights @ by_speed / weights.sum() / masses.sum())
        totals.append(masses.sum())
    # The probability needs more lines than the mean severity does, and for rectangles they are
    # cheap.
    return np.array(means) * (
        true_probabilities(shape, (CAR, CAR), states, power + 3)
        if shape == "rectangles"
        else totals
    )


def assert_right_down_to_the_smallest(found, true, rtol):
    judged = true > SMALLEST
    assert judged.mean() > 0.9
    assert true[judged].min() < 3 * SMALLEST
    np.testing.assert_allclose(np.where(judged, found, true), true, rtol=rtol)

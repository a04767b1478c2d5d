"""The default integrator, which chooses a rule for each state."""

import numpy as np
import pytest
from scipy.stats import ncx2

import jaxrisk
from benchmarks.accuracy import SIZES, errors, vehicles
from benchmarks.regimes import States, draw, join
from tests.jaxrisk.oracle import CAR, true_shares

TOLERANCE = {
    "broad": 1e-3,
    "forecast": 1e-3,
    "lane": 1e-3,
    "tracked": 2e-3,
    "spinning": 2e-3,
    "needle": 2e-3,
    "point": 2e-3,
}


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("sizes", SIZES.values(), ids=SIZES)
def test_default_matches_the_oracle_in_every_regime(sizes):
    states = join(*(draw(regime, 8, *vehicles(*sizes), seed=1) for regime in TOLERANCE))
    found, allowed = errors(*sizes, states), np.repeat(list(TOLERANCE.values()), 8)
    np.testing.assert_array_less(found.probability, allowed)
    np.testing.assert_array_less(found.share, allowed)
    np.testing.assert_array_less(found.gradient, 5 * allowed)


@pytest.mark.slow
def test_one_circle_each_follows_the_noncentral_chi_square_law():
    ego, obj = jaxrisk.Vehicle(2.0, 1.5, circles=1), jaxrisk.Vehicle(0.6, 0.8, circles=1)
    std = np.repeat([0.003, 0.05, 0.2, 0.3, 0.5, 1.0, 4.0, 30.0], 7)
    distance = abs(1.75 + std * np.tile(np.linspace(-3, 3, 7), 8))
    state = jaxrisk.ObjectState.from_std(
        np.outer(distance, [0.6, 0.8, 1, 0]), np.outer(std, [1, 1, 1, 0])
    )
    found = jaxrisk.build_model(ego, obj).probability(jaxrisk.EgoState([0, 0, 0.4], 0), state)
    np.testing.assert_allclose(
        found, ncx2.cdf((1.75 / std) ** 2, 2, (distance / std) ** 2), atol=5e-4
    )


@pytest.mark.slow
def test_singular_and_zero_covariances(model, car):
    states = draw("forecast", 24, car, car)
    direction = np.linalg.cholesky(states.position_cov)[..., :1]
    cov = direction @ direction.mT * (np.arange(24) % 3 > 0)[:, None, None]
    states = states._replace(position_cov=cov, heading_std=states.heading_std * (np.arange(24) % 2))
    np.testing.assert_allclose(model.shares(*states.for_jaxrisk()), true_shares(states), atol=2e-3)


def test_parallel_vehicles_with_a_sure_heading(model):
    """Pairs coincide here, which a table's series in heading cannot follow."""
    y, std, heading_std = (
        grid.ravel() for grid in np.meshgrid([2.3, 3.0], [0.3, 0.7, 1.3], [0, 0.02, 0.06, 0.17])
    )
    states = States(
        np.outer(y, [0, 1, 0, 0]), std[:, None, None] ** 2 * np.eye(2), heading_std, np.ones(24)
    )
    found, true = model.shares(*states.for_jaxrisk()), true_shares(states)
    np.testing.assert_allclose(found.sum((1, 2)), true.sum((1, 2)), atol=1e-3)
    np.testing.assert_allclose(found, true, atol=1e-3)


@pytest.mark.parametrize("min_std", [1.2, 0.7, 0.4, 0.24])
def test_integrators_agree_where_the_default_switches(model, car, min_std):
    states = draw("forecast", 24, car, car, seed=2)
    variances, axes = np.linalg.eigh(states.position_cov)
    results = []
    for side in (1 - 6e-4, 1 - 4e-4):
        cov = (
            axes
            * np.stack([np.full(24, (side * min_std) ** 2), variances[:, 1] + min_std**2], -1)[
                :, None
            ]
            @ axes.mT
        )
        results.append(model.shares(*states._replace(position_cov=cov).for_jaxrisk()))
    assert 1e-6 < abs(results[0] - results[1]).max() < 1e-3


@pytest.mark.slow
def test_sizes_may_differ_from_state_to_state(car):
    lengths, states = np.linspace(3, 9, 24), draw("forecast", 24, car, car)
    found = jaxrisk.build_model(car, jaxrisk.Vehicle(lengths, 2.0, circles=3)).shares(
        *states.for_jaxrisk()
    )
    for index in (0, 11, 23):
        one = States(*(field[index : index + 1] for field in states))
        np.testing.assert_allclose(
            found[index], true_shares(one, (CAR, (lengths[index], 2.0, 3)))[0], atol=1e-3
        )

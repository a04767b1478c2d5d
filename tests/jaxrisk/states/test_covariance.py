"""States with a full covariance, and the ego's heading std."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk
from benchmarks import tail_oracle
from tests.jaxrisk import sampled
from tests.jaxrisk.examples import EGO, MEAN, OBJ
from tests.jaxrisk.oracle import CAR
from tests.jaxrisk.tails import COUNT, filled, states_of

from_cov = jaxrisk.ObjectState.from_cov
SHAPES = ["rectangles", pytest.param("circles", marks=pytest.mark.slow)]
CORRELATIONS = np.array(
    [[1, 0.3, 0.2, 0.7], [0.3, 1, 0.7, 0.4], [0.2, 0.7, 1, 0.5], [0.7, 0.4, 0.5, 1]]
)
COV = sampled.covariance([1.0, 0.6, 0.2, 3.0], CORRELATIONS)
MEANS = np.array(
    [[5.5, 1, 0.2, 4], [1, 3.2, 0.1, 9], [-5.5, -1, 0, 12], [4, -3.5, 1.4, 6], [6, 2, 3, 5]]
)
NOT_SYMMETRIC, NOT_DEFINITE = np.eye(4) + 0.1 * np.eye(4, k=2), 1.5 * np.eye(4) - 0.5


@pytest.fixture
def models(model, rectangles):
    return {"circles": model, "rectangles": rectangles}


def probabilities(model, means, covs, pose=(0, 0, 0), ego_heading_std=0.0, valid=True):
    ego = jaxrisk.EgoState(filled([pose]), filled([10]), heading_std=filled([ego_heading_std]))
    obj = from_cov(filled(means), filled(covs), valid=np.resize(valid, COUNT))
    return np.asarray(model.probability(ego, obj))[: len(means)]


def oracle(shape, means, covs, power=16):
    laws = zip(means, covs, strict=True)
    return np.array(
        [tail_oracle.probability(shape, CAR, CAR, mean, cov[:3, :3], power) for mean, cov in laws]
    )


def by_sampling(shape, mean, cov, severity=None):
    x, y, heading, speed = np.asarray(mean)[:, None] + sampled.symmetric_root(
        cov
    ) @ sampled.normals(4, 17)
    hit = sampled.touches(shape, x + 1j * y, heading)
    return (
        severity((x + 1j * y)[hit], heading[hit], 10.0, speed[hit]).sum() / len(hit)
        if severity
        else hit.mean()
    )


def moved_out(shape, covs, targets, rng):
    """Means in random directions, at which the probabilities are near the targets."""
    means = []
    for cov, target in zip(covs, targets, strict=True):
        (bearing, heading), distance = rng.uniform(-np.pi, np.pi, 2), 8.0
        for level in range(13):
            mean = np.array([distance * np.cos(bearing), distance * np.sin(bearing), heading, 5])
            distance += (4 if oracle(shape, [mean], [cov], 9)[0] > target else -4) / 2**level
        means.append(mean)
    return np.array(means)


@pytest.mark.parametrize("shape", SHAPES)
def test_correlated_states_match_the_oracle_in_the_tail_too(models, shape):
    rng = np.random.default_rng(0)
    stds = np.exp(rng.uniform(np.log([0.1, 0.1, 0.02, 1]), np.log([1.5, 1.5, 0.5, 2]), (24, 4)))
    covs = [sampled.covariance(each, sampled.random_correlations(rng)) for each in stds]
    means = moved_out(shape, covs, np.geomspace(0.5, 1e-6, len(covs)), rng)
    found, true = probabilities(models[shape], means, covs), oracle(shape, means, covs)
    assert true.min() < 3e-6
    np.testing.assert_allclose(found, true, rtol={"rectangles": 0.02, "circles": 0.1}[shape])
    np.testing.assert_allclose(found, true, rtol=0, atol=1e-3)


@pytest.mark.parametrize("shape", SHAPES)
def test_singular_covariances(models, shape):
    factors = [
        [[0.5, 0.8, 0.2, 1]],
        [[0, 0.8, -0.1, 0]],
        [[1, 0, 0, 1], [0, 0.7, 0.2, 0]],
        [[1, 0.5, 0, 1], [0, 0.5, 0, 1]],
        [[0.4, 0.9, 0, 0], [0, 0, 0.3, 1]],
    ]
    covs, means = [np.transpose(each) @ each for each in factors], 5 * [[2, 3.6, 0.2, 5]]
    true = [by_sampling(shape, *law) for law in zip(means, covs, strict=True)]
    assert min(true) > 0.005
    np.testing.assert_allclose(probabilities(models[shape], means, covs), true, rtol=0.02)
    sure = probabilities(models[shape], [[2, 1, 0.2, 5], [2, 4, 0.2, 5]], np.zeros((2, 4, 4)))
    np.testing.assert_allclose(sure, [1, 0], atol=1e-6)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    "correlations", [np.eye(4), CORRELATIONS], ids=["independent", "correlated"]
)
def test_an_unknown_heading(models, shape, correlations):
    covs = [sampled.covariance([1.0, 0.6, std, 1.0], correlations) for std in (2, 3, 5, 8, 20)]
    true = [by_sampling(shape, *law) for law in zip(MEANS, covs, strict=True)]
    np.testing.assert_allclose(probabilities(models[shape], MEANS, covs), true, rtol=0.02)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_diagonal_covariance_is_the_independent_state(models, shape):
    stds = np.array(
        [[1, 0.6, 0.2, 3], [0.3, 0.2, 0.02, 1], [0.2, 0.2, 0, 0], [2, 2, 1, 1], [0.3, 0.3, 0.1, 1]]
    )
    independent = models[shape].probability(*states_of(MEANS, stds).for_jaxrisk())[: len(MEANS)]
    found = probabilities(models[shape], MEANS, stds[:, None] ** 2 * np.eye(4))
    assert independent.min() > 0
    np.testing.assert_allclose(found, independent, rtol=0.01)


def test_the_covariance_comes_back():
    np.testing.assert_allclose(from_cov(MEAN, COV).cov, COV, rtol=1e-6)
    np.testing.assert_allclose(OBJ.cov, np.diag([1, 1, 0.25, 1]))


@pytest.mark.parametrize("ego_std", [0.03, 0.1])
def test_the_egos_heading_std_matches_sampling(rectangles, ego_std):
    means, stds = MEANS[:4] + np.array([10, -5, 0, 0]), np.array([0.4, 0.3, 0.03, 1])
    normal, true = sampled.normals(4, 17), []
    for mean in MEANS[:4]:
        (x, y, heading, _), turn = mean[:, None] + stds[:, None] * normal, ego_std * normal[3]
        seen = (x + 1j * y) * np.exp(-1j * turn)
        true.append(
            sampled.touches("rectangles", seen * np.exp(-0.3j), heading - turn - 0.3).mean()
        )
    found, sure = (
        probabilities(rectangles, means, [np.diag(stds**2)], (10, -5, 0.3), std)
        for std in (ego_std, 0)
    )
    assert not np.allclose(sure, true, rtol=0.03)
    np.testing.assert_allclose(found, true, rtol=0.03)


def test_missing_states_may_hold_nan(rectangles):
    found = probabilities(
        rectangles, [MEAN, 4 * [np.nan]], [COV, COV * np.nan], valid=[True, False]
    )
    np.testing.assert_allclose(
        found, [oracle("rectangles", [np.array(MEAN)], [COV])[0], 0], rtol=0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "severity", "formula"),
    [
        ("rectangles", jaxrisk.ImpactEnergy(), sampled.impact_energy),
        ("circles", jaxrisk.KineticEnergy(), sampled.kinetic_energy),
        ("rectangles", jaxrisk.InjuryProbability("car_driver"), sampled.driver_injury),
    ],
    ids=["impact", "kinetic", "injury"],
)
def test_risk_with_a_correlated_speed(models, shape, severity, formula):
    apart = COV * (np.equal.outer(*2 * [np.arange(4) == 3]))
    true, without = (
        np.array([by_sampling(shape, mean, cov, formula) for mean in MEANS]) for cov in (COV, apart)
    )
    assert not np.allclose(without, true, rtol=0.1)
    found = (
        models[shape]
        .with_severity(severity)
        .risk(jaxrisk.EgoState([0, 0, 0], 10), from_cov(MEANS, COV))
    )
    np.testing.assert_allclose(found, true, rtol=0.03)


@pytest.mark.slow
def test_monte_carlo_draws_all_the_correlations(model):
    found = jaxrisk.monte_carlo(model, jaxrisk.EgoState([0, 0, 0], 10), from_cov(MEANS, COV))
    for value, error, formula in [
        (found.probability, found.probability_error, None),
        (found.risk, found.risk_error, sampled.kinetic_energy),
    ]:
        true = np.array([by_sampling("circles", mean, COV, formula) for mean in MEANS])
        assert (error < 0.1 * true).all()
        np.testing.assert_array_less(abs(value - true), 4.5 * error)


@pytest.mark.slow
def test_the_gradient_in_the_covariance_matches_finite_differences(rectangles):
    model, ego = rectangles.with_severity(jaxrisk.ImpactEnergy()), jaxrisk.EgoState([0, 0, 0], 10)
    gradient = jax.jit(jax.grad(lambda covs: model.risk(ego, from_cov(MEANS, covs)).sum()))(
        np.tile(COV, (5, 1, 1))
    )
    risk = functools.partial(model.risk, ego)
    scale = np.sqrt(np.outer(COV.diagonal(), COV.diagonal()))
    value = np.asarray(risk(from_cov(MEANS, COV)))
    for row, column in zip(*np.triu_indices(4), strict=True):
        change = np.zeros((4, 4))
        change[row, column] = change[column, row] = scale[row, column]
        true = (
            risk(from_cov(MEANS, COV + 0.04 * change)) - risk(from_cov(MEANS, COV - 0.04 * change))
        ) / 0.08
        assert np.isfinite(true + value).all()
        off = abs((np.asarray(gradient) * change).sum((1, 2)) - true)
        np.testing.assert_array_less(
            off, 0.03 * (abs(true) + value), err_msg=f"entry {row}, {column}"
        )


def test_rounding_is_accepted():
    rng = np.random.default_rng(0)
    factors = (rng.normal(size=(200, 4, 1)) * [[30], [0.1], [0.01], [2]]).astype(np.float32)
    covs = factors @ factors.mT * (1 + 1e-7 * rng.normal(size=(200, 4, 4))).astype(np.float32)
    assert (covs != covs.mT).any()
    assert np.linalg.eigvalsh(covs.astype(float)).min() < 0
    found = np.asarray(from_cov(MEAN, covs).cov)
    np.testing.assert_array_equal(found, found.mT)
    np.testing.assert_allclose(found, covs, rtol=1e-4, atol=1e-3)


def test_a_bad_covariance_is_nan_under_jit():
    state = jax.jit(from_cov)(jnp.array(MEAN), np.array([COV, NOT_SYMMETRIC, NOT_DEFINITE]))
    np.testing.assert_array_equal(np.isnan(state.heading_std), [False, True, True])


REFUSED = {
    "cov must be symmetric": lambda: from_cov(MEAN, NOT_SYMMETRIC),
    "cov must be positive semi": lambda: from_cov(MEAN, NOT_DEFINITE),
    "cov must be finite": lambda: from_cov(MEAN, COV * np.nan),
    "cov must have shape": lambda: from_cov(MEAN, np.eye(3)),
    "heading_std must not be negative": lambda: jaxrisk.EgoState([0, 0, 0], 5, heading_std=-0.1),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


@pytest.mark.parametrize(
    "states",
    [(EGO, from_cov(MEAN, COV)), (jaxrisk.EgoState([0, 0, 0], 5, heading_std=0.05), OBJ)],
    ids=["obj", "ego"],
)
def test_tables_and_polar_refuse_correlations_by_name(table_model, car, states):
    for name, model in [
        ("Tables", table_model),
        ("Polar", jaxrisk.build_model(car, car, integrator=jaxrisk.Polar())),
    ]:
        with pytest.raises(ValueError, match=f"{name} .*independent"):
            model.probability(*states)

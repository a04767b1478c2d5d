import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk

TIMES = np.linspace(0, 2, 6)
WEIGHTS = np.array([[0.7, 0.3], [0.5, 0.5], [1.0, 0.0], [0.2, 0.8]])


@pytest.fixture(scope="module")
def models(car, table_model):
    walker, longer = jaxrisk.Vehicle(0.6, 0.6, 70), jaxrisk.Vehicle(5.1, 2.2, 2000)
    walker, longer = (jaxrisk.build_model(car, other, integrator=jaxrisk.Tables(0.7)) for other in (walker, longer))
    return [table_model, walker, longer, walker]


def traffic():
    rng = np.random.default_rng(0)
    poses = np.stack(np.broadcast_arrays(5 * TIMES, np.array([[0.0], [2.0], [-3.0]]), 0.0), -1)
    return poses, rng.uniform([0, -6, -3, 0], [12, 6, 3, 8], (4, 2, 6, 4)), rng.uniform(0.8, 1.5, (4, 2, 6, 4))


def test_scores_equal_those_of_each_object_alone(models):
    poses, mean, std = traffic()
    ego, objects = jaxrisk.EgoState(poses, 5.0), jaxrisk.ObjectState.from_std(mean, std)
    scores = jaxrisk.score_trajectories(models, ego, objects, WEIGHTS)
    for index, model in enumerate(models):
        np.testing.assert_allclose(scores.risk[:, index], model.risk(ego[:, None], objects[index]), rtol=1e-4, atol=0.1)
        np.testing.assert_allclose(
            scores.probability[:, index], model.probability(ego[:, None], objects[index]), atol=1e-6
        )


def test_totals_by_hand():
    risk = jnp.array([[[0.0, 4, 2], [0, 0, 8]], [[3, 1, 0], [0, 0, 0]]])
    probability = jnp.array([[[0.0, 0.7, 0.6], [0, 0, 0.2]], [[0.1, 0.05, 0], [0, 0, 0]]])
    scores = jaxrisk.TrajectoryScores(risk, probability, jnp.array([[0.25, 0.75], [1, 0]]))
    np.testing.assert_allclose(scores.step_risk, [3, 2, 6.5])
    np.testing.assert_allclose(scores.step_probability, [0.1, 0.225, 0.3], rtol=1e-6)
    assert scores.peak() == 6.5
    assert scores.smooth_peak(2) == pytest.approx(np.sqrt(9 + 4 + 6.5**2))
    assert scores.discounted_sum(0.5) == 3 + 1 + 6.5 / 4
    assert scores.probability_bound() == pytest.approx(0.25 * 1 + 0.75 * 0.2 + 0.15)
    gradient = jax.grad(lambda risk: jaxrisk.TrajectoryScores(risk, probability, scores.weights).smooth_peak(2))
    np.testing.assert_allclose(gradient(risk)[1, 0], np.array([3, 2, 6.5]) / np.sqrt(9 + 4 + 6.5**2), rtol=1e-5)
    assert not gradient(0 * risk).any()


def test_masked_nan_touches_neither_values_nor_gradients(models):
    poses, mean, std = traffic()
    valid = np.random.default_rng(1).random((4, 2, 6)) < 0.6
    valid[3] = False

    @jax.jit
    @jax.value_and_grad
    def total(inputs):
        poses, mean, std, weights = inputs
        objects = jaxrisk.ObjectState.from_std(mean, std, frame="object", valid=valid)
        scores = jaxrisk.score_trajectories(models, jaxrisk.EgoState(poses, 5.0), objects, weights)
        return (scores.smooth_peak() + scores.discounted_sum(0.9) + 1e5 * scores.probability_bound()).sum()

    holes = [np.where(valid[..., None], array, np.nan) for array in (mean, std)]
    clean, holed = total((poses, mean, std, WEIGHTS)), total((poses, *holes, WEIGHTS * [[1], [1], [1], [np.nan]]))
    for expected, found in zip(jax.tree.leaves(clean), jax.tree.leaves(holed), strict=True):
        assert np.isfinite(found).all()
        assert found.any()
        np.testing.assert_array_equal(found, expected)
    assert not holed[1][1][~valid].any()


def test_one_model_with_a_size_for_each_object(car, models):
    poses, mean, std = traffic()
    ego, objects = jaxrisk.EgoState(poses, 5.0), jaxrisk.ObjectState.from_std(mean[:2, 0], std[:2, 0])
    both = jaxrisk.build_model(car, jaxrisk.Vehicle([5.0, 5.1], 2.2, [1000, 2000]))
    found, expected = (jaxrisk.score_trajectories(each, ego, objects) for each in (both, models[::2]))
    np.testing.assert_allclose(found.probability, expected.probability, atol=1e-3)
    np.testing.assert_allclose(found.peak(), expected.peak(), rtol=5e-3)
    np.testing.assert_array_equal(jaxrisk.score_trajectories([], ego, objects[:0]).peak(), np.zeros(3))


def test_mixture_against_sampling_and_its_modes(table_model):
    _, mean, std = traffic()
    modes, ego = jaxrisk.ObjectState.from_std(mean[..., 0, :], std[..., 0, :]), jaxrisk.EgoState([4, 0, 0], 5.0)
    mixture = jaxrisk.Mixture(modes, WEIGHTS)
    (risk, gradient), sampled = table_model.risk_and_grad(ego, mixture), jaxrisk.monte_carlo(table_model, ego, mixture)
    np.testing.assert_array_less(abs(risk - sampled.risk), 4.5 * sampled.risk_error + 5)
    by_mode, mode_gradient = table_model.risk_and_grad(ego, modes)
    np.testing.assert_allclose(risk, (by_mode * WEIGHTS).sum(-1), rtol=1e-5)
    np.testing.assert_allclose(
        gradient.object_mean, mode_gradient.object_mean * WEIGHTS[..., None], rtol=1e-4, atol=0.1
    )


@pytest.mark.parametrize("heading_std", [0.0, 0.1, 1.5])
def test_forecast_spreads_as_sampled_motion_does(heading_std):
    now = jaxrisk.ObjectState.from_std([1, 2, 0.6, 8], [0.5, 0.2, heading_std, 1.0])
    later = jaxrisk.constant_velocity_forecast(now, [0, 3], acceleration_std=[0.5, 0.2], yaw_rate_std=0.1)
    normal = np.random.default_rng(0).normal(size=(6, 400_000))
    moved = 3 * (8 + normal[0]) * np.exp(1j * heading_std * normal[1]) + 4.5 * (0.5 * normal[2] + 0.2j * normal[3])
    error = (moved - 24) * np.exp(0.6j) + 0.5 * normal[4] + 0.2j * normal[5]
    error = np.stack([error.real, error.imag])
    np.testing.assert_allclose(later.position_cov[1], error @ error.T / error.shape[1], rtol=0.02)
    np.testing.assert_allclose(later.position_cov[0], now.position_cov)
    np.testing.assert_allclose(later.mean[1], [1 + 24 * np.cos(0.6), 2 + 24 * np.sin(0.6), 0.6, 8], rtol=1e-6)
    np.testing.assert_allclose(
        [later.heading_std[1], later.speed_std[1]], np.hypot([heading_std, 1], [0.3, 1.5]), rtol=1e-6
    )

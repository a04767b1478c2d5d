"""Scores of whole trajectories."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk
from tests.jaxrisk.examples import CAR, EGO, TWO
from tests.jaxrisk.traffic import WEIGHTS, traffic


@pytest.fixture(scope="module")
def models(car, table_model):
    walker, longer = jaxrisk.Vehicle(0.6, 0.6, 70), jaxrisk.Vehicle(5.1, 2.2, 2000)
    walker, longer = (
        jaxrisk.build_model(car, other, integrator=jaxrisk.Tables(0.7))
        for other in (walker, longer)
    )
    return [table_model, walker, longer, walker]


@pytest.mark.slow
def test_scores_equal_those_of_each_object_alone(models):
    poses, mean, std = traffic()
    ego, objects = jaxrisk.EgoState(poses, 5.0), jaxrisk.ObjectState.from_std(mean, std)
    scores = jaxrisk.score_trajectories(models, ego, objects, WEIGHTS)
    assert scores.risk.max((0, 2, 3)).min() > 100
    for index, model in enumerate(models):
        np.testing.assert_allclose(
            scores.risk[:, index], model.risk(ego[:, None], objects[index]), rtol=1e-4, atol=0.1
        )
        np.testing.assert_allclose(
            scores.probability[:, index], model.probability(ego[:, None], objects[index]), atol=1e-6
        )


@pytest.mark.slow
def test_each_object_is_scored_in_its_models_shape(rectangles, table_model):
    poses, mean, std = traffic()
    models = [each.with_severity(jaxrisk.ImpactEnergy()) for each in (rectangles, table_model)] * 2
    ego, objects = jaxrisk.EgoState(poses, 5.0), jaxrisk.ObjectState.from_std(mean, std)
    scores = jaxrisk.score_trajectories(models, ego, objects, WEIGHTS)
    assert scores.risk.max((0, 2, 3)).min() > 100
    for index in (0, 2):
        alone = ego[:, None], objects[index]
        np.testing.assert_allclose(
            scores.risk[:, index], models[index].risk(*alone), rtol=1e-3, atol=1e-5
        )
        np.testing.assert_allclose(
            scores.probability[:, index], rectangles.probability(*alone), rtol=1e-3, atol=1e-9
        )
    np.testing.assert_allclose(
        scores.probability[:, 1], table_model.probability(ego[:, None], objects[1]), atol=1e-5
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
    gradient = jax.grad(
        lambda risk: jaxrisk.TrajectoryScores(risk, probability, scores.weights).smooth_peak(2)
    )
    np.testing.assert_allclose(
        gradient(risk)[1, 0], np.array([3, 2, 6.5]) / np.sqrt(9 + 4 + 6.5**2), rtol=1e-5
    )
    assert not gradient(0 * risk).any()


@pytest.mark.slow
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
        return (
            scores.smooth_peak() + scores.discounted_sum(0.9) + 1e5 * scores.probability_bound()
        ).sum()

    holes = [np.where(valid[..., None], array, np.nan) for array in (mean, std)]
    clean = total((poses, mean, std, WEIGHTS))
    holed = total((poses, *holes, WEIGHTS * [[1], [1], [1], [np.nan]]))
    for expected, found in zip(jax.tree.leaves(clean), jax.tree.leaves(holed), strict=True):
        assert np.isfinite(found).all()
        assert found.any()
        np.testing.assert_array_equal(found, expected)
    assert not holed[1][1][~valid].any()


@pytest.mark.slow
def test_one_model_with_a_size_for_each_object(car, models):
    poses, mean, std = traffic()
    ego = jaxrisk.EgoState(poses, 5.0)
    objects = jaxrisk.ObjectState.from_std(mean[:2, 0], std[:2, 0])
    both = jaxrisk.build_model(car, jaxrisk.Vehicle([5.0, 5.1], 2.2, [1000, 2000]))
    found, expected = (
        jaxrisk.score_trajectories(each, ego, objects) for each in (both, models[::2])
    )
    assert expected.probability.max((0, 2, 3)).min() > 0.1
    np.testing.assert_allclose(found.probability, expected.probability, atol=1e-3)
    np.testing.assert_allclose(found.peak(), expected.peak(), rtol=5e-3)
    np.testing.assert_array_equal(
        jaxrisk.score_trajectories([], ego, objects[:0]).peak(), np.zeros(3)
    )


REFUSED = {
    "ego must have shape": lambda: jaxrisk.score_trajectories(
        jaxrisk.build_model(CAR, CAR), EGO, TWO[None]
    ),
    "weights must be given": lambda: jaxrisk.score_trajectories(
        jaxrisk.build_model(CAR, CAR), EGO[None], TWO[None, :, None]
    ),
    "a list of 2": lambda: jaxrisk.score_trajectories(
        [jaxrisk.build_model(CAR, CAR)], EGO[None], TWO[:, None]
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


@pytest.mark.slow
def test_a_mixture_stands_for_objects_and_weights(table_model):
    poses, mean, std = traffic()
    ego, objects = jaxrisk.EgoState(poses, 5.0), jaxrisk.ObjectState.from_std(mean, std)
    found = jaxrisk.score_trajectories(table_model, ego, jaxrisk.Mixture(objects, WEIGHTS, axis=1))
    expected = jaxrisk.score_trajectories(table_model, ego, objects, WEIGHTS)
    assert expected.risk.max() > 0
    for name in ("risk", "probability", "weights"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))


def test_weights_that_differ_between_steps_are_refused(table_model):
    poses, mean, std = traffic()
    first = np.linspace(0.2, 0.7, 6)
    modes = jaxrisk.ObjectState.from_std(mean.swapaxes(1, 2), std.swapaxes(1, 2))
    with pytest.raises(ValueError, match=r"weights.*step"):
        jaxrisk.score_trajectories(
            table_model,
            jaxrisk.EgoState(poses, 5.0),
            jaxrisk.Mixture(modes, np.c_[first, 1 - first]),
        )


def test_scores_that_vmap_stacked_keep_each_one_s_weights():
    rng = np.random.default_rng(0)
    risk, weights = rng.random((2, 2, 1, 2, 3)), np.array([[[0.1, 0.9]], [[0.8, 0.2]]])
    stacked = jaxrisk.TrajectoryScores(risk, risk, weights)
    np.testing.assert_allclose(
        stacked.step_risk, np.einsum("veoms,vom->ves", risk, weights), rtol=1e-5
    )

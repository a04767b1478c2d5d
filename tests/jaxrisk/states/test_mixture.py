"""Road users with several modes."""

import jax
import numpy as np
import pytest

import jaxrisk
from tests.jaxrisk.examples import TWO
from tests.jaxrisk.traffic import WEIGHTS, traffic


@pytest.mark.slow
def test_mixture_against_sampling_and_its_modes(table_model):
    _, mean, std = traffic()
    modes = jaxrisk.ObjectState.from_std(mean[..., 0, :], std[..., 0, :])
    ego = jaxrisk.EgoState([4, 0, 0], 5.0)
    mixture = jaxrisk.Mixture(modes, WEIGHTS)
    risk, gradient = table_model.risk_and_grad(ego, mixture)
    sampled = jaxrisk.monte_carlo(table_model, ego, mixture)
    assert sampled.risk.max() > 1000
    assert abs(gradient.object_mean).max() > 100
    np.testing.assert_array_less(abs(risk - sampled.risk), 4.5 * sampled.risk_error + 5)
    by_mode, mode_gradient = table_model.risk_and_grad(ego, modes)
    np.testing.assert_allclose(risk, (by_mode * WEIGHTS).sum(-1), rtol=1e-5)
    np.testing.assert_allclose(
        gradient.object_mean, mode_gradient.object_mean * WEIGHTS[..., None], rtol=1e-4, atol=0.1
    )


REFUSED = {
    "weights must sum to 1": lambda: jaxrisk.Mixture(TWO, [0.5, 0.6]),
    "weights must not be negative": lambda: jaxrisk.Mixture(TWO, [1.5, -0.5]),
    "weights must be finite": lambda: jaxrisk.Mixture(TWO, [1, np.nan]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


def test_the_modes_may_lie_on_any_axis():
    _, mean, std = traffic()
    found = jaxrisk.Mixture(jaxrisk.ObjectState.from_std(mean, std), WEIGHTS, axis=1)
    modes_last = jaxrisk.ObjectState.from_std(mean.swapaxes(1, 2), std.swapaxes(1, 2))
    expected = jaxrisk.Mixture(modes_last, WEIGHTS[:, None])
    assert found.shape == expected.shape == (4, 6)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_indexing_takes_the_leading_axes_and_keeps_the_modes():
    means = np.arange(96.0).reshape(3, 4, 2, 4)
    mixture = jaxrisk.Mixture(jaxrisk.ObjectState.from_std(means, np.ones(4)), [0.25, 0.75])
    np.testing.assert_array_equal(mixture[1].modes.mean, means[1])
    np.testing.assert_array_equal(mixture[..., 2].modes.mean, means[:, 2])
    np.testing.assert_array_equal(mixture[1, 2].weights, [0.25, 0.75])
    with pytest.raises(IndexError, match="too many indices"):
        mixture[1, 2, 0]

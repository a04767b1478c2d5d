"""The building blocks of the kernels, each against a closed form."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import owens_t
from scipy.stats import norm

from jaxrisk._base import normal
from jaxrisk._base.barriers import barrier, transpose_barrier
from jaxrisk._base.dispatch import dispatch
from jaxrisk._base.ragged import sum_over_blocks
from jaxrisk._base.wrapped_normal import wrapped_normal


def test_the_normal_tail_keeps_its_relative_accuracy():
    x = np.linspace(-8, 3, 45)
    np.testing.assert_allclose(normal.cdf(jnp.asarray(x)), norm.cdf(x), rtol=2e-5)


def test_a_wedge_is_a_difference_of_owens_t():
    height, along = np.array([0.3, 1.0, 2.0, 0.1]), np.array([0.5, 1.5, 2.0, 3.0])
    radius = np.hypot(height, along)
    found = normal.wedge(radius, height / (radius + along)) * np.exp(-(radius**2) / 2) / (2 * np.pi)
    np.testing.assert_allclose(
        found, norm.sf(height) / 2 - owens_t(height, along / height), rtol=1e-4
    )


@pytest.mark.parametrize("std", [0.5, 0.75, 1.0, 3.0])
def test_the_wrapped_normal_is_the_sum_over_windings(std):
    angle = np.linspace(-np.pi, np.pi, 17)
    u = (angle + 2 * np.pi * np.arange(-9, 10)[:, None]) / std
    true = [2 * np.pi / std * (factor * norm.pdf(u)).sum(0) for factor in (1, u, u**2 - 1)]
    found = jax.jit(wrapped_normal, static_argnums=3)(
        np.cos(angle), np.sin(angle), np.float32(std), min(std, 1.0)
    )
    np.testing.assert_allclose(found, true, atol=3e-4)


@pytest.mark.parametrize("identity", [barrier, transpose_barrier])
def test_a_barrier_changes_no_value_and_no_derivative(identity):
    values = jnp.array([0.0, -1.5, 1e-30, np.inf, np.nan])
    np.testing.assert_array_equal(jax.jit(jax.vmap(identity))(values[:, None])[:, 0], values)
    assert jax.jit(jax.hessian(lambda x: identity(x**3)))(2.0) == 12


def test_each_state_sums_its_own_blocks():
    counts, scales = jnp.array([3, 0, 7, 1]), jnp.array([1.0, 10, 100, 1000])
    found = jax.jit(
        lambda: sum_over_blocks(lambda scale, k: (scale * (k + 1))[None], scales, counts, 4, 1)
    )()
    np.testing.assert_array_equal(found[0], scales * counts * (counts + 1) / 2)


class Scaling(NamedTuple):
    factor: float
    chunk = 2


def test_each_state_goes_to_the_worker_that_it_chose():
    def run(choice, values):
        return dispatch(
            lambda worker, own, _: worker.factor * own,
            [Scaling(2.0), Scaling(3.0)],
            choice,
            values,
            -values,
        )

    found = jax.jit(run)(jnp.array([1, 0, 2, 1, 1]), jnp.arange(1.0, 6))
    np.testing.assert_array_equal(found, [3, 4, -3, 12, 15])

"""The model under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk
from benchmarks.regimes import draw, join
from tests.jaxrisk.rows import flat, unflat, value_and_gradient


@pytest.mark.slow
def test_risk_and_grad_equals_a_users_vmap_of_grad(model, car):
    rows = flat(
        join(*(draw(regime, 140, car, car) for regime in ("broad", "forecast", "lane", "tracked")))
    )
    value, gradient = value_and_gradient(model, rows)
    ours, named = model.risk_and_grad(*unflat(jnp.asarray(rows)))
    assert value.max() > 1e4
    assert abs(gradient[:, :8]).max(0).min() > 1000
    np.testing.assert_allclose(ours, value, rtol=1e-4, atol=1)
    np.testing.assert_allclose(
        np.c_[named.object_mean, named.ego_pose, named.ego_speed],
        gradient[:, :8],
        rtol=1e-3,
        atol=20,
    )


def test_derivatives_in_the_model(table_model, car):
    states = (
        jaxrisk.EgoState([0, 0, 0], 5),
        jaxrisk.ObjectState.from_std([4, 1, 2, 3], [1, 1, 1, 1]),
    )
    value, gradient = jax.jit(jax.value_and_grad(lambda model: model.risk(*states)))(table_model)
    assert value > 1000
    assert (gradient.severity.weights * table_model.severity.weights).sum() == pytest.approx(
        float(value), rel=1e-5
    )
    assert gradient.obj.mass == pytest.approx(float(value) / 2000, rel=1e-5)
    assert np.isnan(gradient.obj.length)


@pytest.mark.slow
def test_vmap_over_models(table_model, car):
    longer = jaxrisk.build_model(car, jaxrisk.Vehicle(5.1, 2.2), integrator=jaxrisk.Tables(0.7))
    states = (
        jaxrisk.EgoState([0, 0, 0], 5),
        jaxrisk.ObjectState.from_std([4, 1, 2, 3], [1, 1, 1, 1]),
    )
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), table_model, longer)
    found = jax.vmap(lambda model: model.risk(*states))(stacked)
    assert abs(found[1] - found[0]) > 1e-4 * found[0] > 0
    np.testing.assert_allclose(found, [table_model.risk(*states), longer.risk(*states)], rtol=1e-5)

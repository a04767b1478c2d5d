"""First and second derivatives of each integrator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk
from benchmarks.regimes import draw, join
from tests.jaxrisk.rows import (
    NAMES,
    awkward_rows,
    differences,
    flat,
    float64_model,
    natural_steps,
    risk,
    value_and_gradient,
)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    "integrator", [jaxrisk.Tables(0.7), jaxrisk.Polar()], ids=["tables", "polar"]
)
def test_smooth_integrators_match_finite_differences(integrator):
    car, model = float64_model(integrator)
    rows = flat(draw("broad", 6, car, car))
    value, gradient = value_and_gradient(model, rows)
    found = (
        differences(lambda moved: jax.jit(risk)(model, moved), rows, np.full(rows.shape, 1e-5))
        / 1e-5
    )
    assert value.min() > 0
    assert 0.1 < abs(found / value[:, None]).max() < np.inf
    np.testing.assert_allclose(gradient / value[:, None], found / value[:, None], atol=2e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_default_matches_finite_differences_of_fine_slices():
    (car, model), (_, fine) = float64_model(None), float64_model(jaxrisk.Slices(16))
    states = join(*(draw(regime, 5, car, car, seed=6) for regime in ("forecast", "tracked")))
    rows, steps = flat(states), natural_steps(states)
    found = differences(lambda moved: jax.jit(risk)(fine, moved), rows, 0.05 * steps) / 0.05
    off = abs(value_and_gradient(model, rows)[1] * steps - found).max(0) / abs(found).max(0)
    assert off.max() < 0.03, dict(zip(NAMES, off.tolist(), strict=True))


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("integrator", "regime", "step", "tolerance"),
    [(jaxrisk.Tables(0.7), "broad", 1e-4, 1e-3), (jaxrisk.Slices(4), "tracked", 0.1, 0.03)],
    ids=["tables", "slices"],
)
def test_hessian_matches_differences_of_the_gradient(integrator, regime, step, tolerance):
    car, model = float64_model(integrator)
    states = draw(regime, 4, car, car, seed=1)
    rows, steps = flat(states), natural_steps(states)
    hessian = (
        jax.jit(jax.vmap(jax.hessian(risk, 1), (None, 0)))(model, rows)
        * steps[:, :, None]
        * steps[:, None]
    )
    found = (
        differences(lambda moved: value_and_gradient(model, moved)[1], rows, step * steps)
        / step
        * steps[:, None]
    )
    assert (abs(hessian - found).max((1, 2)) < tolerance * abs(found).max((1, 2))).all()


@pytest.mark.slow
def test_awkward_states_stay_finite_in_float32(model):
    rows = awkward_rows()
    value, gradient = value_and_gradient(model, np.resize(rows, (560, len(NAMES))))
    assert np.isfinite(value).all()
    assert np.isfinite(gradient).all()


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_awkward_states_stay_finite_in_float64():
    model = float64_model(None)[1]
    for rows in np.resize(awkward_rows(), (17, 10, len(NAMES))):
        value, gradient = value_and_gradient(model, rows)
        assert value.dtype == np.float64
        assert np.isfinite(value).all()
        assert np.isfinite(gradient).all()


def test_a_third_derivative_is_refused(table_model):
    row = jnp.asarray(awkward_rows()[2])
    with pytest.raises(NotImplementedError, match="up to the second"):
        jax.eval_shape(jax.jacfwd(jax.hessian(lambda row: risk(table_model, row))), row)

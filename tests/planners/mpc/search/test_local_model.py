"""The model that Gauss-Newton minimises, against JAX's derivatives and SciPy's minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import norm

from planners._mpc.objective.exposure import Exposure, Norms, log_tail, margin_for
from planners._mpc.objective.pricing import Charges
from planners._mpc.search import local_model as local

STEPS, ROWS, CHANGES, HINGES = 5, 3, 6, 9
TURN = 0.3


def random_model(seed, has_margin_slopes=True):
    rng = np.random.default_rng(seed)

    def normal(*shape):
        return jnp.asarray(rng.normal(size=shape))

    root = normal(12, CHANGES)
    slopes = Exposure(*(0.1 * normal(3, STEPS, 8, ROWS)))
    return local.LocalModel(
        gradient=20 * normal(CHANGES),
        hessian=root.T @ root,
        hinges=3 * normal(HINGES) - 3,
        hinge_slopes=30 * normal(HINGES, CHANGES),
        exposure=Exposure(2 + normal(STEPS, ROWS) / 4, *(2 + normal(2, STEPS, ROWS) / 4)),
        exposure_slopes=slopes._replace(margin=has_margin_slopes * slopes.margin),
        by_ends=0.5 * normal(STEPS, 8, CHANGES),
        norms=Norms(3.0, 1.5),
        charges=Charges(jnp.asarray(4.0), jnp.asarray(2000.0), jnp.asarray(-3.0), jnp.zeros(())),
        lever=jnp.asarray(2.0),
        clipping=jnp.zeros(CHANGES),
    )


def point_at(model, change):
    zero = jnp.zeros(CHANGES)
    origin = local._Point(zero, zero, model.hinges, model.exposure, jnp.zeros(STEPS))
    return origin.plus(1.0, local._rates(model, change))


def value_at(change, model):
    return local._value(model, local._swing(model, TURN), point_at(model, change))


@pytest.mark.parametrize("has_margin_slopes", [False, True])
def test_the_charges_derivatives(has_margin_slopes, float64):
    model = random_model(0, has_margin_slopes)
    model = model._replace(
        gradient=0 * model.gradient, hessian=0 * model.hessian, hinges=model.hinges - 1e3
    )
    change = jnp.linspace(-0.3, 0.4, CHANGES)
    transposed = local._Transposed(model.hinge_slopes.T, model.by_ends.reshape(-1, CHANGES).T)
    gradient, hessian = jax.jit(local._exposure_derivatives)(
        model, transposed, local._swing(model, TURN), point_at(model, change)
    )
    np.testing.assert_allclose(gradient, jax.jit(jax.grad(value_at))(change, model), rtol=1e-8)
    true = jax.jit(jax.hessian(value_at))(change, model)
    # Only the tail's own bend is left out, which makes the Hessian larger.
    excess = np.linalg.eigvalsh(hessian - true) / np.linalg.norm(true, 2)
    assert excess.min() > 0
    assert excess.max() < (0.3 if has_margin_slopes else 1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_newtons_method_gets_most_of_the_gain(seed, float64):
    model = random_model(seed)
    found = jax.jit(local.minimum_of)(model, TURN, True)
    function = jax.jit(jax.value_and_grad(value_at))
    first = function(np.zeros(CHANGES), model)[0]
    least = minimize(function, np.zeros(CHANGES), (model,), jac=True).fun
    assert found.gain == pytest.approx(first - function(found.change, model)[0])
    assert found.gain > 0.95 * (first - least) > 0


def test_the_tail_is_near_the_normal_one_and_leads_out_of_a_contact():
    margins = np.linspace(0, 3, 31)
    np.testing.assert_allclose(np.exp(log_tail(margins)), norm.sf(margins), rtol=0.06)
    np.testing.assert_allclose(margin_for(log_tail(margins)), margins, atol=1e-4)
    assert (jax.vmap(jax.grad(log_tail))(-np.geomspace(1e-3, 1e4, 30)) < 0).all()
    assert 0.9 < np.exp(log_tail(-20.0)) < 1.3

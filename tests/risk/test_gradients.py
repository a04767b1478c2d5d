import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk
from benchmarks.regimes import draw, join

NAMES = ["x", "y", "heading", "speed", "ego x", "ego y", "ego heading", "ego speed", "xx", "xy", "yy", "σθ", "σv"]


def flat(states):
    count, cov = len(states.mean), states.position_cov
    ego = np.tile([0.0, 0.0, 0.0, 7.0], (count, 1))
    return np.c_[states.mean, ego, cov[:, 0, 0], cov[:, 0, 1], cov[:, 1, 1], states.heading_std, states.speed_std]


def unflat(row):
    cov = jnp.stack([row[..., 8:10], row[..., 9:11]], -2)
    return jaxrisk.EgoState(row[..., 4:7], row[..., 7]), jaxrisk.ObjectState(
        row[..., :4], cov, row[..., 11], row[..., 12]
    )


def risk(model, row):
    return model.risk(*unflat(row))


value_and_gradient = jax.jit(jax.vmap(jax.value_and_grad(risk, 1), (None, 0)))


def natural_steps(states):
    """For each variable, a change that moves the risk by a fair part of its size."""
    variance = np.minimum(np.linalg.eigvalsh(states.position_cov)[:, 0], 1)
    std, one = np.sqrt(variance), np.ones_like(variance)
    return np.c_[
        std,
        std,
        std / 3,
        one,
        std,
        std,
        std / 6,
        one,
        variance,
        variance,
        variance,
        np.minimum(states.heading_std, 1),
        one,
    ]


def differences(function, rows, steps):
    moves = steps[:, None] * np.eye(rows.shape[1])
    ahead, behind = (function((rows[:, None] + side * moves).reshape(-1, rows.shape[1])) for side in (1, -1))
    return np.reshape((ahead - behind) / 2, (*rows.shape, *ahead.shape[1:]))


def float64_model(integrator):
    car = jaxrisk.Vehicle(5.0, 2.2, circles=3)
    return car, jaxrisk.build_model(
        car, car, integrator=integrator, severity=jaxrisk.KineticEnergy(speed_range=(0, 14))
    )


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("integrator", [jaxrisk.Tables(0.7), jaxrisk.Polar()], ids=["tables", "polar"])
def test_smooth_integrators_match_finite_differences(integrator):
    car, model = float64_model(integrator)
    rows = flat(draw("broad", 6, car, car))
    value, gradient = value_and_gradient(model, rows)
    found = differences(lambda moved: jax.jit(risk)(model, moved), rows, np.full(rows.shape, 1e-5)) / 1e-5
    np.testing.assert_allclose(gradient / value[:, None], found / value[:, None], atol=2e-4)


@pytest.mark.usefixtures("float64")
def test_default_matches_finite_differences_of_fine_slices():
    (car, model), (_, fine) = float64_model(None), float64_model(jaxrisk.Slices(16))
    states = join(*(draw(regime, 5, car, car, seed=6) for regime in ("forecast", "tracked")))
    rows, steps = flat(states), natural_steps(states)
    found = differences(lambda moved: jax.jit(risk)(fine, moved), rows, 0.05 * steps) / 0.05
    off = abs(value_and_gradient(model, rows)[1] * steps - found).max(0) / abs(found).max(0)
    assert off.max() < 0.03, dict(zip(NAMES, off.tolist(), strict=True))


def test_risk_and_grad_equals_a_users_vmap_of_grad(model, car):
    rows = flat(join(*(draw(regime, 140, car, car) for regime in ("broad", "forecast", "lane", "tracked"))))
    (value, gradient), (ours, named) = value_and_gradient(model, rows), model.risk_and_grad(*unflat(jnp.asarray(rows)))
    np.testing.assert_allclose(ours, value, rtol=1e-4, atol=1)
    np.testing.assert_allclose(
        np.c_[named.object_mean, named.ego_pose, named.ego_speed], gradient[:, :8], rtol=1e-3, atol=20
    )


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
    hessian = jax.jit(jax.vmap(jax.hessian(risk, 1), (None, 0)))(model, rows) * steps[:, :, None] * steps[:, None]
    found = differences(lambda moved: value_and_gradient(model, moved)[1], rows, step * steps) / step * steps[:, None]
    assert (abs(hessian - found).max((1, 2)) < tolerance * abs(found).max((1, 2))).all()


def awkward_rows():
    usual = dict(zip(NAMES, [3.0, 2.5, 0.4, 5, 0, 0, 0, 7, 0.01, 0, 0.02, 0.05, 1], strict=True))
    exact = {"xx": 0, "yy": 0, "σθ": 0, "σv": 0}
    places = [
        {},
        {"x": 0, "y": 0},
        {"speed": 0, "ego speed": 0},
        {"speed": 7},
        {"x": 1e4},
        {"y": 2 * np.hypot(5 / 6, 1.1)},
    ]
    headings = [{"heading": angle} for angle in (0.4, 0, np.pi / 2, np.pi)]
    spreads = [
        {},
        exact,
        {"xx": 1, "yy": 1},
        {"xx": 0.01, "yy": 0.01, "σθ": 0},
        {"xx": 1, "xy": 1, "yy": 1},
        {"xx": 0, "yy": 0, "σθ": 1e3},
        {"xx": 1e8, "yy": 1e8},
    ]
    return np.array([list((usual | a | b | c).values()) for a in places for b in headings for c in spreads])


def test_awkward_states_stay_finite_in_float32(model):
    rows = awkward_rows()
    value, gradient = value_and_gradient(model, np.resize(rows, (560, len(NAMES))))
    assert np.isfinite(value).all()
    assert np.isfinite(gradient).all()


@pytest.mark.usefixtures("float64")
def test_awkward_states_stay_finite_in_float64():
    model = float64_model(None)[1]
    for rows in np.resize(awkward_rows(), (17, 10, len(NAMES))):
        value, gradient = value_and_gradient(model, rows)
        assert value.dtype == np.float64
        assert np.isfinite(value).all()
        assert np.isfinite(gradient).all()


def test_derivatives_in_the_model(table_model, car):
    states = jaxrisk.EgoState([0, 0, 0], 5), jaxrisk.ObjectState.from_std([4, 1, 2, 3], [1, 1, 1, 1])
    value, gradient = jax.jit(jax.value_and_grad(lambda model: model.risk(*states)))(table_model)
    assert (gradient.severity.weights * table_model.severity.weights).sum() == pytest.approx(float(value), rel=1e-5)
    assert gradient.obj.mass == pytest.approx(float(value) / 2000, rel=1e-5)
    assert np.isnan(gradient.obj.length)


def test_vmap_over_models(table_model, car):
    longer = jaxrisk.build_model(car, jaxrisk.Vehicle(5.1, 2.2), integrator=jaxrisk.Tables(0.7))
    states = jaxrisk.EgoState([0, 0, 0], 5), jaxrisk.ObjectState.from_std([4, 1, 2, 3], [1, 1, 1, 1])
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), table_model, longer)
    found = jax.vmap(lambda model: model.risk(*states))(stacked)
    np.testing.assert_allclose(found, [table_model.risk(*states), longer.risk(*states)], rtol=1e-5)


def test_a_third_derivative_is_refused(table_model):
    row = jnp.asarray(awkward_rows()[2])
    with pytest.raises(NotImplementedError, match="up to the second"):
        jax.eval_shape(jax.jacfwd(jax.hessian(lambda row: risk(table_model, row))), row)

"""The margin, in stds: the probability near contact, and the distance far away and deep inside."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxrisk
from benchmarks.regimes import at_margins
from tests.jaxrisk.examples import EGO, OBJ
from tests.jaxrisk.rows import NAMES, awkward_rows, flat, unflat
from tests.jaxrisk.tails import COUNT, filled, states_of, tail_states

RADII = 2 * np.hypot(5 / 6, 1.1)
# For parallel cars, the distance between centres at which they touch: nose to tail, and side by
# side.
REACH = {"rectangles": (5.0, 2.2), "circles": (10 / 3 + RADII, RADII)}


@pytest.fixture(
    scope="module", params=["rectangles", pytest.param("circles", marks=pytest.mark.slow)]
)
def either(request):
    return request.getfixturevalue({"rectangles": "rectangles", "circles": "model"}[request.param])


@jax.jit
def margin_and_gradient(model, rows, valid):
    def margin(rows):
        ego, obj = unflat(rows)
        return model.margin(
            ego,
            jaxrisk.ObjectState(
                obj.mean, obj.position_cov, obj.heading_std, obj.speed_std, valid=valid
            ),
        )

    value, pull_back = jax.vjp(margin, rows)
    return value, pull_back(jnp.ones_like(value))[0]


def with_gradient(model, rows, valid=True):
    return tuple(
        map(np.asarray, margin_and_gradient(model, filled(rows), np.broadcast_to(valid, COUNT)))
    )


def test_margin_is_the_probability_in_stds(either):
    states = at_margins(
        either, tail_states(either.shape), np.linspace(4.99, -2.99, COUNT)
    ).for_jaxrisk()
    margin, probability = either.margin(*states), np.asarray(either.probability(*states), float)
    assert -3 < margin.min() < -2.9
    assert 4.9 < margin.max() < 5
    np.testing.assert_allclose(margin, norm.isf(probability), atol=0.01)


@pytest.mark.slow
def test_a_mixture_has_the_margin_of_its_probability(either):
    first = at_margins(either, tail_states(either.shape), np.linspace(4.9, -2.9, COUNT))
    second = at_margins(either, first, np.linspace(4.9, -2.9, COUNT) + filled([0, 1, 3, -0.5]))
    weights = filled([[0.5, 0.5], [0.999, 0.001], [1, 0], [0.2, 0.8], [0.9, 0.1]])
    modes = jaxrisk.ObjectState(*(np.stack(pair, 1) for pair in zip(first, second, strict=True)))
    probabilities = np.stack(
        [either.probability(*each.for_jaxrisk()) for each in (first, second)], 1
    )
    expected = norm.isf((weights * probabilities).sum(1))
    found = either.margin(first.for_jaxrisk()[0], jaxrisk.Mixture(modes, weights))
    judged = abs(expected - 1) < 4
    assert judged.mean() > 0.9
    np.testing.assert_allclose(found[judged], expected[judged], atol=0.01)


def test_margin_tends_to_the_whitened_distance(either):
    along, across = REACH[either.shape]
    means = [[100, 0, 0, 5], [-100, 0, np.pi, 5], [0, 100, 0, 5], [0, 0.5, 0, 5]]
    stds = [[0.5, 0.2, 0, 1]] * 3 + [[0.02, 0.02, 0, 1]]
    # From inside the circles, the nearest way out is the notch between two of them.
    depth = (
        1.7
        if either.shape == "rectangles"
        else np.hypot(5 / 6, np.sqrt(RADII**2 - (5 / 6) ** 2) - 0.5)
    )
    expected = [(100 - along) / 0.5, (100 - along) / 0.5, (100 - across) / 0.2, -depth / 0.02]
    np.testing.assert_allclose(
        either.margin(*states_of(means, stds).for_jaxrisk())[:4], expected, rtol=0.02
    )


@pytest.mark.parametrize("heading_std", [0.0, 0.05])
def test_margin_rises_without_a_jump_from_deep_inside_to_far_away(either, heading_std):
    sideways = np.linspace(0.3, 5, 8 * COUNT).reshape(8, COUNT)
    batches = (
        states_of(np.c_[0 * y, y, filled([[0, 5]])], [0.1, 0.1, heading_std, 1]) for y in sideways
    )
    margins = np.concatenate([either.margin(*states.for_jaxrisk()) for states in batches])
    assert margins[0] < -8 < 8 < margins[-1]
    slopes = np.diff(margins) / np.diff(sideways.ravel()) * 0.1
    assert 0 < slopes.min() <= slopes.max() < 3


def test_margin_is_large_and_finite_with_stds_of_zero(either):
    margins = either.margin(
        *states_of([[0, 3.5, 0, 5], [100, 0, 1, 5], [1, 0.5, 0.3, 5]], np.zeros(4)).for_jaxrisk()
    )
    assert np.isfinite(margins).all()
    assert (margins[:3] * np.array([1, 1, -1]) > 1e3).all()


@pytest.mark.slow
def test_the_gradient_is_alive_at_100_metres(either):
    bearing = np.linspace(0, 2 * np.pi, COUNT)
    away = np.c_[np.cos(bearing), np.sin(bearing)]
    gradient = with_gradient(
        either, flat(states_of(np.c_[100 * away, 3 * bearing, bearing], [0.5, 0.5, 0.1, 1]))
    )[1]
    np.testing.assert_allclose(gradient[:, :2], away / 0.5, atol=0.15)


@pytest.mark.slow
def test_following_the_gradient_leads_out_from_deep_inside(either):
    rng = np.random.default_rng(0)
    means = rng.uniform([-1.5, -0.7, -np.pi, 0], [1.5, 0.7, np.pi, 10], (COUNT, 4))
    rows = flat(
        states_of(means, filled([[0.05, 0.05, 0.01, 1], [0.3, 0.1, 0.05, 1], [0.2, 0.2, 0.3, 1]]))
    )
    assert with_gradient(either, rows)[0].max() < -3
    for _ in range(100):
        margin, gradient = with_gradient(either, rows)
        rows[:, :2] += (
            0.1 * gradient[:, :2] / np.linalg.norm(gradient[:, :2], axis=1, keepdims=True)
        )
    assert margin.min() > 3


@pytest.mark.slow
def test_a_missing_state_has_the_largest_margin_and_no_gradient(either):
    rows, valid = flat(tail_states(either.shape)), np.arange(COUNT) % 2 == 0
    whole = with_gradient(either, rows)
    rows[~valid, :4] = np.nan
    margin, gradient = with_gradient(either, rows, valid)
    np.testing.assert_array_equal(margin[~valid], 1e9)
    np.testing.assert_array_equal(gradient[~valid], 0)
    np.testing.assert_allclose(margin[valid], whole[0][valid], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "value"), [("x", np.nan), ("heading", np.inf), ("xx", -1), ("σθ", -0.1)]
)
def test_bad_input_gives_nan_under_jit(either, name, value):
    rows = flat(tail_states(either.shape))
    rows[3, NAMES.index(name)] = value
    assert np.flatnonzero(np.isnan(with_gradient(either, rows)[0])).tolist() == [3]


@pytest.mark.slow
def test_awkward_states_stay_finite(either):
    rows = awkward_rows()
    for start in range(0, len(rows), COUNT):
        margin, gradient = with_gradient(either, rows[start : start + COUNT])
        assert np.isfinite(margin).all()
        assert np.isfinite(gradient).all()


def test_polar_refuses(car):
    with pytest.raises(ValueError, match="Polar"):
        jaxrisk.build_model(car, car, integrator=jaxrisk.Polar()).margin(EGO, OBJ)

"""States from filters and from ROS, against the Kalman prediction and samples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk import ObjectState, constant_velocity_forecast

AXIS = np.outer([0.213, 0.308], [0.213, 0.308]) * [[1, 0.69], [0.69, 1]]
CONVERGED = np.kron(AXIS, np.eye(2))
ORDER = "x y vx vy"


def ahead(state, time=1.0, acceleration_std=(0, 0)):
    return constant_velocity_forecast(
        state, [time], acceleration_std=acceleration_std, yaw_rate_std=0
    )[0]


def random_cov(size=4):
    factor = np.random.default_rng(1).normal(0, 0.2, (size, size))
    return factor @ factor.T


@pytest.mark.parametrize("body", [{}, {"heading": 0.7, "heading_std": 0.02}])
@pytest.mark.parametrize("speed", [0, 1e-7, 0.01, 0.3, 1, 30])
def test_a_converged_filter_spreads_as_it_would_itself_at_any_speed(speed, body):
    found = ahead(
        ObjectState.from_filter([1, 2, 0.6 * speed, 0.8 * speed], CONVERGED, order=ORDER, **body)
    )
    np.testing.assert_allclose(np.linalg.eigvalsh(found.position_cov) ** 0.5, 0.481, rtol=2e-3)
    np.testing.assert_allclose(found.mean[:2], [1 + 0.6 * speed, 2 + 0.8 * speed], rtol=1e-6)


@pytest.mark.parametrize("speed", [0, 0.4, 12])
def test_any_filter_in_any_order_gives_the_kalman_prediction(speed):
    mean, cov, index = np.array([1, 2, speed, -speed]), random_cov(), [0, 2, 1, 3]
    state = ObjectState.from_filter(mean[index], cov[np.ix_(index, index)], order="x, vx, y, vy")
    step = np.eye(4) + 3 * np.eye(4, k=2)
    for found in (ahead(state, 3.0), ahead(ahead(state, 1.0), 2.0)):
        np.testing.assert_allclose(found.position_cov, (step @ cov @ step.T)[:2, :2], rtol=1e-4)
    assert np.linalg.eigvalsh(ahead(state, 3.0, (2, 0.1)).cov).min() > 0


def test_at_speed_all_correlations_are_those_of_samples():
    mean, cov, rng = [1, 2, -6, 8], random_cov(), np.random.default_rng(0)
    x, y, vx, vy = rng.multivariate_normal(mean, cov, 400_000).T
    heading, speed, push = np.arctan2(vy, vx), np.hypot(vx, vy), rng.normal(0, 0.5, len(x))
    true = np.cov(
        [
            x + 2 * (vx + push * vx / speed),
            y + 2 * (vy + push * vy / speed),
            heading,
            speed + 2 * push,
        ]
    )
    found = ahead(ObjectState.from_filter(mean, cov, order=ORDER), 2.0, (0.5, 0)).cov
    assert (abs(found - true) / np.sqrt(np.outer(np.diag(true), np.diag(true)))).max() < 0.01


@pytest.mark.parametrize(
    ("speed", "allowed"), [(0, 0.01), (0.15, 0.3), (0.3, 0.12), (0.6, 0.03), (1, 0.005), (3, 1e-3)]
)
def test_towards_rest_the_heading_becomes_unknown_and_the_energy_stays(speed, allowed):
    state = ObjectState.from_filter([0, 0, speed, 0], CONVERGED, order=ORDER)
    vx, vy = np.random.default_rng(0).normal([speed, 0], 0.308, (200_000, 2)).T
    assert np.exp(-(state.heading_std**2) / 2) == pytest.approx(
        np.mean(vx / np.hypot(vx, vy)), abs=allowed
    )
    assert state.heading_std >= 0.9 * np.sqrt(
        -2 * np.log(max(np.mean(vx / np.hypot(vx, vy)), 0.01))
    )
    assert state.mean[3] ** 2 + state.speed_std**2 == pytest.approx(np.mean(vx**2 + vy**2), rel=0.2)


def test_a_sure_standstill_says_nothing_of_the_heading():
    assert ObjectState.from_filter(np.zeros(4), np.zeros((4, 4)), order=ORDER).heading_std == 5


def test_a_heading_that_is_off_by_half_a_turn_is_the_same_motion():
    state = ObjectState.from_filter(
        [0, 0, 5, 0], CONVERGED, order=ORDER, heading=np.pi, heading_std=0.1
    )
    np.testing.assert_allclose(ahead(state).mean, [5, 0, np.pi, -5], atol=1e-6)


def test_a_traced_filter_has_gradients_at_rest_and_spoils_bad_input():
    def total(mean, cov):
        state = ahead(ObjectState.from_filter(mean, cov, order=ORDER))
        return state.mean.sum() + state.cov.sum()

    compiled = jax.jit(jax.value_and_grad(total, (0, 1)))
    assert all(
        np.isfinite(leaf).all() for leaf in jax.tree.leaves(compiled(np.zeros(4), CONVERGED))
    )
    assert compiled(np.ones(4), CONVERGED)[0] == pytest.approx(
        float(total(np.ones(4), CONVERGED)), rel=1e-5
    )
    assert np.isnan(compiled(np.zeros(4), -CONVERGED)[0])


def test_a_missing_track_may_hold_nan():
    covs = np.stack([CONVERGED, CONVERGED * np.nan])
    state = ObjectState.from_filter(
        [[0, 0, 3, 4], [np.nan] * 4], covs, order=ORDER, valid=[True, False]
    )
    assert state.mean[0, 3] == 5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"order": "x y heading speed"}, "order must name"),
        ({"heading": 0.0}, "together"),
        ({"cov": -CONVERGED}, "semidefinite"),
        ({"mean": np.array([5e6, 0, 0, 0], "f4")}, "stay within 16384"),
        ({"mean": [0.0, 0.0, jnp.bfloat16(300), 0.0], "order": "x vx y vy"}, "as coarse as"),
    ],
)
def test_a_bad_filter_is_refused_with_its_cause(change, message):
    with pytest.raises(ValueError, match=message):
        ObjectState.from_filter(**{"mean": np.zeros(4), "cov": CONVERGED, "order": ORDER} | change)


def test_a_ros_covariance_gives_x_y_and_yaw():
    cov = random_cov(6)
    for given in (cov, cov.ravel().tolist()):
        found = ObjectState.from_ros([1, 2, 0.3, 4], given, 0.5).cov
        np.testing.assert_allclose(
            found[:3, :3], cov.ravel()[[[0, 1, 5], [6, 7, 11], [30, 31, 35]]], rtol=1e-5
        )
        np.testing.assert_array_equal(found[3], [0, 0, 0, 0.25])


@pytest.mark.parametrize(
    ("cov", "message"), [(np.zeros(36), "unknown"), (-np.eye(6), "unknown"), (np.eye(4), "36")]
)
def test_an_unfilled_ros_covariance_is_refused(cov, message):
    with pytest.raises(ValueError, match=message):
        ObjectState.from_ros([1, 2, 0.3, 4], cov, 0.5)


def test_a_filters_state_may_be_a_column():
    flat = ObjectState.from_filter([1.0, 2, 3, 4], CONVERGED, order=ORDER)
    for column in (np.array([[1.0], [2], [3], [4]]), [[1.0], [2], [3], [4]]):
        np.testing.assert_array_equal(
            ObjectState.from_filter(column, CONVERGED, order=ORDER).mean, flat.mean
        )


@pytest.mark.parametrize("variance", [0, -1])
def test_an_unknown_ros_yaw_allows_any_heading(variance):
    assert (
        ObjectState.from_ros([1, 2, 0.3, 4], np.diag([1, 1, 0, 0, 0, variance]), 0.5).heading_std
        > np.pi
    )


@pytest.mark.filterwarnings("error")
def test_float64_arrays_beside_traced_ones_give_no_warning():
    def states(factor):
        ObjectState.from_std(factor * np.ones(4), np.ones(4), frame="object")
        ObjectState.from_filter(np.ones(4), CONVERGED, order=ORDER, heading=factor, heading_std=0.1)
        return ObjectState.from_filter(np.ones(4), factor * CONVERGED, order=ORDER)

    assert jax.eval_shape(states, np.float32(1)).shape == ()

"""The kinematic forecaster's modes."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxrisk
from jaxrisk._forecasting.history import estimate_present
from jaxrisk._forecasting.rollout import Manoeuvre, roll_out
from tests.jaxrisk.forecasting.tracks import PAST, TIMES, driven, flipped, placed

FORECASTER = jaxrisk.KinematicForecaster()


def forecast(history, dt=0.1, times=TIMES, **named):
    """The means [steps, modes, 4], the covariances and the weights [modes]."""
    found = FORECASTER(history, dt, times, **named)
    mean = np.asarray(found.modes.mean, float) + np.pad(
        found.modes._remainder, ((0, 0), (0, 0), (0, 1))
    )
    parts = mean, np.asarray(found.modes.cov, float), np.asarray(found.lasting_weights(), float)
    # Tests compare two forecasts, and NumPy's assertions take NaN as equal to NaN.
    assert all(np.isfinite(part).all() for part in parts)
    return parts


def moments(*arguments, **named):
    """The whole mixture's mean [4] and stds at the last step."""
    mean, cov, weights = forecast(*arguments, **named)
    middle = weights @ mean[-1]
    return middle, np.sqrt(weights @ (cov[-1].diagonal(0, 1, 2) + (mean[-1] - middle) ** 2))


def present_of(history):
    return jax.tree.map(float, jax.jit(estimate_present)(history, -PAST, np.ones(len(PAST), bool)))


def test_a_clean_history_gives_its_acceleration_and_curvature():
    found = present_of(driven(8, -2, 0.05))
    true = [8, -2, 0.05, 0, 0]
    np.testing.assert_allclose(
        [found.speed, found.acceleration, found.curvature, found.x, found.course], true, 0.05, 0.01
    )


def test_noise_is_smoothed_and_its_variance_is_honest():
    rng = np.random.default_rng(0)
    found = [
        present_of(driven(10) + rng.normal(0, [0.15, 0.15, 0.03, 0.5], (11, 4))) for _ in range(200)
    ]
    for error, variance, noise in (
        ([each.speed - 10 for each in found], [each.speed_variance for each in found], 0.5),
        ([each.y for each in found], [each.position_variance for each in found], 0.15),
        ([each.heading for each in found], [each.heading_variance for each in found], 0.03),
    ):
        assert np.std(error) < 0.8 * noise
        assert np.sqrt(np.mean(variance)) == pytest.approx(np.std(error), rel=0.35)


def test_positions_are_believed_over_a_stated_speed_but_not_a_standing_cars_wandering():
    assert present_of(driven(26) - [0, 0, 0, 9]).speed == pytest.approx(26, abs=0.2)
    wandering = present_of(driven(-0.4) * [1, 1, 1, 0])
    assert (wandering.forwards, wandering.speed) == (1, 0)
    assert wandering.drift_variance > 0.2**2


@pytest.mark.parametrize("steps_at_rest", range(1, 7))
def test_an_abrupt_stop_is_not_taken_for_reversing(steps_at_rest):
    for braking in (4, 9):
        history = driven(0, -braking, times=np.minimum(PAST + 0.1 * steps_at_rest, 0))
        assert present_of(history).forwards == 1


def test_a_rollout_follows_its_differential_equation_and_its_errors():
    now = present_of(driven(6, 1))._replace(
        heading_variance=0.0, speed_variance=0.0, position_variance=0.0
    )
    plan = Manoeuvre(0.5, -1.5, 60.0, 0.05, -0.3, 6.0, 0.0, 0.0, 0.05, 0.0, 0.002, 0.0)

    def solved(more_acceleration, more_curvature):
        def rates(time, state):
            distance, speed = state[4], state[3]
            acceleration = (now.acceleration if time < 0.5 else -1.5) + more_acceleration
            bend = 0.05 + more_curvature - 0.3 / 6 * np.exp(-distance / 6)
            return (
                speed * np.cos(state[2]),
                speed * np.sin(state[2]),
                speed * bend,
                acceleration,
                speed,
            )

        return solve_ivp(rates, (0, 4), [0, 0, 0, now.speed, 0], max_step=0.005).y[:4, -1]

    found, true = roll_out(now, plan, jax.numpy.asarray(4.0)), solved(0, 0)
    errors = np.array([solved(0.05, 0) - true, solved(0, 0.002) - true])
    np.testing.assert_allclose(found.mean, true, atol=0.02)
    np.testing.assert_allclose(found.cov, errors.T @ errors, rtol=0.05, atol=1e-3)


def test_modes_begin_at_the_present_and_none_reverses():
    for history in (driven(0), driven(3, -2), driven(30, 0, 0.002)):
        mean, cov, weights = forecast(history)
        np.testing.assert_allclose(mean[0], np.tile(history[-1], (8, 1)), atol=0.06)
        assert mean[..., 3].min() >= 0
        assert np.linalg.eigvalsh(cov).min() > -1e-5
        assert weights.sum() == pytest.approx(1)
        assert weights.min() > 1e-3


def test_it_expects_a_stop_a_start_and_a_turn_and_allows_for_their_ends():
    mean, _, weights = forecast(driven(3, -2))
    assert weights[mean[-1, :, 3] < 0.5].sum() > 0.6
    mean, _, weights = forecast(driven(0))
    assert weights[mean[-1, :, 0] < 0.5].sum() > 0.6
    assert weights[mean[-1, :, 0] > 2].sum() > 0.03
    mean, _, weights = forecast(driven(6, 0, 0.07))
    assert weights[mean[-1, :, 2] > 0.5].sum() > 0.4
    assert weights[mean[-1, :, 2] < 0.5].sum() > 0.05


@pytest.mark.parametrize(
    "pose", [(30, -40, 2.0), (691_234.567, 5_334_567.891, np.pi - 0.1)], ids=["near", "on a map"]
)
def test_the_frame_and_a_heading_that_wraps_change_nothing(pose):
    history = driven(7, 0.5, -0.06)
    moved = placed(history, *pose)
    moved[:, 2] = np.angle(np.exp(1j * moved[:, 2]))
    (mean, cov, weights), (true, true_cov, true_weights) = forecast(moved), forecast(history)
    np.testing.assert_allclose(mean, placed(true, *pose), atol=5e-3, rtol=0)
    np.testing.assert_allclose(
        np.linalg.eigvalsh(cov), np.linalg.eigvalsh(true_cov), rtol=0.01, atol=1e-4
    )
    np.testing.assert_allclose(weights, true_weights, atol=1e-3)


def test_a_mirror_image_and_reversing_give_the_same_ways():
    history = driven(4, 0.5, 0.08)
    true = forecast(history)[0]
    np.testing.assert_allclose(
        forecast(history * [1, -1, -1, 1])[0][:, [0, 1, 2, 3, 6, 7, 4, 5]],
        true * [1, -1, -1, 1],
        atol=2e-3,
    )
    turned_round = np.array([0, 0, np.pi, 0])
    np.testing.assert_allclose(
        forecast(history * [1, 1, 1, -1] - turned_round)[0],
        true * [1, 1, 1, -1] - turned_round,
        atol=2e-3,
    )


def test_the_steps_of_the_history_and_of_the_forecast_change_little():
    true = moments(driven(10, -1, 0.02))
    for dt in (0.04, 0.5):
        found = moments(driven(10, -1, 0.02, dt * np.arange(-10, 1)), dt, TIMES**2 / 3)
        assert (abs(found[0] - true[0]) < 0.5 * true[1]).all()
        np.testing.assert_allclose(found[1], true[1], rtol=0.4)


def test_gaps_are_bridged_and_less_history_is_less_sure():
    history = driven(10, -1)
    true = moments(history)
    gappy, late, alone = (
        np.where(np.isin(np.arange(11), kept)[:, None], history, np.nan)
        for kept in ([0, 3, 7, 8, 10], range(8), [10])
    )
    for each in (gappy, late):
        assert (abs(moments(each)[0] - true[0]) < 0.5 * true[1]).all()
    assert moments(alone)[1][0] > moments(driven(10))[1][0]
    np.testing.assert_allclose(moments(history[-1:]), moments(alone), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("heading_std", [0.05, 0.6, 5.0])
def test_the_present_states_own_uncertainty_is_carried_along(heading_std):
    history, rng = driven(1.4), np.random.default_rng(0)
    mean, cov, _ = forecast(history, kind="pedestrian")
    found_mean, found_cov, _ = forecast(
        jaxrisk.ObjectState.from_std(history, [0.3, 0.2, heading_std, 0]), kind="pedestrian"
    )
    turned = placed(
        np.tile(mean[-1, 0], (100_000, 1)), 0, 0, rng.normal(0, heading_std, 100_000)
    ) + rng.normal(0, [0.3, 0.2, 0, 0], (100_000, 4))
    np.testing.assert_allclose(found_mean[-1, 0, :2], turned.mean(0)[:2], atol=0.03)
    np.testing.assert_allclose(
        (found_cov - cov)[-1, 0, :3, :3], np.cov(turned.T)[:3, :3], atol=0.02 * turned.var(0).max()
    )


def test_pedestrians_and_cyclists_are_not_vehicles():
    def sideways(speed, kind):
        return moments(driven(speed), kind=kind)[1][1]

    assert sideways(0, "pedestrian") > 3 * sideways(0, "vehicle")
    assert sideways(0, "Person") == sideways(0, 2)
    assert (
        sideways(5, "bicycle")
        == sideways(5, "cyclist")
        != sideways(5, "bus")
        == sideways(5, "vehicle")
    )
    assert forecast(driven(1.3), kind="pedestrian")[0][..., 3].max() < 3


@pytest.mark.slow
def test_a_batch_has_a_kind_a_step_and_a_mask_for_each():
    histories = np.stack([driven(9), driven(1), driven(4)])
    valid = np.arange(11) > np.array([[-1], [5], [10]])
    found = FORECASTER(
        histories, [0.1, 0.1, 0.2], TIMES, kind=["car", "pedestrian", "car"], valid=valid
    )
    assert found.shape == (3, len(TIMES))
    np.testing.assert_array_equal(found.modes.valid.all((1, 2)), [True, True, False])
    np.testing.assert_allclose(
        found.modes.mean[1], forecast(histories[1, 6:], kind="pedestrian")[0], atol=1e-3
    )


def spread_of(forecaster, history, dt=0.1, times=TIMES, kind=0):
    found = forecaster(history, dt, times, kind=kind)
    return (found.weights[-1] * (found.modes.mean[-1, :, 1] + found.modes.cov[-1, :, 1, 1])).sum()


@pytest.mark.slow
def test_gradients_match_finite_differences_and_are_finite_at_rest(float64):
    rng, forecaster = np.random.default_rng(0), jaxrisk.KinematicForecaster()
    both = jax.jit(jax.vmap(jax.value_and_grad(spread_of, (0, 1)), (None, 0)))
    history, change = driven(7, 0.4, 0.03) + rng.normal(0, 0.01, (11, 4)), rng.normal(size=(11, 4))
    gappy = np.where((np.arange(11) < 10)[:, None], np.nan, history)
    values, slopes = both(
        forecaster,
        np.stack([history, history + 1e-7 * change, history - 1e-7 * change, driven(0), gappy]),
    )
    assert (slopes[1][0] * change).sum() == pytest.approx(
        float(values[1] - values[2]) / 2e-7, rel=1e-4
    )
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    assert any(leaf.any() for leaf in jax.tree.leaves(slopes[0]))


@pytest.mark.slow
def test_bad_input_gives_nan_under_jit():
    history, traced = driven(5), jax.jit(spread_of)
    good = {"history": history, "dt": 0.1, "times": TIMES, "kind": 0}
    assert np.isfinite(traced(FORECASTER, **good))
    for bad in (
        {"history": history * np.nan},
        {"history": np.where(np.eye(11, 4), np.nan, history)},
        {"history": placed(history, 0, 0, np.pi / 2) * [1, 1, 180 / np.pi, 1]},
        {"dt": -0.1},
        {"times": 4 * TIMES},
        {"kind": 3},
    ):
        assert np.isnan(traced(FORECASTER, **good | bad)), bad


REFUSED = {
    r"history must have shape \[..., 4\]": {"history": np.zeros((11, 2))},
    "with a state or more": {"history": np.zeros(4)},
    "history must be finite": {"history": np.full((11, 4), np.nan)},
    r"history must be finite.* at index \[0, 0\]": {"history": np.where(np.eye(11, 4), np.nan, 0)},
    "dt must be positive": {"dt": 0},
    "times must be at most 10 s": {"times": [1, 30]},
    "times must not be negative": {"times": [-1]},
    "not 'horse'": {"kind": "horse"},
    "0, 1 or 2": {"kind": 7},
    "do not broadcast": {"history": np.zeros((3, 11, 4)), "kind": ["car", "bus"]},
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        FORECASTER(**{"history": driven(5), "dt": 0.1, "times": TIMES} | REFUSED[message])


@pytest.mark.parametrize("sign", [1, -1], ids=["heading alone", "speed too"])
@pytest.mark.parametrize("steps", [[10], [9, 10], [5], [0, 1], [3, 8, 9]], ids=str)
def test_a_detectors_flips_change_nothing(steps, sign):
    for kind, clean in (
        ("vehicle", placed(driven(12, -1, 0.02), 691_234.567, 5_334_567.891, 2.0)),
        ("vehicle", driven(-2)),
        ("vehicle", driven(0)),
        ("pedestrian", driven(1.4)),
        ("pedestrian", driven(0)),
    ):
        found = forecast(flipped(clean, steps, sign), kind=kind)
        true = forecast(clean, kind=kind)
        assert abs(found[0] - true[0])[..., [0, 1, 3]].max() < 0.01
        np.testing.assert_allclose(found[2], true[2], atol=1e-3)


@pytest.mark.slow
def test_a_flipped_speed_takes_its_correlations_with_it():
    cov = np.diag([0.25, 0.09, 0.01, 1.0])
    cov[0, 3] = cov[3, 0] = 0.4
    covs = np.tile(cov, (11, 1, 1))
    covs[-1, [0, 3], [3, 0]] *= -1
    found = forecast(jaxrisk.ObjectState.from_cov(flipped(driven(8), [10], -1), covs))
    true = forecast(jaxrisk.ObjectState.from_cov(driven(8), cov))
    np.testing.assert_allclose(found[1], true[1], rtol=0.01, atol=1e-3)


def test_a_standing_pedestrian_may_turn_round_where_a_vehicle_cannot():
    history = flipped(driven(0), [7, 8, 9, 10], 1)
    assert (np.cos(forecast(history, kind="pedestrian")[0][0, :, 2]) < 0).all()
    assert (np.cos(forecast(history, kind="vehicle")[0][0, :, 2]) > 0.99).all()


def test_headings_in_degrees_are_refused():
    history = placed(driven(10, 0, 0.01), 0, 0, 1.0) * [1, 1, 180 / np.pi, 1]
    with pytest.raises(ValueError, match="degrees"):
        forecast(history)

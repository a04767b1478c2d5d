"""Forecasters' output, judged in float64 by closed forms and the oracle."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import laplace, norm

from benchmarks import tail_oracle
from jaxrisk import Mixture, ObjectState

TIMES = np.arange(1, 31) / 10
CAR = (4.5, 1.8, 3)
STD = [0.1, 0.1, 0.02, 0.3]
ORIGIN = ObjectState.from_std([0, 0, 0, 0], STD)


def single(positions, now=ORIGIN, times=TIMES, **given):
    return Mixture.from_forecast(positions, times, now, **{"frame": "now", "axes": "steps"} | given)


def exact_means(states):
    return np.asarray(states.mean, float) + np.pad(
        states._remainder, [(0, 0)] * len(states.shape) + [(0, 1)]
    )


def contact(states, weights=(1.0,), shape="circles"):
    """The probability for an ego at the origin, from the oracle."""
    laws = zip(exact_means(states), np.asarray(states.cov, float)[:, :3, :3], strict=True)
    return np.dot(weights, [tail_oracle.probability(shape, CAR, CAR, *law, 13) for law in laws])


def arc(angles, radius=20.0):
    return radius * np.stack([np.sin(angles), 1 - np.cos(angles)], -1)


@pytest.fixture(scope="module")
def output():
    rng = np.random.default_rng(0)
    positions = arc(rng.uniform(0.1, 0.5, (2, 3, 1)) * TIMES)
    now = ObjectState.from_std([[5e6 + 0.3, 4e5, 1.0, 5], [5e6, 4e5 + 9.1, -2.0, 5]], STD)
    given = {
        "std": rng.uniform(0.2, 1, positions.shape),
        "weights": np.array([[0.2, 0.3, 0.5], [0.6, 0.4, 0.0]]),
    }
    return {"positions": positions, "times": TIMES, "now": now, "frame": "now"} | given


def assert_same(found, expected, tolerance=1e-5):
    for part in (expected.modes.mean, expected.modes.cov, expected.weights):
        assert np.isfinite(part).all()
    np.testing.assert_allclose(
        exact_means(found.modes), exact_means(expected.modes), rtol=0, atol=tolerance * 10
    )
    np.testing.assert_allclose(
        found.modes.cov, expected.modes.cov, rtol=tolerance * 10, atol=tolerance
    )
    np.testing.assert_allclose(found.weights, expected.weights, rtol=tolerance)


def test_a_laplace_law_keeps_the_tail_that_a_gaussian_loses():
    now = ObjectState.from_std([0, 5, 0, 0], [0, 0, 0, 0])
    found = single(np.zeros((30, 2)), now, laplace_scale=[0.5, 0.5])
    assert contact(found.modes[0, -1], found.weights[0, -1]) == pytest.approx(2.4e-3, rel=0.2)
    assert contact(single(np.zeros((30, 2)), now, std=[0.5**0.5] * 2).modes[0, -1]) < 1e-4


@pytest.mark.parametrize("scale", [(0.2, 0.2), (0.5, 1.5), (8.0, 5.0)])
def test_laplace_tails_hold_on_both_axes_and_diagonally(scale):
    found = single(np.zeros((30, 2)), laplace_scale=scale)
    stds = np.sqrt(np.diagonal(found.modes.position_cov[0, 0], axis1=1, axis2=2))
    gaps = np.stack(np.meshgrid(*[np.linspace(0, 25, 100) * each for each in scale]), -1).reshape(
        -1, 2
    )
    low, high = gaps - [4.5, 1.8], gaps + np.array([4.5, 1.8])
    true = (laplace.sf(low, scale=scale) - laplace.sf(high, scale=scale)).prod(-1)
    mass = (norm.sf(low[:, None] / stds) - norm.sf(high[:, None] / stds)).prod(-1) @ np.asarray(
        found.weights[0, 0]
    )
    assert abs(np.log(mass / true)[true > 1e-4]).max() < np.log(1.4)


def test_the_spread_stays_in_the_frame_of_time_0_through_a_quarter_turn():
    now = ObjectState.from_std([-16.0, -20.0, 0.0, 10.0], STD)
    positions = arc(TIMES / 3 * np.pi / 2)
    found = single(positions, now, std=[2.0, 0.4]).modes[0, -1]
    assert found.mean[0, 2] == pytest.approx(np.pi / 2, abs=0.03)
    # The car ends 4 m ahead of the ego and across it, so the outlines meet within 3.15 m on both
    # axes.
    true = norm.cdf(3.15, 4, 2) - norm.cdf(-3.15, 4, 2)
    assert contact(found, shape="rectangles") == pytest.approx(true, rel=0.05)
    mistaken = ObjectState.from_std(found.mean, [2.0, 0.4, 0.02, 0.3], frame="object")
    assert contact(mistaken, shape="rectangles") < true / 10


def test_a_parked_car_with_noise_keeps_its_heading():
    now = ObjectState.from_std([0, 3.2, 0, 0], STD)
    noise = np.random.default_rng(0).normal(0, 0.01, (30, 2))
    found = single(noise, now, std=[0.22, 0.22]).modes[0, :, 0]
    np.testing.assert_array_equal(found.mean[:, 2], 0)
    np.testing.assert_allclose(found.heading_std, 0.02, rtol=0.1)
    true = contact(ObjectState.from_std([[*(noise[-1] + [0, 3.2]), 0, 0]], [0.22, 0.22, 0.02, 0.3]))
    assert 3e-5 < true < 1.2e-4
    assert contact(found[-1:]) == pytest.approx(true, rel=0.05)


@pytest.mark.parametrize("speed", [10.0, 1.5, -2.0])
def test_heading_and_speed_follow_a_curve_in_reverse_too(speed):
    now = ObjectState.from_std([0, 0, 3.0, speed], STD)
    found = single(arc(speed * TIMES / 20), now, std=[0.3, 0.3]).modes.mean[0, :, 0]
    np.testing.assert_allclose(found[:, 2], 3 + speed * TIMES / 20, atol=0.03)
    np.testing.assert_allclose(found[:, 3], speed, rtol=2e-3)


def test_a_car_that_stops_holds_its_last_heading():
    angles = 0.6 * (1 - np.maximum(1 - TIMES / 1.5, 0) ** 2)
    found = single(
        arc(angles) + np.random.default_rng(0).normal(0, 0.01, (30, 2)), std=[0.3, 0.3]
    ).modes[0, 15:, 0]
    np.testing.assert_allclose(found.mean[:, 2], 0.6, atol=0.06)
    np.testing.assert_allclose(found.mean[:, 3], 0, atol=0.3)


def test_a_widening_spread_is_an_error_in_heading_and_speed():
    found = single(TIMES[:, None] * [10, 0], std=TIMES[:, None] * [2.0, 1.0]).modes[0, 1:, 0]
    np.testing.assert_allclose(found.heading_std, 0.1, rtol=1e-4)
    np.testing.assert_allclose(found.speed_std, 2.0, rtol=1e-4)


def test_positions_and_correlated_spreads_turn_into_the_world(output):
    found = Mixture.from_forecast(**output, corr=0.6)
    for index, (x, y, heading, _) in enumerate(exact_means(output["now"])):
        turn = np.array([[np.cos(heading), -np.sin(heading)], [np.sin(heading), np.cos(heading)]])
        std = output["std"][index, 1, 7]
        cov = turn @ (np.outer(std, std) * [[1, 0.6], [0.6, 1]]) @ turn.T
        np.testing.assert_allclose(found.modes.position_cov[index, 7, 1], cov, rtol=1e-4)
        position = turn @ output["positions"][index, 1, 7] + [x, y]
        np.testing.assert_allclose(
            exact_means(found.modes)[index, 7, 1, :2], position, rtol=0, atol=1e-5
        )


def test_every_form_of_the_same_forecast_agrees(output):
    expected = Mixture.from_forecast(**output)
    std, weights = output["std"], output["weights"]
    with np.errstate(divide="ignore"):
        logits = np.log(weights) + 900
    world = exact_means(expected.modes).swapaxes(1, 2)[..., :2]
    for change in (
        {"std": None, "log_std": np.log(std)},
        {"std": None, "cov": std[..., None] ** 2 * np.eye(2)},
        {"weights": None, "logits": logits},
        {"weights": None, "scores": weights * 0.7},
        {"frame": exact_means(output["now"])[:, :3]},
        {"frame": "world", "positions": world, "spread_frame": "now"},
    ):
        assert_same(Mixture.from_forecast(**output | change), expected)
    for order in itertools.permutations(range(3)):
        moved = {name: output[name].transpose(*order, 3) for name in ("positions", "std")}
        axes = [("objects", "modes", "steps")[index] for index in order]
        assert_same(Mixture.from_forecast(**output | moved, axes=axes), expected)


def test_what_is_missing_may_hold_nan_and_leaves_the_rest_alone():
    valid = (TIMES < 1) | ((TIMES > 1.5) & (TIMES < 2.5))
    positions = (
        np.where(valid[:, None], TIMES[:, None] * [3, 4], np.nan)
        * np.array([1, np.nan])[:, None, None]
    )
    now = ObjectState.from_std([[0, 0, 0.9, 5], [np.nan] * 4], STD, valid=[True, False])
    found = single(
        positions, now, frame="world", axes="objects steps", std=[1, 1], valid=valid[None]
    ).modes
    np.testing.assert_array_equal(found.valid[..., 0], [valid, valid & False])
    np.testing.assert_allclose(
        found.mean[0, valid, 0, 2:], [[np.arctan2(4, 3), 5]] * valid.sum(), rtol=1e-5
    )


@pytest.mark.parametrize("times", [[0.0], [1.0], [0.0, 2.0]])
def test_few_steps_and_a_step_at_time_0(times):
    now = ObjectState.from_std([0, 0, 0.5, 4], STD)
    found = single(np.outer(times, [4, 0]), now, times, std=[1, 1]).modes.mean[0, :, 0, 2:]
    np.testing.assert_allclose(found, [[0.5, 4]] * len(times), rtol=1e-5)


def test_jit_gives_the_same_and_spoils_only_a_bad_mode(output):
    def make(positions, scale, now):
        return Mixture.from_forecast(
            **output | {"positions": positions, "std": None, "now": now}, laplace_scale=scale
        )

    positions = output["positions"]
    scale = output["std"]
    now = output["now"]
    compiled = jax.jit(make)
    assert_same(compiled(positions, scale, now), make(positions, scale, now), 1e-4)
    spoiled = np.isnan(
        compiled(positions, scale * np.array([1, -1])[:, None, None, None], now).modes.mean
    )
    assert spoiled[1].all()
    assert not spoiled[0].any()


@pytest.mark.slow
def test_gradients_are_finite_at_rest():
    def total(positions, std):
        modes = single(positions, std=std).modes
        return modes.mean.sum() + modes.cov.sum()

    assert all(
        np.isfinite(each).all()
        for each in jax.jit(jax.grad(total, (0, 1)))(np.zeros((30, 2)), np.ones(2))
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"log_std": [0, 0]}, "exactly one of std, log_std"),
        ({"weights": None}, "exactly one of weights"),
        ({"std": [-1, 1]}, "std must not be negative"),
        ({"std": np.ones((30, 2))}, "leading axes of positions"),
        ({"std": None, "laplace_scale": [1, 1], "corr": 0.1}, "corr goes with"),
        ({"corr": 1.5}, "between -1 and 1"),
        ({"weights": [0.2, 0.2, 0.2]}, "sum to 1"),
        ({"weights": np.full((3, 2), 0.5)}, r"\[objects, modes\]"),
        ({"weights": None, "scores": [1, 2, 3]}, "logits"),
        ({"weights": None, "logits": [-np.inf] * 3}, "one mode possible"),
        ({"weights": None, "logits": [0, np.nan, 0]}, "finite"),
        ({"axes": "objects steps modes"}, "see axes"),
        ({"axes": "batch modes steps"}, "axes must name"),
        ({"times": TIMES[::-1]}, "increase"),
        ({"frame": "object"}, "frame must be one of"),
        ({"frame": "world"}, "are frame, axes and times right"),
        ({"frame": "world", "positions": np.full((2, 3, 30, 2), 5e6, "f4")}, "stay within 16384"),
        ({"frame": np.array([5e6, 4e5, 0], "f4")}, "stay within 16384"),
        ({"positions": np.full((2, 3, 30, 2), 70, jnp.bfloat16)}, "as coarse as bfloat16"),
    ],
)
def test_bad_output_is_refused_with_its_cause(output, change, message):
    with pytest.raises(ValueError, match=message):
        Mixture.from_forecast(**output | change)

"""The first contact away from traffic: unknown headings, thin errors, no error, an unsure ego."""

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxrisk
from benchmarks import path_oracle
from jaxrisk._states.relative import Columns
from jaxrisk._trajectories.course import axis_angles
from tests.jaxrisk.trajectories.paths import (
    EGOS,
    MODES,
    SHAPES,
    STANDING,
    STEPS,
    TIMES,
    WEIGHTS,
    batch,
    by_track,
    contact,
    model_of,
    path,
    spread,
    states,
    totals,
)
from tests.jaxrisk.trajectories.test_first_contact_transformed import gradients

DRAWS = np.linspace(-6, 6, 24001)
FAST = path(0, 0, 0, 20)


def passed(shape, y, std, heading, heading_std):
    """The chance that a standing car reaches the way of one that passes, and its slope in y."""
    sin, cos = (abs(turn(heading + heading_std * DRAWS)) for turn in (np.sin, np.cos))
    reach = (
        2 * np.hypot(5 / 6, 1.1) + 5 / 3 * sin
        if shape == "circles"
        else 1.1 + 2.5 * sin + 1.1 * cos
    )
    weights = norm.pdf(DRAWS) / norm.pdf(DRAWS).sum()
    return weights @ norm.sf(y, reach, std), -weights @ norm.pdf(y, reach, std)


@pytest.mark.parametrize("shape", SHAPES)
def test_passing_a_car_of_unknown_heading(shape):
    furthest = 4.43 if shape == "circles" else 3.83
    cases = [
        (furthest + beyond * std, std, 0.3, heading_std)
        for heading_std in (0.5, 1.81)
        for std, beyond in ((0.02, 3), (0.1, 3), (0.3, 1), (1e-4, -300))
    ]
    means = [path(20, y, heading, 0) for y, _, heading, _ in cases]
    covs = [spread([std, std, heading_std, 0], growth=0) for _, std, _, heading_std in cases]
    true = [passed(shape, *case)[0] for case in cases]
    np.testing.assert_allclose(totals(FAST, means, covs, model=model_of(shape)), true, rtol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "std", "heading_std"), [(3.89, 0.02, 1.81), (2.9, 0.0, 0.1), (3.6, 0.0, 1.81)]
)
def test_the_gradient_is_right_where_the_heading_alone_decides(y, std, heading_std):
    arrays = batch(FAST, [path(20, y, 0, 0)], spread([std, std, heading_std, 0], growth=0))
    by_ego, by_mean, by_cov = gradients("probability", arrays)
    # The truth is a sum over headings too, and needs some std for its slope.
    true = WEIGHTS[0, 0] * passed("rectangles", y, max(std, 2e-3), 0, heading_std)[1]
    np.testing.assert_allclose([by_mean[..., 1].sum(), -by_ego[..., 1].sum()], true, rtol=0.15)
    assert np.isfinite(by_cov).all()


@pytest.mark.slow
def test_the_risks_gradient_counts_a_later_contact_once():
    """The ego brakes towards a wide car, so v² falls by 2·a for each metre further off."""
    speed = 12 - 4 * TIMES
    braking = np.c_[12 * TIMES - 2 * TIMES**2, 0 * TIMES, 0 * TIMES, speed]
    arrays = batch(braking, [path(13, 0, 0, 0)], spread([1, 0.1, 0, 0], growth=0))
    by_mean = gradients("risk", arrays)[1]
    assert by_mean[..., 0].sum() == pytest.approx(WEIGHTS[0, 0] * 250 * -8, rel=0.05)


def test_a_heading_that_jumps_leaves_a_standing_persons_error_as_it_is():
    means = np.tile(path(22.5, 2.35, 0, 0), (4, 1, 1))
    means[:, 5:, 2] = [[0], [np.pi / 2], [2.5], [np.pi]]
    found = totals(
        FAST, means, spread([0.5, 0.5, 0, 0], growth=0), model=model_of(lengths=0.5, widths=0.5)
    )[:4]
    assert found[0] == pytest.approx(norm.sf(2), rel=0.01)
    # As they turn, their corners reach up to 0.104 m further.
    assert (found[1:] >= 0.99 * norm.sf(2)).all()
    assert (found[1:] <= 1.01 * norm.sf(2 - 0.104 / 0.5)).all()


def test_known_poses_on_a_bend_touch_or_do_not():
    """Both drive round one centre, so their gap stays what it is."""
    gaps = np.array([-0.3, -0.1, -0.06, 0.15, 0.2, 0.4])
    ego = path(0, 0, 0, 10, 0.25)
    means = [path(0, -2.2 - gap, 0, 0.25 * (42.2 + gap), 0.25) for gap in gaps]
    np.testing.assert_allclose(totals(ego, means, np.zeros((4, 4)))[:6], gaps < 0, atol=1e-4)


def test_a_broad_error_finds_a_small_body():
    stds = np.array([10, 30, 100, 300])
    means = [path(2 * std, std, 0, 0) for std in stds]
    covs = [spread([std, std, 0, 0], growth=0) for std in stds]
    found = totals(EGOS[0], means, covs, model=model_of(lengths=0.5, widths=0.5))[:4]
    along = norm.cdf(22.75, 2 * stds, stds) - norm.cdf(-2.75, 2 * stds, stds)
    np.testing.assert_allclose(
        found, along * (norm.cdf(1.35, stds, stds) - norm.cdf(-1.35, stds, stds)), rtol=0.03
    )


@pytest.mark.slow
def test_a_thin_error_does_not_bridge_the_notch_between_two_circles():
    """A person stands in the notch, and their error runs along the car."""
    model = model_of("circles", 0.5, 0.5)
    radius = np.hypot(5 / 6, 1.1) + np.hypot(1 / 12, 0.25)
    y = radius - 0.1
    free = 5 / 6 - 1 / 6 - np.sqrt(radius**2 - y**2)
    found = contact(
        STANDING, [path(5 / 6, y, 0, 0)], spread([0.05, 0, 0, 0], growth=0), model=model
    )
    assert by_track(found.probability)[0, 0].sum() == pytest.approx(
        2 * norm.sf(free / 0.05), rel=0.05
    )


def turned_by(x, y, valid=True):
    zero = np.zeros((len(x), 1), np.float32)
    columns = Columns(zero + np.c_[x], zero + np.c_[y], zero, zero, zero, zero, None)
    return np.asarray(jax.jit(axis_angles)(columns, zero + np.c_[np.broadcast_to(valid, len(x))]))[
        :, 0
    ]


def test_an_errors_axes_turn_with_the_way_and_with_nothing_else():
    bend = path(0, 0, 0.4, 10, 0.5)
    np.testing.assert_allclose(turned_by(*bend.T[:2]), 0.5 * TIMES, atol=1e-5)
    there_and_back = np.array([0, 2, 3, 3.5, 3, 2, 0, -2, -5])
    np.testing.assert_allclose(turned_by(there_and_back, 0.5 * there_and_back), 0, atol=1e-5)
    jitter = np.random.default_rng(0).normal(0, 0.005, (2, STEPS))
    np.testing.assert_allclose(turned_by(*jitter), 0, atol=0.03)
    np.testing.assert_allclose(
        np.diff(turned_by(*bend.T[:2], np.arange(STEPS) != 4))[3:5], 0, atol=1e-6
    )


def unsure_ego_beside_parked_cars(position_std, heading_std, y):
    means = np.repeat([path(x, y, 0, 0) for x in (5, 10, 15, 20)], MODES, 0)
    egos, *arrays = batch(EGOS[0], means, np.zeros((4, 4)))
    ego = jaxrisk.EgoState(
        egos[..., :3], egos[..., 3], position_std**2 * np.eye(2), heading_std=heading_std
    )
    return model_of(), ego, states(egos, *arrays)[1], WEIGHTS


@pytest.mark.slow
def test_monte_carlo_draws_the_egos_error_once_for_all_objects():
    found = jaxrisk.monte_carlo_first_contact(
        *unsure_ego_beside_parked_cars(0.3, 0.0, 2.8), samples=40_000, substeps=4
    )
    np.testing.assert_allclose(
        found.total_probability, norm.sf(2), atol=4 * found.total_probability_error.max()
    )
    np.testing.assert_allclose(
        found.total_probability_error, np.sqrt(norm.sf(2) * norm.cdf(2) / 40_000), rtol=0.1
    )
    # Turned either way, one of the ego's corners reaches out.
    found = jaxrisk.monte_carlo_first_contact(
        *unsure_ego_beside_parked_cars(0.0, 0.05, 2.4), samples=40_000, substeps=4
    )
    turn = np.arcsin(1.3 / np.hypot(2.5, 1.1)) - np.arctan2(1.1, 2.5)
    np.testing.assert_allclose(found.total_probability, 2 * norm.sf(turn / 0.05), rtol=0.05)


@pytest.mark.slow
def test_a_turning_mode_that_rests_on_few_lines_is_right_with_its_gradient():
    """The usual lattice alone is a fifth too low for the first of these neighbours."""
    car = jaxrisk.Vehicle(4.5, 1.8, 1500.0)
    model = jaxrisk.build_model(car, car, shape="rectangles", severity=jaxrisk.ImpactEnergy())
    times = 0.1 * np.arange(1, 31)
    past = 0.1 * np.arange(-10, 1)
    histories = [
        np.stack(np.broadcast_arrays(10 + speed * past, y, 0.0, speed), -1)
        for y, speed in [(3.5, 12.9355), (0.0, 13.1632)]
    ]
    turning = jaxrisk.KinematicForecaster()(histories, 0.1, times).modes[:, :, 5]
    poses = np.outer(times, [12.0, 0.0, 0.0])

    def probability(ahead):
        ego = jaxrisk.EgoState(poses + ahead * np.array([1.0, 0.0, 0.0]), 12.0)
        return jaxrisk.first_contact(model, ego, turning).object_probability()

    def true_probability(index, ahead):
        size = np.array([4.5, 1.8])
        valid = np.ones(len(times), bool)
        own = np.c_[poses + np.array([ahead, 0, 0]), np.full(len(times), 12.0)]
        ego = path_oracle.Body(size, own, np.zeros((len(times), 4, 4)), valid)
        mean, cov = (np.asarray(each[index], float) for each in (turning.mean, turning.cov))
        case = path_oracle.Case("rectangles", ego, path_oracle.Body(size, mean, cov, valid))
        return path_oracle.first_contact(case, 15).probability

    found, pull_back = jax.vjp(probability, 0.0)
    for index, one_object in enumerate(np.eye(2, dtype=found.dtype)):
        behind, here, ahead = (true_probability(index, shift) for shift in (-0.5, 0.0, 0.5))
        assert found[index] == pytest.approx(here, rel=0.08)
        (slope,) = pull_back(one_object)
        assert slope == pytest.approx(here * np.log(ahead / behind), rel=0.2)

"""The first contact along trajectories."""

import numpy as np
import pytest
from scipy.stats import norm

import jaxrisk
from benchmarks import tail_oracle
from tests.jaxrisk.oracle import CAR
from tests.jaxrisk.tails import states_of
from tests.jaxrisk.trajectories.paths import (
    COVS,
    EGOS,
    MEANS,
    MODES,
    OBJECTS,
    SEVERITIES,
    SHAPES,
    STANDING,
    STEPS,
    TIMES,
    TRAFFIC,
    WEIGHTS,
    assert_same_course,
    batch,
    by_track,
    contact,
    model_of,
    path,
    sampled_traffic,
    spread,
    states,
    totals,
)


@pytest.mark.parametrize("shape", SHAPES)
def test_traffic_matches_sampled_paths(shape):
    found, (probability, risk) = contact(model=model_of(shape)), sampled_traffic(shape)
    assert probability.sum(-1).min() > 0.01
    assert_same_course(by_track(found.probability)[1], probability, 0.03)
    assert_same_course(by_track(found.risk)[1], risk, SEVERITIES[shape][2])


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("shape", SEVERITIES)
def test_monte_carlo_matches_sampled_paths_and_the_first_contact(shape):
    found = jaxrisk.monte_carlo_first_contact(
        model_of(shape), *states(*batch()), WEIGHTS, samples=100_000
    )
    for values, true in zip((found.probability, found.risk), sampled_traffic(shape), strict=True):
        assert_same_course(by_track(values)[1], true, 0.05)
    exact = contact(model=model_of(shape))
    np.testing.assert_allclose(exact.total_probability(), found.total_probability, rtol=0.02)
    np.testing.assert_allclose(exact.total_risk(), found.total_risk, rtol=SEVERITIES[shape][2])
    assert (found.total_probability_error > 0).all()
    assert (found.total_risk_error < 0.03 * found.total_risk).all()


POSES = np.array(
    [[5.5, 1, 0.2, 4], [1, 3.2, 0.1, 9], [4, -4.5, 1.4, 6], [0, 4, 0, 5], [8.5, 0, 3, 5]]
)
STDS = np.array([0.8, 0.35, 0.05, 1])


@pytest.mark.parametrize("shape", SHAPES)
def test_one_step_is_the_probability_and_standing_still_adds_nothing(shape, model, rectangles):
    scene = STANDING, POSES[:, None], spread(STDS, growth=0)
    one = by_track(contact(*scene, np.arange(STEPS) == 0, model=model_of(shape)).probability)[
        0, : len(POSES)
    ]
    still = by_track(contact(*scene, model=model_of(shape)).probability)[0, : len(POSES)]
    true = (model if shape == "circles" else rectangles).probability(
        *states_of(POSES, STDS).for_jaxrisk()
    )
    assert one[:, 0].min() > 0
    np.testing.assert_allclose(one[:, 0], true[: len(POSES)], rtol=0.03)
    np.testing.assert_array_equal(one[:, 1:], 0)
    np.testing.assert_allclose(still / one[:, :1], one / one[:, :1], atol=0.005)


@pytest.mark.parametrize("shape", SHAPES)
def test_halving_the_step_of_a_straight_motion_changes_nothing(shape):
    straight = [name != "turning" for name in TRAFFIC]
    kept = np.minimum(2 * np.arange(STEPS), STEPS - 1)
    scene = (EGOS[0], MEANS[straight], COVS[straight])
    fine = contact(*scene, model=model_of(shape))
    coarse = contact(
        scene[0][kept], scene[1][:, kept], scene[2][:, kept], TIMES <= 1, model=model_of(shape)
    )
    fine, coarse = (by_track(each.probability)[0, :7] for each in (fine, coarse))
    assert_same_course(coarse[:, :5], np.diff(fine.cumsum(-1)[:, ::2], prepend=0), 0.02)


def test_the_total_lies_between_the_largest_steps_probability_and_one():
    found = contact()
    for mean, cov, total in zip(
        MEANS - EGOS[0], COVS, by_track(found.probability)[0].sum(-1), strict=True
    ):
        laws = zip(mean, cov[:, :3, :3], strict=True)
        assert (
            0.98 * max(tail_oracle.probability("rectangles", CAR, CAR, *law, 13) for law in laws)
            <= total
            <= 1
        )
    certain = contact(EGOS, 8 * [path(10, 0, 0, 0)], spread([0.3, 0.1, 0.02, 0]))
    assert (certain.probability >= 0).all()
    assert (certain.total_probability() <= 1).all()
    np.testing.assert_allclose(by_track(certain.probability).sum(-1), 1, atol=1e-4)


def test_a_pedestrian_passed_through_between_two_steps_is_hit():
    # The ego's centre is 5 m short of them at one step, and 5 m past at the next.
    scene = path(0, 0, 0, 40), [path(35, 0, 0, 0)], spread([0.1, 0.1, 5, 0], growth=0)
    found = contact(*scene, model=model_of(lengths=0.5, widths=0.5))
    np.testing.assert_allclose(found.probability[0, 0, 0], np.arange(STEPS) == 4, atol=1e-3)


def test_a_car_alongside_counts_once():
    found = totals(EGOS[0], [path(0, 2.8, 0, 10)], spread([0.3, 0.3, 0, 0], growth=0))
    assert found[0] == pytest.approx(norm.sf(2), rel=0.01)


def test_passing_a_standing_car_has_a_closed_form_in_the_tail():
    margins = norm.isf(np.geomspace(0.1, 1e-6, 8))
    means = [path(10, 2.2 + 0.3 * margin, 0, 0) for margin in margins]
    found = contact(EGOS[0], means, spread([1, 0.3, 0, 0], growth=0))
    true = norm.sf(margins)[:, None] * np.diff(norm.cdf(10 * TIMES + 5, 10, 1), prepend=0)
    assert_same_course(by_track(found.probability)[0], true, 0.02)
    assert_same_course(by_track(found.risk)[0], 250 * 10**2 * true, 0.02)


def test_nothing_is_swept_across_a_missing_step():
    valid = np.arange(STEPS) != np.array([[-1], [3], [4], [6]])
    means = np.where(valid[..., None], path(35, 0, 0, 0), np.nan)
    found = totals(
        path(0, 0, 0, 40),
        means,
        spread([0.1, 0.1, 0.01, 0]),
        valid,
        model=model_of(lengths=1, widths=1),
    )
    np.testing.assert_allclose(found, [1, 0, 0, 1, 0, 0, 0, 0], atol=1e-4)


def test_totals_weigh_the_modes_and_take_objects_as_independent():
    found = contact()
    assert found.probability.shape == found.risk.shape == (2, OBJECTS, MODES, STEPS)
    each = np.einsum("eoms,om->eo", found.probability, WEIGHTS)
    assert each.min() > 0
    assert found.total_risk().min() > 0
    np.testing.assert_allclose(found.object_probability(), each, rtol=1e-5)
    np.testing.assert_allclose(found.total_probability(), 1 - (1 - each).prod(-1), rtol=1e-5)
    np.testing.assert_allclose(
        found.total_risk(), np.einsum("eoms,om->e", found.risk, WEIGHTS), rtol=1e-5
    )
    np.testing.assert_array_equal(found[1].probability, found.probability[1])
    ego, objects = states(*batch())
    mixed = jaxrisk.first_contact(model_of(), ego, jaxrisk.Mixture(objects, WEIGHTS, axis=1))
    np.testing.assert_allclose(mixed.total_risk(), found.total_risk(), rtol=1e-6)


def test_each_object_has_its_own_size():
    widths = np.array([0.6, 1.8, 2.2, 2.6])
    scene = EGOS[0], 8 * [path(10, 2.8, 0, 0)], spread([0.5, 0.4, 0, 0], growth=0)
    found = totals(*scene, model=model_of(widths=widths))
    np.testing.assert_allclose(found, norm.cdf(1.1 + widths / 2, 2.8, 0.4).repeat(MODES), rtol=0.02)


@pytest.mark.slow
def test_a_list_of_models_on_independent_states_and_a_single_step(car):
    widths = np.array([2.6, 0.6, 1.8])
    models = [
        jaxrisk.build_model(car, jaxrisk.Vehicle(5.0, width), shape="rectangles")
        for width in widths
    ]
    objects = jaxrisk.ObjectState.from_std(np.tile([0, 2.8, 0, 0], (3, 1, 1)), [0.5, 0.4, 0, 0])
    models = [each.with_severity(jaxrisk.ImpactEnergy()) for each in models]
    found = jaxrisk.first_contact(models, jaxrisk.EgoState([[0, 0, 0]], 10), objects, resolution=2)
    assert found.probability.shape == (3, 1, 1)
    np.testing.assert_allclose(
        found.object_probability(), norm.cdf(1.1 + widths / 2, 2.8, 0.4), rtol=0.02
    )


def test_map_coordinates_change_nothing():
    far = np.array([691_234.567, 5_334_567.891, 0, 0])
    assert_same_course(
        by_track(contact(EGOS + far, MEANS + far).probability),
        by_track(contact().probability),
        0.005,
    )


def test_headings_take_the_shorter_way():
    turns = 2 * np.pi * np.outer(np.arange(STEPS) % 3 - 1, [0, 0, 1, 0])
    found, true = contact(EGOS - turns, MEANS + turns), contact()
    assert_same_course(by_track(found.probability), by_track(true.probability), 0.005)
    assert_same_course(by_track(found.risk), by_track(true.risk), 0.005)


def test_zero_stds_give_the_step_of_the_contact():
    means = [
        path(11, 0, 0, 0),
        path(11, 2.15, 0, 0),
        path(11, 2.25, 0, 0),
        path(1, 0, 0, 4),
        path(31, 0, np.pi, 10),
    ]
    found = contact(EGOS[0], means, np.zeros((4, 4)))
    true = np.arange(STEPS) == np.array([[3], [3], [-1], [0], [6]])
    np.testing.assert_allclose(by_track(found.probability)[0, :5], true, atol=1e-4)
    closing = np.array([[10], [10], [10], [6], [20]])
    np.testing.assert_allclose(by_track(found.risk)[0, :5] / (250 * closing**2), true, atol=1e-3)


def test_the_margin_is_that_of_the_total():
    for margin in (-2.5, 0, 2, 4.5):
        found = contact(
            EGOS[0], 2 * [path(10, 2.2 + 0.3 * margin, 0, 0)], spread([1, 0.3, 0, 0], growth=0)
        )
        np.testing.assert_allclose(found.margin(), margin, atol=0.02)
    found = contact()
    np.testing.assert_allclose(found.margin(), norm.isf(found.total_probability()), atol=1e-3)
    true = norm.isf(found.probability.sum(-1))
    np.testing.assert_allclose(found.mode_margin().clip(-3, 5), true.clip(-3, 5), atol=5e-3)


@pytest.mark.parametrize(("egos", "objects", "steps"), [(0, 2, 3), (2, 0, 3), (2, 2, 0)])
def test_empty_axes(rectangles, egos, objects, steps):
    ego = jaxrisk.EgoState(np.zeros((egos, steps, 3)), 0)
    found = jaxrisk.first_contact(
        rectangles, ego, jaxrisk.ObjectState.from_std(np.zeros((objects, steps, 4)), STDS)
    )
    assert found.probability.shape == found.risk.shape == (egos, objects, 1, steps)
    np.testing.assert_array_equal(
        [found.total_probability(), found.total_risk()], np.zeros((2, egos))
    )
    assert found.margin().shape == (egos,)
    assert (found.margin() > 5).all()


REFUSED = {
    "resolution must lie between": lambda ego, obj: jaxrisk.first_contact(
        model_of(), ego, obj, WEIGHTS, resolution=0
    ),
    "weights must be given": lambda ego, obj: jaxrisk.first_contact(model_of(), ego, obj),
    "a state for each step": lambda ego, obj: jaxrisk.first_contact(
        model_of(), ego[:, 1:], obj, WEIGHTS
    ),
    "a list of 4": lambda ego, obj: jaxrisk.first_contact([model_of()], ego, obj, WEIGHTS),
    "nothing to sample": lambda ego, obj: jaxrisk.monte_carlo_first_contact(
        model_of(), ego[:0], obj, WEIGHTS
    ),
    "substeps must": lambda ego, obj: jaxrisk.monte_carlo_first_contact(
        model_of(), ego, obj, WEIGHTS, substeps=0
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message](*states(*batch()))

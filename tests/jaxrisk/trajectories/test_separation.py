"""The separation's values."""

import numpy as np
import pytest
from scipy.stats import norm

import jaxrisk
from tests.jaxrisk import sampled
from tests.jaxrisk.trajectories.paths import (
    COVS,
    EGOS,
    MEANS,
    MODES,
    OBJECTS,
    SHAPES,
    STANDING,
    STEPS,
    TIMES,
    WEIGHTS,
    batch,
    contact,
    model_of,
    path,
    sampled_traffic,
    spread,
    states,
)


def apart(*arrays, model=None, weights=WEIGHTS, **named):
    return jaxrisk.separation(model or model_of(), *states(*batch(*arrays, **named)), weights)


def margins(*arrays, **named):
    """[tracks] For the first ego."""
    return np.asarray(apart(*arrays, **named).mode_margin())[0].ravel()


def risk_of(ego, mean, cov, shape="rectangles"):
    return apart(ego, 2 * [mean], cov, model=model_of(shape)).total_risk()[0]


@pytest.mark.parametrize("shape", SHAPES)
def test_traffic_is_on_the_safe_side_of_sampled_paths(shape):
    probability, risk = sampled_traffic(shape).sum(-1)
    error = np.asarray(apart(model=model_of(shape)).mode_margin())[1].ravel() - norm.isf(
        probability
    )
    assert error.max() < 0.03
    assert np.median(error) > -0.3
    ratios = [risk_of(EGOS[1], *track, shape) for track in zip(MEANS, COVS, strict=True)] / risk
    assert ratios.min() > 0.9
    assert np.median(ratios) < {"rectangles": 1.6, "circles": 6}[shape]


def test_random_scenes_are_on_the_safe_side_of_the_first_contact():
    rng, errors = np.random.default_rng(0), []
    for _ in range(30):
        means = MEANS + rng.normal(0, [2, 1, 0.1, 0], (len(MEANS), 1, 4))
        scales = np.exp(rng.normal(0, 0.5, (len(MEANS), 1, 4, 1)))
        scene = EGOS, means, COVS * scales * scales.mT
        true = np.asarray(contact(*scene).mode_margin())
        errors += list((apart(*scene).mode_margin() - true)[(true > 0) & (true < 5)])
    assert len(errors) > 200
    assert max(errors) < 0.15
    assert np.median(errors) > -0.25


def test_passing_a_standing_car_has_a_closed_form():
    true = np.array([0.5, 1, 2, 3, 4, 5, 20, 300])
    found = apart(
        EGOS[0],
        [path(10, 2.2 + 0.3 * each, 0, 0) for each in true],
        spread([0.01, 0.3, 0, 0], growth=0),
    )
    np.testing.assert_allclose(found.by_step[0].min(-1).ravel(), true, atol=0.02)
    np.testing.assert_allclose(found.mode_margin()[0].ravel(), true, atol=0.03)


def test_a_corner_is_measured_in_stds_along_any_direction():
    cov = spread(
        [0.8, 0.2, 0, 0], [[1, 0.6, 0, 0], [0.6, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]], growth=0
    )
    gaps = np.array([[2, 0.5], [3, 0.6], [1, -1], [-2, 0.3]])
    found = apart(STANDING, [path(*(gap + np.sign(gap) * [5, 2.2]), 0, 0) for gap in gaps], cov)
    true = np.sqrt(np.einsum("ni,ij,nj->n", gaps, np.linalg.inv(cov[0, :2, :2]), gaps))
    np.testing.assert_allclose(found.by_step[0, :2, :, 3].ravel(), true, rtol=2e-3)


def test_both_ends_of_a_car_alongside_count():
    # Its front and its rear swing in at opposite headings.
    scene = path(0, 3.4, 0, 10), spread([0.05, 0.05, 0.15, 0], growth=0)
    true = sampled.first_contacts("rectangles", EGOS[0], *scene, sampled.impact_energy)[0].sum()
    found = apart(EGOS[0], [scene[0]], scene[1])
    assert norm.sf(found.mode_margin()[0, 0, 0]) == pytest.approx(
        2 * norm.sf(found.by_step[0, 0, 0].min()), rel=0.03
    )
    assert norm.sf(found.mode_margin()[0, 0, 0]) > true


def test_a_pedestrian_passed_through_between_two_steps_is_hit():
    scene = path(0, 0, 0, 40), [path(35, 0, 0, 0)], spread([0.1, 0.1, 5, 0], growth=0)
    by_step = apart(*scene, model=model_of(lengths=0.5, widths=0.5)).by_step[0, 0, 0]
    np.testing.assert_array_equal(by_step < 0, np.arange(STEPS) == 4)
    # Of any heading, they are a disc.
    assert by_step[4] == pytest.approx(-(1.1 + 0.5 / np.sqrt(2)) / 0.1, rel=0.01)


def test_a_corner_that_swings_past_between_two_steps_is_hit():
    ego = STANDING + np.outer(np.arange(STEPS) > 3, [0, 0, 1.2, 0])
    post = path(*(2.7 * np.array([np.cos(1.0), np.sin(1.0)])), 0, 0)
    found = apart(
        ego, [post], spread([0.01, 0.01, 0, 0]), model=model_of(lengths=0.05, widths=0.05)
    )
    np.testing.assert_array_equal(found.by_step[0, 0, 0] < 0, np.arange(STEPS) == 4)


def test_nothing_is_swept_across_a_missing_step():
    valid = np.arange(STEPS) != np.array([[-1], [3], [4], [6]])
    means = np.where(valid[..., None], path(35, 0, 0, 0), np.nan)
    found = apart(
        path(0, 0, 0, 40),
        means,
        spread([0.1, 0.1, 0.01, 0]),
        valid,
        model=model_of(lengths=1, widths=1),
    )
    np.testing.assert_array_equal(found.mode_margin()[0].ravel() < 0, [1, 0, 0, 1, 0, 0, 0, 0])
    np.testing.assert_array_equal(found.by_step[0, :2].reshape(4, STEPS) == 1e9, ~valid)
    np.testing.assert_allclose(found.mode_margin()[0, 2:], 1e9, rtol=1e-6)


def test_totals_weigh_the_modes_and_take_objects_as_independent():
    found = apart()
    assert found.by_step.shape == (2, OBJECTS, MODES, STEPS)
    each = np.einsum("eom,om->eo", norm.sf(found.mode_margin()), WEIGHTS)
    assert each.min() > 0
    np.testing.assert_allclose(found.total_probability(), 1 - (1 - each).prod(-1), rtol=1e-4)
    assert (found.mode_margin() <= found.by_step.min(-1) + 1e-4).all()
    assert (found.margin() <= norm.isf(found.total_probability())).all()
    remote = apart(
        EGOS[0],
        [path(10, 2.2 + 0.3 * each, 0, 0) for each in (3, 4, 3.5)],
        spread([1, 0.3, 0, 0], growth=0),
    )
    assert 2 < remote.margin().min() <= remote.margin().max() < 5
    np.testing.assert_allclose(remote.margin(), norm.isf(remote.total_probability()), atol=1e-3)


def test_the_risk_is_that_at_the_first_touch_and_not_at_the_nearest_moment():
    speed = 10 - 5 * TIMES
    braking = np.stack([(10 + speed) / 2 * TIMES, 0 * TIMES, 0 * TIMES, speed], -1)
    scene = path(13, 0, 0, 0), spread([0.5, 0.1, 0.01, 0], growth=0)
    true = sampled.first_contacts("rectangles", braking, *scene, sampled.impact_energy)[1].sum()
    assert risk_of(braking, *scene) == pytest.approx(true, rel=0.1)


def test_a_harder_second_approach_counts_in_the_risk():
    # Beside the ego at first, and at its speed; at last the ego runs up to it.
    mean = path(0, 2.6, 0, 10)
    mean[2:] = path(26, 0, 0, 0)[2:]
    scene, valid = (mean, spread([0.8, 0.4, 0, 0], growth=0)), np.arange(STEPS) != 2
    found = apart(EGOS[0], 2 * [scene[0]], scene[1], valid).total_risk()[0]
    assert found > 0.7 * 250 * 10**2 * norm.cdf(1) * norm.sf(1.25)


def test_each_object_has_its_own_size():
    widths = np.array([0.6, 1.8, 2.2, 2.6])
    found = margins(
        EGOS[0],
        8 * [path(10, 2.8, 0, 0)],
        spread([0.01, 0.4, 0, 0], growth=0),
        model=model_of(widths=widths),
    )
    np.testing.assert_allclose(found, ((1.7 - widths / 2) / 0.4).repeat(MODES), atol=0.03)


@pytest.mark.slow
def test_a_list_of_models_an_uncertain_ego_and_a_single_step(car):
    widths = np.array([2.6, 0.6, 1.8])
    models = [
        jaxrisk.build_model(car, jaxrisk.Vehicle(5.0, width), shape="rectangles")
        for width in widths
    ]
    objects = jaxrisk.ObjectState.from_std(np.tile([0, 2.8, 0, 0], (3, 1, 1)), [0.5, 0.4, 0, 0])
    found = jaxrisk.separation(
        models, jaxrisk.EgoState([[0, 0, 0]], 10, 0.09 * np.eye(2), heading_std=0.0), objects
    )
    np.testing.assert_allclose(found.by_step[:, 0, 0], (1.7 - widths / 2) / 0.5, atol=0.02)


def test_map_coordinates_turns_and_the_frame_change_nothing():
    far = [691_234.567, 5_334_567.891, 0, 0]
    turns = 2 * np.pi * np.outer(np.arange(STEPS) % 3 - 1, [0, 0, 1, 0])
    turn = np.eye(4)
    turn[:2, :2] = [[np.cos(2), -np.sin(2)], [np.sin(2), np.cos(2)]]
    egos, means = (each @ turn.T + [0, 0, 2, 0] + far for each in (EGOS, MEANS))
    found, true = apart(egos - turns, means + turns, turn @ COVS @ turn.T), apart()
    assert np.isfinite(true.by_step).all()
    assert true.total_risk().min() > 0
    np.testing.assert_allclose(found.by_step, true.by_step, atol=2e-3, rtol=1e-3)
    np.testing.assert_allclose(found.total_risk(), true.total_risk(), rtol=0.01)


def test_zero_stds_and_great_distances_give_finite_margins_of_the_right_sign():
    means = [
        path(11, 0, 0, 0),
        path(11, 2.15, 0, 0),
        path(11, 2.25, 0, 0),
        path(1e9, 0, 0, 4),
        path(31, 0, np.pi, 10),
    ]
    found = apart(EGOS[0], means, np.zeros((4, 4)))
    assert all(
        np.isfinite(each).all() for each in (found.by_step, found.margin(), found.total_risk())
    )
    np.testing.assert_array_equal(found.mode_margin()[0].ravel()[:5] < 0, [1, 1, 0, 0, 1])
    np.testing.assert_allclose(found.total_risk(), 250 * (10**2 + 0.1 * 20**2), rtol=1e-3)


@pytest.mark.parametrize(
    ("mode", "axis"),
    [
        (path(10, -8, np.pi / 2, 8), 0),
        (path(12, 0, 0, 0), 1),
        (path(22, 0, np.pi, 10), 1),
        (path(0, 0, 0, 10), 1),
    ],
    ids=["crossing", "parked", "oncoming", "overlapping"],
)
def test_the_margin_rises_all_the_way_out_of_an_unlikely_modes_contact(mode, axis):
    scene = [mode, path(0, 60, 0, 10)], spread([0.3, 0.2, 0.02, 0.3], growth=0)
    weights = np.tile([0.05, 0.95], (OBJECTS, 1))
    ways = np.linspace(0.4, 9, 30).reshape(-1, 2, 1, 1) * np.eye(4)[axis]
    found = np.ravel([apart(EGOS[0] + way, *scene, weights=weights).margin() for way in ways])
    assert found[0] < 1.3
    assert np.diff(found).min() > 0.01


@pytest.mark.parametrize(("egos", "objects", "steps"), [(0, 2, 3), (2, 0, 3), (2, 2, 0)])
def test_empty_axes(rectangles, egos, objects, steps):
    ego = jaxrisk.EgoState(np.zeros((egos, steps, 3)), 0)
    found = jaxrisk.separation(
        rectangles, ego, jaxrisk.ObjectState.from_std(np.zeros((objects, steps, 4)), np.ones(4))
    )
    assert found.by_step.shape == (egos, objects, 1, steps)
    np.testing.assert_array_equal(
        [found.total_probability(), found.total_risk()], np.zeros((2, egos))
    )
    np.testing.assert_allclose(found.margin(), np.full(egos, 1e9), rtol=1e-6)


REFUSED = {
    "weights must be given": lambda ego, obj: jaxrisk.separation(model_of(), ego, obj),
    "a state for each step": lambda ego, obj: jaxrisk.separation(
        model_of(), ego[:, 1:], obj, WEIGHTS
    ),
    "a list of 4": lambda ego, obj: jaxrisk.separation([model_of()], ego, obj, WEIGHTS),
    "ego must be of type": lambda ego, obj: jaxrisk.separation(model_of(), obj, obj, WEIGHTS),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message](*states(*batch()))

"""All pairs of a batch of scenes."""

import itertools

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxrisk
from benchmarks import scene_oracle as oracle
from benchmarks.scene_oracle import CAR
from benchmarks.scenes import pair_ratios
from tests.jaxrisk.trajectories.scenes.checks import (
    assert_derivatives_match_differences,
    climbed,
    shifted,
)

SCENES, AGENTS, STEPS = 3, 6, 8
STD = [0.5, 0.25, 0.03, 0.3]


def crowd(seed=0, agents=AGENTS):
    rng = np.random.default_rng(seed)
    starts = rng.uniform([-9, -9, -4], [9, 9, 4], (SCENES * agents, 3))
    poses = oracle.random_arcs(rng, starts, STEPS, 10.0).reshape(SCENES, agents, STEPS, 3)
    sizes = oracle.SIZES[rng.integers(len(oracle.SIZES), size=(SCENES, agents))]
    return np.pad(poses, [(0, 0)] * 3 + [(0, 1)]), sizes


def apart(means, sizes, std=STD, valid=None):
    states = jaxrisk.ObjectState.from_std(means, std, frame="object", valid=valid)
    return jaxrisk.pairwise_separation(states, sizes)


def test_cars_abreast_have_their_gaps_over_the_joint_std():
    y = np.array([0, 2.6, 5.9, -3.4, 12, 40])
    means = np.zeros((SCENES, AGENTS, STEPS, 4))
    means[..., 1] = y[:, None]
    across = np.array([0.3, 0.4, 0.1, 0.5, 2.0, 0.0])
    found = apart(means, CAR, across[:, None, None] * [1, 1, 0, 0])
    true = (abs(y - y[:, None]) - CAR[1]) / (np.hypot(across, across[:, None]) + 1e-9)
    np.fill_diagonal(true, 1e9)
    assert found.by_step.shape == (SCENES, AGENTS, AGENTS, 1, STEPS)
    np.testing.assert_allclose(found.mode_margin()[0, ..., 0], true, rtol=2e-3)
    np.testing.assert_allclose(found.by_step[0, ..., 0, -1], true, rtol=2e-3)
    any_other = 1 - norm.cdf(true).prod(1)
    np.testing.assert_allclose(found.total_probability()[0], any_other, rtol=0.01, atol=1e-12)
    np.testing.assert_allclose(found.margin()[0, :5], norm.isf(norm.sf(true).sum(1))[:5], rtol=2e-3)


@pytest.mark.parametrize("agents", [5, AGENTS])
def test_a_pair_does_not_depend_on_the_order_or_on_the_others(agents):
    means, sizes = crowd(agents=agents)
    together = np.asarray(apart(means, sizes).mode_margin())[..., 0]
    assert (together == together.swapaxes(1, 2)).all()
    pairs = np.array(list(itertools.permutations(range(agents), 2)))
    alone = apart(means[0, pairs], sizes[0, pairs]).mode_margin()[:, 0, 1, 0]
    np.testing.assert_allclose(together[0, *pairs.T], alone, atol=2e-3, rtol=1e-4)


def test_a_wide_heading_is_safe_for_both():
    """Two people who each may face any way can touch only within the circles round them."""
    means = np.zeros((SCENES, AGENTS, STEPS, 4))
    means[..., 0] = 2.0 * np.arange(AGENTS)[:, None]
    margin = apart(means, [0.8, 0.6], [0.2, 0.2, 3.0, 0]).mode_margin()[0, 0, 1, 0]
    assert margin == pytest.approx(1 / (0.2 * 2**0.5), rel=0.01)


def test_a_crossing_between_two_steps_is_seen_unless_either_is_missing():
    means = np.zeros((SCENES, AGENTS, STEPS, 4))
    means[:, 0, :, 0] = 20.0 * np.arange(STEPS) - 30
    valid = np.zeros((SCENES, AGENTS, STEPS), bool)
    valid[:, :2] = True
    valid[1, 0, 1] = valid[2, 1, 1] = False
    margins = apart(means, CAR, [0.5, 0.5, 0, 0], valid).margin()[:, 0]
    assert margins[0] < -2
    np.testing.assert_allclose(margins[1:], (10 - CAR[0]) / 0.5**0.5, rtol=1e-3)


@pytest.mark.slow
def test_it_is_near_the_oracle_and_on_the_safe_side():
    ratios = pair_ratios(25)
    assert ratios.min() > 0.85
    assert np.median(ratios) < 1.6


@pytest.mark.slow
def test_it_agrees_with_separation_for_an_agent_that_is_sure(rectangles):
    means, _ = crowd()
    std = np.where(np.arange(AGENTS)[:, None, None] == 0, 0, STD)
    found = apart(means, [5.0, 2.2], std).mode_margin()[:, 0, 1:]
    model = rectangles.with_severity(jaxrisk.ImpactEnergy())
    for scene, margins in zip(means, found, strict=True):
        others = jaxrisk.ObjectState.from_std(scene[1:], STD, frame="object")
        usual = jaxrisk.separation(model, jaxrisk.EgoState(scene[0, :, :3], 0.0), others)
        np.testing.assert_allclose(margins, usual.mode_margin(), atol=0.2, rtol=0.05)


@pytest.mark.slow
def test_padding_has_no_effect_on_values_or_gradients_and_bad_input_gives_nan():
    @jax.jit
    def margins_and_gradient(means, sizes, valid):
        def loss(means):
            margins = apart(means, sizes, valid=valid).margin()
            return jax.nn.relu(9 - margins).sum(), margins

        return jax.grad(loss, has_aux=True)(means)[::-1]

    means, sizes = crowd()
    valid = np.ones(means.shape[:3], bool)
    alone = margins_and_gradient(means[:, :4], sizes[:, :4], valid[:, :4])
    valid[:, 4:] = False
    for filler in (0, np.nan):
        means[:, 4:] = sizes[:, 4:] = filler
        margins, gradient = margins_and_gradient(means, sizes, valid)
        np.testing.assert_allclose(margins[:, :4], alone[0], atol=1e-3)
        np.testing.assert_allclose(gradient[:, :4], alone[1], atol=1e-3, rtol=1e-3)
        assert (margins[:, 4:] > 1e8).all()
        assert not gradient[:, 4:].any()

    sizes[0, 1, 0] = -1
    means[1, 2, 3, 0] = np.nan
    margins, _ = margins_and_gradient(means, sizes, valid)
    assert np.isnan(margins[:, :4]).tolist() == [[True] * 4, [True] * 4, [False] * 4]


@pytest.mark.slow
def test_its_gradient_pulls_a_crowd_apart():
    means, sizes = crowd(1)
    poses = means[..., :3].reshape(-1, STEPS, 3)

    def margins(shifts):
        moved = jax.numpy.pad(shifted(poses, shifts), [(0, 0), (0, 0), (0, 1)])
        return apart(moved.reshape(means.shape), sizes).margin().ravel()

    assert (apart(means, sizes).margin() < 0).sum() >= 6
    assert (climbed(margins, len(poses)) > 0).all()


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_first_and_second_derivatives():
    means, _ = crowd()
    rng = np.random.default_rng(0)
    means = means[:, :, :2].reshape(9, 16) + rng.normal(0, 0.02, (9, 16))

    def margin(rows):
        sizes = rows[:, 16:20].reshape(-1, 2, 2)
        return apart(rows[:, :16].reshape(-1, 2, 2, 4), sizes, rows[:, None, None, 20:]).margin()[
            :, 0
        ]

    rows = np.column_stack([means, rng.uniform(1, 5, (9, 4)), np.tile(STD, (9, 1))])
    assert_derivatives_match_differences(margin, rows)


@pytest.mark.slow
def test_vmap_and_many_scenes_give_the_same():
    means, sizes = crowd()
    eager = apart(means, sizes).margin()
    np.testing.assert_allclose(jax.vmap(apart)(means, sizes).margin(), eager, atol=1e-3)
    many = jax.jit(apart)(np.broadcast_to(means, (70, *means.shape)), sizes).margin()
    np.testing.assert_allclose(many, np.tile(eager, (70, 1, 1)), atol=1e-3)


def test_map_coordinates_keep_their_precision_and_other_sizes_compile_no_kernel(kernels_made):
    means, sizes = crowd()
    near = apart(means, sizes).by_step
    before = kernels_made()
    np.testing.assert_allclose(
        apart(means + np.array([4e5, 5.6e6, 0, 0]), sizes).by_step, near, atol=5e-3
    )
    assert (apart(means[:2], 2 * sizes[:2]).by_step <= near[:2]).all()
    assert kernels_made() == before


def test_one_agent_meets_nobody():
    means, sizes = crowd()
    assert (apart(means[:, :1], sizes[:, :1]).margin() > 1e8).all()
    assert apart(means[:0], sizes[:0]).margin().shape == (0, AGENTS)


STATES = jaxrisk.ObjectState.from_std(np.zeros((SCENES, AGENTS, STEPS, 4)), STD)
BAD = {
    "sizes must not be negative": lambda: jaxrisk.pairwise_separation(STATES, [4, -1]),
    r"states \[3, 6\], sizes \[5\]": lambda: jaxrisk.pairwise_separation(STATES, np.ones((5, 2))),
    r"\[..., agents, steps\], not \[8\]": lambda: jaxrisk.pairwise_separation(STATES[0, 0], CAR),
    "not a Mixture": lambda: jaxrisk.pairwise_separation(
        jaxrisk.Mixture(STATES[..., :1], [1]), CAR
    ),
    "no masses": lambda: jaxrisk.pairwise_separation(STATES, CAR).total_risk(),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()


@pytest.mark.parametrize("objects", [STATES, STATES[None]], ids=["three axes", "four"])
def test_separation_sends_a_batch_of_scenes_here(rectangles, objects):
    for ego in (objects, jaxrisk.EgoState(objects.mean[..., :3], 0.0)):
        with pytest.raises(ValueError, match="use pairwise_separation"):
            jaxrisk.separation(rectangles, ego, objects)

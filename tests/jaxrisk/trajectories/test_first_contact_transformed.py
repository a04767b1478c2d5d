"""The first contact under grad, jit and vmap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk
from tests.jaxrisk.trajectories.paths import (
    COVS,
    EGOS,
    MEANS,
    STEPS,
    TRAFFIC,
    WEIGHTS,
    assert_same_course,
    batch,
    by_track,
    model_of,
    path,
    spread,
    states,
)


def scores(model, *arrays):
    """[3] The probability, the risk and the margin of the second ego."""
    found = jaxrisk.first_contact(model, *states(*arrays), WEIGHTS)
    return jnp.stack([found.total_probability(), found.total_risk(), found.margin()])[:, 1]


@jax.jit
def _pulled_back(pull, model, *arrays):
    return jax.grad(lambda *arrays: pull @ scores(model, *arrays), (0, 1, 2))(*arrays)


def gradients(score, arrays):
    """In the egos, the means and the covariances."""
    pull = np.eye(3)[["probability", "risk", "margin"].index(score)]
    return [np.asarray(each) for each in _pulled_back(pull, model_of(), *arrays)]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ahead", "crossing", "oncoming", "cutting in", "turning"])
def test_gradients_match_finite_differences(name):
    mean, cov = TRAFFIC[name]
    arrays, stds = batch(EGOS, [mean], [cov]), np.sqrt(cov.diagonal(0, 1, 2))
    changes = [
        (argument, index, stds * np.eye(4)[index]) for argument in (0, 1) for index in range(4)
    ]
    for index in [(0, 0), (1, 1), (2, 2), (3, 3), (0, 1), (1, 2), (0, 3)]:
        entry = np.zeros((4, 4))
        entry[index] = entry[index[::-1]] = 0.5
        changes.append((2, index, entry * stds[:, None] * stds[..., None]))
    value = np.asarray(scores(model_of(), *arrays))[:2]
    assert value.min() > 0
    found = [gradients(score, arrays) for score in ("probability", "risk")]
    for argument, index, change in changes:
        after, before = (
            np.asarray(
                scores(
                    model_of(),
                    *arrays[:argument],
                    arrays[argument] + step * change,
                    *arrays[argument + 1 :],
                )
            )
            for step in (0.15, -0.15)
        )
        true = (after - before)[:2] / 0.3
        slopes = [(each[argument] * change).sum() for each in found]
        assert np.isfinite(true).all()
        np.testing.assert_array_less(
            abs(slopes - true), 0.1 * (abs(true) + value), err_msg=f"{argument}, {index}"
        )


@pytest.mark.slow
@pytest.mark.parametrize("score", ["probability", "risk", "margin"])
def test_gradients_are_finite_at_zero_stds_and_zero_at_missing_steps(score):
    for kept in ([0, 0, 0, 0], [1, 1, 0, 0], [0, 1, 0, 1], [0, 0, 1, 0]):
        found = gradients(score, batch(covs=COVS * np.outer(kept, kept)))
        assert all(np.isfinite(each).all() for each in found), kept
    valid = np.arange(STEPS) != np.arange(8)[:, None]
    arrays = batch(EGOS, np.where(valid[..., None], MEANS, np.nan), COVS, valid)
    by_ego, by_mean, by_cov = gradients(score, arrays)
    assert all(np.isfinite(each).all() and each.any() for each in (by_ego, by_mean, by_cov))
    assert not by_mean[~arrays[3]].any()
    assert not by_cov[~arrays[3]].any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("aside", "low", "high"), [(0.5, -np.inf, -3), (100, 5, np.inf)], ids=["certain", "remote"]
)
def test_the_margins_gradient_points_away_when_contact_is_certain_or_remote(aside, low, high):
    arrays = batch(EGOS[0], 2 * [path(10, aside, 0, 0)], spread([0.2, 0.2, 0.01, 0], growth=0))
    assert low < scores(model_of(), *arrays)[2] < high
    by_ego, by_mean, _ = gradients("margin", arrays)
    # A metre further to the right is five stds further from contact.
    np.testing.assert_allclose([-by_ego[..., 1].sum(), by_mean[..., 1].sum()], 5, rtol=0.3)


@pytest.mark.slow
def test_a_second_derivative_is_refused():
    egos, *others = batch()
    slope = jax.grad(lambda shift: scores(model_of(), egos + shift, *others)[0])
    with pytest.raises(NotImplementedError, match="only first derivatives"):
        jax.eval_shape(jax.grad(slope), 0.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "forward",
    [
        jax.jacfwd,
        lambda f: jax.jacfwd(jax.jit(f)),
        lambda f: jax.jit(lambda at: jax.jvp(f, (at,), (at,))),
    ],
    ids=["jacfwd", "jacfwd of jit", "jit of jvp"],
)
def test_forward_mode_is_refused_with_the_way_out(forward):
    egos, *others = batch()
    with pytest.raises(TypeError, match=r"use jaxrisk\.separation"):
        forward(lambda shift: scores(model_of(), egos + shift, *others)[0])(0.0)


@pytest.mark.slow
def test_a_gradient_of_a_vmap_is_not_taken_for_forward_mode():
    egos, *others = batch()
    mapped = jax.vmap(lambda shift: scores(model_of(), egos + shift, *others)[0])
    assert jax.eval_shape(
        jax.grad(lambda shifts: mapped(shifts).sum()), np.zeros(3, np.float32)
    ).shape == (3,)


@pytest.mark.slow
def test_a_gradient_through_a_rule_of_ones_own_is_not_taken_for_forward_mode():
    egos, means, *others = batch()

    def plain(shift, moved):
        return scores(model_of(), egos + shift, means + moved, *others)[0]

    ruled = jax.custom_jvp(plain)
    ruled.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    assert jax.jit(jax.grad(ruled)).lower(0.0, 0.0).out_info.shape == ()


@pytest.mark.slow
def test_jit_and_vmap_give_the_direct_result_and_nan_for_bad_input():
    bad_egos, bad_covs = EGOS.copy(), COVS.copy()
    bad_egos[0, 3, 0], bad_covs[2, 4, 1, 1] = np.nan, -1
    scenes = [
        batch(),
        batch(EGOS[::-1], MEANS[::-1], COVS[::-1]),
        batch(bad_egos),
        batch(covs=bad_covs),
    ]
    mapped = jax.jit(
        jax.vmap(lambda *arrays: jaxrisk.first_contact(model_of(), *states(*arrays), WEIGHTS))
    )
    found = mapped(*map(np.array, zip(*scenes, strict=True)))
    for index in (0, 1):
        direct = jaxrisk.first_contact(model_of(), *states(*scenes[index]), WEIGHTS)
        assert_same_course(by_track(found.probability[index]), by_track(direct.probability), 0.005)
        assert_same_course(by_track(found.risk[index]), by_track(direct.risk), 0.005)
    for total in jax.vmap(
        lambda each: (each.total_probability(), each.total_risk(), each.margin())
    )(found):
        np.testing.assert_array_equal(np.isnan(total), [[0, 0], [0, 0], [1, 0], [1, 1]])
    np.testing.assert_array_equal(
        np.isnan(by_track(found.probability[3])).any((0, 2)), np.arange(8) == 2
    )


@pytest.mark.parametrize("count", [2, 3], ids=["as many as egos", "more"])
def test_a_result_that_vmap_stacked_has_the_totals_of_its_parts(count):
    ego, objects = states(*batch())
    parts = [
        jaxrisk.first_contact(model_of(), ego, objects, np.roll(WEIGHTS, shift, 0))
        for shift in range(count)
    ]
    assert abs(parts[0].total_risk() / parts[1].total_risk() - 1).min() > 1e-3
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *parts)
    np.testing.assert_allclose(
        stacked.total_risk(), [part.total_risk() for part in parts], rtol=1e-5
    )
    np.testing.assert_allclose(stacked[1].total_risk(), parts[1].total_risk(), rtol=1e-5)


@pytest.mark.slow
def test_memory_is_bounded_for_a_planners_batch(rectangles):
    def total(model, *arrays):
        return jaxrisk.first_contact(
            model, *states(*arrays, None), np.full((30, 6), 1 / 6)
        ).total_risk()

    shapes = (
        jax.ShapeDtypeStruct(shape, np.float32)
        for shape in [(1000, 60, 4), (30, 6, 60, 4), (30, 6, 60, 4, 4)]
    )
    compiled = (
        jax.jit(total).lower(rectangles.with_severity(jaxrisk.ImpactEnergy()), *shapes).compile()
    )
    # One number for each candidate, object, mode and step takes 43 MB.
    assert compiled.memory_analysis().temp_size_in_bytes < 10 * 43e6

"""The separation under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import jaxrisk
from benchmarks.separation import dense_traffic
from tests.jaxrisk.trajectories.paths import (
    CORRELATIONS,
    COVS,
    EGOS,
    MEANS,
    SEVERITIES,
    STEPS,
    WEIGHTS,
    batch,
    model_of,
    spread,
    states,
)

pytestmark = pytest.mark.slow


def scores(model, egos, means, covs, weights, valid):
    """[4] For the second ego."""
    found = jaxrisk.separation(model, *states(egos, means, covs, valid), weights)
    near = jnp.exp(-found.by_step.clip(-3, 20)).sum((-3, -2, -1))
    return jnp.stack([found.total_probability(), found.total_risk(), found.margin(), near])[:, 1]


values, jacobians = jax.jit(scores), jax.jit(jax.jacrev(scores, (1, 2, 3, 4)))


def arguments(*arrays, **named):
    *floats, valid = batch(*arrays, **named)
    return *floats, WEIGHTS, valid


def margin_at(shift):
    objects = states(*batch())[1]
    moved = jaxrisk.EgoState(EGOS[1, :, :3] + shift[:3], EGOS[1, :, 3] + shift[3])
    return jaxrisk.separation(model_of(), moved, objects, WEIGHTS).margin()


@pytest.mark.parametrize("shape", SEVERITIES)
def test_gradients_match_finite_differences(shape, float64):
    rng, model = np.random.default_rng(0), model_of(shape)
    for _ in range(6):
        # Off the kinks that parallel sides make, and two corners that are equally near.
        egos, means = (
            each + rng.normal(0, [0.5, 0.2, 0.02, 0.2], each.shape) for each in (EGOS, MEANS)
        )
        *floats, valid = arguments(egos, means, COVS + spread([0.1, 0.1, 0.01, 0.1], CORRELATIONS))
        floats[3] = 0.1 + 0.8 * WEIGHTS
        for index, jacobian in enumerate(jacobians(model, *floats, valid)):
            change = rng.normal(size=floats[index].shape)
            change = [
                change,
                change,
                0.01 * (change + change.mT) if index == 2 else 0,
                change - change[:, ::-1],
            ][index]
            after, before = (
                values(
                    model,
                    *floats[:index],
                    floats[index] + step * change,
                    *floats[index + 1 :],
                    valid,
                )
                for step in (1e-7, -1e-7)
            )
            assert abs(after - before).max() > 0
            np.testing.assert_allclose(
                np.tensordot(jacobian, change, change.ndim), (after - before) / 2e-7, 1e-3, 1e-7
            )


def test_gradients_are_finite_at_zero_stds_far_away_and_at_missing_steps():
    scenes = [
        arguments(covs=COVS * np.outer(kept, kept))
        for kept in ([0, 0, 0, 0], [1, 1, 0, 0], [0, 1, 0, 1], [0, 0, 1, 0])
    ]
    valid = np.arange(STEPS) != np.arange(8)[:, None]
    scenes += [arguments(EGOS[1], 8 * [EGOS[1]]), arguments(means=MEANS + 1e4 * np.eye(4)[1])]
    for scene in [*scenes, arguments(EGOS, np.where(valid[..., None], MEANS, np.nan), COVS, valid)]:
        by_ego, by_mean, by_cov, _ = found = [
            np.asarray(each) for each in jacobians(model_of(), *scene)
        ]
        assert all(np.isfinite(each).all() for each in found)
        assert by_ego[2].any()
        assert not by_mean[:, ~scene[-1]].any()
        assert not by_cov[:, ~scene[-1]].any()


def test_the_hessian_matches_differences_of_the_forward_gradient(float64):
    shift, slope = np.array([0.13, -0.21, 0.017, 0.3]), jax.jit(jax.jacfwd(margin_at))
    true = [(slope(shift + step) - slope(shift - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    assert abs(np.array(true)).max() > 0.1
    np.testing.assert_allclose(jax.jit(jax.hessian(margin_at))(shift), true, rtol=1e-3, atol=1e-5)


def test_second_derivatives_are_finite_in_float32_at_rest_at_zero_stds_and_at_missing_steps():
    @jax.jit
    def bent(egos, means, covs, valid):
        def total(egos):
            found = jaxrisk.separation(model_of(), *states(egos, means, covs, valid), WEIGHTS)
            return found.margin().sum() + jnp.exp(-found.by_step.clip(-3, 20)).sum()

        return jax.jvp(
            jax.grad(total), (egos,), (jnp.sin(jnp.arange(egos.size)).reshape(egos.shape),)
        )[1]

    for scene in (
        batch(),
        batch(EGOS[0], [MEANS[1]], COVS[1]),
        batch(covs=0 * COVS),
        batch(EGOS[0], [EGOS[0]], COVS[0]),
    ):
        assert np.isfinite(bent(*scene)).all()


def test_vmap_scan_and_shard_map_give_the_direct_gradient():
    shifts = np.array([[0.1, 0.2, 0.01, 0], [-1, -0.3, 0.02, 0]], np.float32)
    slope = jax.value_and_grad(margin_at)
    true = jax.jit(jax.vmap(slope))(shifts)
    assert abs(true[1]).max(1).min() > 0
    mesh, split = jax.sharding.Mesh(jax.devices()[:1], "egos"), PartitionSpec("egos")
    looped = jax.shard_map(
        lambda shifts: jax.lax.map(margin_at, shifts), mesh=mesh, in_specs=split, out_specs=split
    )
    found, pull_back = jax.vjp(jax.jit(looped), shifts)
    np.testing.assert_allclose(found, true[0], rtol=1e-4)
    np.testing.assert_allclose(pull_back(jnp.ones(2))[0], true[1], rtol=1e-3, atol=1e-4)


def test_bad_input_gives_nan_under_jit():
    bad_egos, bad_covs = EGOS.copy(), COVS.copy()
    bad_egos[1, 3, 0], bad_covs[2, 4, 1, 1] = np.nan, -1
    assert np.isfinite(values(model_of(), *arguments(bad_egos[::-1]))).all()
    for scene in (arguments(bad_egos), arguments(covs=bad_covs)):
        assert np.isnan(values(model_of(), *scene)).all()
    *floats, weights, valid = arguments()
    assert np.isnan(values(model_of(), *floats, 0.9 * weights, valid)[:3]).all()


@pytest.mark.parametrize("candidates", [47, 67], ids=["blocks of objects", "blocks of egos"])
def test_blocks_give_what_one_candidate_at_a_time_does(candidates):
    model, ego, objects = dense_traffic(candidates, np.random.default_rng(0))

    def margins(pose, speed, objects):
        found = jaxrisk.separation(model, jaxrisk.EgoState(pose, speed), objects).margin()
        return found.sum(), found

    slopes = jax.jit(jax.grad(margins, (0, 2), has_aux=True))
    (by_pose, by_object), found = slopes(ego.pose, ego.speed, objects)
    parts = [
        slopes(pose, speed, objects)
        for pose, speed in zip(np.asarray(ego.pose), np.asarray(ego.speed), strict=True)
    ]
    np.testing.assert_allclose(found, [margin for _, margin in parts], atol=2e-3)
    for whole, summed in (
        (by_pose, np.array([each[0] for each, _ in parts])),
        (by_object.modes.mean, sum(np.asarray(each[1].modes.mean) for each, _ in parts)),
    ):
        # Rounding may tip a tie between two half-spaces.
        assert abs(whole - summed).sum() < 0.01 * abs(summed).sum()


@pytest.mark.optimized
def test_memory_is_bounded_for_a_planners_batch():
    paths = dense_traffic(10_000, np.random.default_rng(0))
    compiled = (
        jax.jit(lambda paths: jaxrisk.separation(*paths).total_probability()).lower(paths).compile()
    )
    # One number for each candidate, object, mode and step takes 72 MB.
    assert compiled.memory_analysis().temp_size_in_bytes < 72e6

"""A batch of a new size compiles no kernel, and its padding changes no result."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxrisk
from jaxrisk._base import compiling
from jaxrisk._base.padding import Batch, run_score
from jaxrisk._trajectories.totals import probability_of_any


@pytest.mark.parametrize("size", [4, 6, 50])
def test_blocks_give_what_broadcasting_does_and_so_does_their_gradient(size):
    def total(rows, columns):
        batches = [Batch(rows, (3, 1), (1,)), Batch(columns, (2,))]
        return run_score(
            lambda is_real, a, b: is_real * (a[:, 0] + a[:, 1]) * b, batches, (3, 2), size
        )

    rows, columns = np.arange(6.0).reshape(2, 3), np.array([1.0, 10.0])
    np.testing.assert_array_equal(total(rows, columns), np.outer(rows.sum(0), columns))
    np.testing.assert_array_equal(
        jax.grad(lambda rows: total(rows, columns).sum())(rows), np.full((2, 3), 11)
    )


def neighbours(*shape):
    means = np.zeros((*shape, 4))
    means[..., 1] = 2.2 + 0.2 * np.linspace(-1, 4, np.prod(shape)).reshape(shape)
    return jaxrisk.ObjectState.from_std(means, [0.1, 0.2, 0.0, 0.0]), (means[..., 1] - 2.2) / 0.2


def test_a_new_batch_of_states_compiles_nothing(rectangles, lowered):
    ego = jaxrisk.EgoState([0, 0, 0], 1)
    rectangles.probability(ego, neighbours(2)[0])
    lowered.clear()
    for shape in ((7,), (3, 5), (9001,)):
        states, margins = neighbours(*shape)
        np.testing.assert_allclose(rectangles.probability(ego, states), norm.sf(margins), rtol=2e-3)
    assert lowered == []


@pytest.mark.slow
@pytest.mark.parametrize("score", [jaxrisk.first_contact, jaxrisk.separation])
def test_new_numbers_of_candidates_and_objects_compile_no_kernel(rectangles, score, kernels_made):
    model = rectangles.with_severity(jaxrisk.ImpactEnergy())

    def margins(candidates, objects):
        offsets = np.linspace(0, 0.1, candidates)[:, None]
        ego = jaxrisk.EgoState(np.zeros((31, 3)) - offsets[..., None] * [0, 1, 0], 1.0)
        states, true = neighbours(objects)
        return score(
            model, ego, states[:, None]._broadcast_to((objects, 31))
        ).mode_margin(), true + offsets / 0.2

    margins(2, 2)
    before = kernels_made()
    found, true = margins(70, 5)
    assert kernels_made() == before
    np.testing.assert_allclose(found[..., 0], true, atol=0.05)


def test_an_accelerator_gets_larger_chunks_and_the_same_rows(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert compiling.chunk_size(100) > 1000
    found = run_score(lambda _, values: 2 * values, [Batch(jnp.arange(5.0), (5,))], (5,), 2)
    np.testing.assert_array_equal(found, 2 * np.arange(5))


@pytest.mark.parametrize("shape", ["circles", "rectangles"])
def test_every_product_asks_for_the_highest_precision(car, shape):
    severity = jaxrisk.CustomSeverity(
        lambda heading, ego_speed, speed: speed**2, uses_heading=False
    )
    model = jaxrisk.build_model(car, car, shape=shape, severity=severity)
    program = jax.jit(jaxrisk.Model.risk_and_grad).lower(
        model, jaxrisk.EgoState([0, 0, 0], 1), neighbours(2)[0]
    )
    products = [line for line in program.as_text().splitlines() if "dot_general" in line]
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []


@pytest.mark.parametrize("score", [jaxrisk.first_contact, jaxrisk.separation])
def test_a_shorter_horizon_compiles_no_kernel_and_is_as_if_cut_off(rectangles, score, kernels_made):
    times = 0.1 * np.arange(1, 33)
    ego = jaxrisk.EgoState(np.outer(times, [10.0, 0, 0]), 10)
    means = np.broadcast_to([[[27.0, 2.5, 0, 0]], [[14.0, -3, 0, 0]]], (2, 32, 4))
    objects = jaxrisk.ObjectState.from_std(means, [0.5, 0.4, 0.02, 0])
    score(rectangles, ego, objects)
    before = kernels_made()
    for steps in (9, 20, 27):
        found = score(rectangles, ego[:steps], objects[:, :steps])
        masked = dataclasses.replace(objects, valid=np.arange(32) < steps)
        assert jax.tree.leaves(found)[0].shape == (2, 1, steps)
        true = score(rectangles, ego, masked).total_probability()
        np.testing.assert_allclose(found.total_probability(), true, rtol=1e-5)
    assert true > 0.1
    assert kernels_made() == before


SIZE = np.array([4.5, 1.8])
STDS = [0.3, 0.2, 0.02, 0]


def wall():
    return jaxrisk.Edges([[[-50, -2.2], [50, -2.2]]])


def with_total(apart):
    return apart.by_step, apart.margin()


def from_the_wall(means):
    ego = jaxrisk.EgoState(means[..., :3], means[..., 3], position_cov=0.05 * np.eye(2))
    return with_total(wall().separation(jaxrisk.Vehicle(*SIZE), ego))


@pytest.mark.parametrize(
    "score",
    [
        lambda means: [jaxrisk.clearance(means[..., :3], SIZE, [[9, -3, 0]], SIZE)],
        lambda means: [wall().clearance(means[..., :3], SIZE)],
        from_the_wall,
        lambda means: with_total(
            jaxrisk.pairwise_separation(jaxrisk.ObjectState.from_std(means, STDS), SIZE)
        ),
    ],
    ids=["clearance", "Edges.clearance", "Edges.separation", "pairwise_separation"],
)
def test_the_scenes_horizons_share_a_kernel_and_the_padding_changes_nothing(score, lowered):
    def closing_in(steps):
        way = np.arange(steps)[:, None] * [[[1, -0.03, -0.03, 0]], [[1, -0.08, -0.08, 0]]]
        return way + np.array([[[0, 0, 0, 10]], [[0, 3.5, 0, 10]]])

    found = score(closing_in(21))
    lowered.clear()
    for steps in (9, 32):
        assert score(closing_in(steps))[0].shape[-1] == steps
    assert set(lowered) <= {"jit(_total_margin)"}
    for padded, plain in zip(found, jax.jit(score)(closing_in(21)), strict=True):
        np.testing.assert_allclose(padded, plain, rtol=1e-3, atol=1e-4)


def test_other_road_users_pasts_and_horizons_share_the_forecasters_kernel(kernels_made):
    forecaster = jaxrisk.KinematicForecaster()

    def arguments(shape, past, steps):
        track = np.outer(np.arange(1 - past, 1), [1.0, 0, 0.01, 0.1]) + np.array([0, 0, 0, 10])
        speeds = np.arange(math.prod(shape)).reshape(*shape, 1, 1) / 50
        return track + speeds * [0, 0, 0, 1], 0.1, 0.1 * np.arange(1, steps + 1)

    found = forecaster(*arguments((19,), 7, 25))
    before = kernels_made()
    for shape, past, steps in ((), 11, 30), ((1,), 1, 9), ((2, 3), 16, 32):
        assert forecaster(*arguments(shape, past, steps)).shape == (*shape, steps)
    assert kernels_made() == before
    unpadded = jax.jit(forecaster.__call__)(*arguments((19,), 7, 25))
    jax.tree.map(
        functools.partial(np.testing.assert_allclose, rtol=1e-3, atol=1e-4), found, unpadded
    )


@pytest.mark.parametrize("count", [0, 1, 3, 8, 1000])
def test_the_probability_of_any_is_exact_and_its_program_stays_small(count):
    each = np.random.default_rng(0).uniform(0, 1, (2, count)) * [[1e-9], [1 / max(count, 1)]]
    true = -np.expm1(np.log1p(-each).sum(-1))
    np.testing.assert_allclose(probability_of_any(jnp.asarray(each)), true, rtol=1e-5)
    assert len(jax.make_jaxpr(probability_of_any)(each).eqns) < 60

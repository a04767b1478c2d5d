"""A batch of a new size compiles no kernel, and its padding changes no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxrisk
from jaxrisk._base import compiling
from jaxrisk._base.padding import Batch, run_score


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

"""A score is padded on the host when it is called plainly, and not when it is traced."""

import jax
import numpy as np
import pytest

import jaxrisk

CANDIDATES, STEPS = 3, 5
TIMES = np.linspace(0, 1, STEPS)


def totals(result):
    return result.total_probability(), result.total_risk(), result.margin()


def by_step(scores):
    return scores.probability, scores.risk


SCORES = {
    "probability": lambda model, ego, obj: model.probability(ego, obj[0]),
    "risk": lambda model, ego, obj: model.risk(ego, obj[0]),
    "margin": lambda model, ego, obj: model.margin(ego, obj[0]),
    "shares": lambda model, ego, obj: model.shares(ego, obj[0]),
    "risk_and_grad": lambda model, ego, obj: model.risk_and_grad(ego, obj[0]),
    "score_trajectories": lambda *arguments: by_step(jaxrisk.score_trajectories(*arguments)),
    "first_contact": lambda *arguments: totals(jaxrisk.first_contact(*arguments)),
    "separation": lambda *arguments: totals(jaxrisk.separation(*arguments)),
}


def scene():
    """Candidates [3, 5] between two neighbours [2, 5], one of which is missing at first."""
    poses = np.zeros((CANDIDATES, STEPS, 3))
    poses[..., 0] = 10 * TIMES
    poses[..., 1] = np.linspace(-0.2, 0.3, CANDIDATES)[:, None] * TIMES
    means = np.array([[[1 + 8 * time, y, 0.02, 8] for time in TIMES] for y in (2.8, -2.9)])
    valid = np.ones((2, STEPS), bool)
    valid[1, 0] = False
    objects = jaxrisk.ObjectState.from_std(means, [0.5, 0.3, 0.03, 0.5], valid=valid)
    return jaxrisk.EgoState(poses, 10.0), objects


@pytest.mark.slow
@pytest.mark.parametrize("name", SCORES)
def test_eager_jit_and_vmap_give_the_same_result(rectangles, name):
    model = rectangles.with_severity(jaxrisk.ImpactEnergy())
    ego, objects = scene()
    score = SCORES[name]
    eager = jax.tree.leaves(score(model, ego, objects))
    compiled = jax.jit(score)(model, ego, objects)
    mapped = jax.vmap(score, (None, 0, None))(model, ego, objects)
    for traced in (compiled, mapped):
        for found, expected in zip(jax.tree.leaves(traced), eager, strict=True):
            assert found.shape == expected.shape
            assert abs(expected).max() > 1e-3
            np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6 * abs(expected).max())

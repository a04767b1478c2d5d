"""What the compiler workarounds guard against."""

import jax
import numpy as np
import pytest

import jaxrisk
from benchmarks.regimes import draw, join


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize(
    "severity",
    [jaxrisk.KineticEnergy(), jaxrisk.InjuryProbability("cyclist")],
    ids=["energy", "injury"],
)
def test_large_batches_repeat_small_ones(car, severity):
    """Compilers split large arrays into tiles, and have got the later ones wrong."""
    model = jaxrisk.build_model(car, car, severity=severity, integrator=jaxrisk.Tables(1.5, 0.7))
    # Most are far away, which keeps this quick without changing the program.
    states = draw("broad", 1001, car, car)
    states = states._replace(
        position_cov=states.position_cov + 2 * np.eye(2), heading_std=states.heading_std + 0.2
    )
    states.mean[40:, 0] += 100
    ego, obj = join(*[states] * (6 if severity.uses_heading else 40)).for_jaxrisk()

    def risk(obj):
        values = model.risk(ego, obj)
        return values.sum(), values

    gradient, values = jax.jit(jax.grad(risk, has_aux=True))(obj)
    for found in (
        values,
        model.shares(ego, obj),
        gradient.mean,
        gradient.heading_std,
        gradient.speed_std,
    ):
        repeats = np.reshape(found, (-1, 1001, *found.shape[1:]))
        assert 0 < abs(repeats).max() < np.inf
        np.testing.assert_allclose(
            repeats, np.broadcast_to(repeats[0], repeats.shape), atol=1e-4 * abs(repeats).max()
        )

"""States as rows of plain numbers, so that a test can differentiate in every variable at once."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk

NAMES = [
    "x",
    "y",
    "heading",
    "speed",
    "ego x",
    "ego y",
    "ego heading",
    "ego speed",
    "xx",
    "xy",
    "yy",
    "σθ",
    "σv",
]


def flat(states):
    count, cov = len(states.mean), states.position_cov
    ego = np.tile([0.0, 0.0, 0.0, 7.0], (count, 1))
    return np.c_[
        states.mean,
        ego,
        cov[:, 0, 0],
        cov[:, 0, 1],
        cov[:, 1, 1],
        states.heading_std,
        states.speed_std,
    ]


def unflat(row):
    cov = jnp.stack([row[..., 8:10], row[..., 9:11]], -2)
    return jaxrisk.EgoState(row[..., 4:7], row[..., 7]), jaxrisk.ObjectState(
        row[..., :4], cov, row[..., 11], row[..., 12]
    )


def risk(model, row):
    return model.risk(*unflat(row))


value_and_gradient = jax.jit(jax.vmap(jax.value_and_grad(risk, 1), (None, 0)))


def natural_steps(states):
    """For each variable, a change that moves the risk by a fair part of its size."""
    variance = np.minimum(np.linalg.eigvalsh(states.position_cov)[:, 0], 1)
    std, one = np.sqrt(variance), np.ones_like(variance)
    return np.c_[
        std,
        std,
        std / 3,
        one,
        std,
        std,
        std / 6,
        one,
        variance,
        variance,
        variance,
        np.minimum(states.heading_std, 1),
        one,
    ]


def differences(function, rows, steps):
    moves = steps[:, None] * np.eye(rows.shape[1])
    ahead, behind = (
        function((rows[:, None] + side * moves).reshape(-1, rows.shape[1])) for side in (1, -1)
    )
    return np.reshape((ahead - behind) / 2, (*rows.shape, *ahead.shape[1:]))


def float64_model(integrator):
    car = jaxrisk.Vehicle(5.0, 2.2, circles=3)
    return car, jaxrisk.build_model(
        car, car, integrator=integrator, severity=jaxrisk.KineticEnergy(speed_range=(0, 14))
    )


def awkward_rows():
    usual = dict(zip(NAMES, [3.0, 2.5, 0.4, 5, 0, 0, 0, 7, 0.01, 0, 0.02, 0.05, 1], strict=True))
    exact = {"xx": 0, "yy": 0, "σθ": 0, "σv": 0}
    places = [
        {},
        {"x": 0, "y": 0},
        {"speed": 0, "ego speed": 0},
        {"speed": 7},
        {"x": 1e4},
        {"y": 2 * np.hypot(5 / 6, 1.1)},
    ]
    headings = [{"heading": angle} for angle in (0.4, 0, np.pi / 2, np.pi)]
    spreads = [
        {},
        exact,
        {"xx": 1, "yy": 1},
        {"xx": 0.01, "yy": 0.01, "σθ": 0},
        {"xx": 1, "xy": 1, "yy": 1},
        {"xx": 0, "yy": 0, "σθ": 1e3},
        {"xx": 1e8, "yy": 1e8},
    ]
    return np.array(
        [list((usual | a | b | c).values()) for a in places for b in headings for c in spreads]
    )

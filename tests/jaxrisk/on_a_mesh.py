"""Scores a batch that is sharded on explicit axes. It needs a process with two devices."""

import gc
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxrisk

CAR = jaxrisk.Vehicle(4.5, 1.8, 1500.0)
SIZE = [4.5, 1.8]
STD = [0.8, 0.5, 0.1, 0.5]
WAY = np.outer(np.arange(5), [1.0, 0, 0, 0]) + np.array([0, 0, 0, 10])
OTHER = WAY + np.array([1, 2.5, 0, -2])


def model():
    return jaxrisk.build_model(CAR, CAR, shape="rectangles", severity=jaxrisk.ImpactEnergy())


def ego(means, position_cov=None):
    return jaxrisk.EgoState(means[..., :3], means[..., 3], position_cov)


def objects(means):
    return jaxrisk.ObjectState.from_std(means, STD)


def road():
    return jaxrisk.Edges([[[-9, -2], [20, -2]]])


def forecast(means):
    modes = jaxrisk.KinematicForecaster()(means, 0.1, [1.0, 2.0]).modes
    return modes.mean[..., 1] + modes.cov[..., 0, 0]


# Each takes means [4, steps, 4], whose first axis is sharded.
SCORES = {
    "risk": lambda means: model().risk(ego(means), objects(OTHER)),
    "steps": lambda means: jaxrisk.score_trajectories(model(), ego(OTHER), objects(means)).peak(),
    "separation": lambda means: jaxrisk.separation(
        model(), ego(means), objects(OTHER[None])
    ).margin(),
    "first_contact": lambda means: jaxrisk.first_contact(
        model(), ego(means), objects(OTHER[None])
    ).total_probability(),
    "clearance": lambda means: jaxrisk.clearance(means[..., :3], SIZE, OTHER[:, :3], SIZE),
    "edges": lambda means: road().clearance(means[..., :3], SIZE),
    "unsure ego": lambda means: road().separation(CAR, ego(means, np.eye(2))).margin(),
    "pairs": lambda means: jaxrisk.pairwise_separation(objects(means), [SIZE] * 4).margin(),
    "forecast": forecast,
    "vmap": jax.vmap(lambda means: model().probability(ego(means), objects(OTHER))),
}


def compare(name):
    def total_and_values(means):
        values = SCORES[name](means)
        return jnp.sum(values), values

    mesh = jax.make_mesh((2,), ("batch",), (AxisType.Explicit,))
    means = (WAY + np.random.default_rng(0).normal(size=(4, 1, 4)) * [1, 0.5, 0.05, 1]).astype("f")
    sharded = jax.device_put(means, NamedSharding(mesh, PartitionSpec("batch")))
    function = jax.jit(jax.grad(total_and_values, has_aux=True))
    with jax.set_mesh(mesh):
        found = jax.device_get(function(sharded))
    for own, true in zip(found, function(means), strict=True):
        scale = abs(true).max()
        assert scale > 0, name
        np.testing.assert_allclose(own, true, atol=1e-3 * scale, equal_nan=False, err_msg=name)
    # Without a mesh in the context, and outside `jit`.
    if name in ("clearance", "risk"):
        np.testing.assert_allclose(SCORES[name](sharded), found[1], atol=1e-3 * scale)


if __name__ == "__main__":
    gc.set_threshold(100_000)
    for each in sys.argv[1:]:
        compare(each)

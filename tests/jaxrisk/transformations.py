"""JAX's transformations, as maps between functions from rows [states, 13] to values [states, ...].

As a script, it runs the cases that need two devices, which must be asked for before JAX starts.
"""

import gc
import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk
from tests.jaxrisk.rows import flat, unflat
from tests.jaxrisk.tails import states_of

# Tracing is costly too, so each method gets every pair on one shape. The risk of rectangles runs
# both rules.
METHODS = {
    "risk": "rectangles",
    "probability": "circles",
    "shares": "circles",
    "margin": "rectangles",
    "risk_and_grad": "circles",
}


def narrow_rows():
    """Too narrow for any table, and near contact."""
    means = [[1, 2.4, 0.1, 5], [5.1, 0.5, 3, 4], [3.7, 1, 1.4, 6], [-2, -2.8, -0.3, 2]]
    return jnp.asarray(flat(states_of(means, [0.12, 0.1, 0.04, 1]))[:4])


def method_of(model, name):
    def function(rows):
        results = jax.tree.leaves(getattr(model, name)(*unflat(rows)))
        return jnp.concatenate([each.reshape(len(rows), -1) for each in results], 1)

    return function


def _grad(function):
    return jax.grad(lambda rows: function(rows).sum())


def _jacfwd(function):
    """Rows do not affect each other, so this equals `_grad`."""
    return jax.jacfwd(lambda rows: function(rows).sum())


def _shard_map(function):
    mesh, rows = jax.sharding.Mesh(np.array(jax.devices()), "rows"), jax.P("rows")
    return jax.shard_map(function, mesh=mesh, in_specs=rows, out_specs=rows)


def _in_pairs(function):
    return lambda rows: jax.vmap(function)(
        rows.reshape(-1, min(len(rows), 2), rows.shape[1])
    ).reshape(len(rows), -1)


def _scan(function):
    def scanned(rows):
        chunks = rows.reshape(-1, min(len(rows), 2), rows.shape[1])
        return jax.lax.scan(lambda _, chunk: (None, function(chunk)), None, chunks)[1].reshape(
            len(rows), -1
        )

    return scanned


TRANSFORMATIONS = {
    "jit": jax.jit,
    "vmap": _in_pairs,
    "grad": _grad,
    "jacfwd": _jacfwd,
    "scan": _scan,
    "checkpoint": jax.checkpoint,
    "shard_map": _shard_map,
}
DERIVATIVES = ("grad", "jacfwd")


def pairs(method):
    """Outer, then inner. One mesh cannot be split twice, and a third derivative is not given."""
    for pair in itertools.product(TRANSFORMATIONS, repeat=2):
        third = method == "risk_and_grad" and set(pair) <= set(DERIVATIVES)
        if pair != ("shard_map", "shard_map") and not third:
            yield pair


def transformed(function, names):
    for name in reversed(names):
        function = TRANSFORMATIONS[name](function)
    return function


def cheap_model(shape):
    """Two circles each, and no tables."""
    car = jaxrisk.Vehicle(5.0, 2.2, circles=2)
    return jaxrisk.build_model(car, car, shape=shape, integrator=jaxrisk.Slices())


def trace_every_pair(shape):
    model, rows, failures = cheap_model(shape), narrow_rows(), []
    for method in METHODS:
        function = method_of(model, method)
        plain = jax.eval_shape(function, rows).shape
        for pair in pairs(method) if METHODS[method] == shape else [("jit", "shard_map")]:
            try:
                found = jax.eval_shape(transformed(function, pair), rows).shape
                assert found == (rows.shape if set(pair) & set(DERIVATIVES) else plain), found
            except Exception as error:
                failures.append(f"{method} under {pair}: {error!r:.300}")
    assert not failures, "\n".join(failures)


def compare_across_devices(shape):
    function, rows = method_of(cheap_model(shape), "probability"), narrow_rows()
    found = jax.jit(transformed(function, ("grad", "shard_map")))(rows)
    assert_same(found, jax.jit(_grad(function))(rows))


def assert_same(found, expected):
    scale = abs(expected).reshape(len(expected), -1).max(1).reshape(-1, *[1] * (expected.ndim - 1))
    assert scale.min() > 0
    np.testing.assert_allclose(found / scale, expected / scale, atol=1e-3, equal_nan=False)


if __name__ == "__main__":
    gc.set_threshold(100_000)
    jax.config.update("jax_num_cpu_devices", 2)
    {"trace": trace_every_pair, "compare": compare_across_devices}[sys.argv[1]](sys.argv[2])

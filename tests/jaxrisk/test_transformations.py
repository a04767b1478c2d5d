"""Every method under JAX's transformations.

All pairs are traced; compiling is costly, so only a few are run.
"""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

from tests.conftest import ROOT
from tests.jaxrisk.transformations import (
    assert_same,
    cheap_model,
    method_of,
    narrow_rows,
    transformed,
)

pytestmark = pytest.mark.slow


def on_two_devices(task, shape):
    command = [sys.executable, "-m", "tests.jaxrisk.transformations", task, shape]
    done = subprocess.run(
        command, cwd=ROOT, capture_output=True, text=True, timeout=900, check=False
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("shape", ["circles", "rectangles"])
def test_every_method_traces_under_every_pair(shape):
    on_two_devices("trace", shape)


def test_two_devices_give_the_plain_gradient():
    on_two_devices("compare", "rectangles")


@pytest.mark.parametrize(
    ("shape", "method", "names"),
    [
        ("rectangles", "margin", ("scan", "vmap")),
        ("rectangles", "probability", ("jacfwd", "checkpoint")),
        ("circles", "shares", ("vmap", "scan")),
    ],
)
def test_transformed_values_equal_the_plain_ones(shape, method, names):
    function, rows = method_of(cheap_model(shape), method), narrow_rows()
    plain = transformed(function, ("grad",)) if "jacfwd" in names else function
    assert_same(jax.jit(transformed(function, names))(rows), jax.jit(plain)(rows))


def _mapped(function, rows):
    return jax.lax.map(function, rows)


def _scanned(function, rows):
    return jax.lax.scan(lambda _, row: (None, function(row)), None, rows)[1]


def _hessian_inside(loop, function, rows):
    return loop(jax.hessian(function), rows)


def _hessian_round(loop, function, rows):
    """Rows do not affect each other, so only the blocks on the diagonal are kept."""
    return jnp.einsum("iaib->iab", jax.hessian(lambda rows: loop(function, rows).sum())(rows))


def _of_one_row(shape, method):
    function = method_of(cheap_model(shape), method)
    return lambda row: function(row[None]).sum()


@pytest.mark.parametrize("shape", ["circles", "rectangles"])
def test_a_hessian_in_or_round_a_loop_equals_the_plain_one(shape):
    # With rectangles, the probability is the closed form alone. Circles cover the slices.
    function = _of_one_row(shape, "risk" if shape == "circles" else "probability")
    rows = narrow_rows()
    expected = jnp.stack([*map(jax.jit(jax.hessian(function)), rows)])
    cases = {"circles": (_hessian_inside, _mapped), "rectangles": (_hessian_round, _scanned)}
    assert_same(jax.jit(functools.partial(*cases[shape], function))(rows), expected)
    for hessian in (_hessian_inside, _hessian_round):
        for loop in (_mapped, _scanned):
            assert (
                jax.eval_shape(functools.partial(hessian, loop, function), rows).shape
                == expected.shape
            )

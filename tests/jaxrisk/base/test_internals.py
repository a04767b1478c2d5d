"""One test for each thing that we take from JAX's internals."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk._base import compiling, internals
from jaxrisk._base.barriers import barrier
from planners._mpc import solve

ONE = np.float32(1)
TRANSFORMATIONS = {
    "none": lambda function: function(ONE),
    "grad": lambda function: jax.grad(function)(ONE),
    "jvp": lambda function: jax.jvp(function, (ONE,), (ONE,)),
    "jit": lambda function: jax.jit(function)(ONE),
    "vmap": lambda function: jax.vmap(function)(np.ones(2)),
    "grad of jit": lambda function: jax.grad(jax.jit(function))(ONE),
}


def where_true(question):
    """The transformations under which the question, asked of the argument, is answered with yes."""
    found = set()
    for name, transform in TRANSFORMATIONS.items():

        def function(value, name=name):
            if question(value):
                found.add(name)
            return 2 * value

        transform(function)
    return found


def test_the_top_level_is_outside_every_transformation():
    assert where_true(lambda _: internals.at_top_level()) == {"none"}


def test_a_tracer_is_found_inside_a_tree():
    traced = where_true(lambda value: internals.is_traced(1.0, {"leaf": [value]}))
    assert traced == TRANSFORMATIONS.keys() - {"none"}


def test_only_a_derivative_keeps_its_value():
    def is_known(value):
        known = internals.known_value(value)
        return known is not None and float(known) == 1

    assert where_true(is_known) == {"none", "grad", "jvp"}


def test_a_derivative_is_told_from_other_transformations():
    assert where_true(internals.is_being_differentiated) == {"grad", "jvp"}


def test_the_axes_along_which_a_value_varies_are_known():
    seen = []

    def function(split, shared):
        seen.extend(map(internals.varying_axes, (split, shared)))
        return split

    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), "rows")
    specs = jax.P("rows"), jax.P()
    jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=specs[0])(np.ones(2), np.ones(2))
    assert seen == [{"rows"}, set()]


def test_options_reach_the_compiler_for_the_outermost_call_alone(tmp_path):
    def dumped():
        return any("tripled" in path.name for path in tmp_path.iterdir())

    def tripled(value):
        return 3 * value

    function = compiling.Program(tripled, {"xla_dump_to": str(tmp_path), "xla_gone": 1})
    with internals.cache_settings(jax_enable_compilation_cache=False):
        assert jax.jit(lambda value: function(value))(ONE) == 3
        assert not dumped()
        assert function(ONE) == 3
    assert dumped()


def test_an_unknown_option_is_left_out():
    assert compiling.Program(jnp.negative, {"xla_no_such_option": 1})(ONE) == -1


@pytest.mark.parametrize("option", sorted({*compiling._WIDE_VECTORS, *solve._QUICK_TO_COMPILE}))
def test_xla_still_has_the_options_that_we_ask_for(option):
    options = {**compiling._WIDE_VECTORS, **solve._QUICK_TO_COMPILE}
    is_gone = option == "xla_cpu_use_fusion_emitters" and jax.__version_info__ >= (0, 11)
    assert internals._is_known(option, options[option]) != is_gone


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the barriers are for XLA's CPU fusion")
def test_a_barrier_ends_a_loop():
    def loops(between):
        def two_results(value):
            shared = between(value * value + 1)
            return 2 * shared, shared + 3

        program = jax.jit(two_results).lower(np.ones(4096, np.float32)).compile()
        return program.as_text().count(" fusion(")

    assert loops(barrier) == loops(lambda value: value) + 1
    holds = loops(jax.lax.optimization_barrier) == loops(barrier)
    assert holds == internals.KEEPS_OPTIMIZATION_BARRIERS


def test_an_identity_of_ours_is_lowered_in_values_tangents_and_cotangents():
    """This one is lowered as a doubling, so that each pass through it shows."""
    identity = internals.identity_lowered_as("doubling", lambda value: 2 * value)
    assert identity(ONE) == 1
    assert jax.jit(jax.vmap(identity))(np.ones(2)).tolist() == [2, 2]
    assert jax.jit(jax.jacfwd(identity))(ONE) == 2
    assert jax.jit(jax.grad(identity))(ONE) == 2


def test_the_guard_lets_reverse_mode_through_and_refuses_forward_mode():
    guard = internals.forward_mode_guard("go in reverse")

    @jax.custom_jvp
    def guarded(value):
        return value

    guarded.defjvp(lambda values, tangents: (values[0], guard(values, tangents)[0]))

    def squared(value):
        return guarded(value) ** 2

    assert jax.jit(jax.grad(squared))(3.0) == 6
    assert jax.grad(lambda values: jax.vmap(squared)(values).sum())(np.ones(2)).tolist() == [2, 2]
    for forward in (jax.jacfwd(squared), jax.jit(lambda x: jax.jvp(squared, (x,), (x,)))):
        with pytest.raises(TypeError, match="go in reverse"):
            forward(3.0)


def test_a_damaged_entry_of_the_cache_is_reported_by_name_and_other_warnings_pass(tmp_path):
    def compile_anew():
        def halved(value):
            return value / 2

        jax.jit(halved)(ONE)

    unreadable = []
    with internals.cache_settings(
        jax_compilation_cache_dir=str(tmp_path), jax_persistent_cache_min_compile_time_secs=0
    ):
        compile_anew()
        (entry,) = tmp_path.glob(f"jit_halved-*{internals.CACHE_ENTRY_ENDING}")
        entry.write_bytes(b"damaged")
        with (
            warnings.catch_warnings(record=True, action="always") as shown,
            internals.catching_cache_failures(unreadable.append),
        ):
            compile_anew()
            warnings.warn("something else", stacklevel=1)
    assert unreadable == ["jit_halved"]
    assert [str(warning.message) for warning in shown] == ["something else"]

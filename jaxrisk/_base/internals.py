"""All that leans on parts of JAX which may change with any version.

Both packages reach those parts only through this module. `tests/jaxrisk/base/test_internals.py`
has a test for each, so it shows at once what a new JAX has broken.
"""

import contextlib
import functools
import pickle
import re
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jax.extend.core import Primitive, get_opaque_trace_state
from jax.interpreters import ad, batching, mlir

# Tracers

with jax.ensure_compile_time_eval():
    _TOP_LEVEL = get_opaque_trace_state()


def at_top_level() -> bool:
    """Whether no transformation of JAX's is under way."""
    return get_opaque_trace_state() == _TOP_LEVEL


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def known_value(leaf: Any) -> Any:
    """The array behind a tracer of `grad` or `jvp`, and None for one of `jit` or `vmap`."""
    return leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf


def is_being_differentiated(*values: Any) -> bool:
    """Whether the innermost transformation of any leaf is a derivative."""
    return any(hasattr(leaf, "primal") for leaf in jax.tree.leaves(values))


def varying_axes(leaf: jax.Array) -> frozenset:
    """The axes of a `shard_map` along which the value differs between devices."""
    return jax.typeof(leaf).mat.varying


# The compiler's options

# Before this version, XLA drops them on the CPU before it fuses.
KEEPS_OPTIMIZATION_BARRIERS = jax.__version_info__ >= (0, 11, 1)


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda value: value).lower(np.float32(0)).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _known_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """XLA's options, less any that would be refused. They come and go between versions."""
    return {name: value for name, value in options.items() if _is_known(name, value)}


def with_options(jit: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    """`jit` lacks only its options. JAX takes them only for the outermost one."""
    return jit(compiler_options=_known_options(options))


# Primitives


def identity_lowered_as(
    name: str, lowering: Callable[[jax.Array], jax.Array]
) -> Callable[[jax.Array], jax.Array]:
    """An identity that XLA sees as `lowering`.

    It is linear, so tangents and cotangents pass through it too, and nothing is saved for them.
    """
    primitive = Primitive(name)
    primitive.def_impl(jnp.asarray)
    primitive.def_abstract_eval(lambda value: value)
    ad.deflinear2(primitive, lambda cotangent, _: [primitive.bind(cotangent)])
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, mlir.lower_fun(lowering, multiple_results=False))
    return primitive.bind


def forward_mode_guard(
    message: str,
) -> Callable[[Sequence[jax.Array], Sequence[jax.Array]], Sequence[jax.Array]]:
    """A function from values and their tangents to those tangents, for a `custom_jvp` rule.

    Reverse mode transposes it away. Forward mode runs it, and it then raises a `TypeError` with the
    message. It takes all leaves at once, since JAX would run it on a tangent that is known to be 0.
    """
    primitive = Primitive("reverse_mode_only")
    primitive.multiple_results = True

    def refuse(*_: object) -> NoReturn:
        raise TypeError(message)

    def batched(arguments: tuple[jax.Array, ...], axes: tuple[int | None, ...]) -> tuple[Any, Any]:
        count = len(axes) // 2
        # Many tangents of one value are `jacfwd` at work.
        if all(axis is None for axis in axes[:count]):
            refuse()
        return primitive.bind(*arguments), axes[count:]

    def transposed(cotangents: list[Any], *arguments: jax.Array) -> list[Any]:
        tangents = arguments[len(cotangents) :]
        for_values = [None] * len(cotangents)
        for_tangents = [
            cotangent if ad.is_undefined_primal(tangent) else None
            for cotangent, tangent in zip(cotangents, tangents, strict=True)
        ]
        return [*for_values, *for_tangents]

    primitive.def_abstract_eval(lambda *arguments: arguments[len(arguments) // 2 :])
    primitive.def_impl(refuse)
    mlir.register_lowering(primitive, refuse)
    batching.primitive_batchers[primitive] = batched
    ad.primitive_transposes[primitive] = transposed
    return lambda values, tangents: primitive.bind(*values, *tangents)


# The persistent cache

# JAX warns in these words, and then compiles.
_CACHE_FAILURE = re.compile(
    r"Error (?P<action>reading|writing) persistent compilation cache entry for '(?P<program>.*?)'"
)
# JAX names an entry's file after the program, with a key and this ending.
CACHE_ENTRY_ENDING = "-cache"


@contextlib.contextmanager
def cache_settings(**values: Any) -> Iterator[None]:
    """JAX's settings for a while. Its cache reads them only once, unless it is reset."""

    def apply(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        reset_cache()

    before = {name: jax.config.values[name] for name in values}
    apply(values)
    try:
        yield
    finally:
        apply(before)


@contextlib.contextmanager
def catching_cache_failures(on_unreadable: Callable[[str], None]) -> Iterator[None]:
    """Silence JAX's warnings of its cache, and report each program whose entry it cannot read.

    Any filters that the caller sets meanwhile are kept.
    """
    show_as_usual = warnings.showwarning

    def show(message: Warning | str, *details: Any, **named: Any) -> None:
        failure = _CACHE_FAILURE.match(str(message))
        if not failure:
            show_as_usual(message, *details, **named)
        elif failure["action"] == "reading":
            on_unreadable(failure["program"])

    warnings.filterwarnings("always", _CACHE_FAILURE.pattern)
    warnings.showwarning = show
    try:
        yield
    finally:
        if warnings.showwarning is show:
            warnings.showwarning = show_as_usual


def is_sound_entry(content: bytes) -> bool:
    """Whether a file of JAX's cache is whole."""
    from jax._src.compilation_cache import decompress_executable

    try:
        return bool(decompress_executable(content))
    except Exception:
        return False


# Whole programs. JAX's private modules are imported at need, so that a change in them costs only
# the cache.


def memoized_like_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """With JAX's settings as part of the key, and emptied by `jax.clear_caches`."""
    from jax._src.util import cache

    return cache()(function)


def machine_fingerprint() -> str:
    """It differs for a processor that could not run the same machine code."""
    from jax._src.lib import xla_client

    device = jax.local_devices()[0]
    topology = xla_client.get_topology_for_devices([device])
    return f"{device.client.platform_version} {device.device_kind} {topology.fingerprint()}"


def partial_function(static_part: Any) -> Any:
    """The function in the tree of a `jax.tree_util.Partial`."""
    return getattr(static_part, "fun", static_part)


_compiling_afresh = threading.Lock()


def compiled_afresh(lowered: jax.stages.Lowered, options: Mapping[str, Any]) -> jax.stages.Compiled:
    """For `to_bytes`, which would lose the machine code of a program that JAX's cache has loaded.

    An idle option keeps JAX from taking such a one from its memory.
    """
    with _compiling_afresh, cache_settings(jax_enable_compilation_cache=False):
        return lowered.compile({**_known_options(options), "xla_embed_ir_in_executable": False})


def to_bytes(program: jax.stages.Compiled) -> bytes:
    executable, _, result_tree = serialize_executable.serialize(program)
    return pickle.dumps((executable, result_tree))


def from_bytes(stored: bytes, arguments: tuple) -> jax.stages.Compiled:
    """On the default device. `arguments` are those that are not static."""
    executable, result_tree = pickle.loads(stored)
    if b"lapack" in executable:
        # jaxlib finds LAPACK's routines as it lowers a call to one. Until then, a call would crash.
        jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))
    return serialize_executable.deserialize_and_load(
        executable,
        jax.tree.structure((arguments, {})),
        result_tree,
        execution_devices=jax.local_devices()[:1],
    )

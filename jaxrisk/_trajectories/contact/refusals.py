"""Errors for the derivatives that the first contact does not have, which say where to turn instead."""

from typing import NoReturn

import jax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxrisk._base.arrays import PyTree

_ADVICE = "first_contact gives only first derivatives, in reverse mode: use jaxrisk.separation for jvp, jacfwd or hessian"


@jax.custom_jvp
def last_derivative(value: PyTree) -> PyTree:
    """A gradient that must not be differentiated again."""
    return value


@last_derivative.defjvp
def _refuse_second_order(primals: PyTree, tangents: PyTree) -> NoReturn:
    raise NotImplementedError(_ADVICE)


def _refuse_forward_mode(*_: object) -> NoReturn:
    raise TypeError(_ADVICE)


def _batched(
    arguments: tuple[jax.Array, ...], axes: tuple[int | None, ...]
) -> tuple[PyTree, PyTree]:
    count = len(axes) // 2
    # Many tangents of one value are `jacfwd` at work.
    if all(axis is None for axis in axes[:count]):
        _refuse_forward_mode()
    return _transposed_only.bind(*arguments), axes[count:]


def _transposed(cotangents: list[PyTree], *arguments: jax.Array) -> list[PyTree]:
    tangents = arguments[len(cotangents) :]
    kept = (
        each if ad.is_undefined_primal(tangent) else None
        for each, tangent in zip(cotangents, tangents, strict=True)
    )
    return [*len(cotangents) * [None], *kept]


# From values and their tangents to the tangents. Reverse mode transposes it away, so only forward mode ever runs it.
# It takes all at once, since JAX would run it on a tangent that is known to be zero.
_transposed_only = Primitive("reverse_mode_only")
_transposed_only.multiple_results = True
_transposed_only.def_abstract_eval(lambda *arguments: arguments[len(arguments) // 2 :])
_transposed_only.def_impl(_refuse_forward_mode)
mlir.register_lowering(_transposed_only, _refuse_forward_mode)
batching.primitive_batchers[_transposed_only] = _batched
ad.primitive_transposes[_transposed_only] = _transposed


@jax.custom_jvp
def reverse_only(values: PyTree) -> PyTree:
    """The inputs of a `custom_vjp`, which then refuse forward mode before JAX does."""
    return values


def _guarded(primals: PyTree, tangents: PyTree) -> PyTree:
    values, (gradients, structure) = jax.tree.leaves(primals[0]), jax.tree.flatten(tangents[0])
    moving = [
        place for place, gradient in enumerate(gradients) if not isinstance(gradient, SymbolicZero)
    ]
    guarded = _transposed_only.bind(
        *(values[place] for place in moving), *(gradients[place] for place in moving)
    )
    for place, gradient in zip(moving, guarded, strict=True):
        gradients[place] = gradient
    return primals[0], jax.tree.unflatten(structure, gradients)


reverse_only.defjvp(_guarded, symbolic_zeros=True)

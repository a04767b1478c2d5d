"""Errors for the derivatives that the first contact lacks, which say to use `separation`.

Without them, JAX would complain of a `custom_vjp` or a loop that the user never wrote.
"""

from typing import NoReturn

import jax
from jax.custom_derivatives import SymbolicZero

from jaxrisk._base.arrays import PyTree
from jaxrisk._base.internals import forward_mode_guard

_ADVICE = (
    "first_contact gives only first derivatives, in reverse mode: "
    "use jaxrisk.separation for jvp, jacfwd or hessian"
)
_guarded = forward_mode_guard(_ADVICE)


@jax.custom_jvp
def last_derivative(value: PyTree) -> PyTree:
    """A gradient that must not be differentiated again."""
    return value


@last_derivative.defjvp
def _refuse_second_order(primals: PyTree, tangents: PyTree) -> NoReturn:
    raise NotImplementedError(_ADVICE)


@jax.custom_jvp
def reverse_only(values: PyTree) -> PyTree:
    """The inputs of a `custom_vjp`, which then refuse forward mode before JAX does."""
    return values


def _guard_tangents(primals: PyTree, tangents: PyTree) -> PyTree:
    (values,) = primals
    leaves = jax.tree.leaves(values)
    changes, structure = jax.tree.flatten(tangents[0])
    moving = [place for place, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    guarded = _guarded([leaves[place] for place in moving], [changes[place] for place in moving])
    for place, change in zip(moving, guarded, strict=True):
        changes[place] = change
    return values, jax.tree.unflatten(structure, changes)


reverse_only.defjvp(_guard_tangents, symbolic_zeros=True)

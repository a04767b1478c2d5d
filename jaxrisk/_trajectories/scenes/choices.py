"""Choices among terms that are often equal, as the faces of two parallel boxes are.

XLA would compare them anew for each part of a gradient, and round them differently each time. Both
could then lose, or both win. So a gradient gets each comparison from memory. The values alone are
the same whichever wins, and stay in one loop.
"""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.arrays import Tree
from jaxrisk._base.barriers import transpose_barrier
from jaxrisk._base.compiling import usual_promotion
from jaxrisk._base.xla import unrolled_min
from jaxrisk._trajectories.separation.sweep import pick


def either(condition: jax.Array | np.ndarray, yes: Tree, no: Tree) -> Tree:
    """The plain choice, for a condition that rounding cannot change."""
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), yes, no)


@jax.custom_jvp
def either_of_equals(condition: jax.Array, yes: Tree, no: Tree) -> Tree:
    return either(condition, yes, no)


@either_of_equals.defjvp
@usual_promotion()
def _either_with_tangents(primals: Any, tangents: Any) -> tuple[Any, Any]:
    condition = transpose_barrier(primals[0]) > 0
    return either_of_equals(condition, *primals[1:]), either(condition, *tangents[1:])


@jax.custom_jvp
def _least(terms: list[jax.Array]) -> jax.Array:
    return unrolled_min(terms)


@_least.defjvp
@usual_promotion()
def _least_with_tangent(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (terms,) = primals
    least, *others = jax.lax.stop_gradient(terms)
    winner = jnp.zeros_like(least)
    for place, term in enumerate(others, 1):
        winner = jnp.where(term < least, place, winner)
        least = jnp.where(term < least, term, least)
    return _least(terms), pick(transpose_barrier(winner), tangents[0])


def least_of(terms: Iterable[jax.Array]) -> jax.Array:
    """Of arrays of one shape."""
    return _least(list(terms))

"""Weighted sums of shares, whose derivatives come from the rules themselves and not from tracing through them."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxrisk._integrators.encounter import LAW_SIZE
from jaxrisk._integrators.ladder import CLIMB, Ladder
from jaxrisk._integrators.xla import fenced, summed


def _inner(rows: jax.Array, vector: jax.Array) -> jax.Array:
    """[..., rows, n] by [..., n]. So small a batched matrix product would be slower."""
    return summed(rows * vector[..., None, :], -1)


def _pushed(known: jax.Array, tangent: jax.Array) -> jax.Array:
    """The sum of their product over the last axis, linear in the tangent."""
    return fenced(fenced(known * tangent, known).sum(-1), known[..., 0])


def _within_bounds(shares: jax.Array) -> jax.Array:
    shares = jnp.maximum(shares, 0)
    # The margin covers the rounding of a later sum.
    total = summed(shares, -1)[..., None] * (1 + 2 * jnp.finfo(shares.dtype).eps)
    return shares / jnp.maximum(total, 1)


def _shares_and_slopes(
    ladder: Ladder, stacked: jax.Array, rung: jax.Array, weights: jax.Array
) -> tuple[jax.Array, jax.Array]:
    shares, slopes = jnp.split(CLIMB[1](ladder, stacked, rung, weights), [weights.shape[-1]], -1)
    return _within_bounds(shares), slopes.reshape(*weights.shape[:-1], LAW_SIZE)


def each_pair(shape: tuple[int, ...], pairs: int, dtype: Any) -> jax.Array:
    """The weights whose sums are the shares themselves."""
    return jnp.broadcast_to(jnp.eye(pairs, dtype=dtype), (*shape, pairs, pairs))


@jax.custom_jvp
def _second_order(
    ladder: Ladder, stacked: jax.Array, rung: jax.Array, weights: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    identity = each_pair(rung.shape, weights.shape[-1], weights.dtype)
    curvature = CLIMB[2](ladder, stacked, rung, weights)
    return *_shares_and_slopes(ladder, stacked, rung, identity), curvature.reshape(
        *weights.shape[:-1], LAW_SIZE, LAW_SIZE
    )


@_second_order.defjvp
def _refuse_third_order(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError("Tables and Slices give derivatives up to the second; Polar gives any")


_first_order = jax.custom_jvp(_shares_and_slopes)


@_first_order.defjvp
def _first_order_jvp(primals: Any, tangents: Any) -> Any:
    weights, moved = primals[3], tangents[1][..., None, :LAW_SIZE]
    shares, jacobian, curvature = _second_order(*primals)
    by_pair = jacobian.mT[..., None, :, :]
    slopes_tangent = _pushed(curvature, moved[..., None, :]) + _pushed(by_pair, tangents[3][..., None, :])
    return (shares, _inner(by_pair, weights)), (_pushed(jacobian, moved), slopes_tangent)


@jax.custom_jvp
def _weighted_sums(ladder: Ladder, stacked: jax.Array, rung: jax.Array, weights: jax.Array) -> jax.Array:
    return _inner(weights, _within_bounds(CLIMB[0](ladder, stacked, rung, weights[..., :0, :])))


@_weighted_sums.defjvp
def _weighted_sums_jvp(primals: Any, tangents: Any) -> Any:
    shares, slopes = _first_order(*primals)
    tangent = _pushed(slopes, tangents[1][..., None, :LAW_SIZE]) + _pushed(shares[..., None, :], tangents[3])
    return _inner(primals[3], shares), tangent


def weighted_sums(ladder: Ladder, stacked: jax.Array, rung: jax.Array, weights: jax.Array) -> jax.Array:
    """[..., sets] from weights [..., sets, pairs]."""
    # Flat, because jaxlib 0.10.2 crashes on sums over arrays of seven axes (jax-ml/jax#40412).
    flat = (each.reshape(rung.size, *each.shape[rung.ndim :]) for each in (stacked, rung, weights))
    return _weighted_sums(ladder, *flat).reshape(weights.shape[:-1])

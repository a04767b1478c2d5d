"""Weighted sums of shares, whose derivatives come from the rules themselves and not from tracing through them."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxrisk._integrators.encounter import LAW_SIZE, Poses
from jaxrisk._integrators.ladder import CLIMB, Ladder


def _inner(rows: jax.Array, vector: jax.Array) -> jax.Array:
    """[..., rows, n] by [..., n]. A product and a sum fuse, where so small a batched matrix product would not."""
    return (rows * vector[..., None, :]).sum(-1)


def _within_bounds(shares: jax.Array) -> jax.Array:
    shares = jnp.maximum(shares, 0)
    # The margin covers the rounding of a later sum.
    total = shares.sum(-1, keepdims=True) * (1 + 2 * jnp.finfo(shares.dtype).eps)
    return shares / jnp.maximum(total, 1)


def _shares_and_slopes(ladder: Ladder, poses: Poses, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    shares, slopes = jnp.split(CLIMB[1](ladder, poses.stacked(), poses.wanted, weights), [weights.shape[-1]], -1)
    return _within_bounds(shares), slopes.reshape(*weights.shape[:-1], LAW_SIZE)


def each_pair(shape: tuple[int, ...], pairs: int, dtype: Any) -> jax.Array:
    """The weights whose sums are the shares themselves."""
    return jnp.broadcast_to(jnp.eye(pairs, dtype=dtype), (*shape, pairs, pairs))


@jax.custom_jvp
def _second_order(ladder: Ladder, poses: Poses, weights: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    identity = each_pair(poses.wanted.shape, weights.shape[-1], weights.dtype)
    curvature = CLIMB[2](ladder, poses.stacked(), poses.wanted, weights)
    return *_shares_and_slopes(ladder, poses, identity), curvature.reshape(*weights.shape[:-1], LAW_SIZE, LAW_SIZE)


@_second_order.defjvp
def _refuse_third_order(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError("Tables and Slices give derivatives up to the second; Polar gives any")


_first_order = jax.custom_jvp(_shares_and_slopes)


@_first_order.defjvp
def _first_order_jvp(primals: Any, tangents: Any) -> Any:
    weights, moved = primals[2], tangents[1].law
    shares, jacobian, curvature = _second_order(*primals)
    by_pair = jacobian.mT[..., None, :, :]
    slopes_tangent = _inner(curvature, moved[..., None, :]) + _inner(by_pair, tangents[2])
    return (shares, _inner(by_pair, weights)), (_inner(jacobian, moved), slopes_tangent)


@jax.custom_jvp
def weighted_sums(ladder: Ladder, poses: Poses, weights: jax.Array) -> jax.Array:
    """[..., sets] from weights [..., sets, pairs]."""
    return _inner(weights, _within_bounds(CLIMB[0](ladder, poses.stacked(), poses.wanted, weights[..., :0, :])))


@weighted_sums.defjvp
def _weighted_sums_jvp(primals: Any, tangents: Any) -> Any:
    shares, slopes = _first_order(*primals)
    return _inner(primals[2], shares), _inner(slopes, tangents[1].law) + _inner(tangents[2], shares)

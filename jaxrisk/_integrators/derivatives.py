"""Weighted sums of shares, whose derivatives come from the rules themselves and not from tracing through them.

For weights w and shares s, which depend on the pose's distribution p,

    d(w·s) = g·dp + s·dw        with g = w·∂s/∂p, from `Rule.integrate`
    dg = H·dp + (∂s/∂p)ᵀ·dw     with H = w·∂²s/∂p², from `Rule.curvature`
"""

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxrisk._base.arrays import PyTree
from jaxrisk._base.barriers import barrier
from jaxrisk._base.compiling import usual_promotion
from jaxrisk._base.xla import contracted_tangent, keeps_its_rule, summed, unrolled_sum
from jaxrisk._geometry.encounter import Encounter
from jaxrisk._integrators.cascade import Cascade, Query


def each_pair(shape: tuple[int, ...], pairs: int, dtype: DTypeLike) -> jax.Array:
    """The weights [..., pairs, pairs] whose sums are the shares themselves."""
    return jnp.broadcast_to(jnp.eye(pairs, dtype=dtype), (*shape, pairs, pairs))


def _within_bounds(shares: jax.Array) -> jax.Array:
    shares = jnp.maximum(shares, 0)
    # The margin covers the rounding of a later sum.
    total = barrier(unrolled_sum(shares))[None] * (1 + 2 * jnp.finfo(shares.dtype).eps)
    return shares / jnp.maximum(total, 1)


def _over_pairs(weights: jax.Array, shares: jax.Array) -> jax.Array:
    return unrolled_sum(weights[:, pair] * share[None] for pair, share in enumerate(shares))


def _shares_and_gradients(
    cascade: Cascade, stage: jax.Array, query: Query
) -> tuple[jax.Array, PyTree]:
    (shares, gradients), _ = cascade.shares_and_gradients(stage, query)
    return _within_bounds(shares), gradients


@jax.custom_jvp
def _second_order(
    cascade: Cascade, stage: jax.Array, query: Query
) -> tuple[jax.Array, PyTree, jax.Array]:
    """The shares, their Jacobian [pairs, pose, states], and each set's curvature."""
    identity = jnp.moveaxis(each_pair(stage.shape, query.weights.shape[1], query.pose.dtype), 0, -1)
    (shares, jacobian), stage = cascade.shares_and_gradients(
        stage, query._replace(weights=identity)
    )
    return _within_bounds(shares), jacobian, cascade.curvatures(stage, query)


@_second_order.defjvp
def _refuse_third_order(primals: PyTree, tangents: PyTree) -> PyTree:
    raise NotImplementedError("derivatives are given up to the second; Polar gives any")


_first_order = jax.custom_jvp(_shares_and_gradients)


@_first_order.defjvp
@usual_promotion()
def _first_order_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    (*_, query), (*_, change) = primals, tangents
    shares, jacobian, curvature = keeps_its_rule(_second_order)(*primals)
    by_pair = jacobian.swapaxes(0, 1)[None]
    gradients = summed(by_pair * query.weights[:, None], -2)
    gradients_change = contracted_tangent(curvature, change.pose[None, None]) + contracted_tangent(
        by_pair, change.weights[:, None]
    )
    return (shares, gradients), (contracted_tangent(jacobian, change.pose[None]), gradients_change)


@jax.custom_jvp
def _weighted_sums(cascade: Cascade, stage: jax.Array, query: Query) -> jax.Array:
    return _over_pairs(query.weights, _within_bounds(cascade.shares(stage, query)[0].shares))


@_weighted_sums.defjvp
@usual_promotion()
def _weighted_sums_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    (*_, query), (*_, change) = primals, tangents
    shares, gradients = keeps_its_rule(_first_order)(*primals)
    tangent = contracted_tangent(gradients, change.pose[None]) + contracted_tangent(
        shares[None], change.weights
    )
    return _over_pairs(query.weights, shares), tangent


def _flat_query(encounter: Encounter, weights: jax.Array) -> Query:
    # Flat, because jaxlib 0.10.2 crashes on sums over arrays of seven axes (jax-ml/jax#40412).
    pose, sizes = jax.tree.map(jnp.ravel, encounter)
    return Query(
        pose.as_vector(0),
        sizes,
        jnp.moveaxis(weights.reshape(pose.x.size, *weights.shape[-2:]), 0, -1),
    )


def weighted_sums(
    cascade: Cascade, stage: jax.Array, encounter: Encounter, weights: jax.Array
) -> jax.Array:
    """[..., sets] from weights [..., sets, pairs]."""
    return keeps_its_rule(_weighted_sums)(
        cascade, stage.ravel(), _flat_query(encounter, weights)
    ).T.reshape(weights.shape[:-1])


def final_stage(cascade: Cascade, stage: jax.Array, encounter: Encounter, pairs: int) -> jax.Array:
    """The stage that each state ends on, once the rules have seen its probability."""
    query = _flat_query(
        jax.lax.stop_gradient(encounter),
        jnp.zeros((*stage.shape, 0, pairs), encounter.pose.x.dtype),
    )
    return jax.lax.stop_gradient(cascade).shares(stage.ravel(), query)[1].reshape(stage.shape)

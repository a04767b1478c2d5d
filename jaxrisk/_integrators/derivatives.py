"""Weighted sums of shares, whose derivatives come from the rules, not from tracing through them.

For weights w and shares s, which depend on the pose's distribution p,

    d(w·s) = g·dp + s·dw        with g = w·∂s/∂p, from `Rule.integrate`
    dg = H·dp + (∂s/∂p)ᵀ·dw     with H = w·∂²s/∂p², from `Rule.curvature`

Three `custom_jvp` functions are stacked, and the rule of each calls the next: `_weighted_sums`,
`_first_order` and `_second_order`. So only the order that is asked for is computed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxrisk._base.arrays import PyTree
from jaxrisk._base.barriers import barrier
from jaxrisk._base.compiling import usual_promotion
from jaxrisk._base.xla import contracted_tangent, keeps_its_rule, summed, unrolled_sum
from jaxrisk._geometry.encounter import Encounter
from jaxrisk._integrators.cascade import Cascade, Query


class _FirstOrder(NamedTuple):
    shares: jax.Array  # [pairs, states] s
    gradients: jax.Array  # [sets, pose, states] g


class _SecondOrder(NamedTuple):
    shares: jax.Array  # [pairs, states] s
    jacobian: jax.Array  # [pairs, pose, states] ∂s/∂p
    curvatures: jax.Array  # [sets, pose, pose, states] H


def each_pair(shape: tuple[int, ...], pairs: int, dtype: DTypeLike) -> jax.Array:
    """The weights [..., pairs, pairs] whose sums are the shares themselves."""
    return jnp.broadcast_to(jnp.eye(pairs, dtype=dtype), (*shape, pairs, pairs))


def weighted_sums(
    cascade: Cascade, stage: jax.Array, encounter: Encounter, weights: jax.Array
) -> jax.Array:
    """[..., sets] from weights [..., sets, pairs]."""
    sums = keeps_its_rule(_weighted_sums)(cascade, stage.ravel(), _flat_query(encounter, weights))
    return sums.T.reshape(weights.shape[:-1])


def final_stage(cascade: Cascade, stage: jax.Array, encounter: Encounter, pairs: int) -> jax.Array:
    """The stage that each state ends on, once the rules have seen its probability."""
    no_weights = jnp.zeros((*stage.shape, 0, pairs), encounter.pose.x.dtype)
    query = _flat_query(jax.lax.stop_gradient(encounter), no_weights)
    outcome = jax.lax.stop_gradient(cascade).shares(stage.ravel(), query)
    return outcome.stage.reshape(stage.shape)


def _flat_query(encounter: Encounter, weights: jax.Array) -> Query:
    # Flat, because jaxlib 0.10.2 crashes on sums over arrays of seven axes (jax-ml/jax#40412).
    pose, sizes = jax.tree.map(jnp.ravel, encounter)
    by_state = weights.reshape(pose.x.size, *weights.shape[-2:])
    return Query(pose.as_vector(0), sizes, jnp.moveaxis(by_state, 0, -1))


def _within_bounds(shares: jax.Array) -> jax.Array:
    """The shares, with none below zero and a total of at most 1."""
    shares = jnp.maximum(shares, 0)
    # The margin covers the rounding of a later sum.
    total = barrier(unrolled_sum(shares))[None] * (1 + 2 * jnp.finfo(shares.dtype).eps)
    return shares / jnp.maximum(total, 1)


def _over_pairs(weights: jax.Array, shares: jax.Array) -> jax.Array:
    """[sets, states] w·s"""
    return unrolled_sum(weights[:, pair] * share[None] for pair, share in enumerate(shares))


@jax.custom_jvp
def _weighted_sums(cascade: Cascade, stage: jax.Array, query: Query) -> jax.Array:
    shares = cascade.shares(stage, query).shares
    return _over_pairs(query.weights, _within_bounds(shares))


@_weighted_sums.defjvp
@usual_promotion()
def _weighted_sums_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    cascade, stage, query = primals
    _, _, change = tangents
    shares, gradients = keeps_its_rule(_first_order)(cascade, stage, query)
    through_pose = contracted_tangent(gradients, change.pose[None])
    through_weights = contracted_tangent(shares[None], change.weights)
    return _over_pairs(query.weights, shares), through_pose + through_weights


def _shares_and_gradients(cascade: Cascade, stage: jax.Array, query: Query) -> _FirstOrder:
    outcome = cascade.shares_and_gradients(stage, query)
    assert outcome.gradients is not None
    return _FirstOrder(_within_bounds(outcome.shares), outcome.gradients)


_first_order = jax.custom_jvp(_shares_and_gradients)


@_first_order.defjvp
@usual_promotion()
def _first_order_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    cascade, stage, query = primals
    _, _, change = tangents
    shares, jacobian, curvatures = keeps_its_rule(_second_order)(cascade, stage, query)
    transposed = jacobian.swapaxes(0, 1)[None]  # [1, pose, pairs, states]
    gradients = summed(transposed * query.weights[:, None], -2)

    through_pose = contracted_tangent(curvatures, change.pose[None, None])
    through_weights = contracted_tangent(transposed, change.weights[:, None])
    tangent = _FirstOrder(
        shares=contracted_tangent(jacobian, change.pose[None]),
        gradients=through_pose + through_weights,
    )
    return _FirstOrder(shares, gradients), tangent


@jax.custom_jvp
def _second_order(cascade: Cascade, stage: jax.Array, query: Query) -> _SecondOrder:
    # With one set of weights for each pair, the gradients are the Jacobian.
    _, pairs, _ = query.weights.shape
    identity = jnp.moveaxis(each_pair(stage.shape, pairs, query.pose.dtype), 0, -1)
    outcome = cascade.shares_and_gradients(stage, query._replace(weights=identity))
    assert outcome.gradients is not None
    return _SecondOrder(
        shares=_within_bounds(outcome.shares),
        jacobian=outcome.gradients,
        curvatures=cascade.curvatures(outcome.stage, query),
    )


@_second_order.defjvp
def _refuse_third_order(primals: PyTree, tangents: PyTree) -> PyTree:
    raise NotImplementedError("derivatives are given up to the second; Polar gives any")

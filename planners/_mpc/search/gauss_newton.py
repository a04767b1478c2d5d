"""The default step rule, as an optax optimiser.

Each step goes to the minimum of the `LocalModel` at the best point so far. A step along a curved or
kinked wall can end a little inside it, where the value is far higher. So one that fails is first
corrected by the model at its end. If that fails too, the same step is tried shorter.

As optax's line searches are given `value_fn`, its `update` is given the `value` and the `model` at
the present parameters. It ignores the gradient.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from planners._mpc.search.local_model import LocalModel, minimum_of

# A step is at least this fraction as long as the one before.
_MOST_SHRINKING = 0.25
# After a trusted step, the next is this many times as long, up to the whole of it.
_GROWTH = 3.0
# The model is trusted if a step gains this share of what it promised.
_TRUSTED = 0.5
# In radians. The trusted turn doubles after a trusted step, and is quartered after another.
_FIRST_TURN = 0.1
_TURN_RANGE = (0.004, 1.0)
# Values that differ by less than this fraction are equal but for rounding.
_ROUNDING = 3e-6


class GaussNewtonState(NamedTuple):
    has_anchor: jax.Array
    anchor: jax.Array  # the best parameters so far, within the limits
    value: jax.Array  # there
    step: jax.Array  # from there to the model's minimum
    promised: jax.Array  # the gain of that whole step, by the model
    length: jax.Array  # the fraction of it that is tried next
    trusted_turn: jax.Array
    is_correcting: jax.Array  # the next parameters are those of a correction


def is_no_worse(value: jax.Array, best: jax.Array) -> jax.Array:
    """NaN is always worse. Near a minimum the model sees further than float32's values do."""
    return value - _ROUNDING * abs(value) < best


def _first_state(parameters: Any) -> GaussNewtonState:
    one = jnp.ones((), parameters.dtype)
    return GaussNewtonState(
        has_anchor=jnp.zeros((), bool),
        anchor=parameters,
        value=jnp.inf * one,
        step=jnp.zeros_like(parameters),
        promised=0 * one,
        length=one,
        trusted_turn=_FIRST_TURN * one,
        is_correcting=jnp.zeros((), bool),
    )


def _next_length(state: GaussNewtonState, gained: jax.Array) -> jax.Array:
    """Where a parabola through the last try is least."""
    expected = state.promised * state.length
    bend = jnp.maximum(2 * expected - jnp.nan_to_num(gained, nan=-jnp.inf), 1e-9)
    return jnp.clip(expected * state.length / bend, _MOST_SHRINKING * state.length, 1)


def _update(
    gradient: Any,
    state: GaussNewtonState,
    parameters: Any,
    *,
    value: jax.Array,
    model: LocalModel,
    **_: Any,
) -> tuple[jax.Array, GaussNewtonState]:
    is_accepted = is_no_worse(value, state.value)
    gained = state.value - value
    is_trusted = is_no_worse(value + _TRUSTED * state.promised * state.length, state.value)
    trusted_turn = jnp.clip(state.trusted_turn * jnp.where(is_trusted, 2, 0.25), *_TURN_RANGE)
    trusted_turn = jnp.where(state.has_anchor, trusted_turn, state.trusted_turn)

    shorter = _next_length(state, gained)

    may_correct = ~is_accepted & ~state.is_correcting & jnp.isfinite(value)
    minimum = minimum_of(model, trusted_turn, is_wanted=is_accepted | may_correct)
    within_limits = parameters + model.clipping
    is_correcting = may_correct & (value - minimum.gain < state.value)

    moved_on = GaussNewtonState(
        has_anchor=is_accepted,
        anchor=within_limits,
        value=value,
        step=minimum.change,
        promised=minimum.gain,
        length=jnp.where(is_trusted, jnp.minimum(_GROWTH * state.length, 1), shorter),
        trusted_turn=trusted_turn,
        is_correcting=is_correcting,
    )
    held_back = state._replace(
        length=jnp.where(is_correcting, state.length, shorter),
        trusted_turn=trusted_turn,
        is_correcting=is_correcting,
    )
    state = jax.tree.map(lambda yes, no: jnp.where(is_accepted, yes, no), moved_on, held_back)
    target = jnp.where(
        is_correcting, within_limits + minimum.change, state.anchor + state.length * state.step
    )
    return target - parameters, state


GAUSS_NEWTON = optax.GradientTransformationExtraArgs(_first_state, _update)


def promised_gain(model: LocalModel) -> jax.Array:
    """What a cautious first step would expect to gain."""
    return minimum_of(model, jnp.asarray(_TURN_RANGE[0]), is_wanted=jnp.ones((), bool)).gain

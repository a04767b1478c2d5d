"""A smooth estimate of a plan's contacts, in a form that the search can linearise.

Each entry is one way into contact: a row of the forecasts at one step. It has a margin β in stds,
and two stakes: the share of the limit that a sure contact there would use, and what it would cost.
For each of the two,

    total = Σ over rows of ‖stake · T(β) over the steps‖ₚ

where T is about the normal tail. A contact lasts several steps and happens once, so a norm of a
high order p takes about the worst step. Margins and the logarithms of stakes are nearly linear in
the ego's states, and totals span many decades, so all is held in logarithms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

# Outside a contact, log T = log ½ − slope·β − bend·β². That is within 4% of the tail up to 3 stds.
_SLOPE = 0.75
_BEND = 0.41
# Inside, T rises to about 1, and then on by this power of the depth, so that a gradient leads out.
_DEPTH_POWER = 0.1
# In stds. Further out, T is zero for any stake.
_FARTHEST = 30.0
# Rows come in blocks, the most pressing first. Those of a block that is skipped have this margin.
ROWS_IN_A_BLOCK = 8
SKIPPED = 1e3


class Exposure(NamedTuple):
    """[steps, rows], which is the order in which `separation` computes its margins."""

    margin: jax.Array
    log_usage: jax.Array
    log_cost: jax.Array


class Norms(NamedTuple):
    """The order p for each total."""

    usage: float
    cost: float


class LogTotals(NamedTuple):
    usage: jax.Array
    cost: jax.Array


def log_tail(margin: jax.Array) -> jax.Array:
    """log T. Its two sides meet with the same slope."""
    is_outside = margin >= 0
    gap = jnp.where(is_outside, jnp.minimum(margin, _FARTHEST), 0)
    depth = jnp.where(is_outside, 0, -margin)
    towards_one = (_SLOPE - _DEPTH_POWER) * depth / (1 + depth)
    inside = towards_one + _DEPTH_POWER * jnp.log(1 + depth)
    return jnp.log(0.5) - gap * (_SLOPE + _BEND * gap) + inside


def margin_for(log_probability: jax.Array) -> jax.Array:
    """The inverse of `log_tail`, for probabilities up to a half."""
    below_half = jnp.log(0.5) - log_probability
    return (jnp.sqrt(_SLOPE**2 + 4 * _BEND * below_half) - _SLOPE) / (2 * _BEND)


def _log_sum(logs: jax.Array, axis: int) -> jax.Array:
    largest = jax.lax.stop_gradient(logs.max(axis, keepdims=True))
    return largest.squeeze(axis) + jnp.log(jnp.exp(logs - largest).sum(axis))


def log_total(log_entries: jax.Array, order: float) -> jax.Array:
    """From the logarithms of stake · T [steps, rows]."""
    by_row = _log_sum(order * log_entries, -2) / order
    return _log_sum(by_row, -1)


def log_totals(exposure: Exposure, norms: Norms) -> LogTotals:
    tail = log_tail(exposure.margin)
    return LogTotals(
        usage=log_total(exposure.log_usage + tail, norms.usage),
        cost=log_total(exposure.log_cost + tail, norms.cost),
    )

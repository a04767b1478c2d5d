"""A model of the value near a plan, and the change x at which it is least.

    model(x) = gradient·x + ½ x·hessian·x + Σ max(hinges + slopes·x, 0)² + charges(exposure(x))

Only what is nearly linear is linearised. The hinges and the normal tails stay as they are, so the
model sees an edge or a contact coming from afar. It is far cheaper than a plan to evaluate, and
Newton's method finds its minimum.

A gap has a kink where the ego is parallel to someone: turning either way swings a corner towards
them. No slope can show that. So the model takes a turn by δ to cost lever · δ² / (2 · trusted_turn)
metres of every gap, which holds turns to about `trusted_turn` where a gap presses.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve

from jaxrisk._base.barriers import barrier
from planners._mpc.objective.exposure import (
    ROWS_IN_A_BLOCK,
    SKIPPED,
    Exposure,
    Norms,
    log_tail,
    log_total,
    log_totals,
)
from planners._mpc.objective.hinges import hinge_cost
from planners._mpc.objective.pricing import Charges
from planners._mpc.problem.dynamics import HEADING, X, Y
from planners._mpc.search.scaling import product

# Among the eight numbers of a step's two ends, the place of the first of its end.
_END = 4
_MOST_NEWTON_STEPS = 10
# Newton's method stops at a step that adds less than this share to the gain.
_SMALL_SHARE = 0.02
# A step is tried at these lengths, and then at these multiples of the best.
_COARSE_LENGTHS = 3.0 ** (1 - np.arange(8))
_FINE_LENGTHS = 3.0 ** (np.arange(-3, 5) / 4)
# A hinge this near to zero counts from the start, as a control that is at its limit must.
_NEARLY_COUNTS = 0.05
# Of several hundred hinges, seldom more than these count. Their product is then far smaller.
_FEW_HINGES = 64
# Added to the Hessian's diagonal, so that rounding in a stiff direction cannot make a soft one
# negative.
_RIDGE = 2e-3
_RELATIVE_RIDGE = 2e-6
# The exposure's Hessian is a difference of large terms, so it needs more.
_EXPOSURE_RIDGE = 2e-5


class LocalModel(NamedTuple):
    gradient: jax.Array  # [changes] of all but the hinges and the exposure
    hessian: jax.Array
    hinges: jax.Array
    hinge_slopes: jax.Array  # [hinges, changes]
    exposure: Exposure  # [steps, rows]
    exposure_slopes: Exposure  # [steps, 8, rows] in the ego's states at each step's two ends
    by_ends: jax.Array  # [steps, 8, changes] how those states move
    norms: Norms
    charges: Charges
    lever: jax.Array  # from the ego's centre to its front, in metres
    clipping: jax.Array  # [changes] what the limits took off the controls that were asked for


class Minimum(NamedTuple):
    change: jax.Array
    gain: jax.Array  # NaN if the model has no finite step, as with a user's gradient of NaN


class _Transposed(NamedTuple):
    """[changes, ...] Made once, since XLA's product is slow if it must transpose its left side."""

    hinge_slopes: jax.Array
    by_ends: jax.Array


class _Point(NamedTuple):
    """All that is linear in the change; or how that moves along a step."""

    change: jax.Array
    bent: jax.Array  # hessian · change
    hinges: jax.Array
    exposure: Exposure
    turns: jax.Array  # [steps] of the heading

    def plus(self, length: jax.Array, rates: "_Point") -> "_Point":
        return jax.tree.map(lambda value, rate: value + length * rate, self, rates)


class _Newton(NamedTuple):
    steps_taken: jax.Array
    point: _Point
    value: jax.Array
    counts: jax.Array  # [hinges] which ones the next step takes for squares
    goes_on: jax.Array


def _rates(model: LocalModel, step: jax.Array) -> _Point:
    ends = product(model.by_ends, step)

    def rate(slopes: jax.Array) -> jax.Array:
        return sum(jnp.unstack(slopes * ends[..., None], axis=1), jnp.zeros(()))

    return _Point(
        change=step,
        bent=product(model.hessian, step),
        hinges=product(model.hinge_slopes, step),
        exposure=jax.tree.map(rate, model.exposure_slopes),
        turns=ends[:, _END + HEADING],
    )


def _swing(model: LocalModel, trusted_turn: jax.Array) -> jax.Array:
    """[steps, rows] The margins' second derivative in the turn, negated."""
    slopes = model.exposure_slopes.margin
    by_shift = slopes[:, :_END] + slopes[:, _END:]
    stds_for_a_metre = jnp.hypot(by_shift[:, X], by_shift[:, Y])
    return stds_for_a_metre * model.lever / trusted_turn


def _exposure_at(point: _Point, swing: jax.Array) -> Exposure:
    return point.exposure._replace(
        margin=point.exposure.margin - swing * point.turns[:, None] ** 2 / 2
    )


def _value(model: LocalModel, swing: jax.Array, point: _Point) -> jax.Array:
    smooth = ((model.gradient + point.bent / 2) * point.change).sum()
    totals = log_totals(_exposure_at(point, swing), model.norms)
    return smooth + hinge_cost(point.hinges) + model.charges.total(totals)


def _exposure_derivatives(
    model: LocalModel, transposed: _Transposed, swing: jax.Array, point: _Point
) -> tuple[jax.Array, jax.Array]:
    """The gradient and the Hessian of the charges, without what would bend them down.

    A charge is F(L), where L is the logarithm of a total. Let an entry's logarithm have the slopes
    g, and the share w = ∂L/∂entry. With W and G as the sums of w and of w·g over a row's steps,

        ∇L = Σ G        ∇²L = p · Σ w·g·gᵀ − (p − 1) · Σ G·Gᵀ / W − ∇L·∇Lᵀ
    """
    exposure = _exposure_at(point, swing)
    tail, tail_slope = jax.jvp(log_tail, (exposure.margin,), (jnp.ones_like(swing),))
    is_turn = np.arange(2 * _END) == _END + HEADING
    by_turn = is_turn[:, None] * (swing * point.turns[:, None])[:, None]
    tail_slopes = barrier(tail_slope)[:, None] * (model.exposure_slopes.margin - by_turn)

    def side_by_side(usage: jax.Array, cost: jax.Array) -> jax.Array:
        """The rows of both totals on one axis. Each number is repeated for its total's rows."""
        return jnp.concatenate(jnp.broadcast_arrays(usage, cost, swing[0])[:2], -1)

    share_of = jax.value_and_grad(log_total)
    log_usage, usage_shares = share_of(exposure.log_usage + tail, model.norms.usage)
    log_cost, cost_shares = share_of(exposure.log_cost + tail, model.norms.cost)
    usage_first, usage_second = jax.value_and_grad(jax.grad(model.charges.for_usage))(log_usage)
    cost_first = model.charges.for_cost(log_cost)  # an exponential is its own derivative

    shares = barrier(side_by_side(usage_shares, cost_shares))  # w [steps, rows]
    first = side_by_side(usage_first, cost_first)  # F′ [rows]
    order = side_by_side(*jnp.array(model.norms))  # p [rows]
    stake_slopes = model.exposure_slopes
    slopes = barrier(  # g [steps, 8, rows]
        side_by_side(stake_slopes.log_usage + tail_slopes, stake_slopes.log_cost + tail_slopes)
    )
    weighted = shares[:, None] * slopes

    # Within each step, in the eight numbers of its ends.
    by_step = jnp.einsum("tar,tbr->tab", first * order * weighted, slopes, precision="highest")
    pressure = usage_first * usage_shares + cost_first * cost_shares
    by_step += (pressure * -tail_slope * swing).sum(1)[:, None, None] * np.diag(is_turn)
    changes = len(model.gradient)
    hessian = product(transposed.by_ends, product(by_step, model.by_ends).reshape(-1, changes))
    hessian += _EXPOSURE_RIDGE * jnp.diag(jnp.diagonal(hessian))

    # Across the steps of a row, and across the rows.
    by_row = product(transposed.by_ends, weighted.reshape(-1, len(first)))  # G [changes, rows]
    by_usage, by_cost = (half.sum(1) for half in jnp.split(by_row, 2, axis=1))  # ∇L
    row_weights = first * (order - 1) / (shares.sum(0) + 1e-20)
    hessian -= jnp.einsum("ar,br->ab", row_weights * by_row, by_row, precision="highest")
    hessian += (usage_second - usage_first) * jnp.outer(by_usage, by_usage)
    return usage_first * by_usage + cost_first * by_cost, hessian


def _hinges_hessian(model: LocalModel, counting_slopes: jax.Array, counts: jax.Array) -> jax.Array:
    """`counting_slopes` [changes, hinges] are zero for the hinges that do not count."""
    counted = jnp.cumsum(counts)

    def of_a_few() -> jax.Array:
        ranks = np.arange(_FEW_HINGES)
        places = (counted[:, None] <= ranks).sum(0)
        slopes = model.hinge_slopes.at[places].get(mode="fill", fill_value=0)
        return 2 * product(barrier(slopes.T), slopes)

    def of_all() -> jax.Array:
        return 2 * product(counting_slopes, model.hinge_slopes)

    return jax.lax.cond(counted[-1] <= _FEW_HINGES, of_a_few, of_all)


def _newton_step(
    model: LocalModel, transposed: _Transposed, swing: jax.Array, newton: _Newton
) -> jax.Array:
    point = newton.point
    gradient, hessian = _exposure_derivatives(model, transposed, swing, point)
    slopes = jnp.where(newton.counts, transposed.hinge_slopes, 0)
    gradient += model.gradient + point.bent + 2 * product(slopes, point.hinges)
    hessian += model.hessian + _hinges_hessian(model, slopes, newton.counts)
    hessian += jnp.diag(_RIDGE + _RELATIVE_RIDGE * jnp.diagonal(hessian))
    return -cho_solve(cho_factor(hessian, lower=True), gradient)


def _best_length(
    model: LocalModel, swing: jax.Array, point: _Point, rates: _Point
) -> tuple[jax.Array, jax.Array]:
    """And the model's value there."""

    def best_of(lengths: jax.Array) -> tuple[jax.Array, jax.Array]:
        values = jax.vmap(lambda length: _value(model, swing, point.plus(length, rates)))(lengths)
        values = jnp.where(jnp.isnan(values), jnp.inf, values)
        return lengths[values.argmin()], values.min()

    def refined(scale: jax.Array, multiples: jax.Array) -> tuple[jax.Array, jax.Array]:
        return best_of(scale * multiples)

    grids = jnp.asarray(np.stack([_COARSE_LENGTHS, _FINE_LENGTHS]))
    length, values = jax.lax.scan(refined, jnp.ones((), grids.dtype), grids)
    return length, values[-1]


def _by_newton(model: LocalModel, trusted_turn: jax.Array, is_wanted: jax.Array) -> Minimum:
    swing = _swing(model, trusted_turn)
    zero = jnp.zeros_like(model.gradient)
    by_ends = model.by_ends.reshape(-1, len(zero))
    transposed = _Transposed(barrier(model.hinge_slopes.T), barrier(by_ends.T))
    origin = _Point(zero, zero, model.hinges, model.exposure, jnp.zeros(len(swing), zero.dtype))
    first_value = _value(model, swing, origin)

    def one_step(newton: _Newton) -> _Newton:
        rates = _rates(model, _newton_step(model, transposed, swing, newton))
        length, value = _best_length(model, swing, newton.point, rates)
        gained = newton.value - value
        is_better = gained > 0
        point = jax.tree.map(
            lambda new, old: jnp.where(is_better, new, old),
            newton.point.plus(length, rates),
            newton.point,
        )
        value = jnp.where(is_better, value, newton.value)
        has_failed = (newton.steps_taken == 0) & ~jnp.isfinite(rates.change).all()
        value = jnp.where(has_failed, jnp.nan, value)

        # The hinges that cut this step short count in the next, or a stiff one could block again.
        further = newton.point.hinges + jnp.minimum(2 * length, 1) * rates.hinges
        counts = (point.hinges > 0) | (further > 0)
        is_blocked = (length < 1) & (counts > newton.counts).any()
        is_freed = (counts < newton.counts).any() & (newton.steps_taken == 0)
        is_gaining = gained > _SMALL_SHARE * (first_value - value)
        goes_on = (is_blocked | is_freed | is_gaining) & (
            newton.steps_taken + 1 < _MOST_NEWTON_STEPS
        )
        return _Newton(newton.steps_taken + 1, point, value, counts, goes_on)

    start = _Newton(jnp.int32(0), origin, first_value, model.hinges > -_NEARLY_COUNTS, is_wanted)
    end = jax.lax.while_loop(lambda newton: newton.goes_on, one_step, start)
    return Minimum(end.point.change, first_value - end.value)


def minimum_of(model: LocalModel, trusted_turn: jax.Array, is_wanted: jax.Array) -> Minimum:
    """If it is not wanted, no work is done, and it is the plan itself."""
    later_rows = model.exposure.margin[:, ROWS_IN_A_BLOCK:]
    if not later_rows.size:
        return _by_newton(model, trusted_turn, is_wanted)

    # The exposure takes most of the time, and often only its first block of rows counts.
    exposures = model.exposure, model.exposure_slopes
    exposure, slopes = jax.tree.map(lambda leaf: leaf[..., :ROWS_IN_A_BLOCK], exposures)
    first_block = model._replace(exposure=exposure, exposure_slopes=slopes)
    is_enough = (later_rows == SKIPPED).all()
    return jax.lax.cond(
        is_enough,
        lambda: _by_newton(first_block, trusted_turn, is_wanted & is_enough),
        lambda: _by_newton(model, trusted_turn, is_wanted & ~is_enough),
    )

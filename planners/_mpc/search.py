"""One replan.

It screens the manoeuvres, improves the best few, checks them, corrects their prices, and chooses.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from planners._mpc import descent, gauss_newton
from planners._mpc.costs import FIRST_PRICE
from planners._mpc.dynamics import MOTION, SPEED
from planners._mpc.manoeuvres import manoeuvres
from planners._mpc.objective import Rated, rate
from planners._mpc.problem import Problem, Spending

_ROUNDS = 5
# The place among the starts of the manoeuvre that is safest as it stands.
_SAFEST = 1
# Where the limit binds, a plan aims at the second fraction of it, and is left alone between the
# other two.
_LEAST_USAGE = 0.4
_AIMED_USAGE = 0.65
_MOST_USAGE = 0.98
_PRICES = (FIRST_PRICE / 64, FIRST_PRICE * 4096)
_MOST_CHANGE = 32.0
# A price is raised again only if the last rise cut the usage to this fraction, or the usage is
# under the second.
_PROGRESS = 0.6
_NEARLY = 3.0
# A start is judged by this much of its penalties, since the search will mend a near miss; and one
# by so many times.
_LENIENCE = 0.01
_STRICTNESS = 100.0
# Starts are of one kind if they stay nearer than this along the path and across it, in metres.
_SAME_PROGRESS = 6.0
_SAME_OFFSET = 1.0
# The last plan is given up only for a gain of this cost, plus this fraction of its cost.
_HYSTERESIS = 2.0
_HYSTERESIS_FRACTION = 0.04
# A limit binds if its penalty is this fraction of the cost, with 100 added.
_BINDING = 1e-3
# Added to a plan's cost to rank it: if it is trapped, if it is over its limit, and then for each
# metre off the road.
_IF_TRAPPED = 1e5
_IF_IN_NEED = 2e5
_IF_OFF_ROAD = 1e7
# Beside a harm, a cost beyond about this counts by its logarithm, so that no weight of the caller's
# buys a crash.
_LARGE_COST = 1500.0
# The fraction by which two harms can differ by chance, and that of the penalty which is added to
# them.
_HARM_NOISE = 0.04
_TIE_BREAK = 0.02


class Method(NamedTuple):
    """What is compiled in."""

    optimizer: optax.GradientTransformation | None
    iterations: int
    starts: int


class Checked(NamedTuple):
    plan: Rated
    price: jax.Array
    spending: Spending

    @property
    def is_within(self) -> jax.Array:
        return (self.spending.usage <= 1) & (self.plan.overhang <= 0)


def _taken(index: Any, tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _starts(problem: Problem, controls: jax.Array, price: jax.Array, count: int) -> jax.Array:
    """[count] The most promising plans that differ in kind.

    A gradient cannot choose which side to pass on.
    """

    rated, road = jax.vmap(lambda each: rate(problem, each, price, False))(controls)
    cost = rated.cost
    penalties = rated.penalty
    progress = road.progress
    offset = road.offset
    is_alike = (abs(progress - progress[:, None]) < _SAME_PROGRESS) & (
        abs(offset - offset[:, None]) < _SAME_OFFSET
    )
    # First the last plan. Then the safest as it stands, since a near miss may be past mending.
    lenient = cost + jnp.where(price > 0, _LENIENCE, 0.3) * penalties
    rankings = [
        jnp.where(problem._warm_price > 0, jnp.arange(len(cost)), lenient),
        cost + _STRICTNESS * penalties,
    ]
    chosen = []
    is_taken = jnp.zeros(len(cost), bool)
    for ranking in (rankings + count * [lenient])[:count]:
        chosen.append(jnp.where(is_taken | jnp.isnan(cost + penalties), jnp.inf, ranking).argmin())
        is_taken |= is_alike[chosen[-1]].all(-1)
    return jnp.stack(chosen)


def check(
    problem: Problem, plans: Rated, prices: jax.Array, wanted: jax.Array, is_reversible: bool
) -> Checked:
    """For several plans. Their cost gains that of the risk."""
    spending = problem._constraint.spending(
        problem, plans.states[..., MOTION], wanted, is_reversible
    )
    return Checked(
        plans._replace(cost=plans.cost + problem.weights.risk * spending.risk.sum(-1)),
        prices,
        spending,
    )


def _unrated(problem: Problem, controls: jax.Array) -> Rated:
    zero = jnp.zeros((), controls.dtype)
    return Rated(
        jnp.zeros((len(controls) + 1, len(problem.state)), zero.dtype),
        controls,
        zero + jnp.inf,
        *3 * [zero],
    )


class _Round(NamedTuple):
    number: Any
    controls: jax.Array  # [starts + 1, ...] The last is full braking, which is due only in need.
    prices: jax.Array  # zero in a last round for the least harm
    is_due: jax.Array
    usage: jax.Array  # before the last change of price
    best: Checked
    rank: jax.Array  # of the best


def _is_emergency(problem: Problem, plans: Rated) -> jax.Array:
    return jnp.diff(plans.states[..., SPEED]).min(-1) < -problem._emergency_braking * problem._dt


def _corrected(problem: Problem, found: Checked, last_usage: jax.Array, to_beat: jax.Array) -> Any:
    """The prices to search on with, and whether more is to be had from each plan."""
    plan = found.plan
    usage = found.spending.usage
    is_off = (plan.overhang > 0) | (plan.trapped > 0)
    # The usage falls about as the price rises. Prices are powers of 2, so a small change of the
    # problem keeps them.
    factor = jnp.clip(jnp.maximum(usage / _AIMED_USAGE, 8 * is_off), 1 / 8, _MOST_CHANGE)
    prices = jnp.clip(found.price * 2 ** jnp.round(jnp.log2(factor)), *_PRICES)
    binds = plan.penalty > _BINDING * (100 + abs(plan.cost))
    is_timid = (usage < _LEAST_USAGE) & binds & ~is_off & (plan.cost <= to_beat)
    is_mending = (usage < jnp.maximum(_PROGRESS * last_usage, _NEARLY)) & ~_is_emergency(
        problem, plan
    )
    is_over = (
        ((usage > _MOST_USAGE) | is_off) & (plan.cost + plan.penalty / 2 < to_beat) & is_mending
    )
    return prices, (is_timid | is_over) & (prices != found.price)


def _improved(
    method: Method, problem: Problem, starts: jax.Array, prices: jax.Array, is_due: jax.Array
) -> Rated:
    """In turn, so that each knows the cost to beat.

    The last one is only rated, and any that is not due is skipped.
    """
    rule = (
        gauss_newton.improve
        if method.optimizer is None
        else functools.partial(descent.improve, method.optimizer)
    )

    def one(to_beat: jax.Array, start: tuple) -> tuple[jax.Array, Rated]:
        iterations, controls, price, persists = start
        found = rule(
            problem,
            iterations,
            _unrated(problem, controls),
            price,
            jnp.where(persists, jnp.inf, to_beat),
        )
        return jnp.fmin(to_beat, found.cost + found.penalty), found

    iterations = jnp.where(is_due, jnp.array([*method.starts * [method.iterations], 0]), -1)
    # The others may be cheap only because they are over the limit.
    persists = (jnp.arange(len(starts)) == _SAFEST) & (prices > 0)
    return jax.lax.scan(
        one, jnp.full((), jnp.inf, starts.dtype), (iterations, starts, prices, persists)
    )[1]


def _ranks(
    problem: Problem, found: Checked, is_in_need: jax.Array, is_last_plan: jax.Array
) -> jax.Array:
    """The lowest is chosen.

    Plans within the limit go by their cost, and after them come the rest by their harm too.
    """
    plan = found.plan
    is_braking = jnp.arange(len(found.price)) == len(found.price) - 1
    cost = plan.cost - is_last_plan * (_HYSTERESIS + _HYSTERESIS_FRACTION * abs(plan.cost))
    # Among equal harms the penalty decides, which leads out of a contact. Plain braking wins a near
    # tie.
    harm = (
        found.spending.harm * (1 - _HARM_NOISE * (is_last_plan + 3 * is_braking))
        + _TIE_BREAK * plan.penalty
    )
    in_need = (
        _LARGE_COST * jnp.arcsinh(cost / _LARGE_COST)
        + harm
        + _IF_OFF_ROAD * jax.nn.relu(plan.overhang)
    )
    ranks = jnp.where(is_in_need | found.is_within, _IF_IN_NEED + in_need, jnp.inf)
    ranks = jnp.where(
        found.is_within & ~_is_emergency(problem, plan),
        cost + _IF_TRAPPED * (plan.trapped > 0),
        ranks,
    )
    return jnp.where(jnp.isfinite(cost + harm), ranks, jnp.inf)


def _one_round(method: Method, problem: Problem, library: jax.Array, now: _Round) -> _Round:
    is_first = now.number == 0
    is_in_need = now.prices[0] == 0
    place = jnp.arange(len(now.prices))

    def start_anew() -> jax.Array:
        chosen = _starts(problem, library, jnp.where(is_in_need, 0, FIRST_PRICE), method.starts)
        return library[jnp.append(chosen, -1)]

    starts = jax.lax.cond(is_first | is_in_need, start_anew, lambda: now.controls)
    plans = _improved(method, problem, starts, now.prices, now.is_due)
    # The check is dear, so at first it is spared for a plan that cannot win while another is within
    # the limit.
    is_checked = jnp.isfinite(plans.cost) & ~(
        is_first & (place > 0) & (plans.cost > plans.cost[0] + plans.penalty[0])
    )
    found = check(problem, plans, now.prices, is_checked, False)
    ranks = jnp.where(
        is_checked,
        _ranks(problem, found, is_in_need, (problem._warm_price > 0) & (place == 0)),
        jnp.inf,
    )
    ranks = jnp.append(now.rank, ranks)
    usage = jnp.where(is_checked, found.spending.usage, now.usage)
    best = _taken(
        ranks.argmin(),
        jax.tree.map(lambda new, old: jnp.concatenate([old[None], new]), found, now.best),
    )

    to_beat = jnp.where(ranks.min() < _IF_TRAPPED / 2, best.plan.cost, jnp.inf)
    prices, is_due = _corrected(problem, found, now.usage, to_beat)
    is_due &= is_checked & ~is_in_need & (now.number + 1 < _ROUNDS)
    # A plan that its cost has pulled into a contact begins again at a far higher price; the safest
    # one sooner.
    begins_again = is_due & (usage > jnp.where(place == _SAFEST, _NEARLY, _MOST_CHANGE))
    controls = jnp.where(begins_again[:, None, None], starts, plans.controls)
    prices = jnp.where(begins_again, jnp.minimum(_MOST_CHANGE * now.prices, _PRICES[1]), prices)
    prices = jnp.where(is_due, prices, now.prices)
    is_due |= is_first & ~is_checked & (place < method.starts) & (to_beat == jnp.inf)
    falls_back = ~is_due.any() & ~is_in_need & (ranks.min() > _IF_IN_NEED - _IF_TRAPPED / 2)
    return _Round(
        now.number + 1,
        controls,
        prices * ~falls_back,
        is_due | falls_back,
        usage,
        best,
        ranks.min(),
    )


def search(method: Method, problem: Problem) -> Checked:
    """All is NaN if no plan has a finite cost and risk."""
    library = jnp.concatenate([problem._warm_start[None], manoeuvres(problem)])
    count = method.starts + 1
    price = jnp.where(problem._warm_price > 0, problem._warm_price, FIRST_PRICE).astype(
        library.dtype
    )
    prices = jnp.full(count, jnp.clip(price, FIRST_PRICE, 4 * FIRST_PRICE)).at[0].set(price)
    controls = jnp.repeat(library[:1], count, 0)
    place = jnp.arange(count)
    # While the last plan or a promising one will do, the safest start is not needed.
    is_due = (place < method.starts) & ((place != _SAFEST) | (problem._warm_price == 0))
    by_step = problem.target_speed
    by_row = problem.forecasts.weight
    none = Checked(
        _unrated(problem, library[0]), price, Spending(by_step, by_step, price, by_row, price)
    )
    none = jax.tree.map(lambda leaf: jnp.full(jnp.shape(leaf), jnp.nan, library.dtype), none)
    first = _Round(0, controls, prices, is_due, jnp.inf * prices, none, jnp.inf * price)
    one_round = functools.partial(_one_round, method, problem, library)
    return jax.lax.while_loop(lambda now: now.is_due.any(), one_round, first).best

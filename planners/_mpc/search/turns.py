"""Whose turn it is to be improved, and what becomes of a candidate after its turn.

Each start is tried in order, and again at other prices while it may yet win. Then, if there was no
plan before this one, the leader is polished until it uses just what it should.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from planners._mpc.problem.problem import Problem
from planners._mpc.search.candidates import Candidates, Progress, Standing, taken, with_entry
from planners._mpc.search.check import Checked
from planners._mpc.search.choose import favoured_cost
from planners._mpc.search.improve import Task
from planners._mpc.search.reprice import Repriced, Tries, is_at_aim, miss_of


@dataclasses.dataclass(frozen=True)
class Settings:
    """How much work each plan gets.

    Attributes:
        most_tries: The prices that are tried for one plan,
        most_polishing_tries: and the number for one that is polished.
        blending_from: The estimate has ripples, in which a plan can stick. From this try on, two
            plans on either side of the aimed usage are therefore blended.
        dearest_polish: A plan within the limit is not brought down to the aimed usage if that adds
            more than this share to its cost,
        cheap_polish: plus this.
        doubt: A first plan's rival is given up only if its value is this share above the leader's,
            since the estimate may be further off for the one than for the other.
        likely_contact: From this probability of striking someone on, the emergency stop is checked.
    """

    most_tries: int = 4
    most_polishing_tries: int = 10
    blending_from: int = 4
    dearest_polish: float = 0.1
    cheap_polish: float = 1.0
    doubt: float = 0.4
    likely_contact: float = 0.3


SETTINGS = Settings()


class Turn(NamedTuple):
    exists: jax.Array
    place: jax.Array
    task: Task
    tries: Tries


class _Lead(NamedTuple):
    """The best of the plans that will do."""

    exists: jax.Array
    place: jax.Array
    score: jax.Array  # infinite if there is none


def _will_do(checked: Checked, is_fallback: jax.Array) -> jax.Array:
    """Whether a plan is all that its pass looks for."""
    within = checked.is_allowed & ~checked.is_trapped
    return jnp.where(is_fallback, checked.keeps_road, within)


def _lead(candidates: Candidates) -> _Lead:
    checked = candidates.checked
    is_fallback = candidates.pricing.is_fallback
    will_do = _will_do(checked, is_fallback)
    # In the fallback the costs alone say nothing.
    scores = jnp.where(is_fallback, checked.plan.value, checked.cost)
    scores = jnp.where(will_do, favoured_cost(scores, candidates.favour), jnp.inf)
    return _Lead(will_do.any(), scores.argmin(), scores.min())


def _is_due(candidates: Candidates, lead: _Lead) -> jax.Array:
    """[candidates] For a try, apart from polishing."""
    progress = candidates.progress
    is_fallback = candidates.pricing.is_fallback
    is_leader = jnp.arange(len(progress)) == lead.place
    has_hope = favoured_cost(candidates.hoped_cost, candidates.favour) < lead.score
    would_strike = candidates.checked.plan.has_struck[lead.place] > SETTINGS.likely_contact
    return (
        (progress == Progress.UNTRIED)
        | ((progress == Progress.OPEN) & (is_leader | has_hope | is_fallback))
        | ((progress == Progress.RESERVE) & ~lead.exists)
        | ((progress == Progress.LAST_RESORT) & is_fallback & (would_strike | ~lead.exists))
    )


def _is_to_polish(problem: Problem, candidates: Candidates, lead: _Lead) -> jax.Array:
    """[candidates] The leader; and while it is not polished, any that would win if it were."""
    is_leader = jnp.arange(len(candidates.progress)) == lead.place
    would_win = favoured_cost(candidates.hoped_cost, 1) < lead.score
    is_wanted = is_leader | (would_win & ~candidates.is_favoured[lead.place])
    will_do = _will_do(candidates.checked, candidates.pricing.is_fallback)
    return is_wanted & will_do & (candidates.progress == Progress.NEAR) & ~problem._previous.exists


def _value_to_beat(problem: Problem, leader: Candidates) -> jax.Array:
    """A rival that cannot get below this would not be chosen."""
    plan = leader.checked.plan
    pricing = leader.pricing
    # In the fallback, a share of the harm is worth that share of an emergency stop.
    stake = plan.cost + pricing.is_fallback * pricing.stop_cost
    loyalty = stake - favoured_cost(stake, leader.favour)
    is_in_doubt = ~problem._previous.exists & ~pricing.is_fallback
    return plan.value - loyalty + is_in_doubt * SETTINGS.doubt * abs(plan.value)


def next_turn(problem: Problem, candidates: Candidates, iterations: int) -> Turn:
    progress = candidates.progress
    lead = _lead(candidates)
    is_under_way = (progress == Progress.POLISHING) | (progress == Progress.BLENDED)
    is_due = _is_due(candidates, lead)
    is_to_polish = _is_to_polish(problem, candidates, lead)
    place = jnp.select(
        [is_under_way.any(), is_due.any()],
        [is_under_way.argmax(), is_due.argmax()],
        jnp.where(is_to_polish, candidates.hoped_cost, jnp.inf).argmin(),
    )

    own: Candidates = taken(candidates, place)
    is_polishing = is_under_way[place] | (own.progress == Progress.NEAR)
    is_as_it_is = (own.progress == Progress.LAST_RESORT) | (own.progress == Progress.BLENDED)
    has_to_beat = lead.exists & (place != lead.place) & ~is_as_it_is & ~is_polishing
    # From inside a contact, the model promises far less than a search may gain.
    has_to_beat &= problem._previous.exists | ~own.pricing.is_fallback
    to_beat = _value_to_beat(problem, taken(candidates, lead.place))
    task = Task(
        controls=own.controls,
        pricing=own.pricing,
        iterations=jnp.where(is_as_it_is, 0, iterations),
        to_beat=jnp.where(has_to_beat, to_beat, jnp.inf),
        is_polishing=is_polishing,
    )
    return Turn((is_under_way | is_due | is_to_polish).any(), place, task, own.tries)


def _either(condition: jax.Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), yes, no)


def _after_try(old: Candidates, tried: Standing, repriced: Repriced) -> Candidates:
    checked = tried.checked
    is_fallback = old.pricing.is_fallback
    # A low price may have pulled a good plan through someone, and no higher one would pull it back.
    is_spoiled = _will_do(old.checked, is_fallback) & ~_will_do(checked, is_fallback)
    standing = _either(is_spoiled | ~checked.exists, old.standing, tried)
    wants_another = ~repriced.is_near & (repriced.tries.number < SETTINGS.most_tries)
    progress = jnp.select(
        [~checked.exists | old.is_stop, wants_another, is_fallback],
        [Progress.DONE, Progress.OPEN, Progress.DONE],
        Progress.NEAR,
    )
    controls = standing.checked.plan.controls
    return old._replace(progress=progress, standing=standing, controls=controls)


def _after_polishing(old: Candidates, tried: Standing, repriced: Repriced) -> Candidates:
    checked = tried.checked
    miss = miss_of(checked)
    most_added = SETTINGS.dearest_polish * abs(old.checked.cost) + SETTINGS.cheap_polish
    is_too_dear = checked.cost > old.checked.cost + most_added
    is_sound = _will_do(checked, old.pricing.is_fallback) & ~is_too_dear
    # A blend gets as near to the aim as the check's own noise allows.
    was_blended = (old.progress == Progress.BLENDED) & is_at_aim(checked.spending.usage)
    is_exact = repriced.is_exact | was_blended
    is_polished = is_sound & is_exact
    is_better = (abs(miss) < abs(miss_of(old.checked))) | (checked.cost < old.checked.cost)
    standing = _either(is_polished | (is_sound & is_better), tried, old.standing)

    tries = repriced.tries.number
    controls = checked.plan.controls
    is_blended = (miss * old.tries.last_miss < 0) & (tries >= SETTINGS.blending_from)
    blend = controls + miss / (miss - old.tries.last_miss) * (old.last_controls - controls)
    is_finished = is_too_dear | is_exact | (tries >= SETTINGS.most_polishing_tries)
    return old._replace(
        progress=jnp.select(
            [is_finished, is_blended], [Progress.DONE, Progress.BLENDED], Progress.POLISHING
        ),
        is_favoured=is_polished,
        standing=standing,
        controls=jnp.select([is_blended, is_sound], [blend, controls], old.checked.plan.controls),
    )


def after_turn(
    candidates: Candidates, turn: Turn, checked: Checked, repriced: Repriced
) -> Candidates:
    old = taken(candidates, turn.place)
    tried = Standing(checked, turn.task.pricing, repriced.pricing.log_price, repriced.is_binding)
    new = _either(
        turn.task.is_polishing,
        _after_polishing(old, tried, repriced),
        _after_try(old, tried, repriced),
    )
    new = new._replace(
        progress=new.progress.astype(jnp.int32),
        last_controls=checked.plan.controls,
        pricing=repriced.pricing,
        tries=repriced.tries,
        hoped_cost=repriced.hoped_cost,
    )
    return with_entry(candidates, turn.place, new)

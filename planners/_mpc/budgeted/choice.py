"""From starts to a plan: search, check, correct the stand-in by what the check found, and choose."""

from typing import NamedTuple

import numpy as np

from planners._mpc.budgeted.check import Spending, check, programs
from planners._mpc.budgeted.objective import OFFSET, PROGRESS
from planners._mpc.budgeted.search import Search, Trial
from planners._mpc.compiling import compiled_meanwhile
from planners._mpc.plan import NO_FINITE_PLAN, Plan, Status, status_of

_ROUNDS = 5
# Where the budget binds, a plan aims at the second fraction of it, and is left alone between the other two.
_LEAST_USAGE, _AIMED_USAGE, _MOST_USAGE = 0.4, 0.7, 0.95
_FIRST_SHARE, _SHARES = 0.5, (1e-3, 300.0)
# Near a budget, the probability grows e times for about this many stds.
_STDS_PER_FOLD = 0.3
# A plan that lacks this many stds or metres has outweighed the penalty, which is then made stiffer.
_OUTWEIGHED, _STIFFER, _STIFFEST = 0.25, 20.0, 400.0
# A start is judged by this much of its penalties, since the search will mend a near miss.
_LENIENCE = 0.01
# Starts are of one kind if they end nearer than this along the path and across it, in metres.
_SAME_PROGRESS, _SAME_OFFSET = 6.0, 1.0
# The last plan is given up only for a gain of this cost, plus this fraction of its cost or its harm.
_LOYALTY, _LOYAL_FRACTION = 2.0, 0.04
_SAME_OVERHANG = 0.02


class _Checked(NamedTuple):
    trial: Trial
    spending: Spending
    continues: bool  # whether it grew from the last plan
    cost: float

    @property
    def status(self) -> Status:
        return status_of(self.spending.usage, self.trial.driven.overhang)

    def favoured(self, cost: float) -> float:
        return cost - self.continues * (_LOYALTY + _LOYAL_FRACTION * abs(cost))


def _starts(screened: list[Trial], first: list[Trial], count: int) -> list[Trial]:
    """The most promising manoeuvres that differ in kind. A gradient cannot choose which side to pass on."""
    chosen = list(first)

    def is_new(trial: Trial) -> bool:
        apart = abs(np.array([each.driven.features - trial.driven.features for each in chosen])).max(1)
        return bool(((apart[:, PROGRESS] > _SAME_PROGRESS) | (apart[:, OFFSET] > _SAME_OFFSET)).all())

    def ranked(factor: float) -> list[Trial]:
        return sorted(screened, key=lambda each: each.driven.cost + factor * (each.merit - each.driven.cost))

    # A near miss may be past mending, so the safest as it stands is among them too.
    for trial in ranked(_STIFFER)[:1] + ranked(_LENIENCE):
        if len(chosen) < count and (not chosen or is_new(trial)):
            chosen.append(trial)
    return chosen


def _correction(found: _Checked, to_beat: float) -> tuple[float, float] | None:
    """The share and the stiffness to search on with, or None if no more is to be had from this plan."""
    trial, usage = found.trial, found.spending.usage
    binds = trial.shortfall > -_STDS_PER_FOLD / 3
    # The share that it does take, by the stand-in.
    taken = trial.share * np.exp(min(trial.shortfall, 0) / _STDS_PER_FOLD)
    share = float(np.clip(taken * np.clip(_AIMED_USAGE / (usage + 1e-9), 0.02, 30), *_SHARES))
    if usage <= _MOST_USAGE and trial.driven.overhang <= 0 and not trial.is_trapped:
        is_timid = binds and usage < _LEAST_USAGE and trial.share < _SHARES[1]
        return (share, trial.stiffness) if is_timid and 0.7 * trial.driven.cost <= to_beat else None
    if found.favoured(found.cost) > to_beat:
        return None
    if trial.shortfall > _OUTWEIGHED or trial.driven.overhang > 0 or trial.is_trapped:
        return (trial.share, _STIFFER * trial.stiffness) if trial.stiffness < _STIFFEST else None
    return (share, trial.stiffness) if share < trial.share else None


def _checked(search: Search, trials: list[Trial], continues: list[bool]) -> list[_Checked]:
    spent = check(search.problem, search.budget, search.traffic, [trial.driven.states for trial in trials])
    weight = float(search.problem.weights.risk)
    return [
        _Checked(trial, spending, flag, trial.cost + weight * spending.risk.sum())
        for trial, spending, flag in zip(trials, spent, continues, strict=True)
        if np.isfinite(spending.harm)
    ]


def _cheapest_within(checked: list[_Checked]) -> _Checked | None:
    within = [each for each in checked if each.status is Status.WITHIN_BOUNDS]
    return min(within, key=lambda each: (each.trial.is_trapped, each.favoured(each.cost)), default=None)


def _least_harmful(checked: list[_Checked]) -> _Checked:
    """Of those that leave the road least. Among near ties the penalty decides, which leads out of a contact."""
    overhangs = np.maximum([each.trial.driven.overhang for each in checked], 0)
    on_road = overhangs <= overhangs.min() + _SAME_OVERHANG * (overhangs.min() > 0)
    checked = [each for each, keeps in zip(checked, on_road, strict=True) if keeps]
    if within := [each for each in checked if each.spending.usage <= 1]:
        return min(within, key=lambda each: each.favoured(each.cost))
    least = min(each.spending.harm for each in checked)
    close = [each for each in checked if each.spending.harm <= least * (1 + _LOYAL_FRACTION)]
    return min(close, key=lambda each: each.favoured(each.cost + each.trial.way_cost))


def plan_within_budget(search: Search, warm_start: np.ndarray, is_warm: bool, starts: int, iterations: int) -> Plan:
    with compiled_meanwhile(() if is_warm else programs(search.problem, search.budget, search.traffic)):
        controls = np.concatenate([warm_start[None], search.manoeuvres])
        screened = search.try_out(controls, [_FIRST_SHARE] * len(controls), [1.0] * len(controls))
        last = screened[:1] if is_warm and np.isfinite(screened[0].merit) else []
        screened = [trial for trial in screened if np.isfinite(trial.merit)]
        trials = _starts(screened, last, starts)
        continues, trials = [trial in last for trial in trials], search.improve(trials, iterations)
    checked, best = list[_Checked](), None
    for rounds_left in reversed(range(_ROUNDS if trials else 0)):
        found = _checked(search, trials, continues)
        best = _cheapest_within(checked := checked + found)
        to_beat = best.cost if best and not best.trial.is_trapped else np.inf
        due = [(each, change) for each in found if (change := _correction(each, to_beat))]
        if not (due and rounds_left):
            break
        shares, stiffnesses = zip(*(change for _, change in due), strict=True)
        trials = search.try_out([each.trial.driven.controls for each, _ in due], shares, stiffnesses)
        continues, trials = [each.continues for each, _ in due], search.improve(trials, iterations)
    if screened and (best is None or best.trial.is_trapped):
        checked += _checked(search, screened, [trial in last for trial in screened])
    if not checked:
        raise ValueError(NO_FINITE_PLAN)
    chosen = _cheapest_within(checked) or _least_harmful(checked)
    driven, spending = chosen.trial.driven, chosen.spending
    return Plan(
        status=chosen.status,
        states=driven.states + np.pad(search.origin, (0, driven.states.shape[1] - 2)),
        controls=driven.controls.astype(float),
        risk=spending.risk,
        probability=spending.probability,
        cost=float(chosen.cost),
        usage=float(spending.usage),
        usage_by_forecast=spending.usage_by_forecast,
    )

"""Checking what the search finds against every road user, and choosing the plan."""

import functools
import itertools
from collections.abc import Iterator

import jax
import numpy as np
import optax

import jaxrisk
from planners._mpc.bounded.search import Candidate, Limits, Method, search
from planners._mpc.bounded.traffic import (
    Batch,
    Integrator,
    Kind,
    Scorer,
    StepScores,
    has_tables,
    is_correlated,
    step_scores,
    substeps,
    tabled_model,
)
from planners._mpc.compiling import compiled_meanwhile
from planners._mpc.costs import Bounds, Weights
from planners._mpc.plan import NO_FINITE_PLAN, Plan, Status, status_of
from planners._mpc.problem import Problem

# The fewest slices there are. What the search finds is checked at full resolution.
_COARSE_SLICES = jaxrisk.Slices(0.01)
# A metre past the road's edge counts as much as exceeding a bound by this many times itself.
_HARM_PER_METRE = 100.0
# In the harm of a plan, a step counts half for each this many seconds that it lies ahead.
_HARM_HALF_LIFE = 1.5
# The search sees a bound as a penalty, which other costs can outweigh. A second search keeps only this much
# of the bounds, and of the weights.
_SECOND_BOUNDS, _SECOND_WEIGHTS = 0.5, 0.1
# Deep in a contact the probability has no gradient, so a third search adds this to the covariances. It starts
# from swerves, which look worse than braking until they are clear.
_BLUR = np.diag([0.25, 0.25, 0.0, 0.0]) ** 2

check = jax.jit(step_scores)


@functools.cache
def default_optimizer(iterations: int) -> optax.GradientTransformation:
    # The search has already scaled the variables, which Adam would undo.
    return optax.chain(optax.clip_by_global_norm(2.0), optax.sgd(optax.exponential_decay(1.0, iterations, 0.02), 0.7))


def _scorers(ego: jaxrisk.Vehicle, integrator: Integrator | None, batches: list[Batch]) -> tuple[Scorer, Scorer]:
    """For the search, which leaves correlations out, and for the check."""
    if has_tables(integrator):
        size = Kind.of(ego, integrator).size
        models = {kind: tabled_model(size, ego.circles, kind, integrator) for kind in batches[0]}
        return Scorer(models, None, False), Scorer(models, None, is_correlated(batches))
    slices = integrator if isinstance(integrator, jaxrisk.Slices) else None
    return Scorer({}, slices or _COARSE_SLICES, False), Scorer({}, slices, is_correlated(batches))


def _candidates(method: Method, problem: Problem, limits: Limits, warm_start: np.ndarray) -> Iterator[Candidate]:
    """From the cheapest on. Each search runs only if all that was found before is turned down."""
    cautious = (
        problem._replace(weights=Weights(*(_SECOND_WEIGHTS * weight for weight in problem.weights))),
        limits._replace(bounds=Bounds(*(_SECOND_BOUNDS * bound for bound in limits.bounds))),
    )
    blurred = {kind: slots._replace(cov=slots.cov + _BLUR) for kind, slots in limits.traffic.items()}
    for attempt in ((problem, limits), cautious, (problem, limits._replace(traffic=blurred, only_swerves=True))):
        found = jax.device_get(search(method, *attempt, warm_start))
        yield from (Candidate(*(field[index] for field in found)) for index in np.argsort(found.cost))


def _scores(problem: Problem, scorer: Scorer, batches: list[Batch], states: np.ndarray, dt: float) -> StepScores:
    """The worst of each batch on the way to each step, summed over the batches."""
    worst = []
    for batch in batches:
        moments = substeps(problem.ego, batch, states, dt)
        worst.append(np.max([check(problem.ego, problem.severity, scorer, *each) for each in moments], 0))
    return StepScores(*np.sum(worst, 0, float))


def _refuse_unresolved(problem: Problem, scorer: Scorer, batches: list[Batch], states: np.ndarray) -> None:
    """Put every road user on top of the ego. The search would only keep far from one that the tables cannot score."""
    for batch in batches:
        centred = {kind: slots._replace(mean=0 * slots.mean) for kind, slots in batch.items()}
        if np.isnan(check(problem.ego, problem.severity, scorer, centred, states)).any():
            # Outside jit, a table says which std is too small for it.
            step_scores(problem.ego, problem.severity, scorer, centred, states)


def plan_within_bounds(
    method: Method,
    problem: Problem,
    bounds: Bounds,
    integrator: Integrator | None,
    batches: list[Batch],
    warm_start: np.ndarray,
    is_warm: bool,
) -> Plan:
    """The first candidate that passes the accurate check; failing that, the least harmful."""
    quick, accurate = _scorers(problem.ego, integrator, batches)
    urgency = 0.5 ** (method.dt * np.arange(len(warm_start)) / _HARM_HALF_LIFE)
    harms: dict[Plan, float] = {}
    candidates = _candidates(method, problem, Limits(bounds, quick, batches[0]), warm_start)
    ahead = np.zeros((len(warm_start), len(problem.state)))
    if accurate.models:
        _refuse_unresolved(problem, accurate, batches, ahead)
    programs = () if is_warm else [check.lower(problem.ego, problem.severity, accurate, batches[0], ahead)]
    with compiled_meanwhile(programs):
        cheapest = next(candidates)
    for found in itertools.chain([cheapest], candidates):
        states = np.asarray(found.states)
        scores = _scores(problem, accurate, batches, states, method.dt)
        if not np.isfinite(scores).all() or not np.isfinite(found.cost):
            continue
        usages, off_road = np.array(scores) / np.array(bounds)[:, None], np.maximum(found.overhang, 0)
        plan = Plan(
            status=status_of(usages.max(), off_road.max()),
            states=states + np.pad(problem.origin, (0, states.shape[1] - 2)),
            controls=np.asarray(found.controls, float),
            risk=scores.risk,
            probability=np.minimum(scores.probability, 1),
            cost=float(found.cost),
            usage=float(usages.max()),
        )
        if plan.status is Status.WITHIN_BOUNDS:
            return plan
        harm = (np.maximum(usages - 1, 0).sum(0) + _HARM_PER_METRE * off_road) * urgency
        # The worst step stands for the impact; the sum tells apart plans that share it.
        harms[plan] = harm.max() + harm.mean()
    if not harms:
        raise ValueError(NO_FINITE_PLAN)
    return min(harms, key=harms.__getitem__)

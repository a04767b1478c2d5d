"""A budget for the first contact: estimated by `separation`, and checked by `first_contact`."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk
from jaxrisk._base.barriers import barrier
from planners._mpc.limits.groups import Group, hold_all
from planners._mpc.limits.limit import CONTACT_TIME, WORST_STEP, Estimate, Spending, safe_log
from planners._mpc.limits.pressing import most_pressing
from planners._mpc.objective import harm
from planners._mpc.objective.ending import partings_of
from planners._mpc.objective.exposure import ROWS_IN_A_BLOCK, SKIPPED, Exposure, Norms
from planners._mpc.objective.hinges import IDLE, joined
from planners._mpc.objective.pricing import Pricing, stakes_of
from planners._mpc.objective.room import giving_way, lingering_hinges, room_hinges
from planners._mpc.problem.costs import Budget
from planners._mpc.problem.dynamics import POSE, SPEED
from planners._mpc.problem.problem import Problem
from planners._mpc.problem.table import Table

# The estimate looks at up to so many modes, in blocks, of which it skips those that do not matter.
_MOST_ROWS = 32
# In choosing those, no budget counts as looser than this, and a crash as so many bumps.
_LOOSEST = 0.05
_BUMPS_IN_A_CRASH = 10.0
# Added to the estimate's covariances: with an exact position, its margin would be a cliff.
_BLUR = np.diag([0.02, 0.02, 0.0, 0.0]) ** 2
# An estimate's crowding has the room on each side, and then the lingering.
_SIDES = 2
# A risk is noisier than a probability, above all with a severity for each circle pair.
_RESOLUTION_FOR_RISK = 4.0


class _Contacts(NamedTuple):
    """Each is multiplied by its mode's weight."""

    probability: jax.Array  # [rows, steps] of a first contact
    risk: jax.Array
    toll: harm.Toll  # [rows]


def _by_step(from_now: jax.Array) -> jax.Array:
    """From [rows, steps + 1]. A contact at the present step counts for the first one."""
    return from_now[:, 1:].at[:, 0].add(from_now[:, 0])


def _score_arguments(
    problem: Problem, table: Table, states: jax.Array, circles: int, severity: jaxrisk.Severity
) -> tuple[jaxrisk.Model, jaxrisk.EgoState, jaxrisk.ObjectState]:
    """With the forecasts from the present on, so that the first step is swept too."""
    others = jaxrisk.Vehicle(table.length, table.width, table.mass, circles)
    model = jaxrisk.build_model(problem._ego, others, shape="rectangles", severity=severity)
    ego = jaxrisk.EgoState(states[:, POSE], states[:, SPEED])
    from_now = table.from_now(problem._dt)
    objects = jaxrisk.ObjectState.from_cov(from_now.mean, from_now.cov, valid=from_now.valid)
    return model, ego, objects


def _nothing(steps: int, dtype: Any) -> Estimate:
    far = jnp.full((steps, _MOST_ROWS), SKIPPED, dtype)
    no_stake = jnp.zeros_like(far)
    return Estimate(
        exposure=Exposure(margin=far, log_usage=no_stake, log_cost=no_stake),
        crowding=jnp.full((_SIDES + 1, steps), IDLE, dtype),
        has_struck=jnp.zeros(steps, dtype),
    )


def _with_block(so_far: Estimate, block: Estimate, first_row: jax.Array) -> Estimate:
    def placed(whole: jax.Array, part: jax.Array) -> jax.Array:
        return jax.lax.dynamic_update_slice_in_dim(whole, part, first_row, axis=1)

    return Estimate(
        exposure=jax.tree.map(placed, so_far.exposure, block.exposure),
        crowding=joined(so_far.crowding, block.crowding),
        has_struck=so_far.has_struck + block.has_struck,
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WithinBudget:
    """A `Limit`."""

    budget: Budget
    room: Any
    groups: tuple[Group, ...] = dataclasses.field(metadata={"static": True})
    limits_risk: bool = dataclasses.field(metadata={"static": True})

    @property
    def norms(self) -> Norms:
        return Norms(usage=WORST_STEP, cost=WORST_STEP)

    def can_score(self, problem: Problem) -> jax.Array:
        return hold_all(self.groups, problem.forecasts, problem._severities)

    def prepared(self, problem: Problem) -> Problem:
        return dataclasses.replace(problem, _partings=partings_of(problem))

    def allowed_bumps(self, bump: jax.Array) -> jax.Array:
        return jnp.minimum(self.budget.probability, self.budget.risk / bump)

    def tolerated_weight(self) -> jax.Array:
        return jnp.asarray(0.0 if self.limits_risk else self.budget.probability)

    def _probability_that_matters(self, problem: Problem) -> jax.Array:
        """A crash of this probability would use up the budget, or cost 1."""
        crash = _BUMPS_IN_A_CRASH * harm.bump(problem._severities)
        by_budget = jnp.minimum(self.allowed_bumps(crash), _LOOSEST)
        return 1 / jnp.maximum(1 / by_budget, problem.weights.risk * crash)

    def _estimate_for(
        self, problem: Problem, pricing: Pricing, table: Table, states: jax.Array
    ) -> Estimate:
        blurred = table._replace(cov=table.cov + _BLUR)
        arguments = _score_arguments(problem, blurred, states, 1, jaxrisk.ImpactEnergy())
        from_now = jaxrisk.separation(*arguments).by_step[:, 0]
        margins = from_now[:, 1:]
        # A contact that has begun has done its harm, and is only to be left.
        is_touching = from_now[:, 0] < 0
        weight = jnp.where(is_touching, 0, table.weight)[:, None]

        severity = harm.likely_severity(problem, table, states)
        # A budget of 1 cannot be exceeded, so nothing is to be paid for keeping it.
        by_probability = jnp.where(self.budget.probability < 1, 1 / self.budget.probability, 0)
        usage = jnp.maximum(by_probability, severity / self.budget.risk)
        toll = harm.toll_of(problem, table, states, jnp.ones(()), severity)
        stakes = stakes_of(problem, pricing, usage, toll)
        # The norm over the steps of one contact is then about its stake.
        share = weight * (problem._dt / CONTACT_TIME) ** (1 / WORST_STEP)
        exposure = Exposure(
            margin=margins.T,
            log_usage=barrier(safe_log(share * stakes.usage)).T,
            log_cost=barrier(safe_log(share * stakes.cost)).T,
        )

        room = room_hinges(problem, table, states[1:], self.room)
        lingering = lingering_hinges(table, margins, is_touching)
        is_hit = (margins < 0) & ~harm.is_following(problem, table)[:, None]
        first_hit = jnp.where(is_hit, np.arange(len(states) - 1), len(states)).min(1)
        was_hit = first_hit[:, None] <= np.arange(len(states) - 1)
        return Estimate(
            exposure=exposure,
            crowding=jnp.concatenate([room, lingering[None]]),
            has_struck=(weight * was_hit).sum(0),
        )

    def estimate(
        self, problem: Problem, pricing: Pricing, states: jax.Array, *, is_reversible: bool
    ) -> Estimate:
        matters = self._probability_that_matters(problem)
        pressing = most_pressing(problem, states[1:], self.room, matters, _MOST_ROWS)

        def estimate_for(rows: jax.Array) -> Estimate:
            return self._estimate_for(problem, pricing, problem.forecasts.taken(rows), states)

        def add_block(index: jax.Array, so_far: Estimate) -> Estimate:
            rows = pressing.rows.reshape(-1, ROWS_IN_A_BLOCK)[index]
            return _with_block(so_far, estimate_for(rows), index * ROWS_IN_A_BLOCK)

        if is_reversible:
            found = estimate_for(pressing.rows)
        else:
            blocks = (pressing.mattering + ROWS_IN_A_BLOCK - 1) // ROWS_IN_A_BLOCK
            nothing = _nothing(len(states) - 1, states.dtype)
            found = jax.lax.fori_loop(0, blocks, add_block, nothing)
        room, lingering = jnp.split(found.crowding, [_SIDES])
        return found._replace(crowding=jnp.concatenate([giving_way(room), lingering]))

    def _first_contacts(self, problem: Problem, states: jax.Array, table: Table) -> _Contacts:
        resolution = _RESOLUTION_FOR_RISK if self.limits_risk else 1
        probability = risk = jnp.zeros(())
        for group in self.groups:
            severity = problem._severities.distinct[group.severity]
            own = table.only(group.holds(table, problem._severities))
            circles = max(group.body.circles, 1)
            arguments = _score_arguments(problem, own, states, circles, severity)
            contact = jaxrisk.first_contact(*arguments, resolution=resolution)
            probability += table.weight[:, None] * contact.probability[:, 0]
            risk += table.weight[:, None] * contact.risk[:, 0]
        probability = _by_step(probability)
        risk = _by_step(risk)
        toll = harm.toll_of(problem, table, states, probability, risk)
        return _Contacts(probability, risk, jax.tree.map(lambda by_step: by_step.sum(1), toll))

    def spending(self, problem: Problem, states: jax.Array, *, is_reversible: bool) -> Spending:
        table = problem.forecasts
        for_rows = functools.partial(self._first_contacts, problem, states)
        probability, risk, toll = for_rows(table) if is_reversible else table.by_blocks(for_rows)

        def by_forecast(by_row: jax.Array) -> jax.Array:
            return jnp.zeros_like(by_row).at[table.owner].add(by_row)

        # Road users are independent.
        with_each = jnp.cumsum(by_forecast(probability), 1)
        with_anyone = -jnp.expm1(jnp.log1p(-jnp.minimum(with_each, 1 - 1e-7)).sum(0))
        usage_by_forecast = jnp.maximum(
            jnp.minimum(with_each[:, -1], 1) / self.budget.probability,
            by_forecast(risk.sum(1)) / self.budget.risk,
        )
        usage = jnp.maximum(
            with_anyone[-1] / self.budget.probability, risk.sum() / self.budget.risk
        )
        return Spending(
            probability=jnp.diff(with_anyone, prepend=0),
            risk=risk.sum(0),
            usage=usage,
            usage_by_forecast=usage_by_forecast,
            toll=jax.tree.map(jnp.sum, toll),
        )

"""What plans really spend of the budget, by `jaxrisk.first_contact`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk
from planners._mpc.budgeted.conflicts import mean_severity
from planners._mpc.budgeted.traffic import Batch, Traffic
from planners._mpc.costs import Budget
from planners._mpc.dynamics import MOTION, POSE, SPEED
from planners._mpc.forecast import Slots
from planners._mpc.problem import Problem

_PLANS_AT_A_TIME = 4
_OUT_OF_REACH = 1e6
# A contact at no speed has no energy, and yet is to be avoided. So each counts for this bump more in a plan's harm.
_BUMP = jaxrisk.Impact(heading=0.0, ego_speed=2.0, object_speed=0.0, reduced_mass=750.0)  # type: ignore[arg-type]
# A risk is noisier than a probability, above all with a severity for each circle pair.
_RESOLUTION_FOR_RISK = 4.0


class Spending(NamedTuple):
    probability: np.ndarray  # [steps] of the first contact with anyone
    risk: np.ndarray  # [steps]
    usage: float
    usage_by_forecast: np.ndarray
    harm: float


@functools.partial(jax.jit, static_argnums=(0, 1))
def first_contacts(
    circles: int, resolution: float, ego: jaxrisk.Vehicle, severity: jaxrisk.Severity, slots: Slots, states: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """[probability or risk, plans, slots, steps + 1], and the severity of a bump."""
    others = jaxrisk.Vehicle(slots.length, slots.width, slots.mass, circles)
    contact = jaxrisk.first_contact(
        jaxrisk.build_model(ego, others, shape="rectangles", severity=severity),
        jaxrisk.EgoState(states[..., POSE], states[..., SPEED]),
        jaxrisk.ObjectState.from_cov(slots.mean, slots.cov, valid=slots.valid),
        resolution=resolution,
    )
    found = jnp.stack([contact.probability, contact.risk])[..., 0, :] * slots.weight[:, None]
    return found, mean_severity(severity, jax.tree.map(jnp.asarray, _BUMP))


def _spending(budget: Budget, probability: np.ndarray, risk: np.ndarray, bump: float) -> Spending:
    """From [forecasts, steps + 1]. A contact at the present step counts for the first one."""
    by_then = np.minimum(np.cumsum(probability, 1)[:, 1:], 1)
    # Road users are independent.
    with_anyone = 1 - np.prod(1 - by_then, 0)
    total_risk = np.cumsum(risk.sum(0))[1:]
    by_forecast = np.maximum(by_then[:, -1] / budget.probability, risk.sum(1) / budget.risk)
    usage = np.maximum(with_anyone[-1] / budget.probability, total_risk[-1] / budget.risk)
    harm = total_risk[-1] + bump * by_then[:, -1].sum()
    return Spending(np.diff(with_anyone, prepend=0), np.diff(total_risk, prepend=0), usage, by_forecast, harm)


def _arguments(problem: Problem, budget: Budget, batch: Batch) -> tuple[Any, ...]:
    resolution = _RESOLUTION_FOR_RISK if budget.risk < np.inf else 1.0
    return batch.circles, resolution, problem.ego, problem.severity, batch.slots


def programs(problem: Problem, budget: Budget, traffic: Traffic) -> list[jax.stages.Lowered]:
    """Those that `check` is going to run."""
    states = np.zeros((_PLANS_AT_A_TIME, len(problem.target_speed) + 1, SPEED + 1), problem.state.dtype)
    kinds = {batch.circles: batch for batch in traffic.batches}
    return [first_contacts.lower(*_arguments(problem, budget, batch), states) for batch in kinds.values()]


def check(problem: Problem, budget: Budget, traffic: Traffic, plans: list[np.ndarray]) -> list[Spending]:
    """For each plan's states [steps + 1, state size]."""
    states = np.array(plans)[..., MOTION]
    spare = np.full((-len(plans) % _PLANS_AT_A_TIME, *states.shape[1:]), [_OUT_OF_REACH, 0, 0, 0], states.dtype)
    parts = np.concatenate([states, spare]).reshape(-1, _PLANS_AT_A_TIME, *states.shape[1:])
    totals, bump = np.zeros((max(traffic.forecasts, 1), 2, len(plans), states.shape[1])), 0.0
    for batch in traffic.batches:
        found = [first_contacts(*_arguments(problem, budget, batch), part) for part in parts]
        by_slot = np.concatenate([values for values, _ in found], 1)[:, : len(plans)]
        np.add.at(totals, batch.slots.owner, np.moveaxis(by_slot, 2, 0))
        bump = float(found[0][1])
    by_plan = totals[: traffic.forecasts].transpose(2, 1, 0, 3)
    return [_spending(budget, probability, risk, bump) for probability, risk in by_plan]

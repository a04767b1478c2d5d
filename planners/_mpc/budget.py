"""A budget for the first contact, as a constraint.

It is steered by `separation`, and checked by `first_contact`.

The penalty is the budget's Lagrangian term: price · Σ weight · T(β) / budget over modes and steps,
where β is the separation and T the normal tail, continued along its tangent inside a contact.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

import jaxrisk
from planners._mpc import harm
from planners._mpc.costs import Budget
from planners._mpc.dynamics import HEADING, POSE, POSITION, SPEED
from planners._mpc.forecast import Slots, velocity
from planners._mpc.gaps import lack_of_room, most_pressing
from planners._mpc.problem import Problem, Spending
from planners._mpc.rows import IDLE, joined, kept

_ROWS_AT_A_TIME = 8
_MOST_ROWS = 32
# Below the first, a step's penalty passes into a line, so that a step of the search sees a contact
# coming. Above the second times the price, or in need the third, it does so too, so that the road's
# edges hold against any contact.
_SMALL_PENALTY = 0.05
_LARGE_USAGE = 30.0
_LARGE_HARM = 2000.0
# In seconds. Over the steps, T adds up to a contact's probability for about this long.
_CONTACT_TIME = 1.0
# A risk is noisier than a probability, above all with a severity for each circle pair.
_RESOLUTION_FOR_RISK = 4.0


@jax.jit
def severity_by_pair(severity: jaxrisk.Severity) -> Any:
    return severity(jaxrisk.Impact(*jnp.ones(4)))


def _log_tail(margin: jax.Array) -> jax.Array:
    """log T, to 25% of T, which the price makes up for."""
    outside = jnp.clip(margin, 0, 1e3)
    return jnp.log((0.5 - 0.4 * jnp.minimum(margin, 0)) / (1 + 0.8 * outside)) - outside**2 / 2


def _from_now(slots: Slots, dt: float) -> Slots:
    """Forecasts begin a step ahead.

    Each is carried back to the present, so that the first step is swept too.
    """
    first = slots.mean[:, 0]
    second = slots.mean[:, min(1, slots.mean.shape[1] - 1)]
    way = dt * velocity(first)
    goes_on = slots.valid[:, 1:2].any(1, keepdims=True)
    now = jnp.where(
        goes_on, first.at[:, POSE].add((first - second)[:, POSE]), first.at[:, POSITION].add(-way)
    )
    valid, cov = (jnp.concatenate([field[:, :1], field], 1) for field in (slots.valid, slots.cov))
    return slots._replace(valid=valid, mean=jnp.concatenate([now[:, None], slots.mean], 1), cov=cov)


def _model_and_objects(
    problem: Problem, slots: Slots, circles: int, severity: jaxrisk.Severity
) -> tuple[jaxrisk.Model, jaxrisk.ObjectState]:
    others = jaxrisk.Vehicle(slots.length, slots.width, slots.mass, circles)
    model = jaxrisk.build_model(problem._ego, others, shape="rectangles", severity=severity)
    return model, jaxrisk.ObjectState.from_cov(slots.mean, slots.cov, valid=slots.valid)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WithinBudget:
    budget: Budget
    room: Any
    # The numbers of circles that `Slots.kind` chooses from.
    circles: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    limits_risk: bool = dataclasses.field(metadata={"static": True})

    def _conflicts(
        self, problem: Problem, slots: Slots, states: jax.Array, price: jax.Array
    ) -> jax.Array:
        """[steps, rows] In the order in which the margins are computed.

        A loop that transposed them would not vectorise.
        """
        model, objects = _model_and_objects(problem, slots, 1, jaxrisk.ImpactEnergy())
        ego = jaxrisk.EgoState(states[:, POSE], states[:, SPEED])
        now, margins = jnp.split(jaxrisk.separation(model, ego, objects).by_step[:, 0], [1], 1)

        mean = slots.mean[:, 1:]
        mass = (problem._ego.mass * slots.mass / (problem._ego.mass + slots.mass))[:, None]
        # A std to each side, since an energy at the mean speed can be zero.
        speeds = mean[..., SPEED] + jnp.array([-1, 1])[:, None, None] * jnp.sqrt(
            slots.cov[:, 1:, SPEED, SPEED] + 1e-9
        )
        impact = jaxrisk.Impact(
            mean[..., HEADING] - states[1:, HEADING], states[1:, SPEED], speeds, mass
        )
        severity = kept(jnp.add(*harm.mean_severity(problem._severity, impact)) / 2)
        by_budget = price * jnp.maximum(1 / self.budget.probability, severity / self.budget.risk)
        # A contact that has begun has done its harm, and is to be left at any speed.
        bumps = (1 + severity / harm.bump(problem._severity)) * harm.urgency(problem, slots)[:, 1:]
        by_harm = (
            harm.COST_OF_A_BUMP
            * jnp.where(now < 0, harm.BUMPS_IN_A_CRASH, bumps)
            * problem._dt
            / _CONTACT_TIME
        )
        stake = slots.weight[:, None] * jnp.where(price > 0, by_budget, by_harm)
        log_penalty = kept(jnp.log(stake.T + 1e-12)) + _log_tail(margins.T)
        largest = jnp.where(price > 0, _LARGE_USAGE * price, _LARGE_HARM)
        within = jnp.clip(log_penalty, jnp.log(_SMALL_PENALTY), jnp.log(largest))
        return jnp.maximum(jnp.exp(within / 2) * (1 + (log_penalty - within) / 2), IDLE)

    def residuals(
        self, problem: Problem, states: jax.Array, price: jax.Array, is_reversible: bool
    ) -> Any:
        rows, count = most_pressing(problem, states, self.room, self.budget.probability, _MOST_ROWS)

        def of_rows(rows: jax.Array) -> Any:
            slots = _from_now(problem.forecasts.taken(rows), problem._dt)
            return self._conflicts(problem, slots, states, price), lack_of_room(
                problem, slots, states, self.room
            )

        def add_rows(index: jax.Array, found: Any) -> Any:
            return jax.tree.map(joined, found, of_rows(rows.reshape(-1, _ROWS_AT_A_TIME)[index]))

        steps = len(states) - 1
        blocks = -(-count // _ROWS_AT_A_TIME)
        none = tuple(
            jnp.full(shape, IDLE, states.dtype) for shape in ((steps, _ROWS_AT_A_TIME), (2, steps))
        )
        # JAX cannot reverse a loop of unknown length.
        conflicts, lack = (
            of_rows(rows) if is_reversible else jax.lax.fori_loop(0, blocks, add_rows, none)
        )
        return conflicts.T, lack

    def spending(
        self, problem: Problem, states: jax.Array, wanted: jax.Array, is_reversible: bool
    ) -> Spending:
        slots = _from_now(problem.forecasts, problem._dt)
        # [probability or risk, plans, rows, steps + 1] A weight that is no probability spoils the
        # result.
        found = jnp.where((slots.weight >= 0).all(), 0.0, jnp.nan)
        resolution = _RESOLUTION_FOR_RISK if self.limits_risk else 1
        ego = jaxrisk.EgoState(states[..., POSE], states[..., SPEED], valid=wanted[:, None])
        for place, circles in enumerate(self.circles):
            own = slots._replace(valid=slots.valid & (slots.kind == place)[:, None])
            model, objects = _model_and_objects(problem, own, circles, problem._severity)
            contact = jaxrisk.first_contact(model, ego, objects, resolution=resolution)
            found += (
                jnp.stack([contact.probability, contact.risk])[..., 0, :] * slots.weight[:, None]
            )
        bumps = (found[0] + found[1] / harm.bump(problem._severity)) * harm.urgency(problem, slots)
        # [plans, forecasts, steps] up to each step. A contact at the present step counts for the
        # first one.
        probability, risk = jnp.cumsum(jnp.zeros_like(found).at[:, :, slots.owner].add(found), -1)[
            ..., 1:
        ]
        # Road users are independent.
        with_anyone = -jnp.expm1(jnp.log1p(-jnp.minimum(probability, 1 - 1e-7)).sum(1))
        total_risk = risk.sum(1)
        most, most_risk = self.budget
        return Spending(
            probability=jnp.diff(with_anyone, prepend=0),
            risk=jnp.diff(total_risk, prepend=0),
            usage=jnp.maximum(with_anyone[:, -1] / most, total_risk[:, -1] / most_risk),
            usage_by_forecast=jnp.maximum(
                jnp.minimum(probability[..., -1], 1) / most, risk[..., -1] / most_risk
            ),
            harm=harm.COST_OF_A_BUMP * bumps.sum((1, 2)),
        )

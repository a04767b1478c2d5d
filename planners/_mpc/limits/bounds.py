"""Bounds on each step's risk and probability: estimated by coarse slices, checked by fine ones."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk
from planners._mpc.limits.groups import Body, Group, Integrator, has_tables, hold_all, tabled_model
from planners._mpc.limits.limit import CONTACT_TIME, WORST_STEP, Estimate, Spending, safe_log
from planners._mpc.objective import harm
from planners._mpc.objective.exposure import Exposure, Norms, log_tail, margin_for
from planners._mpc.objective.hinges import IDLE
from planners._mpc.objective.pricing import Pricing, stakes_of
from planners._mpc.problem.costs import Bounds
from planners._mpc.problem.dynamics import HEADING, POSE, POSITION, SPEED
from planners._mpc.problem.problem import Problem
from planners._mpc.problem.table import Table, velocity

# The fewest slices there are.
_COARSE_SLICES = jaxrisk.Slices(0.01)
_MOST_SUBSTEPS = 16
# The entries of a covariance that the estimate keeps.
_INDEPENDENT = np.array([[1, 1, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]], bool)
# Slices give exactly zero from a few stds on, so the estimate takes any less as this probability.
_LEAST_PROBABILITY = 1e-12


class _Scores(NamedTuple):
    """[rows, steps] Each is multiplied by its mode's weight."""

    probability: jax.Array
    risk: jax.Array


def _is_correlated(table: Table) -> Any:
    """[rows] Whether a position errs together with the heading or the speed, or those two do."""
    by_step = (abs(table.cov[..., ~_INDEPENDENT]) > 0).any(-1)
    return (by_step & table.valid).any(1)


def _objects(table: Table, is_correlated: bool) -> jaxrisk.ObjectState:
    if is_correlated:
        return jaxrisk.ObjectState.from_cov(table.mean, table.cov, valid=table.valid)
    return jaxrisk.ObjectState(
        table.mean,
        position_cov=table.cov[..., POSITION, POSITION],
        heading_std=jnp.sqrt(table.cov[..., HEADING, HEADING] + 1e-20),
        speed_std=jnp.sqrt(table.cov[..., SPEED, SPEED] + 1e-20),
        valid=table.valid,
    )


def _first_contacts(probability: jax.Array) -> jax.Array:
    """[rows, steps] As errors persist, a row's first contacts are the rises of its probability."""
    return jnp.diff(jax.lax.cummax(probability, 1), prepend=0)


def _has_struck(problem: Problem, table: Table, probability: jax.Array) -> jax.Array:
    """[steps] What is there at the first step already was not struck by this plan."""
    new_contacts = _first_contacts(jax.lax.stop_gradient(probability)).at[:, 0].set(0)
    strikes = jnp.where(harm.is_following(problem, table)[:, None], 0, new_contacts)
    return jnp.cumsum(strikes.sum(0))


def _substeps_needed(problem: Problem, states: jax.Array) -> jax.Array:
    """So many that no one moves against the ego by more than half their lengths in one."""
    table = problem.forecasts
    speed = jnp.linalg.norm(velocity(table.mean) - velocity(states[1:]), axis=-1)
    needed = 2 * problem._dt * speed / (problem._ego.length + table.length[:, None])
    most = jnp.nan_to_num(jnp.where(table.valid, needed, 0).max())
    return jnp.clip(jnp.ceil(most), 1, _MOST_SUBSTEPS).astype(int)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WithinBounds:
    """A `Limit`."""

    bounds: Bounds
    models: tuple[jaxrisk.Model, ...]  # for each group, if the integrator has tables
    groups: tuple[Group, ...] = dataclasses.field(metadata={"static": True})
    slices: jaxrisk.Slices | None = dataclasses.field(metadata={"static": True})
    is_correlated: bool = dataclasses.field(metadata={"static": True})
    slots: int = dataclasses.field(metadata={"static": True})
    # [groups, slots] The rows of the forecasts that the estimate sees, once it is `prepared`.
    nearest: Any = None

    @classmethod
    def of(
        cls,
        bounds: Bounds,
        ego: jaxrisk.Vehicle,
        groups: tuple[Group, ...],
        integrator: Integrator | None,
        table: Table,
        slots: int,
    ) -> "WithinBounds":
        models = []
        if integrator is not None and has_tables(integrator):
            own = Body.of(ego, integrator)
            models = [tabled_model(own, group.body, integrator) for group in groups]
        return cls(
            bounds=bounds,
            models=tuple(models),
            groups=groups,
            slices=integrator if isinstance(integrator, jaxrisk.Slices) else None,
            is_correlated=not models and bool(_is_correlated(table).any()),
            slots=slots,
        )

    @property
    def norms(self) -> Norms:
        """The risk of a plan is here that of its steps, added up."""
        return Norms(usage=WORST_STEP, cost=1.0)

    def can_score(self, problem: Problem) -> jax.Array:
        table = problem.forecasts
        has_models = hold_all(self.groups, table, problem._severities)
        return has_models & (self.is_correlated | ~_is_correlated(table).any())

    def prepared(self, problem: Problem) -> Problem:
        table = jax.lax.stop_gradient(problem.forecasts)
        is_held = jnp.stack([group.holds(table, problem._severities) for group in self.groups])
        gaps = jnp.where(is_held, table.gaps_to(problem._likely_way), jnp.inf)
        nearest = jnp.argsort(gaps)[:, : self.slots]
        return dataclasses.replace(problem, _limit=dataclasses.replace(self, nearest=nearest))

    def allowed_bumps(self, bump: jax.Array) -> jax.Array:
        return jnp.minimum(self.bounds.probability, self.bounds.risk / bump)

    def tolerated_weight(self) -> jax.Array:
        return jnp.zeros(())

    def _model(self, problem: Problem, place: int, table: Table, is_check: bool) -> jaxrisk.Model:
        group = self.groups[place]
        severity = problem._severities.distinct[group.severity]
        if self.models:
            return self.models[place].with_severity(severity)
        others = jaxrisk.Vehicle(table.length, table.width, table.mass, group.body.circles)
        slices = self.slices or (None if is_check else _COARSE_SLICES)
        return jaxrisk.build_model(problem._ego, others, severity=severity, integrator=slices)

    def _scores(
        self, problem: Problem, place: int, table: Table, ahead: jax.Array, *, is_check: bool
    ) -> _Scores:
        """For the states [steps, 4] after the present one. Rows of other groups get zero."""
        model = self._model(problem, place, table, is_check)
        ego = jaxrisk.EgoState(ahead[:, POSE], ahead[:, SPEED])
        own = table.only(self.groups[place].holds(table, problem._severities))
        objects = _objects(own, is_correlated=is_check and self.is_correlated)
        scores = jaxrisk.score_trajectories(model, ego, objects)
        weight = table.weight[:, None]
        return _Scores(weight * scores.probability[:, 0], weight * scores.risk[:, 0])

    def refuse_unresolved(self, problem: Problem) -> None:
        """Raise an error for a forecast that the tables cannot score."""
        table = problem.forecasts
        if not self.models:
            return
        if _is_correlated(table).any():
            raise ValueError(
                f"forecasts[{table.owner[_is_correlated(table)].min()}] has errors of position, "
                "heading and speed that are correlated, as KinematicForecaster's are. Tables and "
                "Polar take only independent ones. Leave out the planner's `integrator`, whose "
                "default takes any forecast; or forecast with constant_velocity_forecast"
            )
        # The search would only keep far from a road user that is too narrow. On top of the ego, a
        # table says which std is too small for it.
        in_use = table.taken(slice(max(table.valid.any(1).sum(), 1)))
        centred = in_use._replace(mean=0 * in_use.mean)
        for place in range(len(self.models)):
            self._scores(problem, place, centred, centred.mean[0], is_check=True)

    def estimate(
        self, problem: Problem, pricing: Pricing, states: jax.Array, *, is_reversible: bool
    ) -> Estimate:
        """The bounds hold for the sum over all road users, so its exposure has one row."""
        by_group = [
            self._scores(problem, place, problem.forecasts.taken(rows), states[1:], is_check=False)
            for place, rows in enumerate(self.nearest)
        ]
        scores = jax.tree.map(lambda *parts: jnp.concatenate(parts), *by_group)
        table = problem.forecasts.taken(self.nearest.ravel())
        toll = harm.toll_of(problem, table, states, *scores)
        toll = jax.tree.map(lambda by_row: by_row.sum(0), toll)
        # The harm of one contact is met at each step that it lasts.
        toll = toll._replace(urgent_harm=toll.urgent_harm * problem._dt / CONTACT_TIME)

        probability = scores.probability.sum(0)
        usage = jnp.maximum(
            probability / self.bounds.probability, scores.risk.sum(0) / self.bounds.risk
        )
        stakes = stakes_of(problem, pricing, usage, toll)
        # Any margin gives the same totals. This one is nearly linear in the position, as are then
        # the logarithms of the stakes.
        margin = margin_for(jnp.log(_LEAST_PROBABILITY + probability / (2 + 2 * probability)))
        tail = log_tail(margin)
        exposure = Exposure(
            margin=margin,
            log_usage=safe_log(stakes.usage * jnp.exp(-tail)),
            log_cost=safe_log(stakes.cost * jnp.exp(-tail)),
        )
        return Estimate(
            exposure=jax.tree.map(lambda by_step: by_step[:, None], exposure),
            crowding=jnp.full((1, len(margin)), IDLE, states.dtype),
            has_struck=_has_struck(problem, table, scores.probability),
        )

    def _worst_scores(self, problem: Problem, states: jax.Array, is_reversible: bool) -> _Scores:
        """At each step, or at a time just before it if that is worse for the sum over all rows."""
        table = problem.forecasts
        count = _substeps_needed(*jax.lax.stop_gradient((problem, states)))

        def look_back(substep: jax.Array, worst: _Scores) -> _Scores:
            back = (substep % count / count).astype(states.dtype)
            ego = states[1:] - back * jnp.diff(states, axis=0)

            def for_rows(rows: Table) -> _Scores:
                way = back * problem._dt * velocity(rows.mean)
                earlier = rows._replace(mean=rows.mean.at[..., POSITION].add(-way))
                by_group = [
                    self._scores(problem, place, earlier, ego, is_check=True)
                    for place in range(len(self.groups))
                ]
                return jax.tree.map(lambda *parts: sum(parts), *by_group)

            found = for_rows(table) if is_reversible else table.by_blocks(for_rows)
            # NaN counts as worse, and stays.
            return jax.tree.map(
                lambda new, old: jnp.where(new.sum(0) < old.sum(0), old, new + 0 * old),
                found,
                worst,
            )

        zero = jnp.zeros(table.valid.shape, states.dtype)
        substeps = _MOST_SUBSTEPS if is_reversible else count
        return jax.lax.fori_loop(0, substeps, look_back, _Scores(zero, zero))

    def spending(self, problem: Problem, states: jax.Array, *, is_reversible: bool) -> Spending:
        table = problem.forecasts
        scores = self._worst_scores(problem, states, is_reversible)
        probability = scores.probability.sum(0)
        risk = scores.risk.sum(0)
        usage = jnp.maximum(
            probability.max() / self.bounds.probability, risk.max() / self.bounds.risk
        )

        toll = harm.toll_of(problem, table, states, *scores)
        first_share = _first_contacts(scores.probability) / (scores.probability + 1e-15)
        return Spending(
            probability=jnp.minimum(probability, 1),
            risk=risk,
            usage=usage,
            usage_by_forecast=jnp.zeros_like(table.weight),
            toll=harm.Toll(
                risk=toll.risk.sum(),
                harm=(first_share * toll.harm).sum(),
                urgent_harm=(first_share * toll.urgent_harm).sum(),
            ),
        )

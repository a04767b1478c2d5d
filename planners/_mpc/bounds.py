"""Bounds on each step's risk and probability, as a constraint.

It is steered by coarse slices, and checked by fine ones.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk
from planners._mpc.costs import BOUND_MARGIN, BOUND_WEIGHT, FIRST_PRICE, Bounds
from planners._mpc.dynamics import HEADING, POSE, POSITION, SPEED
from planners._mpc.forecast import Slots, velocity
from planners._mpc.problem import Problem, Spending

Integrator = jaxrisk.Tables | jaxrisk.Slices | jaxrisk.Polar

# The fewest slices there are. What the search finds is checked at full resolution.
_COARSE_SLICES = jaxrisk.Slices(0.01)
_MOST_SUBSTEPS = 16
_INDEPENDENT = np.array([[1, 1, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]], bool)
# Deep in a contact the probability has no gradient, so the search for the least harm adds this to
# the covariances.
_BLUR = np.diag([0.25, 0.25, 0.0, 0.0]) ** 2
# In the harm of a plan, a step counts half for each this many seconds that it lies ahead.
_HARM_HALF_LIFE = 1.5
# The cost of exceeding a bound by itself once more, which is above that of any manoeuvre.
_COST_OF_EXCESS = 1e4


class Kind(NamedTuple):
    """The road users that one model serves. The size is empty if the integrator takes any."""

    circles: int
    size: tuple[float, ...] = ()

    @classmethod
    def of(cls, vehicle: jaxrisk.Vehicle, integrator: Integrator | None) -> "Kind":
        size = float(vehicle.length), float(vehicle.width), float(vehicle.mass)
        return cls(vehicle.circles, size if has_tables(integrator) else ())


def has_tables(integrator: Integrator | None) -> bool:
    return isinstance(integrator, jaxrisk.Tables | jaxrisk.Polar)


@functools.lru_cache(64)
def _tabled_model(ego: Kind, other: Kind, integrator: Integrator) -> jaxrisk.Model:
    first, second = (
        jaxrisk.Vehicle(size[0], size[1], size[2], circles) for circles, size in (ego, other)
    )
    return jaxrisk.build_model(first, second, integrator=integrator)


def _objects(slots: Slots, is_correlated: bool) -> jaxrisk.ObjectState:
    if is_correlated:
        return jaxrisk.ObjectState.from_cov(slots.mean, slots.cov, valid=slots.valid)
    heading_std, speed_std = (
        jnp.sqrt(slots.cov[..., each, each] + 1e-20) for each in (HEADING, SPEED)
    )
    position_cov = slots.cov[..., POSITION, POSITION]
    return jaxrisk.ObjectState(slots.mean, position_cov, heading_std, speed_std, valid=slots.valid)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WithinBounds:
    bounds: Bounds
    models: tuple[jaxrisk.Model, ...]  # for each kind, if the integrator has tables
    nearest: Any  # [kinds, slots] the rows of the forecasts that the search sees
    kinds: tuple[Kind, ...] = dataclasses.field(metadata={"static": True})
    slices: jaxrisk.Slices | None = dataclasses.field(metadata={"static": True})
    is_correlated: bool = dataclasses.field(metadata={"static": True})

    def _scores(
        self, problem: Problem, place: int, slots: Slots, states: jax.Array, is_check: bool
    ) -> jax.Array:
        """[risk or probability, ..., steps] Σ weight · score over the rows of one kind.

        The states are [..., steps, 4].
        """
        if self.models:
            model = self.models[place].with_severity(problem._severity)
        else:
            others = jaxrisk.Vehicle(
                slots.length, slots.width, slots.mass, self.kinds[place].circles
            )
            slices = self.slices or (None if is_check else _COARSE_SLICES)
            model = jaxrisk.build_model(
                problem._ego, others, severity=problem._severity, integrator=slices
            )
        own = slots._replace(valid=slots.valid & (slots.kind == place)[:, None])
        objects = _objects(own, is_check and self.is_correlated)
        scores = jaxrisk.score_trajectories(
            model, jaxrisk.EgoState(states[..., POSE], states[..., SPEED]), objects
        )
        weight = jnp.where(slots.weight >= 0, slots.weight, jnp.nan)[:, None]
        return (jnp.stack([scores.risk, scores.probability])[..., 0, :] * weight).sum(-2)

    def refuse_unresolved(self, problem: Problem) -> None:
        """Put every road user on top of the ego.

        The search would only keep far from one that a table cannot score.
        """
        centred = problem.forecasts._replace(mean=0 * problem.forecasts.mean)
        for place in range(len(self.models)):
            # Outside jit, a table says which std is too small for it.
            self._scores(problem, place, centred, centred.mean[0], True)

    def residuals(
        self, problem: Problem, states: jax.Array, price: jax.Array, is_reversible: bool
    ) -> Any:
        """On a log scale, a bound pushes about as hard from far beyond it as from close by."""
        totals = jnp.zeros((2, len(states) - 1), states.dtype)
        for place in range(len(self.kinds)):
            slots = problem.forecasts.taken(self.nearest[place])
            blurred = slots._replace(cov=slots.cov + (price == 0) * _BLUR)
            totals += self._scores(problem, place, blurred, states[1:], False)
        weight = BOUND_WEIGHT * jnp.where(price > 0, price / FIRST_PRICE, 10)
        excess = jnp.log(totals / (BOUND_MARGIN * jnp.stack(self.bounds))[:, None] + 1e-12)
        return jnp.sqrt(weight) * excess, jnp.sqrt(problem.weights.risk * totals[:1] + 1e-6)

    def spending(
        self, problem: Problem, states: jax.Array, wanted: jax.Array, is_reversible: bool
    ) -> Spending:
        """At each step; then at times between, if an object could otherwise pass through unseen."""
        slots = problem.forecasts
        dt = problem._dt
        travel = dt * jnp.linalg.norm(velocity(slots.mean) - velocity(states[:, None, 1:]), axis=-1)
        needed = (
            2
            * travel
            / (problem._ego.length + slots.length[:, None])
            * (slots.valid & wanted[:, None, None])
        )
        count = jnp.clip(
            jnp.ceil(jnp.nan_to_num(jax.lax.stop_gradient(needed).max())), 1, _MOST_SUBSTEPS
        ).astype(int)
        # Far from everyone, a plan takes no work.
        states = jnp.where(wanted[:, None, None], states, 1e4)

        def look(substep: jax.Array, worst: jax.Array) -> jax.Array:
            back = (substep % count / count).astype(states.dtype)
            earlier = slots._replace(
                mean=slots.mean.at[..., POSITION].add(-back * dt * velocity(slots.mean))
            )
            ego = states[:, 1:] - back * jnp.diff(states, axis=1)
            found = (
                self._scores(problem, place, earlier, ego, True) for place in range(len(self.kinds))
            )
            return jnp.maximum(worst, sum(found, jnp.zeros_like(worst)))

        # JAX cannot reverse a loop of unknown length.
        substeps = _MOST_SUBSTEPS if is_reversible else count
        none = jnp.zeros((2, *states[:, 1:, 0].shape))
        risk, probability = scores = jax.lax.fori_loop(0, substeps, look, none)
        usages = scores / jnp.stack(self.bounds)[:, None, None]
        excess = jax.nn.relu(usages - 1).sum(0) * 0.5 ** (
            dt * np.arange(risk.shape[-1]) / _HARM_HALF_LIFE
        )
        # The worst step stands for the impact; the mean tells apart plans that share it.
        harm = _COST_OF_EXCESS * (excess.max(-1) + excess.mean(-1))
        unknown = jnp.zeros((len(states), len(slots.weight)))
        return Spending(jnp.minimum(probability, 1), risk, usages.max((0, 2)), unknown, harm)


def within_bounds(
    bounds: Bounds,
    ego: jaxrisk.Vehicle,
    kinds: tuple[Kind, ...],
    integrator: Any,
    table: Slots,
    slots: int,
) -> WithinBounds:
    models = [
        _tabled_model(Kind.of(ego, integrator), kind, integrator)
        for kind in kinds
        if has_tables(integrator)
    ]
    is_own = (table.kind == np.arange(len(kinds))[:, None]) & table.valid.any(1)
    nearest = np.argsort(~is_own, kind="stable")[:, :slots]
    slices = integrator if isinstance(integrator, jaxrisk.Slices) else None
    return WithinBounds(
        bounds, tuple(models), nearest, kinds, slices, bool(table.cov[..., ~_INDEPENDENT].any())
    )

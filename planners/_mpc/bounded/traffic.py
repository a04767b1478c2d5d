"""Packing any number of forecasts into batches of fixed shape, and scoring a plan's steps against them."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk
from planners._mpc.dynamics import HEADING, POSE, POSITION, SPEED
from planners._mpc.forecast import Forecast, Slots, tabulate, velocity

Integrator = jaxrisk.Tables | jaxrisk.Slices | jaxrisk.Polar

_MAX_SUBSTEPS = 16
_INDEPENDENT = np.array([[1, 1, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]], bool)


class Kind(NamedTuple):
    """The road users that one model serves. The size is empty if the integrator takes any."""

    circles: int
    size: tuple[float, ...] = ()

    @classmethod
    def of(cls, vehicle: jaxrisk.Vehicle, integrator: Integrator | None) -> "Kind":
        size = float(vehicle.length), float(vehicle.width), float(vehicle.mass)
        return cls(vehicle.circles, size if has_tables(integrator) else ())


Batch = dict[Kind, Slots]


class StepScores(NamedTuple):
    """Sums over road users, each [steps]."""

    risk: Any
    probability: Any


def has_tables(integrator: Integrator | None) -> bool:
    return isinstance(integrator, jaxrisk.Tables | jaxrisk.Polar)


@functools.partial(jax.tree_util.register_dataclass, data_fields=["models"], meta_fields=["slices", "correlated"])
@dataclasses.dataclass(frozen=True)
class Scorer:
    """How a batch is scored: by a model that was built for a kind, or else by slices."""

    models: dict[Kind, jaxrisk.Model]
    slices: jaxrisk.Slices | None
    correlated: bool


@functools.lru_cache(64)
def tabled_model(ego_size: tuple[float, ...], ego_circles: int, kind: Kind, integrator: Integrator) -> jaxrisk.Model:
    ego, other = (
        jaxrisk.Vehicle(length, width, mass, circles)
        for (length, width, mass), circles in ((ego_size, ego_circles), (kind.size, kind.circles))
    )
    return jaxrisk.build_model(ego, other, integrator=integrator)


def pack(
    forecasts: Sequence[Forecast],
    kinds: Sequence[Kind],
    integrator: Integrator | None,
    slots: int,
    origin: np.ndarray,
    guess: np.ndarray,
) -> list[Batch]:
    """Batches, each with `slots` rows for each kind. The first holds those nearest to the guessed plan."""
    own_kinds, tables = [Kind.of(forecast.vehicle, integrator) for forecast in forecasts], {}
    for kind in sorted({*kinds, *own_kinds}):
        members = {index: forecast for index, forecast in enumerate(forecasts) if own_kinds[index] == kind}
        table = tabulate(members, len(guess), origin)
        spread = np.sqrt(abs(np.trace(table.cov[..., POSITION, POSITION], axis1=-2, axis2=-1)))
        gaps = np.linalg.norm(table.mean[..., POSITION] - guess, axis=-1) - table.length[:, None] / 2 - spread
        tables[kind] = table.taken(np.argsort(np.where(table.valid, gaps, np.inf).min(-1)))
    most = max([1, *(len(table.weight) for table in tables.values())])
    return [
        {kind: table.taken(np.s_[start:]).filled_to(slots) for kind, table in tables.items()}
        for start in range(0, most, slots)
    ]


def is_correlated(batches: Sequence[Batch]) -> bool:
    return any(slots.cov[..., ~_INDEPENDENT].any() for batch in batches for slots in batch.values())


def substeps(ego: jaxrisk.Vehicle, batch: Batch, states: np.ndarray, dt: float) -> Iterator[tuple[Batch, np.ndarray]]:
    """The batch and the ego at each step; then at times between, if an object could otherwise pass through unseen."""
    count = 1.0
    for slots in batch.values():
        # count ≥ |relative velocity| · dt / (half the joint length)
        travel = dt * np.linalg.norm(velocity(slots.mean) - velocity(states[1:]), axis=-1)
        count = np.max(2 * travel / (float(ego.length) + slots.length[:, None]), where=slots.valid, initial=count)
    for steps_back in np.linspace(0, 1, int(min(np.ceil(count), _MAX_SUBSTEPS)), endpoint=False).tolist():
        earlier = {
            kind: slots._replace(mean=slots.mean - steps_back * dt * velocity(slots.mean) @ np.eye(2, 4))
            for kind, slots in batch.items()
        }
        yield earlier, states[1:] - steps_back * np.diff(states, axis=0)


def _objects(slots: Slots, correlated: bool) -> jaxrisk.ObjectState:
    if correlated:
        return jaxrisk.ObjectState.from_cov(slots.mean, slots.cov, valid=slots.valid)
    heading_std, speed_std = (slots.cov[..., each, each] ** 0.5 for each in (HEADING, SPEED))
    position_cov = slots.cov[..., POSITION, POSITION]
    return jaxrisk.ObjectState(slots.mean, position_cov, heading_std, speed_std, valid=slots.valid)


def step_scores(ego: jaxrisk.Vehicle, severity: jaxrisk.Severity, scorer: Scorer, batch: Batch, states: Any) -> Any:
    """Σ weight · score over the slots of a batch, along the ego's states [steps, state size]."""
    ego_states, totals = jaxrisk.EgoState(states[:, POSE], states[:, SPEED]), [jnp.zeros((2, len(states)))]
    for kind, slots in batch.items():
        if kind in scorer.models:
            model = scorer.models[kind].with_severity(severity)
        else:
            others = jaxrisk.Vehicle(slots.length, slots.width, slots.mass, kind.circles)
            model = jaxrisk.build_model(ego, others, severity=severity, integrator=scorer.slices)
        scores = jaxrisk.score_trajectories(model, ego_states, _objects(slots, scorer.correlated))
        # A slot is scored as a road user with a single mode.
        by_slot = jnp.stack([scores.risk, scores.probability]).squeeze(2)
        totals.append((by_slot * slots.weight[:, None]).sum(1))
    return StepScores(*functools.reduce(jnp.add, totals))

"""Packing any number of forecasts into arrays of fixed shape, and scoring plans against them."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk
from planners._checks import finite_array, require_one_vehicle

_MOST_MOMENTS = 16


@dataclasses.dataclass(frozen=True, eq=False)
class Forecast:
    """Where one road user may be at each step of the horizon, from the first one after now.

    Args:
        vehicle: Its size and mass.
        states: [steps], or [modes, steps].
        weights: [modes] Their probabilities. Needed for more than one mode.
    """

    vehicle: jaxrisk.Vehicle
    states: jaxrisk.ObjectState
    weights: Any = (1.0,)

    def __post_init__(self) -> None:
        require_one_vehicle("vehicle", self.vehicle)
        if not isinstance(self.states, jaxrisk.ObjectState) or len(self.states.shape) not in (1, 2):
            raise ValueError("states must be a jaxrisk.ObjectState with shape [steps] or [modes, steps]")
        modes = self.states.shape[:-1] or (1,)
        weights = finite_array(f"weights, one for each mode of states {list(self.states.shape)},", self.weights, modes)
        if weights.min(initial=0) < 0 or abs(weights.sum() - 1) > 1e-4:
            raise ValueError(f"weights must be at least 0 and sum to 1, not {weights.tolist()}")


class Slots(NamedTuple):
    """Each row is one mode of one road user."""

    size: Any  # [slots, 3] length, width, mass
    weight: Any
    valid: Any  # [slots, steps]
    mean: Any
    position_cov: Any
    heading_std: Any
    speed_std: Any


def _modes(forecast: Forecast, steps: int, origin: np.ndarray) -> Slots:
    states, vehicle, weights = forecast.states, forecast.vehicle, np.asarray(forecast.weights, float)
    if states.shape[-1] != steps:
        raise ValueError(f"a forecast must have the planner's {steps} steps, not {states.shape[-1]}")
    valid = np.ones(states.shape, bool) if states.valid is None else states.valid
    fields = valid, np.asarray(states.mean) - [*origin, 0, 0], states.position_cov, states.heading_std, states.speed_std
    size = np.tile([float(vehicle.length), float(vehicle.width), float(vehicle.mass)], (len(weights), 1))
    return Slots(
        size,
        weights,
        *(np.reshape(np.asarray(field), (len(weights), steps, *field.shape[len(states.shape) :])) for field in fields),
    )


def _empty(slots: int, steps: int) -> Slots:
    zeros = (np.zeros((slots, steps, *shape)) for shape in ((4,), (2, 2), (), ()))
    return Slots(np.ones((slots, 3)), np.zeros(slots), np.zeros((slots, steps), bool), *zeros)


def pack(
    forecasts: Sequence[Forecast], circles: Sequence[int], slots: int, origin: np.ndarray, guess: np.ndarray
) -> list[dict[int, Slots]]:
    """Batches, each with `slots` rows for each number of circles. The first holds those nearest to the guessed plan."""
    steps, tables = len(guess), {}
    for count in sorted({*circles, *(forecast.vehicle.circles for forecast in forecasts)}):
        members = [_modes(forecast, steps, origin) for forecast in forecasts if forecast.vehicle.circles == count]
        table = Slots(*map(np.concatenate, zip(_empty(0, steps), *members, strict=True)))
        spread = np.sqrt(abs(np.trace(table.position_cov, axis1=-2, axis2=-1)))
        gaps = np.linalg.norm(table.mean[..., :2] - guess, axis=-1) - table.size[:, :1] / 2 - spread
        order = np.argsort(np.where(table.valid, gaps, np.inf).min(-1))
        tables[count] = Slots(*(field[order] for field in table))
    most = max(len(table.weight) for table in tables.values())

    def batch(table: Slots, start: int) -> Slots:
        return Slots(
            *(
                np.concatenate([field[start:], spare])[:slots]
                for field, spare in zip(table, _empty(slots, steps), strict=True)
            )
        )

    return [{count: batch(table, start) for count, table in tables.items()} for start in range(0, max(most, 1), slots)]


def _velocity(states: np.ndarray) -> np.ndarray:
    return states[..., 3:4] * np.stack([np.cos(states[..., 2]), np.sin(states[..., 2])], -1)


def moments(
    ego: jaxrisk.Vehicle, batch: dict[int, Slots], states: np.ndarray, dt: float
) -> Iterator[tuple[dict[int, Slots], np.ndarray]]:
    """The batch and the ego at each step; then at times between, if an object could otherwise pass through unseen."""
    count = 1.0
    for slots in batch.values():
        travel = dt * np.linalg.norm(_velocity(slots.mean) - _velocity(states[1:]), axis=-1)
        count = np.max(2 * travel / (float(ego.length) + slots.size[:, :1]), where=slots.valid, initial=count)
    for back in np.linspace(0, 1, int(min(np.ceil(count), _MOST_MOMENTS)), endpoint=False).tolist():
        earlier = {
            circles: slots._replace(mean=slots.mean - back * dt * _velocity(slots.mean) @ np.eye(2, 4))
            for circles, slots in batch.items()
        }
        yield earlier, states[1:] - back * np.diff(states, axis=0)


def step_scores(
    ego: jaxrisk.Vehicle, severity: Any, integrator: jaxrisk.Slices | None, batch: dict[int, Slots], states: jax.Array
) -> jax.Array:
    """[risk or probability, steps] Along the states [steps, ...], summed over a batch."""
    ego_states, totals = jaxrisk.EgoState(states[:, :3], states[:, 3]), []
    for circles, slots in batch.items():
        others = jaxrisk.Vehicle(slots.size[:, 0], slots.size[:, 1], slots.size[:, 2], circles)
        objects = jaxrisk.ObjectState(
            slots.mean, slots.position_cov, slots.heading_std, slots.speed_std, valid=slots.valid
        )
        model = jaxrisk.build_model(ego, others, severity=severity, integrator=integrator)
        scores = jaxrisk.score_trajectories(model, ego_states, objects)
        totals.append([(values[:, 0] * slots.weight[:, None]).sum(0) for values in (scores.risk, scores.probability)])
    return jnp.asarray(totals).sum(0)

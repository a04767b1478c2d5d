"""Packing any number of forecasts into arrays of fixed shape, and scoring plans against them."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk
from planners._checks import finite_array, require_one_vehicle
from planners._mpc.dynamics import HEADING, POSE, POSITION, SPEED

_MAX_SUBSTEPS = 16
_ONE_MODE = (1.0,)


@dataclasses.dataclass(frozen=True, eq=False)
class Forecast:
    """Where one road user may be at each step of the horizon, from the first one after now.

    Args:
        vehicle: The road user's size and mass.
        states: [steps] A `jaxrisk.ObjectState`, or a `jaxrisk.Mixture` whose weights are the same at every step.
            An `ObjectState` of shape [modes, steps] with `weights` stands for `Mixture(states, weights, axis=0)`.
        weights: [modes] The probabilities of the modes of such an `ObjectState`. Leave it out for a `Mixture`.
    """

    vehicle: jaxrisk.Vehicle
    states: jaxrisk.ObjectState | jaxrisk.Mixture
    weights: Any = _ONE_MODE
    # [steps] The one form in which the planner reads a forecast.
    _mixture: jaxrisk.Mixture = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        require_one_vehicle("vehicle", self.vehicle)
        object.__setattr__(self, "_mixture", self._read_mixture())

    def _read_mixture(self) -> jaxrisk.Mixture:
        states = self.states
        if isinstance(states, jaxrisk.Mixture):
            if len(states.shape) != 1:
                raise ValueError(f"a Mixture given as states must have shape [steps], not {list(states.shape)}")
            if not np.array_equal(self.weights, _ONE_MODE):
                raise ValueError("weights must be left out when states is a Mixture, which has its own")
            # Asking now refuses weights that change over time where the forecast is made, not in a later replan.
            states.lasting_weights()
            return states
        if not isinstance(states, jaxrisk.ObjectState) or len(states.shape) not in (1, 2):
            raise ValueError(
                "states must be a jaxrisk.ObjectState with shape [steps] or [modes, steps], "
                "or a jaxrisk.Mixture with shape [steps]"
            )
        modes = states.shape[:-1] or (1,)
        weights = finite_array(f"weights, one for each mode of states {list(states.shape)},", self.weights, modes)
        if weights.min(initial=0) < 0 or abs(weights.sum() - 1) > 1e-4:
            raise ValueError(f"weights must be at least 0 and sum to 1, not {weights.tolist()}")
        return _mixture_on_host(states, weights)


@functools.cache
def _mixture_structure() -> Any:
    """The pytree of a mixture, with its modes and its weights as the two leaves."""
    mixture = jaxrisk.Mixture(jaxrisk.ObjectState.from_std(np.zeros((1, 4)), np.zeros(4)), _ONE_MODE)
    return jax.tree.structure(mixture, is_leaf=lambda node: node is not mixture)


def _mixture_on_host(states: jaxrisk.ObjectState, weights: np.ndarray) -> jaxrisk.Mixture:
    """`Mixture(states, weights, axis=0)` for checked states [modes, steps] or [steps], as views in NumPy.

    The constructor would copy each field to the device, only for `pack` to fetch it back. That would be paid for
    every road user at every replan.
    """

    def modes_last(field: jax.Array) -> np.ndarray:
        return np.asarray(field).swapaxes(0, 1) if len(states.shape) == 2 else np.asarray(field)[:, None]

    modes = jax.tree.map(modes_last, states)
    return jax.tree.unflatten(_mixture_structure(), [modes, np.broadcast_to(weights, modes.shape)])


class Slots(NamedTuple):
    """Each row is one mode of one road user. Positions are relative to the origin of the replan."""

    length: Any  # [slots]
    width: Any  # [slots]
    mass: Any  # [slots]
    weight: Any  # [slots] the probability of the mode
    valid: Any  # [slots, steps]
    mean: Any  # [slots, steps, 4]
    position_cov: Any  # [slots, steps, 2, 2]
    heading_std: Any  # [slots, steps]
    speed_std: Any  # [slots, steps]


# The slots for each number of circles.
Batch = dict[int, Slots]


class StepScores(NamedTuple):
    """Sums over road users, each [steps]."""

    risk: Any
    probability: Any


def _slots_of(forecast: Forecast, steps: int, origin: np.ndarray) -> Slots:
    mixture, vehicle = forecast._mixture, forecast.vehicle
    if mixture.shape != (steps,):
        raise ValueError(f"a forecast must have the planner's {steps} steps, not {mixture.shape[-1]}")
    states, weights = mixture.modes, np.asarray(mixture.lasting_weights(), float)

    def by_mode(field: Any) -> np.ndarray:
        """From [steps, modes, ...] to [modes, steps, ...]."""
        return np.asarray(field).swapaxes(0, 1)

    return Slots(
        length=np.full(len(weights), float(vehicle.length)),
        width=np.full(len(weights), float(vehicle.width)),
        mass=np.full(len(weights), float(vehicle.mass)),
        weight=weights,
        valid=by_mode(np.ones(states.shape, bool) if states.valid is None else states.valid),
        mean=by_mode(states.mean) - [*origin, 0, 0],
        position_cov=by_mode(states.position_cov),
        heading_std=by_mode(states.heading_std),
        speed_std=by_mode(states.speed_std),
    )


def _empty_slots(slots: int, steps: int) -> Slots:
    return Slots(
        length=np.ones(slots),
        width=np.ones(slots),
        mass=np.ones(slots),
        weight=np.zeros(slots),
        valid=np.zeros((slots, steps), bool),
        mean=np.zeros((slots, steps, 4)),
        position_cov=np.zeros((slots, steps, 2, 2)),
        heading_std=np.zeros((slots, steps)),
        speed_std=np.zeros((slots, steps)),
    )


def pack(
    forecasts: Sequence[Forecast], circles: Sequence[int], slots: int, origin: np.ndarray, guess: np.ndarray
) -> list[Batch]:
    """Batches, each with `slots` rows for each number of circles. The first holds those nearest to the guessed plan."""
    steps, tables = len(guess), {}
    for count in sorted({*circles, *(forecast.vehicle.circles for forecast in forecasts)}):
        members = [_slots_of(forecast, steps, origin) for forecast in forecasts if forecast.vehicle.circles == count]
        table = Slots(*map(np.concatenate, zip(_empty_slots(0, steps), *members, strict=True)))
        spread = np.sqrt(abs(np.trace(table.position_cov, axis1=-2, axis2=-1)))
        gaps = np.linalg.norm(table.mean[..., POSITION] - guess, axis=-1) - table.length[:, None] / 2 - spread
        order = np.argsort(np.where(table.valid, gaps, np.inf).min(-1))
        tables[count] = Slots(*(field[order] for field in table))
    most = max(len(table.weight) for table in tables.values())
    padding = _empty_slots(slots, steps)

    def rows(table: Slots, start: int) -> Slots:
        return Slots(
            *(np.concatenate([field[start:], spare])[:slots] for field, spare in zip(table, padding, strict=True))
        )

    return [{count: rows(table, start) for count, table in tables.items()} for start in range(0, max(most, 1), slots)]


def _velocity(states: np.ndarray) -> np.ndarray:
    return states[..., SPEED, None] * np.stack([np.cos(states[..., HEADING]), np.sin(states[..., HEADING])], -1)


def substeps(ego: jaxrisk.Vehicle, batch: Batch, states: np.ndarray, dt: float) -> Iterator[tuple[Batch, np.ndarray]]:
    """The batch and the ego at each step; then at times between, if an object could otherwise pass through unseen."""
    count = 1.0
    for slots in batch.values():
        # count ≥ |relative velocity| · dt / (half the joint length)
        travel = dt * np.linalg.norm(_velocity(slots.mean) - _velocity(states[1:]), axis=-1)
        count = np.max(2 * travel / (float(ego.length) + slots.length[:, None]), where=slots.valid, initial=count)
    for steps_back in np.linspace(0, 1, int(min(np.ceil(count), _MAX_SUBSTEPS)), endpoint=False).tolist():
        earlier = {
            circles: slots._replace(mean=slots.mean - steps_back * dt * _velocity(slots.mean) @ np.eye(2, 4))
            for circles, slots in batch.items()
        }
        yield earlier, states[1:] - steps_back * np.diff(states, axis=0)


def step_scores(
    ego: jaxrisk.Vehicle, severity: jaxrisk.Severity, integrator: jaxrisk.Slices | None, batch: Batch, states: jax.Array
) -> StepScores:
    """Σ weight · score over the slots of a batch, along the ego's states [steps, state size]."""
    ego_states, totals = jaxrisk.EgoState(states[:, POSE], states[:, SPEED]), []
    for circles, slots in batch.items():
        others = jaxrisk.Vehicle(slots.length, slots.width, slots.mass, circles)
        objects = jaxrisk.ObjectState(
            slots.mean, slots.position_cov, slots.heading_std, slots.speed_std, valid=slots.valid
        )
        model = jaxrisk.build_model(ego, others, severity=severity, integrator=integrator)
        scores = jaxrisk.score_trajectories(model, ego_states, objects)
        # A slot is scored as a road user with a single mode.
        totals.append(
            [(values.squeeze(1) * slots.weight[:, None]).sum(0) for values in (scores.risk, scores.probability)]
        )
    return StepScores(*jnp.asarray(totals).sum(0))

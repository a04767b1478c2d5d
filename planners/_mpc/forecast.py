"""What the planner is told of other road users, and the same as a table of modes."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxrisk
from planners._checks import finite_array, require_one_vehicle
from planners._mpc.dynamics import HEADING, SPEED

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

    The constructor would copy each field to the device, only for `tabulate` to fetch it back. That would be paid for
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
    owner: Any  # [slots] the index of the forecast
    valid: Any  # [slots, steps]
    mean: Any  # [slots, steps, 4]
    cov: Any  # [slots, steps, 4, 4]

    def taken(self, rows: Any) -> "Slots":
        return Slots(*(field[rows] for field in self))

    def filled_to(self, count: int) -> "Slots":
        """The first `count` rows, with empty ones for any that are lacking."""
        return _joined([self, _empty_slots(count, self.valid.shape[1])]).taken(np.s_[:count])


def _empty_slots(slots: int, steps: int) -> Slots:
    return Slots(
        length=np.ones(slots),
        width=np.ones(slots),
        mass=np.ones(slots),
        weight=np.zeros(slots),
        owner=np.zeros(slots, int),
        valid=np.zeros((slots, steps), bool),
        mean=np.zeros((slots, steps, 4)),
        cov=np.zeros((slots, steps, 4, 4)),
    )


def _joined(parts: Sequence[Slots]) -> Slots:
    return Slots(*map(np.concatenate, zip(*parts, strict=True)))


def _slots_of(owner: int, forecast: Forecast, steps: int, origin: np.ndarray) -> Slots:
    mixture, vehicle = forecast._mixture, forecast.vehicle
    if mixture.shape != (steps,):
        raise ValueError(f"a forecast must have the planner's {steps} steps, not {mixture.shape[-1]}")
    states, weights = mixture.modes, np.asarray(mixture.lasting_weights(), float)

    def by_mode(field: Any) -> np.ndarray:
        """From [steps, modes, ...] to [modes, steps, ...]."""
        return np.asarray(field).swapaxes(0, 1)

    valid = by_mode(np.ones(states.shape, bool) if states.valid is None else states.valid) & (weights > 0)[:, None]
    return Slots(
        length=np.full(len(weights), float(vehicle.length)),
        width=np.full(len(weights), float(vehicle.width)),
        mass=np.full(len(weights), float(vehicle.mass)),
        weight=weights,
        owner=np.full(len(weights), owner),
        valid=valid,
        mean=np.where(valid[..., None], by_mode(states.mean) - [*origin, 0, 0], 0),
        cov=np.where(valid[..., None, None], by_mode(states.cov), 0),
    )


def tabulate(forecasts: Mapping[int, Forecast], steps: int, origin: np.ndarray) -> Slots:
    """The modes of forecasts, given by their index, that are present at any step."""
    slots = _joined([_empty_slots(0, steps), *(_slots_of(*each, steps, origin) for each in forecasts.items())])
    return slots.taken(slots.valid.any(1))


def velocity(states: np.ndarray) -> np.ndarray:
    return states[..., SPEED, None] * np.stack([np.cos(states[..., HEADING]), np.sin(states[..., HEADING])], -1)

"""What the planner is told of other road users, and the same as a table of modes."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk
from planners._checks import finite_array, refuse_traced, require_one_vehicle
from planners._mpc.dynamics import HEADING, POSITION, SPEED, X, Y

_ONE_MODE = (1.0,)
# A table has the first number of rows, times a power of the second. Each size compiles once.
_FEWEST_ROWS = 64
_GROWTH = 8
# Within this many stds of its mean, a road user may matter to the search.
_NEAR_STDS = 4.0


@dataclasses.dataclass(frozen=True, eq=False)
class Forecast:
    """Where one road user may be at each step of the horizon, from the first one after now.

    Args:
        vehicle: The road user's size and mass.
        states: [steps] A `jaxrisk.ObjectState`, or a `jaxrisk.Mixture` whose weights are the same
            at every step. An `ObjectState` of shape [modes, steps] with `weights` stands for
            `Mixture(states, weights, axis=0)`.
        weights: [modes] The probabilities of the modes of such an `ObjectState`. Leave it out for a
            `Mixture`.
    """

    vehicle: jaxrisk.Vehicle
    states: jaxrisk.ObjectState | jaxrisk.Mixture
    weights: Any = _ONE_MODE
    # [steps] The one form in which the planner reads a forecast.
    _mixture: jaxrisk.Mixture = dataclasses.field(init=False, repr=False)
    _weights: np.ndarray = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        refuse_traced(self.vehicle, self.states, self.weights)
        require_one_vehicle("vehicle", self.vehicle)
        object.__setattr__(self, "_mixture", self._read_mixture())
        object.__setattr__(self, "_weights", self._read_weights())

    def _read_weights(self) -> np.ndarray:
        weights = np.asarray(self._mixture.weights, float)
        if not (weights[_valid(self._mixture.modes)] >= 0).all():
            # They were made under jit. A replan refuses them, since it can say which of its
            # forecasts has them.
            return np.full(weights.shape[-1], np.nan)
        # Asking now refuses weights that change over time where the forecast is made, not in a
        # later replan.
        return np.asarray(self._mixture.lasting_weights(), float)

    def _read_mixture(self) -> jaxrisk.Mixture:
        states = self.states
        if isinstance(states, jaxrisk.Mixture):
            if len(states.shape) != 1:
                raise ValueError(
                    f"a Mixture given as states must have shape [steps], not {list(states.shape)}"
                )
            if not np.array_equal(self.weights, _ONE_MODE):
                raise ValueError(
                    "weights must be left out when states is a Mixture, which has its own"
                )
            return states
        if not isinstance(states, jaxrisk.ObjectState) or len(states.shape) not in (1, 2):
            raise ValueError(
                "states must be a jaxrisk.ObjectState with shape [steps] or [modes, steps], "
                "or a jaxrisk.Mixture with shape [steps]"
            )
        modes = states.shape[:-1] or (1,)
        weights = finite_array(
            f"weights, one for each mode of states {list(states.shape)},", self.weights, modes
        )
        if weights.min(initial=0) < 0 or abs(weights.sum() - 1) > 1e-4:
            raise ValueError(f"weights must be at least 0 and sum to 1, not {weights.tolist()}")
        return _mixture_on_host(states, weights)


def _valid(states: jaxrisk.ObjectState) -> np.ndarray:
    return np.ones(states.shape, bool) if states.valid is None else np.asarray(states.valid)


def require_finite(forecasts: Sequence[Forecast]) -> None:
    """What was made under `jit` holds NaN in place of an error, and would pass for far away."""
    for place, forecast in enumerate(forecasts):
        modes = forecast._mixture.modes
        valid = _valid(modes)
        parts = {
            "states": [np.asarray(field)[valid] for field in jax.tree.leaves(modes)],
            "weights": [forecast._weights],
            "vehicle": jax.tree.leaves(forecast.vehicle),
        }
        for name, arrays in parts.items():
            if valid.any() and not all(np.isfinite(array).all() for array in arrays):
                raise ValueError(
                    f"forecasts[{place}] has NaN or an impossible number in its {name}. If it was "
                    "made under jit, make it outside once to see why; mark a missing step with "
                    "valid=False"
                )


@functools.cache
def _mixture_structure() -> Any:
    """The pytree of a mixture, with its modes and its weights as the two leaves."""
    mixture = jaxrisk.Mixture(
        jaxrisk.ObjectState.from_std(np.zeros((1, 4)), np.zeros(4)), _ONE_MODE
    )
    return jax.tree.structure(mixture, is_leaf=lambda node: node is not mixture)


def _mixture_on_host(states: jaxrisk.ObjectState, weights: np.ndarray) -> jaxrisk.Mixture:
    """`Mixture(states, weights, axis=0)`, as views in NumPy.

    The states are checked ones, [modes, steps] or [steps].

    The constructor would copy each field to the device, only for `tabulate` to fetch it back. That
    would be paid for every road user at every replan.
    """

    def modes_last(field: jax.Array) -> np.ndarray:
        return (
            np.asarray(field).swapaxes(0, 1)
            if len(states.shape) == 2
            else np.asarray(field)[:, None]
        )

    modes = jax.tree.map(modes_last, states)
    return jax.tree.unflatten(_mixture_structure(), [modes, np.broadcast_to(weights, modes.shape)])


class Slots(NamedTuple):
    """Each row is one mode of one road user. Positions are relative to the origin of the replan."""

    length: Any  # [slots]
    width: Any  # [slots]
    mass: Any  # [slots]
    weight: Any  # [slots] the probability of the mode
    owner: Any  # [slots] the index of the forecast
    kind: Any  # [slots] the place of its model among the planner's
    valid: Any  # [slots, steps]
    mean: Any  # [slots, steps, 4]
    cov: Any  # [slots, steps, 4, 4]

    def taken(self, rows: Any) -> "Slots":
        return Slots(*(field[rows] for field in self))

    def cleared(self) -> "Slots":
        """With zeros at the steps that are not valid, which may hold NaN."""
        mean = jnp.where(self.valid[..., None], self.mean, 0)
        cov = jnp.where(self.valid[..., None, None], self.cov, 0)
        return self._replace(mean=mean, cov=cov)

    def is_finite(self) -> jax.Array:
        numbers = self.length, self.width, self.mass, self.weight, self.mean, self.cov
        return jnp.stack([jnp.isfinite(field).all() for field in numbers]).all()


def _slots_of(owner: int, forecast: Forecast, kind: int, steps: int, origin: np.ndarray) -> Slots:
    states = forecast._mixture.modes
    weights = forecast._weights
    vehicle = forecast.vehicle
    if states.shape[0] != steps:
        raise ValueError(f"a forecast must have the planner's {steps} steps, not {states.shape[0]}")
    # From [steps, modes, ...] to [modes, steps, ...].
    valid, mean, cov = (
        np.asarray(field).swapaxes(0, 1) for field in (_valid(states), states.mean, states.cov)
    )
    valid = valid & (weights > 0)[:, None]
    by_row = np.broadcast_arrays(vehicle.length, vehicle.width, vehicle.mass, weights, owner, kind)
    mean = np.where(valid[..., None], mean - [*origin, 0, 0], 0)
    cov = np.where(valid[..., None, None], cov, 0)
    return Slots._make([*by_row, valid, mean, cov])


def tabulate(
    forecasts: Sequence[Forecast],
    kinds: list[int],
    origin: np.ndarray,
    guess: np.ndarray,
    rows: int,
) -> Slots:
    """The modes, from the nearest to a guessed way [steps, 2] on.

    They are in at least so many rows, and in JAX's types.
    """
    steps = len(guess)
    real, whole = (jax.dtypes.canonicalize_dtype(each) for each in (float, int))
    by_row = *np.array([[1], [1], [1], [0]], real), *np.zeros((2, 1), whole)
    empty = (
        *by_row,
        np.zeros((1, steps), bool),
        np.zeros((1, steps, 4), real),
        np.zeros((1, steps, 4, 4), real),
    )
    parts = [
        _slots_of(owner, *each, steps, origin)
        for owner, each in enumerate(zip(forecasts, kinds, strict=True))
    ]
    slots = Slots(
        *(
            np.concatenate(column, dtype=column[-1].dtype)
            for column in zip(*parts, empty, strict=True)
        )
    )
    spread = np.sqrt(abs(slots.cov[..., X, X] + slots.cov[..., Y, Y]))
    gaps = (
        np.hypot(*(slots.mean[..., POSITION] - guess).T).T
        - np.hypot(slots.length, slots.width)[:, None] / 2
    )
    gaps = np.where(slots.valid, gaps - _NEAR_STDS * spread, np.inf).min(1)
    order = np.argsort(gaps, kind="stable")[: slots.valid.any(1).sum()]
    capacity = _FEWEST_ROWS
    while capacity < max(len(order), len(forecasts), rows):
        capacity *= _GROWTH
    return slots.taken(np.pad(order, (0, capacity - len(order)), constant_values=-1))


def velocity(states: jax.Array) -> jax.Array:
    return states[..., SPEED, None] * jnp.stack(
        [jnp.cos(states[..., HEADING]), jnp.sin(states[..., HEADING])], -1
    )

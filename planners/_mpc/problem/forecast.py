"""What the planner is told of other road users."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import jaxrisk
from jaxrisk._forecasting.kinds import KINDS, kind_by_label
from planners._checks import finite_array, refuse_traced, require_one_vehicle

_ONE_MODE = (1.0,)
# In metres. Whoever is no wider than this is taken for a pedestrian or a cyclist, by their length.
_WIDEST_PERSON = 1.2
_LONGEST_PEDESTRIAN = 1.2
_LONGEST_CYCLIST = 2.6


class _Guessed(str):
    """A kind that was left out, so that `dataclasses.replace` with another size guesses again."""

    __slots__ = ()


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
        kind: "vehicle", "cyclist" or "pedestrian", or a recording's type such as "bus". It says
            who would be hurt. Left out, it is guessed: up to 1.2 m wide, a body up to 1.2 m long
            is a pedestrian's, and one up to 2.6 m a cyclist's.
    """

    vehicle: jaxrisk.Vehicle
    states: jaxrisk.ObjectState | jaxrisk.Mixture
    weights: Any = _ONE_MODE
    kind: str | None = dataclasses.field(default=None, kw_only=True)
    # [steps] The one form in which the planner reads a forecast.
    _mixture: jaxrisk.Mixture = dataclasses.field(init=False, repr=False)
    _weights: np.ndarray = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        refuse_traced(self.vehicle, self.states, self.weights)
        require_one_vehicle("vehicle", self.vehicle)
        object.__setattr__(self, "_mixture", self._read_mixture())
        object.__setattr__(self, "_weights", self._read_weights())
        object.__setattr__(self, "kind", read_kind(self.kind, self.vehicle))

    def _read_weights(self) -> np.ndarray:
        weights = np.asarray(self._mixture.weights, float)
        if not (weights[valid_steps(self._mixture.modes)] >= 0).all():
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


def read_kind(label: Any, vehicle: jaxrisk.Vehicle) -> str:
    """One of `KINDS`. For None, it is guessed from the size."""
    if label is None or isinstance(label, _Guessed):
        return _Guessed(_kind_by_size(vehicle))
    kind = kind_by_label(label) if isinstance(label, str) else None
    if kind is None:
        raise ValueError(
            f"kind must be {', '.join(KINDS)}, or a recording's type such as 'bus'; not {label!r}"
        )
    return kind


def _kind_by_size(vehicle: jaxrisk.Vehicle) -> str:
    # To the millimetre, since float32 holds 1.2 as a little more.
    length = round(float(vehicle.length), 3)
    width = round(float(vehicle.width), 3)
    if width > _WIDEST_PERSON or length > _LONGEST_CYCLIST:
        return "vehicle"
    return "cyclist" if length > _LONGEST_PEDESTRIAN else "pedestrian"


def valid_steps(states: jaxrisk.ObjectState) -> np.ndarray:
    return np.ones(states.shape, bool) if states.valid is None else np.asarray(states.valid)


def require_finite(forecasts: Sequence[Forecast]) -> None:
    """What was made under `jit` holds NaN in place of an error, and would pass for far away."""
    for place, forecast in enumerate(forecasts):
        modes = forecast._mixture.modes
        valid = valid_steps(modes)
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

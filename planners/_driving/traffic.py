"""The road users that a driver has seen lately, and their forecasts."""

import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, Self

import jax
import numpy as np

import jaxrisk
from planners import _checks as checks
from planners._mpc.problem.forecast import Forecast, read_kind

# Called as a `KinematicForecaster` is.
Forecaster = Callable[..., jaxrisk.Mixture | jaxrisk.ObjectState]

# In seconds: how much of a track is kept, and for how long someone who is missed is still forecast.
_PAST = 1.0
_REMEMBERED = 0.5


def past_steps(dt: float) -> int:
    """How many states a history has before its present one."""
    return max(round(_PAST / dt), 1)


class _Track(NamedTuple):
    vehicle: jaxrisk.Vehicle
    kind: str
    history: np.ndarray  # [past, 4] with the present last, and NaN where it was not seen
    cov: np.ndarray  # [4, 4] of its latest state
    missed: int  # steps since then


def _read_state(state: Any) -> tuple[np.ndarray, np.ndarray]:
    """Its mean and covariance. A mean of NaN stands for a state that is not `valid`."""
    if not isinstance(state, jaxrisk.ObjectState):
        mean = checks.finite_array("its x, y, heading and speed", state, (4,))
        return mean, np.zeros((4, 4))
    if state.shape:
        raise ValueError(f"its ObjectState must be a single state, not {list(state.shape)}")
    if state.valid is not None and not state.valid:
        return np.full(4, np.nan), np.zeros((4, 4))
    mean = checks.finite_array("its mean", state.mean)
    return mean, checks.finite_array("its covariance", state.cov)


def _read_sighting(entry: Any, earlier: np.ndarray) -> _Track:
    if not isinstance(entry, tuple | list) or len(entry) not in (2, 3):
        raise ValueError("it must be (vehicle, [x, y, heading, speed]), or that and its kind")
    vehicle, state, *kind = entry
    checks.refuse_traced(vehicle, state)
    checks.require_one_vehicle("its vehicle", vehicle)
    mean, cov = _read_state(state)
    history = np.vstack([earlier[1:], mean])
    return _Track(vehicle, read_kind(kind[0] if kind else None, vehicle), history, cov, missed=0)


class Traffic(NamedTuple):
    """A step gives a new one, so that a step which fails loses nothing."""

    dt: float
    tracks: Mapping[Hashable, _Track]

    def after(self, seen: Any) -> Self:
        """One step on."""
        if not isinstance(seen, Mapping):
            raise ValueError(
                "seen must be a dict from each road user's name to (vehicle, "
                f"[x, y, heading, speed]), not {type(seen).__name__}"
            )
        unseen = np.full((past_steps(self.dt) + 1, 4), np.nan)
        tracks = {}
        for name, entry in seen.items():
            earlier = self.tracks[name].history if name in self.tracks else unseen
            try:
                track = _read_sighting(entry, earlier)
            except ValueError as error:
                raise ValueError(f"road user {name!r}: {error}") from None
            if not np.isnan(track.history[-1]).any():
                tracks[name] = track

        most_missed = math.ceil(round(_REMEMBERED / self.dt, 6))
        for name, track in self.tracks.items():
            if name not in tracks and track.missed < most_missed:
                history = np.vstack([track.history[1:], unseen[:1]])
                tracks[name] = track._replace(history=history, missed=track.missed + 1)
        return self._replace(tracks=tracks)

    def forecasts(self, forecaster: Forecaster, times: np.ndarray) -> dict[Hashable, Forecast]:
        try:
            return self._all_at_once(forecaster, times)
        except ValueError:
            self._name_the_cause(forecaster, times)
            raise

    def _name_the_cause(self, forecaster: Forecaster, times: np.ndarray) -> None:
        for name, track in self.tracks.items():
            try:
                self._replace(tracks={name: track})._all_at_once(forecaster, times)
            except ValueError as error:
                raise ValueError(f"road user {name!r}: {error}") from None

    def _all_at_once(self, forecaster: Forecaster, times: np.ndarray) -> dict[Hashable, Forecast]:
        tracks = list(self.tracks.values())
        if not tracks:
            return {}
        means = np.stack([track.history for track in tracks])
        covs = np.stack([track.cov for track in tracks])[:, None]
        history = jaxrisk.ObjectState.from_cov(means, covs, valid=~np.isnan(means[..., 0]))
        found = forecaster(history, self.dt, times, kind=[track.kind for track in tracks])

        shape = len(tracks), len(times)
        if not isinstance(found, jaxrisk.Mixture | jaxrisk.ObjectState) or found.shape != shape:
            raise ValueError(
                "the forecaster must give a Mixture or an ObjectState of shape "
                f"[road users, steps], here {list(shape)}, not {found!r}"
            )
        # On the device, indexing would compile for each number of road users.
        leaves, layout = jax.tree.flatten(jax.device_get(found))
        forecasts = {}
        for place, (name, track) in enumerate(self.tracks.items()):
            states = jax.tree.unflatten(layout, [leaf[place] for leaf in leaves])
            forecasts[name] = Forecast(track.vehicle, states, kind=track.kind)
        return forecasts

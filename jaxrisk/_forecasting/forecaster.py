"""A forecaster that needs only a road user's last states."""

import functools
import importlib.resources
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import field
from typing import Any, Self

import jax
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, array_library, read, read_mask, to_jax
from jaxrisk._base.compiling import usual_promotion
from jaxrisk._base.internals import is_traced
from jaxrisk._base.pytree import Replaceable, assign, pytree, unchecked_replace
from jaxrisk._forecasting import fitting, storage
from jaxrisk._forecasting.kinds import KINDS, read_kinds, unfitted
from jaxrisk._forecasting.modes import WITHIN_REACH, forecast_modes
from jaxrisk._forecasting.network import Network
from jaxrisk._forecasting.windows import read_recordings
from jaxrisk._states.mixture import Mixture
from jaxrisk._states.object import ObjectState
from jaxrisk.recordings import Recording

# Of a fit, for each kind.
_ROUNDS = 10


@functools.cache
def _defaults() -> dict[str, Network]:
    """The fitted network for vehicles, and the assumed ones for the other kinds."""
    assumed = {kind: unfitted(kind) for kind in KINDS}
    text = importlib.resources.files(__package__).joinpath("vehicles.json").read_bytes()
    return assumed | storage.from_text(text, ("vehicle",))


@pytree
class KinematicForecaster(Replaceable):
    """Eight ways in which a road user may go on, from its last states alone.

    It has no map, and no regard for others. The modes are keeping on, braking to rest, moving off,
    a wide one for anything else, and veering and turning to each side. A small network gives their
    weights, accelerations, curvatures and spreads. That for vehicles is fitted on recorded
    driving; those for cyclists and pedestrians are assumed, until you `fit` them.

    It is a pytree, and works under `jit`, `vmap` and `grad`.
    """

    _networks: dict[str, Network] = field(init=False)

    def __init__(self) -> None:
        assign(self, _networks=jax.tree.map(to_jax, _defaults()))

    def _init_from(self, original: Self, construct: Callable, fields: dict[str, Any]) -> None:
        construct(**fields)
        assign(self, _networks=original._networks)

    def __call__(
        self,
        history: Numeric | ObjectState,
        dt: Numeric,
        times: Numeric,
        *,
        kind: str | Sequence[str] | Numeric = "vehicle",
        valid: Numeric | None = None,
    ) -> Mixture:
        """Forecast whole trajectories, as a mixture of shape [..., steps] with eight modes.

        Args:
            history: The x, y, heading and speed in metres, radians and m/s, with shape
                [..., past, 4] and the present last. One second is enough, and so is one state. A
                row of NaN is a gap. As an `ObjectState` [..., past], the covariance of its last
                state is carried along too. Headings that a detector turned round for a few states
                are turned back.
            dt: The seconds from one state of the history to the next, as one number or with shape
                [...].
            times: The seconds from the present, with shape [steps]. It is fitted for up to 5 s,
                and refuses over 10 s.
            kind: "vehicle", "cyclist" or "pedestrian", or a `RoadUser`'s kind; one for all, or
                with shape [...]. Where it must be traced, it is 0, 1 or 2 for those three.
            valid: For an array, a mask with shape [..., past]. A road user with no valid state is
                missing.

        Raises:
            ValueError: If a history's own direction shows that its headings are in degrees.
        """
        states, may_be_missing = _read_history(history, valid)
        dt = checks.checked("dt", dt, checks.POSITIVE)
        kinds = read_kinds(kind)
        times = checks.checked("times", times, checks.NON_NEGATIVE, WITHIN_REACH)
        if times.ndim != 1:
            raise ValueError(f"times must have shape [steps], not {list(times.shape)}")
        shape = checks.common_shape(history=states.shape[:-1], dt=dt.shape, kind=kinds.shape)
        with usual_promotion():
            modes, in_degrees = forecast_modes(shape, self._networks, states, dt, times, kinds)
        _refuse_degrees(in_degrees)
        if may_be_missing:
            return modes
        return unchecked_replace(modes, modes=unchecked_replace(modes.modes, valid=None))

    def fit(
        self, recordings: Recording | Iterable[Recording], *, seed: int = 0, progress: bool = True
    ) -> Self:
        """A forecaster that is adapted to these recordings, by their likelihood.

        This one stays as it is. Each kind of road user is fitted if it has 10 tracks and a minute
        of them in all; the others are kept. Judge the result by `calibration`, on recordings that
        were left out.

        Args:
            recordings: One or several, from `jaxrisk.recordings.read`.
            seed: The seed of the order in which the tracks are seen.
            progress: Whether to show a progress bar.

        Raises:
            ValueError: If no kind has enough data.
        """
        rng = np.random.default_rng(checks.count("seed", seed, least=0))
        examples = fitting.examples_of(read_recordings(recordings), rng)
        networks = dict(self._networks)
        for place in fitting.kinds_to_fit(examples):
            kind = KINDS[place]
            shares = (examples.kind == place).astype(float)
            networks[kind] = fitting.fit_network(
                networks[kind], examples, shares, _ROUNDS, rng, progress
            )
        return unchecked_replace(self, _networks=networks)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as JSON, which every later release can `load`."""
        storage.write(path, self._networks)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote.

        Raises:
            ValueError: If the file is not a forecaster, is damaged, or is from a later version.
        """
        networks = jax.tree.map(to_jax, storage.read(path))
        return assign(object.__new__(cls), _networks=networks)

    def __repr__(self) -> str:
        return "KinematicForecaster()"


def _refuse_degrees(in_degrees: jax.Array) -> None:
    if is_traced(in_degrees) or not np.asarray(in_degrees).any():
        return
    index = np.argwhere(np.asarray(in_degrees))[0].tolist()
    track = f"the track at index {index}" if index else "the track"
    raise ValueError(
        f"history must have its headings in radians, but {track} moves along them as degrees: "
        "convert them with np.radians"
    )


def _read_history(
    history: Numeric | ObjectState, valid: Numeric | None
) -> tuple[ObjectState, bool]:
    """The states [..., past], and whether the caller allows for a road user with none at all."""
    if isinstance(history, ObjectState):
        if valid is not None:
            raise ValueError("valid must be left out for an ObjectState, which has its own")
        if not history.shape or not history.shape[-1]:
            raise ValueError(
                "history must have shape [..., past], with a state or more; "
                f"not {list(history.shape)}"
            )
        return history, history.valid is not None

    rows = read("history", history, (4,))
    mask = read_mask(valid)
    if rows.ndim < 2 or not rows.shape[-2]:
        raise ValueError(
            f"history must have shape [..., past, 4], with a state or more; not {list(rows.shape)}"
        )
    xp = array_library(rows, mask)
    seen = _seen(rows, mask, xp)
    checks.require("history", xp.broadcast_to(rows, (*seen.shape, 4)), valid=seen)
    return ObjectState(history, np.zeros((2, 2)), 0.0, 0.0, valid=seen), mask is not None


def _seen(rows: Any, mask: Any, xp: Any) -> Any:
    """[..., past] The rows that are valid and no gap.

    A history of nothing but NaN is a fault, and must not pass for a road user that is not there.
    So its rows count as seen, for the checks to refuse.
    """
    has_numbers = ~xp.isnan(rows).all(-1)
    if mask is None:
        is_all_nan = ~has_numbers.any(-1, keepdims=True)
        return has_numbers | is_all_nan
    checks.common_shape(history=rows.shape[:-1], valid=mask.shape)
    is_all_nan = ~(has_numbers & mask).any(-1, keepdims=True)
    return mask & (has_numbers | is_all_nan)

"""The paper's severity: the kinetic energy that a collision of each kind turns into damage."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, brief, read, to_jax
from jaxrisk._base.internals import is_traced
from jaxrisk._base.pytree import assign
from jaxrisk._base.xla import reduction_barrier
from jaxrisk._severities.base import BuiltInSeverity, Impact

_CASES = ("head_on", "ego_into_side", "object_into_side", "ego_into_rear", "object_into_rear")
# Rows are the ego's front, centre and rear; columns are the object's.
_DEFAULT_WEIGHTS = ((5, 20, 1), (20, 1, 1), (1, 1, 1))
_DEFAULT_CASES = (
    ("head_on", "ego_into_side", "ego_into_rear"),
    ("object_into_side", "head_on", "head_on"),
    ("object_into_rear", "head_on", "head_on"),
)
_SMALLEST_SPEED_STD = 1e-6
_TAIL = 9.0


def _sections(circles: int) -> np.ndarray:
    return np.array([1] if circles == 1 else [0, *[1] * (circles - 2), 2])


def _by_pair(name: str, table: Any, circles: tuple[int, int]) -> Any:
    if table.shape == circles:
        return table.ravel()
    if table.shape == (3, 3):
        return table[np.ix_(*map(_sections, circles))].ravel()
    raise ValueError(
        f"{name} must have shape [3, 3], by section, or {list(circles)}, by circle pair; not {list(table.shape)}"
    )


@dataclasses.dataclass(frozen=True, eq=False)
class KineticEnergy(BuiltInSeverity):
    """Severity in joules: weight · m_e·m_o / (2·(m_e + m_o)) · a squared speed that depends on the case.

    The cases are `head_on` (v_e² + v_o²), `ego_into_side` (v_e²), `object_into_side` (v_o²), `ego_into_rear`
    (v_e² − v_o², at least 0) and `object_into_rear` (v_o² − v_e², at least 0).

    Speeds are squared, so a reversing vehicle counts as driving forwards, and its impact can score zero.

    Args:
        weights: One number, [3, 3] by section (front, centre, rear; the ego's in rows), or [ego circles, object
            circles]. By default the paper's: [[5, 20, 1], [20, 1, 1], [1, 1, 1]].
        cases: One case name, or a table of them in either shape.
        speed_range: Object speeds outside (lowest, highest) count as harmless, as in the paper. By default none does.
    """

    weights: jax.Array
    speed_range: jax.Array | None
    cases: tuple[tuple[str, ...], ...]

    uses_heading = False
    unit = "J"

    def __init__(
        self,
        weights: Numeric | None = None,
        cases: str | Sequence[Sequence[str]] | None = None,
        speed_range: Numeric | None = None,
    ) -> None:
        weights = checks.checked(
            "weights", _DEFAULT_WEIGHTS if weights is None else weights, checks.NON_NEGATIVE
        )
        names = np.array(_DEFAULT_CASES if cases is None else cases, dtype=object)
        if names.ndim not in (0, 2) or not all(
            isinstance(name, str) and name in _CASES for name in names.flat
        ):
            raise ValueError(
                f"cases must be one of {', '.join(_CASES)}, or a table of them; not {cases!r}"
            )
        if speed_range is not None:
            speed_range = read("speed_range", speed_range)
            if speed_range.shape != (2,) or not (
                is_traced(speed_range) or speed_range[0] < speed_range[1]
            ):
                raise ValueError(
                    f"speed_range must be (lowest, highest), in that order; not {speed_range}"
                )
            speed_range = to_jax(speed_range.clip(-1e9, 1e9))
        assign(
            self,
            weights=weights if weights.ndim else jnp.full((3, 3), weights),
            cases=tuple(map(tuple, names if names.ndim else np.full((3, 3), names))),
            speed_range=speed_range,
        )

    def __init_subclass__(cls) -> None:
        # Its closed form over speed would pass over a subclass's own formula.
        if "__call__" in vars(cls):
            raise TypeError(
                "subclass Severity for a formula of your own, and call a KineticEnergy from it"
            )
        super().__init_subclass__()

    def __call__(self, impact: Impact) -> jax.Array:
        """The energy in joules, with shape [3, 3] by section, or by circle pair if the tables were given so."""
        shapes = [shape for shape in (self.weights.shape, np.shape(self.cases)) if shape != (3, 3)]
        rows, columns = shapes[0] if shapes else (3, 3)
        return self._of(
            jax.tree.map(lambda field: jnp.asarray(field, float), impact), (rows, columns)
        ).reshape(rows, columns)

    def _check(self, circles: tuple[int, int]) -> None:
        _by_pair("weights", np.empty(self.weights.shape), circles)
        _by_pair("cases", np.array(self.cases), circles)

    def _is_well_formed(self) -> jax.Array:
        ordered = True if self.speed_range is None else self.speed_range[0] < self.speed_range[1]
        return checks.passes(self.weights, checks.NON_NEGATIVE, trailing=2) & ordered

    def _joules(
        self, squared_speeds: list[jax.Array], impact: Impact, circles: tuple[int, int]
    ) -> jax.Array:
        by_case = dict(zip(_CASES, squared_speeds, strict=True))
        squared = jnp.stack(
            [by_case[case] for case in _by_pair("cases", np.array(self.cases), circles)]
        )
        joules = jnp.moveaxis(jnp.maximum(squared, 0) * impact.reduced_mass / 2, 0, -1)
        return reduction_barrier(joules * _by_pair("weights", self.weights, circles))

    def _of(self, impact: Impact, circles: tuple[int, int]) -> jax.Array:
        ego, obj = impact.ego_speed**2, impact.object_speed**2
        joules = self._joules([ego + obj, ego, obj, ego - obj, obj - ego], impact, circles)
        if self.speed_range is None:
            return joules
        counts = (self.speed_range[0] <= impact.object_speed) & (
            impact.object_speed <= self.speed_range[1]
        )
        return jnp.where(counts[..., None], joules, 0)

    def _expected(
        self, impact: Impact, speed_std: jax.Array, circles: tuple[int, int]
    ) -> jax.Array:
        mean, ego = impact.object_speed, abs(impact.ego_speed)
        exact = speed_std < _SMALLEST_SPEED_STD
        std = jnp.where(exact, _SMALLEST_SPEED_STD, speed_std)

        def moments(
            low: jax.Array, high: jax.Array, less: jax.Array
        ) -> tuple[jax.Array, jax.Array]:
            """Mass and E[v² − less²] between two standardised speeds."""
            mass = (jax.lax.erf(high * math.sqrt(0.5)) - jax.lax.erf(low * math.sqrt(0.5))) / 2
            lower, upper = ((2 * mean + std * end) * jnp.exp(-0.5 * end**2) for end in (low, high))
            return mass, ((mean - less) * (mean + less) + std**2) * mass + std * (
                lower - upper
            ) / math.sqrt(2 * math.pi)

        def standardised(speed: jax.Array) -> jax.Array:
            return jnp.clip(speed - mean, -2 * _TAIL * std, 2 * _TAIL * std) / std

        if self.speed_range is None:
            low, high = jnp.full_like(mean, -_TAIL), jnp.full_like(mean, _TAIL)
            mass, obj = jnp.ones_like(mean), mean**2 + speed_std**2
        else:
            # A speed that is known exactly counts in full at either end of the range.
            margin = jnp.where(exact, _TAIL, 0)
            low = jnp.clip(standardised(self.speed_range[0]) - margin, -_TAIL, _TAIL)
            high = jnp.clip(standardised(self.speed_range[1]) + margin, -_TAIL, _TAIL)
            mass, obj = moments(low, high, jnp.zeros_like(ego))
        slower = (jnp.clip(standardised(side * ego), low, high) for side in (-1, 1))
        ego_ahead = -moments(next(slower), next(slower), ego)[1]
        object_ahead = moments(low, high, ego)[1] + ego_ahead
        return self._joules(
            [ego**2 * mass + obj, ego**2 * mass, obj, ego_ahead, object_ahead], impact, circles
        )

    def __repr__(self) -> str:
        cases = "" if self.cases == _DEFAULT_CASES else f", cases={self.cases}"
        speed_range = "" if self.speed_range is None else f", speed_range={brief(self.speed_range)}"
        return f"KineticEnergy(weights={brief(self.weights)}{cases}{speed_range})"

"""The paper's severity: the kinetic energy that a collision of each kind turns into damage."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, brief, read, to_jax
from jaxrisk._base.internals import is_traced
from jaxrisk._base.pytree import assign
from jaxrisk._base.xla import reduction_barrier
from jaxrisk._severities.base import BuiltInSeverity, Impact


class _SquaredSpeeds(NamedTuple):
    """The squared speed of each case, or its mean. The fields' names are those that users give."""

    head_on: jax.Array
    ego_into_side: jax.Array
    object_into_side: jax.Array
    ego_into_rear: jax.Array
    object_into_rear: jax.Array


_CASES = _SquaredSpeeds._fields
# The shape of a table by section. Rows are the ego's front, centre and rear; columns the object's.
_BY_SECTION = (3, 3)
_FRONT = 0
_CENTRE = 1
_REAR = 2
_DEFAULT_WEIGHTS = ((5, 20, 1), (20, 1, 1), (1, 1, 1))
_DEFAULT_CASES = (
    ("head_on", "ego_into_side", "ego_into_rear"),
    ("object_into_side", "head_on", "head_on"),
    ("object_into_rear", "head_on", "head_on"),
)
# In m/s. It stands in for an infinite end of the range of speeds.
_FASTEST = 1e9
# In m/s. A speed with a smaller std is known exactly.
_SMALLEST_SPEED_STD = 1e-6
# Speeds are integrated to this many stds, beyond which lies 2e-19.
_TAIL = 9.0


@dataclasses.dataclass(frozen=True, eq=False)
class KineticEnergy(BuiltInSeverity):
    """Severity in joules: weight · m_e·m_o / (2·(m_e + m_o)) · a squared speed set by the case.

    The cases are `head_on` (v_e² + v_o²), `ego_into_side` (v_e²), `object_into_side` (v_o²),
    `ego_into_rear` (v_e² − v_o², at least 0) and `object_into_rear` (v_o² − v_e², at least 0).

    Speeds are squared, so a reversing vehicle counts as driving forwards, and its impact can score
    zero.

    Args:
        weights: One number, [3, 3] by section (front, centre, rear; the ego's in rows), or
            [ego circles, object circles]. By default the paper's:
            [[5, 20, 1], [20, 1, 1], [1, 1, 1]].
        cases: One case name, or a table of them in either shape.
        speed_range: Object speeds outside (lowest, highest) count as harmless, as in the paper. By
            default none does.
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
        assign(
            self,
            weights=_checked_weights(_DEFAULT_WEIGHTS if weights is None else weights),
            cases=_checked_cases(_DEFAULT_CASES if cases is None else cases),
            speed_range=None if speed_range is None else _checked_speed_range(speed_range),
        )

    def __init_subclass__(cls) -> None:
        # Its closed form over speed would pass over a subclass's own formula.
        if "__call__" in vars(cls):
            raise TypeError(
                "subclass Severity for a formula of your own, and call a KineticEnergy from it"
            )
        super().__init_subclass__()

    def __call__(self, impact: Impact) -> jax.Array:
        """The energy in joules: [3, 3] by section, or by circle pair if a table was given so."""
        shape = self.weights.shape
        if shape == _BY_SECTION:
            shape = np.shape(self.cases)
        rows, columns = shape
        impact = jax.tree.map(lambda field: jnp.asarray(field, float), impact)
        return self._of(impact, (rows, columns)).reshape(rows, columns)

    def _check(self, circles: tuple[int, int]) -> None:
        _by_pair("weights", np.empty(self.weights.shape), circles)
        _by_pair("cases", np.array(self.cases), circles)

    def _is_well_formed(self) -> jax.Array:
        is_ordered = True if self.speed_range is None else self.speed_range[0] < self.speed_range[1]
        return checks.passes(self.weights, checks.NON_NEGATIVE, trailing=2) & is_ordered

    def _of(self, impact: Impact, circles: tuple[int, int]) -> jax.Array:
        ego_squared = impact.ego_speed**2
        object_squared = impact.object_speed**2
        squared_speeds = _SquaredSpeeds(
            head_on=ego_squared + object_squared,
            ego_into_side=ego_squared,
            object_into_side=object_squared,
            ego_into_rear=ego_squared - object_squared,
            object_into_rear=object_squared - ego_squared,
        )
        joules = self._joules(squared_speeds, impact, circles)
        if self.speed_range is None:
            return joules
        lowest = self.speed_range[0]
        highest = self.speed_range[1]
        is_in_range = (lowest <= impact.object_speed) & (impact.object_speed <= highest)
        return jnp.where(is_in_range[..., None], joules, 0)

    def _expected(
        self, impact: Impact, speed_std: jax.Array, circles: tuple[int, int]
    ) -> jax.Array:
        squared_speeds = _mean_squared_speeds(impact, speed_std, self.speed_range)
        return self._joules(squared_speeds, impact, circles)

    def _joules(
        self, squared_speeds: _SquaredSpeeds, impact: Impact, circles: tuple[int, int]
    ) -> jax.Array:
        """[..., pairs] The weighted energy of each pair's case."""
        cases = _by_pair("cases", np.array(self.cases), circles)
        squared = jnp.stack([getattr(squared_speeds, case) for case in cases])
        joules = jnp.moveaxis(jnp.maximum(squared, 0) * impact.reduced_mass / 2, 0, -1)
        return reduction_barrier(joules * _by_pair("weights", self.weights, circles))

    def __repr__(self) -> str:
        cases = "" if self.cases == _DEFAULT_CASES else f", cases={self.cases}"
        speed_range = "" if self.speed_range is None else f", speed_range={brief(self.speed_range)}"
        return f"KineticEnergy(weights={brief(self.weights)}{cases}{speed_range})"


def _checked_weights(weights: Numeric) -> jax.Array:
    table = checks.checked("weights", weights, checks.NON_NEGATIVE)
    return jnp.full(_BY_SECTION, table) if table.ndim == 0 else table


def _checked_cases(cases: str | Sequence[Sequence[str]]) -> tuple[tuple[str, ...], ...]:
    names = np.array(cases, dtype=object)
    are_known = all(isinstance(name, str) and name in _CASES for name in names.flat)
    if names.ndim not in (0, 2) or not are_known:
        raise ValueError(
            f"cases must be one of {', '.join(_CASES)}, or a table of them; not {cases!r}"
        )
    table = np.full(_BY_SECTION, names) if names.ndim == 0 else names
    return tuple(tuple(row) for row in table)


def _checked_speed_range(speed_range: Numeric) -> jax.Array:
    ends = read("speed_range", speed_range)
    is_range = ends.shape == (2,) and (is_traced(ends) or ends[0] < ends[1])
    if not is_range:
        raise ValueError(f"speed_range must be (lowest, highest), in that order; not {ends}")
    return to_jax(ends.clip(-_FASTEST, _FASTEST))


def _sections(circles: int) -> np.ndarray:
    """The section that each circle of a vehicle belongs to."""
    if circles == 1:
        return np.array([_CENTRE])
    return np.array([_FRONT, *[_CENTRE] * (circles - 2), _REAR])


def _by_pair(name: str, table: Any, circles: tuple[int, int]) -> Any:
    """[pairs] The entries of a table that is by circle pair or by section."""
    if table.shape == circles:
        return table.ravel()
    if table.shape == _BY_SECTION:
        ego_circles, object_circles = circles
        return table[np.ix_(_sections(ego_circles), _sections(object_circles))].ravel()
    raise ValueError(
        f"{name} must have shape [3, 3], by section, or {list(circles)}, by circle pair; "
        f"not {list(table.shape)}"
    )


def _mean_squared_speeds(
    impact: Impact, speed_std: jax.Array, speed_range: jax.Array | None
) -> _SquaredSpeeds:
    """The means over a Gaussian object speed v, in which a speed outside the range counts as zero.

    For v = μ + σ·z and a fixed speed c, the range a < z < b has the mass m = Φ(b) − Φ(a), and adds

        (μ² − c² + σ²)·m + σ·((2μ + σ·a)·φ(a) − (2μ + σ·b)·φ(b))

    to the mean of v² − c².
    """
    mean = impact.object_speed
    ego_speed = abs(impact.ego_speed)
    is_exact = speed_std < _SMALLEST_SPEED_STD
    std = jnp.where(is_exact, _SMALLEST_SPEED_STD, speed_std)

    def in_stds(speed: jax.Array) -> jax.Array:
        return jnp.clip(speed - mean, -2 * _TAIL * std, 2 * _TAIL * std) / std

    def end_term(end: jax.Array) -> jax.Array:
        return (2 * mean + std * end) * jnp.exp(-0.5 * end**2)

    def moments(low: jax.Array, high: jax.Array, speed: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The mass of low < z < high, and what that adds to the mean of v² − speed²."""
        mass = (jax.lax.erf(high * math.sqrt(0.5)) - jax.lax.erf(low * math.sqrt(0.5))) / 2
        by_mass = ((mean - speed) * (mean + speed) + std**2) * mass
        by_ends = std * (end_term(low) - end_term(high)) / math.sqrt(2 * math.pi)
        return mass, by_mass + by_ends

    if speed_range is None:
        low = jnp.full_like(mean, -_TAIL)
        high = jnp.full_like(mean, _TAIL)
        mass = jnp.ones_like(mean)
        object_squared = mean**2 + speed_std**2
    else:
        # A speed that is known exactly counts in full at either end of the range.
        widening = jnp.where(is_exact, _TAIL, 0)
        low = jnp.clip(in_stds(speed_range[0]) - widening, -_TAIL, _TAIL)
        high = jnp.clip(in_stds(speed_range[1]) + widening, -_TAIL, _TAIL)
        mass, object_squared = moments(low, high, jnp.zeros_like(ego_speed))

    def as_fast_as_ego(direction: int) -> jax.Array:
        return jnp.clip(in_stds(direction * ego_speed), low, high)

    # Only a slower object is hit in the rear, and all the other speeds make up the opposite case.
    _, of_slower = moments(as_fast_as_ego(-1), as_fast_as_ego(1), ego_speed)
    _, of_all = moments(low, high, ego_speed)
    ego_into_rear = -of_slower
    return _SquaredSpeeds(
        head_on=ego_speed**2 * mass + object_squared,
        ego_into_side=ego_speed**2 * mass,
        object_into_side=object_squared,
        ego_into_rear=ego_into_rear,
        object_into_rear=of_all + ego_into_rear,
    )

"""The integrators that users choose between.

Each holds settings only; `build_model` makes its engine.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import to_jax
from jaxrisk._base.checks import Rule
from jaxrisk._base.pytree import assign, function_leaf
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.cover import Cover
from jaxrisk._integrators.base import Engine
from jaxrisk._integrators.cascade import Cascade
from jaxrisk._integrators.closed_form.rule import ClosedFormRule
from jaxrisk._integrators.gaussian import GaussianEngine
from jaxrisk._integrators.interval_table import (
    has_fixed_size,
    interval_table,
    require_room,
    widest_spacing,
)
from jaxrisk._integrators.polar import PolarEngine, gaussian_cdf, gaussian_density
from jaxrisk._integrators.slices.rule import SliceRule
from jaxrisk._integrators.tables.build import Layout
from jaxrisk._integrators.tables.rule import Table
from jaxrisk._states.vehicle import Vehicle


class _TableStds(NamedTuple):
    min_std: float
    min_heading_std: float


# From the coarsest, which is the cheapest, to the finest.
_DEFAULT_TABLES = (
    _TableStds(1.2, 0.25),
    _TableStds(0.7, 0.17),
    _TableStds(0.4, 0.085),
    _TableStds(0.24, 0.06),
    _TableStds(0.14, 0.045),
)
# A larger table takes over half a second to build.
_WORTHWHILE_ENTRIES = 600_000
# Each table adds compile time.
_MOST_TABLES = 4
_RESOLUTION = Rule("lie between 0.01 and 64", lambda value: (value >= 0.01) & (value <= 64))


@dataclasses.dataclass(frozen=True)
class Tables:
    """One precomputed table: the fastest integrator, for positions uncertain in every direction.

    Args:
        min_std: The smallest principal position std to resolve, in metres. A narrower state is an
            error, or NaN under `jit`. Size and cost grow as its inverse cube.
        min_heading_std: The smallest heading std to resolve, in radians. Size and cost grow as its
            inverse.
    """

    min_std: float = 0.5
    min_heading_std: float = 0.1

    def __post_init__(self) -> None:
        min_std = checks.setting("min_std", self.min_std, checks.POSITIVE)
        min_heading_std = checks.setting("min_heading_std", self.min_heading_std, checks.POSITIVE)
        assign(self, min_std=min_std, min_heading_std=min_heading_std)


@dataclasses.dataclass(frozen=True)
class Slices:
    """Exact integrals along parallel lines, for any uncertainty and any vehicle sizes.

    The sizes may vary or be traced. With rectangles, whose probability has a closed form, the lines
    only divide it into shares.

    Args:
        resolution: A factor on the number of lines that each state gets, from 0.01 to 64.
    """

    resolution: float = 1.0

    def __post_init__(self) -> None:
        assign(self, resolution=checks.setting("resolution", self.resolution, _RESOLUTION))


@dataclasses.dataclass(frozen=True)
class Polar:
    """The paper's estimator, which sums its `interval_table` over a fixed polar grid.

    It takes any density, but is wrong when the position std is below its spacing.

    Args:
        radial: The number of nodes along the radius, ends included.
        angular: The number of nodes round the circle, ends included.
        position_density: A JAX function `(offset [2], position_cov [2, 2]) -> density`, of the
            object's offset from its mean along the world's axes. By default the Gaussian.
        heading_cdf: A JAX function `(deviation, heading_std) -> probability` that the heading less
            its mean is at most `deviation`, on the real line. By default the Gaussian.
    """

    radial: int = 20
    angular: int = 20
    position_density: Callable[[jax.Array, jax.Array], jax.Array] | None = None
    heading_cdf: Callable[[jax.Array, jax.Array], jax.Array] | None = None

    def __post_init__(self) -> None:
        assign(
            self,
            radial=checks.count("radial", self.radial, 2),
            angular=checks.count("angular", self.angular, 3),
        )


Integrator = Tables | Slices | Polar


def build_engine(integrator: Integrator | None, shape: Shape, ego: Vehicle, obj: Vehicle) -> Engine:
    """The engine for a user's choice of integrator, or for the default if that is None."""
    if integrator is None:
        has_tables = shape.is_circle_cover and has_fixed_size(ego, obj)
        tables = _default_tables(Cover.of(ego, obj)) if has_tables else []
        return _slices_engine(shape, resolution=1.0, tables=tables)

    checks.instance("integrator", integrator, Tables, Slices, Polar)
    if isinstance(integrator, Slices):
        return _slices_engine(shape, integrator.resolution, tables=[])

    name = type(integrator).__name__
    if not shape.is_circle_cover:
        raise ValueError(
            f"{name} serves only circles, not shape={shape.name!r}: leave out `integrator`"
        )
    if not has_fixed_size(ego, obj):
        raise ValueError(
            f"{name} needs each length and width as one plain number: "
            "build the model outside jit, or use Slices"
        )
    if isinstance(integrator, Tables):
        return _table_engine(integrator, shape, Cover.of(ego, obj))
    return _polar_engine(integrator, ego, obj)


def _default_tables(cover: Cover) -> list[Table]:
    """The finest few of the default tables that are worth building, from the coarsest on."""
    affordable = []
    for min_std, min_heading_std in _DEFAULT_TABLES:
        layout = Layout.of(cover, min_std, min_heading_std)
        if layout.entries <= _WORTHWHILE_ENTRIES:
            affordable.append((min_std, layout))
    return [Table.build(cover, min_std, layout) for min_std, layout in affordable[-_MOST_TABLES:]]


def _slices_engine(shape: Shape, resolution: float, tables: list[Table]) -> GaussianEngine:
    """Slices after any tables. For rectangles, they only divide the closed form's probability."""
    slices = SliceRule.build(shape, resolution, divides=shape.is_octagon)
    by_pair = GaussianEngine(Cascade((*tables, slices), shape), shares=math.prod(shape.circles))
    if not shape.is_octagon:
        return by_pair
    return GaussianEngine(Cascade((ClosedFormRule(shape),), shape), shares=2, fractions=by_pair)


def _table_engine(integrator: Tables, shape: Shape, cover: Cover) -> GaussianEngine:
    layout = Layout.of(cover, integrator.min_std, integrator.min_heading_std)
    require_room(layout.entries, integrator, "raise min_std or min_heading_std, or use Slices")
    table = Table.build(cover, integrator.min_std, layout)
    return GaussianEngine(Cascade((table,), shape), shares=math.prod(shape.circles))


def _polar_engine(integrator: Polar, ego: Vehicle, obj: Vehicle) -> PolarEngine:
    grid = integrator.radial, integrator.angular
    density = integrator.position_density or gaussian_density
    return PolarEngine(
        table=interval_table(ego, obj, *grid),
        spacing=to_jax(np.asarray(widest_spacing(Cover.of(ego, obj), *grid))),
        position_density=function_leaf("position_density", density),
        heading_cdf=function_leaf("heading_cdf", integrator.heading_cdf or gaussian_cdf),
    )

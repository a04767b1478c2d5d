"""The forecasts as one table of a fixed size, with a row for each mode of each road user."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.arrays import Tree, array_library
from jaxrisk._forecasting.kinds import KINDS
from planners._mpc.problem.dynamics import HEADING, POSE, POSITION, SPEED, X, Y
from planners._mpc.problem.forecast import Forecast, require_finite, valid_steps

# A table has the first number of rows, times a power of the second. Each size compiles once.
_FEWEST_ROWS = 256
_GROWTH = 4
# Work on all rows is done for so many at a time, and stops after the last that is in use.
_BLOCK = 32
# Within this many stds of its mean, a road user may matter to the search.
_NEAR_STDS = 4.0


class Table(NamedTuple):
    """Positions are relative to the origin of the replan."""

    length: Any  # [rows]
    width: Any  # [rows]
    mass: Any  # [rows]
    weight: Any  # [rows] the probability of the mode
    owner: Any  # [rows] the index of the forecast
    kind: Any  # [rows] the place in `KINDS`
    circles: Any  # [rows]
    valid: Any  # [rows, steps]
    mean: Any  # [rows, steps, 4]
    cov: Any  # [rows, steps, 4, 4]

    def taken(self, rows: Any) -> "Table":
        return Table(*(field[rows] for field in self))

    def only(self, is_kept: Any) -> "Table":
        """With all other rows marked as not valid."""
        return self._replace(valid=self.valid & is_kept[:, None])

    def gaps_to(self, way: Any) -> Any:
        """[rows] The least, to the positions `way` [steps, 2]. An empty row's is infinite."""
        xp = array_library(self, way)
        spread = xp.sqrt(abs(self.cov[..., X, X] + self.cov[..., Y, Y]))
        distance = xp.hypot(self.mean[..., X] - way[:, X], self.mean[..., Y] - way[:, Y])
        radius = xp.hypot(self.length, self.width)[:, None] / 2
        return xp.where(self.valid, distance - radius - _NEAR_STDS * spread, np.inf).min(1)

    def by_blocks(self, function: Callable[["Table"], Tree], blank: float = 0.0) -> Tree:
        """`function(self)`, whose leaves are [rows, ...] and `blank` for an empty row.

        It takes no time for the empty rows at the end, and cannot be differentiated in reverse.
        """
        rows = len(self.weight)
        size = math.gcd(rows, _BLOCK)
        in_use = jnp.where(self.valid.any(1), np.arange(1, rows + 1), 0).max()
        compiled = jax.jit(function)

        def block_at(index: Any) -> Table:
            return Table(*(jax.lax.dynamic_slice_in_dim(each, index * size, size) for each in self))

        def add_block(index: jax.Array, so_far: Tree) -> Tree:
            place = functools.partial(
                jax.lax.dynamic_update_slice_in_dim, start_index=index * size, axis=0
            )
            return jax.tree.map(place, so_far, compiled(block_at(index)))

        def blank_for(leaf: jax.ShapeDtypeStruct) -> jax.Array:
            return jnp.full((rows, *leaf.shape[1:]), blank, leaf.dtype)

        start = jax.tree.map(blank_for, jax.eval_shape(compiled, block_at(0)))
        return jax.lax.fori_loop(0, (in_use + size - 1) // size, add_block, start)

    def cleared(self) -> "Table":
        """With zeros at the steps that are not valid, which may hold NaN."""
        mean = jnp.where(self.valid[..., None], self.mean, 0)
        cov = jnp.where(self.valid[..., None, None], self.cov, 0)
        return self._replace(mean=mean, cov=cov)

    def is_well_formed(self) -> Any:
        xp = array_library(self)
        numbers = self.length, self.width, self.mass, self.weight, self.mean, self.cov
        is_finite = xp.stack([xp.isfinite(field).all() for field in numbers]).all()
        return is_finite & (self.weight >= 0).all()

    def from_now(self, dt: float) -> "Table":
        """With steps + 1 steps: each mode is carried back from its first step to the present."""
        first = self.mean[:, 0]
        second = self.mean[:, min(1, self.mean.shape[1] - 1)]
        by_next_step = first.at[:, POSE].add((first - second)[:, POSE])
        by_velocity = first.at[:, POSITION].add(-dt * velocity(first))
        has_next_step = self.valid[:, 1:2].any(1, keepdims=True)
        now = jnp.where(has_next_step, by_next_step, by_velocity)
        return self._replace(
            valid=jnp.concatenate([self.valid[:, :1], self.valid], 1),
            mean=jnp.concatenate([now[:, None], self.mean], 1),
            cov=jnp.concatenate([self.cov[:, :1], self.cov], 1),
        )


def velocity(states: jax.Array) -> jax.Array:
    heading = states[..., HEADING]
    return states[..., SPEED, None] * jnp.stack([jnp.cos(heading), jnp.sin(heading)], -1)


def _rows_of(owner: int, forecast: Forecast, steps: int, origin: np.ndarray) -> Table:
    states = forecast._mixture.modes
    weights = forecast._weights
    if states.shape[0] != steps:
        raise ValueError(f"a forecast must have the planner's {steps} steps, not {states.shape[0]}")

    def modes_first(field: Any) -> np.ndarray:
        return np.asarray(field).swapaxes(0, 1)

    def for_each_mode(value: Any) -> np.ndarray:
        return np.full(len(weights), np.asarray(value))

    valid = modes_first(valid_steps(states)) & (weights > 0)[:, None]
    # A position that float32 could not hold is marked by a remainder of NaN.
    mean = np.asarray(states.mean) + 0 * np.asarray(states._remainder)[..., :1]
    return Table(
        length=for_each_mode(forecast.vehicle.length),
        width=for_each_mode(forecast.vehicle.width),
        mass=for_each_mode(forecast.vehicle.mass),
        weight=weights,
        owner=for_each_mode(owner),
        kind=for_each_mode(KINDS.index(str(forecast.kind))),
        circles=for_each_mode(forecast.vehicle.circles),
        valid=valid,
        mean=np.where(valid[..., None], modes_first(mean) - [*origin, 0, 0], 0),
        cov=np.where(valid[..., None, None], modes_first(states.cov), 0),
    )


def _empty_row(steps: int) -> Table:
    """In JAX's types."""
    real = jax.dtypes.canonicalize_dtype(float)
    whole = jax.dtypes.canonicalize_dtype(int)
    return Table(
        length=np.ones(1, real),
        width=np.ones(1, real),
        mass=np.ones(1, real),
        weight=np.zeros(1, real),
        owner=np.zeros(1, whole),
        kind=np.zeros(1, whole),
        circles=np.zeros(1, whole),
        valid=np.zeros((1, steps), bool),
        mean=np.zeros((1, steps, 4), real),
        cov=np.zeros((1, steps, 4, 4), real),
    )


def tabulate(
    forecasts: Sequence[Forecast],
    origin: np.ndarray,
    way: np.ndarray,
    least_rows: int,
) -> Table:
    """The modes, from the nearest to a guessed way [steps, 2] on, and then empty rows."""
    steps = len(way)
    parts = [_rows_of(owner, forecast, steps, origin) for owner, forecast in enumerate(forecasts)]
    columns = zip(*parts, _empty_row(steps), strict=True)
    table = Table(*(np.concatenate(column, dtype=column[-1].dtype) for column in columns))
    # One look at the table is quicker than one at each forecast. It has only the modes in use.
    has_unused_modes = not table.weight[:-1].all()
    if has_unused_modes or not table.is_well_formed():
        require_finite(forecasts)

    order = np.argsort(table.gaps_to(way), kind="stable")[: table.valid.any(1).sum()]
    capacity = _FEWEST_ROWS
    while capacity < max(len(order), len(forecasts), least_rows):
        capacity *= _GROWTH
    return table.taken(np.pad(order, (0, capacity - len(order)), constant_values=-1))

"""A map's segments as padded arrays, in groups of near neighbours, each with a bounding box."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.arrays import FLOAT32_REACH, float_type, to_jax
from jaxrisk._base.barriers import barrier, precision_barrier, transpose_barrier
from jaxrisk._geometry.vector import Vector, sign
from jaxrisk._trajectories.scenes.choices import either
from jaxrisk._trajectories.scenes.edges.hilbert import place_on_curve
from jaxrisk._trajectories.scenes.polygon import Side

GROUP_SIZE = 8
# A map is padded to a power of two of groups, and to at least so many.
_LEAST_GROUPS = 512
_CURVE_BITS = 15
# In metres. The box of a group that is padding lies this far from everything.
_NOWHERE = 1e18


class Segment(NamedTuple):
    """The free side is on its left."""

    centre: Vector
    side: Side
    # The axes of the segments that it follows and leads to. At an open end, its own.
    before: Vector
    after: Vector

    def goes_on(self, normal: Vector) -> jax.Array:
        """For a body that this normal leads away from: how steeply the edge goes on towards it.

        That is the lesser of two cosines: along this segment to its nearer end, and on along the
        next. It is not positive if the body faces the segment, or the edge ends or turns away.
        """
        axis = self.side.axis
        along = normal.dot(axis)
        neighbour = either(along > 0, self.before, self.after)
        is_open = (neighbour.x == axis.x) & (neighbour.y == axis.y)
        onwards = jnp.where(is_open, 0, sign(along) * normal.dot(neighbour))
        return jnp.minimum(abs(along), onwards)


class Extent(NamedTuple):
    """A bounding box along the map's axes."""

    low: Vector
    high: Vector

    @classmethod
    def around(cls, centre: Vector, half: Vector) -> "Extent":
        return cls(centre.plus(half, -1), centre.plus(half))

    def squared_distance(self, other: "Extent") -> jax.Array:
        x = jnp.maximum(jnp.maximum(self.low.x - other.high.x, other.low.x - self.high.x), 0)
        y = jnp.maximum(jnp.maximum(self.low.y - other.high.y, other.low.y - self.high.y), 0)
        return x**2 + y**2


class Layout(NamedTuple):
    """Positions are measured from the origin."""

    origin: Any  # [2]
    table: Any  # [segments, 9] the numbers of each `Segment`
    boxes: Any  # [4, groups] the numbers of each group's `Extent`
    count: Any  # of the segments that are not padding, which come first

    @property
    def extents(self) -> Extent:
        left, bottom, right, top = self.boxes
        return Extent(Vector(left, bottom), Vector(right, top))

    def segments_at(self, index: jax.Array) -> Segment:
        """A negative index, for none, gets the first."""
        index = jnp.maximum(index, 0)
        rows = self.table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        x, y, cos, sin, half, *others = jnp.unstack(
            barrier(jnp.moveaxis(transpose_barrier(rows), -1, 0))
        )
        before = Vector(*others[:2])
        after = Vector(*others[2:])
        return Segment(Vector(x, y), Side(Vector(cos, sin), half), before, after)

    def from_origin(self, centre: Vector, remainder: Vector) -> Vector:
        rounded = jax.tree.map(precision_barrier, centre.plus(Vector(*self.origin), -1))
        return rounded.plus(remainder)


class _Pieces(NamedTuple):
    """[segments] As complex numbers."""

    start: np.ndarray
    end: np.ndarray
    before: np.ndarray
    after: np.ndarray


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / abs(vectors)


def _pieces_of(lines: list[np.ndarray]) -> _Pieces:
    lines = [line[np.diff(line, prepend=np.inf) != 0] for line in lines]
    before = []
    after = []
    for line in lines:
        axes = _unit(np.diff(line))
        is_ring = line[0] == line[-1]
        before += [axes[-1:] if is_ring else axes[:1], axes[:-1]]
        after += [axes[1:], axes[:1] if is_ring else axes[-1:]]
    return _Pieces(
        start=np.concatenate([line[:-1] for line in lines]),
        end=np.concatenate([line[1:] for line in lines]),
        before=np.concatenate(before),
        after=np.concatenate(after),
    )


def _origin_for(points: np.ndarray) -> complex:
    """The map's middle, as float32 holds it."""
    x = np.float32((points.real.min() + points.real.max()) / 2)
    y = np.float32((points.imag.min() + points.imag.max()) / 2)
    origin = complex(x, y)
    reach = max(abs(points.real - origin.real).max(), abs(points.imag - origin.imag).max())
    if reach >= FLOAT32_REACH and float_type() == np.float32:
        raise ValueError(
            f"a map must be under {2 * FLOAT32_REACH:g} m across in float32, "
            f"not {2 * reach:.0f} m: take the part that you need, or enable jax_enable_x64"
        )
    return origin


def padded(layout: Layout, groups: int) -> Layout:
    """In NumPy arrays, with so many groups."""
    origin, table, boxes, count = map(np.asarray, layout)
    table = np.pad(table, ((0, groups * GROUP_SIZE - len(table)), (0, 0)), mode="edge")
    boxes = np.pad(boxes, ((0, 0), (0, groups - boxes.shape[1])), constant_values=_NOWHERE)
    return Layout(origin, table, boxes, count)


def layout_of(lines: list[np.ndarray]) -> Layout:
    """For lines of complex numbers."""
    origin = _origin_for(np.concatenate(lines))
    pieces = _pieces_of(lines)
    count = len(pieces.start)
    centre = (pieces.start + pieces.end) / 2 - origin
    order = np.argsort(place_on_curve(centre.real, centre.imag, True, _CURVE_BITS, np))
    order = np.pad(order, (0, -count % GROUP_SIZE), mode="edge")
    start, end, before, after = (field[order] for field in pieces)

    def columns(points: np.ndarray) -> np.ndarray:
        return np.stack([points.real, points.imag], -1)

    chord = end - start
    fields = [columns(centre[order]), columns(_unit(chord)), abs(chord) / 2]
    table = np.column_stack([*fields, columns(before), columns(after)])
    by_group = columns(np.column_stack([start, end]) - origin).reshape(-1, 2 * GROUP_SIZE, 2)
    boxes = np.concatenate([by_group.min(1).T, by_group.max(1).T])

    groups = max(_LEAST_GROUPS, 1 << (len(by_group) - 1).bit_length())
    layout = Layout(np.array([origin.real, origin.imag]), table, boxes, np.array(float(count)))
    # A map that is made inside a user's `jit` is a constant of it, and can still be read.
    with jax.ensure_compile_time_eval():
        return jax.tree.map(to_jax, padded(layout, groups))

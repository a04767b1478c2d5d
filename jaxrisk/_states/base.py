"""What all states share: checked array fields, indexing, and exact map coordinates."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import (
    FLOAT32_REACH,
    Numeric,
    brief,
    broadcast,
    float_type,
    read,
    read_mask,
    to_jax,
    with_rank,
)
from jaxrisk._base.checks import Rule
from jaxrisk._base.internals import is_traced
from jaxrisk._base.padding import indexed, padded_along
from jaxrisk._base.pytree import Replaceable, assign, unchecked_replace
from jaxrisk._base.rounding import fine_positions

# The columns of a pose and of a mean.
POSITION = slice(0, 2)
HEADING = 2
SPEED = 3
POSE = slice(0, 3)
# From here on float32 steps are 1e-4 rad or more.
_FLOAT32_TURNS = 1024.0


def _fits_float32(pose: Any) -> Any:
    is_near = (abs(pose[..., POSITION]) < FLOAT32_REACH).all(-1)
    return is_near & (abs(pose[..., HEADING]) < _FLOAT32_TURNS)


_FITS_FLOAT32 = Rule(
    f"stay within {FLOAT32_REACH:g} m and {_FLOAT32_TURNS:g} rad in float32: "
    "pass a float64 NumPy array, subtract a local origin in float64, or enable jax_enable_x64",
    _fits_float32,
)


def rounding_remainder(name: str, pose: Any, valid: Any) -> Any:
    """[..., 3] What float32 drops of x, y and heading.

    It is kept beside them, so that map coordinates subtract exactly.
    """
    pose = pose[..., POSE]
    if float_type() == np.float64:
        return np.zeros(pose.shape)
    if pose.dtype == np.float64:
        with np.errstate(invalid="ignore"):
            return pose - pose.astype(np.float32)

    # What comes in float32 has no remainder left, so it must be small enough to need none.
    checks.require(name, pose, _FITS_FLOAT32, valid=valid)
    if is_traced(pose, valid):
        return checks.nan_unless(_fits_float32(pose), jnp.zeros(pose.shape, pose.dtype))
    return np.zeros(pose.shape)


def checked_index(index: Any, shape: tuple[int, ...]) -> tuple[Any, ...]:
    """The index as a tuple. Unless it is traced, it raises as on a NumPy array of this shape.

    JAX would clamp an index that is out of range, and would let a surplus one reach the trailing
    axes.
    """
    index = index if isinstance(index, tuple) else (index,)
    if not is_traced(index):
        np.broadcast_to(False, shape)[index]
    return index


class FieldSpec(NamedTuple):
    """What an array field must be: its shape after the leading axes, and its rules."""

    trailing: tuple[int, ...]
    rules: tuple[Rule, ...] = ()


class State(Replaceable):
    """Array fields that share their leading axes."""

    # The first field begins with x, y and heading.
    _LAYOUT: ClassVar[dict[str, FieldSpec]]
    # The fields that a user may give as None.
    _OPTIONAL: ClassVar[tuple[str, ...]]
    valid: jax.Array | None
    _remainder: jax.Array

    @property
    def _pose_field(self) -> str:
        return next(iter(self._LAYOUT))

    def _fill(self, valid: Numeric | None, **given: Numeric) -> None:
        """Read, broadcast, check and set the fields. Those that are not given become None."""
        assign(self, **dict.fromkeys(self._LAYOUT))
        arrays = {}
        leading_shapes = {}
        for name, spec in self._LAYOUT.items():
            if name not in given or (name in self._OPTIONAL and given[name] is None):
                continue
            array = read(name, given[name], spec.trailing)
            arrays[name] = array
            leading_shapes[name] = array.shape[: array.ndim - len(spec.trailing)]

        valid = read_mask(valid)
        shape = checks.common_shape_with_mask(valid, **leading_shapes)
        if valid is not None:
            valid = broadcast(valid, shape)
        for name, array in arrays.items():
            spec = self._LAYOUT[name]
            arrays[name] = broadcast(array, shape + spec.trailing)
            checks.require(name, arrays[name], *spec.rules, valid=valid)

        name = self._pose_field
        position_cov = arrays.get("position_cov")
        arrays[name] = fine_positions(name, given[name], arrays[name], position_cov, valid)
        arrays["_remainder"] = rounding_remainder(name, arrays[name], valid)
        assign(self, **{name: to_jax(array) for name, array in arrays.items()})
        assign(self, valid=None if valid is None else to_jax(valid))

    def _init_from(self, original: Self, construct: Callable, fields: dict[str, Any]) -> None:
        name = self._pose_field
        pose = getattr(original, name)
        if fields[name] is not pose:
            construct(**fields)
            return
        # Without its remainder, the constructor would refuse a pose at map coordinates.
        construct(**fields | {name: np.zeros(pose.shape)})
        self._keep(**{name: pose}, _remainder=original._remainder)
        if not is_traced(pose, self.valid):
            checks.require(name, np.asarray(getattr(self, name)), valid=read_mask(self.valid))

    def _keep(self, **fields: Any) -> None:
        """Take over checked fields, for a state that is still being made."""
        for name, array in fields.items():
            trailing = (3,) if name == "_remainder" else self._LAYOUT[name].trailing
            assign(self, **{name: to_jax(broadcast(array, self.shape + trailing))})

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the leading axes, which all fields share."""
        return self._remainder.shape[:-1]

    def __getitem__(self, index: Any) -> Self:
        """Index the leading axes, as on an array."""
        index = checked_index(index, self.shape)

        def part_of(leaf: jax.Array) -> jax.Array:
            trailing_axes = (slice(None),) * (leaf.ndim - len(self.shape))
            return indexed(leaf, index + trailing_axes)

        return jax.tree.map(part_of, self)

    def __iter__(self) -> Iterator[Self]:
        if not self.shape:
            raise TypeError("a single state has no axis to iterate over")
        return (self[index] for index in range(self.shape[0]))

    def _broadcast_to(self, shape: tuple[int, ...]) -> Self:
        def broadcast_leaf(leaf: jax.Array) -> jax.Array:
            trailing = leaf.shape[len(self.shape) :]
            return jnp.broadcast_to(leaf, shape + trailing)

        return jax.tree.map(broadcast_leaf, self)

    def _masked(self, keep: np.ndarray | None = None) -> Self:
        """With a mask in any case, so that states with and without one share a program.

        `keep` spans the first axis, and masks more.
        """
        valid = np.ones(self.shape, bool) if self.valid is None else self.valid
        if keep is not None:
            valid = (valid.T & keep).T
        return unchecked_replace(self, valid=valid)

    def _padded(self, axis: int, length: int, *, at_start: bool = False) -> Self:
        """With states that are not valid added along a leading axis."""
        axis %= len(self.shape)
        return jax.tree.map(
            lambda leaf: padded_along(leaf, axis, length, at_start=at_start), self._masked()
        )

    def _is_well_formed(self) -> jax.Array:
        verdict = checks.passes(self._remainder, trailing=1)
        for name, spec in self._LAYOUT.items():
            array = getattr(self, name)
            if array is not None:
                verdict &= checks.passes(array, *spec.rules, trailing=len(spec.trailing))
        return verdict

    def _zero_unless(self, keep: jax.Array) -> Self:
        """Clear masked entries before any arithmetic, or their NaN would leak into gradients."""

        def clear(leaf: jax.Array) -> jax.Array:
            return jnp.where(with_rank(keep, leaf.ndim), leaf, 0)

        return jax.tree.map(clear, unchecked_replace(self, valid=None))

    def __repr__(self) -> str:
        shown = []
        for name in (*self._LAYOUT, "valid"):
            value = getattr(self, name)
            if value is not None:
                shown.append(f"{name.lstrip('_')}={brief(value)}")
        return f"{type(self).__name__}({', '.join(shown)})"

"""What all states share: checked array fields, indexing, and exact map coordinates."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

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
)
from jaxrisk._base.checks import Rule
from jaxrisk._base.internals import is_traced
from jaxrisk._base.pytree import Replaceable, assign, unchecked_replace
from jaxrisk._base.rounding import fine_positions

# The columns of a pose and of a mean.
POSITION, HEADING, SPEED = slice(0, 2), 2, 3
POSE = slice(0, 3)
# From here on float32 steps are 1e-4 rad or more.
_FLOAT32_TURNS = 1024.0


def rounding_remainder(name: str, pose: Any, valid: Any) -> Any:
    """What float32 drops of x, y and heading, kept beside them so that map coordinates subtract exactly."""
    pose = pose[..., POSE]
    if float_type() == np.float64:
        return np.zeros(pose.shape)
    if pose.dtype == np.float64:
        with np.errstate(invalid="ignore"):
            return pose - pose.astype(np.float32)

    def fits(value: Any) -> Any:
        return (abs(value[..., POSITION]) < FLOAT32_REACH).all(-1) & (
            abs(value[..., HEADING]) < _FLOAT32_TURNS
        )

    demand = (
        f"stay within {FLOAT32_REACH:g} m and {_FLOAT32_TURNS:g} rad in float32: "
        "pass a float64 NumPy array, subtract a local origin in float64, or enable jax_enable_x64"
    )
    checks.require(name, pose, Rule(demand, fits), valid=valid)
    if is_traced(pose, valid):
        return checks.nan_unless(fits(pose), jnp.zeros(pose.shape, pose.dtype))
    return np.zeros(pose.shape)


class State(Replaceable):
    """Array fields that share their leading axes."""

    # For each field, its trailing shape and its rules. The first field begins with x, y and heading.
    _LAYOUT: ClassVar[dict[str, tuple[tuple[int, ...], tuple[Rule, ...]]]]
    _OPTIONAL: ClassVar[tuple[str, ...]]
    valid: jax.Array | None
    _remainder: jax.Array

    def _fill(self, valid: Numeric | None, **given: Numeric) -> None:
        assign(self, **dict.fromkeys(self._LAYOUT))
        given = {
            name: value
            for name, value in given.items()
            if name not in self._OPTIONAL or value is not None
        }
        arrays = {
            name: read(name, given[name], trailing)
            for name, (trailing, _) in self._LAYOUT.items()
            if name in given
        }
        leading = {
            name: array.shape[: array.ndim - len(self._LAYOUT[name][0])]
            for name, array in arrays.items()
        }
        valid = read_mask(valid)
        shape = checks.common_shape(**leading, **({} if valid is None else {"valid": valid.shape}))
        if valid is not None:
            valid = broadcast(valid, shape)
        for name, array in arrays.items():
            trailing, rules = self._LAYOUT[name]
            arrays[name] = broadcast(array, shape + trailing)
            checks.require(name, arrays[name], *rules, valid=valid)
        first = next(iter(arrays))
        arrays[first] = fine_positions(
            first, given[first], arrays[first], arrays.get("position_cov"), valid
        )
        arrays["_remainder"] = rounding_remainder(first, arrays[first], valid)
        assign(self, **{name: to_jax(array) for name, array in arrays.items()})
        assign(self, valid=None if valid is None else to_jax(valid))

    def _init_from(self, original: Self, construct: Callable, fields: dict[str, Any]) -> None:
        name = next(iter(self._LAYOUT))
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
            trailing = (3,) if name == "_remainder" else self._LAYOUT[name][0]
            assign(self, **{name: to_jax(broadcast(array, self.shape + trailing))})

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the leading axes, which all fields share."""
        return self._remainder.shape[:-1]

    def __getitem__(self, index: Any) -> Self:
        """Index the leading axes, as on an array."""
        index = index if isinstance(index, tuple) else (index,)
        # JAX would clamp an index that is out of range, and would let a surplus one reach the trailing axes.
        if not is_traced(index):
            np.broadcast_to(False, self.shape)[index]
        return jax.tree.map(
            lambda leaf: leaf[index + (slice(None),) * (leaf.ndim - len(self.shape))], self
        )

    def __iter__(self) -> Iterator[Self]:
        if not self.shape:
            raise TypeError("a single state has no axis to iterate over")
        return (self[index] for index in range(self.shape[0]))

    def _broadcast_to(self, shape: tuple[int, ...]) -> Self:
        return jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, shape + leaf.shape[len(self.shape) :]), self
        )

    def _masked(self, keep: np.ndarray | None = None) -> Self:
        """With a mask in any case, so that states with and without one share a program. `keep` spans the first axis."""
        valid = np.ones(self.shape, bool) if self.valid is None else self.valid
        return unchecked_replace(self, valid=valid if keep is None else (valid.T & keep).T)

    def _is_well_formed(self) -> jax.Array:
        verdict = checks.passes(self._remainder, trailing=1)
        for name, (trailing, rules) in self._LAYOUT.items():
            if (array := getattr(self, name)) is not None:
                verdict &= checks.passes(array, *rules, trailing=len(trailing))
        return verdict

    def _zero_unless(self, keep: jax.Array) -> Self:
        """Clear masked entries before any arithmetic, or their NaN would leak into gradients."""

        def clear(leaf: jax.Array) -> jax.Array:
            return jnp.where(keep.reshape(keep.shape + (1,) * (leaf.ndim - keep.ndim)), leaf, 0)

        return jax.tree.map(clear, unchecked_replace(self, valid=None))

    def __repr__(self) -> str:
        fields = [(name, getattr(self, name)) for name in (*self._LAYOUT, "valid")]
        shown = ", ".join(
            f"{name.lstrip('_')}={brief(value)}" for name, value in fields if value is not None
        )
        return f"{type(self).__name__}({shown})"

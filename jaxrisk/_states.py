"""What is known about the ego and about another road user at one moment."""

from collections.abc import Iterator
from dataclasses import field
from typing import Any, ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk import _checks as checks
from jaxrisk._checks import Numeric, Rule
from jaxrisk._pytree import assign, pytree, unchecked_replace

# From here on float32 steps are 1e-4 rad or more.
_FLOAT32_TURNS = 1024.0
# States that are known to be at least this uncertain in every direction get a program that compiles in half the time.
BROAD_STD, BROAD_HEADING_STD = 0.7, 0.17
_CORRELATION = Rule("lie between -1 and 1", lambda value: abs(value) <= 1)


def _spread(array: Any, shape: tuple[int, ...]) -> Any:
    """Broadcast, keeping a concrete array concrete even while a function is being traced."""
    return (jnp if checks.is_traced(array) else np).broadcast_to(array, shape)


def _rounding_remainder(name: str, pose: Any, valid: Any) -> Any:
    """What float32 drops of x, y and heading, kept beside them so that map coordinates subtract exactly."""
    pose = pose[..., :3]
    if checks.float_type() == np.float64:
        return np.zeros(pose.shape)
    if pose.dtype == np.float64:
        with np.errstate(invalid="ignore"):
            return pose - pose.astype(np.float32)

    def fits(value: Any) -> Any:
        return (abs(value[..., :2]) < checks.FLOAT32_REACH).all(-1) & (abs(value[..., 2]) < _FLOAT32_TURNS)

    demand = (
        f"stay within {checks.FLOAT32_REACH:g} m and {_FLOAT32_TURNS:g} rad in float32: "
        "pass a float64 NumPy array, subtract a local origin in float64, or enable jax_enable_x64"
    )
    checks.require(name, pose, Rule(demand, fits), valid=valid)
    if checks.is_traced(pose, valid):
        return checks.nan_unless(fits(pose), jnp.zeros(pose.shape, pose.dtype))
    return np.zeros(pose.shape)


def _is_broad(cov: Any, heading_std: Any, valid: Any) -> bool:
    if checks.is_traced(cov, heading_std, valid):
        return False
    cov, heading_std = (each if valid is None else each[valid] for each in (cov, heading_std))
    xx, yy = cov[..., 0, 0] - BROAD_STD**2, cov[..., 1, 1] - BROAD_STD**2
    # The margin covers the rounding of a very long ellipse as it is turned.
    return bool(
        ((heading_std >= BROAD_HEADING_STD) & (xx > 0) & (xx * yy - cov[..., 0, 1] ** 2 >= 1e-5 * (xx + yy) ** 2)).all()
    )


class _State:
    """Array fields that share their leading axes."""

    # For each field, its trailing shape and its rules. The first field begins with x, y and heading.
    _LAYOUT: ClassVar[dict[str, tuple[tuple[int, ...], tuple[Rule, ...]]]]
    valid: jax.Array | None
    _remainder: jax.Array
    # Not a leaf, so it is forgotten whenever JAX rebuilds the state with other values.
    _known_broad = False

    def _fill(self, valid: Numeric | None, **given: Numeric) -> None:
        arrays = {
            name: checks.read(name, given[name], trailing)
            for name, (trailing, _) in self._LAYOUT.items()
            if name in given
        }
        leading = {name: array.shape[: array.ndim - len(self._LAYOUT[name][0])] for name, array in arrays.items()}
        valid = checks.read_mask(valid)
        shape = checks.common_shape(**leading, **({} if valid is None else {"valid": valid.shape}))
        if valid is not None:
            valid = _spread(valid, shape)
        for name, array in arrays.items():
            trailing, rules = self._LAYOUT[name]
            arrays[name] = _spread(array, shape + trailing)
            checks.require(name, arrays[name], *rules, valid=valid)
        arrays["_remainder"] = _rounding_remainder(*next(iter(arrays.items())), valid)
        assign(self, **{name: checks.to_jax(array) for name, array in arrays.items()})
        assign(self, valid=None if valid is None else checks.to_jax(valid))
        assign(
            self,
            _known_broad="heading_std" in arrays and _is_broad(arrays["position_cov"], arrays["heading_std"], valid),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes."""
        return self._remainder.shape[:-1]

    def __getitem__(self, index: Any) -> Self:
        """Index the leading axes, as on an array."""
        index = index if isinstance(index, tuple) else (index,)
        # JAX would clamp an index that is out of range, and would let a surplus one reach the trailing axes.
        if not checks.is_traced(index):
            np.broadcast_to(False, self.shape)[index]
        part = jax.tree.map(lambda leaf: leaf[index + (slice(None),) * (leaf.ndim - len(self.shape))], self)
        return assign(part, _known_broad=self._known_broad)

    def __iter__(self) -> Iterator[Self]:
        if not self.shape:
            raise TypeError("a single state has no axis to iterate over")
        return (self[index] for index in range(self.shape[0]))

    def _broadcast_to(self, shape: tuple[int, ...]) -> Self:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape + leaf.shape[len(self.shape) :]), self)

    def _is_sound(self) -> jax.Array:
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
        shown = ", ".join(f"{name}={checks.brief(value)}" for name, value in fields if value is not None)
        return f"{type(self).__name__}({shown})"


@pytree
class EgoState(_State):
    """The automated vehicle, in the world frame.

    Args:
        pose: [..., 3] x and y of the geometric centre in metres, and heading in radians.
        speed: [...] Metres a second, along the heading.
        position_cov: [..., 2, 2] Covariance of x and y, independent of the object's. None for a known position.
        valid: [...] False marks an entry that is missing. It may hold NaN, and it scores zero.
    """

    pose: jax.Array
    speed: jax.Array
    position_cov: jax.Array | None
    valid: jax.Array | None
    _remainder: jax.Array = field(init=False)

    _LAYOUT: ClassVar = {"pose": ((3,), ()), "speed": ((), ()), "position_cov": ((2, 2), checks.COVARIANCE)}

    def __init__(
        self, pose: Numeric, speed: Numeric, position_cov: Numeric | None = None, *, valid: Numeric | None = None
    ) -> None:
        assign(self, position_cov=None)
        self._fill(valid, pose=pose, speed=speed, **({} if position_cov is None else {"position_cov": position_cov}))


@pytree
class ObjectState(_State):
    """Another road user, in the world frame. Position, heading and speed are independent and Gaussian.

    Args:
        mean: [..., 4] x and y of the geometric centre, heading and speed, in metres, radians and metres a second.
        position_cov: [..., 2, 2] Covariance of x and y. It may be singular or zero.
        heading_std: [...] Radians. From 5 on, the heading is as good as unknown.
        speed_std: [...] Metres a second.
        valid: [...] False marks an entry that is missing. It may hold NaN, and it scores zero.
    """

    mean: jax.Array
    position_cov: jax.Array
    heading_std: jax.Array
    speed_std: jax.Array
    valid: jax.Array | None
    _remainder: jax.Array = field(init=False)

    _LAYOUT: ClassVar = {
        "mean": ((4,), ()),
        "position_cov": ((2, 2), checks.COVARIANCE),
        "heading_std": ((), (checks.NON_NEGATIVE,)),
        "speed_std": ((), (checks.NON_NEGATIVE,)),
    }

    def __init__(
        self,
        mean: Numeric,
        position_cov: Numeric,
        heading_std: Numeric,
        speed_std: Numeric,
        *,
        valid: Numeric | None = None,
    ) -> None:
        self._fill(valid, mean=mean, position_cov=position_cov, heading_std=heading_std, speed_std=speed_std)

    @classmethod
    def from_std(
        cls,
        mean: Numeric,
        std: Numeric,
        corr: Numeric = 0.0,
        *,
        frame: Literal["world", "object"] = "world",
        valid: Numeric | None = None,
    ) -> Self:
        """Make a state from standard deviations.

        Args:
            mean: [..., 4] x, y, heading, speed.
            std: [..., 4] In the same order.
            corr: [...] Correlation between the two position errors.
            frame: With "object", the first two entries of `std` are along and across the object's mean heading.
            valid: [...] False marks an entry that is missing.
        """
        checks.choice("frame", frame, ("world", "object"))
        mean, std, corr = checks.read("mean", mean, (4,)), checks.read("std", std, (4,)), checks.read("corr", corr)
        valid = checks.read_mask(valid)
        leading = {"mean": mean.shape[:-1], "std": std.shape[:-1], "corr": corr.shape}
        shape = checks.common_shape(**leading, **({} if valid is None else {"valid": valid.shape}))
        heading = mean[..., 2] if frame == "object" else np.zeros(())
        xp: Any = jnp if checks.is_traced(heading, std, corr, valid) else np
        std, corr, heading = _spread(std, (*shape, 4)), _spread(corr, shape), _spread(heading, shape)
        keep = None if valid is None else _spread(valid, shape)
        checks.require("std", std, checks.NON_NEGATIVE, valid=keep)
        checks.require("corr", corr, _CORRELATION, valid=keep)
        if keep is not None:
            std, corr, heading = xp.where(keep[..., None], std, 0), xp.where(keep, corr, 0), xp.where(keep, heading, 0)
        if xp is jnp:
            # Squaring would hide a negative std.
            std = checks.nan_unless((std >= 0).all(-1) & _CORRELATION.holds(corr), std)
        xx, xy, yy = std[..., 0] ** 2, corr * std[..., 0] * std[..., 1], std[..., 1] ** 2
        if frame == "object":
            with np.errstate(invalid="ignore"):
                xx, xy, yy = turn_covariance(xx, xy, yy, xp.cos(heading), xp.sin(heading))
        cov = xp.stack([xp.stack([xx, xy], -1), xp.stack([xy, yy], -1)], -2)
        return cls(mean, cov, std[..., 2], std[..., 3], valid=valid)


def turn_covariance(xx: Any, xy: Any, yy: Any, cos: Any, sin: Any) -> tuple[Any, Any, Any]:
    """Entries of a covariance after its ellipse is turned anticlockwise."""
    return (
        cos * cos * xx - 2 * cos * sin * xy + sin * sin * yy,
        cos * sin * (xx - yy) + (cos * cos - sin * sin) * xy,
        sin * sin * xx + 2 * cos * sin * xy + cos * cos * yy,
    )


def mode_weights(weights: Any, present: Any) -> jax.Array:
    """Check weights [..., modes]. That of a missing mode may be NaN, and so may all of a missing object's."""
    xp: Any = jnp if checks.is_traced(weights, present) else np
    if present is not None:
        weights = xp.where(xp.isnan(weights) & ~present, 0, weights)
        weights = xp.where(present.any(-1, keepdims=True), weights, 1 / weights.shape[-1])
    checks.require("weights", weights, checks.NON_NEGATIVE, checks.SUMS_TO_ONE)
    return checks.to_jax(weights)


@pytree
class Mixture:
    """A road user that is in one of several Gaussian states.

    Args:
        modes: States whose last leading axis runs over the modes.
        weights: [..., modes] Their probabilities, summing to 1. A mode that is not `valid` keeps its weight, and
            scores zero.
    """

    modes: ObjectState
    weights: jax.Array

    def __init__(self, modes: ObjectState, weights: Numeric) -> None:
        if not isinstance(modes, ObjectState) or not modes.shape:
            raise ValueError("modes must be an ObjectState whose last leading axis runs over the modes")
        weights = checks.read("weights", weights, modes.shape[-1:])
        shape = checks.common_shape(modes=modes.shape, weights=weights.shape)
        present = None if modes.valid is None else _spread(checks.read_mask(modes.valid), shape)
        assign(self, modes=modes._broadcast_to(shape), weights=mode_weights(_spread(weights, shape), present))

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes, without the modes."""
        return self.modes.shape[:-1]

    def __repr__(self) -> str:
        return f"Mixture(modes={self.modes!r}, weights={checks.brief(self.weights)})"

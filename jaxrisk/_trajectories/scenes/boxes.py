"""Boxes along trajectories: reading them, and their sweeps from one step to the next."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, array_library, float_type, read
from jaxrisk._base.barriers import barrier, precision_barrier, transpose_barrier
from jaxrisk._base.covariance import root
from jaxrisk._base.internals import is_traced
from jaxrisk._base.rounding import fine_positions
from jaxrisk._base.xla import cos_and_sin
from jaxrisk._geometry.vector import Vector
from jaxrisk._states.base import HEADING, rounding_remainder
from jaxrisk._trajectories.scenes.choices import either
from jaxrisk._trajectories.scenes.polygon import Side, even_abs

# In radians. A heading that has wound up further is wrapped while it is still in float64.
_FEW_TURNS = 16.0


class Boxes(NamedTuple):
    """A user's arrays, with as many leading axes as the result. Each may have the size 1."""

    pose: Any  # [..., steps, 3]
    remainder: Any  # [..., steps, 3] what float32 has dropped of it
    size: Any  # [..., 1, 2]


class Given(NamedTuple):
    """Poses and sizes that are read, but not yet checked."""

    prefix: str  # of their names in an error
    poses_as_they_came: Numeric
    poses: Any
    sizes: Any

    @classmethod
    def of(cls, poses: Numeric, sizes: Numeric, prefix: str = "") -> "Given":
        array = read(f"{prefix}poses", poses, (3,))
        if array.ndim < 2:
            raise ValueError(f"{prefix}poses must have shape [..., steps, 3], not [3]")
        return cls(prefix, poses, array, read(f"{prefix}sizes", sizes, (2,)))

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """By name, what must broadcast to [..., steps]."""
        return {
            f"{self.prefix}poses": self.poses.shape[:-1],
            f"{self.prefix}sizes (with an axis for the steps)": (*self.sizes.shape[:-1], 1),
        }

    def checked(self, valid: Any, rank: int) -> Boxes:
        """`valid` is None, or has the result's rank. What no valid entry reads may be anything."""
        name = f"{self.prefix}poses"
        is_used = any_onto(valid, self.poses.shape[:-1])
        checks.require(name, self.poses, valid=is_used)
        poses = fine_positions(name, self.poses_as_they_came, self.poses, None, is_used)
        # What is not used may be infinite.
        with np.errstate(all="ignore"):
            poses = _unwound(poses)
            remainder = rounding_remainder(name, poses, is_used)
            sizes = checked_sizes(f"{self.prefix}sizes", self.sizes, valid)
            boxes = Boxes(poses, remainder, sizes[..., None, :])
            return jax.tree.map(
                lambda leaf: with_leading(leaf.astype(float_type()), rank + 1), boxes
            )


def checked_sizes(name: str, sizes: Any, valid: Any) -> Any:
    """[..., 2] for a mask [..., steps], or None."""
    is_used = any_onto(None if valid is None else valid.any(-1), sizes.shape[:-1])
    checks.require(name, sizes, checks.NON_NEGATIVE, valid=is_used)
    return sizes


def _unwound(poses: Any) -> Any:
    if is_traced(poses) or poses.dtype != np.float64:
        return poses
    if not (abs(poses[..., HEADING]) > _FEW_TURNS).any():
        return poses
    return np.where(np.arange(3) == HEADING, poses % (2 * math.pi), poses)


def with_leading(array: Any, rank: int) -> Any:
    """With axes of size 1 put first."""
    return array.reshape((1,) * (rank - array.ndim) + array.shape)


def any_onto(valid: Any, shape: tuple[int, ...]) -> Any:
    """For each entry of an array of this shape, whether any that it broadcasts to is valid."""
    if valid is None:
        return None
    own = (1,) * (valid.ndim - len(shape)) + shape
    spread_axes = tuple(axis for axis, size in enumerate(own) if size == 1)
    is_used = valid.any(spread_axes, keepdims=True)
    return array_library(valid).broadcast_to(is_used, own).reshape(shape)


def cleared(array: jax.Array, valid: jax.Array | None) -> jax.Array:
    """[..., columns] Zero where no valid entry reads it, or its NaN would leak into gradients."""
    if valid is None:
        return array
    return jnp.where(any_onto(valid, array.shape[:-1])[..., None], array, 0)


class Sweep(NamedTuple):
    """[..., steps] A box halfway from the step before to this one. Its heading is held there."""

    centre: Vector
    remainder: Vector  # to be added to the centre, once another is taken from it
    motion: Vector
    axis: Vector
    half_length: jax.Array
    half_width: jax.Array
    swing: jax.Array  # in metres: the most that its turning moves a corner from there

    @property
    def sides(self) -> list[Side]:
        return [Side(self.axis, self.half_length), Side(self.axis.left(), self.half_width)]


def step_before(values: jax.Array) -> jax.Array:
    """[..., steps] The first step has itself."""
    return jnp.concatenate([values[..., :1], values[..., :-1]], -1)


def offset_between(first: Any, second: Any) -> Vector:
    """From one `centre` and `remainder` to another, exact at map coordinates."""
    rounded = jax.tree.map(precision_barrier, second.centre.plus(first.centre, -1))
    return rounded.plus(second.remainder.plus(first.remainder, -1))


class BoxTrack(NamedTuple):
    """A box at each step, and on its way there. The arrays are [..., steps]."""

    standing: Sweep
    moving: Sweep
    is_sound: jax.Array  # its numbers are such as the checks would pass
    was_sound: jax.Array  # at the step before

    def sweeps(self, follows: jax.Array | None) -> Sweep:
        """`follows` says whether the step before is valid. If not, nothing is swept from it."""
        return self.moving if follows is None else either(follows, self.moving, self.standing)

    def is_sound_all_along(self, follows: jax.Array | None) -> jax.Array:
        return self.is_sound & (self.was_sound if follows is None else self.was_sound | ~follows)


def box_track_of(boxes: Boxes, valid: jax.Array | None) -> BoxTrack:
    pose, remainder, size = (cleared(array, valid) for array in boxes)
    has_pose = checks.passes(pose, trailing=1) & checks.passes(remainder, trailing=1)
    has_size = checks.passes(size, checks.NON_NEGATIVE, trailing=1)
    x, y, heading = jnp.unstack(pose, axis=-1)
    remainder = jax.lax.stop_gradient(remainder)
    length, width = jnp.unstack(size, axis=-1)

    zero = jnp.zeros((), x.dtype)
    standing = Sweep(
        centre=Vector(x, y),
        remainder=Vector(remainder[..., 0], remainder[..., 1]),
        motion=Vector(zero, zero),
        axis=Vector(*cos_and_sin(heading)),
        half_length=length / 2,
        half_width=width / 2,
        swing=zero,
    )
    before = standing._replace(
        centre=jax.tree.map(step_before, standing.centre),
        remainder=jax.tree.map(step_before, standing.remainder),
    )
    motion = offset_between(before, standing)
    turn = heading - step_before(heading)
    # XLA's older emitters, which the planner asks for, branch at a concatenation and then compute
    # each value anew for each use. In one loop with the gap, that would take all memory to compile.
    motion, turn = jax.tree.map(transpose_barrier, (motion, turn))
    turn -= 2 * math.pi * jnp.round(turn / (2 * math.pi))
    moving = standing._replace(
        remainder=standing.remainder.plus(motion, -0.5),
        motion=motion,
        axis=Vector(*cos_and_sin(heading - turn / 2)),
        swing=even_abs(turn) * root(length**2 + width**2) / 4,
    )
    standing, moving = jax.tree.map(barrier, (standing, moving))
    is_sound = has_pose & has_size
    return BoxTrack(standing, moving, is_sound, step_before(is_sound))

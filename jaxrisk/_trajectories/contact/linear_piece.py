"""One piece of the motion, and the gradient of a number that marks the edge of a contact in it.

Such a number, a limit on a line or a time of entry, is found without derivatives. The shape gives
its `Sensitivity` instead: the time t that decides it, and its derivatives in the object's pose at
that time. The pose is linear in the fields of the two moments at the piece's ends, so

    ∂number / ∂start.field = (1 − t) · ∂number / ∂pose · ∂pose / ∂field        and t for the end

Arrays are [numbers, pairs, lines], or the last of those axes.
"""

from operator import attrgetter
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxrisk._base.barriers import barrier
from jaxrisk._base.xla import matmul, unrolled_sum
from jaxrisk._geometry.base import PoseLine, Sensitivity
from jaxrisk._trajectories.contact.lines import Lines, pose_line
from jaxrisk._trajectories.motion import Moment

# A limit moves by at most this many stds along its line, for each std that the edge moves.
_STEEPEST = 30.0


class Piece(NamedTuple):
    """A short stretch of time, over which all is taken as linear."""

    ends: tuple[Moment, Moment]  # [pairs]
    start_line: PoseLine
    end_line: PoseLine

    @classmethod
    def between(cls, ends: tuple[Moment, Moment], lines: Lines) -> Self:
        """Only the moments carry derivatives, not the lines of poses."""
        start, end = jax.lax.stop_gradient(ends)
        both_ends = jax.tree.map(lambda *leaves: jnp.stack(leaves)[..., None], start, end)
        start_fields, end_fields = zip(*pose_line(both_ends, lines), strict=True)
        return cls(ends, PoseLine(*start_fields), PoseLine(*end_fields))

    def _fixed_moment(self, time: jax.Array) -> Moment:
        """The moment at each line's time, with no derivatives."""
        start, end = jax.tree.map(lambda leaf: leaf[:, None], jax.lax.stop_gradient(self.ends))
        return start.towards(end, time)

    def bounded(self, sensitivity: Sensitivity) -> Sensitivity:
        """A limit's sensitivity, scaled down to `_STEEPEST`.

        It has no bound where a line grazes an edge, and one such line would swamp all the others.
        """
        at = self._fixed_moment(sensitivity.time)
        by_a = sensitivity.by_x * at.xa + sensitivity.by_y * at.ya
        by_b = sensitivity.by_x * at.xb + sensitivity.by_y * at.yb
        factor = barrier(jnp.minimum(_STEEPEST * jax.lax.rsqrt(by_a**2 + by_b**2 + 1e-12), 1))
        return Sensitivity(
            time=sensitivity.time,
            by_x=factor * sensitivity.by_x,
            by_y=factor * sensitivity.by_y,
            by_heading=factor * sensitivity.by_heading,
        )

    def with_gradient(
        self, value: jax.Array, sensitivity: Sensitivity, lines: Lines, s: jax.Array
    ) -> jax.Array:
        """The value, with the derivative that its sensitivity at s gives, not a traced one."""
        at = self._fixed_moment(sensitivity.time)
        slopes = _slopes(at, sensitivity, lines, jax.lax.stop_gradient(s))
        fields = [[attrgetter(name)(moment) for name in slopes] for moment in self.ends]
        return value + _zero_with_gradients(fields, sensitivity.time, list(slopes.values()))


def _slopes(
    at: Moment, sensitivity: Sensitivity, lines: Lines, s: jax.Array
) -> dict[str, jax.Array]:
    """The derivative in each field of the moment that moves the poses, by the field's name."""
    a, b = lines.point(s)
    x, y = at.position(a, b, lines.u, lines.ego)
    # Turning both vehicles about the ego changes nothing.
    by_ego_heading = sensitivity.by_x * y - sensitivity.by_y * x - sensitivity.by_heading
    slopes = {
        "heading": sensitivity.by_heading,
        "heading_std": sensitivity.by_heading * lines.u,
        "ego_heading": by_ego_heading,
    }
    # Each field's factor in `Moment.position` is 1, a, b or u.
    for axis, by_axis in (("x", sensitivity.by_x), ("y", sensitivity.by_y)):
        slopes[axis] = by_axis * 1
        slopes[f"{axis}a"] = by_axis * a
        slopes[f"{axis}b"] = by_axis * b
        if at.regression_x is not None:
            slopes[f"regression_{axis}"] = by_axis * lines.u
    if lines.ego is not None:
        slopes["ego_errors.xc"] = sensitivity.by_x * lines.ego.c
        slopes["ego_errors.yc"] = sensitivity.by_y * lines.ego.c
        slopes["ego_errors.xd"] = sensitivity.by_x * lines.ego.d
        slopes["ego_errors.yd"] = sensitivity.by_y * lines.ego.d
        slopes["ego_errors.heading_std"] = by_ego_heading * lines.ego.e
    return slopes


# [start or end][field], each of them [pairs].
_Fields = list[list[jax.Array]]


class _Saved(NamedTuple):
    time: jax.Array
    slopes: list[jax.Array]


@jax.custom_vjp
def _zero_with_gradients(fields: _Fields, time: jax.Array, slopes: list[jax.Array]) -> jax.Array:
    """Zero, with these slopes in the fields at this time between two ends.

    JAX's own gradient would take a loop for each field.
    """
    return jnp.zeros_like(time)


def _zero_and_saved(
    fields: _Fields, time: jax.Array, slopes: list[jax.Array]
) -> tuple[jax.Array, _Saved]:
    return jnp.zeros_like(time), _Saved(time, slopes)


def _pull_to_fields(saved: _Saved, cotangent: jax.Array) -> tuple[_Fields, None, None]:
    at_ends = barrier(cotangent * jnp.stack([1 - saved.time, saved.time]))
    # [start or end, fields, numbers, pairs, lines]
    products = at_ends[:, None] * barrier(jnp.stack(saved.slopes))
    by_line = unrolled_sum(jnp.unstack(products, axis=2))
    by_start, by_end = matmul(by_line, jnp.ones(cotangent.shape[-1], cotangent.dtype))
    return [list(by_start), list(by_end)], None, None


_zero_with_gradients.defvjp(_zero_and_saved, _pull_to_fields)

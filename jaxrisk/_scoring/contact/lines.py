"""The first contact on lines in (a, b, u).

On a line, each piece of a sweep is in contact over one interval, and the mass that it adds to their union is its first
contact. On each side of the line's middle, the union is kept as the present run of contact and one earlier run. A third
makes the lightest be forgotten, so that it could be counted again, which errs upwards.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.normal import bell, cdf
from jaxrisk._base.xla import cos_and_sin, matmul, stored, unrolled_max, unrolled_min, unrolled_sum
from jaxrisk._geometry.base import Grip, Placing
from jaxrisk._integrators.slices.lattice import WIDENING, lattice
from jaxrisk._integrators.slices.placement import deviation_at
from jaxrisk._scoring.contact.aim import SPAN, Aim
from jaxrisk._scoring.contact.motion import Moment

_GOLDEN = (math.sqrt(5) - 1) / 2


class Lines(NamedTuple):
    """[pairs, lines] In the variables of `Aim`."""

    cos: jax.Array
    sin: jax.Array
    z: jax.Array
    u: jax.Array
    weight: jax.Array
    quantile: jax.Array  # of its new mass, at which a line's severity is read

    def point(self, s: jax.Array) -> tuple[jax.Array, jax.Array]:
        """(a, b)"""
        return s * self.cos - self.z * self.sin, s * self.sin + self.z * self.cos


class Piece(NamedTuple):
    """A short stretch of time, over which all is taken as linear."""

    ends: tuple[Moment, Moment]  # [pairs]
    start_placing: Placing
    end_placing: Placing

    @classmethod
    def between(cls, ends: tuple[Moment, Moment], lines: Lines) -> Self:
        """Only the moments carry derivatives, not the placings."""
        start, end = jax.tree.map(lambda leaf: leaf[:, None], jax.lax.stop_gradient(ends))
        return cls(ends, placing(start, lines), placing(end, lines))

    def with_slope(self, value: jax.Array, grip: Grip, lines: Lines, s: jax.Array) -> jax.Array:
        """The value [limits, pairs, lines], with the derivative that its grip gives, in place of a traced one."""
        grip, (a, b) = jax.tree.map(stored, grip), lines.point(jax.lax.stop_gradient(s))
        start, end = jax.tree.map(lambda leaf: leaf[:, None], jax.lax.stop_gradient(self.ends))
        x, y = start.towards(end, grip.time).position(a, b, lines.u)
        slopes = {"heading": grip.by_heading, "heading_std": grip.by_heading * lines.u}
        slopes["ego_heading"] = grip.by_x * y - grip.by_y * x - grip.by_heading
        factors = {"{}": 1, "{}a": a, "{}b": b} | ({} if start.lean_x is None else {"lean_{}": lines.u})
        for axis, slope in (("x", grip.by_x), ("y", grip.by_y)):
            slopes |= {name.format(axis): slope * factor for name, factor in factors.items()}
        fields = [[getattr(moment, name) for name in slopes] for moment in self.ends]
        return value + _zero_with_slopes(fields, grip.time, list(slopes.values()))


@jax.custom_vjp
def _zero_with_slopes(fields: list[list[jax.Array]], time: jax.Array, slopes: list[jax.Array]) -> jax.Array:
    """Zero, with these slopes in the fields at this time between two ends. JAX would take a loop for each field."""
    return jnp.zeros_like(time)


def _pull_to_fields(saved: tuple[jax.Array, list[jax.Array]], pull: jax.Array) -> tuple[Any, None, None]:
    time, slopes = saved
    by_end = stored(pull * jnp.stack([1 - time, time]))
    products = by_end[:, None] * stored(jnp.stack(slopes))
    sums = matmul(unrolled_sum(jnp.unstack(products, axis=2)), jnp.ones(pull.shape[-1], pull.dtype))
    return [list(each) for each in sums], None, None


_zero_with_slopes.defvjp(lambda _, time, slopes: (jnp.zeros_like(time), (time, slopes)), _pull_to_fields)


class Added(NamedTuple):
    """[4, pairs, lines] The stretches that a piece adds to a line's union, at negative and positive s in turn."""

    beyond: jax.Array  # the mass of the tail beyond each
    mass: jax.Array


class Run(NamedTuple):
    """[side, pairs, lines] An interval, as the masses of the tails beyond its ends. They are equal if it is empty."""

    outer: jax.Array
    inner: jax.Array

    def meets(self, other: Self) -> jax.Array:
        return (self.outer <= other.inner) & (other.outer <= self.inner) & (self.outer < self.inner)

    def joined(self, other: Self) -> Self:
        return type(self)(unrolled_min([self.outer, other.outer]), unrolled_max([self.inner, other.inner]))

    def unless(self, condition: jax.Array, other: Self) -> Self:
        return type(self)(jnp.where(condition, other.outer, self.outer), jnp.where(condition, other.inner, self.inner))


class Union(NamedTuple):
    present: Run
    earlier: Run


def place_lines(aim: Aim, count: int) -> Lines:
    nodes, dtype = lattice(count), aim.cos.dtype
    z = aim.z_middle[:, None] + aim.z_scale[:, None] * jnp.asarray(nodes.z, dtype)
    # Each line stands for a stretch of headings, whose mass is exact.
    fractions = jnp.asarray(nodes.fraction + np.array([-0.5, 0, 0.5])[:, None, None] / count, dtype)
    low, u, high = deviation_at(aim.fractions[..., None], SPAN, fractions)
    heading_mass = cdf(jnp.where(u > 0, -low, high)) - cdf(jnp.where(u > 0, -high, low))
    weight = heading_mass * WIDENING * aim.z_scale[:, None] * bell(z**2 - jnp.asarray(nodes.z / WIDENING, dtype) ** 2)
    quantile = jnp.asarray((np.arange(count) + 0.5) * _GOLDEN % 1, dtype)
    return Lines(aim.cos[:, None], aim.sin[:, None], stored(z), stored(u), stored(weight), quantile)


def placing(moment: Moment, lines: Lines) -> Placing:
    position = moment.position(-lines.sin * lines.z, lines.cos * lines.z, lines.u)
    direction = moment.xa * lines.cos + moment.xb * lines.sin, moment.ya * lines.cos + moment.yb * lines.sin
    headings = *cos_and_sin(moment.ego_heading), *cos_and_sin(moment.heading + moment.heading_std * lines.u)
    return Placing(*map(stored, (*position, *direction, *headings)))


def extended(union: Union, ends: jax.Array) -> tuple[Union, Added]:
    # Mirrored, the side of positive s is like the other.
    sign = jnp.asarray([1, -1], ends.dtype)[:, None, None]
    ends = stored(ends)
    tails = stored(cdf(-abs(ends)))
    is_on_side = sign[:, None] * ends < 0
    from_low, from_high = jnp.where(is_on_side, tails, 0.5).swapaxes(0, 1)
    outer, inner = jnp.where(sign > 0, from_low, from_high), jnp.where(sign > 0, from_high, from_low)
    touches, own, (present, earlier) = (ends[0] < ends[1]) & (outer < inner), Run(stored(outer), stored(inner)), union
    is_new = touches & ~present.meets(own)
    heavier = earlier.unless(present.inner - present.outer > earlier.inner - earlier.outer, present)
    kept = heavier.unless(present.meets(earlier) & (earlier.outer < earlier.inner), earlier.joined(present))
    earlier, old = jax.tree.map(
        stored, (earlier.unless(is_new, kept), present.unless(is_new, Run(own.outer, own.outer)))
    )
    new = jax.tree.map(stored, old.unless(touches, old.joined(own)))

    beyond, masses = [], []
    for low, high in ((new.outer, old.outer), (old.inner, new.inner)):
        counted = unrolled_min([high, earlier.inner]) - unrolled_max([low, earlier.outer])
        counted = jnp.where(counted > 0, counted, 0)
        beyond.append(jnp.where(earlier.outer <= low, low + counted, low))
        masses.append(stored(high - low - counted))
    return Union(new, earlier), Added(jnp.concatenate(beyond), jnp.concatenate(masses))

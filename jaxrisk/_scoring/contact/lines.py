"""The first contact on lines in (a, b, u).

On a line, each piece of a sweep is in contact over one interval, and the mass that it adds to their union is its first
contact. On each side of the line's middle, the union is kept as the present run of contact and one earlier run. A third
makes the lightest be forgotten, so that it could be counted again, which errs upwards.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.normal import bell, cdf
from jaxrisk._base.xla import cos_and_sin, spread, stored, unrolled_max, unrolled_min, zero_with_slope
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


class Piece(NamedTuple):
    """A short stretch of time, over which all is taken as linear."""

    start: Moment
    end: Moment
    start_placing: Placing
    end_placing: Placing

    @classmethod
    def between(cls, ends: tuple[Moment, Moment], lines: Lines) -> Self:
        """From moments [pairs]. Only the moments carry derivatives, not the placings."""
        columns = jax.tree.map(lambda leaf: stored(leaf)[:, None], jax.lax.stop_gradient(ends))
        start, end = spread(ends, lines.z.shape[-1])
        return cls(start, end, placing(columns[0], lines), placing(columns[1], lines))

    def with_slope(self, value: jax.Array, grip: Grip, lines: Lines, s: jax.Array) -> jax.Array:
        """The value, with the derivative that its grip gives, in place of one traced through the geometry."""
        grip = jax.tree.map(stored, grip)
        at = self.start.towards(self.end, grip.time)
        x, y = at.position(s * lines.cos - lines.z * lines.sin, s * lines.sin + lines.z * lines.cos, lines.u)
        by_ego_heading = jax.lax.stop_gradient(stored(grip.by_x * y - grip.by_y * x - grip.by_heading))
        turned = grip.by_heading * (at.heading + at.heading_std * lines.u) + by_ego_heading * at.ego_heading
        return value + zero_with_slope(grip.by_x * x + grip.by_y * y + turned)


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

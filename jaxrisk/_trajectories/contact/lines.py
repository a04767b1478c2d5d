"""The first contact on lines in ξ = (a, b, u).

A line holds u and an offset z fixed, and its own coordinate s is standard normal. Piece k of the
motion is in contact over one interval I_k of s, so

    P(first contact in piece k) = Σ weight · mass(I_k without I_1 ∪ … ∪ I_k−1)        over the lines

Each side of s = 0 is kept apart, with an end written as the tail's mass beyond it, so that small
masses do not cancel. There the union is kept as two intervals: the present run of contact and one
earlier run. A third makes the lightest be forgotten, so that it could be counted again, which errs
upwards. Arrays end in [pairs, lines].
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.barriers import barrier
from jaxrisk._base.normal import bell, cdf
from jaxrisk._base.xla import cos_and_sin, matmul, unrolled_max, unrolled_min, unrolled_sum
from jaxrisk._geometry.base import PoseLine, Segment
from jaxrisk._integrators.importance import heading_quantile
from jaxrisk._integrators.slices.lattice import WIDENING, lattice
from jaxrisk._trajectories.contact.proposal import SPAN, LineProposal
from jaxrisk._trajectories.motion import EgoDraw, Moment

# Multiples of this spread evenly from 0 to 1, in an order that has nothing to do with the lattice.
GOLDEN = (math.sqrt(5) - 1) / 2
# The finer lattice has this many times the lines.
FINER = 4
# The mass of the tail beyond s = 0.
TAIL_AT_ZERO = 0.5


class Lines(NamedTuple):
    """[pairs, lines] In the variables of `LineProposal`."""

    cos: jax.Array
    sin: jax.Array
    z: jax.Array
    u: jax.Array
    weight: jax.Array
    quantile: jax.Array  # of its new mass, at which a line's severity is read
    ego: EgoDraw | None = None
    segment: Segment | None = None  # of each, if it does not stand for the whole

    def point(self, s: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The (a, b) at s on each line."""
        return s * self.cos - self.z * self.sin, s * self.sin + self.z * self.cos

    def total(self, values: jax.Array) -> jax.Array:
        """[pairs] The sum over the lines, as a product, which XLA runs faster."""
        return matmul(values, jnp.ones(values.shape[-1], values.dtype))


class LatticePart(NamedTuple):
    """Which lines each pair gets: the usual lattice, or every `FINER`-th line of the finer one."""

    number: jax.Array  # [pairs] from 0 to `of` − 1
    of: jax.Array  # 1 or `FINER`


def _lattice_points(count: int, part: LatticePart, dtype: np.dtype) -> list[jax.Array]:
    """[pairs, lines] Each line's z, its fraction of the headings, and its severity's quantile."""

    def lattice_in(parts: int) -> np.ndarray:
        """[3, parts, count]"""
        nodes = lattice(count * parts)
        quantile = (np.arange(count * parts) + 0.5) * GOLDEN % 1
        return np.stack([nodes.z, nodes.fraction, quantile]).reshape(3, count, parts).mT

    # Row 0 is the usual lattice, and the parts of the finer one follow.
    table = jnp.asarray(np.concatenate([lattice_in(1), lattice_in(FINER)], 1), dtype)
    row = jnp.where(part.of == 1, 0, 1 + part.number)
    return list(barrier(table.at[:, row].get(mode="clip")))


@jax.named_scope("place_lines")
def place_lines(proposal: LineProposal, count: int, part: LatticePart) -> Lines:
    """The weights of a part add up to about 1, as those of a whole lattice do."""
    dtype = proposal.cos.dtype
    parts = part.of.astype(dtype)
    lattice_z, fraction, quantile = _lattice_points(count, part, dtype)

    z = proposal.z_middle[:, None] + proposal.z_scale[:, None] * lattice_z
    # The true density of z, over the one that the lines follow.
    z_weight = WIDENING * proposal.z_scale[:, None] * bell(z**2 - (lattice_z / WIDENING) ** 2)

    # Each line stands for a stretch of headings, whose mass is exact. It is mirrored to the
    # negative side, where small masses keep their precision.
    edges = jnp.asarray([-0.5, 0, 0.5], dtype)[:, None, None] / (count * parts)
    low, u, high = heading_quantile(proposal.fractions[..., None], SPAN, fraction + edges)
    heading_mass = cdf(jnp.where(u > 0, -low, high)) - cdf(jnp.where(u > 0, -high, low))
    return Lines(
        cos=proposal.cos[:, None],
        sin=proposal.sin[:, None],
        z=z,
        u=u,
        weight=parts * heading_mass * z_weight,
        quantile=quantile,
    )


def pose_line(moment: Moment, lines: Lines) -> PoseLine:
    """The poses that each line runs through at this moment."""
    x, y = moment.position(-lines.sin * lines.z, lines.cos * lines.z, lines.u, lines.ego)
    dx = moment.xa * lines.cos + moment.xb * lines.sin
    dy = moment.ya * lines.cos + moment.yb * lines.sin
    ego_axis = cos_and_sin(moment.ego_heading_at(lines.ego))
    object_axis = cos_and_sin(moment.heading + moment.heading_std * lines.u)
    return jax.tree.map(barrier, PoseLine(x, y, dx, dy, *ego_axis, *object_axis))


class Run(NamedTuple):
    """[side, pairs, lines] An interval on each side of s = 0, the negative one first.

    An end is the mass of the tail beyond it, so `outer` ≤ `inner`. They are equal if it is empty.
    """

    outer: jax.Array
    inner: jax.Array

    def mass(self) -> jax.Array:
        return self.inner - self.outer

    def has_mass(self) -> jax.Array:
        return self.outer < self.inner

    def meets(self, other: Self) -> jax.Array:
        """An empty run meets nothing, though it can be met."""
        return (self.outer <= other.inner) & (other.outer <= self.inner) & self.has_mass()

    def joined(self, other: Self) -> Self:
        outer = unrolled_min([self.outer, other.outer])
        inner = unrolled_max([self.inner, other.inner])
        return type(self)(outer, inner)


def _where(condition: jax.Array, if_true: Run, if_false: Run) -> Run:
    return Run(
        outer=jnp.where(condition, if_true.outer, if_false.outer),
        inner=jnp.where(condition, if_true.inner, if_false.inner),
    )


class Union(NamedTuple):
    """Where each line has been in contact so far. The two runs may overlap."""

    present: Run
    earlier: Run

    def mass(self) -> jax.Array:
        """[pairs, lines]"""
        present, earlier = self
        overlap = Run(
            outer=jnp.maximum(present.outer, earlier.outer),
            inner=jnp.minimum(present.inner, earlier.inner),
        )
        both = present.mass() + earlier.inner - earlier.outer
        return unrolled_sum(both - jnp.maximum(overlap.mass(), 0))


class Added(NamedTuple):
    """[4, pairs, lines] The stretches that a piece adds to a line's union.

    The first two lie outside the present run, at negative and at positive s. The last two lie
    inside it, towards s = 0, in the same order.
    """

    beyond: jax.Array  # the mass of the tail beyond each
    mass: jax.Array


def _as_run(ends: jax.Array) -> tuple[Run, jax.Array]:
    """The interval on each side of s = 0, and whether any of it lies there."""
    ends = barrier(ends)
    low, high = ends
    # Mirrored, the side of positive s is like the other.
    low_tail, high_tail = barrier(cdf(-abs(ends)))
    negative = Run(
        outer=jnp.where(low < 0, low_tail, TAIL_AT_ZERO),
        inner=jnp.where(high < 0, high_tail, TAIL_AT_ZERO),
    )
    positive = Run(
        outer=jnp.where(high > 0, high_tail, TAIL_AT_ZERO),
        inner=jnp.where(low > 0, low_tail, TAIL_AT_ZERO),
    )
    run = Run(
        outer=jnp.stack([negative.outer, positive.outer]),
        inner=jnp.stack([negative.inner, positive.inner]),
    )
    touches = (ends[0] < ends[1]) & run.has_mass()
    return jax.tree.map(barrier, run), touches


def _as_one_run(union: Union) -> Run:
    """Both runs if they meet, and otherwise the heavier."""
    present, earlier = union
    heavier = _where(present.mass() > earlier.mass(), present, earlier)
    return _where(present.meets(earlier) & earlier.has_mass(), earlier.joined(present), heavier)


def _not_yet_counted(stretch: Run, earlier: Run) -> Added:
    """[side, pairs, lines] The stretch without what the earlier run holds of it."""
    overlap = Run(
        inner=unrolled_min([stretch.inner, earlier.inner]),
        outer=unrolled_max([stretch.outer, earlier.outer]),
    )
    counted = overlap.mass()
    counted = jnp.where(counted > 0, counted, 0)
    beyond = jnp.where(earlier.outer <= stretch.outer, stretch.outer + counted, stretch.outer)
    return Added(beyond, barrier(stretch.mass() - counted))


@jax.named_scope("extend_union")
def extended(union: Union, ends: jax.Array) -> tuple[Union, Added]:
    """The union with the interval `ends` [low or high, pairs, lines] in it, and what that adds."""
    interval, touches = _as_run(ends)

    # An interval that misses the present run starts a new one, which is empty at first. The two
    # runs so far must then share the earlier one's place.
    starts_run = touches & ~union.present.meets(interval)
    empty = Run(interval.outer, interval.outer)
    earlier = jax.tree.map(barrier, _where(starts_run, _as_one_run(union), union.earlier))
    before = jax.tree.map(barrier, _where(starts_run, empty, union.present))
    after = jax.tree.map(barrier, _where(touches, before.joined(interval), before))

    outwards = _not_yet_counted(Run(after.outer, before.outer), earlier)
    inwards = _not_yet_counted(Run(before.inner, after.inner), earlier)
    added = Added(
        beyond=jnp.concatenate([outwards.beyond, inwards.beyond]),
        mass=jnp.concatenate([outwards.mass, inwards.mass]),
    )
    return Union(after, earlier), added

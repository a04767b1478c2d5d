"""The first contact on lines in ξ = (a, b, u).

A line holds u and an offset z fixed, and its own coordinate s is standard normal. Piece k of the motion is in contact
over one interval I_k of s, so

    P(first contact in piece k) = Σ weight · mass(I_k without I_1 ∪ … ∪ I_k−1)        over the lines

Each side of s = 0 is kept apart, with an end written as the tail's mass beyond it, so that small masses do not cancel.
There the union is kept as two intervals: the present run of contact and one earlier run. A third makes the lightest be
forgotten, so that it could be counted again, which errs upwards. Arrays end in [pairs, lines].
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.arrays import Real
from jaxrisk._base.barriers import barrier
from jaxrisk._base.normal import bell, cdf
from jaxrisk._base.xla import cos_and_sin, matmul, unrolled_max, unrolled_min, unrolled_sum
from jaxrisk._geometry.base import PoseLine, Segment, Sensitivity
from jaxrisk._integrators.importance import heading_quantile
from jaxrisk._integrators.slices.lattice import WIDENING, lattice
from jaxrisk._trajectories.contact.proposal import SPAN, LineProposal
from jaxrisk._trajectories.motion import EgoDraw, Moment

# Multiples of this spread evenly from 0 to 1, in an order that has nothing to do with the lattice.
GOLDEN = (math.sqrt(5) - 1) / 2
# The finer lattice has this many times the lines.
FINER = 4
# A limit moves by at most this many stds along its line, for each std that the edge moves.
_STEEPEST = 30.0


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
        """(a, b)"""
        return s * self.cos - self.z * self.sin, s * self.sin + self.z * self.cos

    def total(self, values: jax.Array) -> jax.Array:
        """[pairs] The sum over the lines, as a product, which XLA runs faster."""
        return matmul(values, jnp.ones(values.shape[-1], values.dtype))


class Piece(NamedTuple):
    """A short stretch of time, over which all is taken as linear."""

    ends: tuple[Moment, Moment]  # [pairs]
    start_line: PoseLine
    end_line: PoseLine

    @classmethod
    def between(cls, ends: tuple[Moment, Moment], lines: Lines) -> Self:
        """Only the moments carry derivatives, not the lines of poses."""
        both = pose_line(
            jax.tree.map(lambda *each: jnp.stack(each)[..., None], *jax.lax.stop_gradient(ends)),
            lines,
        )
        return cls(ends, *map(PoseLine, *both))

    def bounded(self, sensitivity: Sensitivity) -> Sensitivity:
        """A limit's has no bound where a line grazes an edge, and one such line would swamp all the others."""
        start, end = jax.tree.map(lambda leaf: leaf[:, None], jax.lax.stop_gradient(self.ends))
        at = start.towards(end, sensitivity.time)
        by_a = sensitivity.by_x * at.xa + sensitivity.by_y * at.ya
        by_b = sensitivity.by_x * at.xb + sensitivity.by_y * at.yb
        factor = barrier(jnp.minimum(_STEEPEST * jax.lax.rsqrt(by_a**2 + by_b**2 + 1e-12), 1))
        return Sensitivity(sensitivity.time, *(factor * each for each in sensitivity[1:]))

    def with_gradient(
        self, value: jax.Array, sensitivity: Sensitivity, lines: Lines, s: jax.Array
    ) -> jax.Array:
        """The value [limits, pairs, lines], with the derivative that its sensitivity gives, not a traced one."""
        a, b = lines.point(jax.lax.stop_gradient(s))
        start, end = jax.tree.map(lambda leaf: leaf[:, None], jax.lax.stop_gradient(self.ends))
        x, y = start.towards(end, sensitivity.time).position(a, b, lines.u, lines.ego)
        gradients = {
            "heading": sensitivity.by_heading,
            "heading_std": sensitivity.by_heading * lines.u,
        }
        gradients["ego_heading"] = (
            sensitivity.by_x * y - sensitivity.by_y * x - sensitivity.by_heading
        )
        factors: dict[str, Real] = {"{}": 1, "{}a": a, "{}b": b}
        factors |= {} if start.regression_x is None else {"regression_{}": lines.u}
        for axis, gradient in (("x", sensitivity.by_x), ("y", sensitivity.by_y)):
            gradients |= {name.format(axis): gradient * factor for name, factor in factors.items()}
        fields = [[getattr(moment, name) for name in gradients] for moment in self.ends]
        slopes = list(gradients.values())
        if lines.ego is not None:
            for own, moment in zip(fields, self.ends, strict=True):
                errors = moment.ego_errors
                assert errors is not None
                own += [errors.xc, errors.yc, errors.xd, errors.yd, errors.heading_std]
            slopes += [
                by * draw
                for draw in (lines.ego.c, lines.ego.d)
                for by in (sensitivity.by_x, sensitivity.by_y)
            ]
            slopes.append(gradients["ego_heading"] * lines.ego.e)
        return value + _zero_with_gradients(fields, sensitivity.time, slopes)


@jax.custom_vjp
def _zero_with_gradients(
    fields: list[list[jax.Array]], time: jax.Array, gradients: list[jax.Array]
) -> jax.Array:
    """Zero, with these gradients in the fields at this time between two ends. JAX would take a loop for each field."""
    return jnp.zeros_like(time)


def _pull_to_fields(
    saved: tuple[jax.Array, list[jax.Array]], pull: jax.Array
) -> tuple[list[list[jax.Array]], None, None]:
    time, gradients = saved
    by_end = barrier(pull * jnp.stack([1 - time, time]))
    products = by_end[:, None] * barrier(jnp.stack(gradients))
    sums = matmul(unrolled_sum(jnp.unstack(products, axis=2)), jnp.ones(pull.shape[-1], pull.dtype))
    return [list(each) for each in sums], None, None


_zero_with_gradients.defvjp(
    lambda _, time, gradients: (jnp.zeros_like(time), (time, gradients)), _pull_to_fields
)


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
        return type(self)(
            unrolled_min([self.outer, other.outer]), unrolled_max([self.inner, other.inner])
        )

    def unless(self, condition: jax.Array, other: Self) -> Self:
        return type(self)(
            jnp.where(condition, other.outer, self.outer),
            jnp.where(condition, other.inner, self.inner),
        )


class Union(NamedTuple):
    present: Run
    earlier: Run

    def mass(self) -> jax.Array:
        """[pairs, lines]"""
        present, earlier = self
        shared = jnp.minimum(present.inner, earlier.inner) - jnp.maximum(
            present.outer, earlier.outer
        )
        return unrolled_sum(
            present.inner - present.outer + earlier.inner - earlier.outer - jnp.maximum(shared, 0)
        )


class LatticePart(NamedTuple):
    """Which lines each pair gets: the usual lattice, or every `FINER`-th line of the finer one."""

    number: jax.Array  # [pairs] from 0 to `of` − 1
    of: jax.Array  # 1 or `FINER`


def _lattice_points(count: int, part: LatticePart, dtype: np.dtype) -> list[jax.Array]:
    """[pairs, lines] Each line's z, its fraction of the headings, and its severity's quantile."""

    def parts_of_lattice(parts: int) -> np.ndarray:
        nodes = lattice(count * parts)
        quantile = (np.arange(count * parts) + 0.5) * GOLDEN % 1
        return np.stack([nodes.z, nodes.fraction, quantile]).reshape(3, count, parts).mT

    table = jnp.asarray(np.concatenate([parts_of_lattice(1), parts_of_lattice(FINER)], 1), dtype)
    row = jnp.where(part.of == 1, 0, 1 + part.number)
    return list(barrier(table.at[:, row].get(mode="clip")))


@jax.named_scope("place_lines")
def place_lines(proposal: LineProposal, count: int, part: LatticePart) -> Lines:
    """The weights of a part add up to about 1, as those of a whole lattice do."""
    dtype = proposal.cos.dtype
    parts = part.of.astype(dtype)
    lattice_z, fraction, quantile = _lattice_points(count, part, dtype)
    z = proposal.z_middle[:, None] + proposal.z_scale[:, None] * lattice_z
    # Each line stands for a stretch of headings, whose mass is exact.
    edges = jnp.asarray([-0.5, 0, 0.5], dtype)[:, None, None] / (count * parts)
    low, u, high = heading_quantile(proposal.fractions[..., None], SPAN, fraction + edges)
    heading_mass = cdf(jnp.where(u > 0, -low, high)) - cdf(jnp.where(u > 0, -high, low))
    # The true density of z, over the one that the lines follow.
    z_weight = WIDENING * proposal.z_scale[:, None] * bell(z**2 - (lattice_z / WIDENING) ** 2)
    weight = parts * heading_mass * z_weight
    return Lines(proposal.cos[:, None], proposal.sin[:, None], z, u, weight, quantile)


def pose_line(moment: Moment, lines: Lines) -> PoseLine:
    position = moment.position(-lines.sin * lines.z, lines.cos * lines.z, lines.u, lines.ego)
    direction = (
        moment.xa * lines.cos + moment.xb * lines.sin,
        moment.ya * lines.cos + moment.yb * lines.sin,
    )
    ego_axis = cos_and_sin(moment.ego_heading_at(lines.ego))
    object_axis = cos_and_sin(moment.heading + moment.heading_std * lines.u)
    return PoseLine(*map(barrier, (*position, *direction, *ego_axis, *object_axis)))


@jax.named_scope("extend_union")
def extended(union: Union, ends: jax.Array) -> tuple[Union, Added]:
    """The union with the interval `ends` [low or high, pairs, lines] in it, and what that adds."""
    # Mirrored, the side of positive s is like the other.
    ends = barrier(ends)
    tails = barrier(cdf(-abs(ends)))
    (low, high), (low_tail, high_tail) = ends, tails
    outer = jnp.stack([jnp.where(low < 0, low_tail, 0.5), jnp.where(high > 0, high_tail, 0.5)])
    inner = jnp.stack([jnp.where(high < 0, high_tail, 0.5), jnp.where(low > 0, low_tail, 0.5)])
    touches, own, (present, earlier) = (
        (ends[0] < ends[1]) & (outer < inner),
        Run(barrier(outer), barrier(inner)),
        union,
    )
    is_new = touches & ~present.meets(own)
    heavier = earlier.unless(present.inner - present.outer > earlier.inner - earlier.outer, present)
    kept = heavier.unless(
        present.meets(earlier) & (earlier.outer < earlier.inner), earlier.joined(present)
    )
    earlier, old = jax.tree.map(
        barrier, (earlier.unless(is_new, kept), present.unless(is_new, Run(own.outer, own.outer)))
    )
    new = jax.tree.map(barrier, old.unless(touches, old.joined(own)))

    beyond, masses = [], []
    for low, high in ((new.outer, old.outer), (old.inner, new.inner)):
        counted = unrolled_min([high, earlier.inner]) - unrolled_max([low, earlier.outer])
        counted = jnp.where(counted > 0, counted, 0)
        beyond.append(jnp.where(earlier.outer <= low, low + counted, low))
        masses.append(barrier(high - low - counted))
    return Union(new, earlier), Added(jnp.concatenate(beyond), jnp.concatenate(masses))

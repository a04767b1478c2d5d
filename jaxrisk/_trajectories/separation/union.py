"""From the half-spaces of all sweeps to one margin.

The nearest half-space gives the probability Q(β₁). To that is added the part of one other that it
does not cover,

    Q(β₂) · Φ((β₁ − ρ·x) / √(1 − ρ²)),

where ρ is the cosine between their directions, and x is how far out a typical point of the second
lies. The second is the one that adds most. Adding them all would count one contact at each step
that it lasts.

The result is log T, where T is the normal tail Q, continued along its tangent inside a contact.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.barriers import barrier
from jaxrisk._base.xla import unrolled_max
from jaxrisk._geometry.vector import Vector
from jaxrisk._margin import log_continued_tail
from jaxrisk._trajectories.separation.half_spaces import (
    HalfSpace,
    corner_tags,
    half_space,
    read_tag,
    with_corner,
    with_tags,
)
from jaxrisk._trajectories.separation.sweep import Sweep

# Q(β) is about φ(β) / (β + this), and the mean of what lies beyond β is about 1 / (β + this)
# past it.
_MILLS_OFFSET = 1.25
# exp(−this) is as good as zero, and far from underflow in float32.
_LARGEST_EXPONENT = 40
# For each std of depth. From 1.6 on, the share could grow faster on the way out than the depth's
# own term falls.
_FADE = 1.4
# In stds of depth. By then nothing is left of the share.
_FADED = 20


class Addition(NamedTuple):
    """[steps, pairs] The half-space of each sweep that adds most to the nearest of all."""

    share: jax.Array  # as `added_share` gives it
    tag: jax.Array


def beside_first(first: jax.Array, margin: jax.Array) -> jax.Array:
    """A margin as it counts beside the least one. Inside a contact, it is as at its edge."""
    return jnp.maximum(first, 0) + jnp.maximum(margin - first, 0)


def tail_ratio(first: jax.Array, margin: jax.Array) -> jax.Array:
    """Q(β₂) / Q(β₁), for 0 ≤ β₁ ≤ β₂."""
    exponent = (margin - first) * (margin + first) / 2
    density_ratio = jnp.exp(-jnp.minimum(exponent, _LARGEST_EXPONENT))
    return density_ratio * (first + _MILLS_OFFSET) / (margin + _MILLS_OFFSET)


def uncovered_part(cover: jax.Array, margin: jax.Array, cos: jax.Array) -> jax.Array:
    """Of the half-space with this margin, the part that lies outside the one with `cover`."""
    excess = 1 / (margin + _MILLS_OFFSET)  # x − β₂
    # For z = room / √(1 − ρ²), 2·Φ(z) − 1 is about z / √(z² + π/2).
    room = cover - cos * (margin + excess)
    sigmoid = room * jax.lax.rsqrt(room**2 + jnp.pi / 2 * abs(1 - cos**2) + 1e-6)
    return (1 + sigmoid) / 2


def added_share(first: HalfSpace, other: HalfSpace) -> jax.Array:
    """What the other adds, over the first's probability."""
    first_margin = jnp.maximum(first.margin, 0)
    other_margin = beside_first(first.margin, other.margin)
    cos = first.a * other.a + first.b * other.b + first.u * other.u
    return tail_ratio(first_margin, other_margin) * uncovered_part(first_margin, other_margin, cos)


@jax.named_scope("search_second")
def search_second(sweeps: Sweep, normal: Vector, tag: jax.Array, first: HalfSpace) -> Addition:
    """Among the eight half-spaces of each sweep's best normal, that which adds most to the first.

    `normal` and `tag` [steps, pairs] are each sweep's best, and `first` is [pairs].
    """
    shares = []
    for corners in corner_tags(tag.ndim):
        by_corner = added_share(first, half_space(sweeps, normal, corners))
        # In one loop for both ends, this takes twice as long on JAX 0.10.
        shares.append(barrier(unrolled_max(with_tags(by_corner, with_corner(tag, corners)))))
    most = barrier(unrolled_max(shares))
    return Addition(share=most, tag=read_tag(most))


def log_joint_tail(separation: jax.Array, share: jax.Array) -> jax.Array:
    """log T of the nearest sweep, together with the share that the second half-space adds.

    That share fades inside a contact, as little is left to add.
    """
    fading = jnp.exp(_FADE * jnp.clip(separation, -_FADED, 0))
    return log_continued_tail(separation) + jnp.log1p(share * fading)

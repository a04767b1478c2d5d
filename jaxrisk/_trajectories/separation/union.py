"""From the half-spaces of all sweeps to one margin.

The nearest half-space gives the probability Q(β₁). To that is added the part of one other that it does not cover,

    Q(β₂) · Φ((β₁ − ρ·x) / √(1 − ρ²)),

where ρ is the cosine between their directions, and x is how far out a typical point of the second lies. The second is
the one that adds most. Adding them all would count one contact at each step that it lasts.
"""

import jax
import jax.numpy as jnp

from jaxrisk._base.barriers import barrier
from jaxrisk._base.xla import unrolled_max
from jaxrisk._geometry.vector import Vector
from jaxrisk._margin import log_continued_tail
from jaxrisk._trajectories.separation.half_spaces import (
    HalfSpace,
    corner_numbers,
    half_space,
    number_of,
    numbered,
    with_corner,
)
from jaxrisk._trajectories.separation.sweep import Sweep

# Q(β) is about φ(β) / (β + this), and the mean of what lies beyond β is about 1 / (β + this) past it.
_MILLS_OFFSET = 1.25
# For each std of depth. From 1.6 on, the share could grow faster on the way out than the depth's own term falls.
_FADE = 1.4


def added_share(first: HalfSpace, other: HalfSpace) -> jax.Array:
    """What the other adds, over the first one's probability. Inside a contact, it is as at its edge."""
    nearest, further = jnp.maximum(first.margin, 0), jnp.maximum(other.margin - first.margin, 0)
    margin, excess = nearest + further, 1 / (nearest + further + _MILLS_OFFSET)
    exponent = further * (nearest + margin) / 2
    ratio = jnp.exp(-jnp.minimum(exponent, 40)) * (nearest + _MILLS_OFFSET) * excess
    cos = first.a * other.a + first.b * other.b + first.u * other.u
    room = nearest - cos * (margin + excess)
    # Φ(z) is about ½ + z / (2·√(z² + π/2)).
    return ratio * (1 + room * jax.lax.rsqrt(room**2 + jnp.pi / 2 * abs(1 - cos**2) + 1e-6)) / 2


@jax.named_scope("search_second")
def search_second(
    sweeps: Sweep, normal: Vector, number: jax.Array, first: HalfSpace
) -> tuple[jax.Array, jax.Array]:
    """[steps, pairs] The most that a half-space of each sweep's best normal adds to the first, and its number."""
    shares = []
    for corners in corner_numbers(number.ndim):
        shares += list(
            numbered(
                added_share(first, half_space(sweeps, normal, corners)),
                with_corner(number, corners),
            )
        )
    most = barrier(unrolled_max(shares))
    return most, number_of(most)


def log_joint_tail(separation: jax.Array, share: jax.Array) -> jax.Array:
    """log T of the nearest sweep together with that added share, which fades inside as little is left to add."""
    return log_continued_tail(separation) + jnp.log1p(
        share * jnp.exp(_FADE * jnp.clip(separation, -20, 0))
    )

"""The wrapped normal distribution, by its Fourier series, which is short where the std σ is wide.

At an angle δ from the mean, and over the uniform density 1/2π,

    p(δ) = 1 + 2 Σ exp(−k²σ²/2) · cos kδ        for k = 1, 2, …
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.arrays import with_rank
from jaxrisk._base.barriers import barrier
from jaxrisk._base.normal import bell

# Terms are kept up to this k·σ. The first that is left out is then under 1e-5.
_LAST_PHASE = 4.5


class WrappedNormal(NamedTuple):
    density: jax.Array  # p
    first: jax.Array  # −σ·p′
    second: jax.Array  # σ²·p″


def wrapped_normal(
    cos: jax.Array, sin: jax.Array, std: jax.Array, least_std: float
) -> WrappedNormal:
    """From cos δ and sin δ, which broadcast with `std`. It holds for stds from `least_std` on."""
    last_order = math.floor(_LAST_PHASE / least_std)
    orders = jnp.arange(1, last_order + 1, dtype=std.dtype)
    orders = with_rank(orders, 1 + std.ndim)
    amplitudes = barrier(2 * bell((orders * std) ** 2))

    density = jnp.ones_like(cos)
    first = jnp.zeros_like(cos)
    second = jnp.zeros_like(cos)
    cos_k = cos
    sin_k = sin
    for order, amplitude in enumerate(amplitudes, 1):
        density += amplitude * cos_k
        first += amplitude * order * std * sin_k
        second -= amplitude * (order * std) ** 2 * cos_k
        # The angle sum formulas lead from kδ to (k + 1)δ.
        next_cos = cos_k * cos - sin_k * sin
        sin_k = sin_k * cos + cos_k * sin
        cos_k = next_cos
    return WrappedNormal(density, first, second)

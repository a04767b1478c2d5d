"""What samples of an object's state meet at one moment.

A sample is seven standard normal numbers, which place both vehicles as `Moment` says. Arrays are
[samples] or [circle pairs, samples].
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxrisk._base import checks
from jaxrisk._base.internals import is_traced
from jaxrisk._base.xla import summed
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.encounter import Sizes
from jaxrisk._severities.base import Impact, Severity
from jaxrisk._trajectories.motion import EgoDraw, Moment

# Bounds the memory, and keeps each round's sum exact enough in float32.
_SAMPLES_AT_A_TIME = 10_000


def sampling_rounds(samples: int, seed: int) -> tuple[jax.Array, int]:
    """A key for each round, and the number of samples in one."""
    rounds = math.ceil(checks.count("samples", samples, least=2) / _SAMPLES_AT_A_TIME)
    if not is_traced(seed):
        seed = checks.count("seed", seed, least=0, most=2**32 - 1)
    keys = jax.random.split(jax.random.key(seed), rounds)
    return keys, math.ceil(samples / rounds)


class Samples(NamedTuple):
    """[samples] Standard normal numbers: four for the object, and three for the ego."""

    a: jax.Array
    b: jax.Array
    u: jax.Array
    speed: jax.Array  # for what the others leave open of it
    ego: EgoDraw

    @classmethod
    def draw(cls, key: jax.Array, ego_key: jax.Array, count: int, dtype: DTypeLike) -> Self:
        a, b, u, speed = jax.random.normal(key, (4, count), dtype)
        ego = EgoDraw(*jax.random.normal(ego_key, (3, count), dtype))
        return cls(a, b, u, speed, ego)


def touching_pairs(shape: Shape, sizes: Sizes, at: Moment, samples: Samples) -> jax.Array:
    """[circle pairs, samples] Which pairs have a share in each sample's contact, if it has one."""
    x, y = at.position(samples.a, samples.b, samples.u, samples.ego)
    ego_heading = at.ego_heading_at(samples.ego)
    cos = jnp.cos(ego_heading)
    sin = jnp.sin(ego_heading)
    ahead = cos * x + sin * y
    left = cos * y - sin * x
    heading = at.relative_heading(samples.u, samples.ego)
    return shape.touching_pairs(sizes, ahead, left, heading)


def shared_severity(
    severity: Severity,
    shape: Shape,
    reduced_mass: jax.Array,
    at: Moment,
    samples: Samples,
    shares: jax.Array,
) -> jax.Array:
    """[samples] Σ share · severity, over the circle pairs."""
    speed = at.speed_at(samples.a, samples.b, samples.u) + at.speed_std * samples.speed
    heading = at.relative_heading(samples.u, samples.ego)
    impact = Impact(*jnp.broadcast_arrays(heading, at.ego_speed, speed, reduced_mass))
    return summed(shares * severity._of(impact, shape.circles).T, 0)

"""An object's pose as the ego sees it, with the sizes of both: the input of every shape and integrator."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxrisk._base.covariance import SMALLEST_STD, Whitening, principal_variances
from jaxrisk._base.xla import cos_and_sin, stored

# Beyond this many standard deviations lies a probability of 2e-8.
TAIL = 5.5
# The margin follows the probability further out.
FAR_TAIL = 7.5


class PoseLaw(NamedTuple):
    """The Gaussian law of the object's pose in the ego's frame. Derivatives in the law come in the same type."""

    x: jax.Array
    y: jax.Array
    heading: jax.Array
    xx: jax.Array
    xy: jax.Array
    yy: jax.Array
    heading_std: jax.Array

    def as_vector(self, axis: int = -1) -> jax.Array:
        """For linear algebra that treats all fields alike."""
        return jnp.stack(jax.tree.leaves(self), axis)

    @classmethod
    def from_vector(cls, vector: jax.Array, axis: int = -1) -> Self:
        return cls(*jnp.unstack(vector, axis=axis))

    def principal_variances(self) -> tuple[jax.Array, jax.Array]:
        return principal_variances(self.xx, self.xy, self.yy)

    def pose_at(self, deviations: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        """The mean x and y, and the heading's cosine and sine, given that it lies this many stds from its mean."""
        cos, sin = cos_and_sin(self.heading + jnp.maximum(self.heading_std, SMALLEST_STD) * deviations)
        return self.x, self.y, stored(cos), stored(sin)

    def whitening(self) -> Whitening:
        return Whitening.of(self.xx, self.xy, self.yy)


class Sizes(NamedTuple):
    ego_length: jax.Array
    ego_width: jax.Array
    object_length: jax.Array
    object_width: jax.Array


class Encounter(NamedTuple):
    law: PoseLaw
    sizes: Sizes

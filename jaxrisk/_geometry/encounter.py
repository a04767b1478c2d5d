"""An object's pose as the ego sees it, with the sizes of both: the input of every shape and integrator."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxrisk._base.arrays import Real
from jaxrisk._base.barriers import barrier
from jaxrisk._base.covariance import SMALLEST_STD, Whitening, principal_variances
from jaxrisk._base.xla import cos_and_sin

# Beyond this many standard deviations lies a probability of 2e-8.
TAIL = 5.5
# The margin follows the probability further out, and headings are integrated this far.
FAR_TAIL = 7.5


class PoseDistribution(NamedTuple):
    """The Gaussian distribution of the object's pose in the ego's frame. A gradient in it comes in the same type.

    Given that the heading lies u stds from its mean, the position has the mean (x, y) + u·regression and the covariance
    (xx, xy, yy). The regression on the heading is None if the two are independent.
    """

    x: jax.Array
    y: jax.Array
    heading: jax.Array
    xx: jax.Array
    xy: jax.Array
    yy: jax.Array
    heading_std: jax.Array
    regression_x: jax.Array | None = None
    regression_y: jax.Array | None = None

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
        cos, sin = cos_and_sin(
            self.heading + jnp.maximum(self.heading_std, SMALLEST_STD) * deviations
        )
        return *self.position_at(deviations), barrier(cos), barrier(sin)

    def position_at(self, deviations: jax.Array) -> tuple[jax.Array, jax.Array]:
        if self.regression_x is None or self.regression_y is None:
            return self.x, self.y
        return self.x + deviations * self.regression_x, self.y + deviations * self.regression_y

    def regression_along(self, normal_x: Real, normal_y: Real) -> Real:
        return (
            0.0
            if self.regression_x is None or self.regression_y is None
            else normal_x * self.regression_x + normal_y * self.regression_y
        )

    def regression_length(self) -> Real:
        """In metres."""
        return (
            0.0
            if self.regression_x is None or self.regression_y is None
            else jnp.sqrt(self.regression_x**2 + self.regression_y**2)
        )

    def whitened_regression(self) -> Real:
        """In stds of the position."""
        return (
            0.0
            if self.regression_x is None or self.regression_y is None
            else jnp.sqrt(
                sum(a * a for a in self.whitening().whiten(self.regression_x, self.regression_y))
            )
        )

    def is_periodic(self) -> jax.Array | bool:
        """Whether headings that differ by whole turns have the same position, and so can be taken together."""
        return self.whitened_regression() < 1e-3

    def whitening(self) -> Whitening:
        return Whitening.of(self.xx, self.xy, self.yy)


class Sizes(NamedTuple):
    ego_length: jax.Array
    ego_width: jax.Array
    object_length: jax.Array
    object_width: jax.Array

    @property
    def ego_lever(self) -> jax.Array:
        """The most that the ego's outline moves for each radian that it turns."""
        return jnp.sqrt(self.ego_length**2 + self.ego_width**2) / 2


class Encounter(NamedTuple):
    pose: PoseDistribution
    sizes: Sizes

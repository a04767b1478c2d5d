"""The input of every shape and integrator: the object's pose from the ego, and both sizes."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxrisk._base.arrays import Real
from jaxrisk._base.covariance import SMALLEST_STD, Whitening, principal_variances
from jaxrisk._geometry.vector import heading_vector

# Beyond this many standard deviations lies a probability of 2e-8.
TAIL = 5.5
# The margin follows the probability further out, and headings are integrated this far.
FAR_TAIL = 7.5
# In metres: a gap must exceed a tail by this much, so that rounding cannot hide a contact.
ROUNDING_ALLOWANCE = 1e-4
# A regression of fewer stds of the position counts as none.
_NEGLIGIBLE_REGRESSION = 1e-3


class MeanPose(NamedTuple):
    """The object's mean position at one heading, and that heading's cosine and sine."""

    x: jax.Array
    y: jax.Array
    cos: jax.Array
    sin: jax.Array


class PoseDistribution(NamedTuple):
    """The Gaussian distribution of the object's pose in the ego's frame.

    Given that the heading lies u stds from its mean, the position has the mean
    (x, y) + u·regression and the covariance (xx, xy, yy). The regression on the heading is None if
    the two are independent.

    A gradient in the distribution comes in the same type.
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

    def pose_at(self, deviations: jax.Array) -> MeanPose:
        """Given that the heading lies this many stds from its mean."""
        heading = self.heading + jnp.maximum(self.heading_std, SMALLEST_STD) * deviations
        cos, sin = heading_vector(heading)
        x, y = self.position_at(deviations)
        return MeanPose(x, y, cos, sin)

    def position_at(self, deviations: jax.Array) -> tuple[jax.Array, jax.Array]:
        if self.regression_x is None or self.regression_y is None:
            return self.x, self.y
        return self.x + deviations * self.regression_x, self.y + deviations * self.regression_y

    def regression_along(self, normal_x: Real, normal_y: Real) -> Real:
        if self.regression_x is None or self.regression_y is None:
            return 0.0
        return normal_x * self.regression_x + normal_y * self.regression_y

    def regression_length(self) -> Real:
        """In metres."""
        if self.regression_x is None or self.regression_y is None:
            return 0.0
        return jnp.sqrt(self.regression_x**2 + self.regression_y**2)

    def whitened_regression(self) -> Real:
        """Its length in stds of the position."""
        if self.regression_x is None or self.regression_y is None:
            return 0.0
        whitened = self.whitening().whiten(self.regression_x, self.regression_y)
        return jnp.sqrt(sum(part * part for part in whitened))

    def is_periodic(self) -> jax.Array | bool:
        """Whether headings whole turns apart have the same position, and so can be taken as one."""
        return self.whitened_regression() < _NEGLIGIBLE_REGRESSION

    def whitening(self) -> Whitening:
        return Whitening.of(self.xx, self.xy, self.yy)


class Sizes(NamedTuple):
    """The whole lengths and widths of the two vehicles, in metres."""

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

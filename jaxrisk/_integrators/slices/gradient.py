"""The derivatives that follow from sums over slices.

A slice at the offset z lies `spread`·z across and `drift`·z along from the mean. A derivative of
E[f] across the slices can be taken in two ways, which have the same mean:

    pathwise:      E[∂f/∂across]
    by the score:  (E[z·f] − drift·E[∂f/∂along]) / spread

The heading has the same two. That in the covariance is half the second derivative in the mean, as
for any Gaussian.
"""

from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxrisk._base.covariance import SMALLEST_STD, turn_covariance
from jaxrisk._geometry.encounter import PoseDistribution
from jaxrisk._integrators.slices.direction import WIDEST_SWING, SliceFrame
from jaxrisk._integrators.slices.placement import UNIFORM_STD

Field = TypeVar("Field")

# A variable that spreads less than this, against the others, is differentiated along the path, not
# by its score.
_SCORE_FROM = 0.05
# So is a heading whose std is below this, in radians.
_LEAST_HEADING_STD = 1e-4


class Integrands(NamedTuple):
    """The weighted share f of a slice, and its pathwise derivatives in the `SliceFrame`."""

    one: jax.Array
    f: jax.Array
    along: jax.Array
    along_along: jax.Array
    across: jax.Array
    across_along: jax.Array
    turn: jax.Array


class Factors(NamedTuple, Generic[Field]):
    """The scores of a slice's two variables, or the means of the `Integrands` times each."""

    one: Field
    z: Field
    zz: Field  # z² − 1
    score: Field  # of the heading, as in `Placement`
    bend: Field
    score_z: Field | None = None  # for a position that is correlated with the heading

    @classmethod
    def count(cls, pose: PoseDistribution) -> int:
        if pose.regression_x is None:
            return len(cls._fields) - 1
        return len(cls._fields)


@jax.named_scope("gradient_from_means")
def gradient_from_means(
    means: jax.Array,
    is_even: jax.Array,
    pose: PoseDistribution,
    lever: jax.Array,
    frame: SliceFrame,
) -> PoseDistribution:
    """Derivatives [sets, states] of f, from the means [factors, integrands, sets, states].

    Along the slices they are exact. In the other two variables the score of the Gaussian gives an
    integrand as smooth as the value's, but divides by the std; so where that is small, the
    derivative along the path takes over. `is_even` says where the slices follow the whole
    distribution, and not the tail's proposal.
    """
    times = _centred(means, is_even)
    plain = times.one
    swing = lever * jnp.minimum(pose.heading_std, WIDEST_SWING)
    spread = jnp.maximum(frame.spread, SMALLEST_STD)
    drift = frame.drift
    other_spreads = jnp.maximum(frame.std, (swing + pose.regression_length()) / 5)
    z_by_score = spread > _SCORE_FROM * other_spreads

    def differentiated_across(
        times_z: jax.Array, along: jax.Array, pathwise: jax.Array
    ) -> jax.Array:
        """E[∂g/∂across] for any g, from E[z·g] and E[∂g/∂along], or else the pathwise mean."""
        return jnp.where(z_by_score, (times_z - drift * along) / spread, pathwise)

    across = differentiated_across(times.z.f, plain.along, plain.across)
    x, y = _in_ego_axes(frame, plain.along, across)

    along_along = plain.along_along
    across_along = differentiated_across(times.z.along, along_along, plain.across_along)
    twice_by_score = times.zz.f - drift * drift * along_along - 2 * drift * spread * across_along
    once_by_score = times.z.across - drift * across_along
    across_across = jnp.where(z_by_score, twice_by_score / spread**2, once_by_score / spread)
    xx, xy, yy = turn_covariance(along_along, across_along, across_across, frame.cos, frame.sin)

    # The derivatives in the heading and in its std by the score, each times that std.
    by_heading = times.score.f
    by_heading_std = times.bend.f
    regression_x = None
    regression_y = None
    if times.score_z is not None:
        across = differentiated_across(times.score_z.f, times.score.along, times.score.across)
        regression_x, regression_y = _in_ego_axes(frame, times.score.along, across)
        # The heading's score sees the regression's part too, which is taken out.
        by_heading -= pose.regression_along(x, y)
        by_heading_std -= pose.regression_along(regression_x, regression_y)

    heading_by_score = (
        (swing > _SCORE_FROM * frame.std)
        & (swing > pose.regression_length())
        & (pose.heading_std > _LEAST_HEADING_STD)
    )
    std = jnp.where(heading_by_score, jnp.minimum(pose.heading_std, UNIFORM_STD), 1)
    return PoseDistribution(
        x=x,
        y=y,
        heading=jnp.where(heading_by_score, by_heading / std, plain.turn),
        xx=xx / 2,
        xy=xy,
        yy=yy / 2,
        heading_std=jnp.where(heading_by_score, by_heading_std / std, times.score.turn),
        regression_x=regression_x,
        regression_y=regression_y,
    )


def _centred(means: jax.Array, is_even: jax.Array) -> Factors[Integrands]:
    """The means by name. Where the slices are even, each score is first centred on zero.

    A score's true mean is zero, so taking out the mean that the slices found cancels error.
    """
    plain = means[0]
    mean_scores = jnp.where(is_even, means[1:, :1], 0)
    centred = means[1:] - mean_scores * plain
    return Factors(*(Integrands(*row) for row in (plain, *centred)))


def _in_ego_axes(
    frame: SliceFrame, along: jax.Array, across: jax.Array
) -> tuple[jax.Array, jax.Array]:
    return along * frame.cos - across * frame.sin, along * frame.sin + across * frame.cos

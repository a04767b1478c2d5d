"""The derivatives that follow from sums over slices.

A slice at the offset z lies `spread`·z across and `drift`·z along from the mean. A derivative of E[f] across the slices
can be taken in two ways, which have the same mean:

    pathwise:      E[∂f/∂across]
    by the score:  (E[z·f] − drift·E[∂f/∂along]) / spread

The heading has the same two. That in the covariance is half the second derivative in the mean, as for any Gaussian.
"""

from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxrisk._base.covariance import SMALLEST_STD, turn_covariance
from jaxrisk._geometry.encounter import PoseDistribution
from jaxrisk._integrators.slices.direction import WIDEST_SWING, SliceFrame

Field = TypeVar("Field")

# A variable that spreads less than this, against the others, is differentiated along the path, not by its score.
_SCORE_FROM = 0.05


class Integrands(NamedTuple):
    """The weighted share f of a slice, and its pathwise derivatives in the variables of `SliceFrame`."""

    one: jax.Array
    f: jax.Array
    along: jax.Array
    along_along: jax.Array
    across: jax.Array
    across_along: jax.Array
    turn: jax.Array


class Factors(NamedTuple, Generic[Field]):
    """The scores of a slice's two variables, as `Placement` names them; or the `Integrands`' means times each."""

    one: Field
    z: Field
    zz: Field
    score: Field
    bend: Field
    score_z: Field | None = None  # for a position that is correlated with the heading

    @classmethod
    def count(cls, pose: PoseDistribution) -> int:
        return len(cls._fields) - (pose.regression_x is None)


@jax.named_scope("gradient_from_means")
def gradient_from_means(
    means: jax.Array,
    is_even: jax.Array,
    pose: PoseDistribution,
    lever: jax.Array,
    frame: SliceFrame,
) -> PoseDistribution:
    """Derivatives [sets, states] of the weighted share, from the means [factors, integrands, sets, states].

    Along the slices they are exact. In the other two variables the score of the Gaussian gives an integrand as smooth
    as the value's, but divides by the std; so where that is small, the derivative along the path takes over.
    """
    # A score's true mean is zero. Where slices follow the whole distribution, taking out the mean found cancels error.
    centred = means[1:] - jnp.where(is_even, means[1:, :1], 0) * means[0]
    plain, z, zz, score, bend, score_z = Factors(
        *(Integrands(*each) for each in (means[0], *centred))
    )
    swing = lever * jnp.minimum(pose.heading_std, WIDEST_SWING)
    spread, drift = jnp.maximum(frame.spread, SMALLEST_STD), frame.drift
    by_score = spread > _SCORE_FROM * jnp.maximum(frame.std, (swing + pose.regression_length()) / 5)
    across = jnp.where(by_score, (z.f - drift * plain.along) / spread, plain.across)
    # A Gaussian's derivative in its covariance is half its second derivative in its mean.
    uu = plain.along_along
    un = jnp.where(by_score, (z.along - drift * uu) / spread, plain.across_along)
    nn = jnp.where(
        by_score,
        (zz.f - drift * drift * uu - 2 * drift * spread * un) / spread**2,
        (z.across - drift * un) / spread,
    )
    xx, xy, yy = turn_covariance(uu, un, nn, frame.cos, frame.sin)

    x, y = (
        plain.along * frame.cos - across * frame.sin,
        plain.along * frame.sin + across * frame.cos,
    )
    # The heading's score sees the regression's part too, which is taken out.
    first, second, regression_x, regression_y = score.f, bend.f, None, None
    if score_z is not None:
        along = score.along
        by_z = (score_z.f - drift * along) / spread
        across = jnp.where(by_score, by_z, score.across)
        regression_x, regression_y = (
            along * frame.cos - across * frame.sin,
            along * frame.sin + across * frame.cos,
        )
        first, second = (
            first - pose.regression_along(x, y),
            second - pose.regression_along(regression_x, regression_y),
        )

    by_score = (
        (swing > _SCORE_FROM * frame.std)
        & (swing > pose.regression_length())
        & (pose.heading_std > 1e-4)
    )
    std = jnp.where(by_score, jnp.minimum(pose.heading_std, 10), 1)
    return PoseDistribution(
        x=x,
        y=y,
        heading=jnp.where(by_score, first / std, plain.turn),
        xx=xx / 2,
        xy=xy,
        yy=yy / 2,
        heading_std=jnp.where(by_score, second / std, score.turn),
        regression_x=regression_x,
        regression_y=regression_y,
    )

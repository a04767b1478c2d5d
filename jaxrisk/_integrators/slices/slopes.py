"""The derivatives that follow from sums over slices."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.covariance import SMALLEST_STD, turn_covariance
from jaxrisk._geometry.encounter import PoseLaw
from jaxrisk._integrators.slices.aim import WIDEST_SWING, Aim

# A variable that spreads less than this, against the others, is differentiated along the path, not by its score.
_SCORE_FROM = 0.05


class Sums(NamedTuple):
    """Lattice sums of the weighted share f and of its pathwise derivatives, in the variables of `Aim`."""

    f: jax.Array
    z: jax.Array
    z_f: jax.Array
    zz: jax.Array
    zz_f: jax.Array
    score: jax.Array
    score_f: jax.Array
    bend: jax.Array
    bend_f: jax.Array
    along: jax.Array
    z_along: jax.Array
    along_along: jax.Array
    across: jax.Array
    z_across: jax.Array
    across_along: jax.Array
    turn: jax.Array
    score_turn: jax.Array
    # These are for a position that leans with the heading.
    score_along: Any = None
    score_across: Any = None
    score_z: Any = None
    score_z_f: Any = None

    @classmethod
    def length(cls, law: PoseLaw) -> int:
        return len(cls._fields) - (len(cls._field_defaults) if law.lean_x is None else 0)


def slope_from_sums(sums: Sums, law: PoseLaw, lever: jax.Array, aim: Aim) -> PoseLaw:
    """Derivatives of the weighted share.

    Along the slices they are exact. In the other two variables the score of the Gaussian gives an integrand as smooth
    as the value's, but divides by the std; so where that is small, the derivative along the path takes over.
    """
    swing = lever * jnp.minimum(law.heading_std, WIDEST_SWING)
    spread, drift = jnp.maximum(aim.spread, SMALLEST_STD), aim.drift
    by_score = spread > _SCORE_FROM * jnp.maximum(aim.std, (swing + law.lean_length()) / 5)
    across = jnp.where(by_score, (sums.z_f - sums.z * sums.f - drift * sums.along) / spread, sums.across)
    # A Gaussian's derivative in its covariance is half its second derivative in its mean.
    uu = sums.along_along
    un = jnp.where(by_score, (sums.z_along - sums.z * sums.along - drift * uu) / spread, sums.across_along)
    nn = jnp.where(
        by_score,
        (sums.zz_f - sums.zz * sums.f - drift * drift * uu - 2 * drift * spread * un) / spread**2,
        (sums.z_across - sums.z * sums.across - drift * un) / spread,
    )
    xx, xy, yy = turn_covariance(uu, un, nn, aim.cos, aim.sin)

    x, y = sums.along * aim.cos - across * aim.sin, sums.along * aim.sin + across * aim.cos
    # The heading's score sees the lean's part too, which is taken out.
    first, second, lean_x, lean_y = sums.score_f - sums.score * sums.f, sums.bend_f - sums.bend * sums.f, None, None
    if law.lean_x is not None:
        along = sums.score_along - sums.score * sums.along
        by_z = (sums.score_z_f - sums.score_z * sums.f - drift * along) / spread
        across = jnp.where(by_score, by_z, sums.score_across - sums.score * sums.across)
        lean_x, lean_y = along * aim.cos - across * aim.sin, along * aim.sin + across * aim.cos
        first, second = first - law.lean_along(x, y), second - law.lean_along(lean_x, lean_y)

    by_score = (swing > _SCORE_FROM * aim.std) & (swing > law.lean_length()) & (law.heading_std > 1e-4)
    std = jnp.where(by_score, jnp.minimum(law.heading_std, 10), 1)
    return PoseLaw(
        x=x,
        y=y,
        heading=jnp.where(by_score, first / std, sums.turn),
        xx=xx / 2,
        xy=xy,
        yy=yy / 2,
        heading_std=jnp.where(by_score, second / std, sums.score_turn - sums.score * sums.turn),
        lean_x=lean_x,
        lean_y=lean_y,
    )

"""The probability and the risk [steps, 1] of one pair."""

import jax
import jax.numpy as jnp

from jaxrisk._base.xla import matmul
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.encounter import Sizes
from jaxrisk._severities.base import Severity
from jaxrisk._trajectories.contact.pieces import Pieces, blank_tape, first_contact_sums, normalised
from jaxrisk._trajectories.contact.thorough.blur import ROOM_FOR_BLUR, blur_for_gradient
from jaxrisk._trajectories.contact.thorough.placement import place_rows
from jaxrisk._trajectories.contact.thorough.subdivision import BOXES, subdivide
from jaxrisk._trajectories.motion import Moment, exact_sweeps
from jaxrisk._trajectories.tracks import Pair


def _mixed(sweeps: tuple[Moment, Moment], step: jax.Array) -> tuple[Moment, Moment]:
    """With (a, b, c, d) turned so that at this step (a, b) alone move the position. The lines then cross it all."""
    if sweeps[0].ego_errors is None:
        return sweeps

    def rates(at: Moment) -> jax.Array:
        """[steps, 1, x or y or speed, variables]"""
        errors = at.ego_errors
        assert errors is not None
        speed = [errors.speed_c if each is None else each for each in (at.speed_a, at.speed_b)]
        rows = (
            [at.xa, at.xb, errors.xc, errors.xd],
            [at.ya, at.yb, errors.yc, errors.yd],
            [*speed, errors.speed_c, errors.speed_d],
        )
        return jnp.stack([jnp.stack(row, -1) for row in rows], -2)

    turn, _ = jnp.linalg.qr(jax.lax.stop_gradient(rates(sweeps[1])[step, 0, :2]).T, mode="complete")

    def turned(at: Moment) -> Moment:
        x, y, speed = (
            jnp.unstack(row, axis=-1) for row in jnp.unstack(matmul(rates(at), turn), axis=-2)
        )
        assert at.ego_errors is not None
        errors = at.ego_errors._replace(
            xc=x[2], yc=y[2], xd=x[3], yd=y[3], speed_c=speed[2], speed_d=speed[3]
        )
        at = at._replace(xa=x[0], ya=y[0], xb=x[1], yb=y[1], ego_errors=errors)
        return at if at.speed_a is None else at._replace(speed_a=speed[0], speed_b=speed[1])

    return turned(sweeps[0]), turned(sweeps[1])


@jax.named_scope("thorough")
def thorough_sums(
    shape: Shape,
    count: int,
    severity: Severity | None,
    pair: Pair,
    nearest: jax.Array,
    *,
    for_gradient: bool = False,
) -> list[jax.Array]:
    """From `count` lines in each box, for a pair that comes closest at the step `nearest`.

    For the gradient, a sure position is blurred a little. The value itself never is.
    """
    fixed = jax.lax.stop_gradient(pair)
    sizes = Sizes(*(size[0] for size in fixed.sizes))
    sweeps = _mixed(exact_sweeps(fixed), nearest)
    found = subdivide(shape, sizes, sweeps, fixed.present[:, 0], ROOM_FOR_BLUR * for_gradient)
    ends = found.times.ends(*sweeps)
    placed = place_rows(shape, sizes, ends.stacked(), found, count)
    tape = None
    if for_gradient:
        tape = blank_tape(len(placed.near), BOXES, placed.lines.z.shape[1], placed.near.dtype)
        ends = found.times.ends(*_mixed(exact_sweeps(pair, blur_for_gradient(found)), nearest))

    is_used = found.times.is_used
    sweep = jnp.where(is_used, found.times.sweep, len(pair.present))[:, None]
    pieces = Pieces(sweep, ends, placed.near, jnp.count_nonzero(is_used).astype(jnp.int32)[None])
    sums, _ = first_contact_sums(shape, severity, pair, placed.lines, pieces, tape)
    return normalised(sums, placed.weight)

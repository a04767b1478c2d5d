"""The probability and the risk [steps, 1] of one pair."""

import jax
import jax.numpy as jnp

from jaxrisk._base.xla import matmul
from jaxrisk._geometry.base import Shape
from jaxrisk._severities.base import Severity
from jaxrisk._trajectories.contact.pieces import Pieces, blank_tape, first_contact_sums, normalised
from jaxrisk._trajectories.contact.thorough.blur import ROOM_FOR_BLUR, blur_for_gradient
from jaxrisk._trajectories.contact.thorough.placement import place_rows
from jaxrisk._trajectories.contact.thorough.subdivision import BOXES, subdivide
from jaxrisk._trajectories.motion import Moment, exact_sweeps
from jaxrisk._trajectories.tracks import Pair


def _rates(at: Moment) -> jax.Array:
    """[steps, 1, 3, 4] How x, y and the object's speed move with a, b, c and d."""
    errors = at.ego_errors
    assert errors is not None
    # Before the mixing, `speed_c` is zero.
    speed_a = errors.speed_c if at.speed_a is None else at.speed_a
    speed_b = errors.speed_c if at.speed_b is None else at.speed_b
    x = jnp.stack([at.xa, at.xb, errors.xc, errors.xd], -1)
    y = jnp.stack([at.ya, at.yb, errors.yc, errors.yd], -1)
    speed = jnp.stack([speed_a, speed_b, errors.speed_c, errors.speed_d], -1)
    return jnp.stack([x, y, speed], -2)


def _with_rates(at: Moment, rates: jax.Array) -> Moment:
    """The inverse of `_rates`."""
    x, y, speed = jnp.unstack(rates, axis=-2)
    xa, xb, xc, xd = jnp.unstack(x, axis=-1)
    ya, yb, yc, yd = jnp.unstack(y, axis=-1)
    speed_a, speed_b, speed_c, speed_d = jnp.unstack(speed, axis=-1)
    assert at.ego_errors is not None
    errors = at.ego_errors._replace(xc=xc, yc=yc, xd=xd, yd=yd, speed_c=speed_c, speed_d=speed_d)
    at = at._replace(xa=xa, ya=ya, xb=xb, yb=yb, ego_errors=errors)
    if at.speed_a is None:
        return at
    return at._replace(speed_a=speed_a, speed_b=speed_b)


def _mixed(sweeps: tuple[Moment, Moment], step: jax.Array) -> tuple[Moment, Moment]:
    """With (a, b, c, d) turned so that at this step (a, b) alone move the position.

    The lines then cross all of its error. A rotation leaves the variables standard normal.
    """
    start, end = sweeps
    if start.ego_errors is None:
        return sweeps
    position_rates = jax.lax.stop_gradient(_rates(end)[step, 0, :2])
    rotation, _ = jnp.linalg.qr(position_rates.T, mode="complete")
    mixed_start = _with_rates(start, matmul(_rates(start), rotation))
    mixed_end = _with_rates(end, matmul(_rates(end), rotation))
    return mixed_start, mixed_end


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
    sizes = jax.tree.map(lambda size: size[0], fixed.sizes)
    sweeps = _mixed(exact_sweeps(fixed), nearest)
    room = ROOM_FOR_BLUR if for_gradient else 0.0
    subdivision = subdivide(shape, sizes, sweeps, fixed.present[:, 0], room)
    times = subdivision.times
    ends = times.ends(*sweeps)
    lines, near, weight = place_rows(shape, sizes, ends.stacked(), subdivision, count)

    tape = None
    if for_gradient:
        tape = blank_tape(len(near), BOXES, lines.z.shape[1], near.dtype)
        # The lines stay where they are. Only these ends carry the derivatives of the poses.
        blurred = exact_sweeps(pair, blur_for_gradient(subdivision))
        ends = times.ends(*_mixed(blurred, nearest))

    steps = len(pair.present)
    pieces = Pieces(
        sweep=jnp.where(times.is_used, times.sweep, steps)[:, None],
        ends=ends,
        near=near,
        used=jnp.count_nonzero(times.is_used).astype(jnp.int32)[None],
    )
    sums, _ = first_contact_sums(shape, severity, pair, lines, pieces, tape)
    return normalised(sums, weight)

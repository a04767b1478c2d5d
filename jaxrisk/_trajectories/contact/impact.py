"""The severity at the moment of first contact.

    risk of a piece = Σ weight · added mass · E[severity | s, t]        over the lines

Here s is one point of the added mass, at a quantile that differs from line to line, and t is the time within the piece
at which the contact at s begins. Arrays are [pairs, lines].
"""

import jax
import jax.numpy as jnp

from jaxrisk._base.barriers import barrier
from jaxrisk._base.covariance import root
from jaxrisk._base.normal import rough_inverse_tail
from jaxrisk._base.xla import spread, unrolled_min, unrolled_sum
from jaxrisk._geometry.base import PoseLine, Shape
from jaxrisk._geometry.cover import Cover, pair_offsets
from jaxrisk._geometry.encounter import Sizes
from jaxrisk._severities.base import Impact, Severity
from jaxrisk._trajectories.contact.lines import Added, Lines, Piece, pose_line

# A pair's share fades over this much of a std round its touching, and at most these metres. That gives it a gradient.
_SOFTNESS, _SOFTEST = 0.04, 0.02
# And over at most this much of the circles' spacing, or those of a small body would all share alike.
_OF_SPACING = 0.015
# Less than this counts as none, which keeps logarithms and quotients finite.
_NO_MASS = 1e-16


def _sampled_place(added: Added, quantile: jax.Array) -> jax.Array:
    """It goes through the stretches in the order of s. A jump between two that adjoin would be lost to the gradient."""
    left = quantile * unrolled_sum(added.mass)
    tail = jnp.full_like(left, 0.5)
    side = jnp.zeros_like(left)
    for index, own_side in ((0, -1), (2, -1), (3, 1), (1, 1)):
        mass = added.mass[index]
        is_here = (left >= 0) & (mass > _NO_MASS)
        tail = jnp.where(
            is_here, added.beyond[index] + (left if own_side < 0 else mass - left), tail
        )
        side = jnp.where(is_here, own_side, side)
        left -= mass
    return barrier(side * rough_inverse_tail(jnp.log(jnp.clip(barrier(tail), _NO_MASS, 0.5))))


def _shares(cover: Cover, at: PoseLine) -> jax.Array:
    """[circle pairs, pairs, lines]"""
    x, y = pair_offsets(cover, jax.tree.map(barrier, at))
    softest = jnp.minimum(
        _SOFTEST, _OF_SPACING * jnp.minimum(cover.ego_spacing, cover.object_spacing)
    )
    softness = jax.lax.stop_gradient(
        jnp.clip(_SOFTNESS * jnp.sqrt(at.dx**2 + at.dy**2), 1e-4, softest)
    )
    outside = barrier((x * x + y * y - cover.joint_radius**2) / (2 * cover.joint_radius * softness))
    # The pair that is nearest to touching does touch, whatever the rounding.
    touching = barrier(
        jax.nn.sigmoid(jnp.maximum(barrier(jnp.maximum(unrolled_min(outside), 0)) - outside, -30))
    )
    return touching / barrier(unrolled_sum(touching))


@jax.named_scope("piece_risk")
def piece_risk(
    shape: Shape,
    severity: Severity,
    sizes: Sizes,
    reduced_mass: jax.Array,
    lines: Lines,
    piece: Piece,
    added: Added,
) -> jax.Array:
    """[pairs] The added mass of each line, times the severity at one point of it."""
    s, mass = (
        _sampled_place(added, lines.quantile),
        barrier(lines.weight * unrolled_sum(added.mass)),
    )
    early, late = piece.start_line.at(s), piece.end_line.at(s)
    entry = shape.entry(sizes, *jax.lax.stop_gradient((early, late)))
    time = piece.with_gradient(entry.time, jax.tree.map(lambda leaf: leaf[None], entry), lines, s)[
        0
    ]
    # The point s moves with the added mass, and its time with it.
    line = piece.start_line.towards(piece.end_line, entry.time)
    time = barrier(
        time + barrier(entry.by_x * line.dx + entry.by_y * line.dy) * (s - jax.lax.stop_gradient(s))
    )
    start, end = spread(piece.ends, mass.shape[-1])
    at = start.towards(end, time)
    speed = at.speed_at(*lines.point(s), lines.u, lines.ego)
    heading = at.relative_heading(lines.u, lines.ego)
    impact = Impact(*jnp.broadcast_arrays(heading, at.ego_speed, speed, reduced_mass))
    parts = severity._parts(shape.circles)
    masses = (
        mass[None]
        if parts == 1
        else barrier(
            mass * _shares(Cover.of_sizes(shape.circles, sizes), pose_line(at, lines).at(s))
        )
    )

    def total(values: jax.Array) -> jax.Array:
        return lines.total(barrier(masses * values))

    if severity.uses_heading:
        return unrolled_sum(
            total(jnp.moveaxis(severity._expected(impact, at.speed_std, shape.circles), -1, 0))
        )
    # Without the heading, the moments of the speeds over each share will do, and the severity is read once.
    shares, usual = total(jnp.ones_like(mass)), jax.lax.stop_gradient(start.speed)
    ego_speed, change, squared = (
        total(values) / jnp.maximum(shares, _NO_MASS)
        for values in (at.ego_speed, speed - usual, (speed - usual) ** 2 + at.speed_std**2)
    )
    impact = Impact(
        *jnp.broadcast_arrays(heading[:, 0], ego_speed, usual[:, 0] + change, reduced_mass[:, 0])
    )
    own = jnp.diagonal(
        severity._expected(impact, root(squared - change**2), shape.circles), axis1=0, axis2=2
    )
    return unrolled_sum(shares * own.T)

"""The severity at the moment of first contact.

    risk of a piece = Σ weight · added mass · E[severity | s, t]        over the lines

Here s is one point of the added mass, at a quantile that differs from line to line, and t is the
time within the piece at which the contact at s begins. A severity may have several parts, one for
each circle pair. The pairs that touch then share the mass. Arrays are [pairs, lines].
"""

from typing import NamedTuple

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
from jaxrisk._trajectories.contact.linear_piece import Piece
from jaxrisk._trajectories.contact.lines import TAIL_AT_ZERO, Added, Lines, pose_line

# A pair's share fades over this much of a std round its touching. That gives it a gradient.
_SOFTNESS = 0.04
# It fades over at least and at most these metres.
_SHARPEST = 1e-4
_SOFTEST = 0.02
# And over at most this much of the circles' spacing, or a small body's would all share alike.
_OF_SPACING = 0.015
# A share fades no further than the sigmoid of this, 1e-13.
_LEAST_LOGIT = -30
# Less than this counts as none, which keeps logarithms and quotients finite.
_NO_MASS = 1e-16
# The stretches of `Added` in the order of s: the index of each, and its sign of s.
_STRETCHES = ((0, -1), (2, -1), (3, 1), (1, 1))


def _sampled_place(added: Added, quantile: jax.Array) -> jax.Array:
    """The s at this quantile of the added mass.

    It goes through the stretches in the order of s. A jump between two that adjoin would be lost
    to the gradient.
    """
    remaining = quantile * unrolled_sum(added.mass)
    tail = jnp.full_like(remaining, TAIL_AT_ZERO)
    sign = jnp.zeros_like(remaining)
    for index, stretch_sign in _STRETCHES:
        mass = added.mass[index]
        is_reached = (remaining >= 0) & (mass > _NO_MASS)
        from_outer_end = remaining if stretch_sign < 0 else mass - remaining
        tail = jnp.where(is_reached, added.beyond[index] + from_outer_end, tail)
        sign = jnp.where(is_reached, stretch_sign, sign)
        remaining -= mass
    log_tail = jnp.log(jnp.clip(barrier(tail), _NO_MASS, TAIL_AT_ZERO))
    return barrier(sign * rough_inverse_tail(log_tail))


def _entry_time(shape: Shape, sizes: Sizes, lines: Lines, piece: Piece, s: jax.Array) -> jax.Array:
    """When the contact at s begins, from 0 to 1 within the piece."""
    start = jax.lax.stop_gradient(piece.start_line.at(s))
    end = jax.lax.stop_gradient(piece.end_line.at(s))
    entry = shape.entry(sizes, start, end)
    as_one_number = jax.tree.map(lambda leaf: leaf[None], entry)
    time = piece.with_gradient(entry.time, as_one_number, lines, s)[0]

    # The point s moves with the added mass, and its time with it.
    line = piece.start_line.towards(piece.end_line, entry.time)
    by_s = barrier(entry.by_x * line.dx + entry.by_y * line.dy)
    return barrier(time + by_s * (s - jax.lax.stop_gradient(s)))


def _shares(cover: Cover, at: PoseLine) -> jax.Array:
    """[circle pairs, pairs, lines] Those that touch at this pose share alike."""
    x, y = pair_offsets(cover, jax.tree.map(barrier, at))
    spacing = jnp.minimum(cover.ego_spacing, cover.object_spacing)
    softest = jnp.minimum(_SOFTEST, _OF_SPACING * spacing)
    std = jnp.sqrt(at.dx**2 + at.dy**2)
    softness = jax.lax.stop_gradient(jnp.clip(_SOFTNESS * std, _SHARPEST, softest))

    # How far each pair is from touching, to first order, in units of the softness.
    radius = cover.joint_radius
    gap = barrier((x * x + y * y - radius**2) / (2 * radius * softness))
    # The pair that is nearest to touching does touch, whatever the rounding.
    least_gap = barrier(jnp.maximum(unrolled_min(gap), 0))
    touching = barrier(jax.nn.sigmoid(jnp.maximum(least_gap - gap, _LEAST_LOGIT)))
    return touching / barrier(unrolled_sum(touching))


class _Contacts(NamedTuple):
    """One first contact on each line, and the mass that it stands for."""

    lines: Lines
    masses: jax.Array  # [parts of the severity, pairs, lines]
    heading: jax.Array  # the object's, less the ego's
    ego_speed: jax.Array
    speed: jax.Array  # the object's mean, given the line and s
    speed_std: jax.Array
    reduced_mass: jax.Array  # [pairs, 1]

    def total(self, values: jax.Array) -> jax.Array:
        """[parts, pairs] The sum over the lines, by their masses."""
        return self.lines.total(barrier(self.masses * values))


def _risk_by_line(severity: Severity, circles: tuple[int, int], contacts: _Contacts) -> jax.Array:
    """[parts, pairs] With the severity read on every line."""
    fields = jnp.broadcast_arrays(
        contacts.heading, contacts.ego_speed, contacts.speed, contacts.reduced_mass
    )
    expected = severity._expected(Impact(*fields), contacts.speed_std, circles)
    return contacts.total(jnp.moveaxis(expected, -1, 0))


def _risk_by_moments(
    severity: Severity, circles: tuple[int, int], contacts: _Contacts, usual_speed: jax.Array
) -> jax.Array:
    """[parts, pairs] For a severity that ignores the heading, which is then read once.

    The moments of the speeds over each share will do. The object's are taken about its usual
    speed, so that the variance does not cancel.
    """
    shares = contacts.total(jnp.ones_like(contacts.speed))

    def mean(values: jax.Array) -> jax.Array:
        return contacts.total(values) / jnp.maximum(shares, _NO_MASS)

    ego_speed = mean(contacts.ego_speed)
    change = mean(contacts.speed - usual_speed)
    squared_change = mean((contacts.speed - usual_speed) ** 2 + contacts.speed_std**2)
    fields = jnp.broadcast_arrays(
        contacts.heading[:, 0], ego_speed, usual_speed[:, 0] + change, contacts.reduced_mass[:, 0]
    )
    # [parts, pairs, parts] Of these, each share needs only its own part of the severity.
    expected = severity._expected(Impact(*fields), root(squared_change - change**2), circles)
    return shares * jnp.diagonal(expected, axis1=0, axis2=2).T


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
    s = _sampled_place(added, lines.quantile)
    mass = barrier(lines.weight * unrolled_sum(added.mass))
    time = _entry_time(shape, sizes, lines, piece, s)
    start, end = spread(piece.ends, mass.shape[-1])
    at = start.towards(end, time)
    speed = at.speed_at(*lines.point(s), lines.u, lines.ego)
    heading = at.relative_heading(lines.u, lines.ego)

    if severity._parts(shape.circles) == 1:
        masses = mass[None]
    else:
        cover = Cover.of_sizes(shape.circles, sizes)
        masses = barrier(mass * _shares(cover, pose_line(at, lines).at(s)))
    contacts = _Contacts(
        lines=lines,
        masses=masses,
        heading=heading,
        ego_speed=at.ego_speed,
        speed=speed,
        speed_std=at.speed_std,
        reduced_mass=reduced_mass,
    )

    if severity.uses_heading:
        return unrolled_sum(_risk_by_line(severity, shape.circles, contacts))
    usual_speed = jax.lax.stop_gradient(start.speed)
    return unrolled_sum(_risk_by_moments(severity, shape.circles, contacts, usual_speed))

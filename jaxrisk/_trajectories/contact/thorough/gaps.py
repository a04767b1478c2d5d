"""How far each piece of time is from a contact, for each box of the held variables.

Along any normal n, two convex bodies are a gap g apart, which (a, b) moves with a std σ. Within a
box the held variables move it by at most a slack, to which each adds its part. So the stds to a
contact are at least the bound:

    bound = (g − slack) / σ        estimate = g / √(σ² + slack² / 9)

Of a few normals, the one with the largest estimate is taken, at the nearer end of the piece.
Circles are taken pair by pair. Nothing is differentiated.

Arrays are [normals, start or end, circle pairs, pieces, boxes], or the last of those axes.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxrisk._base.arrays import Real, Tree
from jaxrisk._base.barriers import barrier
from jaxrisk._base.xla import cos_and_sin, unrolled_sum
from jaxrisk._geometry.base import Hull, Shape
from jaxrisk._geometry.cover import Cover, pair_slots
from jaxrisk._geometry.encounter import Sizes
from jaxrisk._geometry.vector import Vector, sign
from jaxrisk._trajectories.motion import EgoDraw, Moment

# The held variables, in the order of their axis: the object's heading, and for an unsure ego its
# heading and the two of its position.
U, E, C, D = range(4)

# The slack counts as this many stds.
_SLACK_STDS = 3.0
# In metres: the rounding of float32 at the size of a street.
_ROUNDING = 1e-5
# Up to this many options are compared one by one, and more by an `argmin`.
_MOST_UNROLLED = 9


class Gaps(NamedTuple):
    """[pieces, boxes]"""

    bound: jax.Array
    estimate: jax.Array
    gap: jax.Array  # in metres
    std: jax.Array
    normal_a: jax.Array  # the unit vector in (a, b) along which the gap grows
    normal_b: jax.Array
    slacks: tuple[jax.Array, ...]  # in metres, for each held variable

    @property
    def normal(self) -> Vector:
        return Vector(self.normal_a, self.normal_b)

    def with_room(self, factor: float) -> Self:
        """With the bound for so many times the slack more."""
        return self._replace(bound=self.bound - factor * unrolled_sum(self.slacks) / self.std)

    def blurred_estimate(self, blur: jax.Array) -> jax.Array:
        """The estimate if the position had a further error of this std."""
        return _estimate(self.gap, self.std**2 + blur**2, unrolled_sum(self.slacks))


def _estimate(gap: jax.Array, variance: jax.Array, slack: jax.Array) -> jax.Array:
    return gap * jax.lax.rsqrt(variance + (slack / _SLACK_STDS) ** 2 + _ROUNDING**2)


def held_values(values: jax.Array) -> tuple[jax.Array, EgoDraw | None]:
    """u and the ego's draw, from the held variables on the first axis."""
    if len(values) == 1:
        return values[U], None
    return values[U], EgoDraw(e=values[E], c=values[C], d=values[D])


class _Body(NamedTuple):
    """A rectangle, or the centre of a circle, that turns about its vehicle's centre."""

    axis: Vector
    arm: Real  # how far ahead of that centre it lies
    half_length: Real
    half_width: Real
    turn: Real  # the most radians by which the box turns it

    def reach(self, normal: Vector) -> tuple[jax.Array, jax.Array]:
        """How far it extends from its own centre along a normal, and how much turning can add."""
        along = abs(normal.dot(self.axis))
        across = abs(normal.cross(self.axis))
        extent = self.half_length * along + self.half_width * across

        # The extent grows at this slope at most, and only until a corner points along the normal.
        slope = abs(self.half_width * along - self.half_length * across)
        corner = (self.half_length**2 + self.half_width**2) ** 0.5
        by_outline = jnp.minimum(slope * self.turn, jnp.maximum(corner - extent, 0))
        # Its own centre moves on a circle, so by two arms at most.
        by_arm = jnp.abs(self.arm) * jnp.minimum(across * self.turn + self.turn**2 / 2, 2)
        return extent, by_outline + by_arm


class _Scene(NamedTuple):
    """Two convex bodies at both ends of each piece, in the middle of each box."""

    centre: Vector  # the object's body, from the ego's
    by_a: Vector  # how far a std of a moves the centre
    by_b: Vector
    shifts: list[Vector]  # how far each held variable does, from the middle of a box to its edge
    ego: _Body
    obj: _Body
    radius: Real  # the bodies are in contact up to this far apart

    def centre_at(self, end: int) -> Vector:
        """At the start of each piece for 0, and at its end for 1."""
        return Vector(self.centre.x[end], self.centre.y[end])


def _convex_parts(shape: Shape, sizes: Sizes) -> tuple[Hull, jax.Array, jax.Array]:
    """Their outline, and how far each lies ahead of the ego's and the object's centre.

    The two arms are [parts, 1, 1].
    """
    dtype = sizes.ego_length.dtype
    if not shape.is_circle_cover:
        centred = jnp.zeros((1, 1, 1), dtype)
        return shape.hull(sizes), centred, centred
    cover = Cover.of_sizes(shape.circles, sizes)
    ego_slots, object_slots = jnp.asarray(pair_slots(shape.circles), dtype)[..., None, None]
    two_points = Hull(0.0, 0.0, 0.0, 0.0, radius=cover.joint_radius)
    return two_points, ego_slots * cover.ego_spacing, object_slots * cover.object_spacing


def _shifts(ends: Moment, half: jax.Array) -> list[Vector]:
    """How far each held variable moves the object's centre, over half of a box."""
    zero = jnp.zeros_like(ends.x)
    still = Vector(zero, zero)
    rates = [still if ends.regression_x is None else Vector(ends.regression_x, ends.regression_y)]
    errors = ends.ego_errors
    if errors is not None:
        rates += [still, Vector(errors.xc, errors.yc), Vector(errors.xd, errors.yd)]
    return [Vector(rate.x * stds, rate.y * stds) for rate, stds in zip(rates, half, strict=True)]


def _axis(heading: jax.Array) -> Vector:
    cos, sin = cos_and_sin(heading)
    return Vector(barrier(cos), barrier(sin))


def _scene(shape: Shape, sizes: Sizes, ends: Moment, middle: jax.Array, half: jax.Array) -> _Scene:
    hull, ego_arm, object_arm = _convex_parts(shape, sizes)
    u, draw = held_values(middle)
    ego = _Body(
        axis=_axis(ends.ego_heading_at(draw)),
        arm=ego_arm,
        half_length=hull.ego_length,
        half_width=hull.ego_width,
        turn=0.0 if ends.ego_errors is None else ends.ego_errors.heading_std * half[E],
    )
    obj = _Body(
        axis=_axis(ends.heading + ends.heading_std * u),
        arm=object_arm,
        half_length=hull.object_length,
        half_width=hull.object_width,
        turn=ends.heading_std * half[U],
    )
    position = Vector(*ends.position(0, 0, u, draw))
    centre = position.plus(obj.axis, object_arm).plus(ego.axis, -ego_arm)
    return _Scene(
        centre=jax.tree.map(barrier, centre),
        by_a=Vector(ends.xa, ends.ya),
        by_b=Vector(ends.xb, ends.yb),
        shifts=_shifts(ends, half),
        ego=ego,
        obj=obj,
        radius=0.0 if hull.radius is None else hull.radius,
    )


def _normal_to_path(scene: _Scene, errors: list[Vector]) -> Vector:
    """The normal at the point p of the centre's path that is the fewest stds off.

    It is Σ⁻¹·p, for the covariance Σ of independent errors with these vectors as their stds.
    """
    xx = unrolled_sum(error.x**2 for error in errors)
    xy = unrolled_sum(error.x * error.y for error in errors)
    yy = unrolled_sum(error.y**2 for error in errors)
    scale = 1 / (xx + yy + 1e-20)

    def solve(vector: Vector) -> Vector:
        """Σ⁻¹·vector, up to a factor, with Σ no thinner than float32 can invert."""
        solved = Vector(yy * vector.x - xy * vector.y, xx * vector.y - xy * vector.x)
        return Vector(scale * solved.x, scale * solved.y).plus(vector, 1e-6)

    start = scene.centre_at(0)
    motion = scene.centre_at(1).plus(start, -1)
    solved_motion = solve(motion)
    time = -start.dot(solved_motion) / (motion.dot(solved_motion) + 1e-20)
    return solve(start.plus(motion, jnp.clip(time, 0, 1))).unit()


def _normals(scene: _Scene, has_sides: bool) -> Vector:
    """They point from the ego to the object. Those of the sides turn with their body."""
    shift_stds = [Vector(shift.x / _SLACK_STDS, shift.y / _SLACK_STDS) for shift in scene.shifts]
    errors_at_end = jax.tree.map(lambda leaf: leaf[1], [scene.by_a, scene.by_b, *shift_stds])
    normals = [_normal_to_path(scene, errors_at_end)]
    if has_sides:
        motion = jax.tree.map(jnp.subtract, scene.centre_at(1), scene.centre_at(0))
        normals += [
            motion.unit().left(),
            scene.ego.axis,
            scene.ego.axis.left(),
            scene.obj.axis,
            scene.obj.axis.left(),
        ]
    else:
        # A round error gives the point that is the fewest metres off.
        one = jnp.ones((), scene.centre.x.dtype)
        normals.append(_normal_to_path(scene, [Vector(one, 0.0), Vector(0.0, one)]))

    def outwards(normal: Vector) -> Vector:
        side = sign(unrolled_sum(normal.dot(scene.centre)))
        x = jnp.broadcast_to(side * normal.x, scene.centre.x.shape)
        y = jnp.broadcast_to(side * normal.y, scene.centre.x.shape)
        return Vector(x, y)

    normals = [outwards(normal) for normal in normals]
    return Vector(
        x=barrier(jnp.stack([normal.x for normal in normals])),
        y=barrier(jnp.stack([normal.y for normal in normals])),
    )


def _gaps_along(scene: _Scene, normal: Vector, bend: jax.Array) -> Gaps:
    """At each end."""
    ego_extent, by_ego_turn = scene.ego.reach(normal)
    object_extent, by_object_turn = scene.obj.reach(normal)
    gap = normal.dot(scene.centre) - ego_extent - object_extent - scene.radius

    slacks = [abs(normal.dot(shift)) for shift in scene.shifts]
    slacks[U] += by_object_turn
    if len(slacks) > 1:
        slacks[E] += by_ego_turn
    slack = unrolled_sum(slacks)

    by_a = normal.dot(scene.by_a)
    by_b = normal.dot(scene.by_b)
    std = jnp.sqrt(by_a**2 + by_b**2 + 1e-18)
    return Gaps(
        bound=(gap - slack - bend - _ROUNDING) / std,
        estimate=_estimate(gap, std**2, slack),
        gap=gap,
        std=std,
        normal_a=by_a / std,
        normal_b=by_b / std,
        slacks=tuple(slacks),
    )


def where_least(key: jax.Array, options: Tree) -> Tree:
    """Each leaf where the key is least along the first axis."""
    if len(key) > _MOST_UNROLLED:
        place = barrier(key).argmin(0)[None]
        return jax.tree.map(lambda leaf: jnp.take_along_axis(leaf, place, 0)[0], options)

    def option(index: int) -> Tree:
        return jax.tree.map(lambda leaf: leaf[index], options)

    least = key[0]
    chosen = option(0)
    for index in range(1, len(key)):
        is_less = key[index] < least
        least = jnp.where(is_less, key[index], least)
        chosen = jax.tree.map(functools.partial(jnp.where, is_less), option(index), chosen)
    return chosen


def _nearest(gaps: Gaps) -> Gaps:
    """Over the first axis: the one with the least estimate, but with the least bound of all."""
    least_bound = where_least(gaps.bound, gaps.bound)
    return where_least(gaps.estimate, gaps)._replace(bound=least_bound)


@jax.named_scope("gaps")
def gaps_of(
    shape: Shape, sizes: Sizes, ends: Moment, bend: jax.Array, middle: jax.Array, half: jax.Array
) -> Gaps:
    """For pieces with these ends [2, pieces, 1], which bend by so many metres.

    The boxes have these middles and half widths [held variables, boxes].
    """
    ends_of_parts = jax.tree.map(lambda leaf: leaf[:, None], ends)
    scene = _scene(shape, sizes, ends_of_parts, middle, half)

    normals = _normals(scene, has_sides=not shape.is_circle_cover)
    estimates = _gaps_along(scene, normals, bend).estimate
    at_nearer_end = barrier(jnp.minimum(estimates[:, :1], estimates[:, 1:]))
    best_normal = jax.tree.map(barrier, where_least(-at_nearer_end, normals))

    by_end = _gaps_along(scene, best_normal, bend)
    by_part = jax.tree.map(barrier, _nearest(by_end))
    return _nearest(by_part)

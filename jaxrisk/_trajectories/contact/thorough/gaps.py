"""How far each piece of time is from a contact, for each box of the held variables. Nothing is differentiated.

Along any normal n, two convex bodies are a gap g apart, which (a, b) moves with a std σ. Within a box the held
variables move it by at most a slack, to which each adds its part. So the stds to a contact are at least the bound:

    bound = (g − slack) / σ        estimate = g / √(σ² + slack² / 9)

Of a few normals, the one with the largest estimate is taken, at the nearer end of the piece. Circles are taken pair by
pair. Arrays are [normals, start or end, circle pairs, pieces, boxes], or the last of those axes.
"""

from typing import NamedTuple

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

# The slack counts as this many stds.
_SLACK_STDS = 3.0
# In metres: the rounding of float32 at the size of a street.
_ROUNDING = 1e-5


class Gaps(NamedTuple):
    """[pieces, boxes]"""

    bound: jax.Array
    estimate: jax.Array
    gap: jax.Array  # in metres
    std: jax.Array
    normal_a: jax.Array  # the unit vector in (a, b) along which the gap grows
    normal_b: jax.Array
    slacks: tuple[jax.Array, ...]  # in metres, for each held variable

    def with_room(self, factor: float) -> "Gaps":
        """With the bound for so many times the slack more."""
        return self._replace(bound=self.bound - factor * unrolled_sum(self.slacks) / self.std)

    def blurred_estimate(self, blur: jax.Array) -> jax.Array:
        return _estimate(self.gap, self.std**2 + blur**2, unrolled_sum(self.slacks))


def _estimate(gap: jax.Array, variance: jax.Array, slack: jax.Array) -> jax.Array:
    return gap * jax.lax.rsqrt(variance + (slack / _SLACK_STDS) ** 2 + _ROUNDING**2)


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
        slope = abs(self.half_width * along - self.half_length * across)
        corner = (self.half_length**2 + self.half_width**2) ** 0.5
        by_arm = jnp.abs(self.arm) * jnp.minimum(across * self.turn + self.turn**2 / 2, 2)
        return extent, jnp.minimum(slope * self.turn, jnp.maximum(corner - extent, 0)) + by_arm


class _Scene(NamedTuple):
    centre: Vector  # the object's body, from the ego's
    by_a: Vector
    by_b: Vector
    shifts: list[
        Vector
    ]  # how far each held variable moves the centre, from the middle of a box to its edge
    ego: _Body
    obj: _Body
    radius: Real


def held_values(values: jax.Array) -> tuple[jax.Array, EgoDraw | None]:
    """u and the ego's draw, from the held variables on the first axis."""
    if len(values) == 1:
        return values[0], None
    return values[0], EgoDraw(e=values[1], c=values[2], d=values[3])


def _convex_parts(shape: Shape, sizes: Sizes) -> tuple[Hull, jax.Array, jax.Array]:
    """Their outline, and how far ahead of the ego's and the object's centre each lies [parts, 1, 1]."""
    if not shape.is_circle_cover:
        centred = jnp.zeros((1, 1, 1), sizes.ego_length.dtype)
        return shape.hull(sizes), centred, centred
    cover = Cover.of_sizes(shape.circles, sizes)
    ego_slots, slots = jnp.asarray(pair_slots(shape.circles), sizes.ego_length.dtype)[
        ..., None, None
    ]
    return (
        Hull(0.0, 0.0, 0.0, 0.0, cover.joint_radius),
        ego_slots * cover.ego_spacing,
        slots * cover.object_spacing,
    )


def _scene(shape: Shape, sizes: Sizes, ends: Moment, middle: jax.Array, half: jax.Array) -> _Scene:
    hull, ego_arm, arm = _convex_parts(shape, sizes)
    u, draw = held_values(middle)
    zero = jnp.zeros_like(ends.x)
    regression = (
        Vector(zero, zero)
        if ends.regression_x is None
        else Vector(ends.regression_x, ends.regression_y)
    )
    rates = [regression]
    ego_turn: Real = 0.0
    if (errors := ends.ego_errors) is not None:
        rates += [Vector(zero, zero), Vector(errors.xc, errors.yc), Vector(errors.xd, errors.yd)]
        ego_turn = errors.heading_std * half[1]

    ego_axis = Vector(*map(barrier, cos_and_sin(ends.ego_heading_at(draw))))
    axis = Vector(*map(barrier, cos_and_sin(ends.heading + ends.heading_std * u)))
    centre = Vector(*ends.position(0, 0, u, draw)).plus(axis, arm).plus(ego_axis, -ego_arm)
    return _Scene(
        centre=Vector(*map(barrier, centre)),
        by_a=Vector(ends.xa, ends.ya),
        by_b=Vector(ends.xb, ends.yb),
        shifts=[
            Vector(rate.x * width, rate.y * width) for rate, width in zip(rates, half, strict=True)
        ],
        ego=_Body(ego_axis, ego_arm, hull.ego_length, hull.ego_width, ego_turn),
        obj=_Body(axis, arm, hull.object_length, hull.object_width, ends.heading_std * half[0]),
        radius=0.0 if hull.radius is None else hull.radius,
    )


def _towards_the_way(scene: _Scene, spreads: list[Vector]) -> Vector:
    """The normal at the point of the centre's way that is the fewest stds off, for errors along these vectors."""
    xx = unrolled_sum(each.x**2 for each in spreads)
    xy = unrolled_sum(each.x * each.y for each in spreads)
    yy = unrolled_sum(each.y**2 for each in spreads)
    # Scaled, and no thinner than float32 can invert.
    scale = 1 / (xx + yy + 1e-20)

    def solve(vector: Vector) -> Vector:
        solved = Vector(yy * vector.x - xy * vector.y, xx * vector.y - xy * vector.x)
        return Vector(scale * solved.x, scale * solved.y).plus(vector, 1e-6)

    start = Vector(scene.centre.x[0], scene.centre.y[0])
    motion = Vector(scene.centre.x[1], scene.centre.y[1]).plus(start, -1)
    time = -start.dot(solve(motion)) / (motion.dot(solve(motion)) + 1e-20)
    return solve(start.plus(motion, jnp.clip(time, 0, 1))).unit()


def _normals(scene: _Scene, has_sides: bool) -> Vector:
    """They point from the ego to the object. Those of the sides turn with their body."""
    one = jnp.ones((), scene.centre.x.dtype)
    shifts = [Vector(each.x / _SLACK_STDS, each.y / _SLACK_STDS) for each in scene.shifts]
    spreads = jax.tree.map(lambda leaf: leaf[1], [scene.by_a, scene.by_b, *shifts])
    normals = [_towards_the_way(scene, spreads)]
    if has_sides:
        motion = Vector(*(part[1] - part[0] for part in scene.centre))
        normals += [
            motion.unit().left(),
            scene.ego.axis,
            scene.ego.axis.left(),
            scene.obj.axis,
            scene.obj.axis.left(),
        ]
    else:
        normals.append(_towards_the_way(scene, [Vector(one, 0.0), Vector(0.0, one)]))

    def outwards(normal: Vector) -> Vector:
        side = sign(unrolled_sum(normal.dot(scene.centre)))
        return Vector(*(jnp.broadcast_to(side * part, scene.centre.x.shape) for part in normal))

    return jax.tree.map(lambda *each: barrier(jnp.stack(each)), *map(outwards, normals))


def _along(scene: _Scene, normal: Vector, bend: jax.Array) -> Gaps:
    """At each end."""
    ego_extent, by_ego_turn = scene.ego.reach(normal)
    extent, by_turn = scene.obj.reach(normal)
    gap = normal.dot(scene.centre) - ego_extent - extent - scene.radius
    slacks = [abs(normal.dot(shift)) for shift in scene.shifts]
    slacks[0] += by_turn
    if len(slacks) > 1:
        slacks[1] += by_ego_turn
    slack = unrolled_sum(slacks)
    a = normal.dot(scene.by_a)
    b = normal.dot(scene.by_b)
    std = jnp.sqrt(a**2 + b**2 + 1e-18)
    bound = (gap - slack - bend - _ROUNDING) / std
    return Gaps(bound, _estimate(gap, std**2, slack), gap, std, a / std, b / std, tuple(slacks))


def at_least(key: jax.Array, options: Tree) -> Tree:
    """Each leaf where the key is least along the first axis."""
    if len(key) > 9:
        place = barrier(key).argmin(0)[None]
        return jax.tree.map(lambda leaf: jnp.take_along_axis(leaf, place, 0)[0], options)
    least = key[0]
    chosen = jax.tree.map(lambda leaf: leaf[0], options)
    for index in range(1, len(key)):
        is_less = key[index] < least
        least = jnp.where(is_less, key[index], least)
        chosen = jax.tree.map(lambda new, old: jnp.where(is_less, new[index], old), options, chosen)  # noqa: B023
    return chosen


def _nearest(gaps: Gaps) -> Gaps:
    return at_least(gaps.estimate, gaps)._replace(bound=at_least(gaps.bound, gaps.bound))


@jax.named_scope("gaps")
def gaps_of(
    shape: Shape, sizes: Sizes, ends: Moment, bend: jax.Array, middle: jax.Array, half: jax.Array
) -> Gaps:
    """For the ends [2, pieces, 1] of pieces that bend by so many metres, and boxes [held variables, boxes]."""
    scene = _scene(shape, sizes, jax.tree.map(lambda leaf: leaf[:, None], ends), middle, half)
    normals = _normals(scene, not shape.is_circle_cover)
    estimates = _along(scene, normals, bend).estimate
    normal = jax.tree.map(
        barrier, at_least(-barrier(jnp.minimum(estimates[:, :1], estimates[:, 1:])), normals)
    )
    by_part = jax.tree.map(barrier, _nearest(_along(scene, normal, bend)))
    return _nearest(by_part)

"""The mean over an error δ in the ego's heading, by the trapezoid rule.

At each node the ego is turned exactly, which leaves the object Gaussian. If a std of δ swings the ego's outline
by k stds of the position, the narrowest feature is about 1 / k stds of δ wide, which sets the nodes' spacing. Where
they are too few for that, a small part of δ's variance is taken to first order, which smooths the rest. Where k is
tiny, all of it is, and one node is enough.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.compiling import usual_promotion
from jaxrisk._base.covariance import SMALLEST_STD, principal_variances
from jaxrisk._base.normal import bell
from jaxrisk._base.xla import cos_and_sin, like_each_of
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.encounter import FAR_TAIL, PoseDistribution
from jaxrisk._scene import PoseShift, Scene
from jaxrisk._states.relative import JointCovariance, Relative

_MOST_NODES = 128
# Below this k, the first order moves a probability of 1e-6 by under 3%.
_FIRST_ORDER_UP_TO = 0.05
# In stds of δ: the spacing at which the kink of parallel sides costs under 3%, and the most over a feature's width.
_WIDEST_SPACING, _SPACING_PER_WIDTH = 0.7, 1.4
# The nodes reach this many stds, and further where a rare contact owes much to δ.
_LEAST_SPAN, _MOST_SPAN = 3.5, 5.8


class _Nodes(NamedTuple):
    """[...] In stds of δ."""

    number: jax.Array
    spacing: jax.Array
    linear_share: jax.Array  # of δ's variance

    def place(self, index: jax.Array) -> jax.Array:
        return self.spacing * (index - (self.number - 1) / 2)

    def density(self, index: jax.Array) -> jax.Array:
        return jnp.where(index < self.number, bell(self.place(index) ** 2), 0)


def _relative(pose: PoseDistribution) -> Relative:
    return Relative(**{name: getattr(pose, name) for name in Relative._fields})


def _nodes(shape: Shape, scene: Scene, std: jax.Array) -> _Nodes:
    pose, sizes = scene.poses.encounter
    swing = sizes.ego_lever * std / (jnp.sqrt(pose.principal_variances()[0]) + SMALLEST_STD)
    span = jnp.minimum(_LEAST_SPAN + 5 * swing, _MOST_SPAN)
    spacing = jax.lax.rsqrt(_WIDEST_SPACING**-2 + (swing / _SPACING_PER_WIDTH) ** 2)
    count = jnp.minimum(jnp.ceil(2 * span / spacing), _MOST_NODES)
    spacing = 2 * span / count
    lacking = jnp.maximum((spacing / _SPACING_PER_WIDTH) ** 2 - 1 / (swing**2 + 1e-6), 0)

    joint = JointCovariance.of(_relative(pose))
    widest = jnp.sqrt(principal_variances(joint.xx, joint.xy, joint.yy)[1])
    is_near = jnp.hypot(pose.x, pose.y) < shape.hull(sizes).reach() + FAR_TAIL * widest
    is_split = scene.poses.wanted & is_near & (swing > _FIRST_ORDER_UP_TO)
    return _Nodes(
        jnp.where(is_split, count, 1),
        jnp.where(is_split, spacing, 0),
        jnp.where(is_split, lacking, 1),
    )


def _swung(shape: Shape, scene: Scene, turn: jax.Array, variance: jax.Array) -> Scene:
    """The ego is turned by `turn`, and unsure of its heading by this variance, to first order."""
    pose, sizes = scene.poses.encounter
    cos, sin = cos_and_sin(turn)
    seen = _relative(pose).turned(cos, -sin)
    joint = JointCovariance.of(seen)
    # The swing is that of the place where the object is if it is near the ego, which a broad error puts far from its
    # mean: (I + Σ / reach²)⁻¹·mean.
    xx, xy, yy = (
        2 * each / shape.hull(sizes).reach() ** 2 for each in (joint.xx, joint.xy, joint.yy)
    )
    determinant = 1 + xx + yy + jnp.maximum(xx * yy - xy**2, 0)
    x = ((1 + yy) * seen.x - xy * seen.y) / determinant
    y = ((1 + xx) * seen.y - xy * seen.x) / determinant
    seen = joint.swung(variance, x, y).about(seen.x, seen.y)

    pose = PoseDistribution(heading=pose.heading - turn, **seen._asdict())
    shift = scene.speed_shift
    if shift is not None:
        shift = PoseShift(
            cos * shift.x + sin * shift.y, cos * shift.y - sin * shift.x, shift.heading
        )
    return scene._replace(
        poses=scene.poses._replace(encounter=scene.poses.encounter._replace(pose=pose)),
        impact=scene.impact._replace(heading=pose.heading),
        speed_shift=shift,
        ego_heading_std=None,
    )


def to_first_order(shape: Shape, scene: Scene) -> Scene:
    """With all of the error in the object's pose."""
    std = scene.ego_heading_std
    return scene if std is None else _swung(shape, scene, jnp.zeros_like(std), std**2)


@jax.custom_batching.custom_vmap
def _largest(values: jax.Array) -> jax.Array:
    """Over a user's `vmap` too. A `cond` on a mapped value would run both branches, and map their constants."""
    return values.max(initial=0)


_largest.def_vmap(lambda size, batched, values: (_largest(values), False))


def over_ego_heading(
    value_of: Callable[[Scene], jax.Array], shape: Shape, scene: Scene
) -> jax.Array:
    """The mean of the values [..., any further axes] that `value_of` gives for an ego with a sure heading."""
    std = scene.ego_heading_std
    if std is None:
        return value_of(scene)
    nodes = _nodes(shape, *jax.lax.stop_gradient((scene, std)))
    indices = jnp.arange(_MOST_NODES, dtype=std.dtype)

    @usual_promotion()
    def at_node(index: jax.Array) -> tuple[jax.Array, jax.Array]:
        turn = std * jnp.sqrt(1 - nodes.linear_share) * nodes.place(index)
        turned = _swung(shape, scene, turn, nodes.linear_share * std**2)
        wanted = turned.poses.wanted & (index < nodes.number)
        values = value_of(turned._replace(poses=turned.poses._replace(wanted=wanted)))
        density = nodes.density(index).reshape(std.shape + (1,) * (values.ndim - std.ndim))
        return density * values, density

    # Traced once, though it is asked for its shapes first.
    at_node = jax.jit(at_node)
    zeros = like_each_of(
        jax.tree.map(
            lambda like: jnp.zeros(like.shape, like.dtype), at_node.eval_shape(indices[0])
        ),
        scene,
    )
    most = _largest(nodes.number)

    # Only a loop of fixed length can be reversed. It skips the nodes that no state has, and stores none of the others.
    @jax.checkpoint
    def add_node(
        sums: tuple[jax.Array, jax.Array], index: jax.Array
    ) -> tuple[tuple[jax.Array, jax.Array], None]:
        return jax.tree.map(
            jnp.add, sums, jax.lax.cond(index < most, at_node, lambda _: zeros, index)
        ), None

    (total, weight), _ = jax.lax.scan(add_node, zeros, indices)
    return total / weight

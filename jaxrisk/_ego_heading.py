"""The mean over an error δ in the ego's heading, by the trapezoid rule.

At each node the ego is turned exactly, which leaves the object Gaussian. If a std of δ swings the
ego's outline by k stds of the position, the narrowest feature is about 1 / k stds of δ wide, which
sets the nodes' spacing. Where they are too few for that, a small part of δ's variance is taken to
first order, which smooths the rest. Where k is tiny, all of it is, and one node is enough.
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
from jaxrisk._scene import Scene
from jaxrisk._states.relative import JointCovariance, Relative

_MOST_NODES = 128
# Below this k, the first order moves a probability of 1e-6 by under 3%.
_FIRST_ORDER_UP_TO = 0.05
# In stds of δ: the spacing at which the kink of parallel sides costs under 3%.
_WIDEST_SPACING = 0.7
# The widest spacing, in widths of the narrowest feature.
_SPACING_PER_WIDTH = 1.4
# The nodes reach this many stds, and further with k, as a rare contact then owes more to δ.
_LEAST_SPAN = 3.5
_SPAN_PER_SWING = 5
_MOST_SPAN = 5.8


class _Nodes(NamedTuple):
    """[...] Each state's nodes, which lie evenly round δ = 0."""

    number: jax.Array
    spacing: jax.Array  # in stds of δ
    linear_share: jax.Array  # of δ's variance, which is taken to first order

    def place(self, index: jax.Array) -> jax.Array:
        return self.spacing * (index - (self.number - 1) / 2)

    def density(self, index: jax.Array) -> jax.Array:
        """Up to a factor, and zero past a state's last node."""
        return jnp.where(index < self.number, bell(self.place(index) ** 2), 0)


class _Sums(NamedTuple):
    """Over some of the nodes."""

    weighted_values: jax.Array
    weight: jax.Array


def over_ego_heading(
    value_of: Callable[[Scene], jax.Array], shape: Shape, scene: Scene
) -> jax.Array:
    """The mean of the values that `value_of` gives for an ego with a sure heading.

    They have the scene's leading axes, and may have further ones.
    """
    std = scene.ego_heading_std
    if std is None:
        return value_of(scene)
    nodes = _nodes(shape, *jax.lax.stop_gradient((scene, std)))
    indices = jnp.arange(_MOST_NODES, dtype=std.dtype)

    # Under `jit` it is traced once, though it is asked for its shapes first.
    @jax.jit
    @usual_promotion()
    def at_node(index: jax.Array) -> _Sums:
        turn = std * jnp.sqrt(1 - nodes.linear_share) * nodes.place(index)
        turned = _swung(shape, scene, turn, nodes.linear_share * std**2)
        wanted = turned.poses.wanted & (index < nodes.number)
        values = value_of(turned._replace(poses=turned.poses._replace(wanted=wanted)))
        further_axes = (1,) * (values.ndim - std.ndim)
        density = nodes.density(index).reshape(std.shape + further_axes)
        return _Sums(density * values, density)

    shapes = at_node.eval_shape(indices[0])
    zeros = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    zeros = like_each_of(zeros, scene)
    nodes_in_use = _largest(nodes.number)

    # Only a loop of fixed length can be reversed. This one skips the nodes that no state has, and
    # stores none of the others.
    @jax.checkpoint
    def add_node(sums: _Sums, index: jax.Array) -> tuple[_Sums, None]:
        terms = jax.lax.cond(index < nodes_in_use, at_node, lambda _: zeros, index)
        return jax.tree.map(jnp.add, sums, terms), None

    sums, _ = jax.lax.scan(add_node, zeros, indices)
    return sums.weighted_values / sums.weight


def to_first_order(shape: Shape, scene: Scene) -> Scene:
    """With all of the error in the object's pose."""
    std = scene.ego_heading_std
    if std is None:
        return scene
    return _swung(shape, scene, turn=jnp.zeros_like(std), variance=std**2)


def _nodes(shape: Shape, scene: Scene, std: jax.Array) -> _Nodes:
    pose, sizes = scene.poses.encounter
    narrowest_variance, _ = pose.principal_variances()
    swing = sizes.ego_lever * std / (jnp.sqrt(narrowest_variance) + SMALLEST_STD)  # k

    span = jnp.minimum(_LEAST_SPAN + _SPAN_PER_SWING * swing, _MOST_SPAN)
    wanted_spacing = jax.lax.rsqrt(_WIDEST_SPACING**-2 + (swing / _SPACING_PER_WIDTH) ** 2)
    number = jnp.minimum(jnp.ceil(2 * span / wanted_spacing), _MOST_NODES)
    spacing = 2 * span / number
    # The variance that widens the narrowest feature until this spacing resolves it.
    smoothing = jnp.maximum((spacing / _SPACING_PER_WIDTH) ** 2 - 1 / (swing**2 + 1e-6), 0)

    needs_nodes = scene.poses.wanted & _is_near(shape, scene) & (swing > _FIRST_ORDER_UP_TO)
    return _Nodes(
        number=jnp.where(needs_nodes, number, 1),
        spacing=jnp.where(needs_nodes, spacing, 0),
        linear_share=jnp.where(needs_nodes, smoothing, 1),
    )


def _is_near(shape: Shape, scene: Scene) -> jax.Array:
    """Whether the two could touch, however they are turned."""
    pose, sizes = scene.poses.encounter
    joint = JointCovariance.of(_relative(pose))
    _, widest_variance = principal_variances(joint.xx, joint.xy, joint.yy)
    reach = shape.hull(sizes).reach() + FAR_TAIL * jnp.sqrt(widest_variance)
    return jnp.hypot(pose.x, pose.y) < reach


def _swung(shape: Shape, scene: Scene, turn: jax.Array, variance: jax.Array) -> Scene:
    """The ego is turned by `turn`, and unsure of its heading by this variance, to first order."""
    encounter = scene.poses.encounter
    cos, sin = cos_and_sin(turn)
    seen = _relative(encounter.pose).turned(cos, -sin)
    joint = JointCovariance.of(seen)
    x, y = _position_if_near(seen, joint, shape.hull(encounter.sizes).reach())
    seen = joint.swung(variance, x, y).about(seen.x, seen.y)

    pose = PoseDistribution(heading=encounter.pose.heading - turn, **seen._asdict())
    shift = scene.speed_shift
    return scene._replace(
        poses=scene.poses._replace(encounter=encounter._replace(pose=pose)),
        impact=scene.impact._replace(heading=pose.heading),
        speed_shift=None if shift is None else shift.seen_from(cos, sin),
        ego_heading_std=None,
    )


def _position_if_near(
    mean: Relative, joint: JointCovariance, reach: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Where the object is if it is near the ego: (I + 2·Σ / reach²)⁻¹·mean.

    It is the swing of this place that matters, and a broad error puts it far from the mean.
    """
    xx = 2 * joint.xx / reach**2
    xy = 2 * joint.xy / reach**2
    yy = 2 * joint.yy / reach**2
    determinant = 1 + xx + yy + jnp.maximum(xx * yy - xy**2, 0)
    x = ((1 + yy) * mean.x - xy * mean.y) / determinant
    y = ((1 + xx) * mean.y - xy * mean.x) / determinant
    return x, y


def _relative(pose: PoseDistribution) -> Relative:
    return Relative(**{name: getattr(pose, name) for name in Relative._fields})


@jax.custom_batching.custom_vmap
def _largest(values: jax.Array) -> jax.Array:
    """The maximum, over a user's `vmap` too.

    A `cond` on a mapped value would run both branches, and map their constants.
    """
    return values.max(initial=0)


@_largest.def_vmap
def _largest_of_mapped(
    size: int, is_mapped: list[bool], values: jax.Array
) -> tuple[jax.Array, bool]:
    """The False says that the result is not mapped."""
    return _largest(values), False

"""The severity of a contact, given that there is one.

The probability of a contact by each step follows the least separation so far. Each step's rise in
it is weighed with the severity at that sweep's likeliest contact. That is the point of its nearest
half-space that is closest to the mean:

    ξ = (a, b, u) = −β·v / |v|

The nearest sweep alone would not do: a car that brakes comes nearest when it has stopped closing
in.
"""

import functools

import jax
import jax.numpy as jnp

from jaxrisk._base.arrays import Tree
from jaxrisk._base.barriers import barrier
from jaxrisk._base.covariance import root
from jaxrisk._base.normal import log_tail
from jaxrisk._base.xla import summed, unrolled_max, unrolled_min
from jaxrisk._geometry.base import PoseLine, Shape
from jaxrisk._geometry.cover import Cover, pair_offsets
from jaxrisk._geometry.encounter import Sizes
from jaxrisk._geometry.vector import Vector
from jaxrisk._severities.base import Impact, Severity
from jaxrisk._trajectories.motion import Moment, sweeps
from jaxrisk._trajectories.separation.half_spaces import HalfSpace
from jaxrisk._trajectories.separation.sweep import Sweep
from jaxrisk._trajectories.separation.table import by_pair
from jaxrisk._trajectories.tracks import Pair

# In stds. Nothing further out adds to a probability in float32.
_FARTHEST = 9.0
# In metres. A circle pair that is this much further from touching than another may still be the
# one that is hit.
_LEAST_DOUBT = 0.1
# exp(−this) is as good as zero, and far from underflow in float32.
_LARGEST_EXPONENT = 40


@jax.named_scope("severity_of_contact")
def severity_of_contact(
    shape: Shape,
    severity: Severity,
    pair: Pair,
    sweep: Sweep,
    nearest: HalfSpace,
    by_step: jax.Array,
) -> jax.Array:
    """[pairs] From each sweep's nearest half-space and separation [steps, pairs]."""

    def flattened(tree: Tree) -> Tree:
        return jax.tree.map(functools.partial(by_pair, pair), tree)

    distance = jnp.clip(nearest.margin, 0, _FARTHEST)
    a = -distance * nearest.a
    b = -distance * nearest.b
    u = -distance * nearest.u

    start, end = flattened(sweeps(pair))
    speed_std = _speed_std_in_contact(end, nearest, distance)
    halfway = start.towards(end, 0.5)
    impact = Impact(
        heading=halfway.relative_heading(u),
        ego_speed=halfway.ego_speed,
        object_speed=halfway.speed_at(a, b, u),
        reduced_mass=flattened(pair.reduced_mass),
    )
    expected = severity._expected(jax.tree.map(barrier, impact), speed_std, shape.circles)

    by_circle_pair = jnp.moveaxis(expected, -1, 0)
    if len(by_circle_pair) > 1:
        # Which circles meet is uncertain, so it is the worst of those that may.
        cover = Cover.of_sizes(shape.circles, Sizes(*flattened(pair.sizes)))
        by_circle_pair *= _plausibility(cover, sweep, Vector(*halfway.position(a, b, u)))
    return mean_over_time(unrolled_max(by_circle_pair), by_step)


def _speed_std_in_contact(at: Moment, nearest: HalfSpace, distance: jax.Array) -> jax.Array:
    """The std of the object's speed, given a contact that lies `distance` stds out.

    A contact settles ξ along v, and leaves it open across. One that is near the mean settles less.
    """
    if at.speed_a is None or at.speed_b is None or at.speed_u is None:
        return at.speed_std
    along_v = at.speed_a * nearest.a + at.speed_b * nearest.b + at.speed_u * nearest.u
    settled = jnp.minimum(distance, 1) * along_v
    variance = at.speed_std**2 + at.speed_a**2 + at.speed_b**2 + at.speed_u**2
    return root(variance - settled**2)


def _plausibility(cover: Cover, sweep: Sweep, place: Vector) -> jax.Array:
    """[circle pairs, steps, pairs] How well each circle pair could be the one that is hit.

    With the object's centre at `place`, it is 1 for the pair that is nearest to touching.
    """
    end = sweep.end
    # Only the line's origin is read, so any direction will do.
    poses = PoseLine(*place, *place, *end.ego_axis, *end.object_axis)
    x, y = pair_offsets(cover, poses)
    gaps = barrier(jnp.sqrt(x**2 + y**2 + 1e-6) - cover.joint_radius)
    least_gap = jnp.maximum(unrolled_min(gaps), 0)
    further = jnp.maximum(gaps - least_gap, 0)

    # The circles may be off by the errors of the pose, and by half the sweep's motion.
    swing = cover.object_arm * end.heading_std
    variance = end.by_a.dot(end.by_a) + end.by_b.dot(end.by_b) + swing**2
    squared_doubt = variance + sweep.squared_travel / 4 + _LEAST_DOUBT**2
    return jnp.exp(-jnp.minimum(further**2 / squared_doubt, _LARGEST_EXPONENT))


def mean_over_time(severity: jax.Array, by_step: jax.Array) -> jax.Array:
    """[pairs] The severities [steps, pairs], weighed with each step's rise in the probability."""
    log_probability = barrier(log_tail(jnp.clip(by_step, -_FARTHEST, _FARTHEST)))
    highest_so_far = jax.lax.associative_scan(
        lambda early, late: jnp.where(late > early, late, early), log_probability
    )

    def mean_by_rises(logs: jax.Array) -> jax.Array:
        share_of_highest = jnp.exp(logs - highest_so_far[-1])
        rises = jnp.maximum(jnp.diff(share_of_highest, axis=0, prepend=0), 0)
        return summed(rises * severity, 0) / summed(rises, 0)

    # A second approach may hit those that the first one hit, or others. The worse case counts.
    return jnp.maximum(mean_by_rises(highest_so_far), mean_by_rises(log_probability))

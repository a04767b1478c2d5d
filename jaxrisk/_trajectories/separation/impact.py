"""The severity of a contact, given that there is one.

The probability of a contact by each step follows the least separation so far. Each step's rise in it is weighed with
the severity at that sweep's likeliest contact, ξ = −β·v / |v|. The nearest sweep alone would not do: a car that brakes
comes nearest when it has stopped closing in.
"""

import functools

import jax
import jax.numpy as jnp

from jaxrisk._base.barriers import barrier
from jaxrisk._base.covariance import root
from jaxrisk._base.normal import log_tail
from jaxrisk._base.xla import summed, unrolled_max, unrolled_min
from jaxrisk._geometry.base import PoseLine, Shape
from jaxrisk._geometry.cover import Cover, pair_offsets
from jaxrisk._geometry.encounter import Sizes
from jaxrisk._geometry.vector import Vector
from jaxrisk._severities.base import Impact, Severity
from jaxrisk._trajectories.motion import sweeps
from jaxrisk._trajectories.separation.half_spaces import HalfSpace
from jaxrisk._trajectories.separation.sweep import Sweep
from jaxrisk._trajectories.separation.table import by_pair
from jaxrisk._trajectories.tracks import Pair

# In stds. Nothing further out adds to a probability in float32.
_FARTHEST = 9.0
# In metres. A circle pair that is this much further from touching than another may still be the one that is hit.
_LEAST_DOUBT = 0.1


def _mean_over_time(severity: jax.Array, by_step: jax.Array) -> jax.Array:
    """[pairs] From [steps, pairs]."""
    logs = barrier(log_tail(jnp.clip(by_step, -_FARTHEST, _FARTHEST)))
    highest = jax.lax.associative_scan(
        lambda early, late: jnp.where(late > early, late, early), logs
    )

    def mean(logs: jax.Array) -> jax.Array:
        rises = jnp.maximum(jnp.diff(jnp.exp(logs - highest[-1]), axis=0, prepend=0), 0)
        return summed(rises * severity, 0) / summed(rises, 0)

    # A second approach may hit those that the first one hit, or others. The worse of the two counts.
    return jnp.maximum(mean(highest), mean(logs))


def _plausibility(cover: Cover, sweep: Sweep, place: Vector) -> jax.Array:
    """[circle pairs, steps, pairs] 1 for the pair that is nearest to touching, with the object's centre at `place`."""
    end = sweep.end
    x, y = pair_offsets(cover, PoseLine(*place, place.x, place.y, *end.ego_axis, *end.object_axis))
    gaps = barrier(jnp.sqrt(x**2 + y**2 + 1e-6) - cover.joint_radius)
    further = jnp.maximum(gaps - jnp.maximum(unrolled_min(gaps), 0), 0)
    variance = (
        end.by_a.dot(end.by_a) + end.by_b.dot(end.by_b) + (cover.object_arm * end.heading_std) ** 2
    )
    return jnp.exp(
        -jnp.minimum(
            further**2 / (variance + sweep.motion.dot(sweep.motion) / 4 + _LEAST_DOUBT**2), 40
        )
    )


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
    flat = functools.partial(jax.tree.map, functools.partial(by_pair, pair))
    start, end = flat(sweeps(pair))
    distance = jnp.clip(nearest.margin, 0, _FARTHEST)
    a, b, u = (-distance * part for part in nearest[1:])
    speed_std = end.speed_std
    if end.speed_a is not None:
        # A contact settles ξ along v, and leaves it open across.
        settled = jnp.minimum(distance, 1) * (
            end.speed_a * nearest.a + end.speed_b * nearest.b + end.speed_u * nearest.u
        )
        speed_std = root(
            speed_std**2 + end.speed_a**2 + end.speed_b**2 + end.speed_u**2 - settled**2
        )
    at = start.towards(end, 0.5)
    impact = Impact(
        at.relative_heading(u), at.ego_speed, at.speed_at(a, b, u), flat(pair.reduced_mass)
    )
    by_circles = jnp.moveaxis(
        severity._expected(jax.tree.map(barrier, impact), speed_std, shape.circles), -1, 0
    )
    if len(by_circles) > 1:
        # Which circles meet is uncertain, so it is the worst of those that may.
        cover = Cover.of_sizes(shape.circles, Sizes(*flat(pair.sizes)))
        by_circles *= _plausibility(cover, sweep, Vector(*at.position(a, b, u)))
    return _mean_over_time(unrolled_max(by_circles), by_step)

"""Second derivatives for rules whose nodes follow the state."""

import jax
import jax.numpy as jnp

from jaxrisk._base.covariance import SMALLEST_STD
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.encounter import Encounter, PoseDistribution
from jaxrisk._integrators.base import Rule

# A step is this much of a std, or of a variance.
_STEP_PER_STD = 0.15
_STEP_PER_VARIANCE = 0.1
# In radians.
_LARGEST_TURN = 0.1
# So that a thin or sure position still gets a step, its variance counts as at least this much of
# the larger principal one, and this std is added.
_LEAST_VARIANCE_RATIO = 1e-3
_ADDED_STD = 100 * SMALLEST_STD


def curvature_by_differences(
    rule: Rule,
    shape: Shape,
    encounter: Encounter,
    weights: jax.Array,
    count: jax.Array,
    fineness: float = 1.0,
) -> jax.Array:
    """[pose, pose, states] By central differences of the gradient, over a fraction of each std.

    Differentiating a rule twice would miss all that happens at a kink, or where two boundaries
    cross. `fineness` is a factor on every step.
    """
    steps = fineness * _steps(shape, encounter).as_vector(0)  # [pose, states]

    def gradient_at(direction: jax.Array) -> jax.Array:
        vector = encounter.pose.as_vector(0) + steps * direction[:, None]
        moved = PoseDistribution.from_vector(vector, 0)
        # A step may take the heading's std below zero. The shares are even in it.
        mirrored = encounter._replace(pose=moved._replace(heading_std=abs(moved.heading_std)))
        gradient = rule.integrate(mirrored, weights[None], count).gradient
        assert gradient is not None
        by_heading_std = gradient.heading_std * jnp.sign(moved.heading_std)
        return gradient._replace(heading_std=by_heading_std).as_vector(0)[:, 0]

    axes = jnp.eye(len(steps), dtype=steps.dtype)
    gradients = jax.lax.map(gradient_at, jnp.concatenate([axes, -axes]))
    ahead, behind = jnp.split(gradients, 2)
    second = (ahead - behind) / (2 * steps[:, None])
    return (second + second.swapaxes(0, 1)) / 2


def _steps(shape: Shape, encounter: Encounter) -> PoseDistribution:
    """The step in each field of the pose."""
    pose = encounter.pose
    smaller, larger = pose.principal_variances()
    variance = jnp.maximum(smaller, _LEAST_VARIANCE_RATIO * larger) + _ADDED_STD**2
    metres = _STEP_PER_STD * jnp.sqrt(variance)
    square_metres = _STEP_PER_VARIANCE * variance
    # A sure heading still turns far enough to move the outline by the position's step.
    lever = jnp.maximum(shape.lever(encounter.sizes), SMALLEST_STD)
    radians = jnp.maximum(_STEP_PER_STD * pose.heading_std, metres / lever)
    radians = jnp.minimum(radians, _LARGEST_TURN)
    steps = PoseDistribution(
        x=metres,
        y=metres,
        heading=radians,
        xx=square_metres,
        xy=square_metres,
        yy=square_metres,
        heading_std=radians,
    )
    if pose.regression_x is None:
        return steps
    return steps._replace(regression_x=metres, regression_y=metres)

"""Second derivatives for rules whose nodes follow the state."""

import jax
import jax.numpy as jnp

from jaxrisk._base.covariance import SMALLEST_STD
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.encounter import Encounter, PoseDistribution
from jaxrisk._integrators.base import Rule


def curvature_by_differences(
    rule: Rule,
    shape: Shape,
    encounter: Encounter,
    weights: jax.Array,
    count: jax.Array,
    fineness: float = 1.0,
) -> jax.Array:
    """[pose, pose, states] By central differences of the gradient, over a fraction of each std.

    Differentiating a rule twice would miss all that happens at a kink, or where two boundaries cross.
    """
    pose = encounter.pose
    smaller, larger = pose.principal_variances()
    variance = jnp.maximum(smaller, 1e-3 * larger) + (100 * SMALLEST_STD) ** 2
    metres, square_metres = 0.15 * jnp.sqrt(variance), 0.1 * variance
    arm = jnp.maximum(shape.lever(encounter.sizes), SMALLEST_STD)
    radians = jnp.minimum(jnp.maximum(0.15 * pose.heading_std, metres / arm), 0.1)
    each = PoseDistribution(
        x=metres,
        y=metres,
        heading=radians,
        xx=square_metres,
        xy=square_metres,
        yy=square_metres,
        heading_std=radians,
    )
    steps = fineness * (
        each
        if pose.regression_x is None
        else each._replace(regression_x=metres, regression_y=metres)
    ).as_vector(0)

    def gradient_at(direction: jax.Array) -> jax.Array:
        moved = PoseDistribution.from_vector(pose.as_vector(0) + steps * direction[:, None], 0)
        mirrored = encounter._replace(pose=moved._replace(heading_std=abs(moved.heading_std)))
        gradient = rule.integrate(mirrored, weights[None], count).gradient
        assert gradient is not None
        return gradient._replace(
            heading_std=gradient.heading_std * jnp.sign(moved.heading_std)
        ).as_vector(0)[:, 0]

    axes = jnp.eye(len(steps), dtype=steps.dtype)
    ahead, behind = jnp.split(jax.lax.map(gradient_at, jnp.concatenate([axes, -axes])), 2)
    second = (ahead - behind) / (2 * steps[:, None])
    return (second + second.swapaxes(0, 1)) / 2

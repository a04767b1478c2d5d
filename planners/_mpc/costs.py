"""What a plan costs."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

import jaxrisk
from planners._mpc.path import Window

# The penalties begin at this fraction of a bound, so that a plan pressed against them still keeps it.
_BOUND_MARGIN = 0.6
_BOUND_WEIGHT = 30.0
_EDGE_MARGIN = 0.25
_EDGE_WEIGHT = 300.0
# In a bend, the target speed falls to what gives this lateral acceleration.
_CORNERING = 3.0


class Weights(NamedTuple):
    """Cost for each step. All but `risk` multiply a square, in SI units."""

    offset: float = 0.4
    heading: float = 4.0
    speed: float = 0.5
    acceleration: float = 0.2
    lateral_acceleration: float = 0.1
    jerk: float = 0.01
    effort: float = 0.3  # of each control over its scale
    risk: float = 2e-4  # for each unit of severity, which is the joule by default


class Bounds(NamedTuple):
    """The most that any step of a plan may have, summed over all objects. `math.inf` lifts a bound."""

    risk: float = 5000.0
    probability: float = 0.05


class Rollout(NamedTuple):
    """A plan as a cost term sees it. Each field has a row for each step, from the first one after now."""

    states: jax.Array  # in the world frame
    controls: jax.Array
    progress: jax.Array  # along the path
    offset: jax.Array  # to its left
    heading_error: jax.Array


CostTerm = Callable[[Rollout], jax.Array]


def comfort_residuals(
    states: jax.Array, effort: jax.Array, last_acceleration: jax.Array, weights: Weights, dt: float
) -> jax.Array:
    """Terms whose squares add up to the comfort cost, for states that begin with the present one."""
    along, across = jnp.diff(states[:, 3]) / dt, states[1:, 3] * jnp.diff(states[:, 2]) / dt
    jerk = jnp.concatenate([jnp.diff(along, prepend=last_acceleration[None]), jnp.diff(across)]) / dt
    terms = (
        (along, weights.acceleration),
        (across, weights.lateral_acceleration),
        (jerk, weights.jerk),
        (effort.ravel(), weights.effort),
    )
    return jnp.concatenate([term * jnp.sqrt(weight) for term, weight in terms])


def tracking_cost(rollout: Rollout, path: Window, target_speed: jax.Array, weights: Weights) -> jax.Array:
    target_speed = jnp.minimum(target_speed, jnp.sqrt(_CORNERING / (abs(path.curvature) + 1e-6)))
    # Only speed along the path counts, or a blocked plan would weave to keep moving.
    speed_error = rollout.states[:, 3] * jnp.cos(rollout.heading_error) - target_speed
    return (
        weights.offset * rollout.offset**2 + weights.heading * rollout.heading_error**2 + weights.speed * speed_error**2
    ).sum()


def overhang(states: jax.Array, window: Window, ego: jaxrisk.Vehicle) -> jax.Array:
    """[left or right, front, centre or rear, steps] How far the body is past the road's edge; negative inside."""
    ahead = jnp.array([0.5, 0.0, -0.5])[:, None] * ego.length
    path, offset = window.locate(
        states[:, 0] + ahead * jnp.cos(states[:, 2]), states[:, 1] + ahead * jnp.sin(states[:, 2])
    )
    return jnp.stack([offset - path.left, -offset - path.right]) + ego.width / 2


def edge_cost(overhangs: jax.Array) -> jax.Array:
    return _EDGE_WEIGHT * (jax.nn.relu(overhangs + _EDGE_MARGIN) ** 2).sum()


def risk_cost(risk: jax.Array, probability: jax.Array, weights: Weights, bounds: Bounds) -> jax.Array:
    """On a log scale, a bound pushes about as hard from far beyond it as from close by, which suits a fixed step."""
    excess = (
        jnp.log(jnp.maximum(value / (_BOUND_MARGIN * bound), 1))
        for value, bound in zip((risk, probability), bounds, strict=True)
    )
    return (weights.risk * risk + _BOUND_WEIGHT * sum(each**2 for each in excess)).sum()

"""From a road user's present motion to its manoeuvres and their weights.

A network with one hidden layer gives them. There are four manoeuvres that go to neither side, and
two that come as a left and a right one. The network is asked about the road user and about its
mirror image, so no side is favoured, whichever side the traffic keeps to.

The numbers in this file give a saved network its meaning. To change one takes a new version in
`storage`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.xla import matmul
from jaxrisk._forecasting.history import Present
from jaxrisk._forecasting.rollout import Manoeuvre

FEATURES = 9
HIDDEN = 12
# Keeping on, braking, moving off and anything else.
STRAIGHT = 4
# Veering and turning.
SIDED = 2
MODES = STRAIGHT + 2 * SIDED
# However seldom a fit has seen a manoeuvre, another site may have it.
_LEAST_WEIGHTS = np.array([0.003, 0.003, 0.003, 0.01, 0.003, 0.003, 0.003, 0.003])
# In seconds.
LONGEST_DELAY = 3
# In metres. The unit of an angle is the turn that the usual curvature makes over this length.
_TURN_LENGTH = 10


class Outputs(NamedTuple):
    """For each manoeuvre, numbers of about 1 that `_manoeuvre` gives a unit and a range."""

    logit: Any
    delay: Any
    acceleration: Any
    kept_acceleration: Any
    top_speed: Any
    curvature: Any
    kept_curvature: Any
    turn: Any
    transition: Any
    position_std: Any
    drift_std: Any
    acceleration_std: Any
    course_std: Any
    curvature_std: Any
    yaw_std: Any


class Network(NamedTuple):
    hidden_weights: Any  # [features, hidden]
    hidden_bias: Any  # [hidden]
    output_weights: Any  # [hidden, outputs · manoeuvres]
    output_bias: Any  # [outputs · manoeuvres]


OUTPUTS = len(Outputs._fields) * (STRAIGHT + SIDED)
SHAPES = Network(
    hidden_weights=(FEATURES, HIDDEN),
    hidden_bias=(HIDDEN,),
    output_weights=(HIDDEN, OUTPUTS),
    output_bias=(OUTPUTS,),
)


def _usual_curvature(speed: jax.Array) -> jax.Array:
    """A radius of 10 m when slow, and 2 m/s² across when fast."""
    return 1 / (10 + speed**2 / 2)


def _features(now: Present, side: int) -> jax.Array:
    """[..., features] Each scaled to about 1. With a side of −1, those of the mirror image."""
    speed = now.speed
    usual = side * _usual_curvature(speed)
    features = [
        jnp.log1p(speed) - 2,
        2 * jnp.exp(-speed / 3),  # it is slow
        2 * jnp.exp(-speed / 0.3),  # it stands
        jnp.arcsinh(now.acceleration),
        jnp.arcsinh(now.mean_acceleration),
        jnp.arcsinh(4 * now.curvature / usual),
        jnp.arcsinh(4 * now.mean_curvature / usual),
        jnp.log(now.speed_variance + now.position_variance + 1e-3) / 3 + 2,  # it is noisy
        2 * (1 - now.span) ** 2,  # its history is short
    ]
    return jnp.stack(features, -1)


def _outputs(network: Network, features: jax.Array) -> Outputs:
    hidden = jnp.tanh(matmul(features, network.hidden_weights) + network.hidden_bias)
    outputs = matmul(hidden, network.output_weights) + network.output_bias
    return Outputs(*jnp.split(outputs, len(Outputs._fields), -1))


def _positive(raw: jax.Array) -> jax.Array:
    """From about 0.001 to 150."""
    return jnp.exp(jnp.clip(raw, -7, 5))


def _manoeuvre(now: Present, raw: Outputs) -> Manoeuvre:
    """The outputs in their units. What is added to a std is the least that it can be."""
    usual = _usual_curvature(now.speed)
    transition = _positive(raw.transition) * (1 + now.speed)
    curvature = raw.curvature * usual + jax.nn.sigmoid(raw.kept_curvature) * now.curvature
    return Manoeuvre(
        delay=LONGEST_DELAY * jax.nn.sigmoid(raw.delay),
        acceleration=raw.acceleration + jax.nn.sigmoid(raw.kept_acceleration) * now.acceleration,
        top_speed=_positive(raw.top_speed),
        curvature=curvature,
        # The last term starts the way at the present curvature.
        turn=_TURN_LENGTH * usual * raw.turn + (now.curvature - curvature) * transition,
        transition=transition,
        position_std=0.03 + _positive(raw.position_std),
        drift_std=0.03 + _positive(raw.drift_std),
        acceleration_std=0.05 + _positive(raw.acceleration_std),
        course_std=_TURN_LENGTH * usual * _positive(raw.course_std),
        curvature_std=usual * _positive(raw.curvature_std),
        yaw_std=0.002 + _positive(raw.yaw_std),
    )


def _by_mode(direct: jax.Array, mirrored: jax.Array) -> jax.Array:
    """[..., modes] The mean of both for the straight manoeuvres, then the sided ones of each."""
    straight = (direct[..., :STRAIGHT] + mirrored[..., :STRAIGHT]) / 2
    return jnp.concatenate([straight, direct[..., STRAIGHT:], mirrored[..., STRAIGHT:]], -1)


def manoeuvres(network: Network, now: Present) -> tuple[Manoeuvre, jax.Array]:
    """The manoeuvres [..., modes] and their weights, from the present motion [...]."""
    direct = _outputs(network, _features(now, side=1))
    mirrored = _outputs(network, _features(now, side=-1))
    mirrored = mirrored._replace(curvature=-mirrored.curvature, turn=-mirrored.turn)
    raw = jax.tree.map(_by_mode, direct, mirrored)

    least = jnp.asarray(_LEAST_WEIGHTS, raw.logit.dtype)
    weights = least + (1 - least.sum()) * jax.nn.softmax(raw.logit)
    now_by_mode = jax.tree.map(lambda field: field[..., None], now)
    return _manoeuvre(now_by_mode, raw), weights

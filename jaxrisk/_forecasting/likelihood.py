"""How likely recorded futures are, by a network's forecast.

At each time ahead, the position, the heading and the speed are each judged by a mixture of their
own, with the modes' weights and covariances. For an error e with the covariance Σ in each mode,

    log p = log Σ weight·exp(−deviance / 2)        deviance = eᵀ·Σ⁻¹·e + log det Σ

but for a constant. Arrays are [modes, times, examples].
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._forecasting.history import Present
from jaxrisk._forecasting.network import Network, manoeuvres
from jaxrisk._forecasting.rollout import Rollout, roll_out
from jaxrisk._states.base import HEADING, SPEED

# The position decides a contact, so the heading and the speed count for less.
_OTHER_WEIGHT = 0.15
# A tracker's blunder is thousands of stds out, and would outweigh all else. So a log-likelihood
# below minus this falls only as a logarithm.
_BLUNDER = 20


def log_likelihood(
    network: Network, present: Present, future: jax.Array, times: np.ndarray
) -> jax.Array:
    """The mean over the examples and the times that are known, but for a constant.

    Args:
        network: That of the examples' kind.
        present: [examples]
        future: [examples, times, 4] the true states, with NaN where they are not known.
        times: [times] their seconds from the present.
    """
    plans, weights = manoeuvres(network, present)
    plans = jax.tree.map(lambda field: field.T[:, None], plans)
    rollout = roll_out(present, plans, jnp.asarray(times, weights.dtype)[:, None])

    is_known = ~jnp.isnan(future[..., 0].T)
    deviances = _deviances(rollout, jnp.where(is_known, future.T, 0))
    log_weights = jnp.log(weights.T)[:, None]
    logs = _tempered(jax.nn.logsumexp(log_weights - deviances / 2, axis=1))

    of_position = logs[0]
    of_heading_and_speed = logs[1] + logs[2]
    total = of_position + _OTHER_WEIGHT * of_heading_and_speed
    return jnp.where(is_known, total, 0).mean() / is_known.mean()


def _deviances(rollout: Rollout, truth: jax.Array) -> jax.Array:
    """[3, modes, times, examples] Of position, heading and speed, from [4, times, examples]."""
    errors = [true - mean for true, mean in zip(truth, rollout.mean, strict=True)]
    x, y, turn, speed = errors
    cov = rollout.cov

    xx = cov[0][0]
    xy = cov[0][1]
    yy = cov[1][1]
    # The last term keeps a thin ellipse's determinant above what rounding takes from it.
    determinant = xx * yy - xy**2 + 1e-6 * (xx + yy) ** 2
    of_position = (yy * x**2 - 2 * xy * x * y + xx * y**2) / determinant + jnp.log(determinant)

    wrapped_turn = turn - 2 * jnp.pi * jnp.round(turn / (2 * jnp.pi))
    of_heading = _scalar_deviance(wrapped_turn, cov[HEADING][HEADING])
    of_speed = _scalar_deviance(speed, cov[SPEED][SPEED])
    return jnp.stack([of_position, of_heading, of_speed])


def _scalar_deviance(error: jax.Array, variance: jax.Array) -> jax.Array:
    return error**2 / variance + jnp.log(variance)


def _tempered(logs: jax.Array) -> jax.Array:
    """The same down to −`_BLUNDER`, and from there a logarithm that starts with the same slope."""
    ratio = jnp.minimum(logs, -_BLUNDER) / -_BLUNDER
    return jnp.where(logs < -_BLUNDER, -_BLUNDER - _BLUNDER * jnp.log(ratio), logs)

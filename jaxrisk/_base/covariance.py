"""Algebra of 2 × 2 covariances, given by their three entries."""

from typing import Any

import jax
import jax.numpy as jnp


def turn_covariance(xx: Any, xy: Any, yy: Any, cos: Any, sin: Any) -> tuple[Any, Any, Any]:
    """R·Σ·Rᵀ: the entries of a covariance after its ellipse is turned anticlockwise."""
    return (
        cos * cos * xx - 2 * cos * sin * xy + sin * sin * yy,
        cos * sin * (xx - yy) + (cos * cos - sin * sin) * xy,
        sin * sin * xx + 2 * cos * sin * xy + cos * cos * yy,
    )


def principal_variances(xx: jax.Array, xy: jax.Array, yy: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The smaller and the larger eigenvalue."""
    middle, spread = (xx + yy) / 2, jnp.sqrt(((xx - yy) / 2) ** 2 + xy**2)
    return jnp.maximum(middle - spread, 0), jnp.maximum(middle + spread, 0)

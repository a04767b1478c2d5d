"""The standard normal distribution, with errors that are relative far into the tail.

φ is its density, Φ its distribution function, Q = 1 − Φ its tail, and M = Q / φ the Mills ratio.

Each function is a polynomial and at most one exponential, so it vectorises. The polynomials are
Chebyshev interpolants of the exact functions, made on first use.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.arrays import Real

ROOT_TWO_PI = math.sqrt(2 * math.pi)
# The fits are in q = _KNEE / (_KNEE + x), for x up to _FIT_REACH.
_KNEE = 4.0
_FIT_REACH = 12.0
_SMALLEST_Q = _KNEE / (_KNEE + _FIT_REACH)
# The fewest that hold the errors which `mills` states.
_MILLS_TERMS = 8
_WEDGE_RADIUS_TERMS = 7
_WEDGE_ANGLE_TERMS = 4
# Gauss-Legendre nodes over a wedge's angle, for the exact values that its polynomial is fitted to.
_WEDGE_QUADRATURE_NODES = 12
# The tangent of half the widest angle, which is π/4.
_WIDEST_WEDGE = math.tan(math.pi / 8)
# Anything smaller would be denormal once multiplied, which is slow on many processors.
_SMALLEST_EXPONENT = -60.0


def _horner(coefficients: Sequence[Real], x: jax.Array) -> jax.Array:
    """A polynomial in x, with the coefficient of the highest power first."""
    total = x * coefficients[0] + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def _chebyshev_nodes(low: float, high: float, count: int) -> np.ndarray:
    return low + (high - low) * (np.polynomial.chebyshev.chebpts1(count) + 1) / 2


def _exact_mills(x: np.ndarray) -> np.ndarray:
    return np.vectorize(math.erfc)(x / math.sqrt(2)) * np.exp(x**2 / 2) * math.sqrt(math.pi / 2)


@functools.cache
def _mills_fit() -> list[float]:
    """The coefficients of M / q, as a polynomial in q."""
    q = _chebyshev_nodes(_SMALLEST_Q, 1, _MILLS_TERMS)
    x = _KNEE / q - _KNEE
    return np.linalg.solve(np.vander(q), _exact_mills(x) / q).tolist()


@functools.cache
def _wedge_fit() -> list[list[float]]:
    """The coefficients of `wedge` / (t·q²), for its half tangent t.

    Each row belongs to a power of t², and is a polynomial in q.
    """
    q = _chebyshev_nodes(_SMALLEST_Q, 1, _WEDGE_RADIUS_TERMS)
    t_squared = _chebyshev_nodes(0, _WIDEST_WEDGE**2, _WEDGE_ANGLE_TERMS)
    radius = _KNEE / q - _KNEE
    half_tangent = np.sqrt(t_squared)[:, None]
    half_angle = np.arctan(half_tangent)

    nodes, weights = np.polynomial.legendre.leggauss(_WEDGE_QUADRATURE_NODES)
    rho = radius * np.cos(half_angle * (nodes + 1))[..., None]  # [angles, nodes, radii]
    exact = half_angle * np.einsum("anq,n->aq", 1 - rho * _exact_mills(rho), weights)

    scaled = exact / half_tangent / q**2
    polynomials_in_q = np.linalg.solve(np.vander(q), scaled.T).T
    return np.linalg.solve(np.vander(t_squared), polynomials_in_q).tolist()


@jax.jit
def bell(squared: jax.Array) -> jax.Array:
    """exp(−squared / 2), and zero where that is too small to matter."""
    exponent = -0.5 * squared
    is_negligible = exponent < _SMALLEST_EXPONENT
    return jnp.where(is_negligible, 0, jnp.exp(jnp.maximum(exponent, _SMALLEST_EXPONENT)))


@jax.jit
def mills(x: jax.Array) -> jax.Array:
    """The Mills ratio M(x), for x ≥ 0. It is good to 2e-6 up to 12, and to 1e-3 beyond."""
    q = _KNEE / (_KNEE + x)
    return q * _horner(_mills_fit(), q)


@jax.custom_jvp
@jax.jit
def cdf(x: jax.Array) -> jax.Array:
    """Φ(x)."""
    tail = bell(x * x) * mills(jnp.where(x < 0, -x, x)) / ROOT_TWO_PI
    return jnp.where(x < 0, tail, 1 - tail)


cdf.defjvps(lambda tangent, _, x: bell(x * x) / ROOT_TWO_PI * tangent)


def log_tail(x: jax.Array) -> jax.Array:
    """log Q(x), whose gradient stays right however large x is."""
    magnitude = jnp.where(x < 0, -x, x)
    log_smaller_tail = jnp.log(mills(magnitude) / ROOT_TWO_PI) - 0.5 * magnitude**2
    return jnp.where(x < 0, jnp.log1p(-jnp.exp(log_smaller_tail)), log_smaller_tail)


@jax.jit
def wedge(radius: jax.Array, half_tangent: jax.Array) -> jax.Array:
    """The mass of a wedge, over the plane's density at its apex.

    The apex is `radius` from the origin, and one side runs along the ray through it. The result is
    ∫ (1 − ρ·M(ρ)) dψ, with ρ = radius · cos ψ, over an angle of at most π/4, which is given as the
    tangent of its half.
    """
    q = _KNEE / (_KNEE + radius)
    scale = half_tangent * q * q
    coefficients = [_horner(row, q) for row in _wedge_fit()]
    return scale * _horner(coefficients, half_tangent**2)


def rough_inverse_tail(log_mass: jax.Array) -> jax.Array:
    """The x ≥ 0 with log Q(x) = `log_mass`, to 3e-3. Abramowitz and Stegun, 26.2.22."""
    root = jnp.sqrt(-2 * log_mass)
    return root - (2.30753 + 0.27061 * root) / (1 + root * (0.99229 + 0.04481 * root))

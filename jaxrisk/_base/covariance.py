"""Algebra of 2 × 2 covariances, given by their three entries."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxrisk._base.arrays import Real

# Stands in for a std of zero, in metres or radians. It is about the resolution of float32 at the
# size of a car.
SMALLEST_STD = 1e-6
# The product of two numbers with so short a mantissa is exact in float32.
_HALF_MANTISSA_BITS = 11


def turn_covariance(xx: Any, xy: Any, yy: Any, cos: Any, sin: Any) -> tuple[Any, Any, Any]:
    """R·Σ·Rᵀ: the entries of a covariance after its ellipse is turned anticlockwise."""
    return (
        cos * cos * xx - 2 * cos * sin * xy + sin * sin * yy,
        cos * sin * (xx - yy) + (cos * cos - sin * sin) * xy,
        sin * sin * xx + 2 * cos * sin * xy + cos * cos * yy,
    )


def covariance_entries(cov: Any) -> tuple[Any, Any, Any]:
    """xx, xy and yy of a matrix [..., 2, 2], which rounding may have left unsymmetric."""
    return cov[..., 0, 0], (cov[..., 0, 1] + cov[..., 1, 0]) / 2, cov[..., 1, 1]


def covariance_matrix(xx: Any, xy: Any, yy: Any, xp: Any = jnp) -> Any:
    """[..., 2, 2] From entries [...] of one shape."""
    return xp.stack([xx, xy, xy, yy], -1).reshape(*xx.shape, 2, 2)


def principal_variances(xx: jax.Array, xy: jax.Array, yy: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The smaller and the larger eigenvalue."""
    middle = (xx + yy) / 2
    half_gap = jnp.sqrt(((xx - yy) / 2) ** 2 + xy**2)
    return jnp.maximum(middle - half_gap, 0), jnp.maximum(middle + half_gap, 0)


def _determinant(xx: jax.Array, xy: jax.Array, yy: jax.Array) -> jax.Array:
    """xx·yy − xy², without the cancellation that costs a thin, slanted ellipse its width.

    Each entry is split into the high half of its digits and the rest. The products of the high
    halves are exact, and what they leave out is small.
    """
    exponent_bits = jnp.finfo(xx.dtype).nexp
    xx_high = jax.lax.reduce_precision(xx, exponent_bits, _HALF_MANTISSA_BITS)
    xy_high = jax.lax.reduce_precision(xy, exponent_bits, _HALF_MANTISSA_BITS)
    yy_high = jax.lax.reduce_precision(yy, exponent_bits, _HALF_MANTISSA_BITS)
    leading = xx_high * yy_high - xy_high * xy_high
    correction = xx_high * (yy - yy_high) + (xx - xx_high) * yy - (xy - xy_high) * (xy + xy_high)
    return leading + correction


class Whitening(NamedTuple):
    """A Cholesky factor.

    For independent standard normal a and b, x = x_std·a and y = slant·x + y_std·b.
    """

    x_std: jax.Array
    slant: jax.Array
    y_std: jax.Array

    @classmethod
    def of(cls, xx: jax.Array, xy: jax.Array, yy: jax.Array) -> Self:
        """The factor of a covariance. Each std is widened by `SMALLEST_STD`, so none is zero."""
        xx = jnp.maximum(xx, 0)
        yy = jnp.maximum(yy, 0)
        x_variance = xx + SMALLEST_STD**2
        # Rounding may have carried the correlation past 1.
        largest_xy = jnp.sqrt(x_variance * (yy + SMALLEST_STD**2))
        slant = jnp.clip(xy, -largest_xy, largest_xy) / x_variance

        # The variance of y given x has its value from the exact form. Its derivative comes from the
        # plain one, since that of the exact one overflows at a std of zero.
        exact = jnp.maximum(_determinant(xx, xy, yy) + SMALLEST_STD**2 * yy, 0) / x_variance
        plain = jnp.maximum(yy - slant * slant * x_variance, 0)
        y_variance = jax.lax.stop_gradient(exact) + (plain - jax.lax.stop_gradient(plain))
        return cls(jnp.sqrt(x_variance), slant, jnp.sqrt(y_variance + SMALLEST_STD**2))

    def whiten(self, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        return x / self.x_std, (y - self.slant * x) / self.y_std

    def unwhiten(self, a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.x_std * a, self.slant * self.x_std * a + self.y_std * b

    def whiten_normal(self, x: Real, y: Real) -> tuple[jax.Array, jax.Array]:
        """The normal of a line, after whitening. Its length is the std across that line."""
        return self.x_std * (x + self.slant * y), self.y_std * y

    def unwhiten_gradient(self, a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A gradient in x and y, from that in a and b."""
        return a / self.x_std - self.slant * b / self.y_std, b / self.y_std


def major_axis(xx: jax.Array, xy: jax.Array, yy: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The unit eigenvector of the larger eigenvalue."""
    # The entries are divided by the trace. The small terms keep a zero or round ellipse from 0 / 0.
    half_difference = (xx - yy) / (2 * (xx + yy) + 1e-30)
    xy = xy / (xx + yy + 1e-30)
    # Of the eigenvector's two forms, this takes the one in which nothing cancels.
    larger = abs(half_difference) + jnp.sqrt(half_difference**2 + xy**2) + 1e-12
    x = jnp.where(half_difference >= 0, larger, xy)
    y = jnp.where(half_difference >= 0, xy, larger)
    inverse_length = jax.lax.rsqrt(x * x + y * y)
    return x * inverse_length, y * inverse_length


def root(variance: Any, xp: Any = jnp) -> Any:
    """A std, with a finite gradient at zero. A variance that has rounded below zero gives zero."""
    is_zero = variance <= 0
    return xp.where(is_zero, 0, xp.sqrt(xp.where(is_zero, 1, variance)))


def per_std(covariance: jax.Array, std: jax.Array, own_variance: Any) -> jax.Array:
    """How far one variable's mean moves for each `std` of another.

    That is covariance / std, and at most the variable's own std, with some room for rounding.
    """
    limit = jax.lax.stop_gradient(root(own_variance)) * (1 + 1e-5)
    return jnp.clip(covariance / jnp.maximum(std, SMALLEST_STD), -limit, limit)

"""Shares from a table.

The table T holds the shares at the nodes x_n, blurred by a Gaussian of variance b², as a Fourier series in the heading.
A Gaussian is the convolution of two narrower ones, and a wrapped normal damps each harmonic, so

    share_j = Σ_n Σ_k T[j, n, k] · N(x_n; mean, Σ − b²·I) · exp(−k²σ²/2) · (cos or sin)(k·θ)

The sum over n is one matrix product, and the gradient takes a second. `build` explains the four parity classes.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.arrays import to_jax
from jaxrisk._base.barriers import barrier
from jaxrisk._base.compiling import chunk_size
from jaxrisk._base.pytree import pytree, static
from jaxrisk._base.xla import cos_and_sin, matmul, odd_multiple
from jaxrisk._geometry.cover import Cover
from jaxrisk._geometry.encounter import Encounter, PoseDistribution
from jaxrisk._integrators.base import Integral, Rule
from jaxrisk._integrators.tables.build import BLUR, RESOLVED_PHASE, SIGNS, Layout, build_arrays

# [class, quadrant] The sign with which a quadrant enters a parity class.
_BUTTERFLY = np.prod(np.where(SIGNS[:, None] < 0, SIGNS[None], 1), axis=-1)
# A std of exactly min_std must pass after its covariance has been turned in float32.
_ROUNDING = 5e-4
# Exponentials below this would be denormal once multiplied, which is slow on many processors.
_SMALLEST_EXPONENT = -40.0
# What a series that has not died away leaves over is about 1e-4, which is 1% of this.
_SMALLEST_WITH_RINGING = 0.01
# Two megabytes, about a second-level cache.
_WEIGHTS_AT_A_TIME = 500_000


@pytree
class Table(Rule):
    """One table. Arrays are laid out with the states last, which is the axis that gets vectorised."""

    nodes: jax.Array  # [x or y, quadrant, nodes]
    values: jax.Array  # [class, columns, nodes]
    by_node: (
        jax.Array
    )  # the same, transposed: a product with a transposed operand is three times slower
    waves: jax.Array  # [class · columns, 2 · harmonics], one-hot
    patterns: jax.Array  # [pairs, class · columns]
    min_std: float = static()
    harmonics: int = static()

    @classmethod
    def build(cls, cover: Cover, min_std: float, layout: Layout) -> "Table":
        arrays, harmonics = build_arrays(cover, min_std, layout), layout.harmonics
        values = np.where(abs(arrays.values) > 1e-15, arrays.values, 0)
        return cls(
            nodes=to_jax(SIGNS.T[:, :, None] * arrays.nodes[:, None]),
            values=to_jax(values.transpose(0, 2, 1)),
            by_node=to_jax(values),
            waves=to_jax(np.eye(2 * harmonics)[arrays.waves.ravel()]),
            patterns=to_jax(arrays.patterns.reshape(arrays.waves.size, -1).T),
            min_std=min_std,
            harmonics=harmonics,
        )

    @property
    def chunk(self) -> int:
        """States at a time, so that the node weights stay in the cache."""
        return chunk_size(odd_multiple(16, min(_WEIGHTS_AT_A_TIME // self.nodes[0].size, 768)))

    def resolves(self, encounter: Encounter) -> jax.Array:
        pose = encounter.pose
        breadth = jnp.sqrt(pose.principal_variances()[0]) / self.min_std
        if self.harmonics == 1:
            return breadth >= 1 - _ROUNDING
        # Circle pairs coincide when the vehicles are parallel, so shares have a kink there, and their series rings.
        # The ringing fades with the heading std, with the distance from parallel and with the position std.
        phase = self.harmonics * pose.heading_std
        distance = 1 + 0.6 * self.harmonics * abs(jnp.sin(pose.heading)) / (1 + phase)
        is_quiet = (
            _ringing(phase)
            <= _ringing(jnp.asarray(RESOLVED_PHASE - 0.01, phase.dtype)) * distance * breadth
        )
        return (breadth >= 1 - _ROUNDING) & is_quiet

    @property
    def min_heading_std(self) -> float:
        """From this on, any mean heading is resolved."""
        return RESOLVED_PHASE / self.harmonics if self.harmonics > 1 else 0.0

    def vouches_for(self, encounter: Encounter, probability: jax.Array) -> jax.Array:
        # Where the series in heading has not died away, its ringing is small only in absolute terms.
        return (probability > _SMALLEST_WITH_RINGING) | (
            encounter.pose.heading_std >= self.min_heading_std
        )

    def integrate(
        self, encounter: Encounter, weights: jax.Array | None, count: jax.Array
    ) -> Integral:
        if weights is None:
            return self._integrate(encounter.pose, None)
        if len(weights) == 1:
            shares, gradient = self._integrate(encounter.pose, weights[0])
            return Integral(shares, jax.tree.map(lambda leaf: leaf[None], gradient))
        shares, gradient = jax.vmap(functools.partial(self._integrate, encounter.pose))(weights)
        return Integral(shares[0], gradient)

    @jax.named_scope("table")
    def _integrate(self, pose: PoseDistribution, weights: jax.Array | None) -> Integral:
        xx, yy = pose.xx - (BLUR * self.min_std) ** 2, pose.yy - (BLUR * self.min_std) ** 2
        conditional = yy - pose.xy**2 / xx
        slant, x_scale, y_scale = pose.xy / xx, jax.lax.rsqrt(xx), jax.lax.rsqrt(conditional)
        dx, dy = (
            self.nodes[0, ..., None] - pose.x[None, None],
            self.nodes[1, ..., None] - pose.y[None, None],
        )
        exponent = -0.5 * (
            (dx * x_scale[None, None]) ** 2
            + ((dy - slant[None, None] * dx) * y_scale[None, None]) ** 2
        )
        bell = jnp.exp(jnp.maximum(exponent, _SMALLEST_EXPONENT))
        height = (x_scale * y_scale / (2 * np.pi))[None]
        by_column = matmul(self.values, _butterfly(bell)).reshape(len(self.waves), -1)

        order = jnp.arange(self.harmonics, dtype=xx.dtype)[:, None]
        damping = jnp.exp(
            jnp.maximum(-0.5 * (order * pose.heading_std[None]) ** 2, _SMALLEST_EXPONENT / 2)
        )
        cos, sin = (barrier(damping * wave) for wave in cos_and_sin(order * pose.heading[None]))
        wave = matmul(self.waves, jnp.concatenate([cos, sin]))
        shares = matmul(self.patterns, by_column * wave) * height
        if weights is None:
            return Integral(shares, None)

        column_weights = matmul(self.patterns.T, weights * height)
        by_cos, by_sin = jnp.split(matmul(self.waves.T, column_weights * by_column), 2)
        d_heading = matmul(order.T, by_sin * cos - by_cos * sin)[0]
        d_heading_std = -pose.heading_std * matmul(order.T**2, by_cos * cos + by_sin * sin)[0]

        field = matmul(self.by_node, (column_weights * wave).reshape(*self.values.shape[:2], -1))
        x, y = self.nodes.reshape(2, -1)
        monomials = jnp.stack([jnp.ones_like(x), x, y, x * x, x * y, y * y])
        m, mx, my, mxx, mxy, myy = matmul(monomials, (_butterfly(field) * bell).reshape(len(x), -1))
        # Moments about the mean, then the Gaussian's derivatives through the inverse covariance [[a, b], [b, c]].
        cx, cy = mx - pose.x * m, my - pose.y * m
        cxx, cxy, cyy = (
            mxx - pose.x * (mx + cx),
            mxy - pose.x * my - pose.y * cx,
            myy - pose.y * (my + cy),
        )
        c = 1 / conditional
        b = -slant * c
        a = 1 / xx - slant * b
        gradient = PoseDistribution(
            x=a * cx + b * cy,
            y=b * cx + c * cy,
            heading=d_heading,
            xx=(a * a * cxx + 2 * a * b * cxy + b * b * cyy - a * m) / 2,
            xy=a * b * cxx + (a * c + b * b) * cxy + b * c * cyy - b * m,
            yy=(b * b * cxx + 2 * b * c * cxy + c * c * cyy - c * m) / 2,
            heading_std=d_heading_std,
        )
        return Integral(shares, gradient)

    def curvature(self, encounter: Encounter, weights: jax.Array, count: jax.Array) -> jax.Array:
        pose = encounter.pose.as_vector(0)

        def gradient_at(pose: jax.Array) -> jax.Array:
            found = self._integrate(PoseDistribution.from_vector(pose, 0), weights)
            return jnp.stack(jax.tree.leaves(found.gradient))

        def column(direction: jax.Array) -> jax.Array:
            return jax.jvp(
                gradient_at, (pose,), (jnp.broadcast_to(direction[:, None], pose.shape),)
            )[1]

        return jax.lax.map(column, jnp.eye(len(pose), dtype=pose.dtype))


def _ringing(phase: jax.Array) -> jax.Array:
    return jnp.exp(-0.5 * phase**2) / (1 + phase)


def _butterfly(quadrants: jax.Array) -> jax.Array:
    """From quadrants to parity classes, or back."""
    signs = jnp.asarray(_BUTTERFLY, quadrants.dtype)[:, :, None, None]
    return functools.reduce(
        jnp.add, [signs[:, index] * quadrants[index : index + 1] for index in range(4)]
    )

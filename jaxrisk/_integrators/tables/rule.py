"""Shares from a table.

The table T holds the shares at the nodes x_n, blurred by a Gaussian of variance b², as a Fourier
series in the heading. A Gaussian is the convolution of two narrower ones, and a wrapped normal
damps each harmonic, so

    share_j = Σ_n Σ_k T[j, n, k] · N(x_n; mean, Σ − b²·I) · exp(−k²σ²/2) · (cos or sin)(k·θ)

The sum over n is one matrix product, and the gradient takes a second. `build` explains the four
parity classes and their columns.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.arrays import to_jax
from jaxrisk._base.barriers import barrier
from jaxrisk._base.compiling import chunk_size
from jaxrisk._base.pytree import pytree, static
from jaxrisk._base.xla import cos_and_sin, matmul, odd_multiple, unrolled_sum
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
_MOST_STATES_AT_A_TIME = 768
# Smaller entries of a table are stored as zero.
_SMALLEST_ENTRY = 1e-15


class _Kernel(NamedTuple):
    """[states] The position's Gaussian less the table's blur, as that of x and of y given x."""

    x_variance: jax.Array
    slant: jax.Array  # how far the mean of y moves with x
    conditional_variance: jax.Array  # of y given x


@pytree
class Table(Rule):
    """One table. Arrays are laid out with the states last, the axis that gets vectorised."""

    nodes: jax.Array  # [x or y, quadrant, nodes]
    values: jax.Array  # [class, columns, nodes]
    # The same, transposed: a product with a transposed operand is three times slower.
    by_node: jax.Array
    waves: jax.Array  # [class · columns, 2 · harmonics], one-hot
    patterns: jax.Array  # [pairs, class · columns]
    min_std: float = static()
    harmonics: int = static()

    @classmethod
    def build(cls, cover: Cover, min_std: float, layout: Layout) -> "Table":
        arrays = build_arrays(cover, min_std, layout)
        values = np.where(abs(arrays.values) > _SMALLEST_ENTRY, arrays.values, 0)
        return cls(
            nodes=to_jax(SIGNS.T[:, :, None] * arrays.nodes[:, None]),
            values=to_jax(values.transpose(0, 2, 1)),
            by_node=to_jax(values),
            waves=to_jax(np.eye(2 * layout.harmonics)[arrays.waves.ravel()]),
            patterns=to_jax(arrays.patterns.reshape(arrays.waves.size, -1).T),
            min_std=min_std,
            harmonics=layout.harmonics,
        )

    @property
    def chunk(self) -> int:
        """States at a time, so that the node weights stay in the cache."""
        fitting = _WEIGHTS_AT_A_TIME // self.nodes[0].size
        return chunk_size(odd_multiple(16, min(fitting, _MOST_STATES_AT_A_TIME)))

    def resolves(self, encounter: Encounter) -> jax.Array:
        pose = encounter.pose
        breadth = jnp.sqrt(pose.principal_variances()[0]) / self.min_std
        is_broad = breadth >= 1 - _ROUNDING
        if self.harmonics == 1:
            return is_broad
        # Circle pairs coincide when the vehicles are parallel, so shares have a kink there, and
        # their series rings. The ringing fades with the heading std, with the distance from
        # parallel and with the position std.
        phase = self.harmonics * pose.heading_std
        off_parallel = 1 + 0.6 * self.harmonics * abs(jnp.sin(pose.heading)) / (1 + phase)
        # A little under `RESOLVED_PHASE`, so that a std of exactly `min_heading_std` passes.
        tolerated = _ringing(jnp.asarray(RESOLVED_PHASE - 0.01, phase.dtype))
        is_quiet = _ringing(phase) <= tolerated * off_parallel * breadth
        return is_broad & is_quiet

    @property
    def min_heading_std(self) -> float:
        """From this on, any mean heading is resolved."""
        return RESOLVED_PHASE / self.harmonics if self.harmonics > 1 else 0.0

    def vouches_for(self, encounter: Encounter, probability: jax.Array) -> jax.Array:
        # Where the series in heading has not died away, its ringing is small only absolutely.
        has_died_away = encounter.pose.heading_std >= self.min_heading_std
        return (probability > _SMALLEST_WITH_RINGING) | has_died_away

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
        """For one set of weights [pairs, states], or none."""
        kernel = self._kernel(pose)
        bell, peak = self._density_at_nodes(pose, kernel)
        by_column = matmul(self.values, _butterfly(bell)).reshape(len(self.waves), -1)

        orders = jnp.arange(self.harmonics, dtype=kernel.slant.dtype)[:, None]
        cos, sin = _damped_waves(pose, orders)
        column_waves = matmul(self.waves, jnp.concatenate([cos, sin]))
        shares = matmul(self.patterns, by_column * column_waves) * peak
        if weights is None:
            return Integral(shares, None)

        # The same products backwards: to each wave's weight, and then to each node's.
        column_weights = matmul(self.patterns.T, weights * peak)
        by_cos, by_sin = jnp.split(matmul(self.waves.T, column_weights * by_column), 2)
        by_heading = matmul(orders.T, by_sin * cos - by_cos * sin)[0]
        by_heading_std = -pose.heading_std * matmul(orders.T**2, by_cos * cos + by_sin * sin)[0]

        by_class = (column_weights * column_waves).reshape(*self.values.shape[:2], -1)
        node_terms = _butterfly(matmul(self.by_node, by_class)) * bell
        moments = self._moments(node_terms)
        return Integral(shares, _gradient(pose, kernel, moments, by_heading, by_heading_std))

    def _kernel(self, pose: PoseDistribution) -> _Kernel:
        blur_variance = (BLUR * self.min_std) ** 2
        xx = pose.xx - blur_variance
        yy = pose.yy - blur_variance
        return _Kernel(x_variance=xx, slant=pose.xy / xx, conditional_variance=yy - pose.xy**2 / xx)

    def _density_at_nodes(
        self, pose: PoseDistribution, kernel: _Kernel
    ) -> tuple[jax.Array, jax.Array]:
        """The kernel's density [quadrant, nodes, states] over its peak, and that [1, states]."""
        x_scale = jax.lax.rsqrt(kernel.x_variance)
        y_scale = jax.lax.rsqrt(kernel.conditional_variance)
        dx = self.nodes[0, ..., None] - pose.x[None, None]
        dy = self.nodes[1, ..., None] - pose.y[None, None]
        x_stds = dx * x_scale[None, None]
        y_stds = (dy - kernel.slant[None, None] * dx) * y_scale[None, None]
        bell = jnp.exp(jnp.maximum(-0.5 * (x_stds**2 + y_stds**2), _SMALLEST_EXPONENT))
        return bell, (x_scale * y_scale / (2 * np.pi))[None]

    def _moments(self, node_terms: jax.Array) -> jax.Array:
        """[6, states] The sums of the nodes' terms times 1, x, y, x², xy and y²."""
        x, y = self.nodes.reshape(2, -1)
        monomials = jnp.stack([jnp.ones_like(x), x, y, x * x, x * y, y * y])
        return matmul(monomials, node_terms.reshape(len(x), -1))

    def curvature(self, encounter: Encounter, weights: jax.Array, count: jax.Array) -> jax.Array:
        """By JAX's derivative of the gradient, since a table's nodes do not follow the state."""
        pose = encounter.pose.as_vector(0)

        def gradient_at(pose: jax.Array) -> jax.Array:
            integral = self._integrate(PoseDistribution.from_vector(pose, 0), weights)
            return jnp.stack(jax.tree.leaves(integral.gradient))

        def column(direction: jax.Array) -> jax.Array:
            tangent = jnp.broadcast_to(direction[:, None], pose.shape)
            _, change = jax.jvp(gradient_at, (pose,), (tangent,))
            return change

        return jax.lax.map(column, jnp.eye(len(pose), dtype=pose.dtype))


def _damped_waves(pose: PoseDistribution, orders: jax.Array) -> tuple[jax.Array, jax.Array]:
    """[harmonics, states] E[cos kθ] and E[sin kθ], for the orders k."""
    exponent = -0.5 * (orders * pose.heading_std[None]) ** 2
    damping = jnp.exp(jnp.maximum(exponent, _SMALLEST_EXPONENT / 2))
    cos, sin = cos_and_sin(orders * pose.heading[None])
    return barrier(damping * cos), barrier(damping * sin)


def _gradient(
    pose: PoseDistribution,
    kernel: _Kernel,
    moments: jax.Array,
    by_heading: jax.Array,
    by_heading_std: jax.Array,
) -> PoseDistribution:
    """The whole gradient, with that in the position from `Table._moments`.

    For the inverse covariance A and a node's offset d from the mean, the Gaussian's derivative is
    itself times A·d in the mean, and times (A·d·dᵀ·A − A) / 2 in the covariance.
    """
    total, raw_x, raw_y, raw_xx, raw_xy, raw_yy = moments
    # The moments about the mean.
    x = raw_x - pose.x * total
    y = raw_y - pose.y * total
    xx = raw_xx - pose.x * (raw_x + x)
    xy = raw_xy - pose.x * raw_y - pose.y * x
    yy = raw_yy - pose.y * (raw_y + y)
    # A = [[a, b], [b, c]]
    c = 1 / kernel.conditional_variance
    b = -kernel.slant * c
    a = 1 / kernel.x_variance - kernel.slant * b
    return PoseDistribution(
        x=a * x + b * y,
        y=b * x + c * y,
        heading=by_heading,
        xx=(a * a * xx + 2 * a * b * xy + b * b * yy - a * total) / 2,
        xy=a * b * xx + (a * c + b * b) * xy + b * c * yy - b * total,
        yy=(b * b * xx + 2 * b * c * xy + c * c * yy - c * total) / 2,
        heading_std=by_heading_std,
    )


def _ringing(phase: jax.Array) -> jax.Array:
    """The size of the harmonics that a table lacks, at this number of harmonics · heading std."""
    return jnp.exp(-0.5 * phase**2) / (1 + phase)


def _butterfly(quadrants: jax.Array) -> jax.Array:
    """From quadrants to parity classes, or back."""
    signs = jnp.asarray(_BUTTERFLY, quadrants.dtype)[:, :, None, None]
    return unrolled_sum(signs[:, index] * quadrants[index : index + 1] for index in range(4))

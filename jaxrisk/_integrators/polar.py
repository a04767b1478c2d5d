"""The paper's estimator: a trapezoid rule over a polar grid of positions, exact in heading."""

import math
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import to_jax
from jaxrisk._base.compiling import chunk_size
from jaxrisk._base.covariance import turn_covariance
from jaxrisk._base.pytree import pytree
from jaxrisk._base.xla import matmul, summed
from jaxrisk._geometry.cover import Cover
from jaxrisk._geometry.encounter import PoseDistribution
from jaxrisk._geometry.intervals import disjoint_intervals, pair_intervals
from jaxrisk._integrators.base import (
    HEADING_CELLS,
    HEADINGS_PER_CELL,
    ONLY_INDEPENDENT,
    Poses,
    SeverityByHeading,
    over_all_shares,
)

# Three turns each way hold all but 1e-4 of the widest heading.
_WINDINGS = np.arange(-3, 4)
# At this std the wrapped normal is uniform to 1e-5; a wider one would spill out of the windings.
_UNIFORM_STD = 5.0
# Bounds the memory of one step, in grid nodes × cuts × states.
_ELEMENTS_AT_A_TIME = 2**19
# The padding costs as much as a state here, so blocks are small.
_BLOCK = 48


def gaussian_density(offset: jax.Array, cov: jax.Array) -> jax.Array:
    determinant = cov[0, 0] * cov[1, 1] - cov[0, 1] ** 2
    form = (
        cov[1, 1] * offset[0] ** 2
        - 2 * cov[0, 1] * offset[0] * offset[1]
        + cov[0, 0] * offset[1] ** 2
    )
    return jnp.exp(-0.5 * form / determinant) / (2 * math.pi * jnp.sqrt(determinant))


def gaussian_cdf(deviation: jax.Array, std: jax.Array) -> jax.Array:
    return (1 + jax.lax.erf(deviation / (math.sqrt(2) * jnp.clip(std, 1e-6, _UNIFORM_STD)))) / 2


def trapezoid(end: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    weights = np.full(count, end / (count - 1))
    weights[[0, -1]] /= 2
    return np.linspace(0, end, count), weights


@pytree
class PolarEngine:
    nodes: jax.Array  # [nodes, 2]
    areas: jax.Array  # [nodes]
    cuts: jax.Array  # [nodes, cuts]
    shares: jax.Array  # [nodes, cuts - 1, pairs]
    spacing: jax.Array  # the widest gap between nodes
    position_density: Callable[[jax.Array, jax.Array], jax.Array]
    heading_cdf: Callable[[jax.Array, jax.Array], jax.Array]

    @classmethod
    def build(
        cls, cover: Cover, radial: int, angular: int, *distributions: Callable
    ) -> "PolarEngine":
        (radii, radial_weights), (angles, angular_weights) = (
            trapezoid(cover.reach[0], radial),
            trapezoid(2 * np.pi, angular),
        )
        x, y = np.outer(radii, np.cos(angles)).ravel(), np.outer(radii, np.sin(angles)).ravel()
        areas = np.outer(radii * radial_weights, angular_weights).ravel()
        spacing = np.maximum(radii[1], cover.reach[0] * angles[1])
        arrays = (
            np.stack([x, y], -1),
            areas,
            *disjoint_intervals(*pair_intervals(cover, x, y)),
            spacing,
        )
        return cls(*map(to_jax, arrays), *distributions)  # type: ignore[arg-type]

    @property
    def block(self) -> int:
        return _BLOCK

    @property
    def resolves_all(self) -> bool:
        return False

    @property
    def is_gaussian(self) -> bool:
        distributions = self.position_density, self.heading_cdf
        return tuple(getattr(pose, "func", None) for pose in distributions) == (
            gaussian_density,
            gaussian_cdf,
        )

    def _node_masses(self, pose: PoseDistribution, ego_heading: jax.Array) -> jax.Array:
        cos, sin = jnp.cos(ego_heading), jnp.sin(ego_heading)
        x, y = self.nodes[:, 0] - pose.x, self.nodes[:, 1] - pose.y
        xx, xy, yy = turn_covariance(pose.xx, pose.xy, pose.yy, cos, sin)
        offsets = jnp.stack([cos * x - sin * y, sin * x + cos * y], -1)
        density = jax.vmap(self.position_density, (0, None))(
            offsets, jnp.array([[xx, xy], [xy, yy]])
        )
        return self.areas * checks.nan_unless(density >= 0, density)

    def _wound_cdf(self, pose: PoseDistribution, headings: jax.Array) -> jax.Array:
        deviation = headings - pose.heading % (2 * math.pi)
        cdf = jnp.vectorize(lambda angle: self.heading_cdf(angle, pose.heading_std))
        return sum(
            (cdf(deviation + 2 * math.pi * int(winding)) for winding in _WINDINGS),
            jnp.zeros_like(deviation),
        )

    def _each_state(
        self, one: Callable[..., jax.Array], poses: Poses, extra: jax.Array
    ) -> jax.Array:
        shape = poses.wanted.shape
        # A state that is thrown away gets a harmless distribution, so that no NaN comes back through its gradient.
        pose = jax.tree.map(lambda leaf: jnp.where(poses.wanted, leaf, 1), poses.encounter.pose)
        pose = pose._replace(xy=jnp.where(poses.wanted, pose.xy, 0))
        flat = jax.tree.map(
            lambda leaf: leaf.reshape(-1, *leaf.shape[len(shape) :]),
            (pose, poses.ego_heading, extra),
        )
        found = jax.lax.map(
            jax.checkpoint(lambda each: one(*each)),
            flat,
            batch_size=max(chunk_size(_ELEMENTS_AT_A_TIME) // self.cuts.size, 1),
        )
        return found.reshape(shape + found.shape[1:])

    def weighted_sums(
        self, poses: Poses, weights: jax.Array, *, with_total: bool = False
    ) -> jax.Array:
        def one(pose: PoseDistribution, ego_heading: jax.Array, weights: jax.Array) -> jax.Array:
            pieces = self._node_masses(pose, ego_heading)[:, None] * jnp.diff(
                self._wound_cdf(pose, self.cuts)
            )
            return matmul(weights, matmul(pieces.ravel(), self.shares.reshape(pieces.size, -1)))

        return self._each_state(
            one, poses, over_all_shares(weights, self.shares.shape[-1], with_total)
        )

    def weighted_by_heading(self, poses: Poses, severity: SeverityByHeading) -> jax.Array:
        """Take the severity as constant over each of many small cells, and sum it by the heading's probabilities."""
        shape, cells = poses.wanted.shape, HEADING_CELLS * HEADINGS_PER_CELL
        edges = jnp.linspace(0, 2 * math.pi, cells + 1, dtype=self.cuts.dtype)
        middles = ((edges[1:] + edges[:-1]) / 2).reshape(HEADING_CELLS, -1, *[1] * len(shape))
        by_cell = severity(jnp.broadcast_to(middles, middles.shape[:2] + shape))
        cell = jnp.minimum((self.cuts / edges[1]).astype(jnp.int32), cells - 1)

        def one(pose: PoseDistribution, ego_heading: jax.Array, by_cell: jax.Array) -> jax.Array:
            at_edges = self._wound_cdf(pose, edges)
            up_to_cell_end = jnp.cumsum(by_cell * jnp.diff(at_edges)[:, None], 0)
            beyond_cut = at_edges[cell + 1] - self._wound_cdf(pose, self.cuts)
            pieces = jnp.diff(up_to_cell_end[cell] - by_cell[cell] * beyond_cut[..., None], axis=1)
            return matmul(
                self._node_masses(pose, ego_heading), summed(pieces * self.shares, (1, 2))
            )

        return self._each_state(
            one, poses, jnp.moveaxis(by_cell.reshape(cells, *by_cell.shape[2:]), 0, -2)
        )

    def by_alignment(self) -> None:
        return None

    def for_margin(self) -> "PolarEngine":
        raise ValueError(
            "Polar cannot give a margin, since its grid misses small probabilities: leave out `integrator`"
        )

    def for_correlated_states(self) -> "PolarEngine":
        raise ValueError(f"Polar {ONLY_INDEPENDENT}")

    def report_unresolved(self, poses: Poses) -> None:
        std = jnp.sqrt(poses.encounter.pose.principal_variances()[0])
        narrowest = float(jnp.min(std, initial=jnp.inf, where=poses.wanted))
        if narrowest == 0:
            raise ValueError(
                "position_cov is singular, so Polar has no density to integrate: use the default integrator"
            )
        if narrowest < self.spacing / 2.5:
            warnings.warn(
                f"Polar's nodes are up to {self.spacing:.2g} m apart, too far for a position std of {narrowest:.2g} m, "
                "so its result may be far off: add nodes, or use the default integrator",
                RuntimeWarning,
                stacklevel=5,
            )

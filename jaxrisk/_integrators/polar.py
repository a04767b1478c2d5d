"""The paper's estimator: a trapezoid rule over a polar grid of positions, exact in heading.

With the object's centre at a node n, each circle pair touches over an interval of headings. The
ends of those intervals cut the circle into pieces k, on each of which the shares are constant. So

    share_j = Σ_n area_n · density(node_n) · Σ_k (F(cut_n,k+1) − F(cut_n,k)) · shares[n, k, j]

where F is the heading's distribution function, summed over its windings round the circle.
"""

import math
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxrisk._base import checks
from jaxrisk._base.compiling import chunk_size
from jaxrisk._base.covariance import turn_covariance
from jaxrisk._base.pytree import pytree
from jaxrisk._base.xla import matmul, summed
from jaxrisk._geometry.encounter import PoseDistribution
from jaxrisk._integrators.base import (
    HEADING_CELLS,
    HEADINGS_PER_CELL,
    ONLY_INDEPENDENT,
    Poses,
    SeverityByHeading,
    over_all_shares,
)
from jaxrisk._integrators.interval_table import IntervalTable

# Three turns each way hold all but 1e-4 of the widest heading.
_WINDINGS = range(-3, 4)
# At this std the wrapped normal is uniform to 1e-5; a wider one would spill out of the windings.
_UNIFORM_STD = 5.0
# Bounds the memory of one step, in grid nodes × cuts × states.
_ELEMENTS_AT_A_TIME = 2**19
# The padding costs as much as a state here, so blocks are small.
_BLOCK = 48
# Nodes further apart than this many position stds draw a warning.
_WIDEST_SPACING = 2.5


def gaussian_density(offset: jax.Array, cov: jax.Array) -> jax.Array:
    determinant = cov[0, 0] * cov[1, 1] - cov[0, 1] ** 2
    x_term = cov[1, 1] * offset[0] ** 2
    cross_term = 2 * cov[0, 1] * offset[0] * offset[1]
    y_term = cov[0, 0] * offset[1] ** 2
    form = x_term - cross_term + y_term
    return jnp.exp(-0.5 * form / determinant) / (2 * math.pi * jnp.sqrt(determinant))


def gaussian_cdf(deviation: jax.Array, std: jax.Array) -> jax.Array:
    std = jnp.clip(std, 1e-6, _UNIFORM_STD)
    return (1 + jax.lax.erf(deviation / (math.sqrt(2) * std))) / 2


@pytree
class PolarEngine:
    """An `Engine`, whose members are described there."""

    table: IntervalTable
    spacing: jax.Array  # the widest gap between nodes
    position_density: Callable[[jax.Array, jax.Array], jax.Array]
    heading_cdf: Callable[[jax.Array, jax.Array], jax.Array]

    @property
    def block(self) -> int:
        return _BLOCK

    @property
    def resolves_all(self) -> bool:
        return False

    @property
    def is_gaussian(self) -> bool:
        # `function_leaf` has wrapped both.
        density = getattr(self.position_density, "func", None)
        cdf = getattr(self.heading_cdf, "func", None)
        return density == gaussian_density and cdf == gaussian_cdf

    @property
    def _shares_by_pair(self) -> jax.Array:
        """[nodes, pieces, pairs]"""
        shares = self.table.shares
        return shares.reshape(*shares.shape[:2], -1)

    def _node_masses(self, pose: PoseDistribution, ego_heading: jax.Array) -> jax.Array:
        """[nodes] For one state. The density takes its arguments along the world's axes."""
        cos = jnp.cos(ego_heading)
        sin = jnp.sin(ego_heading)
        x = self.table.position[:, 0] - pose.x
        y = self.table.position[:, 1] - pose.y
        offsets = jnp.stack([cos * x - sin * y, sin * x + cos * y], -1)
        xx, xy, yy = turn_covariance(pose.xx, pose.xy, pose.yy, cos, sin)
        cov = jnp.array([[xx, xy], [xy, yy]])
        density = jax.vmap(self.position_density, (0, None))(offsets, cov)
        return self.table.area * checks.nan_unless(density >= 0, density)

    def _wound_cdf(self, pose: PoseDistribution, headings: jax.Array) -> jax.Array:
        """F at these headings, for one state. Only its differences are probabilities."""
        deviation = headings - pose.heading % (2 * math.pi)
        cdf = jnp.vectorize(lambda angle: self.heading_cdf(angle, pose.heading_std))
        total = jnp.zeros_like(deviation)
        for winding in _WINDINGS:
            total += cdf(deviation + 2 * math.pi * winding)
        return total

    def _map_states(
        self, of_state: Callable[..., jax.Array], poses: Poses, extra: jax.Array
    ) -> jax.Array:
        """`of_state(pose, ego_heading, extra)` for every state, a few at a time."""
        shape = poses.wanted.shape
        # A state that is thrown away gets a harmless distribution, so that no NaN comes back
        # through its gradient.
        pose = jax.tree.map(lambda leaf: jnp.where(poses.wanted, leaf, 1), poses.encounter.pose)
        pose = pose._replace(xy=jnp.where(poses.wanted, pose.xy, 0))

        def flattened(leaf: jax.Array) -> jax.Array:
            return leaf.reshape(-1, *leaf.shape[len(shape) :])

        results = jax.lax.map(
            jax.checkpoint(lambda arguments: of_state(*arguments)),
            jax.tree.map(flattened, (pose, poses.ego_heading, extra)),
            batch_size=max(chunk_size(_ELEMENTS_AT_A_TIME) // self.table.cuts.size, 1),
        )
        return results.reshape(shape + results.shape[1:])

    def weighted_sums(
        self, poses: Poses, weights: jax.Array, *, with_total: bool = False
    ) -> jax.Array:
        def sums(pose: PoseDistribution, ego_heading: jax.Array, weights: jax.Array) -> jax.Array:
            node_masses = self._node_masses(pose, ego_heading)
            piece_masses = node_masses[:, None] * jnp.diff(self._wound_cdf(pose, self.table.cuts))
            shares = matmul(
                piece_masses.ravel(), self._shares_by_pair.reshape(piece_masses.size, -1)
            )
            return matmul(weights, shares)

        pairs = self._shares_by_pair.shape[-1]
        return self._map_states(sums, poses, over_all_shares(weights, pairs, with_total))

    def weighted_by_heading(self, poses: Poses, severity: SeverityByHeading) -> jax.Array:
        """Take the severity as constant over many small cells, weighed by their probabilities."""
        shape = poses.wanted.shape
        cells = HEADING_CELLS * HEADINGS_PER_CELL
        edges = jnp.linspace(0, 2 * math.pi, cells + 1, dtype=self.table.cuts.dtype)
        middles = ((edges[1:] + edges[:-1]) / 2).reshape(HEADING_CELLS, -1, *[1] * len(shape))
        severities = severity(jnp.broadcast_to(middles, middles.shape[:2] + shape))
        # To [..., cells, pairs or 1].
        severities = jnp.moveaxis(severities.reshape(cells, *severities.shape[2:]), 0, -2)
        cell_of_cut = jnp.minimum((self.table.cuts / edges[1]).astype(jnp.int32), cells - 1)

        def risk(pose: PoseDistribution, ego_heading: jax.Array, by_cell: jax.Array) -> jax.Array:
            # ∫ severity dF up to a cut is that up to the end of its cell, less the part beyond it.
            at_edges = self._wound_cdf(pose, edges)
            up_to_cell_end = jnp.cumsum(by_cell * jnp.diff(at_edges)[:, None], 0)
            beyond_cut = at_edges[cell_of_cut + 1] - self._wound_cdf(pose, self.table.cuts)
            up_to_cut = up_to_cell_end[cell_of_cut] - by_cell[cell_of_cut] * beyond_cut[..., None]
            by_piece = jnp.diff(up_to_cut, axis=1)
            by_node = summed(by_piece * self._shares_by_pair, (1, 2))
            return matmul(self._node_masses(pose, ego_heading), by_node)

        return self._map_states(risk, poses, severities)

    def by_alignment(self) -> None:
        return None

    def for_margin(self) -> "PolarEngine":
        raise ValueError(
            "Polar cannot give a margin, since its grid misses small probabilities: "
            "leave out `integrator`"
        )

    def for_correlated_states(self) -> "PolarEngine":
        raise ValueError(f"Polar {ONLY_INDEPENDENT}")

    def report_unresolved(self, poses: Poses) -> None:
        std = jnp.sqrt(poses.encounter.pose.principal_variances()[0])
        narrowest = float(jnp.min(std, initial=jnp.inf, where=poses.wanted))
        if narrowest == 0:
            raise ValueError(
                "position_cov is singular, so Polar has no density to integrate: "
                "use the default integrator"
            )
        if narrowest < self.spacing / _WIDEST_SPACING:
            warnings.warn(
                f"Polar's nodes are up to {self.spacing:.2g} m apart, "
                f"too far for a position std of {narrowest:.2g} m, "
                "so its result may be far off: add nodes, or use the default integrator",
                RuntimeWarning,
                stacklevel=5,
            )

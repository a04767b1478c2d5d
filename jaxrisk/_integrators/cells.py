"""A severity that depends on heading: density · severity is written as a sum of narrow Gaussians in heading."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.wrapped_normal import wrapped_normal
from jaxrisk._base.xla import summed
from jaxrisk._geometry.encounter import PoseDistribution
from jaxrisk._integrators.base import HEADING_CELLS, HEADINGS_PER_CELL, Poses, SeverityByHeading

# The heading cells span this many stds on each side, or the whole circle if that is less.
_HEADING_TAIL = 6.25
# Std of the Gaussian that stands for one cell, in cell widths.
_CELL_BLUR = 0.6
# Just under the std from which the cells span the whole circle.
_LEAST_WRAPPED_STD = 0.5


def _heading_cells(pose: PoseDistribution) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Headings [cells, headings per cell, ...] over the likely range, their probabilities, and the cell width."""
    mean, std = pose.heading, pose.heading_std
    count = HEADING_CELLS * HEADINGS_PER_CELL
    unit = (
        (2 * (np.arange(count) + 0.5) / count - 1)
        .reshape(HEADING_CELLS, -1, *[1] * mean.ndim)
        .astype(mean.dtype)
    )
    wide = (_HEADING_TAIL * std > math.pi) & pose.is_periodic()
    reach = jnp.where(wide, math.pi, _HEADING_TAIL * std)
    cos, sin = (jnp.asarray(wave(math.pi * unit)) for wave in (np.cos, np.sin))
    round_the_circle = wrapped_normal(cos, sin, jnp.minimum(std, 10), _LEAST_WRAPPED_STD).density
    density = jnp.where(
        wide[None, None], round_the_circle, np.exp(-0.5 * (_HEADING_TAIL * unit) ** 2)
    )
    headings = mean[None, None] + reach[None, None] * unit
    return headings, density / summed(density, (0, 1))[None, None], 2 * reach / HEADING_CELLS


def split_into_cells(poses: Poses, severity: SeverityByHeading) -> tuple[Poses, jax.Array]:
    """Poses [cells, ...], and the weights [cells, ..., 1, pairs or 1] with which their shares add up to the risk."""
    pose = poses.encounter.pose
    headings, probability, width = _heading_cells(pose)
    weights = summed(probability[..., None] * severity(headings), 1)[..., None, :]
    # Summing over a cell and spreading it as a Gaussian both blur; a second difference takes that back.
    weights -= (
        (_CELL_BLUR**2 + 1 / 12)
        / 2
        * (jnp.roll(weights, 1, 0) - 2 * weights + jnp.roll(weights, -1, 0))
    )
    cells = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], HEADING_CELLS, 0), poses)
    middles = summed(headings, 1) / HEADINGS_PER_CELL
    blur = jnp.broadcast_to(_CELL_BLUR * width, middles.shape)
    pose = cells.encounter.pose
    if pose.regression_x is not None:
        # In stds, the cells are as wide as they would be for a heading std of 1, unless they go round the circle.
        wraps = (_HEADING_TAIL * pose.heading_std > math.pi) & pose.is_periodic()
        reach = jnp.where(wraps, math.pi / jnp.maximum(pose.heading_std, 0.1), _HEADING_TAIL)
        places = (2 * np.arange(HEADING_CELLS) + 1) / HEADING_CELLS - 1
        x, y = pose.position_at(reach * places.reshape(-1, *[1] * width.ndim).astype(width.dtype))
        narrowing = _CELL_BLUR * 2 * reach / HEADING_CELLS
        pose = pose._replace(
            x=x,
            y=y,
            regression_x=pose.regression_x * narrowing,
            regression_y=pose.regression_y * narrowing,
        )
    pose = pose._replace(heading=middles, heading_std=blur)
    return cells._replace(encounter=cells.encounter._replace(pose=pose)), weights


def sum_of_cells(sums: jax.Array) -> jax.Array:
    """The risk [...], from the cells' weighted sums [cells, ..., 1]."""
    return jnp.maximum(summed(sums[..., 0], 0), 0)

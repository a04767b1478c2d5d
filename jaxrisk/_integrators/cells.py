"""A severity that depends on heading: density · severity is written as a sum of narrow Gaussians in heading."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.xla import summed
from jaxrisk._geometry.encounter import PoseLaw
from jaxrisk._integrators.base import HEADING_CELLS, HEADINGS_PER_CELL, Poses, SeverityByHeading

# The heading cells span this many stds on each side, or the whole circle if that is less.
_HEADING_TAIL = 6.25
# Std of the Gaussian that stands for one cell, in cell widths.
_CELL_BLUR = 0.6
_WRAPPED_HARMONICS = 9


def _heading_cells(law: PoseLaw) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Headings [cells, headings per cell, ...] over the likely range, their probabilities, and the cell width."""
    mean, std = law.heading, law.heading_std
    count = HEADING_CELLS * HEADINGS_PER_CELL
    unit = (2 * (np.arange(count) + 0.5) / count - 1).reshape(HEADING_CELLS, -1, *[1] * mean.ndim).astype(mean.dtype)
    wide = (_HEADING_TAIL * std > math.pi) & law.is_periodic()
    reach = jnp.where(wide, math.pi, _HEADING_TAIL * std)
    round_the_circle = 1 + sum(
        2 * jnp.exp(-0.5 * (order * jnp.minimum(std, 10)) ** 2)[None, None] * np.cos(order * math.pi * unit)
        for order in range(1, _WRAPPED_HARMONICS + 1)
    )
    density = jnp.where(wide[None, None], round_the_circle, np.exp(-0.5 * (_HEADING_TAIL * unit) ** 2))
    headings = mean[None, None] + reach[None, None] * unit
    return headings, density / summed(density, (0, 1))[None, None], 2 * reach / HEADING_CELLS


def split_into_cells(poses: Poses, severity: SeverityByHeading) -> tuple[Poses, jax.Array]:
    """Poses [cells, ...], and the weights [cells, ..., 1, pairs or 1] with which their shares add up to the risk."""
    law = poses.encounter.law
    headings, probability, width = _heading_cells(law)
    weights = summed(probability[..., None] * severity(headings), 1)[..., None, :]
    # Summing over a cell and spreading it as a Gaussian both blur; a second difference takes that back.
    weights -= (_CELL_BLUR**2 + 1 / 12) / 2 * (jnp.roll(weights, 1, 0) - 2 * weights + jnp.roll(weights, -1, 0))
    cells = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], HEADING_CELLS, 0), poses)
    middles = summed(headings, 1) / HEADINGS_PER_CELL
    blur = jnp.broadcast_to(_CELL_BLUR * width, middles.shape)
    law = cells.encounter.law
    if law.lean_x is not None:
        # In stds, the cells are as wide as they would be for a heading std of 1, unless they go round the circle.
        wraps = (_HEADING_TAIL * law.heading_std > math.pi) & law.is_periodic()
        reach = jnp.where(wraps, math.pi / jnp.maximum(law.heading_std, 0.1), _HEADING_TAIL)
        places = (2 * np.arange(HEADING_CELLS) + 1) / HEADING_CELLS - 1
        x, y = law.position_at(reach * places.reshape(-1, *[1] * width.ndim).astype(width.dtype))
        narrowing = _CELL_BLUR * 2 * reach / HEADING_CELLS
        law = law._replace(x=x, y=y, lean_x=law.lean_x * narrowing, lean_y=law.lean_y * narrowing)
    law = law._replace(heading=middles, heading_std=blur)
    return cells._replace(encounter=cells.encounter._replace(law=law)), weights


def sum_of_cells(sums: jax.Array) -> jax.Array:
    """The risk [...], from the cells' weighted sums [cells, ..., 1]."""
    return jnp.maximum(summed(sums[..., 0], 0), 0)

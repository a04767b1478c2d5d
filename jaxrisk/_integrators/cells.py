"""The risk of a severity that depends on heading, by cells of the heading.

The heading's density times the severity is written as a sum of narrow Gaussians, one for each cell:

    p(θ)·severity(θ) ≈ Σ weight_c · N(θ; middle_c, (`_CELL_BLUR` · width)²)

Each is a state of its own, whose shares the engine can integrate. The risk is the sum over the
cells of their weighted shares.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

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
# In radians. A wider heading is no more uniform.
_UNIFORM_STD = 10


class _HeadingCells(NamedTuple):
    headings: jax.Array  # [cells, headings per cell, ...]
    probabilities: jax.Array  # of the same shape, with a sum of 1 for each state
    width: jax.Array  # [...] of a cell, in radians


def split_into_cells(poses: Poses, severity: SeverityByHeading) -> tuple[Poses, jax.Array]:
    """Poses [cells, ...], and the weights with which their shares add up to the risk.

    The weights are [cells, ..., 1, pairs or 1].
    """
    headings, probabilities, width = _heading_cells(poses.encounter.pose)
    weights = summed(probabilities[..., None] * severity(headings), 1)[..., None, :]
    weights = _sharpened(weights)

    cells = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], HEADING_CELLS, 0), poses)
    middles = summed(headings, 1) / HEADINGS_PER_CELL
    cell_std = jnp.broadcast_to(_CELL_BLUR * width, middles.shape)
    pose = _with_position_given_cell(cells.encounter.pose, width.dtype)
    pose = pose._replace(heading=middles, heading_std=cell_std)
    return cells._replace(encounter=cells.encounter._replace(pose=pose)), weights


def _spans_circle(pose: PoseDistribution) -> jax.Array:
    return (_HEADING_TAIL * pose.heading_std > math.pi) & pose.is_periodic()


def _heading_cells(pose: PoseDistribution) -> _HeadingCells:
    """Evenly spaced headings over the likely range."""
    mean = pose.heading
    std = pose.heading_std
    count = HEADING_CELLS * HEADINGS_PER_CELL
    places = 2 * (np.arange(count) + 0.5) / count - 1  # from −1 to 1
    places = places.reshape(HEADING_CELLS, -1, *[1] * mean.ndim).astype(mean.dtype)
    spans_circle = _spans_circle(pose)
    reach = jnp.where(spans_circle, math.pi, _HEADING_TAIL * std)

    cos = jnp.asarray(np.cos(math.pi * places))
    sin = jnp.asarray(np.sin(math.pi * places))
    wrapped = wrapped_normal(cos, sin, jnp.minimum(std, _UNIFORM_STD), _LEAST_WRAPPED_STD).density
    unwrapped = np.exp(-0.5 * (_HEADING_TAIL * places) ** 2)
    density = jnp.where(spans_circle[None, None], wrapped, unwrapped)
    return _HeadingCells(
        headings=mean[None, None] + reach[None, None] * places,
        probabilities=density / summed(density, (0, 1))[None, None],
        width=2 * reach / HEADING_CELLS,
    )


def _sharpened(weights: jax.Array) -> jax.Array:
    """Take back the blur of summing over a cell, and that of spreading it as a Gaussian."""
    # In squared cell widths. An even spread over one cell has a variance of 1/12.
    blur_variance = _CELL_BLUR**2 + 1 / 12
    second_difference = jnp.roll(weights, 1, 0) - 2 * weights + jnp.roll(weights, -1, 0)
    return weights - blur_variance / 2 * second_difference


def _with_position_given_cell(pose: PoseDistribution, dtype: DTypeLike) -> PoseDistribution:
    """[cells, ...] Move a correlated position to each cell's middle, and narrow its regression."""
    if pose.regression_x is None or pose.regression_y is None:
        return pose
    # In heading stds. The floor on the std only keeps the branch that is not taken finite.
    half_turn = math.pi / jnp.maximum(pose.heading_std, 0.1)
    reach = jnp.where(_spans_circle(pose), half_turn, _HEADING_TAIL)
    places = (2 * np.arange(HEADING_CELLS) + 1) / HEADING_CELLS - 1  # from −1 to 1
    places = places.reshape(-1, *[1] * (reach.ndim - 1)).astype(dtype)
    x, y = pose.position_at(reach * places)
    # A cell's heading std, over the state's.
    narrowing = _CELL_BLUR * 2 * reach / HEADING_CELLS
    return pose._replace(
        x=x,
        y=y,
        regression_x=pose.regression_x * narrowing,
        regression_y=pose.regression_y * narrowing,
    )


def sum_of_cells(sums: jax.Array) -> jax.Array:
    """The risk [...], from the cells' weighted sums [cells, ..., 1]."""
    return jnp.maximum(summed(sums[..., 0], 0), 0)

"""Rank-1 lattices over two standard normal variables: the position across the slices, and the heading.

Unlike a product grid, a lattice has as many distinct values on each axis as it has points. So none is wasted when
only one of the two variables matters.
"""

import functools
import statistics
from typing import Any, NamedTuple

import numpy as np

# Points are handled in blocks of this many; a lattice of level k has 2**k blocks.
BLOCK = 32
# Points follow a wider Gaussian, so that their weights fade towards the rim and the rule converges as a periodic one.
WIDENING = 1.45


class Nodes(NamedTuple):
    """The coordinates of lattice points."""

    z: Any  # across the slices
    z_weight: Any
    deviation: Any  # of the heading
    deviation_weight: Any
    fraction: Any  # the heading's coordinate again, spread evenly from 0 to 1


def _partial_quotients(numerator: int, denominator: int) -> list[int]:
    quotients = []
    while denominator:
        quotients.append(numerator // denominator)
        numerator, denominator = denominator, numerator % denominator
    return quotients


def _generator(points: int) -> int:
    """The step whose lattice is most even: that with the smallest continued fraction, after Zaremba."""

    def unevenness(step: int) -> tuple[int, int]:
        quotients = _partial_quotients(points, step)
        return max(quotients), sum(quotients)

    return min(range(points // 4 + 1, min(points // 2, points // 4 + 20_000), 2), key=unevenness)


@functools.cache
def lattice(points: int) -> Nodes:
    """Its size must be a power of two."""
    step, index = _generator(points), np.arange(points)
    fraction = (index + 0.5) / points
    normal = WIDENING * np.array(list(map(statistics.NormalDist().inv_cdf, fraction)))
    weight = np.exp(-0.5 * normal**2 * (1 - WIDENING**-2))
    # This shift makes the lattice symmetric about the origin, so that mirrored scenes get mirrored points.
    partner = (index * step + step // 2) % points
    return Nodes(normal, weight, normal[partner], weight[partner], fraction[partner])


def lattices(levels: int) -> np.ndarray:
    """[fields of `Nodes`, blocks, BLOCK] All levels in a row; level k starts at block 2**k - 1."""
    return np.concatenate([lattice(BLOCK << level) for level in range(levels)], axis=1).reshape(
        len(Nodes._fields), -1, BLOCK
    )

"""Rank-1 lattices over two standard normal variables: the offset across slices, and the heading.

Unlike a product grid, a lattice has as many distinct values on each axis as it has points. So none
is wasted when only one of the two variables matters. Point i of n is

    ((i + ½) / n, (i·step + ½·step) / n mod 1)

mapped through Φ⁻¹.
"""

import functools
import math
import statistics
from typing import NamedTuple

import jax
import numpy as np

# Points are handled in blocks of this many, which is also the fewest that a state gets.
BLOCK = 32
# Points follow a wider Gaussian, so that their weights fade towards the rim and the rule converges
# as a periodic one.
WIDENING = 1.45
# Bounds the search for a large lattice's step.
_WIDEST_SEARCH = 20_000


class Nodes(NamedTuple):
    """The coordinates of lattice points."""

    z: jax.Array | np.ndarray  # across the slices
    deviation: jax.Array | np.ndarray  # of the heading
    fraction: jax.Array | np.ndarray  # the heading's coordinate again, spread evenly from 0 to 1


def _partial_quotients(numerator: int, denominator: int) -> list[int]:
    """The terms of the continued fraction, by Euclid's algorithm."""
    quotients = []
    while denominator:
        quotient, remainder = divmod(numerator, denominator)
        quotients.append(quotient)
        numerator = denominator
        denominator = remainder
    return quotients


def _generator(points: int) -> int:
    """The step of the most even lattice: with the smallest continued fraction, after Zaremba."""

    def unevenness(step: int) -> tuple[int, int]:
        quotients = _partial_quotients(points, step)
        return max(quotients), sum(quotients)

    odd_steps = range(points // 4 + 1, min(points // 2, points // 4 + _WIDEST_SEARCH), 2)
    return min((step for step in odd_steps if math.gcd(step, points) == 1), key=unevenness)


@functools.cache
def lattice(points: int) -> Nodes:
    """Its size must be a multiple of 8."""
    step = _generator(points)
    index = np.arange(points)
    fraction = (index + 0.5) / points
    quantile = statistics.NormalDist().inv_cdf
    normal = WIDENING * np.array([quantile(probability) for probability in fraction])
    # This shift makes the lattice symmetric about the origin, so that mirrored scenes get mirrored
    # points.
    partner = (index * step + step // 2) % points
    return Nodes(z=normal, deviation=normal[partner], fraction=fraction[partner])


def levels(most_points: float) -> tuple[int, ...]:
    """The lattices' numbers of blocks: powers of two, and from 8 on also those halfway between."""
    last_power = max(math.ceil(math.log2(most_points / BLOCK)), 0)
    powers = [2**power for power in range(last_power + 1)]
    halfway = [blocks * 3 // 2 for blocks in powers[:-1] if blocks >= 8]
    return tuple(sorted(powers + halfway))


def lattices(levels: tuple[int, ...]) -> np.ndarray:
    """[blocks, fields of `Nodes` · BLOCK] All levels in a row."""
    points = np.concatenate([lattice(BLOCK * blocks) for blocks in levels], axis=1)
    by_field = points.reshape(len(Nodes._fields), -1, BLOCK)
    return np.hstack(list(by_field))
